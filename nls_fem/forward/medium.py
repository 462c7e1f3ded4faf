"""The terms of the equation that act point by point: the nonlinearity, a potential and a loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.model.nonlinearity import Law, Rescaled
from nls_fem.model.variation import Variation


@dataclass(frozen=True, eq=False)
class Medium:
    """The equation u_t = (i strength(t) f(|u|²) − i potential(t) − absorption) u, at some points.

    It holds what a propagator's linear step leaves out. Times and rates are scaled.
    """

    law: Law
    strength: Callable[[float], np.ndarray]
    potential: Callable[[float], np.ndarray] | None  # None if the linear step has all of it
    absorption: np.ndarray | None
    least_steps: Callable[[float], float]  # that follow the coefficients through a duration
    steady: bool  # whether the coefficients are the same at all times

    def kicks(self, times: np.ndarray, steps: np.ndarray) -> Kick:
        """The kicks of many steps as one, whose arrays have a row for each step."""
        lengths = steps[:, None]
        times = times[:1] if self.steady else times
        turn = self.potential and lengths * np.array([self.potential(t) for t in times])
        decay = None if self.absorption is None else np.exp(-lengths * self.absorption)
        return Kick(self.law, lengths * np.array([self.strength(t) for t in times]), turn, decay)

    def kick(self, t: float, step: float) -> Kick:
        """The exact flow over a step, with the coefficients frozen at the time t."""
        turn = None if self.potential is None else step * self.potential(t)
        decay = None if self.absorption is None else np.exp(-step * self.absorption)
        return Kick(self.law, step * self.strength(t), turn, decay)


def medium_of(discrete: Discretisation, unit: float = 1.0) -> Medium:
    """What a mesh's matrices leave out, at the owned dofs. Collective.

    `unit` is the |u|² that a squared modulus of 1 stands for.
    """
    physics = discrete.physics
    return Medium(
        physics.law if unit == 1 else Rescaled(physics.law, unit),
        discrete.strength,
        (lambda t: np.asarray(discrete.potential_change(t)))
        if physics.moves("potential")
        else None,
        discrete.loss if discrete.lossy else None,
        lambda end: Variation(discrete.domain, physics, discrete.scales, end).steps(),
        steady=not physics.varies_in_time,
    )


@dataclass(frozen=True, eq=False)
class Kick:
    """The map u ↦ u · decay · exp(i (q · strength · f(decay |u|²) − turn)).

    The argument of f is the squared modulus at the middle of the step.
    """

    law: Law
    strength: np.ndarray
    turn: np.ndarray | None
    decay: np.ndarray | None

    def __getitem__(self, rows: int | slice) -> Kick:
        """Some of the steps of a kick that has a row for each."""
        turn, decay = (None if a is None else a[rows] for a in (self.turn, self.decay))
        return Kick(self.law, self.strength[rows], turn, decay)

    def angle(self, u: np.ndarray) -> np.ndarray:
        """The nonlinear phase for q = 1."""
        return self.strength * self.law(self._squared(u))

    @property
    def linear_change(self) -> np.ndarray:
        """The modulus of what the potential and the loss add to the factor's logarithm."""
        fall = 0 if self.decay is None else np.log(np.maximum(self.decay, 1e-300))
        return np.sqrt(fall**2 + (0 if self.turn is None else self.turn) ** 2)

    def exponent(self, u: np.ndarray, q: float) -> np.ndarray:
        """The logarithm of `factor`, in double precision."""
        angle = q * self.angle(u) - (0 if self.turn is None else self.turn)
        return 1j * angle + (0 if self.decay is None else np.log(np.maximum(self.decay, 1e-300)))

    def factor(self, u: np.ndarray, q: float) -> np.ndarray:
        """What the step multiplies u by, in the precision of u."""
        angle = q * self.angle(u) - (0 if self.turn is None else self.turn)
        factor = np.empty_like(u)
        angle = angle.astype(u.real.dtype)
        factor.real = np.cos(angle)
        factor.imag = np.sin(angle)
        if self.decay is not None:
            factor *= self.decay
        return factor

    def steepness(self, u: np.ndarray, q: float) -> np.ndarray:
        """The change of the phase is this times Re(conj(u) δu)."""
        slope = self.strength * self.law.slope(self._squared(u))
        return (2 * q * slope / (np.square(np.abs(u), dtype=float) + 1e-300)).astype(u.real.dtype)

    def tangent(
        self, u: np.ndarray, factor: np.ndarray, q: float, du: np.ndarray, dq: float = 0.0
    ) -> np.ndarray:
        """The change of u · factor, for changes of u and of q."""
        angle = self.steepness(u, q) * (u.conj() * du).real
        if dq:
            angle += dq * self.angle(u)
        return (du + 1j * angle * u) * factor

    def adjoint(
        self, u: np.ndarray, factor: np.ndarray, q: float, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of Re⟨w, u · factor⟩ by u, and by the factor's logarithm at each point."""
        turned = w * factor.conj()
        by_exponent = turned * u.conj()
        return turned + by_exponent.imag * self.steepness(u, q) * u, by_exponent

    def _squared(self, u: np.ndarray) -> np.ndarray:
        squared = np.square(np.abs(u), dtype=float)
        return squared if self.decay is None else squared * self.decay


def absorbing_loss(depth: np.ndarray, width: float) -> np.ndarray:
    """The loss at some depths into a layer that waves neither cross nor leave again.

    This is Manolopoulos's potential (J. Chem. Phys. 117, 9552), for a dispersion of 1. It has
    nothing to tune: it takes every wave whose length along the normal is under the layer's width.
    """
    end = 2.62206  # where the potential is infinite, in its own variable
    x = end * np.minimum(depth / width, 0.999)
    return (end / 0.4 / width) ** 2 * (4 / (end - x) ** 2 + 4 / (end + x) ** 2 - 8 / end**2)
