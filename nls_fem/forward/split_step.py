"""Strang's splitting in a basis whose linear motion is exact, with its tangent and adjoint.

The basis is a mesh's eigenmodes or a box's waves. In the interaction picture, the coefficients are
c(t) = exp(rates t) a(t). Only the medium moves a, and slowly, so the step follows the medium and
not the sampling rate. A step goes to the points, applies the medium's kick, and projects the
change back. Between the steps' ends, called knots, a is interpolated linearly.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from nls_fem.discrete.discretisation import LINEAR_ALLOWANCE
from nls_fem.forward.medium import Kick, Medium
from nls_fem.forward.model import Linearisation, Parameters, propagation
from nls_fem.forward.sweeps import Sweep, Transforms
from nls_fem.forward.terms import Slope, Terms
from nls_fem.linalg.dense import times_real

ANGLE = 0.05  # radians by which a step may turn a phase; at 0.1 a strong field's error doubles
MOST_STEPS = 5000
DEAD = 3.0  # e-foldings after which a damped mode no longer limits the step


class Basis(Transforms, Protocol):
    """Orthonormal modes, and the points at which the medium acts, on one rank."""

    rates: np.ndarray  # each mode's: −i frequency − decay
    longest_step: float  # in which the beats between the modes do not alias
    medium: Medium | None  # None if the modes alone tell the motion

    @property
    def terms(self) -> Terms | None:
        """The rates and the medium for other values of the equation's terms, if it has them."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One run of a `SplitStep`."""

    propagator: SplitStep  # with this run's values of the unknown terms
    q: float  # the factor on the equation's q
    sweep: Sweep

    @property
    def envelopes(self) -> np.ndarray:
        """a at the knots: knots × modes."""
        return self.sweep.envelopes

    @property
    def knots(self) -> np.ndarray:
        return self.propagator.knots

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The envelopes with what they lose against the slowest decay: knots × modes."""
        decay = self.propagator.rates.real
        return self.envelopes * np.exp(np.outer(self.knots, decay - decay.max()))

    @cached_property
    def global_phase(self) -> np.ndarray:
        """The phase that the field as a whole has gained at each knot."""
        overlaps = np.sum(self.amplitudes[1:] * self.amplitudes[:-1].conj(), axis=1)
        return np.r_[0, np.angle(overlaps).cumsum()]

    @cached_property
    def turns(self) -> np.ndarray:
        """The radians by which each step turns the field, weighted by its modulus over its peak."""
        angles = np.zeros(len(self.sweep.fields))
        kicks = self.propagator.kicks
        for rows in self.sweep.stretches if kicks else ():
            u, kick = self.sweep.fields[rows], kicks[rows]  # type: ignore[index]
            angle = np.abs(self.q * kick.angle(u))
            modulus = np.abs(u)
            if kick.decay is not None or kick.turn is not None:
                angle = angle + LINEAR_ALLOWANCE * kick.linear_change
            angles[rows] = np.max(angle * modulus, axis=1) / np.maximum(modulus.max(1), 1e-30)
        return np.nan_to_num(angles)

    def too_coarse(self, slack: float = 1.6) -> bool:
        """Whether it calls for shorter steps, and could get them."""
        return self.turns.max(initial=0) > slack * ANGLE and len(self.turns) < MOST_STEPS


class SplitStep:
    """The propagator from initial coefficients to those at some times: times × modes.

    It reads the parameter "q", a factor on the equation's q, and any of the basis's terms. It is
    set up for the terms in `parameters`, and sets up a copy of itself for other values.
    """

    def __init__(
        self, basis: Basis, knots: np.ndarray, times: np.ndarray, parameters: Parameters
    ) -> None:
        self.basis = basis
        self.knots = knots
        self.times = times
        self.steps = np.diff(knots)
        self.middles = knots[:-1] + self.steps / 2
        self.terms = basis.terms.among(parameters) if basis.terms else {}
        self.rates, medium = _motion(basis, parameters)
        self.turns = exponentials(self.middles, self.rates)
        self.phases = exponentials(times, self.rates)
        self.hats = hats(knots, times).astype(self.phases.real.dtype)
        self.kicks = medium.kicks(self.middles, self.steps) if medium and len(knots) > 1 else None
        self._slopes: dict[str, tuple[Slope, list[Kick]]] = {}

    def __call__(self, c: np.ndarray, parameters: Parameters) -> Linearisation:
        terms = self.basis.terms.among(parameters) if self.basis.terms else {}
        if terms.keys() != self.terms.keys() or any(
            np.any(value != self.terms[name]) for name, value in terms.items()
        ):
            return SplitStep(self.basis, self.knots, self.times, parameters)(c, parameters)
        path = self.run(c, float(parameters["q"].item()) if "q" in parameters else 1.0)
        at_times = self._at_times(path.envelopes)
        return propagation(
            at_times,
            path,
            lambda changes: self._push(path, at_times, changes),
            lambda weights, names: self._pull_back(path, at_times, weights, names),
            ("q", *terms),
        )

    def run(self, c: np.ndarray, q: float) -> Trajectory:
        return Trajectory(self, q, Sweep.run(self.basis, self.turns, self.kicks, c, q))

    def _at_times(self, envelopes: np.ndarray) -> np.ndarray:
        envelopes = envelopes.astype(self.phases.dtype, copy=False)
        if len(envelopes) == 1:
            return envelopes * self.phases
        at_times = times_real(self.hats, envelopes)
        at_times *= self.phases
        return at_times

    def _push(self, path: Trajectory, at_times: np.ndarray, changes: Parameters) -> np.ndarray:
        """The tangent, for changes of the initial coefficients, of q and of the terms."""
        sweep = path.sweep
        numbers = [k for k in changes if k not in ("field", "potential")]
        loads, exponents = np.zeros_like(sweep.envelopes), None
        loads[0] = changes.get("field", 0)
        if in_medium := [name for name in changes if self._acts_in_medium(name)]:
            exponents = np.zeros_like(sweep.fields)
            for rows, name in itertools.product(sweep.stretches, in_medium):
                if name == "potential":
                    exponents[rows].imag -= np.outer(self.steps[rows], self._shapes @ changes[name])
                else:
                    exponents[rows] += changes[name] * self._exponent_slope(path, rows, name)
        rates = [changes[name] * self._slope(name)[0].rates for name in numbers if name != "q"]
        if not rates:
            return self._at_times(sweep.tangent(loads, exponents))
        # A change of the rates changes each step's E by the share `leads`.
        leads = np.outer(np.r_[self.middles, 0], sum(rates))
        loads += np.diff(leads, axis=0, prepend=0) * sweep.envelopes
        moved = sweep.tangent(loads, exponents) - leads * sweep.envelopes
        return self._at_times(moved) + np.outer(self.times, sum(rates)) * at_times

    def _pull_back(
        self, path: Trajectory, at_times: np.ndarray, weights: np.ndarray, names: Collection[str]
    ) -> Parameters:
        """The adjoint: the gradients by the initial coefficients and by the named parameters."""
        sweep = path.sweep
        loads = times_real(self.hats.T, weights * self.phases.conj())
        in_medium = [name for name in names if self._acts_in_medium(name)]
        exponents = np.empty_like(sweep.fields) if in_medium else None
        z = sweep.adjoint(loads, exponents)
        gradient = {name: np.zeros(()) for name in names}
        for name in in_medium:
            assert exponents is not None
            if name == "potential":
                gradient[name] = -(self.steps @ exponents.imag) @ self._shapes
                continue
            for rows in sweep.stretches:
                gradient[name] += np.vdot(
                    exponents[rows], self._exponent_slope(path, rows, name)
                ).real
        if in_rates := [name for name in names if name not in ("q", "potential")]:
            leads = np.r_[self.middles, 0][:, None]
            by_leads = np.diff(leads, axis=0, prepend=0) * z - leads * loads
            by_rates = self.times @ (weights * at_times.conj())
            by_rates += np.sum(by_leads * sweep.envelopes.conj(), axis=0)
            for name in in_rates:
                gradient[name] += np.vdot(by_rates, self._slope(name)[0].rates).real
        return gradient | {"field": z[0].astype(self.phases.dtype)}

    def _acts_in_medium(self, name: str) -> bool:
        """Whether a parameter changes the kicks."""
        return name in ("q", "potential") or (name != "field" and bool(self._slope(name)[1]))

    @property
    def _shapes(self) -> np.ndarray:
        assert self.basis.terms is not None
        return self.basis.terms.coefficients.shapes

    def _slope(self, name: str) -> tuple[Slope, list[Kick]]:
        """A term's slope, with the kicks of its two media."""
        if name not in self._slopes:
            assert self.basis.terms is not None
            slope = self.basis.terms.slope(self.terms, name)
            self._slopes[name] = (
                slope,
                [m.kicks(self.middles, self.steps) for m in slope.media or ()],
            )
        return self._slopes[name]

    def _exponent_slope(self, path: Trajectory, rows: slice, name: str) -> np.ndarray:
        """The derivative of the logarithm of some kicks' factors by one number."""
        assert self.kicks is not None
        u = path.sweep.fields[rows]
        if name == "q":
            return 1j * self.kicks[rows].angle(u)
        slope, kicks = self._slope(name)
        above, below = (side[rows].exponent(u, path.q) for side in kicks)
        return (above - below) / (2 * slope.step)


def split_step_for(
    basis: Basis, times: np.ndarray, end: float, parameters: Parameters
) -> tuple[SplitStep, Linearisation]:
    """A propagator up to `end` whose steps suit this field, and its run."""
    rates, medium = _motion(basis, parameters)
    if medium is None or not end:
        propagator = SplitStep(basis, np.zeros(1), times, parameters)
        return propagator, propagator(parameters["field"], parameters)

    def least(t: np.ndarray) -> np.ndarray:
        """The fewest steps in a unit of time."""
        return np.maximum(_living_share(rates, t) / basis.longest_step, floor)

    floor = max(8, medium.least_steps(end) / 2) / end
    knots = np.linspace(0, end, 65)
    wanted = least(knots[:-1])
    for _ in range(3):
        counted = np.r_[0, np.cumsum(wanted * np.diff(knots))]
        steps = min(math.ceil(counted[-1]), MOST_STEPS)
        knots = np.interp(np.linspace(0, counted[-1], steps + 1), counted, knots)
        propagator = SplitStep(basis, knots, times, parameters)
        motion = propagator(parameters["field"], parameters)
        if not motion.trajectory.too_coarse(1.25):
            break
        # Steps that change slowly keep the splitting's errors cancelling.
        wanted = motion.trajectory.turns / ANGLE / propagator.steps
        wanted = sliding_window_view(np.pad(wanted, 3, "edge"), 7).max(1)
        wanted = np.maximum(wanted, least(knots[:-1]))
    return propagator, motion


def _motion(basis: Basis, parameters: Parameters) -> tuple[np.ndarray, Medium | None]:
    if basis.terms and basis.terms.among(parameters):
        return basis.terms.motion(parameters)
    return basis.rates, basis.medium


def _living_share(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """At each time, the share of the band's width in which the modes have not died away."""
    decay = rates.real.max() - rates.real
    frequencies = -rates.imag + rates.imag.max()
    if decay.max() * times[-1] < DEAD:
        return np.ones(len(times))
    return np.array([frequencies[decay * t < DEAD].max() for t in times]) / frequencies.max()


def exponentials(times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """exp(rates t), as times × modes, in the precision of the rates."""
    count = len(times)
    step = np.ptp(times) / max(len(times) - 1, 1) if len(times) else 0
    if count < 64 or np.abs(np.diff(times) - step).max() > 1e-12 * times[-1]:
        return np.exp(np.outer(times, rates)).astype(rates.dtype)
    # On even times, the products of two short tables are ten times quicker.
    side = math.isqrt(count) + 1
    coarse, fine = (
        np.exp(np.outer(t, rates)).astype(rates.dtype)
        for t in (times[::side], step * np.arange(side))
    )
    return (coarse[:, None] * fine).reshape(-1, len(rates))[:count]


def hats(knots: np.ndarray, times: np.ndarray) -> sparse.csr_array:
    """Linear interpolation, as a matrix of times × knots."""
    if len(knots) == 1:
        return sparse.csr_array(np.ones((len(times), 1)))
    place = np.interp(times, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    entries = np.c_[1 - place + left, place - left].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_array(
        (*entries, 2 * np.arange(len(times) + 1)), shape=(len(times), len(knots))
    )
