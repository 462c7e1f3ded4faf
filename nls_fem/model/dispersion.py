"""The matrix A in div(A ∇u), in whichever form it is given."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.geometry.domain import Domain
from nls_fem.model.coefficients import ByMaterial, is_function, one_for_each, sampler
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allgather

TIMES = 1001  # at which a dispersion that varies in time is sampled
PLACES = 20  # random points, at which it must then be the same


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


def paced(dispersion: Any, domain: Domain, span: tuple[float, float]) -> tuple[float, np.ndarray]:
    """The mean of a dispersion that varies in time over a span, and the `pace` of `Scales`."""
    times = np.linspace(*span, TIMES)
    shares = np.random.default_rng(0).random((PLACES, 3))
    x = (domain.bounds[0] + shares * np.ptp(domain.bounds, axis=0)).T
    values = np.full((TIMES, 1), np.nan)
    if is_function(dispersion):
        values = np.array([one_for_each("dispersion", dispersion(x, t), len(x.T)) for t in times])
        values = values[:, np.isfinite(values).all(0)]
    is_uniform = values.size and np.allclose(values, values[:, :1], rtol=1e-6, atol=0)
    if np.iscomplexobj(values) or not is_uniform:
        raise InputError(
            "A dispersion that varies in time must be one real number at each time from "
            f"{span[0]:g} to {span[1]:g}, the same all over the domain."
        )
    values = values[:, 0]
    if values.min() * values.max() <= 0:
        raise InputError(
            f"dispersion must keep one sign, but ranges from {values.min():.3g} to "
            f"{values.max():.3g} in time."
        )
    integral = np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]
    mean = integral[-1] / np.ptp(times)
    table = np.array([times, times[0] + integral / mean, mean / values])
    # Beyond the span both clocks go on alike.
    beyond = np.outer([1e6, 1e6, 0], np.ptp(times))
    return float(mean), np.hstack([table[:, :1] - beyond, table, table[:, -1:] + beyond])


def _entry(dispersion: Any, row: int, column: int, size: int) -> Any:
    """One entry of A, from a scalar, a diagonal or a whole matrix."""
    if isinstance(dispersion, ByMaterial):
        parts = dispersion.parts.items()
        return ByMaterial({name: _entry(part, row, column, size) for name, part in parts})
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
