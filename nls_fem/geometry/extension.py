"""The mesh that is computed on, where it is not the user's: joined round, or with a layer.

Periodic sides are joined in the topology, while each cell keeps its own coordinates. Every Lagrange
space on such a mesh is periodic, so no solver needs to know.
"""

from __future__ import annotations

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import common, cpp, fem
from dolfinx import mesh as dmesh

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import create_mesh, equispaced_element
from nls_fem.geometry.layer import STRETCH, Layer, layer_on
from nls_fem.geometry.periodic import cell_vertices, is_fine_enough, vertex_classes
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Comm, allgather, allreduce, ranks_of


class Extension(Domain):
    """A domain whose `periodic` facets are joined, with a layer on the `opened` ones. Collective.

    Attributes:
        parent: The user's domain, whose measures this one keeps.
        parent_facets: For each facet of the wall, the parent's that it is or continues, or −1.
        offsets: For this rank's cells, the layer's d n at each node; zero outside the layer.
    """

    def __init__(
        self,
        parent: Domain,
        joins: Sequence[np.ndarray],
        periodic: np.ndarray,
        opened: np.ndarray,
        degree: int,
    ) -> None:
        if periodic.any() and not is_fine_enough(parent, joins, periodic):
            raise InputError("periodic: the mesh needs three cells or more across each period.")
        comm = parent.comm
        wall = parent.wall
        kind = parent.mesh.basix_cell()
        classes = vertex_classes(parent, joins, periodic)
        element, own = parent.cell_nodes()
        equispaced = element.tabulate(reference.Lagrange(kind, parent.order).points)[0]
        nodes = allgather(comm, equispaced @ own)
        vertices = classes[cell_vertices(parent)]

        first = parent.mesh.topology.index_map(parent.dim).local_range[0]
        wall_cells = allgather(comm, first + wall.own_cells)
        facets = np.full((len(nodes), len(reference.facet_vertices(kind))), -1)
        facets[wall_cells, allgather(comm, wall.own_sides)] = wall.all
        origins = np.arange(len(nodes))
        offsets = np.zeros_like(nodes)
        if opened.any():
            layer = layer_on(parent, opened, classes, degree)
            feet = np.take_along_axis(wall.vertices[layer.facet], layer.corner, 1)
            numbers = np.r_[vertices, classes[feet] + layer.level * len(classes)]
            vertices = np.unique(numbers, return_inverse=True)[1]
            nodes = np.r_[nodes, layer.feet + layer.offsets / STRETCH]
            origins = np.r_[origins, wall_cells[layer.facet]]
            offsets = np.r_[offsets, layer.offsets]
            facets = np.r_[facets, _continued(parent, layer, feet, ~opened & ~periodic)]

        gdim = parent.mesh.geometry.dim
        super().__init__(_mesh(comm, kind, parent.order, vertices, nodes, gdim))
        inputs = np.asarray(self.mesh.topology.original_cell_index)[: len(self.physical)]
        self.parent = parent
        self._origins = origins[inputs]  # the parent's cell that each cell is, or stands on
        self.offsets = offsets[inputs]
        self.physical = inputs < parent.cells
        self.has_layer = bool(opened.any())
        own_facets = facets[inputs[self.wall.own_cells], self.wall.own_sides]
        self.parent_facets = allgather(comm, own_facets)
        self.groups = {name: self.inherited(mask) for name, mask in parent.groups.items()}
        self.materials = {
            name: allgather(comm, mask)[self._origins] for name, mask in parent.materials.items()
        }
        self.bounds, self.cells, self.cell_size = parent.bounds, parent.cells, parent.cell_size
        self.volume, self.boundary = parent.volume, parent.boundary
        self.notes, self.warnings = parent.notes, parent.warnings

    def inherited(self, values: np.ndarray) -> np.ndarray:
        """Values on the parent's facets, on this wall's. The layer's far side gets zeros."""
        return np.append(values, np.zeros(1, values.dtype))[self.parent_facets]

    def in_layer(self, space: fem.FunctionSpace) -> np.ndarray:
        """A mask of a space's owned dofs that lie beyond the parent's wall. Collective."""
        index_map = space.dofmap.index_map
        within = allgather(self.comm, _global_dofs(space)[self.physical].ravel())
        return ~np.isin(np.arange(*index_map.local_range), within)

    def dof_coordinates(self, space: fem.FunctionSpace) -> np.ndarray:
        """Those of the owned dofs. Of a joined dof's places it is one that no partition changes."""
        element, nodes = self.cell_nodes()
        x = element.tabulate(space.element.interpolation_points)[0] @ nodes
        x = allgather(self.comm, x).reshape(-1, 3)
        dofs = allgather(self.comm, _global_dofs(space)).ravel()
        whole = np.empty((dofs.max() + 1, 3))
        order = np.argsort(x @ [1, np.pi, np.e**2])  # by a direction along which few places tie
        whole[dofs[order]] = x[order]
        return whole[slice(*space.dofmap.index_map.local_range)]

    def parent_dofs(self, space: fem.FunctionSpace, parents: fem.FunctionSpace) -> np.ndarray:
        """For each local dof, the global one of the parent's space that it copies. Collective.

        A dof in the layer copies one of the cell that the layer stands on.
        """
        copied = allgather(self.comm, _global_dofs(parents))[self._origins]
        return _assigned(space, copied, self.physical)

    def restricted(self, space: fem.FunctionSpace, block: np.ndarray) -> np.ndarray:
        """A block on a Lagrange space's owned dofs, on those of the parent's space. Collective."""
        parents = self.parent.space(space.element.basix_element.degree)
        by_cell = np.zeros((self.parent.cells, space.dofmap.list.shape[1]), np.int64)
        by_cell[self._origins[self.physical]] = _global_dofs(space)[self.physical]
        own = slice(*self.parent.mesh.topology.index_map(self.dim).local_range)
        copied = _assigned(parents, allreduce(self.comm, by_cell)[own], self.parent.physical)
        return allgather(self.comm, block)[copied[: parents.dofmap.index_map.size_local]]


def _global_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Those of this rank's own cells: [cell, node]."""
    topology = space.mesh.topology
    local = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    return space.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)


def _assigned(space: fem.FunctionSpace, values: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """Values [own cell, node], at the local dofs. Where cells differ, a `preferred` one decides."""
    comm, index_map = ranks_of(space.mesh), space.dofmap.index_map
    dofs, values, preferred = (allgather(comm, a) for a in (_global_dofs(space), values, preferred))
    whole = np.empty(index_map.size_global, values.dtype)
    whole[dofs] = values
    whole[dofs[preferred]] = values[preferred]
    return whole[np.r_[np.arange(*index_map.local_range), index_map.ghosts]]


def _continued(parent: Domain, layer: Layer, feet: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """For each side of the layer's cells, the closed facet that it continues, or −1."""
    sides = reference.facet_vertices(parent.mesh.basix_cell())
    wall = parent.wall
    ridges = reference.facet_vertices(wall.kind) if wall.dim else ()
    by_ridge = {
        frozenset(wall.vertices[facet, ridge].tolist()): facet
        for facet in np.flatnonzero(closed)
        for ridge in ridges
    }
    under_sides = feet[:, sides].reshape(-1, sides.shape[1]).tolist()
    facets = [by_ridge.get(frozenset(vertices), -1) for vertices in under_sides]
    continued = np.array(facets).reshape(len(feet), len(sides))
    return np.where(np.all(layer.level[:, sides] == layer.level.max(), axis=2), -1, continued)


def _mesh(
    comm: Comm, kind: basix.CellType, order: int, vertices: np.ndarray, nodes: np.ndarray, gdim: int
) -> dmesh.Mesh:
    """The mesh whose cells share these vertices, but each have their own nodes."""
    places = np.zeros((vertices.max() + 1, gdim))
    if comm.rank > 0:
        places, vertices = places[:0], vertices[:0]
    topology = create_mesh(comm, kind, 1, places, vertices).topology
    inputs = np.asarray(topology.original_cell_index)
    x = nodes[inputs].reshape(-1, 3)
    element = equispaced_element(kind, order, (gdim,))
    geometry = dmesh.create_geometry(
        common.IndexMap(comm, len(x)),
        np.arange(len(x), dtype=np.int32).reshape(-1, nodes.shape[1]),
        fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(x[:, :gdim]),
        (inputs[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])).ravel(),
    )
    mesh = cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return dmesh.Mesh(mesh, ufl.Mesh(element))
