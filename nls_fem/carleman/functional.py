"""The least-squares functional of a Picard step, applied to whole blocks of dofs × time modes.

    ρ(U) = M (U Zᵀ + B) − K U + M_Γ F,        J(U) = ρᴴ C⁻¹ ρ + ε Uᴴ R U

U vanishes off the `free` dofs and ρ off the `tested` ones, so all blocks have the same rows. The
loss is a part of Z, and the stirring a part of B. On a Neumann wall the flux is known to be zero.
If the field's values F are read there, (U − F)ᴴ W (U − F) joins J, and ρ has no F.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nls_fem.carleman.weight import CarlemanWeight
from nls_fem.discrete import forms
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.instrument.sensors import Sensors
from nls_fem.linalg.teams import Inverse
from nls_fem.model.variation import SLOW_STEPS, Variation

ROWS_AT_ONCE = 256  # of the nonlinear term, whose samples in time then stay in the cache


class Functional:
    """The parts of J that the data do not change. Every method is collective."""

    def __init__(
        self,
        discrete: Discretisation,
        basis: TimeBasis,
        weight: CarlemanWeight,
        epsilon: float,
        observed: np.ndarray,
        quantity: str = "flux",
    ) -> None:
        self.discrete, self.basis, self.weight = discrete, basis, weight
        self.epsilon = epsilon * np.exp(-weight.floor)
        pattern, free = discrete.pattern, discrete.free
        self.tested = tested = ~discrete.trace.owned_on(discrete.dirichlet & ~observed)
        self.mass = pattern.restrict(discrete.mass, tested, free)
        self.mass_t = pattern.restrict(discrete.mass, free, tested)
        self.minus_stiffness = pattern.restrict(-discrete.stiffness, tested, free)
        self.minus_stiffness_t = pattern.restrict(-discrete.stiffness, free, tested)
        self.laplace = pattern.restrict(discrete.laplace, free, free)

        w = weight.expression(discrete)
        gram = forms.residual_gram(*discrete.arguments, w, discrete.constant(weight.lam**3))
        self.gram = pattern.principal(discrete.assemble(gram), tested)
        self.weighted_mass = discrete.assemble(forms.mass(*discrete.arguments, w))
        self.solve_gram = Inverse(discrete.teams, self.gram)
        self.solve_mass = discrete.solve_mass
        self.values: np.ndarray | None = None  # W
        if quantity == "field":
            # A wave's flux is its value times its wavenumber, so these then weigh alike.
            square = max(basis.band[1] - discrete.lowest, 40) / 4
            form = forms.wall_mass(
                *discrete.arguments, w * discrete.constant(weight.lam**3 * square)
            )
            self.values = pattern.restrict(discrete.assemble(form, observed), free, free)

    def load(self, sensors: Sensors, readings: np.ndarray) -> np.ndarray:
        """M_Γ F, or F itself if values are read, from coefficients (sensors × modes)."""
        return sensors.load(readings) if self.values is None else sensors.at_dofs(readings)

    def zeros(self) -> np.ndarray:
        return np.zeros((self.discrete.size, self.basis.size), complex)

    def normal(self, u: np.ndarray) -> np.ndarray:
        """H U = Aᴴ C⁻¹ A U + ε R U, where A is the linear part of ρ."""
        out = self._pull_back(u, self._multiplier(u, self._z(u)))
        return out if self.values is None else self.discrete.pattern.multiply(self.values, u, out)

    def _z(self, u: np.ndarray, adjoint: bool = False) -> np.ndarray:
        out = self.basis.differentiate(u, adjoint)
        if self.discrete.lossy:
            out += (-1j if adjoint else 1j) * self.discrete.loss[:, None] * u
        return out

    def gradient(
        self, u: np.ndarray, load: np.ndarray, nonlinear: float
    ) -> tuple[np.ndarray, float]:
        """Half J's gradient at U, with `nonlinear` times B frozen at U; the paper's residual."""
        rate = self._z(u)
        if nonlinear:
            rate += nonlinear * self.nonlinear_term(u)
        y = self._multiplier(u, rate, load * self.tested[:, None] if self.values is None else None)
        defect = y * self._inverse_weight  # Z U + σ − V U + B at the optimal σ = ΔU
        laplacian = defect - rate + self.discrete.potential[:, None] * u
        residual = self.discrete.norm(defect) / max(self.discrete.norm(laplacian), 1e-2)
        out = self._pull_back(u, y)
        if self.values is not None:
            self.discrete.pattern.multiply(self.values, u - load, out)
        return out, residual

    def _multiplier(
        self, u: np.ndarray, rate: np.ndarray, load: np.ndarray | None = None
    ) -> np.ndarray:
        multiply = self.discrete.pattern.multiply
        return self.solve_gram(multiply(self.minus_stiffness, u, multiply(self.mass, rate, load)))

    def _pull_back(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        multiply, small = self.discrete.pattern.multiply, self.epsilon * u
        turned = self._z(y, adjoint=True)
        turned += small
        curved = self.solve_mass(multiply(self.laplace, small))
        curved += small
        out = multiply(self.minus_stiffness_t, y, multiply(self.mass_t, turned))
        return multiply(self.laplace, curved, out)

    def nonlinear_term(self, u: np.ndarray) -> np.ndarray:
        """The coefficients B of (q f(|u|²) − stirring) u at the dofs. The carrier cancels."""
        envelope, project, strength, stirring = self._sampling
        law, out = self.discrete.equation.law, np.empty_like(u)
        for start in range(0, len(u), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            # With time as the first axis, real matrices act on real and imaginary parts at once.
            field = (envelope @ u[rows].T.copy().view(float)).view(complex)
            rate = strength[:, rows] * law(field.real**2 + field.imag**2)
            field *= rate if stirring is None else rate - stirring[:, rows]
            out[rows] = (project.T @ field.view(float)).view(complex).T
        return out

    @cached_property
    def _sampling(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        discrete, count = self.discrete, 2 * self.basis.size
        if discrete.equation.varies_in_time:  # too few times would alias a q that varies quickly
            steps = Variation(
                discrete.domain, discrete.equation, discrete.scales, self.basis.duration
            ).steps()
            count += steps // 5 if steps > SLOW_STEPS else 0
        times, project = self.basis.rule(count)
        moves = discrete.equation.moves
        strength = np.array([discrete.strength(t) for t in times[: None if moves("q") else 1]])
        stirring = np.array([discrete.stirring(t) for t in times]) if moves("potential") else None
        return self.basis.envelope(times), project, strength, stirring

    @cached_property
    def _inverse_weight(self) -> np.ndarray:
        return 1 / self.weight(self.discrete.x)[:, None]
