"""The wall of a mesh, whole, on every rank. It is one dimension smaller than everything else."""

from __future__ import annotations

from functools import cached_property

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from nls_fem.geometry import reference
from nls_fem.geometry.cells import (
    equal_pairs,
    label_coincident,
    label_linked,
    label_sets,
    occurrences,
)
from nls_fem.geometry.reference import Lagrange
from nls_fem.runtime.parallel import allgather, ranks_of

CORNER = np.radians(35)  # a sharper turn between facets is a corner; a gentler one, a coarse curve
TIP = np.radians(179)  # a turn at which the wall runs back along itself, as round a slit
NEWTON_STEPS = 6  # to the nearest point of a facet


class Wall:
    """The exterior facets, found from the topology. Only the constructor is collective."""

    def __init__(self, mesh: dmesh.Mesh) -> None:
        topology = mesh.topology
        comm = ranks_of(mesh)
        dim = mesh.topology.dim
        cell_kind = mesh.basix_cell()
        self.kind = reference.facet_kind(cell_kind)
        self.dim = dim - 1
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        sides_of_cell = reference.facet_vertices(cell_kind)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides_of_cell))
        self.own_facets = _lone_facets(topology, facets)
        links = topology.connectivity(dim - 1, dim)
        self.own_cells = cells = links.array[links.offsets[self.own_facets]]
        self.own_sides = sides = (facets[cells] == self.own_facets[:, None]).argmax(1)

        start = sum(comm.allgather(len(cells))[: comm.rank])
        self.own = slice(start, start + len(cells))  # this rank's among all the facets

        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.element = Lagrange(self.kind, geometry.degree)
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        shape = Lagrange(cell_kind, geometry.degree, geometry.lagrange_variant)
        placed = reference.on_facets(cell_kind, self.element.points)
        values = np.array([shape.tabulate(points)[0] for points in placed])
        self.nodes = allgather(comm, values[sides] @ x)  # [facet, node, xyz]

        centres = placed.mean(1)
        away = centres - reference.vertices(cell_kind).mean(0)
        leaving = np.einsum("sa,asn->sn", away, shape.tabulate(centres)[1])
        # These only point outwards, until `at` has made them normal.
        self.normals = allgather(comm, np.einsum("fn,fnx->fx", leaving[sides], x))
        self.centres, self.normals = self.at(self.all, self.element.points.mean(0))

        corners = topology.connectivity(dim, 0).array.reshape(-1, len(basix.geometry(cell_kind)))
        corners = np.take_along_axis(corners[cells], sides_of_cell[sides], 1)
        numbers = topology.index_map(0).local_to_global(corners.ravel()).reshape(corners.shape)
        self.vertices = allgather(comm, numbers)
        chords = self.nodes[:, :, None] - self.nodes[:, None]
        self.diameters = np.linalg.norm(chords, axis=3).max((1, 2))

    @property
    def all(self) -> np.ndarray:
        return np.arange(len(self.nodes))

    def at(self, facets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and outward normals, at one reference point of each facet."""
        position, tangents = self._map(facets, points)
        normal = self.normals[facets]
        normal = normal - np.einsum("fa,fax->fx", components(tangents, normal), tangents)
        return position, normal / np.linalg.norm(normal, axis=1, keepdims=True)

    def _map(self, facets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.element.tabulate(np.broadcast_to(points, (len(facets), self.dim)))
        nodes = self.nodes[facets]
        return np.einsum("fn,fnx->fx", values, nodes), np.einsum("afn,fnx->fax", slopes, nodes)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """The same reference points on every facet: [facet, point, xyz]."""
        return self.element.tabulate(points)[0] @ self.nodes

    def metric(self, points: np.ndarray) -> np.ndarray:
        """The first fundamental form: [facet, point, axis, axis]."""
        tangents = reference.jacobians(self.element.tabulate(points)[1], self.nodes)
        return tangents @ tangents.swapaxes(2, 3)

    @cached_property
    def measures(self) -> np.ndarray:
        points, weights = reference.quadrature(self.kind, 6)
        return np.sqrt(np.linalg.det(self.metric(points))) @ weights

    @cached_property
    def ridges(self) -> np.ndarray:
        """Labels [facet, ridge of the facet], equal where facets meet."""
        if not self.dim:
            return np.zeros((len(self.nodes), 0), int)
        return label_sets(self.vertices[:, reference.facet_vertices(self.kind)])

    @cached_property
    def joints(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of facets that meet, where they do, and the turn there, negative if re-entrant."""
        if not (self.dim and len(self.nodes)):
            return np.zeros((0, 2), int), np.zeros((0, 3)), np.zeros(0)
        facets, sides = np.divmod(equal_pairs(self.ridges.ravel()), self.ridges.shape[1])
        middles = basix.geometry(self.kind)[reference.facet_vertices(self.kind)].mean(1)
        place, one = self.at(facets[:, 0], middles[sides[:, 0]])
        _, other = self.at(facets[:, 1], middles[sides[:, 1]])
        angle = np.arccos(np.clip((one * other).sum(1), -1, 1))
        spread = ((other - one) * (self.centres[facets[:, 1]] - self.centres[facets[:, 0]])).sum(1)
        return facets, place, np.where(angle > TIP, -angle, np.copysign(angle, spread))

    @cached_property
    def patches(self) -> np.ndarray:
        """For each facet, the number of its smooth stretch of wall between corners."""
        pairs, _, turn = self.joints
        return label_linked(len(self.nodes), pairs[np.abs(turn) < CORNER])

    @cached_property
    def two_sided(self) -> np.ndarray:
        """A mask of the facets that are one side of a slit."""
        size = self.diameters.min() or np.ptp(self.centres, axis=0).max()  # points have no diameter
        return occurrences(label_coincident(self.centres, 1e-6 * size)) > 1

    @property
    def reentrant_corners(self) -> np.ndarray:
        _, place, turn = self.joints
        return place[turn < -CORNER]

    @property
    def reentrant_points(self) -> np.ndarray:
        """The re-entrant corners of a flat domain, or close points along a solid's such edges."""
        if self.dim < 2:
            return self.reentrant_corners
        facets, _, turn = self.joints
        one, other = facets[turn < -CORNER].T
        shared = np.any(self.vertices[one][:, :, None] == self.vertices[other][:, None], axis=2)
        corners = self.positions(reference.vertices(self.kind))[one]
        first = corners[np.arange(len(one)), shared.argmax(1)]
        last = corners[np.arange(len(one)), -1 - shared[:, ::-1].argmax(1)]
        return np.linspace(first, last, 9).reshape(-1, 3)

    def candidates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Facets near each point, their nearest reference points, and the distances to those."""
        samples = self.positions(reference.quadrature(self.kind, 5)[0])
        sides = 2 if self.two_sided.any() else 1
        count = min(samples.shape[1] * (1 + 2 * self.dim) * sides, samples[..., 0].size)
        hits = KDTree(samples.reshape(-1, 3)).query(points, range(1, count + 1))[1]
        pairs = np.unique(np.arange(len(points))[:, None] * len(samples) + hits // samples.shape[1])
        point, facet = np.divmod(pairs, len(samples))
        local = np.tile(self.element.points.mean(0), (len(pairs), 1))
        for _ in range(NEWTON_STEPS):
            position, tangents = self._map(facet, local)
            local = np.clip(local + components(tangents, points[point] - position), 0, 1)
            if self.kind == basix.CellType.triangle:
                local /= np.maximum(local.sum(1, keepdims=True), 1)
        distance = np.linalg.norm(points[point] - self._map(facet, local)[0], axis=1)
        return np.c_[point, facet], local, distance

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's nearest facet, the reference point on it, and the distance."""
        pairs, local, distance = self.candidates(points)
        # Ties go by position, so that the choice does not depend on how the mesh is partitioned.
        tiebreak = (self.centres - self.centres.mean(0))[pairs[:, 1]] @ [1e-9, 2.3e-9, 3.7e-9]
        if self.two_sided.any():  # there the side counts that the point is on
            position, normal = self.at(pairs[:, 1], local)
            behind = ((points[pairs[:, 0]] - position) * normal).sum(1) > 0
            tiebreak += 0.5 * distance * behind * self.two_sided[pairs[:, 1]]
        order = np.lexsort((distance + tiebreak, pairs[:, 0]))
        best = order[np.searchsorted(pairs[order, 0], np.arange(len(points)))]
        return pairs[best, 1], local[best], distance[best]

    def encloses(self, point: np.ndarray) -> bool:
        """Whether a point lies in the closure of the domain."""
        nodes = self.nodes.reshape(-1, 3) - self.nodes[0, 0]
        slack = 1e-9 * np.ptp(nodes, axis=0).max()
        across = np.linalg.eigh(nodes.T @ nodes)[1][:, : 2 - self.dim]
        if np.linalg.norm((point - self.nodes[0, 0]) @ across) > slack:
            return False
        pairs, local, distance = self.candidates(point[None])
        tied = distance <= distance.min() + slack
        position, normal = self.at(pairs[tied, 1], local[tied])
        return bool(((point - position) * normal).sum() <= slack)


def _lone_facets(topology: dmesh.Topology, facets: np.ndarray) -> np.ndarray:
    """This rank's facets that have one cell, given the facets of each local cell.

    In one dimension DOLFINx's own exterior facets include the points where two ranks meet.
    """
    own_cells = topology.index_map(topology.dim)
    index_map = topology.index_map(topology.dim - 1)
    counts = la.vector(index_map, dtype=np.float64)
    np.add.at(counts.array, facets[: own_cells.size_local], 1)
    counts.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(counts.array[: index_map.size_local] == 1)


def components(tangents: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The coefficients of each vector's projection on its tangents."""
    gram = tangents @ tangents.swapaxes(1, 2)
    return np.linalg.solve(gram, tangents @ vectors[..., None])[..., 0]
