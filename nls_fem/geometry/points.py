"""The values of a space's fields at any points, in straight or curved cells."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry, la
from scipy import sparse

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.wall import components
from nls_fem.runtime.parallel import allgather, allreduce

POINTS_AT_ONCE = 50_000
ROUNDING = 2e-4  # of the domain's half-width: how far a quadratic wall may miss its curve
BETWEEN_MESHES = 0.02  # likewise: how far a point of another mesh of the domain may lie outside
BULGE = 0.1  # of the cell size: how far a curved cell may reach out of its nodes' box
NEWTON_STEPS = 5  # to a point's reference coordinates, unless the cell's map is affine


class PointValues:
    """Finds each point's cell, on whichever rank. Collective, with the same points on all.

    A point up to `slack` beyond the wall takes the value of the nearest cell's polynomial.
    With a vector `along` for each point, it gives the derivatives along those instead.
    """

    def __init__(
        self,
        domain: Domain,
        space: fem.FunctionSpace,
        x: np.ndarray,
        slack: float = ROUNDING,
        along: np.ndarray | None = None,
    ) -> None:
        self.space = space
        comm = domain.comm
        reach = slack * domain.length
        element, nodes = domain.cell_nodes()
        cell = np.zeros(len(x), int)
        local = np.zeros((len(x), domain.dim))
        distance = np.full(len(x), np.inf)
        own = np.flatnonzero(domain.physical).astype(np.int32)
        bulge = BULGE * domain.cell_size if domain.order > 1 else 0.0
        tree = geometry.bb_tree(domain.mesh, domain.dim, padding=reach + bulge, entities=own)
        for first in range(0, len(x) if len(own) else 0, POINTS_AT_ONCE):
            hits = geometry.compute_collisions_points(tree, x[first : first + POINTS_AT_ONCE])
            point = first + np.repeat(np.arange(len(hits.offsets) - 1), np.diff(hits.offsets))
            places, gaps = _pull_back(domain, element, nodes[hits.array], x[point])
            order = np.lexsort((gaps, point))
            found, best = np.unique(point[order], return_index=True)
            best = order[best]
            cell[found], local[found], distance[found] = hits.array[best], places[best], gaps[best]

        least = distance.copy()
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        owner = np.where(distance == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        self.inside = least <= reach
        mine = self.inside & (owner == comm.rank)
        dofs = space.dofmap.index_map
        derivatives = 0 if along is None else 1
        tables = space.element.basix_element.tabulate(derivatives, local[mine])[..., 0]
        table = tables[0]
        if along is not None:
            tangents = element.tabulate(local[mine])[1].swapaxes(0, 1) @ nodes[cell[mine]]
            table = np.einsum("pa,apn->pn", components(tangents, along[mine]), tables[1:])
        start = np.r_[0, np.cumsum(mine)] * table.shape[1]
        entries = table.ravel(), space.dofmap.list[cell[mine]].ravel(), start
        self._matrix = sparse.csr_array(entries, shape=(len(x), dofs.size_local + dofs.num_ghosts))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """A block on the owned dofs at the points (columns × points), with 0 outside."""
        return allreduce(self.space.mesh.comm, self._matrix @ with_ghosts(self.space, block)).T

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The transposed map, from columns × points to a block on the owned dofs."""
        index_map = self.space.dofmap.index_map
        vector = la.vector(index_map, len(weights), dtype=complex)
        vector.array[:] = (self._matrix.T @ weights.T).ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(-1, len(weights))[: index_map.size_local]


def transfer(
    domain: Domain, space: fem.FunctionSpace, block: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """A block at each rank's own points, which belong to another mesh of the domain. Collective."""
    comm = domain.comm
    values = PointValues(domain, space, allgather(comm, x), slack=BETWEEN_MESHES)(block).T
    return np.ascontiguousarray(np.split(values, np.cumsum(comm.allgather(len(x))))[comm.rank])


def sparse_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with these values [row, entry] in these columns [row, entry]."""
    start = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), start), shape=(len(values), width))


def with_ghosts(space: fem.FunctionSpace, block: np.ndarray) -> np.ndarray:
    """A block on the owned dofs, with rows for the ghosts too. Collective."""
    vector = la.vector(space.dofmap.index_map, block.shape[1], dtype=block.dtype)
    rows = vector.array.reshape(-1, block.shape[1])
    rows[: len(block)] = block
    vector.scatter_forward()
    return rows


def _pull_back(
    domain: Domain, element: reference.Lagrange, nodes: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point in its cell's reference coordinates, by Newton, and its distance from the cell."""
    simplex = domain.mesh.basix_cell() in reference.SIMPLICES
    local = np.tile(element.points.mean(0), (len(x), 1))
    moving = np.arange(len(x))
    for _ in range(1 if simplex and domain.order == 1 else NEWTON_STEPS):
        before, own = local[moving], nodes[moving]
        values, slopes = element.tabulate(before)
        gap = x[moving] - (values[:, None] @ own)[:, 0]
        local[moving] = np.clip(before + components(slopes.swapaxes(0, 1) @ own, gap), -0.3, 1.3)
        moving = moving[np.abs(local[moving] - before).max(1) > 1e-10]
        if not len(moving):
            break
    within = np.clip(local, 0, 1)
    if simplex:
        within /= np.maximum(within.sum(1, keepdims=True), 1)
    nearest = (element.tabulate(within)[0][:, None] @ nodes)[:, 0]
    return local, np.linalg.norm(x - nearest, axis=1)


def in_3d(x: np.ndarray) -> np.ndarray:
    """Points with zeros for the coordinates that they lack."""
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
