"""What a solver is given. Any class that follows `Solver` can be plugged in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.waves import Ends, is_box, sides_of
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.scales import Scales
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.frames import PER_FRAME, Frames, as_frames
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import ScreenedData, screen
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.instrument.view import View, view_of
from nls_fem.linalg.options import Options
from nls_fem.model.coefficients import Field
from nls_fem.model.extensions import Extensions
from nls_fem.model.physics import Physics
from nls_fem.model.walls import Kind, Walls
from nls_fem.runtime.parallel import Progress, from_root, quantiles, silent
from nls_fem.settings.method import Method, Unstated
from nls_fem.settings.values import OF_INSTRUMENT, Choice

type Snapshot = tuple[np.ndarray, dict[str, np.ndarray]]
"""A block with a row for each owned dof, and arrays that are the same on every rank."""


class Checkpoint:
    """Keeps nothing; `io.checkpoint.CheckpointFile` keeps a file. Every method is collective."""

    def beside(self, stage: str) -> Checkpoint:
        """Another checkpoint, for a later stage of the same run."""
        return self

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of the state to go on from, which may tell what mesh it needs."""
        return {}

    def restore(self, discrete: Discretisation) -> Snapshot | None:
        """The state to go on from, if there is one."""
        return None

    def offer(
        self,
        discrete: Discretisation | Callable[[], Discretisation] | None,
        snapshot: Callable[[], Snapshot],
        needed: bool = False,
    ) -> None:
        """A chance to save the state, which must be taken if it is `needed`.

        `discrete` is the snapshot's mesh, or makes it. Without one, only the arrays are saved.
        """

    def guarding(self) -> AbstractContextManager[None]:
        """A stretch in which offers come often enough for a request to stop to wait for one."""
        return nullcontext()


@dataclass(frozen=True, eq=False)
class Task:
    """All that stays the same from shot to shot."""

    geometry: Geometry
    physics: Physics
    method: Method
    progress: Progress = silent
    petsc: tuple[str, Options] = ("nls_fem_", None)  # a prefix, and the options under it
    # An interrupted run's choices for its first stage, which other ranks or memory could change.
    repeated: dict[str, Any] = field(default_factory=dict)
    in_camera_window: bool = False  # whether the geometry is no more than the frames' extent
    extensions: Extensions = field(default_factory=Extensions)
    guesses: Sequence[Field] = ()  # of each component's initial field, in the solvers' convention

    @property
    def walls(self) -> Walls:
        """The conditions on the coarse mesh."""
        return self.physics.walls(self.geometry.coarse)

    @property
    def unknown_terms(self) -> list[str]:
        """The unknowns of the equation, but for a factor on q, which every propagator takes."""
        return [name for name in self.method.unknown if name not in ("q", *OF_INSTRUMENT)]

    @cached_property
    def is_box(self) -> bool:
        return is_box(self.geometry.coarse)

    @cached_property
    def sides(self) -> tuple[Ends, ...] | None:
        """The conditions on the sides of a box that has modes in closed form. Else None."""
        return sides_of(self.geometry.coarse, self.walls)

    @property
    def has_closed_modes(self) -> bool:
        """Whether the domain's eigenmodes are sums of sines and cosines on a box with walls."""
        sides = self.sides
        walled = self.geometry.coarse.is_flat and sides is not None and "periodic" not in sides
        return walled and not any(own.needs_mesh for own in self.physics.system)

    @property
    def in_open_space(self) -> bool:
        """Whether the whole wall is open."""
        return bool(self.walls.where(Kind.OPEN).all())

    @property
    def movable(self) -> bool:
        """Whether the equation is the same everywhere, so that nothing places a field."""
        return self.in_open_space and all(own.is_uniform for own in self.physics.system)

    def state(self) -> list[np.ndarray]:
        """Copies of the values of the Constants and Functions that the equations hold."""
        return [array for own in self.physics.system for array in own.state()]

    def potential(self, scales: Scales, duration: float) -> tuple[float, np.ndarray]:
        """Its least scaled value, and its quantiles above that. Collective."""
        coarse = self.geometry.coarse
        space = fem.functionspace(coarse.mesh, ("Lagrange", 2))
        potential = self.physics.steady_potential(coarse, space, scales, duration)
        levels = quantiles(coarse.comm, potential[: space.dofmap.index_map.size_local])
        return float(levels[0]), levels - levels[0]


@dataclass(frozen=True, eq=False)
class Shot:
    """One set of measurements under a task, up to a final time. Its properties are collective.

    Attributes:
        others: The further sets that see the same initial field, and are fitted with this one.
            The task of each has the physics of the component that it sees.
        start_time: That of the initial field, if it is not the time of the first reading.
        steady: Whether the camera is taken to have stood still.
    """

    task: Task
    data: Measurements
    final_time: float | None
    others: tuple[Shot, ...] = ()
    start_time: float | None = None
    steady: bool = False

    @property
    def all(self) -> tuple[Shot, ...]:
        return self, *self.others

    @cached_property
    def record(self) -> ScreenedData:
        """The screened data."""
        coarse = self.task.geometry.coarse
        scales = self.task.physics.scales(coarse)
        return screen(self.data, scales, self._start, self.final_time, coarse.comm)

    @property
    def _start(self) -> float | None:
        return self.task.method.start_time if self.start_time is None else self.start_time

    @property
    def start(self) -> float:
        """The time of the initial field."""
        return float(self.data.times[0]) if self._start is None else self._start

    @cached_property
    def frames(self) -> Frames | None:
        """The data on their grid, if they are best taken as a camera's frames."""
        data, coarse, conditions = self.data, self.task.geometry.coarse, self.data.conditions
        names = "xyz"[: coarse.dim].replace(conditions.along, "")
        unknown = set(self.task.method.unknown)
        needed = conditions.along or conditions.blur or data.quantity == "spectrum"
        gridded = len(names) > 1 or isinstance(data, Frames)  # a few probes in a line are not
        few = self.has_images or (len(data.times) < SERIES and gridded)
        has_own_sensors = unknown & {"gains", "offsets"} or self.task.extensions.sensor
        if (needed or few or "drift" in unknown) and coarse.is_flat and not has_own_sensors:
            return as_frames(data, names)
        return None

    @property
    def has_images(self) -> bool:
        return isinstance(self.data, Frames) and self.data.are_images

    @property
    def unknown(self) -> tuple[str, ...]:
        """What is fitted besides the field. Images add their own to any list but an empty one."""
        given = self.task.method.unknown
        if not (self.has_images and (given or isinstance(given, Unstated))):
            return given
        own = ("background",) if set(given) & set(PER_FRAME) else PER_FRAME
        spared = set(given)
        if "loss" in given:
            spared.add("exposure")
        if self.steady or self.frames is None:
            spared.add("drift")
        return (*given, *(name for name in own if name not in spared))

    @cached_property
    def view(self) -> View:
        """The frames, cropped and cleaned. One rank does it, since it takes decisions."""
        task, frames, coarse = self.task, self.frames, self.task.geometry.coarse
        assert frames is not None
        free = task.in_camera_window and task.in_open_space and not self.others
        bounds = None
        if frames.quantity == "field" and not free:
            bounds = coarse.bounds[:, ["xyz".index(name) for name in frames.axes]]
        scales = task.physics.scales(coarse)
        times = self._start, self.final_time
        return from_root(
            coarse.comm,
            lambda: view_of(frames, scales, times, self.unknown, bounds, task.movable),
            [frames],
        )

    @property
    def used(self) -> ScreenedData | View:
        """The data as a fit takes them."""
        return self.record if self.frames is None else self.view

    @property
    def is_series(self) -> bool:
        """Whether there are so many times that the readings have a spectrum."""
        return self.frames is None and self.record.is_series

    @property
    def is_placeless(self) -> bool:
        """Whether a displaced field would give the same data, as with spectra in free space."""
        blind = all((s.data.quantity, s.data.part) == ("spectrum", "intensity") for s in self.all)
        return blind and self.task.movable

    @property
    def scales(self) -> Scales:
        return self.used.scales

    @cached_property
    def duration(self) -> float:
        """The scaled time up to the last reading of all the sets."""
        return float(self.scales.scaled(self.end))

    @property
    def end(self) -> float:
        """The same on the data's clock."""
        return max(shot.used.final_time for shot in self.all)

    @cached_property
    def _potential(self) -> tuple[float, np.ndarray]:
        return self.task.potential(self.scales, self.duration)

    @property
    def lowest(self) -> float:
        """The potential's least value, scaled."""
        return self._potential[0]

    @property
    def potential_quantiles(self) -> np.ndarray:
        """Those above the least value."""
        return self._potential[1]

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the sensors which are not suspect."""
        record, lowest = self.record.without_suspects(), self.lowest
        return from_root(self.task.geometry.comm, lambda: Spectrum(record, lowest), [record])

    def prepare(self) -> None:
        """Find all that needs every rank, so that one rank alone can then ask for it."""
        _ = self.lowest, self.task.sides  # these properties are cached
        if self.is_series:
            _ = self.spectrum


type FirstGuess = Callable[[Domain, fem.FunctionSpace, np.ndarray], np.ndarray]
"""In any space, a component's values (owned dofs × times) at some scaled times."""

type Start = Sequence[FirstGuess]
"""A first guess for each component, or none."""


class Solver(Protocol):
    """Set up for one shot, and then good for many. Every method is collective."""

    domain: Domain
    choices: dict[str, Choice]

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome: ...
