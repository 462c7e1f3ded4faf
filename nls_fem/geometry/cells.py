"""A mesh as plain arrays on one rank, between Gmsh and DOLFINx."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from basix import CellType
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nls_fem.geometry import reference
from nls_fem.geometry.reference import Lagrange

CUT = ""  # the name of the group of facets across which cells are not joined
STRAIGHT = 1e-7  # of a cell's width: how far a straight cell's nodes may lie from their places
COINCIDENT = 1e-6  # of the narrowest cell's width: nodes nearer than this are one


@dataclass(frozen=True)
class Cells:
    """Cells of one kind and order, each with its own copy of its nodes."""

    kind: CellType
    order: int
    nodes: np.ndarray  # [cell, node, xyz], equispaced, in Basix's order, so vertices come first
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # masks [cell, facet of the cell]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # about what the geometry asks for and does not get
    materials: dict[str, np.ndarray] = field(default_factory=dict)  # masks of the cells
    joins: tuple[np.ndarray, ...] = ()  # between periodic sides, as `joins.py` has them

    @property
    def dim(self) -> int:
        return reference.dimension(self.kind)

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : len(reference.vertices(self.kind))]

    @property
    def widths(self) -> np.ndarray:
        """Each cell's largest extent along an axis."""
        return np.ptp(self.corners.T.copy(), axis=1).max(0)  # short last axes are slow

    def remarked(self, notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> Cells:
        return replace(self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings))

    def straightened(self) -> Cells:
        """The same cells at order 1, if none of them is curved."""
        straight = reference.embed(self.kind, self.corners, Lagrange(self.kind, self.order).points)
        is_straight = np.all(np.abs(straight - self.nodes) < STRAIGHT * self.widths[:, None, None])
        return replace(self, order=1, nodes=self.corners) if is_straight else self

    def refined(self, parts: int) -> Cells:
        """Cut every edge in `parts`. Curved walls keep their shape."""
        element = Lagrange(self.kind, self.order)
        children = reference.subdivision(self.kind, parts)
        points = reference.embed(self.kind, children, element.points).reshape(-1, self.dim)
        nodes = (element.tabulate(points)[0] @ self.nodes).reshape(-1, *self.nodes.shape[1:])

        # A child's facet lies in its parent's if the parent's other vertices have no weight there.
        facets = reference.facet_vertices(self.kind)
        centres = children[:, facets].mean(2).reshape(-1, self.dim)
        inside = Lagrange(self.kind, 1).tabulate(centres)[0][:, facets].sum(-1) > 1 - 1e-9
        groups = {
            name: (mask @ inside.T).reshape(-1, len(facets)) for name, mask in self.groups.items()
        }
        materials = {name: np.repeat(mask, len(children)) for name, mask in self.materials.items()}
        return replace(self, nodes=nodes, groups=groups, materials=materials)

    def joined(self) -> tuple[np.ndarray, np.ndarray]:
        """Distinct nodes [node, xyz], and each cell's indices into them."""
        points = self.nodes.reshape(-1, 3)
        labels = label_coincident(points, COINCIDENT * self.widths.min())
        if CUT in self.groups:
            labels = self._parted(labels.reshape(len(self.nodes), -1)).ravel()
        distinct = np.empty((labels.max() + 1, 3))
        distinct[labels] = points
        return distinct, labels.reshape(len(self.nodes), -1)

    def _parted(self, labels: np.ndarray) -> np.ndarray:
        """New labels [cell, node], by which cells share a node on a cut only over uncut facets."""
        facet_element = Lagrange(reference.facet_kind(self.kind), self.order)
        on_facets = reference.on_facets(self.kind, facet_element.points)
        closure = reference.matching(on_facets, Lagrange(self.kind, self.order).points)
        copies = np.arange(labels.size).reshape(labels.shape)[:, closure]
        cut = self.groups[CUT]
        # Link the copies of each node on the two sides of every uncut facet.
        facets = label_sets(labels[:, reference.facet_vertices(self.kind)])[~cut]
        sides = np.take_along_axis(copies, labels[:, closure].argsort(), 2)[~cut]
        one, other = equal_pairs(facets).T
        linked = label_linked(labels.size, np.c_[sides[one].ravel(), sides[other].ravel()])
        on_cut = np.isin(labels, labels[:, closure][cut])
        parted = np.where(on_cut, labels.size + linked.reshape(labels.shape), labels)
        return np.unique(parted, return_inverse=True)[1]


def equal_pairs(labels: np.ndarray) -> np.ndarray:
    """Pairs of indices at which the labels are equal."""
    order = np.argsort(labels, kind="stable")
    first = np.flatnonzero(np.diff(labels[order]) == 0)
    return order[np.c_[first, first + 1]]


def occurrences(labels: np.ndarray) -> np.ndarray:
    """For each entry, the number of entries that have its label."""
    return np.bincount(labels.ravel())[labels]


def label_coincident(points: np.ndarray, tolerance: float) -> np.ndarray:
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)  # quicker for a single query
    return label_linked(len(points), tree.query_pairs(tolerance, output_type="ndarray"))


def label_linked(count: int, pairs: np.ndarray) -> np.ndarray:
    """Number the connected components of a graph given by its edges."""
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def label_sets(rows: np.ndarray) -> np.ndarray:
    """Give the same number to rows [..., member] that hold the same integers in any order."""
    flat = np.sort(rows.reshape(-1, rows.shape[-1]), axis=1)
    order = np.lexsort(flat.T)
    labels = np.zeros(len(flat), np.int64)
    labels[order[1:]] = np.diff(flat[order], axis=0).any(1).cumsum()
    return labels.reshape(rows.shape[:-1])
