"""The forms of the linear equation, in the notation of docs/method.md.

All are symmetric, and real outside an absorbing layer. None depends on the time mode. `u` and `v`
are the trial and test functions of one Lagrange space, and `length` is the unit in which x is
measured.
"""

from __future__ import annotations

import ufl
from ufl import ds, dx, grad, inner
from ufl.core.expr import Expr


def mass(u: Expr, v: Expr, length: Expr, weight: Expr | float = 1.0) -> ufl.Form:
    """M, or M_w with the Carleman weight, or the potential's part of K."""
    return weight * inner(u, v) / length ** _dim(u) * dx


def stiffness(u: Expr, v: Expr, length: Expr, tensor: Expr | float = 1.0) -> ufl.Form:
    """K, without the potential. With M it makes the discrete H² norm R = M + K + K M⁻¹ K."""
    return inner(tensor * grad(u), grad(v)) / length ** (_dim(u) - 2) * dx


def stretched(displacement: Expr, tensor: Expr | float) -> tuple[Expr, Expr]:
    """The weights of `mass` and `stiffness` in the coordinates x + displacement."""
    jacobian = ufl.Identity(len(displacement)) + grad(displacement)
    volume = ufl.det(jacobian)
    inverse = ufl.inv(jacobian)
    return volume, volume * inverse * tensor * inverse.T


def robin(u: Expr, v: Expr, length: Expr, tensor: Expr | float) -> ufl.Form:
    """What the condition ∂u/∂ν + u = 0 adds to K."""
    normal = ufl.FacetNormal(ufl.domain.extract_unique_domain(u))
    return wall_mass(u, v, length, ufl.dot(normal, tensor * normal))


def wall_mass(u: Expr, v: Expr, length: Expr, weight: Expr) -> ufl.Form:
    """M_Γ with a weight: a part of C, and the norm in which a Neumann wall's values are fitted."""
    return weight * inner(u, v) / length ** (_dim(u) - 1) * ds


def _dim(u: Expr) -> int:
    return ufl.domain.extract_unique_domain(u).topological_dimension
