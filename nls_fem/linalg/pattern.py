"""Real matrices that share one sparsity pattern and DOLFINx's distribution of rows.

A *matrix* is the array of its values on the pattern, so matrices add and scale as arrays do.
A *block* is a C-ordered array with one row for each owned dof.
"""

from __future__ import annotations

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from nls_fem.linalg import native
from nls_fem.runtime.parallel import Comm, cached_communicator, ranks_of

# On a PETSc with real scalars, a complex array goes in as its real view.
SCALAR = np.dtype(PETSc.ScalarType)


class Pattern:
    """The pattern of a form's cell integrals. Every method is collective."""

    def __init__(self, form: fem.Form) -> None:
        self.comm: Comm = ranks_of(form.mesh)
        self._assembled = fem.create_matrix(form)
        columns = self._assembled.index_map(1)
        n = self.size = columns.size_local
        self.start = np.array(self._assembled.indptr[: n + 1], np.int32)
        self.column = np.array(self._assembled.indices[: self.start[-1]], np.int32)
        self.row = np.repeat(np.arange(n, dtype=np.int32), np.diff(self.start))
        self.global_column = columns.local_to_global(self.column)
        self.identity = (self.row == self.column).astype("f4")
        self.sizes = np.array(self.comm.allgather(n))

        self._by_owner = np.argsort(columns.owners, kind="stable")
        self._received = np.bincount(columns.owners, minlength=self.comm.size)
        wanted = np.split(columns.ghosts[self._by_owner], np.cumsum(self._received)[:-1])
        asked = self.comm.alltoall(wanted)
        self._sent = np.array([len(rows) for rows in asked])
        self._shared = np.concatenate(asked) - columns.local_range[0]

    def assemble(self, form: fem.Form) -> np.ndarray:
        """A complex form must have a cell integral, which gives it the same pattern."""
        matrix = self._assembled if form.dtype == np.float64 else fem.create_matrix(form)
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        return matrix.data[: self.start[-1]].copy()

    def halo(self, block: np.ndarray) -> np.ndarray:
        """The other ranks' rows of a block that this rank's rows couple to."""
        if self.comm.size == 1:
            return block[:0]
        width = math.prod(block.shape[1:])
        arrived = np.empty((len(self._by_owner), *block.shape[1:]), block.dtype)
        self.comm.Alltoallv(
            [block[self._shared], self._sent * width], [arrived, self._received * width]
        )
        halo = np.empty_like(arrived)
        halo[self._by_owner] = arrived
        return halo

    def at_columns(self, values: np.ndarray) -> np.ndarray:
        """For each entry of a matrix, the value that a vector has at the entry's column."""
        return np.concatenate([values, self.halo(values)])[self.column]

    def restrict(self, matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Zero the entries outside two masks of owned dofs."""
        return matrix * (rows[self.row] & self.at_columns(columns))

    def principal(self, matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The submatrix on a mask of dofs, and the identity on the others."""
        return self.restrict(matrix, kept, kept) + self.identity * ~kept[self.row]

    def multiply(
        self, matrix: np.ndarray, block: np.ndarray, add_to: np.ndarray | None = None
    ) -> np.ndarray:
        """The product with a real or complex block, added to `add_to` in place if that is given."""
        if np.iscomplexobj(matrix):
            imaginary = self.multiply(matrix.imag.copy(), 1j * block, add_to)
            return self.multiply(matrix.real.copy(), block, imaginary)
        block = np.ascontiguousarray(block)
        out = np.empty_like(block) if add_to is None else add_to
        columns = math.prod(block.shape[1:]) * block.itemsize // matrix.itemsize
        csr = self.start, self.column, matrix
        keep = int(add_to is not None)
        n = self.size
        kernels = native.kernels("sparse", matrix.dtype)
        native.call(kernels, "multiply", n, n, *csr, block, self.halo(block), columns, keep, out)
        return out

    def energy(self, matrix: np.ndarray, block: np.ndarray) -> float:
        """The sum of uᴴ A u over the block's columns u."""
        return self.comm.allreduce(np.vdot(block, self.multiply(matrix, block)).real, MPI.SUM)

    def diagonal(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.row == self.column]

    def to_petsc(self, blocks: list[list[np.ndarray]]) -> PETSc.Mat:
        return symmetric_mat(cached_communicator(self.comm), self.start, self.global_column, blocks)


def sparse_product(matrix: sparse.csr_array, block: np.ndarray) -> np.ndarray:
    """A real matrix on one rank times a real or complex block of its precision."""
    out = np.empty((matrix.shape[0], block.shape[1]), block.dtype)
    columns = block.shape[1] * block.itemsize // matrix.data.itemsize
    csr = matrix.indptr, matrix.indices, matrix.data
    kernels = native.kernels("sparse", matrix.dtype)
    native.call(kernels, "multiply", len(out), len(block), *csr, block, None, columns, 0, out)
    return out


def square_mat(comm: Comm, rows: sparse.csr_array) -> PETSc.Mat:
    """A PETSc matrix from this rank's rows, whose columns have their global numbers."""
    rows = rows.sorted_indices()
    size = rows.shape[0], PETSc.DETERMINE
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)


def symmetric_mat(
    comm: Comm, start: np.ndarray, column: np.ndarray, blocks: list[list[np.ndarray]]
) -> PETSc.Mat:
    """A PETSc matrix, equal to its plain transpose, from this rank's rows of interleaved blocks."""
    shape = len(blocks) * (len(start) - 1), len(blocks) * (int(column.max(initial=0)) + 1)
    by_entry = np.moveaxis(np.array(blocks, SCALAR), -1, 0)
    mat = square_mat(comm, sparse.bsr_array((by_entry, column, start), shape).tocsr())
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat


def owned(function: fem.Function) -> np.ndarray:
    """A view of the function's values at this rank's own dofs."""
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def as_function(space: fem.FunctionSpace, values: np.ndarray, name: str = "u") -> fem.Function:
    """The function with these values at the owned dofs. Collective."""
    function = fem.Function(space, name=name, dtype=values.dtype)
    owned(function)[:] = values
    function.x.scatter_forward()
    return function
