"""Whatever a user has for a geometry, behind one interface that makes domains."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from nls_fem.errors import InputError
from nls_fem.geometry import reference
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.validity import require_flat, require_valid
from nls_fem.runtime.parallel import Comm, joined, on_root, together
from nls_fem.settings.values import Positive, checked

type GeometryLike = Geometry | Domain | dmesh.Mesh | str | os.PathLike[str] | Any
_NO_CORNERS = np.zeros((0, 3))


class Geometry:
    """A shape that can be meshed at any size, or a mesh that is used as it is. Collective.

    Args:
        source: A .geo, .msh, .step or .brep file, `gmsh.model` (read on rank 0), a
            `dolfinx.mesh.Mesh` or a `Domain`.
        scale: Multiplies the coordinates of a file or a Gmsh model.
        comm: The ranks that share the mesh. A DOLFINx mesh brings its own.
    """

    def __init__(
        self, source: GeometryLike, *, scale: float = 1.0, comm: Comm = MPI.COMM_WORLD
    ) -> None:
        scale = checked("scale", Positive, scale)
        self.source, self.scale, self.comm = source, scale, comm
        self.is_mesh = isinstance(source, Domain | dmesh.Mesh)
        self._cells: Cells | None = None
        if not self.is_mesh:
            self.coarse = self._generate(None, _NO_CORNERS)
            return
        if scale != 1:
            raise InputError("scale applies to files and Gmsh models, not to a DOLFINx mesh.")
        self.coarse = source if isinstance(source, Domain) else Domain(source)
        self.comm = self.coarse.comm
        if self.coarse.mesh.geometry.dim > self.coarse.dim:
            points = joined(self.comm, self.coarse.mesh.geometry.x)
            try:
                require_flat(points, self.coarse.dim)
            except InputError as error:
                raise InputError(f"The mesh cannot be used: {error}") from None

    def __repr__(self) -> str:
        return (
            f"Geometry of {'a mesh' if self.is_mesh else 'a shape, coarsely meshed'}. {self.coarse}"
        )

    def domain(self, size: float | None = None) -> Domain:
        """The domain, with cells of about this size unless the source is a mesh already."""
        size = checked("size", Positive | None, size)
        if size is None or self.is_mesh:
            return self.coarse
        corners = self.coarse.wall.reentrant_corners if self.coarse.dim == 2 else _NO_CORNERS
        return self._generate(size / self.scale, corners / self.scale)

    @cached_property
    def can_refine(self) -> bool:
        return not isinstance(self.source, Domain | dmesh.Mesh)

    def refined(self, parts: int) -> Domain:
        """The survey's mesh, which Gmsh must have read, with every edge cut in `parts`."""
        cells = self._cells
        return self._distribute(cells.refined(parts) if cells else None)

    def _generate(self, size: float | None, corners: np.ndarray) -> Domain:
        cells, is_mesh = on_root(self.comm, lambda: self._read(size, corners)) or (None, None)
        self.is_mesh = self.comm.bcast(is_mesh)
        if size is None:
            self._cells = cells
        return self._distribute(cells)

    def _read(self, size: float | None, corners: np.ndarray) -> tuple[Cells, bool]:
        from nls_fem.geometry import mesher  # Gmsh is slow to load, and only this rank needs it

        if isinstance(self.source, str | os.PathLike):
            cells, is_mesh = mesher.read_file(Path(self.source), size, corners)
        elif hasattr(self.source, "getPhysicalGroups"):
            try:
                cells, is_mesh = mesher.read_model(self.source, size, corners)
            except InputError as error:
                raise InputError(f"{self._name}: {error}") from None
        else:
            kind = type(self.source).__name__
            raise InputError(f"A geometry is a file, a Gmsh model or a DOLFINx mesh, not {kind}.")
        return replace(cells, nodes=cells.nodes * self.scale), is_mesh

    @property
    def _name(self) -> str:
        return str(self.source) if isinstance(self.source, str | os.PathLike) else "The Gmsh model"

    def _distribute(self, cells: Cells | None) -> Domain:
        """Partition rank 0's cells over the ranks."""
        head, x, connectivity = None, np.zeros((0, 3)), None
        with together(self.comm):
            if cells is not None:
                try:
                    x, connectivity = cells.joined()
                    require_valid(cells, connectivity)
                except InputError as error:
                    raise InputError(f"{self._name}: {error}") from None
                if (straight := cells.straightened()) is not cells:
                    cells, (x, connectivity) = straight, straight.joined()
                used = np.flatnonzero(np.abs(x).max(0) > 1e-12 * np.ptp(x, axis=0).max())
                groups = {name: np.argwhere(mask) for name, mask in cells.groups.items()}
                head = cells.kind.name, cells.order, int(used[-1]) + 1, groups, cells.notes
        kind, order, gdim, groups, notes = self.comm.bcast(head)
        mesh = create_mesh(self.comm, basix.CellType[kind], order, x[:, :gdim], connectivity)
        domain = Domain(mesh, {name: _local_facets(mesh, pairs) for name, pairs in groups.items()})
        domain.notes = notes
        return domain


def as_geometry(source: GeometryLike) -> Geometry:
    return source if isinstance(source, Geometry) else Geometry(source)


def create_mesh(
    comm: Comm, kind: basix.CellType, order: int, x: np.ndarray, connectivity: np.ndarray | None
) -> dmesh.Mesh:
    """A mesh from each rank's share of the nodes and of the cells, which may be none."""
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", kind, order, lagrange_variant=variant, shape=(x.shape[1],))
    if connectivity is None:
        connectivity = np.zeros((0, element.basix_element.dim), np.int64)
    return dmesh.create_mesh(comm, connectivity, ufl.Mesh(element), np.ascontiguousarray(x))


def _local_facets(mesh: dmesh.Mesh, pairs: np.ndarray) -> np.ndarray:
    """This rank's facets among pairs of an input cell and one of its sides."""
    dim, sides = mesh.topology.dim, len(reference.facet_vertices(mesh.basix_cell()))
    mesh.topology.create_connectivity(dim, dim - 1)
    keys = np.asarray(mesh.topology.original_cell_index)[:, None] * sides + np.arange(sides)
    return mesh.topology.connectivity(dim, dim - 1).array[np.isin(keys.ravel(), pairs @ [sides, 1])]
