"""The distance from a recovered field to a known one."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from nls_fem.errors import InputError
from nls_fem.geometry import reference
from nls_fem.model.equation import Field
from nls_fem.runtime.parallel import together, total


def relative_error(found: fem.Function, truth: Field) -> float:
    """‖found − truth‖ / ‖truth‖ in L², for a function `truth` of `x[3, n]`. Collective."""
    if isinstance(truth, fem.Function):
        raise InputError("truth must be a function of x[3, n]. Compare two Functions with UFL.")
    space, mesh = found.function_space, found.function_space.mesh
    element = space.element.basix_element
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    # Far more points than the field needs, since the truth may jump inside a cell.
    points, weights = reference.quadrature(
        mesh.basix_cell(), (4 if mesh.topology.dim < 3 else 2) * element.degree + 2
    )
    table, values = shape.tabulate(1, points)[..., 0], element.tabulate(0, points)[0, ..., 0]
    count, squares = mesh.topology.index_map(mesh.topology.dim).size_local, np.zeros(2)
    with together(mesh.comm):
        for cells in np.array_split(np.arange(count), count // 2000 + 1):
            nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
            volumes = (reference.stretch(reference.jacobians(table[1:], nodes)) * weights).ravel()
            exact = np.broadcast_to(truth((table[0] @ nodes).reshape(-1, 3).T), volumes.shape)
            gap = (found.x.array[space.dofmap.list[cells]] @ values.T).ravel() - exact
            squares += volumes @ np.abs(np.c_[gap, exact]) ** 2
    error, size = total(mesh.comm, squares)
    return float(np.sqrt(error / size)) if size else float("inf")
