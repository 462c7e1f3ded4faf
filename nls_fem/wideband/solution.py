"""A finished fit as plain arrays, which one rank can send to the others, and as their estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from nls_fem.discrete.band import tail
from nls_fem.discrete.evolution import Evolution, Waves
from nls_fem.discrete.outcome import Estimate
from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis
from nls_fem.forward.model import Parameters
from nls_fem.instrument.residuals import Misfit
from nls_fem.settings.method import Method
from nls_fem.settings.values import Choice
from nls_fem.wideband.box import Box
from nls_fem.wideband.canvas import canvas
from nls_fem.wideband.fit import Fit
from nls_fem.wideband.mesh import MeshService, Run
from nls_fem.wideband.posterior import Posterior

DRAWN_MODES = 1000  # independent deviations that the posterior's draws should hold together
MOST_DRAWS = 4
SHOWN = 0.02  # of the field may be too fine for the mesh that shows it


@dataclass(frozen=True, eq=False)
class Series:
    """The motion of a box's modes, as `Waves` takes it. Lengths are scaled."""

    rates: np.ndarray
    knots: np.ndarray
    envelopes: np.ndarray  # in the user's units of the field


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Lengths are scaled."""

    wavenumber: float
    typical_wavenumber: float
    shown_wavenumber: float
    modes: int
    axes: tuple[Axis, ...]
    motion: Series | Run
    parameters: Parameters  # all but the field
    deviations: Parameters  # of the equation's unknowns
    variance: np.ndarray  # of the field, on the even grid of the box
    spread: float
    unresolved: float
    converged: bool
    changes: list[float]
    misfits: list[float]
    gradients: int
    misfit: Misfit


def unresolved_in(found: Fit) -> float:
    """The share of the field beyond the band, from how its top modes fall off."""
    level = found.level
    energy = np.abs(found.parameters["field"].astype(complex)) ** 2
    return tail(level.basis.wavenumbers**2, energy, level.wavenumber**2)


def solution_of(rounds: list[Fit], earlier_gradients: int, method: Method) -> Solution:
    """The last of some rounds, with its posterior's deviations."""
    found, level = rounds[-1], rounds[-1].level
    basis, posterior = level.basis, Posterior(found)
    draws = min(math.ceil(DRAWN_MODES / level.modes), MOST_DRAWS) * (method.checks or method.std)
    variance, spread = _variance(found, posterior, draws)
    energy = np.abs(found.parameters["field"].astype(complex)) ** 2
    order = np.argsort(-basis.wavenumbers)
    outer = np.searchsorted(np.cumsum(energy[order]), SHOWN**2 * energy.sum())
    motion = found.run.motion.trajectory
    if not level.box.on_mesh:
        motion = Series(
            basis.rates, motion.knots, (motion.envelopes * level.amplitude).astype("c8")
        )
    return Solution(
        wavenumber=level.wavenumber,
        typical_wavenumber=math.sqrt(energy @ basis.wavenumbers**2 / (energy.sum() + 1e-300)),
        shown_wavenumber=max(float(basis.wavenumbers[order[outer]]), level.wavenumber / 4),
        modes=level.modes,
        axes=basis.axes,
        motion=motion,
        parameters={k: v for k, v in found.parameters.items() if k != "field"},
        deviations={"q": posterior.deviation("q")} if "q" in level.blocks else {},
        variance=variance * level.amplitude**2,
        spread=spread,
        unresolved=unresolved_in(found),
        converged=found.converged or found.change < 0.05 + spread,
        changes=[one.change for one in rounds],
        misfits=[one.misfit.total for one in rounds],
        gradients=earlier_gradients + sum(one.gradients for one in rounds),
        misfit=found.misfit,
    )


def _variance(found: Fit, posterior: Posterior, draws: int) -> tuple[np.ndarray, float]:
    """The field's variance on the box's grid, and its relative deviation within the domain."""
    basis, inside = found.level.basis, found.level.inside
    squares = np.zeros(len(inside))
    for seed in range(draws):
        squares += np.abs(basis.synthesise(posterior.sample(seed))) ** 2 / draws
    power = np.sum(np.abs(basis.synthesise(found.parameters["field"])[inside]) ** 2)
    spread = math.sqrt(squares[inside].sum() / (squares[inside].sum() + power + 1e-300))
    # A draw's square is erratic, so it is averaged over its neighbours within the domain.
    sums, counts = (
        ndimage.gaussian_filter(values.reshape(basis.grid_shape), 2.5, mode="nearest")
        for values in (squares * inside, 1.0 * inside)
    )
    return sums / np.maximum(counts, 1e-3), spread


def estimate_of(
    task: Task, box: Box, found: Solution, service: MeshService, shift: np.ndarray, **own: Any
) -> tuple[Estimate, np.ndarray | None, dict[str, Choice]]:
    """The estimate, its standard deviation at the dofs, and its mesh's settings. Collective.

    `shift` displaces the field, and `own` holds the rest of the estimate's attributes.
    """
    length, dim = box.scales.length, len(box.ends)
    axes = [
        replace(axis, low=(axis.low + float(by)) * length, length=axis.length * length)
        for axis, by in zip(found.axes, shift, strict=True)
    ]
    window = box.window * length
    top = box.physics.frequency(np.array(found.wavenumber), box.scales)
    evolution: Evolution
    if isinstance(motion := found.motion, Run):
        discrete, evolution = service.evolution(motion)
        domain = discrete.domain
        space = discrete.space
        size = discrete.domain.cell_size
        use = "carries"
    else:
        discrete, use = None, "shows"
        domain, space, size = canvas(task, box.is_domain, window, found.shown_wavenumber / length)
        evolution = Waves(
            axes, motion.rates, motion.knots, motion.envelopes, box.duration, window, space
        )
    own["fitted"] = {"modes": found.modes, "gradients": found.gradients} | own["fitted"]
    estimate = Estimate(
        domain=domain,
        space=space,
        evolution=evolution,
        discrete=discrete,
        band=(box.lowest, box.lowest + float(top)),
        observed=np.zeros(len(domain.wall.nodes), bool),
        status="converged" if found.converged else "stalled",
        relative_change=found.changes,
        residual=found.misfits,
        **own,
    )
    grid = [axis.grid(n) for axis, n in zip(axes, found.variance.shape, strict=True)]
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dim]
    variance = interpolate.interpn(grid, found.variance, x, "nearest", False, None)
    slack = 1e-9 * length
    std = np.sqrt(variance) * np.all((x >= window[0] - slack) & (x <= window[1] + slack), axis=1)
    choices = {
        "degree": Choice(space.element.basix_element.degree, f"of the mesh that {use} the field"),
        "size": Choice(size, f"of the mesh that {use} the field"),
    }
    return estimate, std if found.spread else None, choices
