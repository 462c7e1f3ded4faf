"""The terms of the equation that act point by point, and their flow over a short time.

A state holds the values of one component after those of another. Times and rates are scaled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.discrete.discretisation import LINEAR_ALLOWANCE
from nls_fem.model.coupling import Coupling
from nls_fem.model.nonlinearity import Law

NUDGE = 1e-7  # of a field's peak: the step of the differences that linearise a general term

type Coefficient = Callable[[float], np.ndarray]


@dataclass(frozen=True, eq=False)
class Medium:
    """The equation u_t = (i strength f(|u|²) − i potential − absorption) u, for one component.

    It holds what a propagator's linear step leaves out. A coefficient is None if that is nothing.
    """

    law: Law
    strength: Coefficient
    potential: Coefficient | None
    absorption: Coefficient | None
    steady: bool  # whether the coefficients are the same at all times

    @property
    def is_empty(self) -> bool:
        return self.steady and not (self.potential or self.absorption or self.strength(0).any())

    def kicks(self, times: np.ndarray, steps: np.ndarray) -> Turn:
        """The exact flows over some steps, each with the coefficients frozen at its time."""

        def integral(coefficient: Coefficient) -> np.ndarray:
            samples = [coefficient(t) for t in (times[:1] if self.steady else times)]
            return steps[:, None] * np.array(samples)

        turn = integral(self.potential) if self.potential else None
        decay = np.exp(-integral(self.absorption)) if self.absorption else None
        return Turn(self.law, integral(self.strength), turn, decay)

    def rate(self, u: np.ndarray, t: float) -> np.ndarray:
        """The equation's right-hand side."""
        rate = 1j * self.strength(t) * self.law(np.abs(u) ** 2)
        rate -= 1j * self.potential(t) if self.potential else 0
        rate -= self.absorption(t) if self.absorption else 0
        return rate * u


@dataclass(frozen=True, eq=False)
class Mixture:
    """Some components, each in its own medium, and the terms of any form that act on them."""

    media: Sequence[Medium]
    coupling: Coupling
    steady = False
    is_empty = False

    def kicks(self, times: np.ndarray, steps: np.ndarray) -> Flow:
        halves = [medium.kicks(times, steps / 2) for medium in self.media]
        return Flow(halves, self.coupling, times[:, None], steps[:, None])

    def rate(self, u: np.ndarray, t: float) -> np.ndarray:
        fields = np.split(u, len(self.media))
        parts = zip(self.media, fields, self.coupling(fields, t), strict=True)
        return np.concatenate([medium.rate(v, t) + 1j * term for medium, v, term in parts])


@dataclass(frozen=True, eq=False)
class Turn:
    """The map u ↦ u · decay · exp(i (q · strength · f(decay |u|²) − turn)).

    The argument of f is the squared modulus at the middle of the step. The arrays may have a row
    for each of several steps.
    """

    law: Law
    strength: np.ndarray
    turn: np.ndarray | None
    decay: np.ndarray | None

    def __getitem__(self, rows: int | slice) -> Turn:
        turn, decay = (None if a is None else a[rows] for a in (self.turn, self.decay))
        return Turn(self.law, self.strength[rows], turn, decay)

    def __call__(self, u: np.ndarray, q: float) -> Turned:
        """The kick of a state, in its precision."""
        angle = q * self.angle(u) - (0 if self.turn is None else self.turn)
        angle = angle.astype(u.real.dtype, copy=False)
        factor = np.empty_like(u)
        factor.real = np.cos(angle)  # this is many times faster than the complex exponential
        factor.imag = np.sin(angle)
        if self.decay is not None:
            factor *= self.decay
        return Turned(self, q, u, factor)

    def angle(self, u: np.ndarray) -> np.ndarray:
        """The nonlinear phase for q = 1."""
        return self.strength * self.law(self.squared(u))

    def radians(self, u: np.ndarray, q: float) -> np.ndarray:
        """The size of the kick at each point, which limits the step."""
        turn = 0 if self.turn is None else self.turn
        fall = 0 if self.decay is None else np.log(np.maximum(self.decay, 1e-300))
        return np.abs(q * self.angle(u)) + LINEAR_ALLOWANCE * np.hypot(fall, turn)

    def squared(self, u: np.ndarray) -> np.ndarray:
        """The squared modulus at the middle of the step."""
        squared = np.square(np.abs(u), dtype=float)
        return squared if self.decay is None else squared * self.decay


@dataclass(frozen=True, eq=False)
class Turned:
    """A `Turn` of one state, with its derivative by that state."""

    kick: Turn
    q: float
    before: np.ndarray
    factor: np.ndarray

    @property
    def after(self) -> np.ndarray:
        return self.before * self.factor

    @cached_property
    def steepness(self) -> np.ndarray:
        """The change of the phase is this times Re(conj(u) δu)."""
        u, kick = self.before, self.kick
        slope = 2 * self.q * kick.strength * kick.law.slope(kick.squared(u))
        return (slope / (np.square(np.abs(u), dtype=float) + 1e-300)).astype(u.real.dtype)

    def tangent(self, du: np.ndarray) -> np.ndarray:
        u = self.before
        return (du + 1j * (self.steepness * (u.conj() * du).real) * u) * self.factor

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        u, turned = self.before, weights * self.factor.conj()
        return turned + (turned * u.conj()).imag * self.steepness * u


@dataclass(frozen=True, eq=False)
class Flow:
    """A step of the midpoint rule for the general terms, between two half turns of each component.

    It is of second order, as the splitting around it is.
    """

    halves: Sequence[Turn]
    coupling: Coupling
    t: np.ndarray
    step: np.ndarray

    def __getitem__(self, rows: int | slice) -> Flow:
        halves = [half[rows] for half in self.halves]
        return Flow(halves, self.coupling, self.t[rows], self.step[rows])

    def __call__(self, u: np.ndarray, q: float) -> Flowed:
        return Flowed(self, q, u, self.moved(u, q))

    def moved(self, u: np.ndarray, q: float) -> np.ndarray:
        """The state after the step, in double precision."""
        fields = self._turned(self._fields(u.astype(complex)), q)
        middle = fields + 0.5j * self.step * self.coupling(fields, self.t)
        fields = fields + 1j * self.step * self.coupling(middle, self.t)
        return np.concatenate(self._turned(fields, q), axis=-1)

    def angle(self, u: np.ndarray) -> np.ndarray:
        pairs = zip(self.halves, self._fields(u), strict=True)
        return np.concatenate([2 * half.angle(field) for half, field in pairs], axis=-1)

    def radians(self, u: np.ndarray, q: float) -> np.ndarray:
        fields = self._fields(u)
        pairs = zip(self.halves, fields, strict=True)
        of_turns = np.array([2 * half.radians(field, q) for half, field in pairs])
        # A source acts at zero too. It adds up exactly, and does not limit the step.
        terms = self.coupling(fields, self.t) - self.coupling(0 * fields, self.t)
        size = np.linalg.norm(fields, axis=0) + 1e-300
        return np.concatenate(of_turns + self.step * np.abs(terms) / size, axis=-1)

    def _fields(self, u: np.ndarray) -> np.ndarray:
        return np.stack(np.split(u, len(self.halves), axis=-1))

    def _turned(self, fields: np.ndarray, q: float) -> np.ndarray:
        for half, field in zip(self.halves, fields, strict=True):
            if half.turn is not None or half.decay is not None or half.strength.any():
                field *= half(field, q).factor
        return fields


@dataclass(frozen=True, eq=False)
class Flowed:
    """A `Flow` of one state, with its derivative by that state."""

    kick: Flow
    q: float
    before: np.ndarray
    exact: np.ndarray  # the state after it, in double precision

    @property
    def after(self) -> np.ndarray:
        return self.exact.astype(self.before.dtype)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """[component that changes, its real or imaginary part, component that answers, point].

        The flow acts point by point, so one difference gives a derivative at all the points.
        """
        count, u = len(self.kick.halves), self.before
        nudge = NUDGE * (float(np.abs(u).max(initial=0)) or 1.0)
        # Each row nudges the real or the imaginary part of one component, at all its points.
        changes = np.repeat(np.kron(np.eye(count), [[nudge], [1j * nudge]]), len(u) // count, 1)
        differences = self.kick.moved(u + changes, self.q) - self.exact
        return (differences / nudge).astype(u.dtype).reshape(count, 2, count, -1)

    def tangent(self, du: np.ndarray) -> np.ndarray:
        fields = du.reshape(*du.shape[:-1], len(self.jacobian), 1, -1)
        by_real, by_imaginary = self.jacobian.swapaxes(0, 1)
        return np.sum(by_real * fields.real + by_imaginary * fields.imag, -3).reshape(du.shape)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        parts = np.sum(self.jacobian.conj() * weights.reshape(len(self.jacobian), -1), 2).real
        return (parts[:, 0] + 1j * parts[:, 1]).ravel()


type Kick = Turn | Flow
type Kicked = Turned | Flowed


def absorbing_loss(depth: np.ndarray, width: float) -> np.ndarray:
    """The loss at some depths into a layer that waves neither cross nor leave again.

    This is Manolopoulos's potential (J. Chem. Phys. 117, 9552), for a dispersion of 1. It has
    nothing to tune: it takes every wave whose length along the normal is under the layer's width.
    """
    end = 2.62206  # where the potential is infinite, in its own variable
    x = end * np.minimum(depth / width, 0.999)
    return (end / 0.4 / width) ** 2 * (4 / (end - x) ** 2 + 4 / (end + x) ** 2 - 8 / end**2)
