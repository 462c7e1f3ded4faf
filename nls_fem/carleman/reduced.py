"""The equation for the time modes, for any values of its unknown terms. All is collective.

It is divided by the factor r on the dispersion, so that K and the flux stay as they are:

    (F(Z) U + (i loss − V) U + B(U)) / r + ΔU = 0.

B holds q f(|u|²) u, any general term, and what the potential and the loss change in time.
F(ω) = ω, unless the dispersion relation is fitted. Then F(ω) / r is the k² of the frequency ω.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Polynomials
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import HIGHER_ORDERS, named_values
from nls_fem.model.coupling import Coupling
from nls_fem.model.variation import SLOW_STEPS, Variation
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import largest

ROWS_AT_ONCE = 256  # of the nonlinear term, whose samples in time then stay in the cache
TIMES_PER_MODE = 3  # at which a general term is sampled, whose frequencies may lie far off
# Powers of Z would be huge on the basis's fastest signals. So F(Z) is fitted to the band's waves,
# and left as Z on signals of which they hold less than this.
FAINTEST = 1e-2

type Sampling = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]
"""At Gauss times: the basis, the projection onto it, q, and the unsteady part of V − i loss."""


class ReducedEquation:
    """Frequencies count from the stated potential's least value.

    Attributes:
        z: The matrix in time, F(Z) / r.
        damping: The rate at which the band's fastest-fading wave decays.
        pointwise: What else multiplies U at each dof, beyond the stated potential; or None.
        partners: By their numbers in a system, the other components. They are frozen like B.
    """

    def __init__(
        self, discrete: Discretisation, basis: TimeBasis, parameters: Parameters | None = None
    ) -> None:
        self.discrete, self.basis = discrete, basis
        self.parameters = parameters or {}
        self._values = named_values(self.parameters)
        with discrete.physics.with_values(dict(self._values)) as physics:
            self._ratio = self._number("dispersion", 1.0) * physics.dispersion_factor
            self._law = physics.law
        squares = np.linspace(0, basis.band[1] - discrete.lowest, 4 * basis.size)
        orders = HIGHER_ORDERS.items()
        added = np.sum([self._number(k) * kind * squares**n for k, (kind, n) in orders], axis=0)
        self.z = self._time_operator(squares, added)
        self.damping = float(-np.imag(added + self._ratio * squares).min())
        self.partners: dict[int, Polynomials] = {}

        times = discrete.physics.averaging_times(basis.duration)
        self._steady = np.mean([self._coefficient("potential", t) for t in times], axis=0)
        self._steady_loss = self._coefficient("loss", basis.duration / 2)
        loss = self._steady_loss + self._number("loss")
        pointwise = (1j * loss - (self._steady - discrete.lowest)) / self._ratio
        pointwise += discrete.potential - discrete.lowest
        matters = largest(discrete.comm, np.abs(pointwise)) * basis.duration > 1e-10
        self.pointwise = pointwise if matters else None

    def _number(self, name: str, neutral: float = 0.0) -> float:
        return float(self.parameters.get(name, neutral))

    def _coefficient(self, name: str, t: float) -> np.ndarray:
        return self.discrete.coefficient(name, t, self._values)

    def _time_operator(self, squares: np.ndarray, added: np.ndarray) -> np.ndarray:
        """The matrix that multiplies each wave's signal by its k², given its added frequency."""
        basis, lowest = self.basis, self.discrete.lowest
        z = basis.z - lowest * np.eye(basis.size)
        if np.any(added):
            times, project = basis.rule(2 * basis.size)
            offsets = lowest + self._ratio * squares + added - basis.carrier
            waves = project.T @ np.exp(-1j * np.outer(times, offsets))
            waves /= np.linalg.norm(waves, axis=0)
            gram = waves @ waves.conj().T + FAINTEST**2 * np.eye(basis.size)
            z = z - np.linalg.solve(gram, waves @ (waves * added).conj().T).conj().T
        return z / self._ratio

    def rate(self, u: np.ndarray, nonlinear: float = 1.0) -> np.ndarray:
        """All of the equation that is not in K or M_V, with `nonlinear` times B."""
        rate = u @ self.z.T
        if self.pointwise is not None:
            rate += self.pointwise[:, None] * u
        if nonlinear:
            sampling = self._sampling  # collective, so it stays outside `together`
            with together(self.discrete.comm):  # a user's law may fail on some ranks
                self._add_nonlinear_term(rate, u, nonlinear / self._ratio, sampling)
                if self.discrete.physics.stated.term is not None:
                    self._add_general_term(rate, u, nonlinear / self._ratio)
        return rate

    def _add_general_term(self, rate: np.ndarray, u: np.ndarray, factor: complex) -> None:
        """It need not turn with the field's phase, so it is evaluated with the carriers."""
        discrete, physics = self.discrete, self.discrete.physics
        number = physics.system.index(physics)
        by_number = self.partners | {number: Polynomials(self.basis, u)}
        every = [by_number[key] for key in sorted(by_number)]
        count = TIMES_PER_MODE * max(own.basis.size for own in every) + self._extra_times
        times, project = self.basis.rule(count)
        project = factor * project * np.exp(1j * self.basis.carrier * times)[:, None]
        tables = [own.basis.values(times * own.duration / self.basis.duration) for own in every]
        coupling = Coupling.of(physics, discrete.x, discrete.scales, dict(self._values))
        for start in range(0, len(u), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            fields = [
                table @ own.coefficients[rows].T for table, own in zip(tables, every, strict=True)
            ]
            rate[rows] += coupling.at(rows).term(number, fields, times[:, None]).T @ project

    def _add_nonlinear_term(
        self, rate: np.ndarray, u: np.ndarray, factor: complex, sampling: Sampling
    ) -> None:
        """B has the coefficients of (q f(|u|²) − unsteady) u at the dofs. The carrier cancels."""
        envelope, project, strength, unsteady = sampling
        if unsteady is None and not strength.any():
            return
        for start in range(0, len(u), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            # With time as the first axis, real matrices act on real and imaginary parts at once.
            field = (envelope @ u[rows].T.copy().view(float)).view(complex)
            turning = strength[:, rows] * self._law(field.real**2 + field.imag**2)
            field *= turning if unsteady is None else turning - unsteady[:, rows]
            rate[rows] += factor * (project.T @ field.view(float)).view(complex).T

    @cached_property
    def _extra_times(self) -> int:
        """Too few Gauss times would alias a coefficient that varies quickly."""
        discrete, physics = self.discrete, self.discrete.physics
        if not (physics.varies_in_time or physics.is_coupled):
            return 0
        variation = Variation(discrete.domain, physics, discrete.scales, self.basis.duration)
        steps = variation.schedule().steps
        return steps // 5 if steps > SLOW_STEPS else 0

    @cached_property
    def _sampling(self) -> Sampling:
        basis, physics = self.basis, self.discrete.physics
        times, project = basis.rule(2 * basis.size + self._extra_times)

        def sampled(name: str) -> np.ndarray:
            needed = times if physics.moves(name) else times[:1]
            return np.array([self._coefficient(name, t) for t in needed])

        unsteady = sampled("potential") - self._steady if physics.moves("potential") else None
        if physics.moves("loss"):
            of_loss = -1j * (sampled("loss") - self._steady_loss)
            unsteady = of_loss if unsteady is None else unsteady + of_loss
        return basis.envelope(times), project, self._number("q", 1.0) * sampled("q"), unsteady
