"""Fields at equally spaced nodes, as VTK, the stored results and the lattice hold them."""

from __future__ import annotations

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import sparse

from nls_fem.geometry.points import with_ghosts
from nls_fem.runtime.parallel import Comm

_VARIANT = basix.LagrangeVariant.equispaced


class Equispaced:
    """The nodes of some degree on a Lagrange space's mesh, numbered globally. Collective."""

    def __init__(self, source: fem.FunctionSpace, degree: int | None = None) -> None:
        self.source, mesh, element = source, source.mesh, source.element.basix_element
        self.kind = mesh.basix_cell()
        self.degree = degree or max(
            element.degree, mesh.ufl_domain().ufl_coordinate_element().degree
        )
        self.space = space = fem.functionspace(
            mesh, basix.ufl.element("P", self.kind, self.degree, lagrange_variant=_VARIANT)
        )
        self.index_map, self.reference = space.dofmap.index_map, space.element.basix_element.points
        self.size = self.index_map.size_local
        self.x = space.tabulate_dof_coordinates()
        every = space.dofmap.list
        self.cells = every[: mesh.topology.index_map(mesh.topology.dim).size_local].copy()

        # Each owned node takes its value from one local cell that has it.
        cell, node = np.divmod(np.unique(every, return_index=True)[1][: self.size], every.shape[1])
        values = element.tabulate(0, self.reference)[0, :, :, 0]
        values[np.abs(values) < 1e-12] = 0
        dofs = source.dofmap.index_map
        start = np.arange(self.size + 1) * values.shape[1]
        entries = values[node].ravel(), source.dofmap.list[cell].ravel(), start
        self.sampling = sparse.csr_array(
            entries, shape=(self.size, dofs.size_local + dofs.num_ghosts)
        )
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
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", kind, order, lagrange_variant=variant, shape=(x.shape[1],))
    if connectivity is None:
        connectivity = np.zeros((0, element.basix_element.dim), np.int64)
    return dmesh.create_mesh(comm, connectivity, ufl.Mesh(element), np.ascontiguousarray(x))


def nodal_space(
    comm: Comm, kind: basix.CellType, degree: int, x: np.ndarray, cells: np.ndarray | None
) -> fem.FunctionSpace:
    """A new mesh from each rank's nodes and cells, and the space with a dof at each node."""
    element = basix.ufl.element("P", kind, degree, lagrange_variant=_VARIANT)
    return fem.functionspace(create_mesh(comm, kind, degree, x, cells), element)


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
