"""XDMF files, as DOLFINx, meshio and ParaView write them. Of a series, the first mesh is taken."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nls_fem.errors import InputError
from nls_fem.geometry.foreign.listing import SHAPES, Block, Listing, joined
from nls_fem.geometry.foreign.vtk import tags_among

_NAMES = {
    "polyvertex": "point", "polyline": "line", "edge": "line", "tri": "triangle",
    "triangle": "triangle", "quad": "quadrangle", "quadrilateral": "quadrangle",
    "tet": "tetrahedron", "tetrahedron": "tetrahedron", "pyramid": "pyramid", "wedge": "prism",
    "hex": "hexahedron", "hexahedron": "hexahedron",
}  # fmt: skip
_MIXED = {  # the shape and the nodes; with 0, their number follows the code
    1: ("point", 0), 2: ("line", 0), 4: ("triangle", 3), 5: ("quadrangle", 4),
    6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8),
    34: ("line", 3), 35: ("quadrangle", 9), 36: ("triangle", 6), 37: ("quadrangle", 8),
    38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("prism", 15), 41: ("prism", 18),
    48: ("hexahedron", 20), 50: ("hexahedron", 27),
}  # fmt: skip


def read(path: Path) -> Listing:
    root = ElementTree.parse(path).getroot()
    grids = list(_grids(root.findall("Domain/Grid")))
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError("it holds no grid with both a Topology and a Geometry.")
    spatial = root.find("Domain/Grid[@CollectionType='Spatial']") is not None
    pieces = meshes if spatial else meshes[:1]
    # DOLFINx writes each set of tags as a further grid on the mesh's own points.
    on_first = [grid for grid in grids if grid not in meshes]
    return joined([_listing(path, grid, on_first * (grid is meshes[0])) for grid in pieces])


def companions(path: Path) -> list[Path]:
    items = ElementTree.parse(path).iter("DataItem")
    return [_source(path, item)[0] for item in items if item.get("Format", "XML") != "XML"]


def _grids(grids: list[Element]) -> Iterator[Element]:
    for grid in grids:
        if grid.find("Topology") is not None:
            yield grid
        inner = grid.findall("Grid")
        yield from _grids(inner[:1] if grid.get("CollectionType") == "Temporal" else inner)


def _listing(path: Path, mesh: Element, tag_grids: list[Element]) -> Listing:
    geometry = mesh.findall("Geometry")[0]
    items = [_array(path, item) for item in geometry.findall("DataItem")]
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    points = np.column_stack(items) if "_" in layout else items[0].reshape(-1, len(layout))
    listing = Listing(points, [])
    tagged: dict[str, list[tuple[Block, np.ndarray]]] = {}
    for grid in (mesh, *tag_grids):
        blocks = list(_blocks(path, grid.findall("Topology")[0]))
        arrays = {
            attribute.get("Name", ""): _array(path, attribute.findall("DataItem")[0])
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        if grid is mesh:
            listing.blocks = [block for block, _ in blocks]
            arrays = tags_among(arrays)
        for name, values in arrays.items():
            tagged.setdefault(name, []).extend(
                (block, values.ravel()[rows]) for block, rows in blocks
            )
    listing.name_tags(tagged)
    return listing


def _blocks(path: Path, topology: Element) -> Iterator[tuple[Block, np.ndarray]]:
    """The elements by shape, each block with its places in the file's order."""
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    name, count = re.fullmatch(r"(.*?)_?(\d*)", kind).groups()  # type: ignore[union-attr]
    if name not in (*_NAMES, "mixed"):
        raise InputError(f"its topology {kind!r} is not supported.")
    numbers = _array(path, topology.findall("DataItem")[0]).astype(np.int64)
    if name != "mixed":
        own = numbers.shape[1] if numbers.ndim == 2 else SHAPES[_NAMES[name]][1]
        nodes = numbers.reshape(-1, int(count or topology.get("NodesPerElement") or own))
        yield (_NAMES[name], nodes), np.arange(len(nodes))
        return
    flat, at, row = numbers.ravel().tolist(), 0, 0
    found: dict[tuple[str, int], list[list[int]]] = {}
    while at < len(flat):
        if flat[at] not in _MIXED:
            raise InputError(f"it has cells of XDMF's type {flat[at]}, which is not supported.")
        (shape, size), at = _MIXED[flat[at]], at + 1
        size, at = (size, at) if size else (flat[at], at + 1)
        found.setdefault((shape, size), []).append([row, *flat[at : at + size]])
        at, row = at + size, row + 1
    for (shape, _), rows in found.items():
        yield (shape, np.array(rows)[:, 1:]), np.array(rows)[:, 0]


def _source(path: Path, item: Element) -> tuple[Path, str]:
    """An array's file, and its name there."""
    text = (item.text or "").strip()
    file, _, name = text.rpartition(":") if item.get("Format") == "HDF" else (text, "", "")
    places = path.parent / file, path.parent / Path(file).name, path.with_suffix(Path(file).suffix)
    return next(filter(Path.is_file, places), places[0]), name  # the pair may have been renamed


def _array(path: Path, item: Element) -> np.ndarray:
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError("it has arrays that refer to others, which is not supported.")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    kind = {"Int": "i", "UInt": "u"}.get(item.get("DataType") or item.get("NumberType") or "", "f")
    if item.get("Format", "XML") == "XML":
        values = np.array((item.text or "").split(), float)
        return (values if kind == "f" else values.astype(np.int64)).reshape(shape)
    file, name = _source(path, item)
    if not file.is_file():
        raise InputError(f"its arrays are in {file.name}, which is not beside it.")
    if item.get("Format") != "HDF":
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{kind}{item.get('Precision', '4')}"
        return np.fromfile(file, dtype, np.prod(shape), offset=int(item.get("Seek", 0))).reshape(
            shape
        )
    import h5py

    with h5py.File(file, "r", locking=False) as content:
        return np.asarray(content[name]).reshape(shape)
