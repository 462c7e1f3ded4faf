"""What sensors read of a field. Simulations, checks and fits all go through this."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.runtime.parallel import total

type Observation = Callable[[np.ndarray], np.ndarray]
"""From a complex block (dofs × states) to what is read (states × sensors). Linear, collective."""


class WallFlux:
    """Finds g in ⟨g, v⟩ = (∇u, ∇v) + (Δu, v), for the test functions v that live on the wall.

    The interior ones give Δu. This converges faster than the normal derivative of u does.
    """

    def __init__(self, discrete: Discretisation, facets: np.ndarray, local: np.ndarray) -> None:
        self.discrete, trace = discrete, discrete.trace
        nodes = np.arange(trace.size)
        merge = sparse.csr_array((np.ones(trace.size), (nodes, trace.dof)))
        mass = trace.matrices(discrete.dirichlet)[0]
        self._wall_mass = splu((merge.T @ mass @ merge).tocsc())
        self._sampling = trace.sampling(facets, local) @ merge
        self._gather = (merge.T @ trace.to_owned.T).astype(bool).astype(float)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        discrete = self.discrete
        weak = discrete.pattern.multiply(discrete.stiffness, states)
        laplacian = discrete.solve_mass(discrete.constrained(-weak))
        load = total(
            discrete.comm, self._gather @ discrete.pattern.multiply(discrete.mass, laplacian, weak)
        )
        flux = np.ascontiguousarray(self._wall_mass.solve(load.view(float))).view(complex)
        return (self._sampling @ flux).T
