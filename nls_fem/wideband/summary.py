"""The last fit to a camera's frames, of all of them, and the figures that tell how good it is."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy import ndimage

from nls_fem.forward.model import Parameters
from nls_fem.instrument.view import View
from nls_fem.settings.method import Method
from nls_fem.wideband import ladder, starts
from nls_fem.wideband.box import Box
from nls_fem.wideband.fit import Fit, fit
from nls_fem.wideband.frame_level import FrameLevel
from nls_fem.wideband.ladder import Ladder
from nls_fem.wideband.solution import Solution, solution_of

DARK = 0.03  # of the largest modulus; the field's parts are the connected regions above it
AS_GOOD = 1.1  # times a misfit; a few bright pixels decide it, so it scatters by so much


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Plain arrays and numbers, which one rank can send to the others. Lengths are scaled."""

    solution: Solution
    limited: bool  # whether the band met its ceiling while it still gained
    errors: np.ndarray  # each frame's relative residual
    excesses: np.ndarray  # the part of that which is not noise
    left_out: int | None  # the frame
    prediction: float  # its error, beyond the noise
    training: float  # that of the others then
    divergence: float
    ambiguity: float  # the distance of a field whose parts have other phases, if it fits as well
    centres: list[np.ndarray]  # of the bins
    measured: np.ndarray  # frames × bins × bins, in the user's units, without the first background
    fitted: np.ndarray


def summarise(
    level: FrameLevel, steps: Ladder, used: np.ndarray, parabola: np.ndarray | None, method: Method
) -> Summary:
    best = steps.best
    every = np.ones_like(used)
    shape = (len(used), *level.shape)
    rounds = ladder.settled(level, _untilted(level, best.parameters), every, adaptive=False)
    rounds.append(_without_needless_drift(level, rounds.pop()))
    rounds += ladder.settled(level, rounds[-1].parameters, every, adaptive=True)
    errors, excesses = ladder.errors(level, rounds[-1])
    cutoff = level.box.physics.cutoff(level.view.scales)
    return Summary(
        solution=solution_of(rounds, steps.last.gradients, method),
        limited=not steps.finished and steps.last.wavenumber == best.wavenumber < cutoff,
        errors=errors,
        excesses=excesses,
        left_out=None if used.all() else int(used.argmin()),
        prediction=best.prediction,
        training=best.training,
        divergence=starts.divergence(parabola),
        ambiguity=_phase_ambiguity(rounds[-1]) if method.checks else 0.0,
        centres=level.centres,
        measured=np.where(level.present, level.data, np.nan).reshape(shape) * level.unit,
        fitted=rounds[-1].run.readings.reshape(shape) * level.unit,
    )


def _without_needless_drift(level: FrameLevel, found: Fit) -> Fit:
    """A fit that drifts less or not at all, if as good. In a trap, drifts can undo a sloshing."""
    if level.box.movable or "drift" not in found.parameters:
        return found
    every, limit = np.ones(len(level.times), bool), AS_GOOD * found.misfit.total
    parameters = found.parameters | {"drift": 0 * found.parameters["drift"]}
    steady = fit(level, parameters, every, ladder.STEPS, free=set(level.blocks) - {"drift"})
    if steady.misfit.total < limit:
        return steady
    calmer = fit(level, _least_drift(level, found), every, ladder.STEPS)
    return calmer if calmer.misfit.total < limit else found


def _least_drift(level: FrameLevel, found: Fit) -> Parameters:
    """The field shifted and kicked, so that its own sloshing does what it can of the drifts."""
    basis, drift = level.basis, found.parameters["drift"]
    u = basis.synthesise(found.parameters["field"]).reshape(basis.grid_shape)
    spacing = np.ptp(basis.points, axis=0) / np.subtract(u.shape, 1)

    def moved(by: np.ndarray) -> Parameters:
        values = ndimage.shift(u, by[:2] / spacing).ravel() * np.exp(1j * basis.points @ by[2:])
        return found.parameters | {"field": basis.analyse(values.astype("c8")) * level.in_band}

    def centres(by: np.ndarray) -> np.ndarray:
        light = np.abs(found.model(moved(by)).readings) ** (1 + (level.part == "complex"))
        return np.ravel(light @ level.points / light.sum(1, keepdims=True))

    nudges = np.diag([*spacing / 4, *0.1 / np.ptp(basis.points, axis=0)])
    paths = np.transpose([(centres(nudge) - centres(-nudge)) / 2 for nudge in nudges])
    weights = np.ones(drift.size)
    weights[:2] = 1e3  # the field lies where the first frame shows it
    sizes = np.linalg.lstsq(weights[:, None] * paths, weights * drift.ravel())[0]
    return moved(sizes @ nudges) | {"drift": drift - (paths @ sizes).reshape(drift.shape)}


def _phase_ambiguity(found: Fit) -> float:
    """The distance of a field whose strongest part is negated, if that fits as well."""
    level, c = found.level, found.parameters["field"]
    u = level.basis.synthesise(c).reshape(level.basis.grid_shape)
    parts, count = ndimage.label(np.abs(u) > DARK * np.abs(u).max())
    masses = ndimage.sum_labels(np.abs(u) ** 2, parts, range(1, count + 1))
    if level.part != "intensity" or masses.sum() - masses.max() < DARK**2 * masses.sum():
        return 0.0
    nearest = parts[tuple(ndimage.distance_transform_edt(parts == 0, None, False, True))]
    turned = level.basis.analyse(np.where(nearest == 1 + masses.argmax(), -u, u).ravel())
    every = np.ones(len(level.times), bool)
    other = fit(
        level, found.parameters | {"field": turned * level.in_band}, every, ladder.START_STEPS
    )
    if other.misfit.total > AS_GOOD * found.misfit.total:
        return 0.0
    c, rival = c.astype(complex), other.parameters["field"].astype(complex)
    return math.sqrt(max(2 - 2 * abs(np.vdot(c, rival)) / norm(c) / norm(rival), 0))


def hides_tilt(box: Box, view: View) -> bool:
    """Whether frames that drift evenly look just like those of a tilted field."""
    return box.movable and box.physics.stated.paraxial and view.light == "beam"


def _untilted(level: FrameLevel, parameters: Parameters) -> Parameters:
    """The same frames from a field of mean wavenumber zero, if the drifts can make up for it."""
    if not (hides_tilt(level.box, level.view) and "drift" in parameters):
        return parameters
    basis, c = level.basis, parameters["field"]
    k = np.stack(np.meshgrid(*(axis.wavenumbers for axis in basis.axes), indexing="ij"), -1)
    tilt = np.average(k.reshape(-1, 2), 0, np.abs(c) ** 2)
    c = basis.analyse(basis.synthesise(c) * np.exp(-1j * basis.points @ tilt).astype("c8"))
    drift = parameters["drift"] + 2 * np.outer(level.times, tilt)  # a wave's speed is 2 k
    return parameters | {"field": c * level.in_band, "drift": drift}
