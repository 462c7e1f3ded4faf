"""Real LDLᵀ factors on one rank that share one symbolic analysis. See factor.c for the layout."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse.linalg import splu

from nls_fem.linalg import native

WIDEST_SUPERNODE = 64  # nodes; wider pivot blocks cost more to invert than they save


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
        position = np.argsort(self.order)
        self._locate(position[row], position[column])
        # Room for `solve` in apply.c: two copies of six 32-byte vectors a node, on a cache line.
        work = np.empty(2 * 6 * 32 * n + 64, np.uint8)
        self.work = work[-work.ctypes.data % 64 :]

    def _locate(self, row: np.ndarray, column: np.ndarray) -> None:
        """Find where the panels keep the matrix's entries; those above the pivot blocks go."""
        self.kept = np.flatnonzero(self.owner[row] >= self.owner[column])
        row, column = row[self.kept], column[self.kept]
        s, width = self.owner[column].astype(np.int64), np.diff(self.first)
        keys = np.repeat(np.arange(len(width)), np.diff(self.row_start)) * self.size + self.rows
        under = width[s] + np.searchsorted(keys, s * self.size + row) - self.row_start[s]
        line = np.where(self.owner[row] == s, row - self.first[s], under)
        self.entry_line = self.panel_start[s] + line * width[s]
        self.entry_column, self.entry_width = column - self.first[s], width[s]

    @property
    def arguments(self) -> tuple[object, ...]:
        return len(self.first) - 1, self.first, self.row_start, self.rows, self.panel_start


class Factor:
    """The factor of [[A]] or of [[A, B], [Bᵀ, D]], whose blocks all have the analysed pattern."""

    def __init__(self, analysis: Analysis, blocks: list[list[np.ndarray]], dtype: type) -> None:
        self.analysis, self.unknowns = analysis, len(blocks)
        bs = self.unknowns
        panels = np.zeros(bs * bs * analysis.panel_start[-1])
        corner = bs * bs * analysis.entry_line + bs * analysis.entry_column
        for i, j in np.ndindex(bs, bs):
            panels[corner + i * bs * analysis.entry_width + j] = blocks[i][j][analysis.kept]
        room = bs * bs * WIDEST_SUPERNODE * max(analysis.tallest, WIDEST_SUPERNODE)
        scratch = np.empty(2 * room), room, np.empty(bs * WIDEST_SUPERNODE, np.int32)
        matrix = *analysis.arguments, analysis.owner, bs, panels
        kernels, routines = native.factor_kernels(), native.dense_routines()
        if native.call(kernels, "factorise", *matrix, *scratch, *routines):
            raise FloatingPointError("A matrix is singular. Look for flat cells in the mesh.")
        self.panels: np.ndarray = panels.astype(dtype, copy=False)
        self.nbytes = self.panels.nbytes

    def solve(self, block: np.ndarray) -> None:
        """Replace complex columns r by x, where A x = r or [[A, B], [Bᵀ, D]] (y, x) = (0, r)."""
        analysis, real = self.analysis, self.panels.dtype
        factor = *analysis.arguments, analysis.order, self.unknowns, self.panels
        columns = block, ctypes.c_int64(block.strides[0] // real.itemsize), 2 * block.shape[1]
        native.call(native.apply_kernels(real), "solve", *factor, *columns, analysis.work)


class SuperLU:
    """What `Factor` does, several times slower, for a machine that cannot compile it."""

    def __init__(
        self, start: np.ndarray, column: np.ndarray, blocks: list[list[np.ndarray]], dtype: type
    ) -> None:
        self._size, shape = len(start) - 1, (len(start) - 1,) * 2
        matrix = sparse.block_array(
            [[sparse.csr_array((b, column, start), shape) for b in row] for row in blocks]
        )
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-9, options={"SymmetricMode": True})
        self.nbytes = 12 * self._factor.nnz

    def solve(self, block: np.ndarray) -> None:
        right = np.zeros((self._factor.shape[0], block.shape[1]), complex)
        right[-self._size :] = block
        block[:] = np.ascontiguousarray(self._factor.solve(right.view(float))[-self._size :]).view(
            complex
        )


type Factoriser = Callable[[list[list[np.ndarray]], type], Factor | SuperLU]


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
    graph, n, kernels = _permuted(graph, order), len(order), native.factor_kernels()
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
    pattern, mark = (len(group), graph.indptr, graph.indices), np.full(len(parent), -1, np.int32)
    native.call(native.factor_kernels(), "walk_rows", *pattern, group, parent, mark, cursor, rows)
    return cursor


def factor_entries(dim: int, dofs: float) -> float:
    """Stored entries for one unknown a node, under nested dissection. Fitted at degrees 3 and 4."""
    dofs = max(dofs, 16)
    return dofs * {1: 9.0, 2: 3.2 * math.log2(dofs), 3: 13.0 * dofs ** (1 / 3)}[dim]
