"""The least-squares functional of a Picard step, applied to whole blocks of dofs × time modes.

    ρ(U) = M (U Zᵀ + B) − K U + M_Γ F,        J(U) = ρᴴ C⁻¹ ρ + ε Uᴴ R U

C and the M⁻¹ within R are diagonal, so J couples neighbouring dofs only.
U vanishes off the `free` dofs and ρ off the `tested` ones, so all blocks have the same rows. The
loss is a part of Z, and the stirring a part of B. On a Neumann wall the flux is known to be zero.
If the field's values G are read on the wall, (U − G)ᴴ W (U − G) joins J. With Cauchy data, which
are F and G together, every dof is free.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Number

import numpy as np

from nls_fem.carleman.weight import CarlemanWeight
from nls_fem.discrete import forms
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.instrument.sensors import Sensors
from nls_fem.model.variation import SLOW_STEPS, Variation
from nls_fem.model.walls import Kind
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allreduce

ROWS_AT_ONCE = 256  # of the nonlinear term, whose samples in time then stay in the cache

type Sampling = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]
"""At Gauss times: the basis, the projection onto it, q, and the stirring if there is any."""


class Operator:
    """The linear parts of J, in one precision. A constant potential is a part of Z."""

    def __init__(self, functional: Functional, real: type[np.floating]) -> None:
        f, discrete = functional, functional.discrete
        self.dtype = np.result_type(real, np.complex64)
        self._multiply = discrete.pattern.multiply
        self._epsilon = real(f.epsilon)
        self.flat = isinstance(discrete.physics.potential, Number)
        self._basis = replace(f.basis, carrier=f.basis.carrier - discrete.lowest * self.flat)
        self._loss = (1j * discrete.loss[:, None]).astype(self.dtype) if discrete.lossy else None
        weighted = discrete.stiffness - discrete.laplace
        self._mass = discrete.mass.astype(real)
        self._laplace = discrete.laplace.astype(real)
        self._minus_potential = None if self.flat else -weighted.astype(real)
        self._values = None if f.values is None else f.values.astype(real)
        self._fixed = np.flatnonzero(~discrete.free)
        self._over_gram = (f.tested / f.gram)[:, None].astype(real)
        curvature = f.epsilon * discrete.free / f.volumes
        self._over_mass = curvature[:, None].astype(real)

    def z(self, u: np.ndarray, adjoint: bool = False) -> np.ndarray:
        out = self._basis.differentiate(u, adjoint)
        if self._loss is not None:
            out += (self._loss.conj() if adjoint else self._loss) * u
        return out

    def push(
        self, u: np.ndarray, rate: np.ndarray, load: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """C⁻¹ ρ for the rate Z U + B, and the weak Laplacian, which R needs too."""
        y = self._multiply(self._mass, rate, load)
        bent = self._multiply(self._laplace, u)
        if self._minus_potential is not None:
            self._multiply(self._minus_potential, u, y)
        y -= bent
        y.view(y.real.dtype)[:] *= self._over_gram
        return y, bent

    def pull(self, u: np.ndarray, y: np.ndarray, bent: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Aᴴ y + ε R U + W gap. It overwrites `bent`."""
        small = self._epsilon * u
        turned = self.z(y, adjoint=True)
        turned += small
        bent.view(y.real.dtype)[:] *= self._over_mass
        bent += small
        bent -= y
        out = self._multiply(self._laplace, bent, self._multiply(self._mass, turned))
        for matrix, block in ((self._minus_potential, y), (self._values, gap)):
            if matrix is not None:
                self._multiply(matrix, block, out)
        out[self._fixed] = 0
        return out

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """H U = Aᴴ C⁻¹ A U + ε R U + W U, where A is the linear part of ρ."""
        u = u.astype(self.dtype)
        u[self._fixed] = 0
        return self.pull(u, *self.push(u, self.z(u)), u)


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
        self.tested = ~discrete.trace.owned_on(
            discrete.walls.where(Kind.DIRICHLET, Kind.CAUCHY) & ~observed
        )
        w = weight.expression(discrete)
        gram = forms.residual_gram(
            *discrete.assemble.arguments(), w, discrete.assemble.constant(weight.lam**3)
        )
        self.gram = np.sum([discrete.lumped(discrete.assemble(part)) for part in gram], axis=0)
        self.weighted_mass = discrete.assemble(forms.mass(*discrete.assemble.arguments(), w))
        self.volumes = discrete.lumped(discrete.mass)  # the M within R
        self.values: np.ndarray | None = None  # W
        self.reads_flux = quantity == "flux"
        if quantity == "field" or discrete.physics.cauchy:
            # A wave's flux is its value times its wavenumber, so these then weigh alike.
            square = max(basis.band[1] - discrete.lowest, 40) / 4
            form = forms.wall_mass(
                *discrete.assemble.arguments(),
                w * discrete.assemble.constant(weight.lam**3 * square),
            )
            self.values = pattern.restrict(discrete.assemble(form, observed), free, free)
        self.exact = Operator(self, np.float64)

    def load(self, sensors: Sensors, readings: np.ndarray) -> np.ndarray:
        """M_Γ F and then G, as far as each is read, from their coefficients.

        `readings` has a row for each sensor's flux, and then one for each sensor's value.
        """
        count = len(sensors.facets)
        flux = [sensors.load(readings[:count])] if self.reads_flux else []
        return np.array(
            flux + ([] if self.values is None else [sensors.at_dofs(readings[-count:])])
        )

    def zeros(self) -> np.ndarray:
        return np.zeros((self.discrete.size, self.basis.size), complex)

    def gradient(
        self, u: np.ndarray, load: np.ndarray, nonlinear: float
    ) -> tuple[np.ndarray, float]:
        """Half J's gradient at U, with `nonlinear` times B frozen at U; the paper's residual."""
        discrete, exact = self.discrete, self.exact
        rate = exact.z(u)
        if nonlinear:
            sampling = self.sampling  # collective
            with together(discrete.comm):  # a user's law may fail on some ranks
                rate += nonlinear * self.nonlinear_term(u, sampling)
        y, bent = exact.push(u, rate, load[0].copy() if self.reads_flux else None)
        # At the optimal σ = ΔU, Z U + σ − V U + B is y / w. Both norms are by the diagonal.
        defect = y * self._inverse_weight
        rate -= defect
        if not exact.flat:
            rate -= discrete.potential[:, None] * u
        sizes = allreduce(
            discrete.comm,
            np.array([self.volumes @ _squares(defect), self.volumes @ _squares(rate)]),
        )
        residual = float(np.sqrt(sizes[0] / max(sizes[1], 1e-4)))
        return exact.pull(u, y, bent, u if self.values is None else u - load[-1]), residual

    def nonlinear_term(self, u: np.ndarray, sampling: Sampling) -> np.ndarray:
        """The coefficients B of (q f(|u|²) − stirring) u at the dofs. The carrier cancels."""
        envelope, project, strength, stirring = sampling
        law, out = self.discrete.physics.law, np.empty_like(u)
        for start in range(0, len(u), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            # With time as the first axis, real matrices act on real and imaginary parts at once.
            field = (envelope @ u[rows].T.copy().view(float)).view(complex)
            rate = strength[:, rows] * law(field.real**2 + field.imag**2)
            field *= rate if stirring is None else rate - stirring[:, rows]
            out[rows] = (project.T @ field.view(float)).view(complex).T
        return out

    @cached_property
    def sampling(self) -> Sampling:
        discrete, count = self.discrete, 2 * self.basis.size
        if discrete.physics.varies_in_time:  # too few times would alias a q that varies quickly
            steps = Variation(
                discrete.domain, discrete.physics, discrete.scales, self.basis.duration
            ).steps()
            count += steps // 5 if steps > SLOW_STEPS else 0
        times, project = self.basis.rule(count)
        moves = discrete.physics.moves
        strength = np.array([discrete.strength(t) for t in times[: None if moves("q") else 1]])
        stirring = (
            np.array([discrete.potential_change(t) for t in times]) if moves("potential") else None
        )
        return self.basis.envelope(times), project, strength, stirring

    @cached_property
    def _inverse_weight(self) -> np.ndarray:
        return 1 / self.weight(self.discrete.x)[:, None]


def _squares(block: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", block.view(float), block.view(float))
