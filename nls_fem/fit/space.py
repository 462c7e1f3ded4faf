"""What an engine offers the fit: the fields of a band, and how they move and are read.

The fit runs on rank 0, and so does a `Space`. Its engine lives on all ranks, and does for it
whatever needs the mesh. Lengths and times are scaled.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Evolution
from nls_fem.discrete.resolution import spare_error
from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import grid_points
from nls_fem.fit.cost import Ceiling, Cost
from nls_fem.forward.basis import Transform
from nls_fem.forward.model import Linearisation, Parameters, Part, linear
from nls_fem.forward.terms import Values, named_values
from nls_fem.forward.unknowns import Block
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues, in_3d
from nls_fem.instrument.sensors import OFF_WALL
from nls_fem.linalg.dense import Matrix, real_columns
from nls_fem.linalg.shares import Shares
from nls_fem.model.variation import Schedule, Variation
from nls_fem.runtime.parallel import Crew
from nls_fem.settings.values import Choice


class Probes(NamedTuple):
    """Points of the case at which one component is read."""

    points: np.ndarray
    quantity: str
    name: str
    component: int


@dataclass(frozen=True, eq=False)
class Shown:
    """One component's field over time, on a mesh, with its standard deviation at the dofs."""

    domain: Domain
    space: fem.FunctionSpace
    evolution: Evolution
    discrete: Discretisation | None
    std: np.ndarray


class Engine(ABC):
    """One way of carrying the fields of a shot through time. Its methods are collective."""

    name: str
    is_modal = False  # whether its modes are eigenmodes, and few enough to be followed one by one
    plenty = 1.0  # a factor on the fewest modes of a first band, which is less where they are dear
    gradients, blind_gradients = 60, 250  # of a usual fit with its checks, with phases and without

    def __init__(self, shot: Shot) -> None:
        self.shot, self.task = shot, shot.task
        self.crew: Crew | None = None

    @property
    def is_blind(self) -> bool:
        """Whether no reading has a phase."""
        return all(own.data.part == "intensity" for own in self.shot.all)

    @property
    def usual_gradients(self) -> int:
        return self.blind_gradients if self.is_blind else self.gradients

    def for_shot(self, shot: Shot) -> Engine:
        """One for a later shot, with whatever can be kept of this one."""
        return type(self)(shot)

    @abstractmethod
    def cost(self, limit: float) -> Cost:
        """That of a fit in the band up to a frequency above the potential."""

    @property
    def error(self) -> float:
        """What its discretisation adds to a field's error, beyond what any solver's does."""
        return 0.0 if self.is_modal else spare_error(self.task.method)

    def ceiling(self) -> Ceiling:
        """The widest band that it can take at all."""
        return Ceiling(math.inf)

    @abstractmethod
    def space(self, limit: float, crew: Crew, narrower: Space | None) -> Space:
        """That band's. This method is for rank 0 alone, while it leads the crew."""

    @abstractmethod
    def mesh(self, key: Any) -> tuple[Domain, fem.FunctionSpace]:
        """One that resolves the fields of the space with this key."""

    @abstractmethod
    def shown(self, portrait: Any) -> tuple[list[Shown], dict[str, Choice]]:
        """Each component of a space's `portrait`, and the settings of their mesh."""

    def inside(self, x: np.ndarray) -> np.ndarray:
        """A mask of the points of the case whose field is computed."""
        coarse = self.task.geometry.coarse
        return PointValues(coarse, coarse.space(1), in_3d(x), OFF_WALL / 10).inside

    def schedule(self, values: Values, end: float) -> Schedule:
        with self.task.physics.with_values(dict(values)) as physics:
            return Variation(self.task.geometry.coarse, physics, self.shot.scales, end).schedule()


class Space(ABC):
    """The fields of a band. Their coefficients are orthonormal, one component after another."""

    key: Any  # what tells its engine which band and mesh it has
    squares: np.ndarray  # each mode's frequency above the potential, in rising order
    bounds: np.ndarray  # of a box that holds the fields, as [low or high, axis]
    points: np.ndarray  # where fields are compared with priors, and carried from other spaces
    weights: np.ndarray | float  # of a quadrature at the points
    inside: np.ndarray  # a mask of the points that lie in the domain
    blocks: dict[str, Block]  # the terms of the equation that may be unknown
    is_confined = False  # whether the initial field is known to vanish outside the domain
    carries_modes = True  # whether its states are the coefficients of modes
    displaces = False  # whether `on_grid` can displace frames by their drift

    def __init__(self, engine: Engine, crew: Crew, limit: float) -> None:
        self.engine, self.crew = engine, crew
        self.limit = limit  # the band's top, above the potential
        self.is_modal = engine.is_modal
        self.shares: Any = crew.services.get("shares")  # the ranks that help with products, if any
        self.components = len(engine.task.physics.system)
        self.centre: Parameters = {}  # the values of the terms for which its modes are made

    @property
    def size(self) -> int:
        """A field's complex coefficients."""
        return self.components * len(self.squares)

    @property
    def modes(self) -> int:
        """How many of those the domain tells apart."""
        return self.size

    @property
    def dim(self) -> int:
        """The coordinates of a point."""
        return self.points.shape[1]

    @property
    def is_driven(self) -> bool:
        """Whether a coefficient varies in time, or a general term may drive any frequency."""
        return any(own.varies_in_time or own.is_coupled for own in self.engine.task.physics.system)

    def energies(self, c: np.ndarray) -> np.ndarray:
        """Each mode's squared modulus, summed over the components."""
        return np.sum(np.abs(c.reshape(self.components, -1)) ** 2, axis=0)

    @cached_property
    def volume(self) -> float:
        return float(np.sum(np.broadcast_to(self.weights, len(self.points))))

    @property
    @abstractmethod
    def matrices(self) -> tuple[Matrix | Transform, Matrix | Transform]:
        """The modes at the points, and their duals."""

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        """The values [..., component, point] of the coefficients in the last axis."""
        return self.matrices[0].expand(c.reshape(*c.shape[:-1], self.components, -1))

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray:
        return self.matrices[0].contract(u).reshape(*u.shape[:-2], -1).astype(complex)

    def analyse(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of the projection of such values."""
        return self.matrices[1].contract(u).reshape(*u.shape[:-2], -1).astype(complex)

    def blurred(self, values: np.ndarray, radians: float) -> np.ndarray:
        """Positive values under a Gaussian that is so many radians of the shortest wave wide."""
        scale = values.max() or 1.0
        kernel = np.tile(np.exp(-0.5 * radians**2 * self.squares / self.limit), self.components)
        smooth = self.synthesise(kernel * self.analyse(values / scale))
        return scale * np.maximum(smooth.real, 0).astype(float)

    def lines(self, spacing: float) -> list[np.ndarray]:
        """The middles of even cells across the bounds, which are no wider than `spacing`."""
        counts = np.ceil(np.ptp(self.bounds, axis=0) / spacing)
        return [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for (low, high), count in zip(self.bounds.T, counts, strict=True)
        ]

    def moved(self, c: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The coefficients of a displaced field."""
        return self.analyse(self.at(c, self.points - shift))

    @abstractmethod
    def rates(self, parameters: Parameters) -> np.ndarray:
        """The λ of each mode's exp(λ t), as [component, mode], as far as modes move alone."""

    def schedule(self, parameters: Parameters, end: float) -> Schedule:
        """What the time steps of a run with these parameters must follow."""
        if not (end and self.is_driven):
            return Schedule(1, np.zeros(0))
        return self.crew.remote(self.engine).schedule(named_values(parameters), end)

    @abstractmethod
    def at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values [component, point] of a field at any points, with 0 where it has none."""

    @abstractmethod
    def smoothed(self, energies: np.ndarray) -> np.ndarray:
        """For each coefficient, the mean of some values over those of similar waves."""

    @abstractmethod
    def propagator(self, times: np.ndarray, parameters: Parameters) -> tuple[Part, Linearisation]:
        """The part from a field to its states, with steps that suit the given one, and its run."""

    @abstractmethod
    def sensors(self, probes: Probes, weights: sparse.csr_array | None = None) -> Part:
        """From a component's states to what some probes read, or to weighted sums of that."""

    def on_grid(self, lines: Sequence[np.ndarray], component: int, drifting: bool) -> Part:
        """The same for the points of a grid, with 0 outside the domain."""
        x = grid_points(lines) * self.engine.shot.scales.length
        inside = np.flatnonzero(self.crew.remote(self.engine).inside(x))
        spread = sparse.eye_array(len(x), format="csr")[:, inside]
        return self.sensors(Probes(x[inside], "field", "The frames", component), spread)

    def centred(self, parameters: Parameters) -> tuple[Space, Parameters]:
        """A space that suits the equation with these terms, and the parameters in it."""
        return self, parameters

    @abstractmethod
    def portrait(self, parameters: Parameters, deviations: np.ndarray, shift: np.ndarray) -> Any:
        """The motion of a field and its variance, as plain arrays for the engine's `shown`.

        The variance is the sum of the squared `deviations`. The field is displaced by `shift`.
        """


def through(matrix: np.ndarray, shares: Shares | None = None) -> Part:
    """The part that applies a matrix of sensors × modes at each time."""
    if np.iscomplexobj(matrix) and np.abs(matrix.imag).max() < 1e-5 * np.abs(matrix.real).max():
        matrix = matrix.real.copy()
    adjoint, precision = matrix.conj().T, np.result_type(matrix, np.complex64)
    if shares and np.isrealobj(matrix) and shares.divides(matrix):
        return linear(
            lambda c: shares.product(matrix, c.astype(precision, copy=False), False),
            lambda weights: shares.product(matrix, weights.astype(precision, copy=False), True),
        )
    return linear(
        lambda c: real_columns(matrix, c.astype(precision, copy=False)),
        lambda weights: real_columns(adjoint, weights.astype(precision, copy=False)),
    )
