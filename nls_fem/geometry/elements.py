"""Gmsh's elements, of any mix of types, become cells of one kind that DOLFINx has."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from basix import CellType

from nls_fem.geometry import reference
from nls_fem.geometry.cells import COINCIDENT, CUT, Cells, label_coincident, label_sets, occurrences
from nls_fem.geometry.joins import declared_in
from nls_fem.geometry.staging import GUARD
from nls_fem.runtime.errors import InputError

# Shapes are known by their dimension and their number of vertices.
_TENSOR_CELLS = {
    (2, 4): (CellType.quadrilateral, [0, 1, 3, 2]),
    (3, 8): (CellType.hexahedron, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_FACES = {  # each as a cycle of Gmsh's vertices
    (3, 5): [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    (3, 6): [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    (3, 8): [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


class _Block:
    """The elements of one Gmsh type."""

    def __init__(self, model: Any, code: int, tags: np.ndarray) -> None:
        _, dim, self.order, count, points, corners = model.mesh.getElementProperties(code)
        self.code = code
        self.shape = (dim, corners)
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
    kind, tensor_corners = reference.SIMPLICES[dim], None
    if len(shapes) == 1 and blocks[0].shape in _TENSOR_CELLS:
        kind, tensor_corners = _TENSOR_CELLS[blocks[0].shape]

    tags, coordinates, _ = model.mesh.getNodes()
    coordinates = coordinates.reshape(-1, 3)[np.argsort(tags)]
    tags = np.sort(tags).astype(np.int64)
    if not np.isfinite(coordinates).all():
        raise InputError("some nodes' coordinates are not finite.")
    targets = reference.Lagrange(kind, order).points
    named = _physical_groups(model, dim)
    nodes, vertices = [], []
    inside: dict[str, list[np.ndarray]] = {name: [] for name in named}
    for block in blocks:
        memberships = _memberships(block.vertices, named, block.code)
        splits = [(slice(None), [tensor_corners])] if tensor_corners else _splits(block)
        for members, children in splits:
            source = coordinates[np.searchsorted(tags, block.tags[members])]
            for child in children:
                points = np.zeros((len(targets), 3))
                points[:, :dim] = reference.embed(kind, block.corners[child], targets)
                values = model.mesh.getBasisFunctions(block.code, points.ravel(), "Lagrange")[1]
                nodes.append(np.reshape(values, (len(targets), -1)) @ source)
                vertices.append(block.vertices[members][:, child])
                for name, mask in memberships.items():
                    inside[name].append(mask[members])

    corners = np.concatenate(vertices)
    facets = reference.facet_vertices(kind)
    groups = _memberships(corners[:, facets], _physical_groups(model, dim - 1))
    notes = (f"Mixed cells were split into {kind.name}s.",) if len(shapes) > 1 else ()
    masks = {name: np.concatenate(parts) for name, parts in inside.items()}
    materials = {name: mask for name, mask in masks.items() if mask.any()}
    cells = Cells(
        kind, order, np.concatenate(nodes), groups, notes, (), materials, declared_in(model)
    )
    used, corners = np.unique(corners, return_inverse=True)
    x = coordinates[np.searchsorted(tags, used)]
    places = label_coincident(x, COINCIDENT * cells.widths.min())
    if places.max() + 1 < len(used):  # nodes at one place: a crack, or parts that are not joined
        by_place = label_sets(places[corners][:, facets])
        crack = occurrences(label_sets(corners[:, facets])) < occurrences(by_place)
        for name, mask in groups.items():  # a group may name one side only
            groups[name] = mask | (crack & np.isin(by_place, by_place[mask]))
        groups[CUT] = crack
    return cells


def _blocks(model: Any, entities: Sequence[tuple[int, int]]) -> list[_Block]:
    by_type: dict[int, list[np.ndarray]] = {}
    for entity in entities:
        codes, _, nodes = model.mesh.getElements(*entity)
        for code, tags in zip(codes, nodes, strict=True):
            by_type.setdefault(code, []).append(tags)
    return [_Block(model, code, np.concatenate(tags)) for code, tags in by_type.items()]


def _physical_groups(model: Any, dim: int) -> dict[str, list[_Block]]:
    """The elements of each physical group that has any."""
    groups: dict[str, list[_Block]] = {}
    for _, tag in model.getPhysicalGroups(dim):
        name = model.getPhysicalName(dim, tag).replace(GUARD, "") or str(abs(tag))
        entities = [(dim, abs(entity)) for entity in model.getEntitiesForPhysicalGroup(dim, tag)]
        for block in _blocks(model, entities):
            groups.setdefault(name, []).append(block)
    return groups


def _memberships(
    rows: np.ndarray, groups: dict[str, list[_Block]], code: int | None = None
) -> dict[str, np.ndarray]:
    """Masks of the rows [..., vertex tag] that lie in each group's elements, or those of a type."""
    if not groups:
        return {}
    size = rows.shape[-1]
    parts = [rows.reshape(-1, size)]
    for blocks in groups.values():
        members = [np.zeros((0, size), np.int64)]
        for block in blocks:
            if code in (None, block.code):
                # Any three corners of a quadrilateral may have become a triangle.
                choices = itertools.combinations(range(block.shape[1]), size)
                members += [block.vertices[:, corners] for corners in choices]
        parts.append(np.concatenate(members))
    ends = np.cumsum([len(part) for part in parts[:-1]])
    own, *theirs = np.split(label_sets(np.concatenate(parts)), ends)
    own = own.reshape(rows.shape[:-1])
    return {name: np.isin(own, labels) for name, labels in zip(groups, theirs, strict=True)}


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
            faces = [face for face in _FACES[block.shape] if apex not in face]
            yield which == k, [[apex, *triangle] for f in faces for triangle in _fan(f, rank)]


def _fan(cycle: list[int], rank: np.ndarray) -> list[list[int]]:
    start = int(rank[cycle].argmin())
    first, *rest = cycle[start:] + cycle[:start]
    return [[first, a, b] for a, b in itertools.pairwise(rest)]
