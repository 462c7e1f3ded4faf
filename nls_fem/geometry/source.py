"""Whatever a user has for a geometry, behind one interface that makes domains."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import wraps
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from nls_fem.geometry import joins, reference
from nls_fem.geometry.cells import CUT, Cells
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import create_mesh
from nls_fem.geometry.periodic import is_fine_enough
from nls_fem.geometry.recipe import Recipe
from nls_fem.geometry.refinement import refined
from nls_fem.geometry.slits import opened
from nls_fem.geometry.validity import require_flat, require_valid
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import guarded, together
from nls_fem.runtime.parallel import Comm, allgather, on_root, one_thread
from nls_fem.settings.values import FlagOrNames, Positive, checked

type GeometryLike = (
    Geometry | Domain | dmesh.Mesh | fem.FunctionSpace | str | os.PathLike[str] | Any
)
_NO_CORNERS = np.zeros((0, 3))
# The cells that Gmsh makes on one rank; a finer mesh is refined from them on all. Refined
# tetrahedra are uneven, and have about twice the phase error.
MOST_CELLS, MOST_SOLID_CELLS = 20_000, 200_000
MESHING = 4  # the format version since which meshes are made so
MOST_REFINEMENTS = 6  # of a mesh that is too coarse for its period
SHRINKING = 1.4  # of the cell size in each of those, unless a given mesh is cut in halves
ROUNDING_UP = 0.2  # is added to the number of parts of an edge before that is rounded


class Geometry:
    """A shape that can be meshed at any size, or a mesh that is used as it is. Collective.

    Args:
        source: A script, CAD or mesh file, `gmsh.model` (read on rank 0), a `dolfinx.mesh.Mesh`, a
            Lagrange space or a `Domain`. A file or a model is copied as it is now.
        scale: Multiplies the coordinates of a file or a Gmsh model.
        comm: The ranks that share the mesh. A DOLFINx mesh brings its own.
        slits: The named groups inside the domain that are walls on both sides. True makes walls of
            all of them, and of any crack in a mesh.
    """

    def __init__(
        self,
        source: GeometryLike,
        *,
        scale: float = 1.0,
        comm: Comm = MPI.COMM_WORLD,
        slits: bool | Sequence[str] | None = None,
    ) -> None:
        self.scale = checked("scale", Positive, scale)
        self.comm = comm
        self.slits = checked("slits", FlagOrNames | None, slits)
        self.degree: int | None = None  # that of a user's own space
        if isinstance(source, fem.FunctionSpace):
            space = source
            source = Domain(space.mesh)
            self.degree = source.adopt(space)
        self.is_mesh = isinstance(source, Domain | dmesh.Mesh)
        self.can_refine = not self.is_mesh  # a user's Functions live on their own mesh
        self._cells: Cells | None = None
        self._most_cells: float | None = None  # unless an old checkpoint asks for another
        self._joins: tuple[np.ndarray, ...] = ()
        if self.can_refine:
            self._recipe = on_root(comm, lambda: Recipe(source, self.scale))
            self.coarse = self._generate(None, _NO_CORNERS)
            return
        if scale != 1 or slits:
            raise InputError(
                "scale and slits apply to files and Gmsh models, not to a DOLFINx mesh."
            )
        self.coarse = source if isinstance(source, Domain) else Domain(source)
        self.comm = self.coarse.comm
        if self.coarse.mesh.geometry.dim > self.coarse.dim:
            points = allgather(self.comm, self.coarse.mesh.geometry.x)
            try:
                require_flat(points, self.coarse.dim)
            except InputError as error:
                raise InputError(f"The mesh cannot be used: {error}") from None

    def __repr__(self) -> str:
        kind = "a mesh" if self.is_mesh else "a shape, coarsely meshed"
        return f"Geometry of {kind}. {self.coarse}"

    def _periodic(self, used: tuple[np.ndarray, ...]) -> Geometry:
        """The same, but its meshes match across these joins, with enough cells in between."""
        other = copy(self)
        other._joins = used
        return other

    def domain(self, size: float | None = None) -> Domain:
        """The domain, with cells of about this size unless the source is a mesh already."""
        size = checked("size", Positive | None, size)
        if size is None or self.is_mesh:
            return self.coarse
        corners = self.coarse.wall.reentrant_corners if self.coarse.dim == 2 else _NO_CORNERS
        cells = self.coarse.cells * (self.coarse.cell_size / size) ** self.coarse.dim
        most = self._most_cells or (MOST_SOLID_CELLS if self.coarse.dim == 3 else MOST_CELLS)
        parts = math.ceil((cells / most) ** (1 / self.coarse.dim))
        if parts <= 1:
            return self._generate(size / self.scale, corners / self.scale)
        return refined(self._generate(parts * size / self.scale, corners / self.scale), parts)

    def _mesh_as_in_format(self, version: int) -> None:
        """Make the meshes that a checkpoint belongs to. In version 2, Gmsh alone made them."""
        self._most_cells = {2: math.inf, 3: MOST_CELLS}.get(version)
        if version == 2 and self._recipe is not None:
            self._recipe.node_precision = 1e-9

    def parts(self, size: float | None) -> int:
        """Into how many a given mesh's edges are cut to come near a size."""
        if not (size and self.can_refine):
            return 1
        return max(round(self.coarse.cell_size / size + ROUNDING_UP), 1)

    def resolving(self, size: float | None) -> Domain:
        """Like `domain`, but a mesh from a file or from Gmsh is cut up, which keeps its shape."""
        if not (self._joins and self.can_refine):
            return self._resolving(size)
        size = size or self.coarse.cell_size
        for _ in range(MOST_REFINEMENTS):
            domain = self._resolving(size)
            if is_fine_enough(domain, self._joins):
                break
            size = min(size, domain.cell_size) / (2 if self.is_mesh else SHRINKING)
        return domain

    def _resolving(self, size: float | None) -> Domain:
        parts = self.parts(size)
        if not self.is_mesh or parts == 1:
            return self.domain(size)
        return self._distribute(None if self._cells is None else self._cells.refined(parts))

    def _generate(self, size: float | None, corners: np.ndarray) -> Domain:
        cells = None
        with together(self.comm):
            if self._recipe is not None:  # on rank 0
                # A geometry that declares joins is meshed alike across them anyway.
                declared = self._joins and self.coarse.joins
                alike = () if declared else joins.scaled(self._joins, 1 / self.scale)
                cells, self.is_mesh = self._recipe.cells(size, corners, alike)
                scaled_joins = joins.scaled(cells.joins, self.scale)
                cells = replace(cells, nodes=cells.nodes * self.scale, joins=scaled_joins)
                with self._recipe.blamed():
                    cells = opened(cells, self.slits)
        self.is_mesh = self.comm.bcast(self.is_mesh)
        if size is None:
            self._cells = cells
        return self._distribute(cells)

    def _distribute(self, cells: Cells | None) -> Domain:
        """Partition rank 0's cells over the ranks."""
        x = np.zeros((0, 3))
        connectivity = header = None
        with together(self.comm):
            if cells is not None and self._recipe is not None:
                cells = cells.straightened()
                x, connectivity = cells.joined()
                with self._recipe.blamed():
                    require_valid(cells, connectivity)
                used_axes = np.flatnonzero(np.abs(x).max(0) > 1e-12 * np.ptp(x, axis=0).max())
                gdim = int(used_axes[-1]) + 1
                groups = {k: np.flatnonzero(mask) for k, mask in cells.groups.items() if k != CUT}
                remarks = cells.notes, cells.warnings, cells.joins
                header = cells.kind.name, cells.order, gdim, groups, cells.materials, remarks
        kind, order, gdim, groups, materials, remarks = self.comm.bcast(header)
        mesh = create_mesh(self.comm, basix.CellType[kind], order, x[:, :gdim], connectivity)
        origin = np.asarray(mesh.topology.original_cell_index)
        domain = Domain(
            mesh,
            {name: _local_facets(mesh, members) for name, members in groups.items()},
            {name: np.flatnonzero(mask[origin]) for name, mask in materials.items()},
        )
        domain.notes, domain.warnings, domain.joins = remarks
        return domain


def collective[**P, T](call: Callable[P, T]) -> Callable[P, T]:
    """Make a public call keep BLAS to one thread, and stop all ranks if it fails on any.

    Its ranks are those of its first argument that has a mesh, or else all.
    """

    @wraps(call)
    def guarded_call(*arguments: P.args, **keywords: P.kwargs) -> T:
        known = (_ranks(argument) for argument in (*arguments, *keywords.values()))
        comm = next((ranks for ranks in known if ranks is not None), MPI.COMM_WORLD)
        with one_thread(), guarded(comm):
            return call(*arguments, **keywords)

    return guarded_call


def _ranks(holder: object) -> Comm | None:
    if isinstance(holder, Geometry | Domain | dmesh.Mesh):
        return holder.comm
    parts = (getattr(holder, name, None) for name in ("mesh", "domain", "space"))
    return next((_ranks(part) for part in parts if part is not None), None)


def as_geometry(source: GeometryLike) -> Geometry:
    return source if isinstance(source, Geometry) else Geometry(source)


def rectangle(comm: Comm, x: np.ndarray, y: np.ndarray) -> Domain:
    """The mesh of quadrilaterals between these grid lines. Collective."""
    cells = [len(x) - 1, len(y) - 1]
    grid = dmesh.create_rectangle(comm, [[0, 0], cells], cells, dmesh.CellType.quadrilateral)
    for k, lines in enumerate((x, y)):
        grid.geometry.x[:, k] = lines[np.rint(grid.geometry.x[:, k]).astype(int)]
    return Domain(grid)


def _local_facets(mesh: dmesh.Mesh, members: np.ndarray) -> np.ndarray:
    """This rank's facets among some flat indices into an array [input cell, side]."""
    dim = mesh.topology.dim
    sides = len(reference.facet_vertices(mesh.basix_cell()))
    mesh.topology.create_connectivity(dim, dim - 1)
    keys = np.asarray(mesh.topology.original_cell_index)[:, None] * sides + np.arange(sides)
    return mesh.topology.connectivity(dim, dim - 1).array[np.isin(keys.ravel(), members)]
