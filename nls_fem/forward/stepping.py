"""The propagator for any mesh: Padé steps between half kicks, with its tangent and adjoint.

It needs no eigenmodes, and its cost is nearly linear in the dofs. The sensors are read as it goes,
so that the states need not be kept. The adjoint needs them again, and recomputes those between
checkpoints if all of them would not fit in the memory that it is given.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete.observation import Observation
from nls_fem.forward.medium import Kick, medium_of
from nls_fem.forward.model import Linearisation, Parameters, propagation
from nls_fem.forward.pade import PadeStep
from nls_fem.forward.recording import BATCH, STENCIL, interpolation
from nls_fem.runtime.parallel import largest

FILTER_PASSES = 2  # over the initial field; they leave 0.1 % of the mesh's spurious modes
KEPT_BYTES = 3e8  # of states on each rank, beyond which checkpoints take their place

type Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The state before each of a step's two kicks, each followed by the kick's factor."""


@dataclass(frozen=True, eq=False)
class Path:
    """One run. It holds all its steps, or else the states at the starts of its stretches."""

    q: float
    steps: list[Step]
    checkpoints: list[np.ndarray]


class MeshPropagator:
    """From a field at the owned dofs to the sensors' signal, times × sensors. Collective.

    It reads the parameter "q", a factor on the equation's q. Times are scaled, and the signal at
    those after `end` is not valid. `unit` is the |u|² that a squared modulus of 1 stands for.
    `room` is the bytes for its states, and `passes` those of the filter over the initial field.
    """

    def __init__(
        self,
        linear: PadeStep,
        observe: Observation,
        times: np.ndarray,
        end: float,
        unit: float = 1.0,
        room: float = KEPT_BYTES,
        passes: int = FILTER_PASSES,
    ) -> None:
        self.linear, self.observe, self.discrete = linear, observe, linear.discrete
        self.count = max(math.ceil(end / linear.step - 1e-9), STENCIL - 1)
        self.weights = interpolation(linear, self.count, np.minimum(times, end)).tocsc()
        self._medium, self._room = medium_of(self.discrete, unit), room
        self._passes = passes
        self._steady = None if self.discrete.physics.varies_in_time else self._half_kick(0)

    def __call__(self, u: np.ndarray, parameters: Parameters) -> Linearisation:
        q = float(parameters["q"].item()) if "q" in parameters else 1.0
        keeps_all = 4 * self.count * u.itemsize * self.discrete.pattern.sizes.max() <= self._room
        path = Path(q, [], [])

        def states() -> Iterator[np.ndarray]:
            yield (start := self.initial(u))
            for n, step in enumerate(self._steps(start, range(self.count), q)):
                if keeps_all:
                    path.steps.append(step)
                elif n % self._stretch == 0:
                    path.checkpoints.append(step[0])
                yield step[2] * step[3]

        return propagation(
            self._read(states()),
            path,
            lambda changes: self._read(self._changes(path, changes, np.zeros_like(u))),
            lambda weights, names: self._pull_back(path, weights, "q" in names, u.dtype),
            ("q",),
        )

    def initial(self, u: np.ndarray) -> np.ndarray:
        """The field that is propagated: within the wall's condition, and resolved by the step."""
        return self.linear.filtered(self.discrete.constrained(u), self._passes)

    def states(self, u: np.ndarray, q: float) -> Iterator[np.ndarray]:
        """The field at every step."""
        yield (start := self.initial(u))
        yield from (step[2] * step[3] for step in self._steps(start, range(self.count), q))

    def largest_turn(self, u: np.ndarray) -> float:
        """The radians by which the nonlinear term turns a field's peak in one step."""
        return 2 * largest(self.discrete.comm, np.abs(self._kick(0).angle(u)))

    @property
    def _stretch(self) -> int:
        """So many steps between checkpoints make the memory least."""
        return math.ceil(math.sqrt(self.count) / 2)

    def _half_kick(self, n: int) -> Kick:
        return self._medium.kick(n * self.linear.step, self.linear.step / 2)

    def _kick(self, n: int) -> Kick:
        return self._steady or self._half_kick(n)

    def _steps(self, u: np.ndarray, numbers: range, q: float) -> Iterator[Step]:
        after, keeps_modulus = None, self._medium.absorption is None
        for n in numbers:
            before = after if after is not None and keeps_modulus else self._kick(n).factor(u, q)
            moved = self.linear(u * before)
            after = self._kick(n + 1).factor(moved, q)
            yield u, before, moved, after
            u = moved * after

    def _replayed(self, path: Path, backwards: bool) -> Iterator[tuple[int, Step]]:
        """A run's steps with their numbers, recomputed stretch by stretch if they were not kept."""
        order = slice(None, None, -1 if backwards else 1)
        yield from list(enumerate(path.steps))[order]
        for k, u in list(enumerate(path.checkpoints))[order]:
            numbers = range(k * self._stretch, min((k + 1) * self._stretch, self.count))
            yield from list(zip(numbers, self._steps(u, numbers, path.q), strict=True))[order]

    def _changes(self, path: Path, changes: Parameters, zero: np.ndarray) -> Iterator[np.ndarray]:
        """The tangent of every state."""
        du = self.initial(changes["field"]) if "field" in changes else zero
        dq = float(changes["q"].item()) if "q" in changes else 0.0
        yield du
        for n, (u, before, moved, after) in self._replayed(path, backwards=False):
            du = self.linear(self._kick(n).tangent(u, before, path.q, du, dq))
            yield (du := self._kick(n + 1).tangent(moved, after, path.q, du, dq))

    def _pull_back(
        self, path: Path, weights: np.ndarray, with_q: bool, dtype: np.dtype
    ) -> Parameters:
        loads, by_q = self._loads(weights, dtype), 0.0
        z = next(loads)
        for n, (u, before, moved, after) in self._replayed(path, backwards=True):
            z, second = self._kick(n + 1).adjoint(moved, after, path.q, z)
            z, first = self._kick(n).adjoint(u, before, path.q, self.linear.adjoint(z))
            z += next(loads)
            if with_q:
                by_q += float(first.imag @ self._kick(n).angle(u))
                by_q += float(second.imag @ self._kick(n + 1).angle(moved))
        by_field = self.linear.filtered(z, self._passes, adjoint=True)
        return {"field": by_field, "q": np.array(self.discrete.comm.allreduce(by_q))}

    def _batches(self) -> list[np.ndarray]:
        """The steps that any time needs, in groups that are observed together."""
        needed = np.flatnonzero(np.diff(self.weights.indptr))
        return np.array_split(needed, math.ceil(len(needed) / BATCH))

    def _read(self, states: Iterable[np.ndarray]) -> np.ndarray:
        """Interpolate in time and observe, in whichever order has the fewer columns to observe."""
        numbered = enumerate(states)
        signal = np.zeros(())
        for batch in self._batches():
            block = np.stack([next(u for n, u in numbered if n == k) for k in batch], axis=1)
            weights = self.weights[:, batch]
            if weights.shape[0] < len(batch):
                signal = signal + self.observe((block @ weights.toarray().T).astype(complex))
            else:
                signal = signal + weights @ self.observe(block.astype(complex))
        for _ in numbered:  # the last steps, which the adjoint starts from
            pass
        return signal

    def _loads(self, on_signal: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
        """The adjoint of `_read`: the load on each state, from the last one to the first."""
        zero = np.zeros(self.discrete.size, dtype)
        later = self.count + 1
        for batch in reversed(self._batches()):
            weights = self.weights[:, batch].conj()
            if weights.shape[0] < len(batch):
                block = self.observe.adjoint(on_signal) @ weights.toarray()
            else:
                block = self.observe.adjoint(weights.T @ on_signal)
            columns = self.discrete.constrained(block).T.astype(dtype, order="C")
            for n, column in zip(batch[::-1], columns[::-1], strict=True):
                yield from [zero] * (later - 1 - n)
                yield column
                later = n
        yield from [zero] * later
