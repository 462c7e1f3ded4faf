"""What sensors read of a field. Simulations, checks and fits all go through this."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.sensors import BESIDE_SLIT, OFF_WALL, match_to_wall, place_in_space
from nls_fem.linalg.ldl import DOUBLE, Precision
from nls_fem.model.extensions import Sensor, footprints
from nls_fem.model.walls import Kind
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allreduce, from_root

MOST_EXACTNESS = 30  # of the Gauss rule whose points on the wall become sensors


class Observation(Protocol):
    """A matrix from the owned dofs to the sensors. Both methods are collective."""

    def __call__(self, states: np.ndarray, /) -> np.ndarray:
        """From a complex block (dofs × states) to what is read (states × sensors)."""

    def adjoint(self, weights: np.ndarray, /) -> np.ndarray:
        """From states × sensors to a block."""


@dataclass(frozen=True, eq=False)
class Combined:
    """Sensors that each read a weighted sum of what others do."""

    single: Observation
    weights: sparse.csr_array  # these sensors × the single ones

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.single(states) @ self.weights.T

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return self.single.adjoint(weights @ self.weights.conj())


@dataclass(frozen=True, eq=False)
class Gathered:
    """So many sensors of several kinds, of a field with so many owned dofs.

    Each part reads the columns with its numbers. Any others are zero.
    """

    parts: Sequence[tuple[np.ndarray, Observation]]
    sensors: int
    dofs: int

    def __call__(self, states: np.ndarray) -> np.ndarray:
        read = np.zeros((states.shape[1], self.sensors), complex)
        for columns, observe in self.parts:
            read[:, columns] = observe(states)
        return read

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        blocks = (observe.adjoint(weights[:, columns]) for columns, observe in self.parts)
        return sum(blocks, np.zeros((self.dofs, len(weights)), complex))


@dataclass(frozen=True, eq=False)
class EachComponent:
    """The sensors of a system's components, which are equally many, one component after another."""

    parts: Sequence[Observation]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, np.split(states, len(self.parts)), strict=True)
        return np.hstack([observe(block) for observe, block in pairs])

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, np.hsplit(weights, len(self.parts)), strict=True)
        return np.vstack([observe.adjoint(own) for observe, own in pairs])


class WallFlux:
    """The flux g where u = 0, from ⟨νᵀAν g, v⟩ = (A∇u, ∇v) + (div A∇u, v) for v on the wall.

    The other test functions give div A∇u. This converges faster than the normal derivative of u.
    """

    def __init__(
        self,
        discrete: Discretisation,
        facets: np.ndarray,
        local: np.ndarray,
        precision: Precision = DOUBLE,
    ) -> None:
        self.discrete = discrete
        trace = discrete.trace
        self._solve_mass = discrete.inverse(discrete.mass, precision)
        nodes = np.arange(trace.size)
        merge = sparse.csr_array((np.ones(trace.size), (nodes, trace.dof)))
        closed = discrete.walls.where(Kind.DIRICHLET)
        mass = trace.flux_mass(closed)
        idle = merge.T @ trace.nodes_on(closed) == 0  # these dofs get a 1 on the diagonal
        self._wall_mass = splu((merge.T @ mass @ merge + sparse.diags_array(1.0 * idle)).tocsc())
        self._sampling = trace.sampling(facets, local) @ merge
        self._gather = (merge.T @ trace.to_owned.T).astype(bool).astype(float)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        discrete = self.discrete
        weak = discrete.pattern.multiply(discrete.stiffness, states)
        laplacian = self._solve_mass(discrete.constrained(-weak))
        residual = discrete.pattern.multiply(discrete.mass, laplacian, weak)
        load = allreduce(discrete.comm, self._gather @ residual)
        return (self._sampling @ self._solve_on_wall(load)).T

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        discrete, multiply = self.discrete, self.discrete.pattern.multiply
        lifted = self._gather.T @ self._solve_on_wall(self._sampling.T @ weights.T)
        inner = self._solve_mass(discrete.constrained(multiply(discrete.mass, lifted)))
        return multiply(discrete.stiffness, lifted - inner)

    def _solve_on_wall(self, load: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(load, complex).view(float)
        return np.ascontiguousarray(self._wall_mass.solve(columns)).view(complex)


def observation(
    discrete: Discretisation,
    points: np.ndarray,
    quantity: str,
    name: str,
    sensor: Sensor | None = None,
) -> Observation:
    """What sensors at these points read, in scaled variables, or why they cannot be there."""
    domain = discrete.domain
    if sensor is not None:
        places, weights = from_root(domain.comm, lambda: footprints(sensor, points))
        return Combined(observation(discrete, places, quantity, f"{name} (footprints)"), weights)
    if quantity == "field":
        return require_inside(domain, discrete.space, points, name)
    users = discrete.users_domain
    walls = discrete.physics.walls(users)
    facets, local = match_to_wall(users, points, name)
    blind = ~walls.shows("flux")[facets]
    if blind.any():
        field = advice.setting("Measurements", "data", "quantity", "field")
        kind = Kind(walls.kinds[facets[blind][0]]).name.capitalize()
        raise InputError(
            f"{name}: the sensor at {points[blind][0].tolist()} is on a {kind} wall, which has no "
            f"flux to read. What can be read there is {field}."
        )
    return flux_at(discrete, facets, local)


def require_inside(
    domain: Domain, space: fem.FunctionSpace, points: np.ndarray, name: str
) -> PointValues:
    """What probes at these points read, or an error if any is outside the domain."""
    values = PointValues(domain, space, place_in_space(domain, points, name), OFF_WALL)
    if not values.inside.all():
        raise InputError(
            f"{name}: {np.sum(~values.inside)} of {len(points)} probes lie outside the domain, "
            f"such as the one at {points[~values.inside][0].tolist()}. Check the units."
        )
    return values


def flux_at(discrete: Discretisation, facets: np.ndarray, local: np.ndarray) -> Observation:
    """∂u/∂ν at reference points on facets of the user's wall, whatever their conditions."""
    users, domain = discrete.users_domain, discrete.domain
    x, normals = users.wall.at(facets, local)
    zero = discrete.physics.walls(users).where(Kind.DIRICHLET)[facets]
    zero &= discrete.physics.wall_values is None
    parts: list[tuple[np.ndarray, Observation]] = []
    if zero.any():
        own_facets, own_local = facets[zero], local[zero]
        if domain is not users:
            own_facets, own_local, _ = domain.wall.nearest(x[zero])
        parts.append((np.flatnonzero(zero), WallFlux(discrete, own_facets, own_local)))
    if not zero.all():
        along = domain.length * normals[~zero]
        slopes = PointValues(domain, discrete.space, x[~zero], OFF_WALL, along)
        parts.append((np.flatnonzero(~zero), slopes))
    return parts[0][1] if len(parts) == 1 else Gathered(parts, len(facets), discrete.size)


def usual_quantity(discrete: Discretisation) -> str:
    """What sensors read unless they are told: the flux if u is fixed anywhere on the wall."""
    return "flux" if discrete.walls.has(Kind.DIRICHLET) else "field"


def wall_points(
    discrete: Discretisation, quantity: str, allowed: np.ndarray | bool = True, fewest: int = 0
) -> np.ndarray:
    """Gauss points, which avoid corners, wherever the user's wall has that quantity to read."""
    users = discrete.users_domain
    wall, walls = users.wall, discrete.physics.walls(users)
    only_seams = quantity == "field" and walls.where(Kind.PERIODIC).all()
    facets = (walls.shows(quantity) | only_seams) & allowed
    if not facets.any():
        raise InputError(
            f"No part of the wall has a {quantity} to read. Give the sensors' positions, or "
            "another quantity."
        )
    first = 2 * discrete.degree - 1 if wall.dim < 2 else 4
    for exactness in itertools.count(first, 2):
        nodes = reference.quadrature(wall.kind, exactness)[0]
        if not wall.dim or exactness >= MOST_EXACTNESS or facets.sum() * len(nodes) >= fewest:
            break
    points = wall.positions(nodes)
    aside = BESIDE_SLIT * discrete.domain.length * wall.two_sided[:, None] * wall.normals
    points = (points - aside[:, None])[facets].reshape(-1, 3)
    order = np.argsort(points @ [1, math.pi, math.e**2])  # whatever the partition
    return points[order, : discrete.domain.mesh.geometry.dim]
