"""Strang's splitting in a basis whose linear motion is exact, with its tangent and adjoint.

The basis is a mesh's eigenmodes or a box's waves. In the interaction picture, the coefficients are
c(t) = exp(rates t) a(t). Only the medium moves a, and slowly, so the step follows the medium and
not the sampling rate. A step goes to the points, applies the medium's kick, and projects the
change back. Between the steps' ends, called knots, a is interpolated linearly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from nls_fem.discrete.discretisation import LINEAR_ALLOWANCE
from nls_fem.forward.medium import Medium
from nls_fem.forward.model import Linearisation, Parameters, propagation
from nls_fem.linalg.dense import times_real
from nls_fem.runtime.parallel import Comm, allreduce

ANGLE = 0.05  # radians by which a step may turn a phase; at 0.1 a strong field's error doubles
MOST_STEPS = 5000


class Basis(Protocol):
    """Orthonormal modes, and the points at which the medium acts. The ranks share the points."""

    comm: Comm
    rates: np.ndarray  # each mode's: −i frequency − decay
    longest_step: float  # in which the beats between the modes do not alias
    medium: Medium | None  # None if the modes alone tell the motion

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        """The values at the points, for coefficients."""

    def analyse(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of the projection of values at the points."""

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray: ...

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One run of a `SplitStep`."""

    q: float  # the factor on the equation's q
    knots: np.ndarray
    envelopes: np.ndarray  # a at the knots: knots × modes
    fields: list[np.ndarray]  # at the points, before each kick
    factors: list[np.ndarray]  # by which each kick multiplies them

    @property
    def global_phase(self) -> np.ndarray:
        """The phase that the field as a whole has gained at each knot."""
        overlaps = np.sum(self.envelopes[1:] * self.envelopes[:-1].conj(), axis=1)
        return np.r_[0, np.angle(overlaps).cumsum()]


class SplitStep:
    """The propagator from initial coefficients to those at some times: times × modes.

    It reads the parameter "q", a factor on the equation's q. Every method is collective.
    """

    def __init__(self, basis: Basis, knots: np.ndarray, times: np.ndarray) -> None:
        self.basis, self.knots, self.times, self.steps = basis, knots, times, np.diff(knots)
        middles, dtype = knots[:-1] + self.steps / 2, basis.rates.dtype
        self._turns = np.exp(np.outer(middles, basis.rates)).astype(dtype)
        self.phases = np.exp(np.outer(times, basis.rates)).astype(dtype)
        self.hats = hats(knots, times).astype(self.phases.real.dtype)
        medium = basis.medium
        self._kicks = [] if medium is None else list(map(medium.kick, middles, self.steps))

    def __call__(self, c: np.ndarray, parameters: Parameters) -> Linearisation:
        path = self.run(c, float(parameters["q"].item()) if "q" in parameters else 1.0)
        return propagation(
            self._at_times(path.envelopes),
            path,
            lambda changes: self._push(path, changes),
            lambda weights, names: self._pull_back(path, weights, "q" in names),
            ("q",),
        )

    def run(self, c: np.ndarray, q: float) -> Trajectory:
        basis, envelopes, fields, factors = self.basis, [c], [], []
        for kick, turn in zip(self._kicks, self._turns, strict=True):
            fields.append(u := basis.synthesise(envelopes[-1] * turn))
            factors.append(factor := kick.factor(u, q))
            envelopes.append(envelopes[-1] + basis.analyse(u * (factor - 1)) / turn)
        return Trajectory(q, self.knots, np.array(envelopes), fields, factors)

    def _at_times(self, envelopes: np.ndarray) -> np.ndarray:
        if len(envelopes) == 1:
            return envelopes * self.phases
        return times_real(self.hats, envelopes) * self.phases

    def _push(self, path: Trajectory, changes: Parameters) -> np.ndarray:
        """The tangent, for changes of the initial coefficients and of q."""
        basis, moved = self.basis, [changes.get("field", 0 * path.envelopes[0])]
        dq = float(changes["q"].item()) if "q" in changes else 0.0
        for n, (kick, turn) in enumerate(zip(self._kicks, self._turns, strict=True)):
            du = basis.synthesise(moved[-1] * turn)
            kicked = kick.tangent(path.fields[n], path.factors[n], path.q, du, dq)
            moved.append(moved[-1] + basis.analyse(kicked - du) / turn)
        return self._at_times(np.array(moved))

    def _pull_back(self, path: Trajectory, weights: np.ndarray, with_q: bool) -> Parameters:
        """The adjoint: the gradients with respect to the initial coefficients and to q."""
        basis, loads = self.basis, times_real(self.hats.T, weights * self.phases.conj())
        z, by_q = loads[-1], 0.0
        for n in reversed(range(len(self._kicks))):
            kick, u, turn = self._kicks[n], path.fields[n], self._turns[n].conj()
            w = basis.analyse_adjoint(z / turn)
            back, by_phase = kick.adjoint(u, path.factors[n], path.q, w)
            by_q += float(by_phase @ kick.angle(u)) if with_q else 0.0
            z = z + basis.synthesise_adjoint(back - w) * turn + loads[n]
        return {"field": z, "q": np.array(basis.comm.allreduce(by_q) if with_q else 0.0)}

    def jacobians(
        self, path: Trajectory, values: np.ndarray, duals: np.ndarray
    ) -> Iterator[np.ndarray]:
        """At each knot, the derivative of a by the real and imaginary parts of c(0).

        This is the tangent for all directions at once, for a basis of dense matrices: `values`
        synthesises, and the transpose of `duals` analyses.
        """
        yield (change := np.kron(np.eye(values.shape[1]), [1, 1j]))
        for n, turn in enumerate(self._turns[..., None]):
            steepness = self._kicks[n].steepness(path.fields[n], path.q)[:, None]
            u, factor = path.fields[n][:, None], path.factors[n][:, None]
            moved = times_real(values, (turn * change).astype("c8"))
            angle = u.real * moved.real + u.imag * moved.imag
            moved *= factor - 1
            moved += 1j * u * factor * steepness * angle
            yield (change := change + allreduce(self.basis.comm, times_real(duals.T, moved)) / turn)

    def turns(self, path: Trajectory) -> np.ndarray:
        """The radians by which each step turns the field, weighted by its modulus over its peak."""
        angles = np.zeros(len(self.steps))
        for n, (kick, u) in enumerate(zip(self._kicks, path.fields, strict=True)):
            decay = 0 if kick.decay is None else np.log(np.maximum(kick.decay, 1e-300))
            linear = LINEAR_ALLOWANCE * np.hypot(decay, 0 if kick.turn is None else kick.turn)
            angles[n] = np.max((np.abs(path.q * kick.angle(u)) + linear) * np.abs(u), initial=0)
        peaks = np.array([np.abs(u).max(initial=1e-30) for u in path.fields])
        angles, peaks = np.max(self.basis.comm.allgather((angles, peaks)), axis=0)
        return np.nan_to_num(angles / peaks)

    def too_coarse(self, path: Trajectory, slack: float = 1.6) -> bool:
        """Whether a trajectory calls for shorter steps, and could get them."""
        return self.turns(path).max(initial=0) > slack * ANGLE and len(self.steps) < MOST_STEPS


def split_step_for(
    basis: Basis, times: np.ndarray, end: float, parameters: Parameters
) -> tuple[SplitStep, Linearisation]:
    """A propagator up to `end` whose steps suit this field, and its run. Collective."""
    if basis.medium is None or not end:
        propagator = SplitStep(basis, np.zeros(1), times)
        return propagator, propagator(parameters["field"], parameters)
    least = max(1 / basis.longest_step, 8 / end, basis.medium.least_steps(end) / end / 2)
    knots = np.linspace(0, end, min(math.ceil(least * end), MOST_STEPS) + 1)
    for _ in range(3):
        propagator = SplitStep(basis, knots, times)
        motion = propagator(parameters["field"], parameters)
        if not propagator.too_coarse(motion.trajectory, 1.25):
            break
        # Steps that change slowly keep the splitting's errors cancelling.
        wanted = propagator.turns(motion.trajectory) / ANGLE / propagator.steps
        wanted = sliding_window_view(np.pad(wanted, 3, "edge"), 7).max(1)
        counted = np.r_[0, np.cumsum(np.maximum(wanted, least) * propagator.steps)]
        steps = min(math.ceil(counted[-1]), MOST_STEPS)
        knots = np.interp(np.linspace(0, counted[-1], steps + 1), counted, knots)
    return propagator, motion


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
