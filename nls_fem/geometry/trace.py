"""The traces of a Lagrange space on the wall, broken at corners, whole on every rank."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from scipy import sparse

from nls_fem.geometry import reference
from nls_fem.geometry.cells import occurrences
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import sparse_rows
from nls_fem.runtime.parallel import allgather


class Trace:
    """Functions on the wall that are continuous within each patch. The constructor is collective.

    Lengths are in units of the domain's `length`. `dispersion` is A [own cell, node, axis, axis],
    unless it is the identity.
    """

    def __init__(
        self, domain: Domain, space: fem.FunctionSpace, dispersion: np.ndarray | None = None
    ) -> None:
        parent = space.element.basix_element
        self.wall = wall = domain.wall
        self.length = domain.length
        self.degree = parent.degree
        self.element = reference.Lagrange(wall.kind, parent.degree, parent.lagrange_variant)
        placed = reference.on_facets(domain.mesh.basix_cell(), self.element.points)
        closure = reference.matching(placed, parent.points)[wall.own_sides]
        local = np.take_along_axis(space.dofmap.list[wall.own_cells], closure, 1)
        self._normal_dispersion = np.ones((len(wall.nodes), closure.shape[1]))  # νᵀ A ν
        if dispersion is not None:
            tensors = allgather(domain.comm, dispersion[wall.own_cells[:, None], closure])
            normals = np.stack([wall.at(wall.all, point)[1] for point in self.element.points], 1)
            normals = normals[..., : tensors.shape[-1]]
            self._normal_dispersion = np.einsum("fni,fnij,fnj->fn", normals, tensors, normals)
        index_map = space.dofmap.index_map
        dofs = allgather(domain.comm, index_map.local_to_global(local.ravel()).reshape(local.shape))

        keys = wall.patches[:, None] * index_map.size_global + dofs
        keys, nodes = np.unique(keys, return_inverse=True)
        self.nodes = nodes.reshape(dofs.shape)  # [facet, node of the facet]
        self.size = len(keys)
        self.x = np.empty((self.size, 3))
        self.x[self.nodes] = wall.positions(self.element.points)
        self.dof = np.unique(keys % index_map.size_global, return_inverse=True)[1]  # of each node
        dof = keys % index_map.size_global - index_map.local_range[0]
        mine = np.flatnonzero((dof >= 0) & (dof < index_map.size_local))
        # Adds the values at wall nodes into this rank's rows; a dof at a corner has several nodes.
        self.to_owned = sparse.csr_array(
            (np.ones(len(mine)), (dof[mine], mine)), shape=(index_map.size_local, self.size)
        )

    def owned_on(self, facets: np.ndarray) -> np.ndarray:
        """A mask of this rank's dofs that lie on the closure of a mask of facets."""
        return self.to_owned @ self.nodes_on(facets) > 0

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        return np.bincount(self.nodes[facets].ravel(), minlength=self.size) > 0

    def rim(self, facets: np.ndarray) -> np.ndarray:
        """A mask of the nodes where a mask of facets ends or meets a corner."""
        wall = self.wall
        rim = np.zeros(self.size, bool)
        if self.element.element is not None:
            keys = wall.patches[facets, None] * (wall.ridges.max() + 1) + wall.ridges[facets]
            facet, side = np.nonzero(occurrences(np.unique(keys, return_inverse=True)[1]) == 1)
            closures = np.array(self.element.element.entity_closure_dofs[wall.dim - 1])
            rim[np.take_along_axis(self.nodes[facets][facet], closures[side], 1)] = True
        return rim

    def matrices(self, facets: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The mass and the Laplace–Beltrami stiffness matrix of a mask of facets."""
        points, weights = reference.quadrature(self.wall.kind, 2 * self.degree + 2)
        values, slopes = self.element.tabulate(points)
        metric = self.wall.metric(points)[facets] / self.length**2
        area = np.sqrt(np.linalg.det(metric)) * weights
        mass = np.tensordot(area, np.einsum("pi,pj->pij", values, values), 1)
        products = np.einsum("api,bpj->pabij", slopes, slopes)
        stiffness = np.tensordot(np.linalg.inv(metric) * area[..., None, None], products, 3)
        return self.assemble(facets, mass), self.assemble(facets, stiffness)

    def flux_mass(self, facets: np.ndarray) -> sparse.csr_array:
        """The mass matrix under the weight νᵀ A ν, which takes ∂u/∂ν to the weak form's load."""
        points, weights = reference.quadrature(self.wall.kind, 2 * self.degree + 2)
        values = self.element.tabulate(points)[0]
        area = np.sqrt(np.linalg.det(self.wall.metric(points)[facets] / self.length**2)) * weights
        area *= self._normal_dispersion[facets] @ values.T
        return self.assemble(facets, np.tensordot(area, np.einsum("pi,pj->pij", values, values), 1))

    def assemble(self, facets: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(self.nodes[facets, :, None], self.nodes[facets, None])
        entries = blocks.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(self.size, self.size))

    def sampling(self, facets: np.ndarray, points: np.ndarray) -> sparse.csr_array:
        """The matrix that evaluates a function at one reference point of each given facet."""
        return sparse_rows(self.element.tabulate(points)[0], self.nodes[facets], self.size)
