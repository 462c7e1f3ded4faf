"""Linear elements on a uniform subdivision of the cells, where a field can jump without ringing."""

from __future__ import annotations

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import Equispaced, nodal_function, nodal_space
from nls_fem.geometry.points import with_ghosts
from nls_fem.linalg.pattern import sparse_product
from nls_fem.runtime.parallel import allgather, allreduce, largest, ranks_of


class Lattice:
    """Each cell cut in `parts` along every edge, on the rank that owns it. Collective.

    Arrays of values have a row for each owned point and two real columns, in single precision.
    """

    def __init__(self, domain: Domain, space: fem.FunctionSpace, parts: int) -> None:
        self.domain, self.comm, self._space = domain, domain.comm, space
        self.points = Equispaced(space, parts)
        kind = domain.mesh.basix_cell()
        self.size, self.x = self.points.size, self.points.x
        self._buffer = la.vector(self.points.index_map, 2, dtype=np.float32)
        self._coarse = la.vector(space.dofmap.index_map, 2, dtype=np.float32)
        self._sampling = _single(self.points.sampling)
        self._sampling_adjoint = _single(self.points.sampling.T)
        self._all = self._buffer.array.reshape(-1, 2)
        children = reference.matching(reference.subdivision(kind, parts), self.points.reference)
        self.cells = self.points.cells[:, children].reshape(-1, children.shape[1])
        self._differentiate(kind)

    def _differentiate(self, kind: basix.CellType) -> None:
        """Gradients at the centres of simplices, or at the corners of other cells."""
        corners = reference.vertices(kind)
        dim = self.domain.dim
        places = corners.mean(0)[None] if kind in reference.SIMPLICES else corners
        _, slopes = reference.Lagrange(kind, 1).tabulate(places)
        jacobian = reference.jacobians(slopes, self.x[self.cells] / self.domain.length)
        root = np.linalg.cholesky(jacobian @ jacobian.swapaxes(2, 3))
        gradients = np.linalg.solve(root, slopes.swapaxes(0, 1)).reshape(-1, dim, len(corners))
        self.weights = np.linalg.det(root).ravel() * basix.cell.volume(kind) / slopes.shape[1]
        self.steepness = np.linalg.norm(gradients, 2, axis=(1, 2)) ** 2 * len(corners)
        owners = np.repeat(self.cells, slopes.shape[1], axis=0)
        entries = gradients.swapaxes(0, 1).ravel()
        columns = np.tile(owners, (dim, 1)).ravel()
        start = np.arange(dim * len(owners) + 1) * len(corners)
        gradient = sparse.csr_array((entries, columns, start), (len(start) - 1, len(self._all)))
        self._gradient = _single(gradient)
        self._divergence = _single(gradient.T @ sparse.diags_array(np.tile(self.weights, dim)))
        shares = np.repeat(self.weights / len(corners), len(corners))
        self._all[:] = np.bincount(owners.ravel(), shares, len(self._all))[:, None]
        self._buffer.scatter_reverse(la.InsertMode.add)
        self.mass = self._all[: self.size, :1].copy()

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """[axis, quadrature point, column]."""
        self._all[: self.size] = values
        self._buffer.scatter_forward()
        return sparse_product(self._gradient, self._all).reshape(self.domain.dim, -1, 2)

    def variation(self, values: np.ndarray) -> float:
        """The total variation of the first column, plus that of the second."""
        slopes = np.linalg.norm(self.gradient(values), axis=0)
        return float(allreduce(self.comm, self.weights @ slopes.sum(1)))

    def gradient_adjoint(self, vectors: np.ndarray) -> np.ndarray:
        self._all[:] = sparse_product(self._divergence, vectors.reshape(-1, 2))
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._all[: self.size] / self.mass

    def sample(self, coarse: np.ndarray) -> np.ndarray:
        """Real columns of the solver's space, at the lattice's points."""
        own = np.asarray(coarse, np.float32)
        if own.shape[1] != 2:
            return sparse_product(self._sampling, with_ghosts(self._space, own))
        self._coarse.array[: own.size] = own.ravel()
        self._coarse.scatter_forward()
        return sparse_product(self._sampling, self._coarse.array.reshape(-1, 2))

    def sample_adjoint(self, values: np.ndarray) -> np.ndarray:
        """Integrals of a lattice field against the solver's basis functions."""
        self._coarse.array[:] = sparse_product(self._sampling_adjoint, self.mass * values).ravel()
        self._coarse.scatter_reverse(la.InsertMode.add)
        return self._coarse.array.reshape(-1, 2)[: self._coarse.index_map.size_local].copy()

    def wave_vector(self, values: np.ndarray) -> np.ndarray:
        """The mean gradient of a complex field's phase, by least squares along the cells' edges."""
        self._all[: self.size] = np.c_[values.real, values.imag]
        self._buffer.scatter_forward()
        u, x = (self._all @ [1, 1j])[self.cells], self.x[self.cells]
        steps = (x[:, 1:] - x[:, :1]).reshape(-1, 3)
        turns = (u[:, 1:] * u[:, :1].conj()).ravel()
        sums = allreduce(self.comm, (steps.T * np.abs(turns)) @ np.c_[steps, np.angle(turns)])
        return np.linalg.lstsq(sums[:, :3], sums[:, 3], rcond=1e-9)[0]

    def distance(self, values: np.ndarray, coarse: np.ndarray) -> float:
        """The relative L² distance of complex values from a complex field of the solver's space."""
        scale = largest(self.comm, np.abs(coarse)) or 1.0
        sampled = self.sample(np.c_[coarse.real, coarse.imag] / scale) @ [scale, 1j * scale]
        squares = np.abs(np.c_[values - sampled, sampled]) ** 2
        gap, size = allreduce(self.comm, self.mass[:, 0] @ squares)
        return float(np.sqrt(gap / size))

    @cached_property
    def _own_space(self) -> fem.FunctionSpace:
        mesh = self.domain.mesh
        x = self.x[: self.size, : mesh.geometry.dim]
        cells = self.points.numbered(self.cells)
        return nodal_space(ranks_of(mesh), mesh.basix_cell(), 1, x, cells)

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """A vector of values as a function on a mesh of the lattice's own cells."""
        return nodal_function(self._own_space, allgather(self.comm, values), name)


def _single(matrix: sparse.sparray) -> sparse.csr_array:
    rows = sparse.csr_array(matrix)
    arrays = rows.data.astype("f4"), rows.indices.astype("i4"), rows.indptr.astype("i4")
    return sparse.csr_array(arrays, shape=rows.shape)
