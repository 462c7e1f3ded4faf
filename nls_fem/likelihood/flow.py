"""The motion of a field's eigen-coefficients, and its exact adjoint and tangent.

The linear motion is exact: c(t) = exp(rates t) a(t). Only the nonlinear term, the stirring and the
uneven part of the loss move a, and slowly, so the step follows those and not the sampling rate. A
step goes to the dofs, turns each one's phase, and projects the change back.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from nls_fem.discrete.discretisation import LINEAR_ALLOWANCE, Discretisation
from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.observation import Observation
from nls_fem.linalg.dense import Compact, times_real
from nls_fem.model.variation import Variation
from nls_fem.runtime.parallel import largest, total

ANGLE = 0.05  # radians by which a step may turn a phase; at 0.1 a strong field's error doubles
BEAT = 2.0  # radians by which the band's two ends may part in a step; 2π would alias
MOST_STEPS = 5000


class Modal:
    """A discretisation's modes, in the form in which steps use them. Collective."""

    def __init__(self, discrete: Discretisation, height: float) -> None:
        modes = eigenmodes(discrete, height)
        self.discrete, self.height, self.comm = discrete, height, discrete.comm
        self.frequencies, self.vectors, self.size = modes.values, modes.vectors, len(modes.values)
        # A low precision is enough, since a step only projects a small change.
        self.values = Compact(modes.vectors[discrete.free])
        self.duals = Compact(discrete.pattern.multiply(discrete.mass, modes.vectors)[discrete.free])
        decay = -largest(self.comm, -discrete.loss)
        self.rates = -1j * modes.values - decay
        self.absorption = (discrete.loss - decay)[discrete.free]
        # Whether the modes alone tell how a weak field moves.
        self.complete = not (
            discrete.equation.moves("potential") or largest(self.comm, self.absorption) > 0
        )

    def read_by(self, observe: Observation) -> np.ndarray:
        """The real matrix G: sensors × modes."""
        pairs = np.pad(self.vectors, ((0, 0), (0, self.size % 2))).view(complex)  # two in a column
        return np.ascontiguousarray(observe(pairs).T).view(float)[:, : self.size].copy()

    def analyse(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of a field at the owned dofs."""
        weighted = self.discrete.pattern.multiply(self.discrete.mass, u)
        return total(self.comm, times_real(self.vectors.T, weighted))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One run of a flow."""

    q: float  # the factor on the equation's q
    slow: np.ndarray  # a at the knots
    fields: list[np.ndarray]  # at the free dofs, before each step
    factors: list[np.ndarray]  # by which each step multiplies them


class Flow:
    """Strang's splitting between these knots, read at these times. Every method is collective."""

    def __init__(self, modal: Modal, knots: np.ndarray, times: np.ndarray) -> None:
        self.modal, self.knots, self.times, self.steps = modal, knots, times, np.diff(knots)
        discrete, middles = modal.discrete, knots[:-1] + self.steps / 2
        self.law, free = discrete.equation.law, discrete.free
        self._turns = np.exp(np.outer(middles, modal.rates))
        self.phases = np.exp(np.outer(times, modal.rates))
        self.hats = hats(knots, times)
        moves = discrete.equation.moves
        self._strengths = [discrete.strength(t)[free] for t in middles[: None if moves("q") else 1]]
        self._stirring = [
            np.asarray(discrete.stirring(t))[free] for t in middles if moves("potential")
        ]
        self._absorbs = bool(modal.absorption.any())

    def run(self, c: np.ndarray, q: float) -> Trajectory:
        modal, slow, fields, factors = self.modal, [c], [], []
        for n, turn in enumerate(self._turns):
            u = modal.values.expand(slow[-1] * turn)
            angle = q * self._angle(n, u, self.law)
            if self._stirring:
                angle -= self.steps[n] * self._stirring[n]
            factor, angle = np.empty(len(u), "c8"), angle.astype("f4")
            factor.real, factor.imag = np.cos(angle), np.sin(angle)
            if self._absorbs:
                factor *= np.exp(-self.steps[n] * modal.absorption)
            slow.append(slow[-1] + total(modal.comm, modal.duals.contract(u * (factor - 1))) / turn)
            fields.append(u)
            factors.append(factor)
        return Trajectory(q, np.array(slow), fields, factors)

    def coefficients(self, path: Trajectory) -> np.ndarray:
        """c at the times: times × modes."""
        return times_real(self.hats, path.slow) * self.phases

    def pull_back(
        self, path: Trajectory, gradient: np.ndarray, with_q: bool
    ) -> tuple[np.ndarray, float]:
        """From a gradient with respect to `coefficients`, those with respect to c(0) and q."""
        modal, loads = self.modal, times_real(self.hats.T, gradient * self.phases.conj())
        z, by_q = loads[-1], 0.0
        for n in reversed(range(len(self.steps))):
            u, turn = path.fields[n], self._turns[n].conj()
            w = modal.duals.expand(z / turn)
            turned = w * path.factors[n].conj()
            by_angle = (turned * u.conj()).imag
            by_q += float(by_angle @ self._angle(n, u, self.law)) if with_q else 0.0
            back = turned - w + (by_angle * self._steepness(n, path)).astype("f4") * u
            z = z + total(modal.comm, modal.values.contract(back)) * turn + loads[n]
        return z, modal.comm.allreduce(by_q)

    def tangents(self, path: Trajectory) -> Iterator[np.ndarray]:
        """At each knot, a's derivative by the parts of c(0): modes × 2 modes."""
        modal, values, duals = self.modal, self.modal.values.full(), self.modal.duals.full()
        yield (change := np.kron(np.eye(modal.size), [1, 1j]))
        for n, turn in enumerate(self._turns[..., None]):
            u, factor = path.fields[n][:, None], path.factors[n][:, None]
            moved = times_real(values, (turn * change).astype("c8"))
            angle = u.real * moved.real + u.imag * moved.imag
            moved *= factor - 1
            moved += (1j * u * factor * self._steepness(n, path)[:, None]).astype("c8") * angle
            yield (change := change + total(modal.comm, times_real(duals.T, moved)) / turn)

    def drift(self, path: Trajectory) -> np.ndarray:
        """The phase that the field as a whole has gained at each knot."""
        return np.r_[0, np.angle(np.sum(path.slow[1:] * path.slow[:-1].conj(), axis=1)).cumsum()]

    def demand(self, path: Trajectory) -> np.ndarray:
        """The steps per unit of time that a path asks for, at each of its steps."""
        rates = np.zeros(len(self.steps))
        for n, u in enumerate(path.fields):
            size = np.abs(u)
            rate = np.abs(path.q * self._angle(n, u, self.law)) / self.steps[n]
            linear = np.hypot(self.modal.absorption, self._stirring[n] if self._stirring else 0)
            rates[n] = np.max((rate + LINEAR_ALLOWANCE * linear) * size, initial=0)
        peaks = np.array([np.abs(u).max(initial=1e-300) for u in path.fields])
        rates, peaks = np.max(self.modal.comm.allgather((rates, peaks)), axis=0)
        return np.nan_to_num(rates / peaks) / ANGLE

    def _angle(self, n: int, u: np.ndarray, law: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        s = np.square(np.abs(u), dtype=float)
        if self._absorbs:
            s *= np.exp(-self.steps[n] * self.modal.absorption)  # at the step's middle
        return self.steps[n] * self._strengths[n % len(self._strengths)] * law(s)

    def _steepness(self, n: int, path: Trajectory) -> np.ndarray:
        """The change of a step's angle is this times Re(conj(u) δu)."""
        u = path.fields[n]
        s = np.square(np.abs(u), dtype=float) + 1e-300
        return 2 * path.q * self._angle(n, u, self.law.slope) / s


def flow_for(
    modal: Modal, times: np.ndarray, end: float, c: np.ndarray, q: float
) -> tuple[Flow, Trajectory]:
    """A flow up to `end` whose steps suit this field, and the field's path in it. Collective."""
    discrete = modal.discrete
    varying = Variation(discrete.domain, discrete.equation, discrete.scales, end).steps()
    least = max(modal.height / BEAT, 8 / end, varying / end / 2)
    knots = np.linspace(0, end, min(math.ceil(least * end), MOST_STEPS) + 1)
    for _ in range(3):
        flow = Flow(modal, knots, times)
        path = flow.run(c, q)
        demand = flow.demand(path)
        if np.all(demand * flow.steps <= 1.25) or len(knots) > MOST_STEPS:
            break
        # Steps that change slowly keep the splitting's errors cancelling.
        demand = sliding_window_view(np.pad(demand, 3, "edge"), 7).max(1)
        counted = np.r_[0, np.cumsum(np.maximum(demand, least) * flow.steps)]
        steps = min(math.ceil(counted[-1]), MOST_STEPS)
        knots = np.interp(np.linspace(0, counted[-1], steps + 1), counted, knots)
    return flow, path


def hats(knots: np.ndarray, times: np.ndarray) -> sparse.csr_array:
    """Linear interpolation: times × knots."""
    place = np.interp(times, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    entries = np.c_[1 - place + left, place - left].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_array(
        (*entries, 2 * np.arange(len(times) + 1)), shape=(len(times), len(knots))
    )
