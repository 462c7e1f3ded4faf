"""Cut a distributed mesh's cells into smaller ones, on the ranks that own them."""

from __future__ import annotations

import numpy as np

from nls_fem.geometry import reference
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import Equispaced, create_mesh
from nls_fem.runtime.parallel import allgather


def refined(domain: Domain, parts: int) -> Domain:
    """Cut every edge in `parts`, keeping the curved wall and the groups. Collective."""
    kind = domain.mesh.basix_cell()
    order = domain.order
    nodes = Equispaced(domain.space(1), order * parts)
    children = reference.subdivision(kind, parts)
    places = reference.embed(kind, children, reference.Lagrange(kind, order).points)
    cells = nodes.numbered(nodes.cells[:, reference.matching(places, nodes.reference)])
    x = nodes.x[: nodes.size, : domain.mesh.geometry.dim]
    mesh = create_mesh(domain.comm, kind, order, x, cells.reshape(-1, cells.shape[-1]))

    parents = np.asarray(mesh.topology.original_cell_index) // len(children)
    materials = {
        name: np.flatnonzero(allgather(domain.comm, mask)[parents])
        for name, mask in domain.materials.items()
    }
    fine = Domain(mesh, materials=materials)
    # A point just inside the wall tells the two sides of a slit apart.
    inside = fine.wall.centres - 0.01 * fine.wall.diameters[:, None] * fine.wall.normals
    facets = domain.wall.nearest(inside)[0]
    fine.groups = {name: mask[facets] for name, mask in domain.groups.items()}
    fine.notes, fine.warnings, fine.joins = domain.notes, domain.warnings, domain.joins
    return fine
