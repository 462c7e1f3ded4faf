"""Simulate the flux that an initial field sends through the wall."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from nls_fem.discretisation import Discretisation, scales_of
from nls_fem.errors import InputError
from nls_fem.forward import planning
from nls_fem.forward.flux import WallFlux, march
from nls_fem.forward.schemes import SCHEMES, Scheme
from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import GeometryLike, as_geometry
from nls_fem.keeper import Keeper, Snapshot
from nls_fem.linalg.krylov import Options
from nls_fem.memory import GIGABYTE, memory_per_rank
from nls_fem.parallel import Progress, one_thread, silent
from nls_fem.physics.detail import Detail
from nls_fem.physics.equation import Coefficient, Equation, Sampler
from nls_fem.physics.measurements import Measurements
from nls_fem.physics.sensors import match_to_wall
from nls_fem.resolution import GIVEN, Choice, frequency_for, size_within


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
    _keeper: Keeper | None = None,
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
    _validate(final_time - start_time, size, degree, time_step, scheme, frames)
    geometry = as_geometry(geometry)
    survey, choices = geometry.survey, {"scheme": Choice(scheme, GIVEN)}
    choices["degree"] = Choice(degree or 4, GIVEN if degree else "the most accuracy for its dofs")
    degree, length, scales = degree or 4, survey.length, scales_of(survey, equation, start_time)
    duration = float(scales.scaled(final_time))
    detail, warnings = Detail(survey, equation, scales, duration), []

    def discretise(domain: Domain) -> tuple[Discretisation, np.ndarray]:
        on = Discretisation(domain, equation, degree, start_time)
        u = Sampler("u0", initial, on.space, real=False)()[: on.size] * on.inner
        if not on.norm(u):
            raise InputError("u0 is zero everywhere inside the domain.")
        return on, u

    progress("Meshing", 0, None, "")
    choices["size"] = Choice(size, GIVEN)
    if size is None and geometry.can_refine:
        pilot = size_within(survey, planning.PILOT_DOFS[survey.dim], degree) * length
        on, u = discretise(planning.domain_at(geometry, pilot, degree))
        top = planning.top_frequency(on, u, duration)
        choices["size"] = planning.choose_size(detail, top, degree, finer_than)
    wanted = choices["size"].value or survey.cell_size
    on, u = discretise(planning.domain_at(geometry, wanted, degree, 2 if finer_than else 1))
    if geometry.is_mesh:
        choices["size"] = Choice(on.domain.cell_size, "the given mesh's, cut up as far as needed")

    top = planning.top_frequency(on, u, duration)
    resolved = frequency_for(on.domain.cell_size / length, duration, degree)
    if top > 3 * resolved:
        warnings.append(
            "The initial field has finer detail than the simulation resolves, such as a jump or a "
            "nonzero value on the wall. The flux is accurate up to a frequency of about "
            f"{(resolved + on.lowest) / on.scales.time:.3g}."
        )
    top = min(top, resolved) + max(-on.lowest, on.lowest)
    nonlinear = planning.nonlinear_potential(on, u, duration)
    steps, choices["time_step"] = planning.choose_steps(detail, top, nonlinear, time_step)

    points = _default_sensors(on) if sensors is None else np.atleast_2d(np.asarray(sensors, float))
    if (need := 64.0 * steps * len(points)) > memory_per_rank(on.comm):
        raise InputError(
            f"{steps:.3g} steps at {len(points)} sensors would need {need / GIGABYTE:.3g} GB of "
            "memory. Take a longer time_step or an earlier final_time."
        )
    sampling = on.trace.sampling(*match_to_wall(on.domain, points, "The sensors"))
    carrier = on.lowest + (top - abs(on.lowest)) / 2
    stepper = SCHEMES[scheme](on, duration / steps, carrier, petsc_options_prefix, petsc_options)
    kept = np.unique(np.linspace(0, steps, frames).round().astype(int))
    states, flux = _record(
        stepper, WallFlux(on, sampling), u, steps, kept, _keeper or Keeper(), progress
    )
    if (lost := on.norm(states[0] - u) / on.norm(u)) > (0.2 if warnings else 0.01):
        warnings.append(
            f"{lost:.0%} of the initial field oscillates too fast for the time step, and was left "
            "out. Take a shorter time_step, or leave it to be chosen."
        )
    fields = [on.function(state) for state in states]
    mass = [on.norm(state) ** 2 * length**survey.dim for state in states]
    if not np.isfinite(flux).all():
        raise InputError("The simulation blew up. Take a shorter time_step or a weaker field.")
    times = np.linspace(start_time, final_time, steps + 1)
    readings = Measurements(points, times, flux / length, "The simulated data")
    return Simulation(
        readings, times[kept], fields, np.array(mass), on.domain, choices, tuple(warnings)
    )


def _record(
    stepper: Scheme,
    flux: WallFlux,
    u: np.ndarray,
    steps: int,
    kept: np.ndarray,
    keeper: Keeper,
    progress: Progress,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The states at the kept steps and the flux at all, from the start or from a checkpoint."""
    on, states, batches = stepper.on, [], []
    if saved := keeper.restore(on):
        (*states, u), batches = list(saved[0].T.copy()), [saved[1]["flux"]]
    else:
        u = stepper.prepare(u)

    def snapshot() -> Snapshot:
        return np.stack([*states, u], axis=1), {"flux": np.concatenate(batches)}

    with keeper.guarding():
        for n, state, readings in march(stepper, flux, u, steps, sum(map(len, batches))):
            progress("Simulating", n, steps, "")
            states += [state] if n in kept else []
            if readings is not None:
                u = state
                batches.append(readings)
                keeper.offer(on, snapshot)
    return states, np.concatenate(batches)


def _validate(
    duration: float,
    size: float | None,
    degree: int | None,
    step: float | None,
    scheme: str,
    frames: int,
) -> None:
    for name, value in {
        "final_time - start_time": duration,
        "size": size,
        "time_step": step,
    }.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be positive, not {value}.")
    if frames < 1:
        raise InputError(f"frames must be at least 1, not {frames}.")
    if degree not in (None, 1, 2, 3, 4):
        raise InputError(f"degree must be 1, 2, 3 or 4, not {degree}.")
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be one of {list(SCHEMES)}, not {scheme!r}.")


def _default_sensors(on: Discretisation) -> np.ndarray:
    """Gauss points, which avoid corners, in an order that does not depend on the partition."""
    wall = on.domain.wall
    exactness = 2 * on.degree - 1 if wall.dim < 2 else 4
    points = wall.positions(reference.quadrature(wall.kind, exactness)[0]).reshape(-1, 3)
    return points[np.argsort(points @ [1, math.pi, math.e**2]), : on.domain.mesh.geometry.dim]
