"""A domain's eigenmodes in a band, on all ranks: from its mesh, or in closed form on a box."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import linalg

from nls_fem.discrete.box_modes import BoxModes, box_modes
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.observation import Observation, observation, require_inside
from nls_fem.discrete.phase_error import corrected
from nls_fem.discrete.probes import probes_of
from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import grid_points
from nls_fem.forward.basis import Basis
from nls_fem.forward.terms import Coefficients, Terms, Values
from nls_fem.geometry.points import PointValues, in_3d
from nls_fem.geometry.scales import Scales
from nls_fem.instrument.sensors import OFF_WALL
from nls_fem.linalg.dense import Compact, Matrix, real_columns, times_real
from nls_fem.model.coefficients import real_and_finite, varies
from nls_fem.model.walls import Kind
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Crew, allgather, allreduce, from_root, unlimited
from nls_fem.settings.thresholds import FINE_SERIES

# Radians of the band's shortest wave between the points of a grid within a curved wall. The edge of
# a wide band holds too little of a field to alias.
RADIANS_PER_POINT, WIDE_RADIANS_PER_POINT = 1.9, 2.4
MODES_AT_ONCE = 256
CACHED_SAMPLES = 2000  # of the coefficients, which is enough for every step of a long record
CACHED_STEADY_SAMPLES = 32  # if they do not vary in time


class Modes(ABC):
    """Real, orthonormal modes. Every method and property is collective, and so is making one.

    Attributes:
        frequencies: The eigenvalues, scaled and rising.
        vectors: The modes at the owned dofs: dofs × modes.
        lowest: The potential's least value.
        x: The points [n, xyz] at which a fit applies the medium.
        lattice: Each mode's Σ kᵢ⁴ − k⁴, if it has a wavenumber along each axis.
    """

    frequencies: np.ndarray
    vectors: np.ndarray
    lowest: float
    x: np.ndarray
    lattice: np.ndarray | None = None

    def __init__(
        self,
        task: Task,
        scales: Scales,
        duration: float,
        band_limit: float,
        mesh: Callable[[], Discretisation],
    ) -> None:
        self.task, self.scales, self.duration, self.band_limit = task, scales, duration, band_limit
        self._mesh = mesh
        self.comm = task.geometry.comm

    @cached_property
    def discrete(self) -> Discretisation:
        """The mesh on which fields are given and returned."""
        return self._mesh()

    @abstractmethod
    def read_at(self, points: np.ndarray, quantity: str, name: str) -> np.ndarray:
        """What sensors read of each mode: the real matrix G, sensors × modes."""

    @abstractmethod
    def at_points(self) -> tuple[Matrix, Matrix] | None:
        """The `values` and `duals` of a `Basis` on rank 0, and None on the others."""

    @abstractmethod
    def values_at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The fields with the rows of c as coefficients, at scaled points. 0 outside the domain."""

    def coefficient(self, component: int, name: str, t: float, values: Values) -> np.ndarray:
        """A component's scaled q, potential or loss at the points."""
        own = self.task.physics.system[component]
        with together(self.comm), own.with_values(dict(values)) as physics:
            found = physics.at(name, self.x / self.scales.length, t, self.scales)
            return real_and_finite(name, found)

    def coefficients_of(self, u: np.ndarray) -> np.ndarray:
        """Those of a field at the owned dofs."""
        weighted = self.discrete.pattern.multiply(self.discrete.mass, u)
        return allreduce(self.comm, times_real(self.vectors.T, weighted))

    def basis(self, crew: Crew) -> Basis:
        """The basis of a split step. For rank 0 alone, while it leads a crew with these modes."""
        remote = crew.remote(self)
        scales, bounds = self.scales, self.task.geometry.coarse.bounds
        components = []
        for number, physics in enumerate(self.task.physics.system):
            kept = CACHED_SAMPLES if physics.varies_in_time else CACHED_STEADY_SAMPLES
            sample = lru_cache(kept)(partial(remote.coefficient, number))
            own = Coefficients(physics, scales, self.duration, self.lowest, self.x, bounds, sample)
            components.append(own)
        potential = components[0].steady_potential({}) - self.lowest
        frequencies = self.frequencies - self.lowest
        terms = Terms(components, self.band_limit, frequencies, 1.0, potential, self.lattice)
        matrices = remote.at_points()
        assert matrices is not None
        return Basis(terms, *matrices)


class MeshModes(Modes):
    """The modes of the finite elements. The medium acts at the free dofs."""

    @property
    def is_wide(self) -> bool:
        return len(self.frequencies) > FINE_SERIES

    def find(self) -> MeshModes:
        discrete = self.discrete
        modes = eigenmodes(discrete, self.band_limit, self.task.progress)
        self.frequencies, self.vectors, self.lowest = modes.values, modes.vectors, discrete.lowest
        if self.is_wide:
            self.frequencies = corrected(discrete, modes.values, modes.vectors)
        self.x = allgather(self.comm, discrete.x[discrete.free])
        return self

    def read_at(self, points: np.ndarray, quantity: str, name: str) -> np.ndarray:
        observe = observation(self.discrete, points, quantity, name)
        if quantity == "flux" and len(points) < len(self.frequencies) / 2:  # two take a solve
            pairs = np.eye(len(points), len(points) + len(points) % 2).view(complex).T
            of_dofs = np.ascontiguousarray(observe.adjoint(pairs)).view(float)[:, : len(points)]
            return allreduce(self.comm, of_dofs.T @ self.vectors)
        return self._read(observe)

    def values_at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        domain = self.discrete.domain
        points = in_3d(x * domain.length)
        at_points = PointValues(domain, self.discrete.space, points, OFF_WALL)
        return at_points(times_real(self.vectors, c.T))

    def _read(self, observe: Observation) -> np.ndarray:
        """Sensors × modes. Two real modes are read at once, as the parts of one complex field."""
        read = []
        for first in range(0, len(self.frequencies), MODES_AT_ONCE):
            modes = self.vectors[:, first : first + MODES_AT_ONCE]
            count = modes.shape[1]
            pairs = np.zeros((len(modes), math.ceil(count / 2)), complex)
            pairs.view(float)[:, :count] = modes
            read.append(np.ascontiguousarray(observe(pairs).T, "c8").view("f4")[:, :count])
        return np.hstack(read)

    def at_points(self) -> tuple[Matrix, Matrix] | None:
        discrete = self.discrete
        duals = discrete.pattern.multiply(discrete.mass, self.vectors)
        mine = [Compact.of(matrix[discrete.free]) for matrix in (self.vectors, duals)]
        parts = unlimited(self.comm).gather(mine) if self.comm.size > 1 else [mine]
        if parts is None:
            return None
        return Compact.stacked([p[0] for p in parts]), Compact.stacked([p[1] for p in parts])

    def coefficient(self, component: int, name: str, t: float, values: Values) -> np.ndarray:
        own = self.discrete.coefficient(name, t, values, self.task.physics.system[component])
        return allgather(self.comm, own[self.discrete.free])


class GriddedModes(MeshModes):
    """The modes of the finite elements within a Dirichlet wall. The medium acts on an even grid.

    A product of four modes vanishes at such a wall to fourth order, so equal weights integrate it
    well. The grid has a third as many points as a flat mesh has dofs, and a fifth of a solid's.
    """

    def find(self) -> GriddedModes:
        super().find()
        domain = self.discrete.domain
        radians = WIDE_RADIANS_PER_POINT if self.is_wide else RADIANS_PER_POINT
        spacing = radians / math.sqrt(self.band_limit)
        lines = [
            np.arange(low + 0.5 * spacing, high, spacing)
            for low, high in domain.bounds.T[: domain.dim] / domain.length
        ]
        x = in_3d(grid_points(lines) * domain.length)
        at_points = PointValues(domain, self.discrete.space, x)
        self.x = x[at_points.inside]
        self._values = self._read(at_points)[at_points.inside]
        self._weight = spacing**domain.dim
        return self

    def at_points(self) -> tuple[Matrix, Matrix] | None:
        if self.comm.rank:
            return None
        # Under the grid's weights the modes are orthonormal to about a per cent. Once they are so
        # exactly, a projection gives every sum of them back, and one matrix serves both ways.
        root = linalg.cholesky(self._values.T @ self._values * self._weight, lower=True)
        values = Compact.of(linalg.solve_triangular(root, self._values.T, lower=True).T)
        return values, values.times(self._weight)

    def coefficient(self, component: int, name: str, t: float, values: Values) -> np.ndarray:
        return Modes.coefficient(self, component, name, t, values)


class ClosedFormModes(Modes):
    """The modes of a box. The medium acts on an even grid, and the mesh only shows the result."""

    box: BoxModes

    def find(self) -> ClosedFormModes | None:
        """These modes, or None if the problem has none in closed form."""
        task, coarse, sides = self.task, self.task.geometry.coarse, self.task.sides
        if not task.has_closed_modes or sides is None:
            return None
        bounds = coarse.bounds[:, : coarse.dim] / coarse.length
        self.lowest = task.potential(self.scales, self.duration)[0]

        def potential(x: np.ndarray) -> np.ndarray:
            times = task.physics.averaging_times(self.duration)
            values = np.mean([task.physics.at("potential", x, t, self.scales) for t in times], 0)
            return real_and_finite("potential", values)

        box = from_root(
            self.comm, lambda: box_modes(bounds, sides, potential, self.lowest, self.band_limit)
        )
        if box is None:
            return None
        self.box, self.frequencies, self.lattice = box, box.frequencies, box.lattice
        self.x = in_3d(box.grid * coarse.length)
        return self

    @cached_property
    def vectors(self) -> np.ndarray:  # type: ignore[override]
        return self.discrete.constrained(self.box.at(self.discrete.x / self.scales.length))

    def read_at(self, points: np.ndarray, quantity: str, name: str) -> np.ndarray:
        probes = probes_of(self.task, points, quantity, name)
        coarse = self.task.geometry.coarse
        if quantity == "field":
            require_inside(coarse, coarse.space(1), probes.x * coarse.length, name)
        return self.box.read_by(probes)

    def at_points(self) -> tuple[Matrix, Matrix] | None:
        if self.comm.rank:
            return None
        values = self.box.on_grid()
        return values, values.times(self.box.volume / len(self.x))

    def values_at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        low, high = self.task.geometry.coarse.bounds[:, : x.shape[1]] / self.scales.length
        inside = np.all((x >= low) & (x <= high), axis=1)
        return real_columns(self.box.at(x), c) * inside


def modes_for(
    task: Task,
    scales: Scales,
    duration: float,
    band_limit: float,
    mesh: Callable[[], Discretisation],
) -> Modes:
    """The modes up to `band_limit` above the potential. `mesh` is called when one is needed."""
    closed_form = ClosedFormModes(task, scales, duration, band_limit, mesh).find()
    on_mesh = GriddedModes if has_grid(task) else MeshModes
    return closed_form or on_mesh(task, scales, duration, band_limit, mesh).find()


def has_grid(task: Task) -> bool:
    """Whether the medium can act on an even grid within the wall, instead of at the dofs."""
    coarse = task.geometry.coarse
    walled = task.walls.where(Kind.DIRICHLET).all()
    uneven = (own.needs_mesh or varies(own.q) or varies(own.loss) for own in task.physics.system)
    return bool(walled and coarse.is_flat and coarse.dim > 1 and not any(uneven))
