"""The last fit, of all frames, and the figures that tell how far it can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nls_fem.discrete.band import tail
from nls_fem.discrete.waves import Axis
from nls_fem.forward.model import Parameters
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.instrument.residuals import Misfit
from nls_fem.settings.method import Method
from nls_fem.wideband import ladder, starts
from nls_fem.wideband.fit import Fit
from nls_fem.wideband.ladder import Ladder
from nls_fem.wideband.level import Level
from nls_fem.wideband.posterior import Posterior
from nls_fem.wideband.prior import STIFFEST

DRAWS = 2  # of the posterior; each holds thousands of independent deviations
SHOWN = 0.02  # of the field may be too fine for the mesh that shows it


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Plain arrays and numbers, which one rank can send to the others. Lengths are scaled."""

    wavenumber: float
    shown_wavenumber: float
    modes: int
    axes: tuple[Axis, ...]
    rates: np.ndarray
    knots: np.ndarray
    envelopes: np.ndarray  # in the user's units of the field
    parameters: Parameters
    deviations: Parameters  # of the equation's unknowns
    variance: np.ndarray  # of the field, on the even grid of the box
    spread: float
    unresolved: float
    limited: bool  # whether the pixels or the memory ended the band while it still gained
    converged: bool
    changes: list[float]
    misfits: list[float]
    gradients: int
    misfit: Misfit
    errors: np.ndarray  # each frame's relative residual
    excesses: np.ndarray  # the part of that which is not noise
    left_out: int | None  # the frame
    prediction: float  # its error, beyond the noise
    training: float  # that of the others then
    divergence: float
    centres: list[np.ndarray]  # of the bins
    measured: np.ndarray  # frames × bins × bins, in the user's units, without the first background
    fitted: np.ndarray


def summarise(
    level: Level, steps: Ladder, used: np.ndarray, parabola: np.ndarray | None, method: Method
) -> Summary:
    best, every = steps.best, np.ones_like(used)
    rounds = ladder.settled(level, _untilted(level, best.parameters), every, adaptive=False)
    rounds += ladder.settled(level, rounds[-1].parameters, every, adaptive=True)
    found, basis, shape = rounds[-1], level.basis, (len(used), *level.shape)
    c, posterior = found.parameters["field"], Posterior(found)
    variance, spread = _variance(found, posterior, DRAWS if method.checks or method.std else 0)
    energy, order = np.abs(c.astype(complex)) ** 2, np.argsort(-basis.wavenumbers)
    outer = np.searchsorted(np.cumsum(energy[order]), SHOWN**2 * energy.sum())
    errors, excesses = ladder.errors(found)
    cutoff = level.box.equation.cutoff(level.view.scales)
    trajectory = found.run.motion.trajectory
    return Summary(
        wavenumber=level.wavenumber,
        shown_wavenumber=max(float(basis.wavenumbers[order[outer]]), level.wavenumber / 4),
        modes=level.modes,
        axes=basis.axes,
        rates=basis.rates,
        knots=found.model.propagator.knots,  # type: ignore[attr-defined]
        envelopes=trajectory.envelopes * level.amplitude,
        parameters={k: v for k, v in found.parameters.items() if k != "field"},
        deviations={
            k: posterior.deviation(k) for k in level.blocks if k not in ("field", *PER_FRAME)
        },
        variance=variance * level.amplitude**2,
        spread=spread,
        unresolved=tail(basis.wavenumbers**2, energy, level.wavenumber**2),
        limited=not steps.finished and steps.last.wavenumber == best.wavenumber < cutoff,
        converged=found.converged or found.change < 0.05 + spread,
        changes=[one.change for one in rounds],
        misfits=[one.misfit.total for one in rounds],
        gradients=steps.last.gradients + sum(one.gradients for one in rounds),
        misfit=found.misfit,
        errors=errors,
        excesses=excesses,
        left_out=None if used.all() else int(used.argmin()),
        prediction=best.prediction,
        training=best.training,
        divergence=starts.divergence(parabola),
        centres=level.centres,
        measured=np.where(level.present, level.data, np.nan).reshape(shape) * level.view.unit,
        fitted=found.run.readings.reshape(shape) * level.view.unit,
    )


def _untilted(level: Level, parameters: Parameters) -> Parameters:
    """The same frames from a field of mean wavenumber zero, if the drifts can make up for it."""
    if not (level.box.movable and level.box.equation.paraxial and "drift" in parameters):
        return parameters
    basis, c = level.basis, parameters["field"]
    if level.part != "intensity" or level.view.light != "beam":
        return parameters
    k = np.stack(np.meshgrid(*(axis.wavenumbers for axis in basis.axes), indexing="ij"), -1)
    tilt = np.average(k.reshape(-1, 2), 0, np.abs(c) ** 2)
    c = basis.analyse(basis.synthesise(c) * np.exp(-1j * basis.points @ tilt).astype("c8"))
    drift = parameters["drift"] + 2 * np.outer(level.times, tilt)  # a wave's speed is 2 k
    return parameters | {"field": c * level.in_band, "drift": drift}


def _variance(found: Fit, posterior: Posterior, draws: int) -> tuple[np.ndarray, float]:
    """The field's variance on the box's grid, and its relative deviation within the window."""
    basis, bounds = found.level.basis, found.level.window
    inside = np.all((basis.points >= bounds[0]) & (basis.points <= bounds[1]), axis=1)
    squares = np.zeros(len(inside))
    for seed in range(draws):
        squares += np.abs(basis.synthesise(posterior.sample(seed))) ** 2 / draws
    if found.prior.in_space is not None:
        # Where the prior is at its stiffest, it stands for a variance of zero.
        squares *= 1 - 0.9 * found.prior.in_space / (STIFFEST * found.information)
    power = np.sum(np.abs(basis.synthesise(found.parameters["field"])[inside]) ** 2)
    spread = math.sqrt(squares[inside].sum() / (squares[inside].sum() + power + 1e-300))
    return ndimage.gaussian_filter(squares.reshape(basis.grid_shape), 2.5, mode="nearest"), spread
