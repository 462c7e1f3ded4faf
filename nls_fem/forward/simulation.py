"""Simulate the flux that an initial field sends through the wall."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import Observation, WallFlux
from nls_fem.discrete.resolution import frequency_for, size_within
from nls_fem.discrete.solving import Checkpoint, Snapshot
from nls_fem.errors import InputError
from nls_fem.forward import planning
from nls_fem.forward.schemes import SCHEMES, Scheme, march
from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import GeometryLike, as_geometry
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.sensors import match_to_wall
from nls_fem.linalg.krylov import Options
from nls_fem.model.equation import Coefficient, Equation, Sampler, scales_of
from nls_fem.model.variation import Variation
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.runtime.parallel import Progress, one_thread, silent
from nls_fem.settings.values import (
    GIVEN,
    Choice,
    Count,
    Degree,
    Number,
    Positive,
    SchemeName,
    checked,
)


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` found."""

    measurements: Measurements  # free of noise
    times: np.ndarray  # of the fields
    fields: list[fem.Function]
    mass: np.ndarray  # ∫ |u|² of the fields
    domain: Domain
    choices: dict[str, Choice]
    warnings: tuple[str, ...]


@one_thread()
def simulate(
    geometry: GeometryLike,
    equation: Equation,
    initial: Coefficient,
    final_time: float,
    *,
    size: float | None = None,
    degree: int | None = None,
    time_step: float | None = None,
    scheme: str = "splitting",
    sensors: ArrayLike | None = None,
    frames: int = 21,
    start_time: float = 0.0,
    finer_than: float | None = None,
    petsc_options: Options = None,
    petsc_options_prefix: str = "nls_fem_forward_",
    progress: Progress = silent,
    _checkpoint: Checkpoint | None = None,
) -> Simulation:
    """Solve the forward problem. Collective. Settings that are left out are chosen.

    Args:
        geometry: A file, a Gmsh model, a DOLFINx mesh, a `Domain` or a `Geometry`.
        equation: The equation's coefficients.
        initial: A function of `x[3, n]`, a UFL expression or a `dolfinx.fem.Function`.
        final_time: When to stop.
        size: The cells' size. A mesh from Gmsh is cut up to about this; a DOLFINx one is kept.
        degree: Of the Lagrange elements, 1 to 4.
        time_step: Shortened to divide the duration. The flux is recorded at every step.
        scheme: "splitting", which conserves mass, or the paper's "semi-implicit-euler".
        sensors: Points on the wall (sensors × coordinates); by default, a few on every facet.
        frames: How many fields to keep, evenly spread in time.
        start_time: The clock's reading at the initial field.
        finer_than: A cell size to stay below, such as that of a mesh to reconstruct on.
        petsc_options: For the KSPs of the time step.
        petsc_options_prefix: Their prefix in PETSc's options database.
        progress: Called with the task, the steps done, their total and a remark.
    """
    start_time = checked("start_time", Number, start_time)
    checked(
        "final_time - start_time", Positive, checked("final_time", Number, final_time) - start_time
    )
    size, degree = checked("size", Positive | None, size), checked("degree", Degree | None, degree)
    time_step = checked("time_step", Positive | None, time_step)
    frames = checked("frames", Count, frames)
    scheme = checked("scheme", SchemeName, scheme)
    geometry = as_geometry(geometry)
    coarse, choices = geometry.coarse, {"scheme": Choice(scheme, GIVEN)}
    choices["degree"] = Choice(degree or 4, GIVEN if degree else "the most accuracy for its dofs")
    degree, length, scales = degree or 4, coarse.length, scales_of(coarse, equation, start_time)
    duration = float(scales.scaled(final_time))
    variation, warnings = Variation(coarse, equation, scales, duration), []

    def discretise(domain: Domain) -> tuple[Discretisation, np.ndarray]:
        discrete = Discretisation(domain, equation, degree, start_time)
        u = discrete.constrained(
            Sampler("u0", initial, discrete.space, real=False)()[: discrete.size]
        )
        if not discrete.norm(u):
            raise InputError("u0 is zero everywhere inside the domain.")
        return discrete, u

    progress("Meshing", 0, None, "")
    choices["size"] = Choice(size, GIVEN)
    if size is None and geometry.can_refine:
        pilot = size_within(coarse, planning.PILOT_DOFS[coarse.dim], degree) * length
        discrete, u = discretise(planning.domain_at(geometry, pilot, degree))
        top = planning.top_frequency(discrete, u, duration)
        choices["size"] = planning.choose_size(variation, top, degree, finer_than)
    wanted = choices["size"].value or coarse.cell_size
    discrete, u = discretise(planning.domain_at(geometry, wanted, degree, 2 if finer_than else 1))
    if geometry.is_mesh:
        choices["size"] = Choice(
            discrete.domain.cell_size, "the given mesh's, cut up as far as needed"
        )

    top = planning.top_frequency(discrete, u, duration)
    resolved = frequency_for(discrete.domain.cell_size / length, duration, degree)
    if top > 3 * resolved:
        warnings.append(
            "The initial field has finer detail than the simulation resolves, such as a jump or a "
            "nonzero value on the wall. The flux is accurate up to a frequency of about "
            f"{(resolved + discrete.lowest) / discrete.scales.time:.3g}."
        )
    top = min(top, resolved) + max(-discrete.lowest, discrete.lowest)
    nonlinear = planning.nonlinear_potential(discrete, u, duration)
    steps, choices["time_step"] = planning.choose_steps(variation, top, nonlinear, time_step)

    points = (
        _default_sensors(discrete) if sensors is None else np.atleast_2d(np.asarray(sensors, float))
    )
    if (need := 64.0 * steps * len(points)) > memory_per_rank(discrete.comm):
        raise InputError(
            f"{steps:.3g} steps at {len(points)} sensors would need {need / GIGABYTE:.3g} GB of "
            "memory. Take a longer time_step or an earlier final_time."
        )
    observe = WallFlux(discrete, *match_to_wall(discrete.domain, points, "The sensors"))
    carrier = discrete.lowest + (top - abs(discrete.lowest)) / 2
    stepper = SCHEMES[scheme](
        discrete, duration / steps, carrier, petsc_options_prefix, petsc_options
    )
    kept = np.unique(np.linspace(0, steps, frames).round().astype(int))
    states, flux = _record(stepper, observe, u, steps, kept, _checkpoint or Checkpoint(), progress)
    if (lost := discrete.norm(states[0] - u) / discrete.norm(u)) > (0.2 if warnings else 0.01):
        warnings.append(
            f"{lost:.0%} of the initial field oscillates too fast for the time step, and was left "
            "out. Take a shorter time_step, or leave it to be chosen."
        )
    fields = [discrete.function(state) for state in states]
    mass = [discrete.norm(state) ** 2 * length**coarse.dim for state in states]
    if not np.isfinite(flux).all():
        raise InputError("The simulation blew up. Take a shorter time_step or a weaker field.")
    times = np.linspace(start_time, final_time, steps + 1)
    readings = Measurements(points, times, flux / length, "The simulated data")
    return Simulation(
        readings, times[kept], fields, np.array(mass), discrete.domain, choices, tuple(warnings)
    )


def _record(
    stepper: Scheme,
    observe: Observation,
    u: np.ndarray,
    steps: int,
    kept: np.ndarray,
    checkpoint: Checkpoint,
    progress: Progress,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The states at the kept steps and the flux at all, from the start or from a checkpoint."""
    discrete, states, batches = stepper.discrete, [], []
    if saved := checkpoint.restore(discrete):
        (*states, u), batches = list(saved[0].T.copy()), [saved[1]["flux"]]
    else:
        u = stepper.prepare(u)

    def snapshot() -> Snapshot:
        return np.stack([*states, u], axis=1), {"flux": np.concatenate(batches)}

    with checkpoint.guarding():
        for n, state, readings in march(stepper, observe, u, steps, sum(map(len, batches))):
            progress("Simulating", n, steps, "")
            states += [state] if n in kept else []
            if readings is not None:
                u = state
                batches.append(readings)
                checkpoint.offer(discrete, snapshot)
    return states, np.concatenate(batches)


def _default_sensors(discrete: Discretisation) -> np.ndarray:
    """Gauss points, which avoid corners, in an order that does not depend on the partition."""
    wall = discrete.domain.wall
    exactness = 2 * discrete.degree - 1 if wall.dim < 2 else 4
    points = wall.positions(reference.quadrature(wall.kind, exactness)[0]).reshape(-1, 3)
    return points[np.argsort(points @ [1, math.pi, math.e**2]), : discrete.domain.mesh.geometry.dim]
