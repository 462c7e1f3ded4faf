"""VTK's XML formats, written on one rank with Lagrange cells, so that curved cells stay curved."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from basix import CellType

from nls_fem.geometry.vtk_order import CELL_CODES, node_order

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
    # Only from version 2.1 on do readers take a Lagrange hexahedron's nodes in the order used here.
    # Others, such as meshio, refuse anything above 1.0.
    curved_bricks = grid.kind == CellType.hexahedron and grid.degree > 1
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.1" if curved_bricks else "1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    counts = {"NumberOfPoints": str(len(grid.points)), "NumberOfCells": str(len(grid.cells))}
    piece = ElementTree.SubElement(
        ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", counts
    )
    topology = {
        "connectivity": grid.cells[:, node_order(grid.kind, grid.degree)].ravel(),
        "offsets": np.arange(1, len(grid.cells) + 1) * grid.cells.shape[1],
        "types": np.full(len(grid.cells), CELL_CODES[grid.kind][grid.degree > 1], np.uint8),
    }
    sections = {
        "Points": {"points": grid.points},
        "Cells": topology,
        "PointData": point_data,
        "CellData": cell_data or {},
    }
    for tag, arrays in sections.items():
        if not arrays:
            continue
        section = ElementTree.SubElement(piece, tag)
        if tag.endswith("Data"):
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
