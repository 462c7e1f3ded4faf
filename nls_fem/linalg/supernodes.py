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
        *((name, ctypes.c_int) for name in ("eliminated", "nodes")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    )


class Supernodes:
    """The shape of the factors of a symmetric pattern, as supernodes.h describes it.

    Args:
        graph: The pattern's rows. Those of the nodes that are not eliminated may be missing.
        order: The nodes in an order of elimination.
        left: For each of the last nodes, which are not eliminated, a number that does not fall.
            Those with equal numbers form a supernode.
        coupled: More pairs of nodes that the factors must have room for.
    """

    def __init__(
        self,
        graph: sparse.csr_array,
        order: np.ndarray,
        left: np.ndarray | tuple[()] = (),
        coupled: np.ndarray | None = None,
    ) -> None:
        self.size, self.inner = len(order), len(order) - len(left)
        pairs = [np.array(graph.tocoo().coords), as_star(order[self.inner :])]
        ends = np.hstack(pairs if coupled is None else [*pairs, coupled])
        self.order, self.owner, parent = _group(ends, order, np.asarray(left))
        self.position = _inverted(self.order)
        self.first = np.searchsorted(self.owner, np.arange(len(parent) + 1)).astype(np.int32)
        self.eliminated = int(np.searchsorted(self.first, self.inner))

        earlier = _earlier_neighbours(ends, self.position)
        below = _walk_rows(earlier, self.owner, parent, np.zeros(len(parent), np.int64))
        self.row_start = np.concatenate([[0], np.cumsum(below)])
        self.rows = np.empty(self.row_start[-1], np.int32)
        _walk_rows(earlier, self.owner, parent, self.row_start.copy(), self.rows)

        width = np.diff(self.first)
        self.panel_start = np.concatenate([[0], np.cumsum(width * (width + below))])
        self.tallest = int(np.max(width + below, initial=0))
        self.entries = graph.indptr.astype(np.int32), self.position[graph.indices]

    @classmethod
    def of(cls, start: np.ndarray, column: np.ndarray) -> Supernodes:
        """Those of a whole matrix, by nested dissection."""
        graph = as_graph(start, column, len(start) - 1)
        return cls(graph, dissect(graph))

    @cached_property
    def pointer(self) -> Any:
        """What the kernels take for this shape."""
        arrays = (getattr(self, name).ctypes.data for name in _ARRAYS)
        return ctypes.byref(_Layout(self.eliminated, self.size, *arrays))


def as_graph(start: np.ndarray, column: np.ndarray, columns: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(column), bool), column, start), (len(start) - 1, columns))


def as_star(clique: np.ndarray) -> np.ndarray:
    """The pairs of a clique's first node with each node. Eliminating it fills in all the others."""
    return np.array(np.broadcast_arrays(clique[:1], clique))


def dissect(graph: sparse.csr_array, weights: np.ndarray | None = None) -> np.ndarray:
    """An order of elimination, by METIS. A node may stand for as many as its weight."""
    if not graph.shape[0]:
        return np.zeros(0, np.int32)
    row, column = graph.tocoo().coords
    apart = row != column
    start = np.searchsorted(row[apart], np.arange(graph.shape[0] + 1))
    adjacency = pymetis.CSRAdjacency(start, column[apart].astype(np.int64))
    order = np.asarray(pymetis.nested_dissection(adjacency, vweights=weights)[0], np.int32)
    return _with_sorted_separators(np.array([row, column]), order)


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
    parent, nodes = _elimination_tree(earlier), np.arange(len(order))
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


def _group(
    ends: np.ndarray, order: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An equivalent order with contiguous supernodes, each node's supernode, and their tree."""
    earlier = _earlier_neighbours(ends, _inverted(order))
    n, inner = len(order), len(order) - len(left)
    parent, top = _elimination_tree(earlier), np.empty(n, np.int32)
    below = _walk_rows(earlier, np.arange(n, dtype=np.int32), parent, np.zeros(n, np.int64))
    sizes = np.ones(n, np.int32), below.copy()
    within = np.where(parent < inner, parent, -1)
    native.call(native.kernels("factor"), "amalgamate", inner, within, below, *sizes, top)
    top[inner:] = inner + np.searchsorted(left, left, "right") - 1
    tops, owner = np.unique(top, return_inverse=True)
    above = np.where(parent[tops] < 0, -1, owner[parent[tops]]).astype(np.int32)
    regrouped = np.argsort(owner, kind="stable")
    return order[regrouped].astype(np.int32), owner[regrouped].astype(np.int32), above


def _inverted(order: np.ndarray) -> np.ndarray:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    return position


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
    mark = np.full(len(parent), -1, np.int32)
    tree = group, parent, mark
    native.call(native.kernels("factor"), "walk_rows", len(group), *earlier, *tree, cursor, rows)
    return cursor
