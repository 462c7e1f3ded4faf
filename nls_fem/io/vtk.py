"""VTK's XML formats, with Lagrange cells, so that curved cells stay curved."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
from basix import CellType

from nls_fem.geometry.vtk_order import CELL_CODES, node_order

_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells with equispaced nodes in Basix's order."""

    kind: CellType
    degree: int
    points: np.ndarray  # [node, xyz]
    cells: np.ndarray  # [cell, node of the cell]

    @cached_property
    def encoded(self) -> bytes:
        """A file's start, up to its data. It is half of a frame's file, and the same in each."""
        # Only from version 2.1 on do readers take a Lagrange hexahedron's nodes in the order used
        # here. Others, such as meshio, refuse anything above 1.0.
        version = "2.1" if self.kind == CellType.hexahedron and self.degree > 1 else "1.0"
        count, nodes = self.cells.shape
        head = (
            f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{version}" '
            'byte_order="LittleEndian" header_type="UInt64"><UnstructuredGrid>'
            f'<Piece NumberOfPoints="{len(self.points)}" NumberOfCells="{count}">'
        )
        linear, lagrange = CELL_CODES[self.kind]
        topology = {
            "connectivity": self.cells[:, node_order(self.kind, self.degree)].ravel(),
            "offsets": np.arange(1, count + 1) * nodes,
            "types": np.full(count, lagrange if self.degree > 1 else linear, np.uint8),
        }
        sections = *_section("Points", {"points": self.points}), *_section("Cells", topology)
        return b"".join([head.encode(), *sections])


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
    with path.open("wb") as file:
        file.write(grid.encoded)
        for tag, arrays in {"PointData": point_data, "CellData": cell_data}.items():
            if arrays:
                shown = "abs" if "abs" in arrays else next(iter(arrays))
                file.writelines(_section(tag, arrays, f' Scalars="{escape(shown)}"'))
        file.write(b"</Piece></UnstructuredGrid></VTKFile>\n")


def write_pvtu(
    path: Path,
    pieces: Sequence[str],
    point_data: Mapping[str, np.ndarray],
    cell_data: Mapping[str, np.ndarray],
) -> None:
    """The file that joins some .vtu files, which all have arrays like these."""
    root = Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for tag, arrays in {"PPointData": point_data, "PCellData": cell_data}.items():
        section = SubElement(grid, tag, {"Scalars": "abs"} if "abs" in arrays else {})
        for name, values in arrays.items():
            kind, _ = _TYPES[values.dtype.kind]
            SubElement(section, "PDataArray", Name=name, type=kind)
    points = SubElement(grid, "PPoints")
    SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for piece in pieces:
        SubElement(grid, "Piece", Source=piece)
    ElementTree(root).write(path, xml_declaration=True, encoding="utf-8")


def write_pvd(path: Path, times: Sequence[float], files: Sequence[str]) -> None:
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        SubElement(collection, "DataSet", timestep=repr(float(time)), part="0", file=file)
    indent(root)
    ElementTree(root).write(path, xml_declaration=True, encoding="utf-8")


def _section(tag: str, arrays: Mapping[str, np.ndarray], attributes: str = "") -> Iterator[bytes]:
    yield f"<{tag}{attributes}>".encode()
    for name, values in arrays.items():
        kind, dtype = _TYPES[values.dtype.kind]
        raw = np.asarray(values, dtype).tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        yield f'<DataArray Name="{escape(name)}" type="{kind}" format="binary"{width}>'.encode()
        yield base64.b64encode(len(raw).to_bytes(8, "little") + raw)
        yield b"</DataArray>"
    yield f"</{tag}>".encode()
