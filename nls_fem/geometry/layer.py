"""The cells of an absorbing layer on the open facets of a wall.

The layer continues the equation to the complex points x + exp(iθ) d n, where d is the depth and n
a direction that leaves the wall. This is exterior complex scaling: an outgoing wave decays there,
and none is reflected but by the mesh. The cells themselves are very thin, and the forms stretch
them. So a coefficient keeps, all through the layer, the value that it has at the wall.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from basix import CellType

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.wall import CORNER, Wall

# The first sheet of cells takes the mesh's shortest waves, and each further one takes longer waves.
# The study `walls` measures what they reflect.
FIRST_DEPTH = 0.7  # in cell sizes
# From one sheet's far side to the next one's, by the elements' degree: lower ones take fewer waves.
DEEPENING = {1: 1.25, 2: 2.2, 3: 5.0, 4: 5.0}
LEAST_DEPTH = 17  # of the whole layer, in cell sizes
STRETCH = 1e5  # the layer's depth over that of its cells


@dataclass(frozen=True, eq=False)
class Layer:
    """Arrays with a row for each cell. Nodes are equispaced, in Basix's order."""

    facet: np.ndarray  # of the wall, on which the cell stands
    corner: np.ndarray  # for each vertex, the corner of that facet under it
    level: np.ndarray  # for each vertex, the number of sheets between it and the wall
    feet: np.ndarray  # for each node, the point of the wall under it
    offsets: np.ndarray  # for each node, d n


def layer_on(domain: Domain, opened: np.ndarray, classes: np.ndarray, degree: int) -> Layer:
    """The layer on a mask of facets. `classes` numbers the vertices as neighbours must agree on."""
    wall = domain.wall
    kind = domain.mesh.basix_cell()
    element = reference.Lagrange(kind, domain.order)
    flat = reference.Lagrange(wall.kind, 1)
    shape = reference.Lagrange(kind, 1).tabulate(element.points)[0]
    directions = _directions(wall, opened)
    depths = _depths(domain, degree)
    rows = []
    for facet in np.flatnonzero(opened):
        cuts = _cuts(kind, np.argsort(classes[wall.vertices[facet]]))
        for sheet, (corner, top) in itertools.product(range(len(depths) - 1), cuts):
            along = shape @ flat.points[corner]
            depth = shape @ depths[sheet + top]
            feet = wall.element.tabulate(along)[0] @ wall.nodes[facet]
            leaving = flat.tabulate(along)[0] @ directions[facet]
            rows.append((facet, corner, sheet + top, feet, depth[:, None] * leaving))
    return Layer(*map(np.array, zip(*rows, strict=True)))


def _depths(domain: Domain, degree: int) -> np.ndarray:
    """Where the sheets end. The last must take waves as long as the domain, on any mesh."""
    depths = [0.0, FIRST_DEPTH * domain.cell_size]
    while depths[-1] < max(LEAST_DEPTH * domain.cell_size, domain.length):
        depths.append(DEEPENING[degree] * depths[-1])
    return np.array(depths)


def _cuts(kind: CellType, rising: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells of a prism on a facet: each vertex's corner of the facet, and 1 if it is on top.

    Simplices follow the order of the corners, so that neighbours cut a shared face alike.
    """
    count = len(rising)
    if kind not in reference.SIMPLICES:
        return [(np.tile(np.arange(count), 2), np.repeat([0, 1], count))]
    return [
        (np.r_[rising[: k + 1], rising[k:]], np.repeat([0, 1], [k + 1, count - k]))
        for k in range(count)
    ]


def _directions(wall: Wall, opened: np.ndarray) -> np.ndarray:
    """The direction n at the corners of the open facets: [facet, corner, xyz].

    It is the mitre of the open facets that meet there, and runs along a closed wall that meets
    them at a corner. Neighbours across a hollow do not count, or their layers would cross.
    """
    corners = reference.vertices(wall.kind)
    normals = np.stack([wall.at(wall.all, point)[1] for point in corners], axis=1)
    directions = np.repeat(wall.normals[:, None], len(corners), axis=1)
    for vertex in np.unique(wall.vertices[opened]):
        facets, places = np.nonzero(wall.vertices == vertex)
        meeting = normals[facets, places]
        centres = wall.centres[facets]
        for k in np.flatnonzero(opened[facets]):
            turn = wall.normals[facets] - wall.normals[facets[k]]
            bend = np.sum(turn * (centres - centres[k]), axis=1)
            convex = bend >= -1e-9 * wall.diameters[facets[k]]
            counted = convex & (opened[facets] | (meeting @ meeting[k] < np.cos(CORNER)))
            if convex[opened[facets]].all() or counted.sum() > 1:
                wanted = opened[facets[counted]].astype(float)
                mitre = np.linalg.lstsq(meeting[counted], wanted, rcond=np.tan(CORNER / 4))[0]
                directions[facets[k], places[k]] = mitre
    return directions
