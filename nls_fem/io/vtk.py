"""VTK's XML formats, written on one rank with Lagrange cells, so that curved cells stay curved."""

from __future__ import annotations

import base64
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from basix import CellType

from nls_fem.geometry import reference

_CELL_CODES = {  # linear, Lagrange
    CellType.point: (1, 1),
    CellType.interval: (3, 68),
    CellType.triangle: (5, 69),
    CellType.quadrilateral: (9, 70),
    CellType.tetrahedron: (10, 71),
    CellType.hexahedron: (12, 72),
}
_TYPE_NAMES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells with equispaced nodes in Basix's order."""

    kind: CellType
    degree: int
    points: np.ndarray  # [node, xyz]
    cells: np.ndarray  # [cell, node of the cell]


def complex_parts(values: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "real": values.real,
        "imag": values.imag,
        "abs": np.abs(values),
        "phase": np.angle(values),
    }


def write_vtu(
    path: Path,
    grid: Grid,
    point_data: Mapping[str, np.ndarray],
    cell_data: Mapping[str, np.ndarray] | None = None,
) -> None:
    # From version 2.1 on, readers take the nodes of a Lagrange hexahedron in the order used here.
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.2",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    counts = {"NumberOfPoints": str(len(grid.points)), "NumberOfCells": str(len(grid.cells))}
    piece = ElementTree.SubElement(
        ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", counts
    )
    topology = {
        "connectivity": grid.cells[:, _node_order(grid.kind, grid.degree)].ravel(),
        "offsets": np.arange(1, len(grid.cells) + 1) * grid.cells.shape[1],
        "types": np.full(len(grid.cells), _CELL_CODES[grid.kind][grid.degree > 1], np.uint8),
    }
    sections = {
        "Points": {"points": grid.points},
        "Cells": topology,
        "PointData": point_data,
        "CellData": cell_data or {},
    }
    for tag, arrays in sections.items():
        section = ElementTree.SubElement(piece, tag)
        if tag.endswith("Data") and arrays:
            section.set("Scalars", "abs" if "abs" in arrays else next(iter(arrays)))
        for name, values in arrays.items():
            _add_array(section, name, values)
    ElementTree.ElementTree(root).write(path, xml_declaration=True, encoding="utf-8")


def write_pvd(path: Path, times: Sequence[float], files: Sequence[str]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(time)), part="0", file=file
        )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, xml_declaration=True, encoding="utf-8")


def _add_array(parent: ElementTree.Element, name: str, values: np.ndarray) -> None:
    kind = values.dtype.kind
    raw = values.astype({"f": "<f8", "i": "<i8", "u": "u1"}[kind]).tobytes()
    node = ElementTree.SubElement(
        parent, "DataArray", Name=name, type=_TYPE_NAMES[kind], format="binary"
    )
    if values.ndim > 1:
        node.set("NumberOfComponents", str(values.shape[1]))
    node.text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()


def _node_order(kind: CellType, degree: int) -> np.ndarray:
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
