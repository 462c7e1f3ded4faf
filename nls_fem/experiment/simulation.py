"""Simulate what sensors would read of an initial field."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import Gathered, observation, usual_quantity, wall_points
from nls_fem.discrete.solving import Checkpoint
from nls_fem.experiment import planning
from nls_fem.forward.detector import PARTS, curve
from nls_fem.forward.model import chained
from nls_fem.forward.on_mesh import MeshEquation
from nls_fem.forward.recording import record
from nls_fem.forward.schemes import SCHEMES, DrivenSplitting, Scheme
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import GeometryLike, collective
from nls_fem.instrument.measurements import Measurements, numbers, scale_factor
from nls_fem.instrument.sensors import as_points, match_to_wall
from nls_fem.linalg.krylov import release
from nls_fem.linalg.options import Options, about_unused
from nls_fem.model.coefficients import Coefficient, sampler
from nls_fem.model.coupling import blow_up, require_regular
from nls_fem.model.equation import Equation
from nls_fem.model.extensions import Detector, Extensions, Sensor
from nls_fem.model.physics import by_component, pose
from nls_fem.model.variation import Variation
from nls_fem.model.walls import Kind
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.runtime.parallel import Progress, silent
from nls_fem.settings.values import (
    DEFAULT,
    GIVEN,
    Choice,
    Count,
    Degree,
    Number,
    Part,
    Positive,
    Quantity,
    SchemeName,
    checked,
)

# The share of the initial field that the time step may filter out without a warning; and the same
# if its fine detail has been warned of already.
FILTERED, FILTERED_IF_ROUGH = 0.01, 0.2


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` found.

    Attributes:
        measurements: The readings, free of noise.
        times: Those of `fields`.
        fields: The evolving field.
        mass: ∫ |u|² of each of `fields`.
        domain: Their mesh.
        choices: Each setting's `value` and `reason`.
        warnings: Where the simulation falls short of the initial field.
        components: Of a system, each component's own simulation by name. The system's has the
            fields and readings of the first, and the mass of all.
    """

    measurements: Measurements
    times: np.ndarray
    fields: list[fem.Function]
    mass: np.ndarray
    domain: Domain
    choices: dict[str, Choice]
    warnings: tuple[str, ...]
    components: dict[str, Simulation] = field(default_factory=dict)
    # The kind of condition on each of the wall's facets.
    _conditions: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def __repr__(self) -> str:
        dofs = self.fields[0].function_space.dofmap.index_map.size_global
        head = f"Simulation: {len(self.fields)} fields of {dofs} dofs, to t = {self.times[-1]:.4g}"
        return "\n  ".join([head, repr(self.domain), repr(self.measurements), *self.warnings])


@collective
def simulate(
    geometry: GeometryLike,
    equation: Equation | Mapping[str, Equation],
    initial: Coefficient | Mapping[str, Coefficient],
    final_time: float | None = None,
    *,
    size: float | None = None,
    degree: int | None = None,
    time_step: float | None = None,
    scheme: str = "splitting",
    sensors: ArrayLike | None = None,
    times: ArrayLike | None = None,
    quantity: str | None = None,
    part: str = "complex",
    frames: int = 21,
    start_time: float = 0.0,
    finer_than: float | None = None,
    sensor: Sensor | None = None,
    detector: Detector | None = None,
    petsc_options: Options = None,
    petsc_options_prefix: str = "nls_fem_forward_",
    progress: Progress = silent,
    _checkpoint: Checkpoint | None = None,
) -> Simulation:
    """Solve the forward problem. Collective. Settings that are left out are chosen.

    Args:
        geometry: A file, a Gmsh model, a DOLFINx mesh, a `Domain` or a `Geometry`.
        equation: The equation's coefficients; for a system, a mapping of them by component.
        initial: A function of `x[3, n]`, a UFL expression or a `dolfinx.fem.Function`. A system
            takes a mapping by component, and those that it leaves out start from zero.
        final_time: When to stop; by default, at the last of `times`.
        size: The cells' size. A mesh from Gmsh is cut up to about this; a DOLFINx one is kept.
        degree: Of the Lagrange elements, 1 to 4.
        time_step: Shortened to divide the duration.
        scheme: "splitting", which conserves mass, or the paper's "semi-implicit-euler".
        sensors: Their positions (sensors × coordinates); by default, a few on every facet of the
            wall. In two or three dimensions, a whole number asks for so many, well placed.
        times: When the sensors are read; by default, at every step.
        quantity: "flux", or "field", which is the default if u is fixed nowhere on the wall. The
            flux through a driven or an open wall comes with its `wall_values`.
        part: "complex", "real" or "intensity".
        frames: How many fields to keep, evenly spread in time.
        start_time: The clock's reading at the initial field.
        finer_than: A cell size to stay below, such as that of a mesh to reconstruct on.
        sensor: An object that gives each sensor a footprint.
        detector: An object that gives the detector's response curve.
        petsc_options: For the KSPs of the time step.
        petsc_options_prefix: Their prefix in PETSc's options database.
        progress: Called with the task, the steps done, their total and a remark.
    """
    start_time = checked("start_time", Number, start_time)
    times, final_time = _schedule(times, start_time, final_time)
    size = checked("size", Positive | None, size)
    degree = checked("degree", Degree | None, degree)
    time_step = checked("time_step", Positive | None, time_step)
    frames = checked("frames", Count, frames)
    scheme = checked("scheme", SchemeName, scheme)
    quantity = checked("quantity", Quantity | None, quantity)
    part = checked("part", Part, part)
    geometry, physics = pose(geometry, equation, (start_time, final_time))
    extensions = Extensions(sensor, detector)
    require_regular(physics, geometry.coarse, start_time)
    if not all(own.is_plain_laplacian for own in physics.system):
        raise InputError("A simulation takes neither paraxial = false nor a dispersion_correction.")
    degree = degree or geometry.degree
    scales = physics.scales(geometry.coarse, start_time)
    variation = Variation(geometry.coarse, physics, scales, float(scales.scaled(final_time)))
    progress("Meshing", 0, None, "")
    initials = by_component("initial", initial, physics, 0.0)
    discretes, u, choices = planning.discretise(
        geometry, variation, initials, size, degree, finer_than
    )
    steps, carrier, choices["time_step"], warnings = planning.pace(
        discretes, u, variation, time_step
    )
    discrete = discretes[0]
    if isinstance(sensors, Integral) and discrete.domain.dim > 1:
        from nls_fem.experiment.design import design  # this loads the second stage

        if len(discretes) > 1:
            raise InputError("Sensors are placed for one field. Give a system their positions.")
        sensors = design(
            geometry,
            physics.stated,
            initials[0],
            final_time,
            int(sensors),
            quantity=quantity or usual_quantity(discrete),
            start_time=start_time,
            progress=progress,
        ).points
    readers = [_Reader(own, sensors, quantity, part, extensions) for own in discretes]
    ends = np.cumsum([0, *(reader.width for reader in readers)])
    _require_room(discrete, steps if times is None else min(steps, 8 * len(times)), ends[-1])

    step = variation.duration / steps
    stepper = _stepper(scheme, discretes, step, carrier, (petsc_options_prefix, petsc_options))
    kept = np.unique(np.linspace(0, steps, frames).round().astype(int))

    def observe(states: np.ndarray) -> np.ndarray:
        pairs = zip(readers, np.split(states, len(readers)), strict=True)
        return np.hstack([reader.observe(own) for reader, own in pairs])

    states, signal = record(
        stepper,
        observe,
        stepper.prepare(u),
        steps,
        times=None if times is None else scales.scaled(times),
        kept=kept,
        checkpoint=_checkpoint,
        watch=lambda n: progress("Simulating", n, steps, ""),
    )
    if not np.isfinite(signal).all():
        if physics.is_coupled:
            raise blow_up(physics)
        raise InputError("The simulation blew up. Take a shorter time_step or a weaker field.")
    fields = np.array(states).reshape(len(states), len(discretes), -1).swapaxes(0, 1)
    lost = _filtered_share(discrete, u.reshape(len(discretes), -1), fields[:, 0])
    if lost > (FILTERED_IF_ROUGH if warnings else FILTERED):
        warnings.append(
            f"{lost:.0%} of the initial field oscillates too fast for the time step, and was left "
            f"out. Lower {advice.setting('simulate', 'simulate', 'time_step')}, or leave it out."
        )
    warnings += about_unused(sorted(stepper.unused))
    release(discrete.comm)
    clock = scales.clock(np.linspace(0, variation.duration, steps + 1))
    clock = np.linspace(start_time, final_time, steps + 1) if scales.pace is None else clock
    choices = {"scheme": Choice(scheme, DEFAULT if scheme == "splitting" else GIVEN)} | choices
    components = {}
    signals = np.hsplit(signal, ends[1:-1])
    for own, reader, own_signal, own_states in zip(
        discretes, readers, signals, fields, strict=True
    ):
        components[own.physics.name] = Simulation(
            measurements=reader.measurements(own_signal, clock if times is None else times),
            times=clock[kept],
            fields=[own.function(state) for state in own_states],
            mass=np.array([own.mass_of(state) for state in own_states]),
            domain=own.users_domain,
            choices=choices,
            warnings=(*own.physics.warnings(geometry.coarse), *warnings),
            _conditions=own.physics.walls(own.users_domain).kinds,
        )
    if len(components) == 1:
        return components[physics.name]
    mass = np.sum([own.mass for own in components.values()], axis=0)
    return replace(components[physics.name], mass=mass, components=components)


class _Reader:
    """One component's sensors. The flux through a driven or open wall comes with its values."""

    def __init__(
        self,
        discrete: Discretisation,
        sensors: ArrayLike | None,
        quantity: str | None,
        part: str,
        extensions: Extensions,
    ) -> None:
        self._discrete, self._part, self._detector = discrete, part, extensions.detector
        self._quantity = quantity = quantity or usual_quantity(discrete)
        if sensors is None:
            points = wall_points(discrete, quantity)
        else:
            points = as_points(sensors, discrete.domain)
        self._points = points
        self.width = len(points)  # of the signal
        self.observe = observation(discrete, points, quantity, "The sensors", extensions.sensor)
        is_plain_flux = (quantity, part) == ("flux", "complex") and not extensions
        if is_plain_flux and _has_values(discrete, points):
            self.width *= 2
            of_flux, of_values = np.split(np.arange(self.width), 2)
            values = observation(discrete, points, "field", "The sensors")
            parts = [(of_flux, self.observe), (of_values, values)]
            self.observe = Gathered(parts, self.width, discrete.size)

    def measurements(self, signal: np.ndarray, times: np.ndarray) -> Measurements:
        physics, quantity, part = self._discrete.physics, self._quantity, self._part
        signal, on_wall = np.hsplit(physics.oriented(signal), [len(self._points)])
        factor = scale_factor(quantity, part, self._discrete.scales.length)
        readings = PARTS[part](signal, {}).value / factor
        of_component = f" of {physics.name}" if len(physics.system) > 1 else ""
        return Measurements(
            self._points,
            times,
            chained(*curve(self._detector, 1.0))(readings, {}).value,
            f"The simulated data{of_component}",
            quantity=quantity,
            part=part,
            wall_values=on_wall if on_wall.size else None,
        )


def _filtered_share(discrete: Discretisation, given: np.ndarray, filtered: np.ndarray) -> float:
    """What the time step's filter has taken of the initial fields, which are components × dofs."""
    lost = np.ascontiguousarray(discrete.constrained((filtered - given).T))
    return discrete.norm(lost) / (discrete.norm(np.ascontiguousarray(given.T)) or 1)


def _stepper(
    scheme: str,
    discretes: Sequence[Discretisation],
    step: float,
    carrier: float,
    petsc: tuple[str, Options],
) -> Scheme:
    discrete, physics = discretes[0], discretes[0].physics
    equation = MeshEquation(discretes, step)
    if physics.wall_values is None:
        return SCHEMES[scheme](equation, carrier, petsc)
    if scheme != "splitting" or not discrete.walls.has(Kind.DIRICHLET):
        raise InputError(
            'wall_values needs the scheme "splitting", and a wall without another condition.'
        )
    values, time = physics.wall_values, physics.stated.time
    sample = sampler("wall_values", values, discrete.domain, discrete.space, real=False, time=time)

    def drive(t: float) -> np.ndarray:
        return physics.oriented(sample(float(discrete.scales.clock(t))))[: discrete.size]

    return DrivenSplitting(equation, carrier, petsc, drive)


def _has_values(discrete: Discretisation, points: np.ndarray) -> bool:
    """Whether sensors of the flux are on a wall that leaves u neither zero nor tied to the flux."""
    users = discrete.users_domain
    opened = discrete.physics.walls(users).where(Kind.OPEN)
    if opened.any() and opened[match_to_wall(users, points, "The sensors")[0]].any():
        return True
    return discrete.physics.wall_values is not None


def _schedule(
    times: ArrayLike | None, start: float, final: float | None
) -> tuple[np.ndarray | None, float]:
    """The times to read at, if they are given, and the final time."""
    wanted = None if times is None else np.unique(numbers("times", times, float))
    if wanted is not None and not len(wanted):
        raise InputError("times is empty.")
    if final is None and wanted is not None:
        final = wanted[-1]
    final = checked("final_time", Number, final)
    slack = 1e-9 * checked("final_time - start_time", Positive, final - start)
    if wanted is not None and not start - slack <= wanted[0] <= wanted[-1] <= final + slack:
        raise InputError(
            f"times must lie between {start:g} (start_time) and {final:g} (final_time)."
        )
    return wanted, final


def _require_room(discrete: Discretisation, samples: int, sensors: int) -> None:
    need = 64.0 * samples * sensors  # bytes
    if need > memory_per_rank(discrete.comm):
        raise InputError(
            f"{samples:.3g} steps at {sensors} sensors would need {need / GIGABYTE:.3g} GB of "
            "memory. Take a longer time_step, an earlier final_time or fewer times."
        )
