"""The system of `forms.py` with Y and S eliminated, applied to whole blocks of dofs × time modes.

    ρ(U) = A U + M B + M_Γ F,        J(U) = ρᴴ C⁻¹ ρ + ε Uᴴ R U + …,        R = M + K + K M⁻¹ K.

U vanishes off the free dofs and ρ off the tested ones, so all blocks have the same rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nls_fem.carleman.assembly import weight_at_dofs
from nls_fem.carleman.forms import SpaceMatrices
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.runtime.parallel import allreduce

type Load = tuple[np.ndarray | None, np.ndarray | None]
"""M_Γ F, and the wall's values G. Each is None if it is not read."""

LEAST_SIGMA = 0.01  # the paper's floor under ‖σ‖, in its residual


class Functional:
    """J for one equation, in one precision. Every method is collective."""

    def __init__(
        self, space: SpaceMatrices, equation: ReducedEquation, real: type[np.floating] = np.float64
    ) -> None:
        self.space, self.equation = space, equation
        self.dtype = np.result_type(real, np.complex64)
        self._multiply = space.pattern.multiply

        def rounded(array: Any) -> Any:
            if array is None:
                return None
            return array.astype(self.dtype if np.iscomplexobj(array) else real, copy=False)

        self._z, self._pointwise = rounded(equation.z), rounded(equation.pointwise)
        self._mass, self._laplace = rounded(space.mass), rounded(space.laplace)
        self._values, self._penalty = rounded(space.values), rounded(space.penalty)
        self._minus_potential = None if space.potential is None else rounded(-space.potential)
        self._epsilon = real(space.epsilon)
        self._fixed = np.flatnonzero(~space.free)
        self._over_gram = rounded(space.tested / space.gram)[:, None]
        self._over_mass = rounded(space.epsilon * space.free / space.volumes)[:, None]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """H U = Aᴴ C⁻¹ A U + ε R U + W U, which is half the Hessian of J times U."""
        u = u.astype(self.dtype)
        u[self._fixed] = 0
        rate = u @ self._z.T
        if self._pointwise is not None:
            rate += self._pointwise[:, None] * u
        y, k_u = self.weighted_residual(u, rate)
        return self.adjoint(u, y, k_u)

    def weighted_residual(
        self, u: np.ndarray, rate: np.ndarray, flux: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Y = C⁻¹ ρ for the rate Z U + B, and K U, which R needs too."""
        y = self._multiply(self._mass, rate, None if flux is None else flux.copy())
        k_u = self._multiply(self._laplace, u)
        if self._minus_potential is not None:
            self._multiply(self._minus_potential, u, y)
        y -= k_u
        y.view(y.real.dtype)[:] *= self._over_gram
        return y, k_u

    def adjoint(
        self, u: np.ndarray, y: np.ndarray, k_u: np.ndarray, values: np.ndarray | None = None
    ) -> np.ndarray:
        """Aᴴ Y + ε R U + W (U − G), where G are the wall's `values`. It overwrites `k_u`."""
        epsilon_u = self._epsilon * u
        for_mass = y @ self._z.conj()
        for_mass += epsilon_u
        for_laplace = k_u
        for_laplace.view(y.real.dtype)[:] *= self._over_mass
        for_laplace += epsilon_u
        for_laplace -= y
        out = self._multiply(self._laplace, for_laplace, self._multiply(self._mass, for_mass))
        if self._pointwise is not None:
            out += self._pointwise.conj()[:, None] * self._multiply(self._mass, y)
        gap = u if values is None else u - values
        for matrix, block in ((self._minus_potential, y), (self._values, gap), (self._penalty, u)):
            if matrix is not None:
                self._multiply(matrix, block, out)
        out[self._fixed] = 0
        return out

    def gradient(self, u: np.ndarray, load: Load, nonlinear: float) -> tuple[np.ndarray, float]:
        """Half J's gradient at U, with `nonlinear` times B frozen at U; the paper's residual."""
        flux, values = load
        rate = self.equation.rate(u, nonlinear)
        y, k_u = self.weighted_residual(u, rate, flux)
        return self.adjoint(u, y, k_u, values), self.residual(u, rate, y)

    def residual(self, u: np.ndarray, rate: np.ndarray, y: np.ndarray) -> float:
        """‖Z U + σ − V U + B‖ / ‖σ‖. At the optimal σ the former is Y / w. It overwrites `rate`."""
        space, discrete = self.space, self.equation.discrete
        defect = y / weight_at_dofs(space)[:, None]
        rate -= defect
        if space.potential is not None:
            rate -= (discrete.potential - discrete.lowest)[:, None] * u
        parts = defect.view(float), rate.view(float)  # the rate is now −σ
        squares = np.array([np.einsum("ij,ij->i", part, part) for part in parts])
        of_defect, of_sigma = allreduce(discrete.comm, squares @ space.volumes)
        return float(np.sqrt(of_defect / max(of_sigma, LEAST_SIGMA**2)))
