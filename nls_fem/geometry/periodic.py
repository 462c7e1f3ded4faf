"""Which facets of a wall are periodic, and which vertices then are one."""

from __future__ import annotations

from collections.abc import Sequence

import basix
import numpy as np
from scipy.spatial import KDTree

from nls_fem.geometry import reference
from nls_fem.geometry.cells import label_linked
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.joins import moved
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allgather

TOLERANCE = 2e-3  # of the domain's half-width; two meshes of one curved side differ by less
FACING = -0.99  # joined facets face each other: the cosine between their normals is below this
MATCHING = 1e-3  # of the smallest facet's diameter: how far a facet's image may miss its partner


def across_box(domain: Domain) -> dict[str, np.ndarray]:
    """For each axis, the join between the two sides of the bounding box."""
    extent = np.diag(np.ptp(domain.bounds, axis=0))
    return {"xyz"[k]: np.c_[np.eye(3), extent[k]] for k in domain.axes}


def sides(domain: Domain, join: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the facets that a join takes onto the wall, and of those that it takes them to."""
    inverse = np.linalg.inv(np.vstack([join, [0, 0, 0, 1]]))[:3]
    return _lands(domain, join), _lands(domain, inverse)


def is_flat(domain: Domain, join: np.ndarray, side: np.ndarray) -> bool:
    """Whether a mask of facets lies in one plane across a translation."""
    along = join[:, 3] / np.linalg.norm(join[:, 3])
    return bool(np.ptp(domain.wall.nodes[side] @ along) < 1e-6 * domain.length)


def _lands(domain: Domain, join: np.ndarray) -> np.ndarray:
    wall = domain.wall
    facets, local, distance = wall.nearest(moved(join, wall.centres))
    facing = np.sum(wall.at(facets, local)[1] * (wall.normals @ join[:, :3].T), axis=1) < FACING
    return facing & (distance < TOLERANCE * domain.length)


def cell_vertices(domain: Domain) -> np.ndarray:
    """The global numbers [cell, vertex] of all ranks' cells. Collective."""
    topology = domain.mesh.topology
    corners = len(reference.vertices(domain.mesh.basix_cell()))
    local = topology.connectivity(domain.dim, 0).array[: len(domain.physical) * corners]
    return allgather(domain.comm, topology.index_map(0).local_to_global(local)).reshape(-1, corners)


def vertex_classes(
    domain: Domain, joins: Sequence[np.ndarray], periodic: np.ndarray | bool
) -> np.ndarray:
    """For each vertex a number, which it shares with its images on the `periodic` facets."""
    wall = domain.wall
    pairs = [np.zeros((0, 2), int)]
    corners = wall.nodes[:, : wall.vertices.shape[1]]
    for join in joins:
        one, other = (np.flatnonzero(side & periodic) for side in sides(domain, join))
        if not len(one) + len(other):
            continue
        tolerance = MATCHING * (wall.diameters.min() or domain.length)
        images = moved(join, corners[one])
        gaps = KDTree(corners[other].mean(1)).query(images.mean(1))[0]
        if len(one) != len(other) or gaps.max() > tolerance:
            raise InputError(
                "periodic: the mesh is not alike on the two sides that are to be joined. Mesh it "
                "with Gmsh's Periodic, or give the geometry instead of its mesh."
            )
        nearest = KDTree(corners[other].reshape(-1, 3)).query(images.reshape(-1, 3))[1]
        pairs.append(np.c_[wall.vertices[one].ravel(), wall.vertices[other].ravel()[nearest]])
    return label_linked(domain.mesh.topology.index_map(0).size_global, np.concatenate(pairs))


def is_fine_enough(
    domain: Domain, joins: Sequence[np.ndarray], periodic: np.ndarray | bool = True
) -> bool:
    """Whether edges can still be told apart by their ends, once the sides are joined. Collective.

    That takes three cells across the period. Only a vertex on the axis of a rotation may be the
    neighbour both of a vertex and of its image.
    """
    classes = vertex_classes(domain, joins, periodic)
    wall = domain.wall
    ends = np.array(basix.topology(domain.mesh.basix_cell())[1])
    edges = cell_vertices(domain)[:, ends].reshape(-1, 2)
    edges = np.unique(np.r_[edges, edges[:, ::-1]], axis=0)
    if np.any(classes[edges[:, 0]] == classes[edges[:, 1]]):
        return False
    links, counts = np.unique(np.c_[edges[:, 0], classes[edges[:, 1]]], axis=0, return_counts=True)
    corners = wall.nodes[:, : wall.vertices.shape[1]]
    on_axis = np.zeros(len(classes), bool)
    for join in joins:
        fixed = np.linalg.norm(moved(join, corners) - corners, axis=2) < 1e-9 * domain.length
        on_axis[wall.vertices[fixed]] = True
    return bool(on_axis[links[counts > 1, 0]].all())
