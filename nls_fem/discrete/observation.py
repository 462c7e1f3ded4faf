"""What sensors read of a field. Simulations, checks and fits all go through this."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.errors import InputError
from nls_fem.geometry import reference
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.sensors import BESIDE_SLIT, OFF_WALL, match_to_wall, place_in_space
from nls_fem.linalg.ldl import DOUBLE, Precision
from nls_fem.model.extensions import Sensor, footprints
from nls_fem.runtime import advice
from nls_fem.runtime.parallel import allreduce, from_root


class Observation(Protocol):
    """A real matrix from the owned dofs to the sensors. Both methods are collective."""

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
        return self.single.adjoint(weights @ self.weights)


class WallFlux:
    """Finds g in ⟨g, v⟩ = (∇u, ∇v) + (Δu, v), for the test functions v that live on the wall.

    The interior ones give Δu. This converges faster than the normal derivative of u does.
    """

    def __init__(
        self,
        discrete: Discretisation,
        facets: np.ndarray,
        local: np.ndarray,
        precision: Precision = DOUBLE,
    ) -> None:
        self.discrete, trace = discrete, discrete.trace
        self._solve_mass = discrete.inverse(discrete.mass, precision)
        nodes = np.arange(trace.size)
        merge = sparse.csr_array((np.ones(trace.size), (nodes, trace.dof)))
        mass = trace.matrices(discrete.dirichlet)[0]
        idle = merge.T @ trace.nodes_on(discrete.dirichlet) == 0  # on a Neumann wall
        self._wall_mass = splu((merge.T @ mass @ merge + sparse.diags_array(1.0 * idle)).tocsc())
        self._sampling = trace.sampling(facets, local) @ merge
        self._gather = (merge.T @ trace.to_owned.T).astype(bool).astype(float)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        discrete = self.discrete
        weak = discrete.pattern.multiply(discrete.stiffness, states)
        laplacian = self._solve_mass(discrete.constrained(-weak))
        load = allreduce(
            discrete.comm, self._gather @ discrete.pattern.multiply(discrete.mass, laplacian, weak)
        )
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
        values = PointValues(domain, discrete.space, place_in_space(domain, points, name), OFF_WALL)
        if not values.inside.all():
            raise InputError(
                f"{name}: {np.sum(~values.inside)} of {len(points)} probes lie outside the domain, "
                f"such as the one at {points[~values.inside][0].tolist()}. Check the units."
            )
        return values
    facets, local = match_to_wall(domain, points, name)
    if not discrete.dirichlet[facets].all():
        field = advice.setting("Measurements", "data", "quantity", "field")
        raise InputError(
            f"{name}: the sensor at {points[~discrete.dirichlet[facets]][0].tolist()} is on a "
            f"Neumann wall, where the flux is zero. What can be read there is {field}."
        )
    return WallFlux(discrete, facets, local)


def wall_points(
    discrete: Discretisation, quantity: str, allowed: np.ndarray | bool = True, fewest: int = 0
) -> np.ndarray:
    """Gauss points, which avoid corners, wherever the wall has that quantity to read."""
    wall, facets = discrete.domain.wall, (discrete.dirichlet == (quantity == "flux")) & allowed
    if not facets.any():
        raise InputError(
            f"The {quantity} is zero on the whole wall. Give the sensors' positions, or another "
            "quantity."
        )
    exactness = 2 * discrete.degree - 1 if wall.dim < 2 else 4
    while (
        wall.dim
        and exactness < 30
        and fewest > facets.sum() * len(reference.quadrature(wall.kind, exactness)[0])
    ):
        exactness += 2
    points = wall.positions(reference.quadrature(wall.kind, exactness)[0])
    aside = BESIDE_SLIT * discrete.domain.length * wall.two_sided[:, None] * wall.normals
    points = (points - aside[:, None])[facets].reshape(-1, 3)
    order = np.argsort(points @ [1, math.pi, math.e**2])  # whatever the partition
    return points[order, : discrete.domain.mesh.geometry.dim]
