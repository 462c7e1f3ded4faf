"""The symbolic part of an LDLᵀ factorisation: the order of elimination and the supernodes."""

from __future__ import annotations

import ctypes
import math
from functools import cached_property
from typing import Any

import numpy as np
import pymetis
from scipy import sparse

from nls_fem.linalg import native

WIDEST = 64  # nodes of a supernode; wider pivot blocks cost more to invert than they save
_ARRAYS = ("first", "rows", "row_start", "panel_start", "owner", "position")


class _Layout(ctypes.Structure):
    """The type `Supernodes` of supernodes.h."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("supernodes", "nodes")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    )


class Supernodes:
    """The shape of the factors of a symmetric pattern, as supernodes.h describes it.

    The pattern is given by its compressed rows, and ordered by nested dissection.
    """

    def __init__(self, start: np.ndarray, column: np.ndarray) -> None:
        self.size = len(start) - 1
        ends = np.array([np.repeat(np.arange(self.size), np.diff(start)), column], np.int32)
        order, self.owner, parent = _group(ends, _dissect(ends, self.size))
        self.position = _inverted(order)
        self.first = np.searchsorted(self.owner, np.arange(len(parent) + 1)).astype(np.int32)

        earlier = _earlier_neighbours(ends, self.position)
        below = _walk_rows(earlier, self.owner, parent, np.zeros(len(parent), np.int64))
        self.row_start = np.concatenate([[0], np.cumsum(below)])
        self.rows = np.empty(self.row_start[-1], np.int32)
        _walk_rows(earlier, self.owner, parent, self.row_start.copy(), self.rows)

        width = np.diff(self.first)
        self.panel_start = np.concatenate([[0], np.cumsum(width * (width + below))])
        self.tallest = int(np.max(width + below, initial=0))
        # For `fill` in factor.c: each node's row, the rows' starts, and each entry's node.
        self.matrix_rows = order, start.astype(np.int32), self.position[column]

    @cached_property
    def pointer(self) -> Any:
        """What the kernels take for this shape."""
        arrays = (getattr(self, name).ctypes.data for name in _ARRAYS)
        return ctypes.byref(_Layout(len(self.first) - 1, self.size, *arrays))


def _dissect(ends: np.ndarray, size: int) -> np.ndarray:
    """An order of elimination, by METIS, from the row and the column of each entry."""
    row, column = ends[:, ends[0] != ends[1]]
    start = np.searchsorted(row, np.arange(size + 1))
    adjacency = pymetis.CSRAdjacency(start, column.astype(np.int64))
    order = np.asarray(pymetis.nested_dissection(adjacency)[0], np.int32)
    return _with_sorted_separators(ends, order)


def factor_entries(dim: int, dofs: float) -> float:
    """Stored entries for one unknown a node, under nested dissection. Fitted at degrees 3 and 4."""
    dofs = max(dofs, 16)
    return dofs * {1: 9.0, 2: 3.2 * math.log2(dofs), 3: 9.0 * dofs ** (1 / 3)}[dim]


def _with_sorted_separators(ends: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The order, with each separator's nodes sorted by the first node that they are coupled to.

    A subdomain's update then falls on a few long runs of columns, and not on many short ones. That
    saves a quarter of the time of a large factorisation in 3D.
    """
    earlier = _earlier_neighbours(ends, _inverted(order))
    parent = _elimination_tree(earlier)
    nodes = np.arange(len(order))
    # A separator is a stretch of the tree without branches.
    has_one_child = np.bincount(parent[parent >= 0], minlength=len(order)) == 1
    follows_its_child = np.roll(parent, 1) == nodes
    separator = np.cumsum(~(has_one_child & follows_its_child))

    start, column = earlier
    coupled = np.flatnonzero(np.diff(start))
    first_neighbour = nodes.copy()
    first_neighbour[coupled] = column[start[coupled]]
    return order[np.lexsort((first_neighbour, separator))]


def _elimination_tree(earlier: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Each node's parent, or −1."""
    parent, work = np.empty((2, len(earlier[0]) - 1), np.int32)
    native.call(native.kernels("factor"), "elimination_tree", len(parent), *earlier, parent, work)
    return parent


def _group(ends: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An equivalent order with contiguous supernodes, each node's supernode, and their tree."""
    earlier = _earlier_neighbours(ends, _inverted(order))
    n = len(order)
    parent = _elimination_tree(earlier)
    below = _walk_rows(earlier, np.arange(n, dtype=np.int32), parent, np.zeros(n, np.int64))
    widths, top = np.ones((2, n), np.int32)
    native.call(native.kernels("factor"), "amalgamate", n, parent, below, widths, below.copy(), top)
    tops, owner = np.unique(top, return_inverse=True)
    above = np.where(parent[tops] < 0, -1, owner[parent[tops]]).astype(np.int32)
    regrouped = np.argsort(owner, kind="stable")
    return order[regrouped].astype(np.int32), owner[regrouped].astype(np.int32), above


def _inverted(order: np.ndarray) -> np.ndarray:
    return np.argsort(order).astype(np.int32)


def _earlier_neighbours(ends: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strict lower triangle in compressed rows, from pairs that begin with an earlier node."""
    column, row = position[ends[0]], position[ends[1]]
    lower = np.flatnonzero(column < row)
    entries = np.ones(len(lower), bool), (row[lower], column[lower])
    graph = sparse.csr_array(entries, shape=(len(position),) * 2)
    return graph.indptr.astype(np.int32), graph.indices.astype(np.int32)


def _walk_rows(
    earlier: tuple[np.ndarray, np.ndarray],
    group: np.ndarray,
    parent: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray | None = None,
) -> np.ndarray:
    """The cursors, each advanced by its group's entries of L. These go into `rows`, if given."""
    mark = np.full(len(parent), -1, np.int32)
    kernels = native.kernels("factor")
    native.call(kernels, "walk_rows", len(group), *earlier, group, parent, mark, cursor, rows)
    return cursor
