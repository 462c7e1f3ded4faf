"""The paper's method as a variational problem. Everything else in this folder solves it.

With u = Σ uₙ(x) Ψₙ(t), the equation becomes a system for U = (u₀ … u_N), in which the matrix Z
stands for i ∂_t. A Picard step freezes the nonlinear term B at the last iterate, and minimises

    J(U) = ∫ w |Z U + σ − V U + B|²  +  λ³ ∫_Γ w |g − F|²  +  ε ‖U‖²_H²  +  r(U, U).

F is the measured flux, w the Carleman weight, and r a user's penalty. Lagrange elements have no
Laplacian or flux of their own. So σ = ΔU and g = ∂_ν U are unknowns too, which obey

    (σ, v) + (∇U, ∇v) − ⟨g, v⟩ = 0        for all v.

With this constraint's multiplier Y, and S = −ΔU in the H² norm, the minimiser solves

    ⎡ −C    A               0    ⎤ ⎡ Y   ⎤   ⎡ −M_Γ F − M B ⎤
    ⎢  Aᴴ   ε (M + K) + W   √ε K ⎥ ⎢ U   ⎥ = ⎢  W G         ⎥        A = Z ⊗ M − I ⊗ (K + M_V).
    ⎣  0    √ε K           −M    ⎦ ⎣ √ε S ⎦   ⎣  0           ⎦

W holds r. If the field's values G are read on the wall, W also holds the norm in which U is fitted
to them. C and the M of the last row are lumped, so that Y and S can be eliminated.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import inner
from ufl.core.expr import Expr

from nls_fem.discrete.forms import mass, wall_mass
from nls_fem.linalg.pattern import Pattern

Y, U, S = range(3)


def carleman_exponent(x: Expr, x0: Expr, length: Expr, lam: Expr, beta: Expr) -> Expr:
    """log w = 2 λ r^(−β), with r the scaled distance from x₀."""
    return 2 * lam * (inner(x - x0, x - x0) / length**2) ** (-beta / 2)


def weighted_forms(
    u: Expr, v: Expr, length: Expr, w: Expr, wall_weight: Expr, square: Expr
) -> dict[str, ufl.Form]:
    """Those that hold the weight. M, K and M_V are the forward problem's, in discrete/forms.py.

    `wall_weight` is λ³. A wave's flux is its value times its wavenumber, so values and fluxes weigh
    alike if `square` is that of a usual wavenumber.
    """
    return {
        "residual": mass(u, v, length, 1 / w),  # this and the next make C
        "flux residual": wall_mass(u, v, length, 1 / (wall_weight * w)),
        "wall values": wall_mass(u, v, length, wall_weight * square * w),  # in W
        "weighted mass": mass(u, v, length, w),  # for the preconditioner
    }


@dataclass(frozen=True, eq=False)
class SpaceMatrices:
    """The assembled forms. The potential and Z both count from the potential's least value."""

    pattern: Pattern
    mass: np.ndarray  # M
    laplace: np.ndarray  # K
    potential: np.ndarray | None  # M_V, unless the potential is flat
    gram: np.ndarray  # the diagonal of the lumped C
    volumes: np.ndarray  # that of the lumped M
    values: np.ndarray | None  # W without the penalty
    penalty: np.ndarray | None
    weighted_mass: np.ndarray
    wall_weight: float  # λ³
    epsilon: float
    free: np.ndarray  # a mask of the dofs at which U is unknown
    tested: np.ndarray  # and of those at which the equation is tested: not on an unobserved wall


def mixed_system(
    space: SpaceMatrices, z: np.ndarray, pointwise: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """The system's terms: a row and a column of blocks, a matrix in time, and one in space.

    `pointwise` is what else multiplies U at each dof beside Z, such as i times the loss.
    """
    pattern, free, tested, epsilon = space.pattern, space.free, space.tested, space.epsilon
    m, k, one = space.mass, space.laplace, np.eye(len(z))
    minus_h = -k if space.potential is None else -k - space.potential

    def diagonal(entries: np.ndarray) -> np.ndarray:
        return pattern.identity * entries[pattern.row]

    on_right = pattern.at_columns(pointwise)
    on_left = pointwise.conj()[pattern.row]
    yield Y, Y, one, diagonal(-space.gram)
    yield Y, U, z, pattern.restrict(m, tested, free)
    yield Y, U, one, pattern.restrict(minus_h + m * on_right, tested, free)
    yield U, Y, z.conj().T, pattern.restrict(m, free, tested)
    yield U, Y, one, pattern.restrict(minus_h + on_left * m, free, tested)
    w = sum(part for part in (space.values, space.penalty) if part is not None)
    yield U, U, one, pattern.principal(epsilon * (m + k) + w, free)
    yield U, S, one, pattern.restrict(epsilon**0.5 * k, free, free)
    yield S, U, one, pattern.restrict(epsilon**0.5 * k, free, free)
    yield S, S, one, diagonal(-space.volumes)
