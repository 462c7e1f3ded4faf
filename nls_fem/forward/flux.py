"""The wall flux of a state, from the weak form, and of a whole run of states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.discretisation import Discretisation
from nls_fem.forward.schemes import Scheme
from nls_fem.parallel import total

BATCH = 48  # states whose flux is found in one solve


class WallFlux:
    """Finds g in ⟨g, v⟩ = (∇u, ∇v) + (Δu, v), for the test functions v that live on the wall.

    The interior ones give Δu. This converges faster than the normal derivative of u does.
    """

    def __init__(self, on: Discretisation, sampling: sparse.csr_array) -> None:
        self.on, trace = on, on.trace
        nodes = np.arange(trace.size)
        merge = sparse.csr_array((np.ones(trace.size), (nodes, trace.dof)))
        mass = trace.matrices(on.domain.facets_in(None))[0]
        self._wall_mass = splu((merge.T @ mass @ merge).tocsc())
        self._sampling = sampling @ merge
        self._gather = (merge.T @ trace.to_owned.T).astype(bool).astype(float)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The flux (states × sensors) of a block of states (dofs × states). Collective."""
        on = self.on
        weak = on.pattern.multiply(on.stiffness, states)
        laplacian = on.solve_mass(-weak * on.inner[:, None])
        load = total(on.comm, self._gather @ on.pattern.multiply(on.mass, laplacian, weak))
        flux = np.ascontiguousarray(self._wall_mass.solve(load.view(float))).view(complex)
        return (self._sampling @ flux).T


def march(
    scheme: Scheme, flux: WallFlux, u: np.ndarray, steps: int, first: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
    """Yield each step's number and state, and after a batch of steps their flux (times × sensors).

    Step 0 is `u` itself. To go on from the end of a batch, give its state and the next number.
    """
    batch = []
    for n in range(first, steps + 1):
        with np.errstate(over="ignore", invalid="ignore"):
            u = scheme.advance(u, (n - 1) * scheme.step) if n else u
            batch.append(u)
            full = len(batch) == BATCH or n == steps
            readings = flux(np.stack(batch, axis=1)) if full else None
        batch = [] if full else batch
        yield n, u, readings
