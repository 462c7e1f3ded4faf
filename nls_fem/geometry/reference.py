"""Reference cells: their nodes, their facets and their subdivisions, in Basix's conventions."""

from __future__ import annotations

import itertools
from functools import cache

import basix
import numpy as np
from basix import CellType, LagrangeVariant

SIMPLICES = (CellType.point, CellType.interval, CellType.triangle, CellType.tetrahedron)


class Lagrange:
    """A Lagrange element on a reference cell, which may be a point."""

    def __init__(
        self, kind: CellType, degree: int, variant: LagrangeVariant = LagrangeVariant.equispaced
    ) -> None:
        self.element, self.points = None, np.zeros((1, 0))
        if kind != CellType.point:
            self.element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
            self.points = np.asarray(self.element.points)

    def tabulate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [point, node] and derivatives [axis, point, node]."""
        if self.element is None:
            return np.ones((len(points), 1)), np.zeros((0, len(points), 1))
        table = np.asarray(self.element.tabulate(1, np.ascontiguousarray(points)))[..., 0]
        return table[0], table[1:]


def dimension(kind: CellType) -> int:
    return len(basix.topology(kind)) - 1


def facet_kind(kind: CellType) -> CellType:
    return CellType.quadrilateral if kind == CellType.hexahedron else SIMPLICES[dimension(kind) - 1]


def facet_vertices(kind: CellType) -> np.ndarray:
    return np.array(basix.topology(kind)[-2])


def vertices(kind: CellType) -> np.ndarray:
    return Lagrange(kind, 1).points


def embed(kind: CellType, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where reference points lie in cells with these corners [..., vertex, axis]."""
    return Lagrange(kind, 1).tabulate(points)[0] @ corners


def on_facets(kind: CellType, points: np.ndarray) -> np.ndarray:
    """Points of the reference facet, placed on every facet of the cell: [facet, point, axis]."""
    return embed(facet_kind(kind), vertices(kind)[facet_vertices(kind)], points)


def quadrature(kind: CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    if kind == CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(kind, degree)
    return np.asarray(points), np.asarray(weights)


def matching(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each point [..., axis], the index of the node that it coincides with."""
    return np.abs(points[..., None, :] - nodes).sum(-1).argmin(-1)


@cache
def kuhn_simplices(dim: int) -> np.ndarray:
    """The unit cube as simplices [simplex, vertex, axis], one for each order of the axes."""
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))]
    return np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))


@cache
def subdivision(kind: CellType, parts: int) -> np.ndarray:
    """Corners [child, vertex, axis] of the cells of the same kind that cut each edge in `parts`."""
    dim = dimension(kind)
    origins = np.array(list(itertools.product(range(parts), repeat=dim)))[:, None]
    if kind not in SIMPLICES:
        return (origins + vertices(kind)) / parts
    # Keep the Kuhn simplices with x ≥ y ≥ z, and shear that region onto the reference simplex.
    children = (origins[:, None] + kuhn_simplices(dim)).reshape(-1, dim + 1, dim)
    sheared = -np.diff(children, append=0)
    return sheared[(sheared >= 0).all((1, 2))] / parts


def jacobians(slopes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """[cell, point, axis, xyz], from an element's derivatives and the cells' nodes."""
    return np.einsum("apn,cnx->cpax", slopes, nodes, optimize=True)


def stretch(jacobian: np.ndarray) -> np.ndarray:
    """The ratio of a cell's measure to the reference cell's, in any embedding."""
    return np.sqrt(np.abs(np.linalg.det(jacobian @ jacobian.swapaxes(-2, -1))))
