"""LDLᵀ factors on one rank that share one symbolic analysis. See factor.c for the layout."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymetis
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.linalg import native

type Blocks = list[list[np.ndarray]]

WIDEST_SUPERNODE = 64  # nodes; wider pivot blocks cost more to invert than they save
VECTOR = 32  # bytes, as in vectors.h; the solves may read so far past a factor's end


class Analysis:
    """The elimination order and the supernodes of a symmetric pattern."""

    def __init__(self, start: np.ndarray, column: np.ndarray) -> None:
        n = self.size = len(start) - 1
        row = np.repeat(np.arange(n), np.diff(start))
        graph = sparse.csr_array((np.ones(len(column), np.int8), column, start), shape=(n, n))
        self.order, self.owner, parent = _group(graph, _dissect(row, column, n))
        self.first = np.searchsorted(self.owner, np.arange(len(parent) + 1)).astype(np.int32)
        graph = _permuted(graph, self.order)
        below = _walk_rows(graph, self.owner, parent, np.zeros(len(parent), np.int64))
        self.row_start = np.concatenate([[0], np.cumsum(below)])
        self.rows = np.empty(self.row_start[-1], np.int32)
        _walk_rows(graph, self.owner, parent, self.row_start.copy(), self.rows)

        width = np.diff(self.first)
        self.panel_start = np.concatenate([[0], np.cumsum(width * (width + below))])
        self.tallest = int((width + below).max())
        self.position = position = np.argsort(self.order).astype(np.int32)
        self._locate(position[row], position[column])
        # Room for `solve` in apply.c: four vectors a node, on a cache line.
        work = np.empty(4 * VECTOR * n + 64, np.uint8)
        self.work = work[-work.ctypes.data % 64 :]

    def _locate(self, row: np.ndarray, column: np.ndarray) -> None:
        """Find where the panels keep the matrix's entries; those above the pivot blocks go."""
        self.kept = np.flatnonzero(self.owner[row] >= self.owner[column])
        row, column = row[self.kept], column[self.kept]
        s = self.owner[column].astype(np.int64)
        width = np.diff(self.first)
        keys = np.repeat(np.arange(len(width)), np.diff(self.row_start)) * self.size + self.rows
        under = width[s] + np.searchsorted(keys, s * self.size + row) - self.row_start[s]
        line = np.where(self.owner[row] == s, row - self.first[s], under)
        self._line = self.panel_start[s] + line * width[s]
        self._column, self._width = column - self.first[s], width[s]
        self._places: dict[tuple[int, int, int], np.ndarray] = {}

    def places(self, bs: int, i: int, j: int) -> np.ndarray:
        """Where the kept entries of block (i, j) go, with `bs` unknowns a node."""
        if (bs, i, j) not in self._places:
            lines = bs * bs * self._line + i * bs * self._width
            self._places[bs, i, j] = lines + bs * self._column + j
        return self._places[bs, i, j]

    @property
    def arguments(self) -> tuple[object, ...]:
        return len(self.first) - 1, self.first, self.row_start, self.rows, self.panel_start


class Precision(NamedTuple):
    """The types in which a factor is computed and kept. Integers have a scale for each row."""

    computed: DTypeLike = np.float64
    kept: DTypeLike = np.float64

    @property
    def of_columns(self) -> np.dtype:
        return np.result_type(self.kept, np.complex64)


DOUBLE, ROUNDED = Precision(), Precision(np.float64, np.float32)
SINGLE, PACKED = Precision(np.float32, np.float32), Precision(np.float32, np.int16)


class Factor:
    """The factor of [[A]] or of [[A, B], [Bᵀ, D]], whose blocks all have the analysed pattern.

    A complex A is symmetric, not Hermitian, and has no other blocks.
    """

    def __init__(self, analysis: Analysis, blocks: Blocks, precision: Precision = DOUBLE) -> None:
        self.analysis, self.unknowns = analysis, len(blocks)
        bs, dtype = self.unknowns, np.dtype(precision.computed)
        panels = np.zeros(bs * bs * analysis.panel_start[-1] + VECTOR // 8, dtype)
        for i, j in np.ndindex(bs, bs):
            panels[analysis.places(bs, i, j)] = blocks[i][j][analysis.kept]
        room = bs * bs * WIDEST_SUPERNODE * max(analysis.tallest, WIDEST_SUPERNODE)
        scratch = np.empty(2 * room, dtype), room, np.empty(bs * WIDEST_SUPERNODE, np.int32)
        matrix = *analysis.arguments, analysis.owner, bs, panels
        kernels = native.kernels("factor", dtype)
        routines = native.dense_routines(dtype)
        if native.call(kernels, "factorise", *matrix, *scratch, *routines):
            raise FloatingPointError("A matrix is singular. Look for flat cells in the mesh.")
        real, self._scales = np.finfo(precision.of_columns).dtype, None
        if precision.kept is np.int16:
            assert bs == 2, "The kernel for packed factors is compiled for two unknowns a node."
            self._kernels = native.kernels("apply", real, np.int16)
            self.panels = np.empty(len(panels), np.int16)
            self._scales = np.empty(bs * (analysis.size + len(analysis.rows)), np.float32)
            packed = self.panels, self._scales
            native.call(self._kernels, "pack", *analysis.arguments[:3], bs, panels, *packed)
        else:
            self._kernels = native.kernels("apply", real)
            self.panels = panels.astype(precision.kept, copy=False)
        self.nbytes = self.panels.nbytes

    def solve(self, block: np.ndarray) -> None:
        """Replace complex columns r by x, where A x = r or [[A, B], [Bᵀ, D]] (y, x) = (0, r)."""
        order, work = (*self.analysis.arguments, self.analysis.position), self.analysis.work
        stride = ctypes.c_int64(block.strides[0] // block.real.itemsize)
        if np.iscomplexobj(self.panels):
            for column in block.T:
                native.call(
                    self._kernels, "solve_complex", *order, self.panels, column, stride, work
                )
        else:
            factor = *order, self.unknowns, self.panels, self._scales
            native.call(self._kernels, "solve", *factor, block, stride, 2 * block.shape[1], work)


class SuperLU:
    """What `Factor` does, several times slower, for a machine that cannot compile it."""

    def __init__(
        self, start: np.ndarray, column: np.ndarray, blocks: Blocks, precision: Precision = DOUBLE
    ) -> None:
        self._size = len(start) - 1
        shape = (len(start) - 1,) * 2
        matrix = sparse.block_array(
            [[sparse.csr_array((b, column, start), shape) for b in row] for row in blocks]
        )
        matrix = matrix.astype(np.result_type(matrix.dtype, float))
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-9, options={"SymmetricMode": True})
        self.nbytes, self._dtype = 12 * self._factor.nnz, matrix.dtype

    def solve(self, block: np.ndarray) -> None:
        right = np.zeros((self._factor.shape[0], block.shape[1]), complex)
        right[-self._size :] = block
        left = self._factor.solve(right.view(self._dtype))[-self._size :]
        block[:] = np.ascontiguousarray(left).view(complex)


type Factoriser = Callable[[Blocks, Precision], Factor | SuperLU]


def factoriser(start: np.ndarray, column: np.ndarray) -> Factoriser:
    """What factors any matrices on one pattern."""
    return (
        partial(Factor, Analysis(start, column))
        if native.available()
        else partial(SuperLU, start, column)
    )


def _dissect(row: np.ndarray, column: np.ndarray, n: int) -> np.ndarray:
    off = row != column
    start = np.searchsorted(row[off], np.arange(n + 1))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(start, column[off].astype(np.int64)))
    return np.asarray(order, np.int32)


def _group(graph: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An equivalent order with contiguous supernodes, each node's supernode, and their tree."""
    graph = _permuted(graph, order)
    n = len(order)
    kernels = native.kernels("factor")
    parent, top = np.empty((2, n), np.int32)
    native.call(kernels, "elimination_tree", n, graph.indptr, graph.indices, parent, top)
    below = _walk_rows(graph, np.arange(n, dtype=np.int32), parent, np.zeros(n, np.int64))
    sizes = np.ones(n, np.int32), below.copy()
    native.call(kernels, "amalgamate", n, parent, below, WIDEST_SUPERNODE, *sizes, top)
    tops, owner = np.unique(top, return_inverse=True)
    above = np.where(parent[tops] < 0, -1, owner[parent[tops]])
    regrouped = np.argsort(owner, kind="stable")
    return order[regrouped], owner[regrouped].astype(np.int32), above.astype(np.int32)


def _permuted(graph: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    graph = graph[order][:, order]
    graph.indptr, graph.indices = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    return graph


def _walk_rows(
    graph: sparse.csr_array,
    group: np.ndarray,
    parent: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray | None = None,
) -> np.ndarray:
    pattern = (len(group), graph.indptr, graph.indices)
    mark = np.full(len(parent), -1, np.int32)
    native.call(native.kernels("factor"), "walk_rows", *pattern, group, parent, mark, cursor, rows)
    return cursor


def factor_entries(dim: int, dofs: float) -> float:
    """Stored entries for one unknown a node, under nested dissection. Fitted at degrees 3 and 4."""
    dofs = max(dofs, 16)
    return dofs * {1: 9.0, 2: 3.2 * math.log2(dofs), 3: 9.0 * dofs ** (1 / 3)}[dim]
