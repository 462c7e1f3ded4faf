"""Where to put sensors: where they lower the posterior's trace most, which needs no data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from nls_fem.discrete import band
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import usual_quantity, wall_points
from nls_fem.discrete.resolution import band_limit_for, rounded
from nls_fem.discrete.solving import Task
from nls_fem.experiment.random_waves import Bins
from nls_fem.forward.modes import Modes, modes_for
from nls_fem.geometry.scales import Scales
from nls_fem.geometry.source import GeometryLike, collective
from nls_fem.instrument.sensors import place_in_space
from nls_fem.model.coefficients import Coefficient, is_function
from nls_fem.model.equation import Equation
from nls_fem.model.physics import pose
from nls_fem.model.walls import Kind
from nls_fem.priors import spectral
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Progress, agreed, allgather, from_root, largest, silent
from nls_fem.settings import thresholds
from nls_fem.settings.method import Method
from nls_fem.settings.values import Count, Names, Number, Part, Positive, Quantity, checked

CANDIDATES = 160  # places tried for each sensor, and never fewer than four times the sensors
EXCHANGED = 24  # sensors up to which each is also taken out again and placed anew
MOST_TIMES = 2000  # at which the modes are sampled; further samples only scale their information


@dataclass(frozen=True, eq=False)
class Design:
    """What `design` found.

    Attributes:
        points: The sensors' positions, sensors × coordinates.
        expected_error: The relative L² error that noise and these sensors will leave.
    """

    points: np.ndarray
    expected_error: float

    def __repr__(self) -> str:
        return f"Design: {len(self.points)} sensors, expected error {self.expected_error:.2g}"


@collective
def design(
    geometry: GeometryLike,
    equation: Equation,
    initial: Coefficient,
    final_time: float,
    sensors: int,
    *,
    noise: float = 0.05,
    samples: int = 800,
    quantity: str | None = None,
    part: str = "complex",
    boundary: Sequence[str] | None = None,
    start_time: float = 0.0,
    progress: Progress = silent,
) -> Design:
    """Place sensors for fields with about the wavelengths of `initial`. Collective.

    Args:
        geometry: A file, a Gmsh model, a DOLFINx mesh, a `Domain` or a `Geometry`.
        equation: The equation's coefficients. Its linear part decides.
        initial: A typical field. Only its spectrum counts, not where it lies.
        final_time: When the record will end.
        sensors: How many to place.
        noise: The root mean square of their noise, relative to the readings'.
        samples: How many readings each will take.
        quantity: "flux" on the wall, or "field": on a Neumann wall, or else anywhere.
        part: "complex", "real" or "intensity". Either of the last two tells half as much.
        boundary: The named groups where sensors may go.
        start_time: The clock's reading at the initial field.
        progress: Called with the task, the steps done, their total and a remark.
    """
    sensors = checked("sensors", Count, sensors)
    samples = checked("samples", Count, samples)
    noise = checked("noise", Positive, noise)
    part = checked("part", Part, part)
    start_time = checked("start_time", Number, start_time)
    final_time = checked("final_time", Number, final_time)
    checked("final_time - start_time", Positive, final_time - start_time)
    geometry, physics = pose(geometry, equation, (start_time, final_time))
    scales = physics.scales(geometry.coarse, start_time)
    walls = physics.walls(geometry.coarse)
    if walls.has(Kind.OPEN) or walls.robin.imag.any():
        raise InputError(
            "design needs the domain's modes, which a wall that absorbs does not have."
        )
    duration = float(scales.scaled(final_time))
    progress("Finding the modes", 0, None, "")
    basis, energy, lost = _modes(Task(geometry, physics, Method()), scales, duration, initial)
    discrete = basis.discrete
    quantity = checked("quantity", Quantity | None, quantity) or usual_quantity(discrete)
    points = _candidates(discrete, quantity, checked("boundary", Names | None, boundary), sensors)
    held, heard = 1.0, 1.0  # the modes' shares of the field's energy and of the readings' power
    per_complex = 1 if part == "complex" else 2  # readings that tell as much as a complex one
    is_unresolved = agreed(discrete.comm, lost > thresholds.UNRESOLVED)
    if is_unresolved and is_function(initial) and discrete.domain.is_flat:
        bins = Bins.of(initial, geometry.coarse, duration)
        beyond = bins.frequencies > basis.band_limit
        held = bins.energy[~beyond].sum()
        heard = bins.signal(quantity)[~beyond].sum() + 1e-12
        unknown = bins.unknown(sensors / per_complex, quantity, noise, samples)
        lost = math.sqrt(unknown[beyond].sum())
    root = np.sqrt(spectral.smoother(basis.frequencies) @ energy)
    rows = basis.read_at(points, quantity, "The candidates") * root

    rates = -1j * basis.frequencies + largest(discrete.comm, -discrete.coefficient("loss", 0.0))
    phases = np.exp(np.outer(np.linspace(0, duration, min(samples, MOST_TIMES)), rates))
    variance = noise**2 * np.mean(rows**2) * len(root) * np.mean(np.abs(phases) ** 2) / heard
    information = phases.conj().T @ phases * samples / len(phases) / variance / per_complex
    squares, signals = linalg.eigh(information)
    in_time = (signals * np.sqrt(np.maximum(squares, 0)))[:, squares > 1e-8 * squares[-1]]
    chosen, trace = from_root(
        discrete.comm, lambda: _choose(rows, in_time, root**2, sensors, progress)
    )
    spread = math.sqrt(held * trace / np.sum(root**2))
    return Design(points[sorted(chosen)], math.hypot(spread, lost, thresholds.NUMERICAL_ERROR))


def _modes(
    task: Task, scales: Scales, duration: float, initial: Coefficient
) -> tuple[Modes, np.ndarray, float]:
    """Modes that hold a field, its energy in each, and its share beyond them."""
    coarse = task.geometry.coarse
    potential_quantiles = task.potential(scales, duration)[1]
    band_limit = band_limit_for(coarse, potential_quantiles, 2 * band.FEWEST_MODES[coarse.dim])
    most = band_limit_for(coarse, potential_quantiles, thresholds.MOST_EIGENMODES / 2)
    while True:
        discrete = band.discretise(task, scales, duration, potential_quantiles, band_limit)
        u = discrete.constrained(discrete.field("u0", initial))
        if not discrete.norm(u):
            raise InputError("u0 is zero everywhere inside the domain.")
        basis = modes_for(task, scales, duration, band_limit, lambda own=discrete: own)  # type: ignore[misc]
        energy = np.abs(basis.coefficients_of(u)) ** 2
        lost = math.sqrt(max(1 - energy.sum() / discrete.norm(u) ** 2, 0))
        if agreed(coarse.comm, lost < 1.5 * thresholds.SECOND_STAGE_LOSS or band_limit >= most):
            return basis, energy, lost
        band_limit = min(rounded(band.WIDER[coarse.dim] * band_limit), most)


def _candidates(
    discrete: Discretisation, quantity: str, boundary: Sequence[str] | None, sensors: int
) -> np.ndarray:
    domain = discrete.users_domain
    if quantity == "field" and not discrete.walls.shows("field").any() and boundary is None:
        points = allgather(discrete.comm, discrete.x[discrete.free])
        # An order without ties, which is the same on any number of ranks.
        points = points[np.argsort(points @ [1, math.pi, math.e**2]), : domain.mesh.geometry.dim]
    else:
        points = wall_points(discrete, quantity, domain.facets_in(boundary), 2 * sensors)
        if domain.dim == 2 and len(domain.wall.reentrant_corners):  # the flux is infinite there
            x = place_in_space(domain, points, "The candidates")
            points = points[KDTree(domain.wall.reentrant_corners).query(x)[0] > domain.cell_size]
    if sensors > len(points):
        raise InputError(f"There are places for {len(points)} sensors here, not for {sensors}.")
    return points[np.random.default_rng(0).permutation(len(points))[: max(CANDIDATES, 4 * sensors)]]


def _choose(
    rows: np.ndarray, in_time: np.ndarray, prior: np.ndarray, count: int, progress: Progress
) -> tuple[list[int], float]:
    """Sensors one by one, and the trace that they leave. The modes are in units of the prior."""
    chosen: list[int] = []

    def covariance() -> np.ndarray:
        information = (rows[chosen].T @ rows[chosen]) * (in_time @ in_time.conj().T)
        return linalg.inv(information + np.eye(len(prior)))

    def fall(now: np.ndarray, row: np.ndarray) -> float:
        """Of the trace, by Woodbury's identity: a sensor adds only the band's few signals."""
        added = row[:, None] * in_time
        seen = now @ added
        inner = np.eye(added.shape[1]) + added.conj().T @ seen
        return float(np.trace(linalg.solve(inner, (seen.conj().T * prior) @ seen)).real)

    turns = count * (2 if count <= EXCHANGED else 1)
    for turn in range(turns):
        progress("Placing sensors", turn, turns, "")
        if turn >= count:  # in the second pass, the oldest is placed anew
            del chosen[0]
        now = covariance()
        free = [k for k in np.roll(np.arange(len(rows)), -37 * turn).tolist() if k not in chosen]
        tried = free[: max(8, CANDIDATES * EXCHANGED // max(count, EXCHANGED))]
        chosen.append(max(tried, key=lambda k: fall(now, rows[k])))
    return chosen, float(covariance().diagonal().real @ prior)
