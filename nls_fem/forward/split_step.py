"""Strang's splitting in a basis whose linear motion is exact, with its tangent and adjoint.

In the interaction picture, the coefficients are c(t) = exp(rates t) a(t). Only the medium moves a,
and slowly, so the step follows the medium and not the sampling rate. A step goes to the points,
applies the medium's kick, and projects the change back. Between the steps' ends, called knots, a
is interpolated linearly.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from nls_fem.forward.basis import Basis
from nls_fem.forward.medium import Flow
from nls_fem.forward.model import Linearisation, Parameters
from nls_fem.forward.sweeps import CompiledSweep, Sweep, swept
from nls_fem.forward.terms import NAMED, Slope, is_term
from nls_fem.linalg.dense import times_real
from nls_fem.model.variation import Schedule

ANGLE = 0.05  # radians by which a step may turn a phase; at 0.1 a strong field's error doubles
# Times ANGLE, the turn that calls for shorter steps: while they are chosen, and in a later run.
FIRST_SLACK, LATER_SLACK = 1.25, 1.6
FEWEST_STEPS, MOST_STEPS = 8, 5000
STEP_WORK, POINT_WORK = 100_000, 100  # what a step costs whatever its size, and a point in NumPy
DEAD = 3.0  # e-foldings after which a damped mode no longer limits the step


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One run of a `SplitStep`."""

    propagator: SplitStep  # with this run's values of the unknown terms
    sweep: Sweep

    def at(self, times: np.ndarray) -> Trajectory:
        """The same run, read at other times."""
        return Trajectory(copy(self.propagator).read_at(times), self.sweep)

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The envelopes with what they lose against the slowest decay: knots × modes."""
        decay = self.propagator.rates.real
        if not np.ptp(decay):
            return self.sweep.envelopes
        return self.sweep.envelopes * np.exp(np.outer(self.propagator.knots, decay - decay.max()))

    @cached_property
    def global_phase(self) -> np.ndarray:
        """The phase that the field as a whole has gained at each knot."""
        overlaps = np.sum(self.amplitudes[1:] * self.amplitudes[:-1].conj(), axis=1)
        return np.r_[0, np.angle(overlaps).cumsum()]

    @cached_property
    def turns(self) -> np.ndarray:
        """The radians by which each step turns the field, weighted by its modulus over its peak."""
        sweep = self.sweep
        angles = np.zeros(len(sweep.fields))
        for rows in sweep.stretches:
            modulus = np.abs(sweep.fields[rows])
            radians = sweep.kicks[rows].radians(sweep.fields[rows], sweep.q)
            angles[rows] = np.max(radians * modulus, axis=1) / np.maximum(modulus.max(1), 1e-30)
        return np.nan_to_num(angles)

    @property
    def work(self) -> float:
        """That of one sweep, in operations of which a core does about 10⁹ a second."""
        basis = self.propagator.basis
        step = basis.values.work + STEP_WORK
        if not isinstance(self.sweep, CompiledSweep):
            step += POINT_WORK * basis.points * len(basis.terms.components)
        return len(self.propagator.steps) * step

    def too_coarse(self, slack: float = LATER_SLACK) -> bool:
        """Whether it calls for shorter steps, and could get them."""
        return self.turns.max(initial=0) > slack * ANGLE and len(self.turns) < MOST_STEPS

    @cached_property
    def weak_motion(self) -> np.ndarray:
        """How a small change of each initial coefficient moves, if no mode scatters into another.

        The axes are the times, the component that is seen, and the initial coefficients.
        """
        step, sweep = self.propagator, self.sweep
        count = len(step.basis.terms.components)
        if not isinstance(step.kicks, Flow):
            return (step.phases * np.exp(1j * step.hats @ self.global_phase)[:, None])[:, None]
        # Each kick mixes the components of one mode by its mean over the points.
        responses = [np.eye(count)[:, :, None] * np.ones(len(step.rates) // count)]
        for n, turn in enumerate(step.turns.reshape(len(step.turns), count, 1, -1)):
            by_real, by_imaginary = sweep.kicked(n).jacobian.mean(-1).transpose(1, 2, 0)  # type: ignore[union-attr]
            mixing = (by_real - 1j * by_imaginary) / 2
            responses.append(np.tensordot(mixing, responses[-1] * turn, 1) / turn)
        at_times = times_real(step.hats, np.array(responses))
        at_times *= step.phases.reshape(len(at_times), count, 1, -1)
        return at_times.reshape(len(at_times), count, -1)


class SplitStep:
    """The propagator from initial coefficients to those at some times: times × modes.

    It reads the parameter "q", a factor on the equation's q, and any of the basis's terms. It is
    set up for the terms in `parameters`, and sets up a copy of itself for other values.
    """

    def __init__(
        self, basis: Basis, knots: np.ndarray, times: np.ndarray, parameters: Parameters
    ) -> None:
        self.basis, self.knots = basis, knots
        self.steps = np.diff(knots)
        self.middles = knots[:-1] + self.steps / 2
        self.terms = {name: value for name, value in parameters.items() if is_term(name)}
        self.rates, self.medium = basis.terms.motion(parameters)
        self.turns = exponentials(self.middles, self.rates, basis.precision)
        self.kicks = self.medium.kicks(self.middles, self.steps) if len(knots) > 1 else None
        self._slopes: dict[str, Slope] = {}
        self.read_at(times)

    def read_at(self, times: np.ndarray) -> SplitStep:
        """From now on, give the coefficients at these times."""
        self.times = times
        self.phases = exponentials(times, self.rates, self.basis.precision)
        self.hats = hats(self.knots, times).astype(self.phases.real.dtype)
        return self

    def __call__(self, c: np.ndarray, parameters: Parameters) -> Linearisation:
        if any(np.any(value != parameters[name]) for name, value in self.terms.items()):
            return SplitStep(self.basis, self.knots, self.times, parameters)(c, parameters)
        sweep = swept(self.basis, self.turns, self.kicks, c, float(parameters.get("q", 1.0)))
        at_times = self._at_times(sweep.envelopes)
        tangent = partial(self._tangent, sweep, at_times)
        adjoint = partial(self._adjoint, sweep, at_times)
        return Linearisation(at_times, tangent, adjoint, Trajectory(self, sweep))

    def _at_times(self, envelopes: np.ndarray) -> np.ndarray:
        envelopes = envelopes.astype(self.phases.dtype, copy=False)
        if len(envelopes) == 1:
            return envelopes * self.phases
        at_times = times_real(self.hats, envelopes)
        at_times *= self.phases
        return at_times

    def _tangent(
        self, sweep: Sweep, at_times: np.ndarray, change: np.ndarray | None, changes: Parameters
    ) -> np.ndarray | None:
        """The value's change, for changes of the initial coefficients, of q and of the terms."""
        in_rates, in_medium = self._acting(changes)
        if change is None and not (in_rates or in_medium):
            return None
        loads = np.zeros_like(sweep.envelopes)
        loads[0] = 0 if change is None else change
        sources = None
        if in_medium:
            sources = np.zeros_like(sweep.fields)
            for rows, name in itertools.product(sweep.stretches, in_medium):
                size = self._shapes @ changes[name] if name == "potential" else changes[name]
                sources[rows] += size * self._source(sweep, rows, name)
        if not in_rates:
            return self._at_times(sweep.tangent(loads, sources))
        # A change of the rates changes each step's E by the share `leads`.
        rates = sum(changes[name] * self._slope(name).rates for name in in_rates)
        leads = np.outer(np.r_[self.middles, 0], rates)
        loads += np.diff(leads, axis=0, prepend=0) * sweep.envelopes
        moved = sweep.tangent(loads, sources) - leads * sweep.envelopes
        return self._at_times(moved) + np.outer(self.times, rates).astype(moved.dtype) * at_times

    def _adjoint(
        self, sweep: Sweep, at_times: np.ndarray, weights: np.ndarray, names: Collection[str]
    ) -> tuple[np.ndarray, Parameters]:
        """The gradients by the initial coefficients and by the named parameters."""
        in_rates, in_medium = self._acting(names)
        weights = weights.astype(self.phases.dtype, copy=False)
        loads = times_real(self.hats.T, weights * self.phases.conj())
        by_sources = np.empty_like(sweep.fields if in_medium else [])
        z = sweep.adjoint(loads, by_sources if in_medium else None)
        gradient: Parameters = dict.fromkeys(in_rates + in_medium, np.zeros(()))
        for name in in_medium:
            at_points = np.zeros(sweep.fields.shape[1])
            for rows in sweep.stretches:
                source = self._source(sweep, rows, name)
                at_points += np.sum(by_sources[rows].conj() * source, 0).real
            shapes = self._shapes if name == "potential" else np.ones(len(at_points))
            gradient[name] = at_points @ shapes
        if in_rates:
            leads = np.r_[self.middles, 0][:, None]
            by_leads = np.diff(leads, axis=0, prepend=0) * z - leads * loads
            by_rates = self.times @ (weights * at_times.conj())
            by_rates += np.sum(by_leads * sweep.envelopes.conj(), axis=0)
            for name in in_rates:
                gradient[name] = gradient[name] + np.vdot(by_rates, self._slope(name).rates).real
        return z[0], gradient

    def _acting(self, names: Collection[str]) -> tuple[list[str], list[str]]:
        """Those of some parameters that change the rates, and those that change the kicks."""
        numbers = [name for name in names if name in self.terms and name != "potential"]
        in_medium = [name for name in ("q", "potential") if name in names]
        in_medium += [name for name in numbers if self._slope(name).kicks]
        return numbers, in_medium if self.kicks else []

    @cached_property
    def _shapes(self) -> np.ndarray:
        return np.vstack([own.shapes for own in self.basis.terms.components])

    def _slope(self, name: str) -> Slope:
        if name not in self._slopes:
            self._slopes[name] = self.basis.terms.slope(self.terms, name, self.middles, self.steps)
        return self._slopes[name]

    def _source(self, sweep: Sweep, rows: slice, name: str) -> np.ndarray:
        """The derivative of the values after some kicks: by one number, or by the potential."""
        u = sweep.fields[rows]
        if name == "potential":
            return -1j * self.steps[rows, None].astype("f4") * sweep.after(rows)
        if name == "q":
            return 1j * sweep.kicks[rows].angle(u).astype("f4") * sweep.after(rows)
        slope = self._slope(name)
        above, below = (side[rows](u.astype(complex), sweep.q).after for side in slope.kicks)
        return (above - below) / (2 * slope.step)


def split_step_for(
    basis: Basis, times: np.ndarray, end: float, parameters: Parameters, schedule: Schedule
) -> tuple[SplitStep, Linearisation]:
    """A propagator up to `end` whose steps suit the field in `parameters`, and its run."""
    rates, medium = basis.terms.motion(parameters)
    may_gain_medium = any(name == "potential" or name.startswith(NAMED) for name in parameters)
    if not end or (medium.is_empty and not may_gain_medium):
        propagator = SplitStep(basis, np.zeros(1), times, parameters)
        return propagator, propagator(parameters["field"], parameters)

    fastest = max(own.ratio({}).real for own in basis.terms.components) * basis.terms.band_limit
    floor = max(FEWEST_STEPS, schedule.steps / 2) / end

    def least(t: np.ndarray) -> np.ndarray:
        """The fewest steps in a unit of time."""
        return np.maximum(_living_share(rates, t) * fastest / basis.beat, floor)

    knots = np.linspace(0, end, 65)
    wanted = least(knots[:-1])
    for _ in range(3):
        knots = _knots(knots, wanted, schedule.switches)
        propagator = SplitStep(basis, knots, times, parameters)
        motion = propagator(parameters["field"], parameters)
        if not motion.trajectory.too_coarse(FIRST_SLACK):
            break
        # Steps that change slowly keep the splitting's errors cancelling.
        wanted = motion.trajectory.turns / ANGLE / propagator.steps
        wanted = sliding_window_view(np.pad(wanted, 3, "edge"), 7).max(1)
        wanted = np.maximum(wanted, least(knots[:-1]))
    return propagator, motion


def _knots(old: np.ndarray, density: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """Knots with a density that is given between old ones, and with one at each switch."""
    counted = np.r_[0, np.cumsum(density * np.diff(old))]
    counted *= min(MOST_STEPS / counted[-1], 1)
    # On the scale of `counted`, the knots are evenly spaced from each switch to the next.
    breaks = np.unique(np.clip([0, *switches, old[-1]], 0, old[-1]))
    ends = np.interp(breaks, old, counted)
    stretches = (np.linspace(a, b, math.ceil(b - a) + 1)[1:] for a, b in itertools.pairwise(ends))
    return np.interp(np.concatenate([[0], *stretches]), counted, old)


def _living_share(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """At each time, the share of the band's width in which the modes have not died away."""
    decay = rates.real.max() - rates.real
    frequencies = -rates.imag + rates.imag.max()
    if decay.max() * times[-1] < DEAD:
        return np.ones(len(times))
    return np.array([frequencies[decay * t < DEAD].max() for t in times]) / frequencies.max()


def exponentials(times: np.ndarray, rates: np.ndarray, dtype: type = complex) -> np.ndarray:
    """exp(rates t), as times × modes."""
    count = len(times)
    step = np.ptp(times) / (count - 1) if count > 1 else 0
    if count < 16 or np.abs(np.diff(times) - step).max() > 1e-12 * times[-1]:
        return np.exp(np.outer(times, rates)).astype(dtype)
    # On even times, the products of two short tables are ten times quicker.
    side = math.isqrt(count) + 1
    coarse = np.exp(np.outer(times[::side], rates))
    fine = np.exp(np.outer(step * np.arange(side), rates))
    return (coarse.astype(dtype)[:, None] * fine.astype(dtype)).reshape(-1, len(rates))[:count]


def hats(knots: np.ndarray, times: np.ndarray) -> sparse.csr_array:
    """Linear interpolation, as a matrix of times × knots."""
    if len(knots) == 1:
        return sparse.csr_array(np.ones((len(times), 1)))
    place = np.interp(times, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    weights = np.c_[1 - place + left, place - left].ravel()
    columns = np.c_[left, left + 1].ravel()
    start = 2 * np.arange(len(times) + 1)
    return sparse.csr_array((weights, columns, start), shape=(len(times), len(knots)))
