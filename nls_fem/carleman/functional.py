"""The system of `forms.py` with Y and S eliminated, applied to whole blocks of dofs × time modes.

    ρ(U) = A U + M B + M_Γ F,        J(U) = ρᴴ C⁻¹ ρ + ε Uᴴ R U + …,        R = M + K + K M⁻¹ K.

U vanishes off the free dofs and ρ off the tested ones, so all blocks have the same rows.
"""

from __future__ import annotations

import numpy as np

from nls_fem.carleman.assembly import weight_at_dofs
from nls_fem.carleman.forms import SpaceMatrices
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.runtime.parallel import allreduce

type Load = tuple[np.ndarray | None, np.ndarray | None]
"""M_Γ F, and the wall's values G. Each is None if it is not read."""


class Functional:
    """J for one equation, in one precision. Every method is collective."""

    def __init__(
        self, space: SpaceMatrices, equation: ReducedEquation, real: type[np.floating] = np.float64
    ) -> None:
        self.space, self.equation = space, equation
        self.dtype = np.result_type(real, np.complex64)
        self._multiply = space.pattern.multiply

        def rounded(array: np.ndarray) -> np.ndarray:
            return array.astype(self.dtype if np.iscomplexobj(array) else real, copy=False)

        self._z, self._epsilon = rounded(equation.z), real(space.epsilon)
        self._pointwise = None if equation.pointwise is None else rounded(equation.pointwise)
        self._mass, self._laplace = rounded(space.mass), rounded(space.laplace)
        self._minus_potential = None if space.potential is None else rounded(-space.potential)
        self._values = None if space.values is None else rounded(space.values)
        self._penalty = None if space.penalty is None else rounded(space.penalty)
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
        return self.pull(u, *self.push(u, rate), u)

    def push(
        self, u: np.ndarray, rate: np.ndarray, flux: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Y = C⁻¹ ρ for the rate Z U + B, and K U, which R needs too."""
        y = self._multiply(self._mass, rate, None if flux is None else flux.copy())
        bent = self._multiply(self._laplace, u)
        if self._minus_potential is not None:
            self._multiply(self._minus_potential, u, y)
        y -= bent
        y.view(y.real.dtype)[:] *= self._over_gram
        return y, bent

    def pull(self, u: np.ndarray, y: np.ndarray, bent: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Aᴴ Y + ε R U + W U, with `gap` for U − G. It overwrites `bent`."""
        small = self._epsilon * u
        turned = y @ self._z.conj()
        turned += small
        bent.view(y.real.dtype)[:] *= self._over_mass
        bent += small
        bent -= y
        out = self._multiply(self._laplace, bent, self._multiply(self._mass, turned))
        if self._pointwise is not None:
            out += self._pointwise.conj()[:, None] * self._multiply(self._mass, y)
        for matrix, block in ((self._minus_potential, y), (self._values, gap), (self._penalty, u)):
            if matrix is not None:
                self._multiply(matrix, block, out)
        out[self._fixed] = 0
        return out

    def gradient(self, u: np.ndarray, load: Load, nonlinear: float) -> tuple[np.ndarray, float]:
        """Half J's gradient at U, with `nonlinear` times B frozen at U; the paper's residual."""
        flux, values = load
        rate = self.equation.rate(u, nonlinear)
        y, bent = self.push(u, rate, flux)
        gradient = self.pull(u, y, bent, u if values is None else u - values)
        return gradient, self.residual(u, rate, y)

    def residual(self, u: np.ndarray, rate: np.ndarray, y: np.ndarray) -> float:
        """‖Z U + σ − V U + B‖ / ‖σ‖. At the optimal σ the former is Y / w. It overwrites `rate`."""
        space, discrete = self.space, self.equation.discrete
        defect = y / weight_at_dofs(space)[:, None]
        rate -= defect
        if space.potential is not None:
            rate -= (discrete.potential - discrete.lowest)[:, None] * u
        squares = [np.einsum("ij,ij->i", a.view(float), a.view(float)) for a in (defect, rate)]
        sizes = allreduce(discrete.comm, np.array(squares) @ space.volumes)
        return float(np.sqrt(sizes[0] / max(sizes[1], 1e-4)))
