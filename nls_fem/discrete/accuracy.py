"""The distance from a recovered field to a known one."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from nls_fem.geometry import reference
from nls_fem.model.coefficients import Field, is_function, one_for_each, require_coefficient
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce, ranks_of
from nls_fem.settings.values import require_type

CELLS_AT_ONCE = 2000


def relative_error(found: fem.Function, truth: Field, *, up_to_phase: bool = False) -> float:
    """‖found − truth‖ / ‖truth‖ in L². Collective.

    Args:
        found: A field, such as `result.initial`.
        truth: A function of `x[3, n]`.
        up_to_phase: Whether to turn `found` by the overall phase that suits `truth` best, as is
            right where `result.phase_known` is false.
    """
    gap, overlap, size = _integrals(found, truth)
    if up_to_phase:  # ‖a − e^(iθ) b‖² exceeds its least value by 2 (|⟨a, b⟩| − Re ⟨a, b⟩)
        gap = max(gap.real - 2 * (abs(overlap) - overlap.real), 0)
    return float(np.sqrt(gap.real / size.real)) if size else float("inf")


def best_phase(found: fem.Function, truth: Field) -> complex:
    """The factor of modulus 1 that brings `truth` closest to `found`. Collective."""
    return complex(np.exp(1j * np.angle(_integrals(found, truth)[1])))


def _integrals(found: fem.Function, truth: Field) -> np.ndarray:
    """Those of |found − truth|², of found conj(truth), and of |truth|²."""
    require_type("found", found, fem.Function, "Of a result, take `result.initial`.")
    if not is_function(truth):
        raise InputError("truth must be a function of x[3, n]. Compare two Functions with UFL.")
    require_coefficient("u0", truth)
    space, mesh = found.function_space, found.function_space.mesh
    element = space.element.basix_element
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    # Far more points than the field needs, since the truth may jump inside a cell.
    exactness = (4 if mesh.topology.dim < 3 else 2) * element.degree + 2
    points, weights = reference.quadrature(mesh.basix_cell(), exactness)
    table = shape.tabulate(1, points)[..., 0]
    values = element.tabulate(0, points)[0, ..., 0]
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    integrals = np.zeros(3, complex)
    with together(ranks_of(mesh)):
        for cells in np.array_split(np.arange(count), count // CELLS_AT_ONCE + 1):
            nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
            volumes = (reference.stretch(reference.jacobians(table[1:], nodes)) * weights).ravel()
            x = (table[0] @ nodes).reshape(-1, 3).T
            exact = one_for_each("truth", truth(x), len(volumes)).astype(complex)
            own = (found.x.array[space.dofmap.list[cells]] @ values.T).ravel()
            integrands = np.c_[np.abs(own - exact) ** 2, own * exact.conj(), np.abs(exact) ** 2]
            integrals += volumes @ integrands
    return allreduce(mesh.comm, integrals)
