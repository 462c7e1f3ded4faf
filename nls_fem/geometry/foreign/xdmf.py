"""XDMF files. Of a series, the first mesh is taken.

meshio names the cells here, but its reader takes only one grid, and no mixed quadratic cells.
VTK's reader crashes on the files in which DOLFINx stores tags.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nls_fem.geometry.foreign.listing import SHAPES, Block, Listing, joined, shape_of
from nls_fem.geometry.foreign.vtk import tags_among
from nls_fem.runtime.errors import InputError


def read(path: Path) -> Listing:
    grids = ElementTree.parse(path).findall("Domain/Grid")
    meshes = (list(_pieces(grid)) for grid in grids)
    pieces = next(filter(None, meshes), [])
    if not pieces:
        raise InputError("it holds no grid with both a Topology and a Geometry.")
    # DOLFINx writes each set of tags as a further grid on the mesh's own points.
    further = [grid for grid in grids if _cells(grid) and grid not in pieces]
    tags = [grid for grid in further if grid.find("Geometry") is None]
    listings = [_listing(path, grid, tags if grid is pieces[0] else []) for grid in pieces]
    whole = joined(listings)
    for grid in (grid for grid in further if grid not in tags):
        other = _listing(path, grid, [])
        if other.dim == whole.dim and not np.array_equal(other.points, whole.points):
            raise InputError(
                "it holds several meshes, in no Collection that would make them one. Save the "
                "one to use by itself."
            )
    return whole


def companions(path: Path) -> list[Path]:
    items = ElementTree.parse(path).iter("DataItem")
    return [_source(path, item)[0] for item in items if item.get("Format", "XML") != "XML"]


def _kind(element: Element, key: str, default: str = "") -> str:
    return (element.get(key) or element.get("Type") or default).lower()


def _cells(grid: Element) -> list[Element]:
    """Its Topology, if it has a real one."""
    parts = grid.findall("Topology")
    return [part for part in parts if _kind(part, "TopologyType") != "notopology"]


def _pieces(grid: Element) -> Iterator[Element]:
    """The grids that together make a grid's first mesh. A collection is spatial by default."""
    inner = grid.findall("Grid")
    if _cells(grid) and grid.find("Geometry") is not None:
        yield grid
    elif inner and _kind(grid, "CollectionType") == "temporal":
        yield from _pieces(inner[0])
    elif inner:
        if grid.find("{*}include") is not None:
            raise InputError("a piece of its Collection comes by xi:include, which is not read.")
        for part in inner:
            yield from _pieces(part)


def _listing(path: Path, mesh: Element, tag_grids: list[Element]) -> Listing:
    def arrays(element: Element) -> list[np.ndarray]:
        return [_array(path, item) for item in element.findall("DataItem")]

    geometry = mesh.findall("Geometry")[0]
    layout = _kind(geometry, "GeometryType", "xyz")
    if layout not in ("x", "xy", "xyz", "x_y", "x_y_z"):
        raise InputError(f"its GeometryType {layout.upper()} is not supported.")
    items = arrays(geometry)
    points = np.column_stack(items) if "_" in layout else items[0].reshape(-1, len(layout))
    listing = Listing(points, [])
    tagged: dict[str, list[tuple[Block, np.ndarray]]] = {}
    for grid in (mesh, *tag_grids):
        topology = _cells(grid)[0]
        blocks = list(_blocks(topology, arrays(topology)))
        found = grid.findall("Attribute[@Center='Cell']")
        values = {attribute.get("Name", ""): arrays(attribute)[0] for attribute in found}
        if grid is mesh:
            listing.blocks = [block for block, _ in blocks]
            values = tags_among(values)
        for name, tags in values.items():
            tagged.setdefault(name, []).extend((block, tags.ravel()[k]) for block, k in blocks)
    listing.name_tags(tagged)
    return listing


def _blocks(topology: Element, arrays: list[np.ndarray]) -> Iterator[tuple[Block, np.ndarray]]:
    """The elements by shape, each block with its places in the file's order."""
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

    kind = _kind(topology, "TopologyType")
    name, count = re.findall(r"^(.*?)_?(\d*)$", kind)[0]
    cells = {key.lower().split("_")[0]: cell for key, cell in xdmf_to_meshio_type.items()}
    if name not in (*cells, "mixed") or topology.get("Order"):
        raise InputError(f"its topology {kind!r}, or the Order of its nodes, is not supported.")
    numbers = arrays[0].astype(np.int64)
    first = int(topology.get("BaseOffset", 0))
    if name != "mixed":
        shape = shape_of(cells[name])
        own = numbers.shape[1] if numbers.ndim == 2 else SHAPES[shape][1]
        nodes = numbers.reshape(-1, int(count or topology.get("NodesPerElement") or own))
        yield (shape, nodes - first), np.arange(len(nodes))
        return
    stream = iter(numbers.ravel().tolist())
    found: dict[tuple[str, int], list[list[int]]] = {}
    for row, code in enumerate(stream):
        if (cell := xdmf_idx_to_meshio_type.get(code)) is None:
            raise InputError(f"it has cells of XDMF's type {code}, which is not supported.")
        size = next(stream, 0) if cell in ("vertex", "line") else num_nodes_per_cell[cell]
        found.setdefault((shape_of(cell), size), []).append([row, *islice(stream, size)])
    for (shape, _), rows in found.items():
        yield (shape, np.array(rows)[:, 1:] - first), np.array(rows)[:, 0]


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
        start = int(item.get("Seek", 0))
        return np.fromfile(file, dtype, np.prod(shape), offset=start).reshape(shape)
    import h5py

    with h5py.File(file, "r", locking=False) as content:
        return np.asarray(content[name]).reshape(shape)
