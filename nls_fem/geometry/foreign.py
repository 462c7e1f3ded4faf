"""Meshes in other programs' formats: XDMF by DOLFINx, VTK by PyVista, and the rest by meshio."""

from __future__ import annotations

import contextlib
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from nls_fem.errors import InputError, ToolchainError
from nls_fem.geometry import reference, vtk_order
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.elements import extract_cells
from nls_fem.geometry.session import GmshError, session
from nls_fem.runtime.text import read_text

SUFFIXES = (".xdmf", ".xmf", ".vtk", ".vtu", ".pvtu", ".inp")
_TAGS = (
    "gmsh:physical",
    "CellEntityIds",
    "name_to_read",
    "cell_tags",
    "facet_tags",
    "tags",
    "markers",
)
# Abaqus's plane and heat-transfer elements that meshio 5.3 does not know.
_ABAQUS = {
    f"{family}{nodes}{option}": kind
    for family in ("CPS", "CPE", "CAX", "DC2D", "AC2D")
    for nodes, kind in {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8"}.items()
    for option in ("", "R", "H", "M")
}


def read(path: Path, scratch: Path) -> Cells:
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if path.suffix.lower() in (".xdmf", ".xmf"):
                return _read_xdmf(path, scratch)
            return (_read_abaqus if path.suffix.lower() == ".inp" else _read_vtk)(path, scratch)
    except (InputError, GmshError, ToolchainError):
        raise
    except (Exception, SystemExit) as error:  # each library has its own errors, and meshio exits
        raise InputError(f"damaged, or not a mesh in that format ({error!r})") from None


def _read_abaqus(path: Path, scratch: Path) -> Cells:
    import meshio.abaqus

    known = meshio.abaqus._abaqus.abaqus_to_meshio_type
    known.update(_ABAQUS | known)
    text = read_text(path)
    repeated = len(re.findall(r"(?im)^\*instance\b", text)) > 1
    if repeated or re.search(r"(?im)^\*instance\b.*\n\s*[-\d.]", text):
        raise InputError("its assembly moves or repeats parts. Write the input file without parts.")
    mesh = meshio.abaqus.read(path)
    for block in mesh.cells:
        if block.type == "line3":  # Abaqus has the midpoint second, and meshio leaves it there
            block.data = block.data[:, [0, 2, 1]]
    return _through_gmsh(mesh, scratch)


def _read_vtk(path: Path, scratch: Path) -> Cells:
    import pyvista

    grid = pyvista.read(path).cast_to_unstructured_grid()
    if not grid.n_cells:
        raise InputError("it holds no cells.")
    kinds = {code: kind for kind, (_, code) in vtk_order.CELL_CODES.items() if code > 60}
    if not np.isin(grid.celltypes, list(kinds)).all():
        return _through_gmsh(pyvista.to_meshio(grid), scratch)
    # Lagrange cells, as DOLFINx and this package write them. A rank's ghosts are another's cells.
    if "vtkGhostType" in grid.cell_data:
        grid = grid.extract_cells(grid.cell_data["vtkGhostType"] == 0)
    kind, nodes = kinds[grid.celltypes[0]], grid.cell_connectivity.reshape(grid.n_cells, -1)
    order = next(
        k for k in range(1, 11) if len(reference.Lagrange(kind, k).points) == nodes.shape[1]
    )
    nodes = nodes[:, np.argsort(vtk_order.node_order(kind, order))]
    return Cells(kind, order, np.asarray(grid.points, float)[nodes])


def _read_xdmf(path: Path, scratch: Path) -> Cells:
    from dolfinx import io as dolfinx_io

    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    if len(grids) < 2 and not any(
        "NodesPerElement" in t.attrib and g.get("GridType")
        for g in grids
        for t in g.findall("Topology")
    ):
        import meshio.xdmf

        return _through_gmsh(meshio.xdmf.read(path), scratch)
    # DOLFINx's own files hold a further grid for each set of tags, which meshio refuses.
    for item in root.iter("DataItem"):
        name = (item.text or "").strip().split(":")[0]
        if item.get("Format") == "HDF" and not (path.parent / name).is_file():
            raise InputError(f"its arrays are in {name}, which is not beside it.")
    with dolfinx_io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        mesh = file.read_mesh(name=grids[0].get("Name"))
        groups: dict[str, np.ndarray] = {}
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim, dim - 1)
        mesh.topology.create_connectivity(dim - 1, dim)
        facets = mesh.topology.connectivity(dim, dim - 1).array
        for grid in grids[1:]:
            if (tags := file.read_meshtags(mesh, grid.get("Name"))).dim == dim - 1:
                groups |= {
                    str(value): np.isin(facets, tags.find(value))
                    for value in np.unique(tags.values)
                    if value
                }
    (element, nodes), kind = (domain := Domain(mesh)).cell_nodes(), mesh.basix_cell()
    nodes = element.tabulate(reference.Lagrange(kind, domain.order).points)[0] @ nodes
    return Cells(
        kind,
        domain.order,
        nodes,
        {name: mask.reshape(len(nodes), -1) for name, mask in groups.items()},
    )


def _through_gmsh(mesh: Any, scratch: Path) -> Cells:
    """Gmsh knows every kind of cell. Sets and tags of facets become its physical groups."""
    import meshio

    dim = max(block.dim for block in mesh.cells)
    tags = next((mesh.cell_data[name] for name in _TAGS if name in mesh.cell_data), None)
    sets = {name: parts for name, parts in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    if tags is not None:
        values = np.unique(np.concatenate([np.ravel(part) for part in tags]))
        sets |= {
            f"{value:g}": [np.flatnonzero(part == value) for part in tags]
            for value in values
            if value > 0
        }
    blocks = [(block.type, block.data, 0) for block in mesh.cells if block.dim == dim]
    for number, parts in enumerate(sets.values(), 1):
        blocks += [
            (block.type, block.data[part], number)
            for block, part in zip(mesh.cells, parts, strict=False)
            if block.dim == dim - 1 and part is not None and len(part)
        ]
    numbers = [np.full(len(nodes), number) for _, nodes, number in blocks]
    points = np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    data = {"gmsh:physical": numbers, "gmsh:geometrical": [part + 1 for part in numbers]}
    meshio.gmsh.write(
        scratch / "mesh.msh",
        meshio.Mesh(points, [block[:2] for block in blocks], cell_data=data),
        "2.2",
    )
    with session() as gmsh:
        gmsh.merge(str(scratch / "mesh.msh"))
        cells = extract_cells(gmsh.model)
    return replace(
        cells, groups={list(sets)[int(number) - 1]: mask for number, mask in cells.groups.items()}
    )
