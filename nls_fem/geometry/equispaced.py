"""Fields at equally spaced nodes, as VTK, the stored results and the lattice hold them."""

from __future__ import annotations

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from nls_fem.geometry.points import sparse_rows, with_ghosts
from nls_fem.runtime.parallel import Comm


def equispaced_element(
    kind: basix.CellType, degree: int, shape: tuple[int, ...] | None = None
) -> ufl.AbstractFiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("P", kind, degree, lagrange_variant=variant, shape=shape)


class Equispaced:
    """The nodes of some degree on a Lagrange space's mesh, numbered globally. Collective."""

    def __init__(self, source: fem.FunctionSpace, degree: int | None = None) -> None:
        mesh = source.mesh
        element = source.element.basix_element
        order = mesh.ufl_domain().ufl_coordinate_element().degree
        self.source = source
        self.kind = mesh.basix_cell()
        self.degree = degree or max(element.degree, order)
        self.space = space = fem.functionspace(mesh, equispaced_element(self.kind, self.degree))
        self.index_map = space.dofmap.index_map
        self.reference = space.element.basix_element.points
        self.size = self.index_map.size_local
        self.x = space.tabulate_dof_coordinates()
        every = space.dofmap.list
        self.cells = every[: mesh.topology.index_map(mesh.topology.dim).size_local].copy()

        # Each owned node takes its value from one local cell that has it.
        cell, node = np.divmod(np.unique(every, return_index=True)[1][: self.size], every.shape[1])
        values = element.tabulate(0, self.reference)[0, :, :, 0]
        values[np.abs(values) < 1e-12] = 0
        dofs = source.dofmap.index_map
        width = dofs.size_local + dofs.num_ghosts
        self.sampling = sparse_rows(values[node], source.dofmap.list[cell], width)
        self.sampling.eliminate_zeros()

    def numbered(self, local: np.ndarray) -> np.ndarray:
        return self.index_map.local_to_global(local.ravel()).reshape(local.shape)

    def values(self, block: np.ndarray) -> np.ndarray:
        """A block on the source's owned dofs, at this rank's nodes."""
        return self.sampling @ with_ghosts(self.source, block)


def create_mesh(
    comm: Comm, kind: basix.CellType, order: int, x: np.ndarray, connectivity: np.ndarray | None
) -> dmesh.Mesh:
    """A mesh from each rank's share of the nodes and of the cells, which may be none."""
    element = equispaced_element(kind, order, (x.shape[1],))
    if connectivity is None:
        connectivity = np.zeros((0, element.basix_element.dim), np.int64)
    return dmesh.create_mesh(comm, connectivity, ufl.Mesh(element), np.ascontiguousarray(x))


def nodal_space(
    comm: Comm, kind: basix.CellType, degree: int, x: np.ndarray, cells: np.ndarray | None
) -> fem.FunctionSpace:
    """A new mesh from each rank's nodes and cells, and the space with a dof at each node."""
    mesh = create_mesh(comm, kind, degree, x, cells)
    return fem.functionspace(mesh, equispaced_element(kind, degree))


def node_numbers(space: fem.FunctionSpace) -> np.ndarray:
    """For each local dof of a `nodal_space`, the number that its node had in the input."""
    geometry, index_map = space.mesh.geometry, space.dofmap.index_map
    numbers = np.empty(index_map.size_local + index_map.num_ghosts, int)
    numbers[space.dofmap.list] = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    return numbers


def nodal_function(space: fem.FunctionSpace, values: np.ndarray, name: str) -> fem.Function:
    """The function in a `nodal_space` with these values at all the nodes."""
    function = fem.Function(space, name=name, dtype=values.dtype)
    function.x.array[:] = values[node_numbers(space)]
    return function
