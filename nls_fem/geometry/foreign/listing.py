"""A mesh as a file lists it, with nodes in VTK's order, and its conversion to `Cells`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from basix import CellType

from nls_fem.geometry import reference
from nls_fem.geometry.cells import CUT, Cells, label_coincident, label_sets
from nls_fem.geometry.elements import extract_cells
from nls_fem.geometry.session import session
from nls_fem.geometry.vtk_order import node_order
from nls_fem.runtime.errors import InputError

type Block = tuple[str, np.ndarray]
"""Elements of one shape, as in `SHAPES`, and their nodes [element, node]."""

SHAPES = {  # the dimension, and the number of corners
    "point": (0, 1), "line": (1, 2), "triangle": (2, 3), "quadrangle": (2, 4),
    "tetrahedron": (3, 4), "pyramid": (3, 5), "prism": (3, 6), "hexahedron": (3, 8),
}  # fmt: skip
_IN_BASIX = {
    "point": CellType.point,
    "line": CellType.interval,
    "triangle": CellType.triangle,
    "quadrangle": CellType.quadrilateral,
    "tetrahedron": CellType.tetrahedron,
    "hexahedron": CellType.hexahedron,
}
# Quadratic elements that are not Lagrange's in Basix: Gmsh's code for each, and the corners between
# which each further node lies.
_QUADRATIC = {
    ("quadrangle", 8): (16, "01 12 23 30"),
    ("hexahedron", 20): (17, "01 12 23 30 45 56 67 74 04 15 26 37"),
    ("prism", 6): (6, ""),
    ("prism", 15): (18, "01 12 20 34 45 53 03 14 25"),
    ("prism", 18): (13, "01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    ("pyramid", 5): (7, ""),
    ("pyramid", 13): (19, "01 12 23 30 04 14 24 34"),
    ("pyramid", 14): (14, "01 12 23 30 04 14 24 34 0123"),
}
HIGHEST_ORDER = 8  # of the Lagrange elements that are known by their number of nodes
FIRST_GROUP = 2  # Gmsh's tag for the first group; the entity 1 holds all the cells
COINCIDENT = 1e-9  # of the mesh's extent: points nearer than this are one


def shape_of(cell: str) -> str:
    """The key of `SHAPES` for one of meshio's names, such as tetra10."""
    name = cell.rstrip("0123456789")
    others = {"vertex": "point", "quad": "quadrangle", "tetra": "tetrahedron", "wedge": "prism"}
    return others.get(name, name)


@dataclass
class Listing:
    """Points, elements of any dimensions, and named groups of elements."""

    points: np.ndarray
    blocks: list[Block]
    groups: dict[str, list[Block]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def name_tags(self, tagged: Mapping[str, list[tuple[Block, np.ndarray]]]) -> None:
        """Make a group of each value of some named tags, which have a value for each element.

        It is called by its value. If several tags have that in one dimension, it is `tag:value`.
        """
        found = []
        tags_with: dict[tuple[int, int], set[str]] = {}  # by value and dimension
        for tag, parts in tagged.items():
            for (shape, nodes), values in parts:
                dim = SHAPES[shape][0]
                for value in np.unique(values):
                    if value > 0 or dim == self.dim:
                        found.append((tag, int(value), dim, (shape, nodes[values == value])))
                        tags_with.setdefault((int(value), dim), set()).add(tag)
        for tag, value, dim, block in found:
            name = f"{tag}:{value}" if len(tags_with[value, dim]) > 1 else str(value)
            self.groups.setdefault(name, []).append(block)

    @property
    def dim(self) -> int:
        return max((SHAPES[shape][0] for shape, nodes in self.blocks if len(nodes)), default=0)


def joined(pieces: list[Listing]) -> Listing:
    """One mesh from the pieces that several ranks wrote. A crack within a piece stays open."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([p.points for p in pieces])
    counts = [len(p.points) for p in pieces]
    first = _first_coincident(points)
    owners = np.unique(np.c_[first, np.repeat(range(len(pieces)), counts)], axis=0)
    shared = np.bincount(owners[:, 0])[first] > 1
    numbers = np.where(shared, first, np.arange(len(points)))
    whole = Listing(points, [])
    for piece, own in zip(pieces, np.split(numbers, np.cumsum(counts)), strict=False):
        whole.blocks += [(shape, own[nodes]) for shape, nodes in piece.blocks]
        for name, blocks in piece.groups.items():
            whole.groups.setdefault(name, []).extend((shape, own[nodes]) for shape, nodes in blocks)
    return whole


def _first_coincident(points: np.ndarray) -> np.ndarray:
    """For each point, the index of the first one at its place."""
    places = label_coincident(points, COINCIDENT * np.ptp(points, axis=0).max())
    return np.unique(places, return_index=True)[1][places]


def cells_of(listing: Listing) -> Cells:
    """Gmsh knows every kind of cell. The groups reach it as numbers, so no name is ever parsed."""
    dim = listing.dim
    if not dim:
        raise InputError("it holds no cells.")
    points = np.pad(np.asarray(listing.points, float), ((0, 0), (0, 3 - listing.points.shape[1])))
    top = _of_dimension(listing.blocks, dim)
    used = np.concatenate([nodes.ravel() for _, nodes in top])
    if used.min() < 0 or used.max() >= len(points):
        raise InputError("damaged: some cells refer to nodes that it does not hold.")
    numbers = np.arange(len(points))
    if np.bincount(used).max() == 1:  # every cell has its own nodes, as in a file of a broken field
        numbers = _first_coincident(points)

    with session() as gmsh:
        model = gmsh.model
        model.addDiscreteEntity(dim, 1)
        model.mesh.addNodes(dim, 1, np.arange(1, len(points) + 1), points.ravel())
        _add(model, 1, top, numbers)
        for number, blocks in enumerate(listing.groups.values(), FIRST_GROUP):
            for own in (dim - 1, dim):
                if members := _of_dimension(blocks, own):
                    _add(model, model.addDiscreteEntity(own, number), members, numbers)
                    model.addPhysicalGroup(own, [number], number)
        cells = extract_cells(model, [(dim, 1)])
        taken = sum(map(len, model.mesh.getElements(dim, 1)[1]))
    listed = sum(len(nodes) for _, nodes in top)
    distinct = sum(label_sets(nodes).max() + 1 for _, nodes in top)
    if taken != listed or len(cells.nodes) < distinct:
        raise InputError(
            f"it lists {listed} cells, but only {min(taken, len(cells.nodes))} could be converted."
        )
    names = {str(number): name for number, name in enumerate(listing.groups, FIRST_GROUP)}
    names[CUT] = CUT
    groups = {names[key]: mask for key, mask in cells.groups.items()}
    materials = {names[key]: mask for key, mask in cells.materials.items()}
    return replace(cells, groups=groups, materials=materials).remarked(listing.notes)


def _of_dimension(blocks: Iterable[Block], dim: int) -> list[Block]:
    return [(shape, nodes) for shape, nodes in blocks if SHAPES[shape][0] == dim and len(nodes)]


def _add(model: Any, entity: int, blocks: Iterable[Block], numbers: np.ndarray) -> None:
    """Each of Gmsh's nodes is found among the file's by where it lies in the reference cell."""
    for shape, nodes in blocks:
        code, weights = _element(model, shape, nodes.shape[1])
        places = np.reshape(model.mesh.getElementProperties(code)[4], (nodes.shape[1], -1))
        order = reference.matching(places, weights @ places[: weights.shape[1]])
        model.mesh.addElementsByType(entity, code, [], 1 + numbers[nodes[:, order]].ravel())


def _element(model: Any, shape: str, count: int) -> tuple[int, np.ndarray]:
    """Gmsh's code for an element, and each of its nodes as a mean of its corners."""
    corners = SHAPES[shape][1]
    if (shape, count) in _QUADRATIC:
        code, words = _QUADRATIC[shape, count]
        between = [np.eye(corners)[list(map(int, word))].mean(0) for word in words.split()]
        return code, np.vstack([np.eye(corners), *between])
    if shape in _IN_BASIX:
        kind = _IN_BASIX[shape]
        for order in range(1, HIGHEST_ORDER + 1):
            points = reference.Lagrange(kind, order).points
            if len(points) == count:
                weights = reference.Lagrange(kind, 1).tabulate(points[node_order(kind, order)])[0]
                return model.mesh.getElementType(shape, order), weights[:, node_order(kind, 1)]
    raise InputError(f"a {shape} of {count} nodes is not supported.")
