"""VTK's files, through PyVista."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nls_fem.geometry.foreign.listing import Block, Listing, joined
from nls_fem.runtime.errors import InputError

_CODES = {
    "point": (1,),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrangle": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32),
    "pyramid": (14, 27),
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # a pixel's and a voxel's corners
_TAGS = (
    "gmsh:physical",
    "CellEntityIds",
    "name_to_read",
    "cell_tags",
    "facet_tags",
    "tags",
    "markers",
)
FEW_VALUES = 16  # other integers are tags if they take so few values, or the root of their number


def read(path: Path) -> Listing:
    return joined([_piece(piece) for piece in companions(path) or [path]])


def companions(path: Path) -> list[Path]:
    if path.suffix.lower() != ".pvtu":
        return []
    return [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]


def tags_among(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of some cell data that number groups: by their usual names, or else the integers."""
    scalars = {name: np.ravel(a) for name, a in arrays.items() if np.size(a) == len(a)}
    usual = {name: scalars[name] for name in _TAGS if name in scalars}
    return usual or {
        name: values
        for name, values in scalars.items()
        if values.dtype.kind in "iu"
        and not name.startswith(("vtk", "gmsh:"))
        and len(np.unique(values)) <= max(FEW_VALUES, len(values) ** 0.5)
    }


def _piece(path: Path) -> Listing:
    import pyvista

    if not path.is_file():
        raise InputError(f"its piece {path.name} is not beside it.")
    grid: Any = pyvista.read(path).cast_to_unstructured_grid()
    kinds = grid.celltypes
    nodes = np.asarray(grid.cell_connectivity)
    offsets = np.asarray(pyvista.convert_array(grid.GetCells().GetOffsetsArray()))
    if unknown := set(kinds.tolist()) - set(_SHAPES):
        name = pyvista.CellType(unknown.pop()).name.lower()
        raise InputError(
            f"it has cells of the kind {name}, which is not supported. Triangulate it."
        )
    # A ghost is another piece's cell.
    own = grid.cell_data.get("vtkGhostType", np.zeros(len(kinds))) == 0
    tags = tags_among({k: np.asarray(grid.cell_data[k]) for k in grid.cell_data})
    counts = np.diff(offsets)
    listing = Listing(np.asarray(grid.points, float), [])
    tagged: dict[str, list[tuple[Block, np.ndarray]]] = {name: [] for name in tags}
    for kind, count in np.unique(np.c_[kinds, counts], axis=0).tolist():
        members = np.flatnonzero(own & (kinds == kind) & (counts == count)).astype(int)
        places = offsets[members, None] + _REORDERED.get(kind, np.arange(count))
        listing.blocks.append((_SHAPES[kind], nodes[places.astype(int)]))
        for name, values in tags.items():
            tagged[name].append((listing.blocks[-1], values[members]))
    listing.name_tags(tagged)
    return listing
