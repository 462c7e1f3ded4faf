"""The least-squares functional of a Picard step, applied to whole blocks of dofs × time modes.

    ρ(U) = M (U Zᵀ + B) − K U + M_Γ F,        J(U) = ρᴴ C⁻¹ ρ + ε Uᴴ R U

U vanishes off the `inner` dofs and ρ off the `tested` ones, so all blocks have the same rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nls_fem import forms
from nls_fem.discretisation import Discretisation
from nls_fem.inverse.basis import TimeBasis
from nls_fem.inverse.weight import CarlemanWeight
from nls_fem.linalg.teams import Inverse
from nls_fem.physics.detail import SLOW_STEPS, Detail

ROWS_AT_ONCE = 256  # of the nonlinear term, whose samples in time then stay in the cache


class Functional:
    """The parts of J that the data do not change. Every method is collective."""

    def __init__(
        self,
        on: Discretisation,
        basis: TimeBasis,
        weight: CarlemanWeight,
        epsilon: float,
        observed: np.ndarray,
    ) -> None:
        self.on, self.basis, self.weight = on, basis, weight
        self.epsilon = epsilon * np.exp(-weight.floor)
        pattern, inner = on.pattern, on.inner
        self.tested = tested = ~on.trace.owned_on(~observed)
        self.mass = pattern.restrict(on.mass, tested, inner)
        self.mass_t = pattern.restrict(on.mass, inner, tested)
        self.minus_stiffness = pattern.restrict(-on.stiffness, tested, inner)
        self.minus_stiffness_t = pattern.restrict(-on.stiffness, inner, tested)
        self.laplace = pattern.restrict(on.laplace, inner, inner)

        w = weight.expression(on)
        gram = forms.residual_gram(*on.arguments, w, on.constant(weight.lam**3))
        self.gram = pattern.principal(on.assemble(gram), tested)
        self.weighted_mass = on.assemble(forms.mass(*on.arguments, w))
        self.solve_gram = Inverse(on.teams, self.gram)
        self.solve_mass = on.solve_mass

    def zeros(self) -> np.ndarray:
        return np.zeros((self.on.size, self.basis.size), complex)

    def normal(self, u: np.ndarray) -> np.ndarray:
        """H U = Aᴴ C⁻¹ A U + ε R U, where A is the linear part of ρ."""
        return self._pull_back(u, self._multiplier(u, self.basis.differentiate(u)))

    def gradient(
        self, u: np.ndarray, load: np.ndarray, nonlinear: float
    ) -> tuple[np.ndarray, float]:
        """Half J's gradient at U, with `nonlinear` times B frozen at U; the paper's residual."""
        rate = self.basis.differentiate(u)
        if nonlinear:
            rate += nonlinear * self.nonlinear_term(u)
        y = self._multiplier(u, rate, load * self.tested[:, None])
        defect = y * self._inverse_weight  # Z U + σ − V U + B at the optimal σ = ΔU
        laplacian = defect - rate + self.on.potential[:, None] * u
        residual = self.on.norm(defect) / max(self.on.norm(laplacian), 1e-2)
        return self._pull_back(u, y), residual

    def _multiplier(
        self, u: np.ndarray, rate: np.ndarray, load: np.ndarray | None = None
    ) -> np.ndarray:
        multiply = self.on.pattern.multiply
        return self.solve_gram(multiply(self.minus_stiffness, u, multiply(self.mass, rate, load)))

    def _pull_back(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        multiply, small = self.on.pattern.multiply, self.epsilon * u
        turned = self.basis.differentiate(y, adjoint=True)
        turned += small
        curved = self.solve_mass(multiply(self.laplace, small))
        curved += small
        out = multiply(self.minus_stiffness_t, y, multiply(self.mass_t, turned))
        return multiply(self.laplace, curved, out)

    def nonlinear_term(self, u: np.ndarray) -> np.ndarray:
        """The coefficients B of q |u|^(p−1) u at the dofs. The carrier cancels."""
        envelope, project, strength = self._sampling
        exponent, out = (self.on.equation.p - 1) / 2, np.empty_like(u)
        for start in range(0, len(u), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            # With time as the first axis, real matrices act on real and imaginary parts at once.
            field = (envelope @ u[rows].T.copy().view(float)).view(complex)
            field *= strength[:, rows] * (field.real**2 + field.imag**2) ** exponent
            out[rows] = (project.T @ field.view(float)).view(complex).T
        return out

    @cached_property
    def _sampling(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        on, count = self.on, 2 * self.basis.size
        if on.equation.varies_in_time:  # too few times would alias a q that varies quickly
            steps = Detail(on.domain, on.equation, on.scales, self.basis.duration).steps()
            count += steps // 5 if steps > SLOW_STEPS else 0
        times, project = self.basis.rule(count)
        distinct = times if self.on.equation.varies_in_time else times[:1]
        return (
            self.basis.envelope(times),
            project,
            np.array([self.on.strength(t) for t in distinct]),
        )

    @cached_property
    def _inverse_weight(self) -> np.ndarray:
        return 1 / self.weight(self.on.x)[:, None]
