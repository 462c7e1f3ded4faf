"""The matrix A in div(A ∇u), in whichever form it is given."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.model.coefficients import ByMaterial, sampler
from nls_fem.runtime.parallel import allgather


def matrices(dispersion: Any, domain: Domain, space: fem.FunctionSpace) -> np.ndarray:
    """A at a space's dofs and their ghosts: [dof, axis, axis]. Collective."""
    size = domain.mesh.geometry.dim

    def entry(row: int, column: int) -> np.ndarray:
        return sampler("dispersion", _entry(dispersion, row, column, size), domain, space)(0.0)

    return np.transpose([[entry(i, j) for j in range(size)] for i in range(size)], (2, 0, 1))


def least(dispersion: Any, domain: Domain) -> float:
    """The eigenvalue of A that is nearest to zero anywhere, which has the shortest waves."""
    space = fem.functionspace(domain.mesh, ("Discontinuous Lagrange", 2))
    values = allgather(domain.comm, matrices(dispersion, domain, space))
    if not np.allclose(values, values.swapaxes(1, 2), 0, 1e-9 * np.abs(values).max()):
        raise InputError("dispersion must be a symmetric matrix.")
    eigenvalues = np.linalg.eigvalsh(values)
    low, high = eigenvalues.min(), eigenvalues.max()
    if low * high <= 0:
        raise InputError(
            f"dispersion must keep one sign, but its eigenvalues range from {low:.3g} to "
            f"{high:.3g}. Otherwise waves of any shortness have low frequencies, and neither the "
            "data's band nor a mesh can bound them."
        )
    return domain.comm.bcast(float(f"{low if low > 0 else high:.6g}"))


def _entry(dispersion: Any, row: int, column: int, size: int) -> Any:
    """One entry of A, from a scalar, a diagonal or a whole matrix."""
    if isinstance(dispersion, ByMaterial):
        return ByMaterial(
            {k: _entry(part, row, column, size) for k, part in dispersion.parts.items()}
        )
    if isinstance(dispersion, ufl.core.expr.Expr):
        shape = dispersion.ufl_shape
    else:
        shape = np.shape(_skeleton(dispersion))
    if shape not in ((), (size,), (size, size)):
        raise InputError(
            f"dispersion must be one value, a diagonal of {size} or a matrix of {size} × {size} "
            "on this domain."
        )
    if len(shape) == 2:
        return dispersion[row][column]
    if row != column:
        return 0.0
    return dispersion[row] if shape else dispersion


def _skeleton(value: Any) -> Any:
    """Zeros in the nesting of a list. Rows of unequal length give a shape that fits nothing."""
    if not isinstance(value, list):
        return 0
    rows = [_skeleton(entry) for entry in value]
    return rows if len({np.shape(row) for row in rows}) == 1 else []
