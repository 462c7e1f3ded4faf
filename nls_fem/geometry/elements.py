"""Gmsh's elements, of any mix of types, become cells of one kind that DOLFINx has."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from basix import CellType

from nls_fem.geometry import reference
from nls_fem.geometry.cells import CUT, Cells, label_coincident, label_sets
from nls_fem.geometry.joins import declared_in
from nls_fem.geometry.staging import GUARD
from nls_fem.runtime.errors import InputError

# Shapes are known by their dimension and their number of vertices.
_TENSOR_CELLS = {
    (2, 4): (CellType.quadrilateral, [0, 1, 3, 2]),
    (3, 8): (CellType.hexahedron, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_FACES = {  # each as a cycle of Gmsh's vertices
    (3, 5): ["0123", "014", "124", "234", "304"],
    (3, 6): ["012", "345", "0143", "1254", "2035"],
    (3, 8): ["0123", "4567", "0154", "1265", "2376", "3047"],
}


class _Block:
    """The elements of one Gmsh type."""

    def __init__(self, model: Any, code: int, tags: np.ndarray) -> None:
        _, dim, self.order, count, points, corners = model.mesh.getElementProperties(code)
        self.code, self.shape = code, (dim, corners)
        self.corners = np.reshape(points, (count, -1))[:corners] if dim else np.zeros((1, 0))
        tags = tags.astype(np.int64).reshape(-1, count)
        # Format 2.2 repeats an element for each physical group that it is in.
        self.tags = tags[np.sort(np.unique(label_sets(tags[:, :corners]), return_index=True)[1])]
        self.vertices = self.tags[:, :corners]


def extract_cells(model: Any, entities: Sequence[tuple[int, int]] | None = None) -> Cells:
    """The cells of a meshed model's top dimension, or of some of its entities."""
    dim = next((d for d in (3, 2, 1) if len(model.mesh.getElementTypes(d))), 0)
    if not dim:
        raise InputError(
            "it holds no cells. With physical groups, Gmsh saves only those; see Mesh.SaveAll."
        )
    blocks = _blocks(model, entities or [(dim, -1)])
    shapes = {block.shape for block in blocks}
    order = max(block.order for block in blocks)
    kind, whole = reference.SIMPLICES[dim], None
    if len(shapes) == 1 and blocks[0].shape in _TENSOR_CELLS:
        kind, whole = _TENSOR_CELLS[blocks[0].shape]

    tags, coordinates, _ = model.mesh.getNodes()
    sorter = np.argsort(tags)
    coordinates = coordinates.reshape(-1, 3)
    tags = tags[sorter].astype(np.int64)
    coordinates = coordinates[sorter]
    if not np.isfinite(coordinates).all():
        raise InputError("some nodes' coordinates are not finite.")
    targets = reference.Lagrange(kind, order).points
    nodes = []
    vertices = []
    grouped = _materials(model, dim)
    inside = list[np.ndarray]()
    for block in blocks:
        memberships = _memberships(block, grouped)
        for members, children in [(slice(None), [whole])] if whole else _splits(block):
            source = coordinates[np.searchsorted(tags, block.tags[members])]
            for child in children:
                points = np.zeros((len(targets), 3))
                points[:, :dim] = reference.embed(kind, block.corners[child], targets)
                values = model.mesh.getBasisFunctions(block.code, points.ravel(), "Lagrange")[1]
                nodes.append(np.reshape(values, (len(targets), -1)) @ source)
                vertices.append(block.vertices[members][:, child])
                inside.append(memberships[members])

    corners = np.concatenate(vertices)
    groups = _groups(model, dim - 1, corners[:, reference.facet_vertices(kind)])
    notes = (f"Mixed cells were split into {kind.name}s.",) if len(shapes) > 1 else ()
    materials = {
        name: mask
        for name, mask in zip(grouped, np.concatenate(inside).T, strict=True)
        if mask.any()
    }
    cells = Cells(
        kind, order, np.concatenate(nodes), groups, notes, (), materials, declared_in(model)
    )
    used, corners = np.unique(corners, return_inverse=True)
    places = label_coincident(coordinates[np.searchsorted(tags, used)], cells.tolerance)
    if places.max() + 1 < len(used):  # nodes at one place: a crack, or parts that are not joined
        own, met = (
            label_sets(v[:, reference.facet_vertices(kind)]) for v in (corners, places[corners])
        )
        crack = np.bincount(own.ravel())[own] < np.bincount(met.ravel())[met]
        for name, mask in groups.items():  # a group may name one side only
            groups[name] = mask | (crack & np.isin(met, met[mask]))
        groups[CUT] = crack
    return cells


def _blocks(model: Any, entities: Sequence[tuple[int, int]]) -> list[_Block]:
    by_type: dict[int, list[np.ndarray]] = {}
    for entity in entities:
        codes, _, nodes = model.mesh.getElements(*entity)
        for code, tags in zip(codes, nodes, strict=True):
            by_type.setdefault(code, []).append(tags)
    return [_Block(model, code, np.concatenate(tags)) for code, tags in by_type.items()]


def _physical_groups(model: Any, dim: int) -> Iterator[tuple[str, list[_Block]]]:
    for _, tag in model.getPhysicalGroups(dim):
        name = model.getPhysicalName(dim, tag).replace(GUARD, "") or str(abs(tag))
        entities = [(dim, abs(entity)) for entity in model.getEntitiesForPhysicalGroup(dim, tag)]
        yield name, _blocks(model, entities)


def _materials(model: Any, dim: int) -> dict[str, list[_Block]]:
    """The elements of each physical group of cells."""
    materials: dict[str, list[_Block]] = {}
    for name, blocks in _physical_groups(model, dim):
        materials.setdefault(name, []).extend(blocks)
    return materials


def _memberships(block: _Block, materials: dict[str, list[_Block]]) -> np.ndarray:
    """A mask [element, material]."""
    count = len(block.vertices)
    inside = np.zeros((count, len(materials)), bool)
    for k, others in enumerate(materials.values()):
        rows = [other.vertices for other in others if other.code == block.code]
        labels = label_sets(np.concatenate([block.vertices, *rows]))
        inside[:, k] = np.isin(labels[:count], labels[count:])
    return inside


def _splits(block: _Block) -> Iterator[tuple[np.ndarray | slice, list[list[int]]]]:
    """Sets of elements, and the simplices that each is cut into.

    Every face and cell is coned from its vertex of lowest number, so neighbours cut a shared face
    alike.
    """
    dim, corners = block.shape
    if corners == dim + 1:
        yield slice(None), [list(range(corners))]
        return
    rankings, which = np.unique(block.vertices.argsort().argsort(), axis=0, return_inverse=True)
    for k, rank in enumerate(rankings):
        if dim == 2:
            yield which == k, _fan(list(range(corners)), rank)
        else:
            apex = int(rank.argmin())
            faces = [
                [int(v) for v in face] for face in _FACES[block.shape] if str(apex) not in face
            ]
            yield which == k, [[apex, *triangle] for f in faces for triangle in _fan(f, rank)]


def _fan(cycle: list[int], rank: np.ndarray) -> list[list[int]]:
    start = int(rank[cycle].argmin())
    first, *rest = cycle[start:] + cycle[:start]
    return [[first, a, b] for a, b in itertools.pairwise(rest)]


def _groups(model: Any, dim: int, facets: np.ndarray) -> dict[str, np.ndarray]:
    """Masks of the facets [cell, facet, vertex tag] that lie in each physical group."""
    size = facets.shape[-1]
    members: list[tuple[str, np.ndarray]] = []
    for name, blocks in _physical_groups(model, dim):
        for block in blocks:
            # Any three corners of a quadrilateral may have become a triangle.
            for corners in itertools.combinations(range(block.shape[1]), size):
                members.append((name, block.vertices[:, corners]))
    parts = [facets.reshape(-1, size), *(rows for _, rows in members)]
    own, *theirs = np.split(label_sets(np.concatenate(parts)), np.cumsum([len(p) for p in parts]))
    groups: dict[str, np.ndarray] = {}
    for (name, _), labels in zip(members, theirs, strict=False):
        groups[name] = groups.get(name, False) | np.isin(own, labels).reshape(facets.shape[:2])
    return groups
