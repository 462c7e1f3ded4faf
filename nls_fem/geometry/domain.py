"""A distributed mesh with its wall and the wall's named groups."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from nls_fem.geometry import reference
from nls_fem.geometry.wall import Wall
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Comm, allgather, allreduce, ranks_of
from nls_fem.settings.values import require_type

type Tags = Mapping[str, np.ndarray] | dmesh.MeshTags | None
REGULAR_SIMPLEX = {1: 1.0, 2: 3**0.5 / 4, 3: 2**0.5 / 12}  # volumes at unit edge
LEAST_EXTENT = 1e-6  # of the domain's half-width: a coordinate that varies less is constant


class Domain:
    """A DOLFINx mesh, with names for parts of its wall and for its materials. Collective.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved.
        groups: For each name, this rank's facet indices, as from `MeshTags.find`. Or the
            `MeshTags` themselves, whose values then are the names.
        materials: The same for cells.
    """

    def __init__(self, mesh: dmesh.Mesh, groups: Tags = None, materials: Tags = None) -> None:
        require_type("mesh", mesh, dmesh.Mesh, "Geometry reads files and Gmsh models.")
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh must have double-precision coordinates.")
        if mesh.basix_cell().name in ("prism", "pyramid"):
            raise InputError("Give prisms and pyramids as a Gmsh file or model, to be converted.")
        self.mesh = mesh
        self.dim = mesh.topology.dim
        self.comm: Comm = ranks_of(mesh)
        self.notes: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()  # about what the geometry asks for and does not get
        self._spaces: dict[int, fem.FunctionSpace] = {}
        self.wall = Wall(mesh)
        self.groups = {
            name: allgather(self.comm, np.isin(self.wall.own_facets, facets))
            for name, facets in self._named("groups", groups, self.dim - 1).items()
        }
        cells = mesh.topology.index_map(self.dim)
        self.cells = cells.size_global
        self.materials = {  # masks of this rank's own cells
            name: np.isin(np.arange(cells.size_local), members)
            for name, members in self._named("materials", materials, self.dim).items()
        }
        self.physical = np.ones(cells.size_local, bool)  # the cells outside any absorbing layer
        self.joins: tuple[np.ndarray, ...] = ()  # those that the geometry declares
        self.order = mesh.ufl_domain().ufl_coordinate_element().degree
        volumes = self.cell_volumes()
        self.volume = float(allreduce(self.comm, volumes.sum()))
        self.boundary = float(self.wall.measures.sum())
        points = self.wall.nodes.reshape(-1, 3)
        self.bounds = np.array([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
        self._material_volumes = {
            name: float(allreduce(self.comm, volumes @ mask))
            for name, mask in self.materials.items()
        }

    def _named(self, key: str, tags: Tags, dim: int) -> Mapping[str, np.ndarray]:
        if not isinstance(tags, dmesh.MeshTags):
            return {str(name): members for name, members in (tags or {}).items()}
        if tags.dim != dim:
            raise InputError(f"{key} must tag entities of dimension {dim}, not {tags.dim}.")
        values = np.unique(allgather(self.comm, np.unique(tags.values)))
        return {str(value): tags.find(value) for value in values}

    def __repr__(self) -> str:
        extent = " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in self._extent[self.axes])
        groups = f", wall groups {list(self.groups)[:12]}" if self.groups else ""
        return f"Domain: {self.cells} cells ({self.mesh.basix_cell().name}) in {extent}{groups}"

    @property
    def axes(self) -> np.ndarray:
        """The coordinates that vary within the domain."""
        return np.flatnonzero(np.ptp(self.bounds, axis=0) > LEAST_EXTENT * self.length)

    @property
    def is_flat(self) -> bool:
        """Whether it has as many coordinates as dimensions, unlike a tilted plane."""
        return self.dim == self.mesh.geometry.dim

    @cached_property
    def length(self) -> float:
        """The unit of length in the scaled problem: half the longest side of the bounding box."""
        return float(np.ptp(self.bounds, axis=0).max() / 2)

    @cached_property
    def cell_size(self) -> float:
        """The edge of a regular cell with the mean volume."""
        simplex = self.mesh.basix_cell() in reference.SIMPLICES
        unit = REGULAR_SIMPLEX[self.dim] if simplex else 1.0
        return (self.volume / self.cells / unit) ** (1 / self.dim)

    def space(self, degree: int) -> fem.FunctionSpace:
        """The Lagrange space of a degree. Collective."""
        if degree not in self._spaces:
            self._spaces[degree] = fem.functionspace(self.mesh, ("Lagrange", degree))
        return self._spaces[degree]

    def adopt(self, space: fem.FunctionSpace) -> int:
        """Let a user's space be the one of its degree, and return that degree."""
        element = space.ufl_element()
        if space.mesh is not self.mesh:
            raise InputError("The space lives on another mesh than the domain.")
        if element.family_name != "P" or element.discontinuous or element.reference_value_shape:
            raise InputError("The space must be one of scalar, continuous Lagrange elements.")
        self._spaces[element.degree] = space
        return element.degree

    def cell_nodes(self) -> tuple[reference.Lagrange, np.ndarray]:
        """The geometry's element, and the nodes [cell, node, xyz] of this rank's own cells."""
        geometry = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        element = reference.Lagrange(self.mesh.basix_cell(), self.order, geometry.lagrange_variant)
        own = self.mesh.geometry.dofmaps[0][: len(self.physical)]
        return element, self.mesh.geometry.x[own]

    def cell_volumes(self) -> np.ndarray:
        element, nodes = self.cell_nodes()
        points, weights = reference.quadrature(self.mesh.basix_cell(), self.dim * self.order)
        return reference.stretch(reference.jacobians(element.tabulate(points)[1], nodes)) @ weights

    def facets_in(self, names: Sequence[str] | None, key: str = "boundary") -> np.ndarray:
        """A mask of the wall's facets in any of the groups, or of all of them."""
        if names is None:
            return np.ones(len(self.wall.nodes), bool)
        known = [name for name, mask in self.groups.items() if mask.any()]
        names = [resolved(name, known, f"{key}: the wall has no group") for name in names]
        if not names:
            raise InputError("boundary: name at least one group, or leave the key out.")
        return np.any([self.groups[name] for name in names], axis=0)

    @property
    def _extent(self) -> np.ndarray:
        """Each coordinate's range, with zeros in the place of rounding errors."""
        return np.where(np.abs(self.bounds) < 1e-13 * self.length, 0.0, self.bounds).T

    def describe(self) -> dict[str, Any]:
        """Dimension, cells, measures, extent, groups and notes, as `nls-fem mesh` tells them."""
        measures = {name: float(self.wall.measures @ mask) for name, mask in self.groups.items()}
        return {
            "dim": self.dim,
            "cells": self.cells,
            "cell_type": self.mesh.basix_cell().name,
            "order": self.order,
            "volume": _shown(self.volume),
            "boundary": _shown(self.boundary),
            "extent": self._extent.tolist(),
            "groups": {name: _shown(measure) for name, measure in measures.items() if measure},
            "materials": {name: _shown(own) for name, own in self._material_volumes.items()},
            "notes": [*self.notes, *self.warnings],
        }


def _shown(measure: float) -> float:
    """Without the rounding errors of its quadrature."""
    return float(f"{measure:.13g}")


def resolved(name: str, known: Sequence[str], lacking: str) -> str:
    """The known name that is meant, in whatever letter case, or an error that lists them all."""
    alike = [other for other in known if other.lower() == name.lower()]
    if name in known:
        return name
    if len(alike) == 1:
        return alike[0]
    close = difflib.get_close_matches(name, known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{lacking} named {name!r}.{hint} It has {list(known) or 'none'}.")
