"""VTK's codes for cells, and the order of a Lagrange cell's nodes."""

from __future__ import annotations

import itertools

import numpy as np
from basix import CellType

from nls_fem.geometry import reference

CELL_CODES = {  # linear, Lagrange
    CellType.point: (1, 1),
    CellType.interval: (3, 68),
    CellType.triangle: (5, 69),
    CellType.quadrilateral: (9, 70),
    CellType.tetrahedron: (10, 71),
    CellType.hexahedron: (12, 72),
}


def node_order(kind: CellType, degree: int) -> np.ndarray:
    """Basix's node at each of VTK's places."""
    dim = reference.dimension(kind)
    if not dim:
        return np.zeros(1, int)
    nodes = (
        _simplex(np.eye(dim + 1, dim, -1, int) * degree, degree)
        if kind in reference.SIMPLICES
        else _cube(dim, degree)
    )
    return reference.matching(np.array(nodes) / degree, reference.Lagrange(kind, degree).points)


def _simplex(corners: np.ndarray, degree: int) -> list[np.ndarray]:
    """Corners, edges, faces, and then the same again for the simplex that is left inside."""
    count = len(corners)
    if degree <= 0:
        return [corners[0]] * (degree == 0)

    def shrunk(outer: np.ndarray) -> list[np.ndarray]:
        inner = outer + (outer.sum(0) - len(outer) * outer) // degree
        return _simplex(inner, degree - len(outer))

    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: count * (count - 1) // 2]
    nodes = list(corners)
    for a, b in edges:
        nodes += [corners[a] + (corners[b] - corners[a]) * k // degree for k in range(1, degree)]
    for face in [[0, 1, 3], [2, 3, 1], [0, 3, 2], [0, 2, 1]] if count == 4 else []:
        nodes += shrunk(corners[face])
    return nodes + (shrunk(corners) if count > 2 else [])


def _cube(dim: int, degree: int) -> list[np.ndarray]:
    """Each word is a corner, edge, face or interior: 0 and 1 fix an axis, and * runs along it."""
    words = {
        2: "00 10 11 01 *0 1* *1 0* **",
        3: "000 100 110 010 001 101 111 011 *00 1*0 *10 0*0 *01 1*1 *11 0*1 00* 10* 11* 01* "
        "0** 1** *0* *1* **0 **1 ***",
    }[dim]
    ranges = {"0": [0], "1": [degree], "*": list(range(1, degree))}
    return [
        np.array(node[::-1])
        for word in words.split()
        for node in itertools.product(*(ranges[letter] for letter in word[::-1]))
    ]
