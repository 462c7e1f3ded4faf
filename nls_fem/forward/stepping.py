"""The propagator for any mesh: Padé steps between half kicks, with its tangent and adjoint.

It needs no eigenmodes, and its cost is nearly linear in the dofs. The sensors are read as it goes,
so that the states need not be kept. The adjoint needs them again, and recomputes those between
checkpoints if all of them would not fit in the memory that it is given.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nls_fem.discrete.discretisation import FAINT
from nls_fem.discrete.observation import Observation
from nls_fem.forward.medium import Kicked, Turned
from nls_fem.forward.model import Linearisation, Parameters
from nls_fem.forward.nodes import STENCIL
from nls_fem.forward.on_mesh import LinearSteps, MeshEquation
from nls_fem.forward.recording import BATCH, interpolation
from nls_fem.runtime.parallel import allreduce, largest

FILTER_PASSES = 2  # over the initial field; they leave 0.1 % of the mesh's spurious modes
KEPT_BYTES = 3e8  # of states on each rank, beyond which checkpoints take their place

type Step = tuple[Kicked, Kicked]
"""The half kicks before and after a linear step."""


@dataclass(frozen=True, eq=False)
class Path:
    """One run. It holds all its steps, or else the states at the starts of its stretches."""

    q: float
    steps: list[Step]
    checkpoints: list[np.ndarray]


class MeshPropagator:
    """From a state at the owned dofs to the sensors' signal, times × sensors. Collective.

    It has derivatives by the parameters "q", a factor on the equation's q, and "potential". Times
    are scaled. `room` is the bytes for its states, and `passes` those of the filter over the
    initial field.
    """

    def __init__(
        self,
        equation: MeshEquation,
        linear: LinearSteps,
        observe: Observation,
        times: np.ndarray,
        room: float = KEPT_BYTES,
        passes: int = FILTER_PASSES,
    ) -> None:
        self.equation, self.linear, self.observe = equation, linear, observe
        self._room, self._passes = room, passes
        self.discrete = equation.discretes[0]
        self.count = max(math.ceil(times.max() / linear.step - 1e-9), STENCIL - 1)
        self.weights = interpolation(linear, self.count, times).tocsc()
        self._is_read = np.diff(self.weights.indptr) > 0  # for each state, whether a time needs it
        # The states that are read, in groups that are observed together.
        read = np.flatnonzero(self._is_read)
        self._batches = np.array_split(read, math.ceil(len(read) / BATCH))
        self._stretch = math.ceil(math.sqrt(self.count) / 2)  # between checkpoints; least memory

    def __call__(self, u: np.ndarray, parameters: Parameters) -> Linearisation:
        path = Path(float(parameters.get("q", 1.0)), [], [])
        components = len(self.equation.discretes)
        arrays = 16 * components**2 if self.discrete.physics.is_coupled else 4  # that a step holds
        bytes_of_all = arrays * self.count * u.itemsize * self.discrete.pattern.sizes.max()

        def keep(n: int, step: Step) -> None:
            if bytes_of_all <= self._room:
                path.steps.append(step)
            elif n % self._stretch == 0:
                path.checkpoints.append(step[0].before)

        def tangent(change: np.ndarray | None, changes: Parameters) -> np.ndarray:
            return self._read(self._changes(path, 0 * u if change is None else change, changes))

        signal = self._read(self.states(u, path.q, keep))
        return Linearisation(signal, tangent, partial(self._adjoint, path, u.dtype), path)

    def initial(self, u: np.ndarray) -> np.ndarray:
        """The field that is propagated: within the wall's condition, and resolved by the step."""
        return self.linear.filtered(self.linear.constrained(u), self._passes)

    def states(
        self, u: np.ndarray, q: float, keep: Callable[[int, Step], None] = lambda n, step: None
    ) -> Iterator[np.ndarray]:
        """The field at every step. `keep` is shown each step, with its number."""
        u = self.initial(u)
        yield u
        for n, step in enumerate(self._steps(u, range(self.count), q)):
            keep(n, step)
            yield self._within(step[1].after)

    def largest_turn(self, u: np.ndarray) -> float:
        """The radians by which the medium turns a field in one step, where that is not faint."""
        comm = self.discrete.comm
        bright = np.abs(u) >= FAINT * largest(comm, np.abs(u))
        return 2 * largest(comm, self.equation.half_kick(0).radians(u, 1.0) * bright)

    def _steps(self, u: np.ndarray, numbers: range, q: float) -> Iterator[Step]:
        second: Kicked | None = None
        for n in numbers:
            if isinstance(second, Turned) and second.kick.decay is None:  # |u| has not changed
                first: Kicked = replace(second, before=u)
            else:
                first = self.equation.kicked(n, u, q)
            second = self.equation.kicked(n + 1, self.linear(self._within(first.after)), q)
            yield first, second
            u = self._within(second.after)

    def _within(self, u: np.ndarray) -> np.ndarray:
        """A general term need not vanish at the wall, but the field does."""
        return self.linear.constrained(u) if self.discrete.physics.is_coupled else u

    def _replayed(self, path: Path, backwards: bool) -> Iterator[Step]:
        """A run's steps, recomputed stretch by stretch if they were not kept."""
        order = slice(None, None, -1 if backwards else 1)
        yield from path.steps[order]
        for k, u in list(enumerate(path.checkpoints))[order]:
            numbers = range(k * self._stretch, min((k + 1) * self._stretch, self.count))
            yield from list(self._steps(u, numbers, path.q))[order]

    def _changes(self, path: Path, du: np.ndarray, changes: Parameters) -> Iterator[np.ndarray]:
        """The tangent of every state."""
        turn = 0.0
        if "potential" in changes:
            turn = -self.linear.step / 2 * self._shapes @ changes["potential"]

        def through(kicked: Kicked, du: np.ndarray) -> np.ndarray:
            angle = turn
            if "q" in changes:
                angle = turn + changes["q"] * kicked.kick.angle(kicked.before)
            du = kicked.tangent(du)
            if np.ndim(angle):
                du += 1j * angle * kicked.after
            return self._within(du)

        du = self.initial(du)
        yield du
        for first, second in self._replayed(path, backwards=False):
            du = through(second, self.linear(through(first, du)))
            yield du

    def _adjoint(
        self, path: Path, dtype: np.dtype, weights: np.ndarray, names: Collection[str]
    ) -> tuple[np.ndarray, Parameters]:
        wanted = {"q", "potential"}.intersection(names)
        loads = self._loads(weights, dtype)
        z = next(loads)
        by_q, by_angle = np.zeros(()), np.zeros(len(z))

        def through(kicked: Kicked, z: np.ndarray) -> np.ndarray:
            z = self._within(z)
            if wanted:
                torque = (z * kicked.after.conj()).imag
                by_q[...] += torque @ kicked.kick.angle(kicked.before)
                by_angle[:] += torque
            return kicked.adjoint(z)

        for first, second in self._replayed(path, backwards=True):
            z = through(first, self.linear.adjoint(through(second, z))) + next(loads)
        gradient = {"q": by_q}
        if "potential" in wanted:
            gradient["potential"] = -self.linear.step / 2 * by_angle @ self._shapes
        by_field = self.linear.filtered(self._within(z), self._passes, adjoint=True)
        comm = self.discrete.comm
        return by_field, {name: allreduce(comm, gradient[name]) for name in sorted(wanted)}

    @cached_property
    def _shapes(self) -> np.ndarray:
        return np.vstack([own.shapes for own in self.equation.components])

    def _read(self, states: Iterable[np.ndarray]) -> np.ndarray:
        """Interpolate in time and observe, in whichever order has the fewer columns to observe."""
        read = itertools.compress(states, self._is_read)
        signal = np.zeros(())
        for batch in self._batches:
            block = np.stack([next(read) for _ in batch], axis=1)
            weights = self.weights[:, batch]
            if weights.shape[0] < len(batch):
                signal = signal + self.observe((block @ weights.toarray().T).astype(complex))
            else:
                signal = signal + weights @ self.observe(block.astype(complex))
        next(read, None)  # this takes the remaining steps, which the adjoint starts from
        return signal

    def _loads(self, on_signal: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
        """The adjoint of `_read`: the load on each state, from the last one to the first."""

        def on_read_states() -> Iterator[np.ndarray]:
            for batch in reversed(self._batches):
                weights = self.weights[:, batch].conj()
                if weights.shape[0] < len(batch):
                    block = self.observe.adjoint(on_signal) @ weights.toarray()
                else:
                    block = self.observe.adjoint(weights.T @ on_signal)
                yield from self.linear.constrained(block).T.astype(dtype, order="C")[::-1]

        loads = on_read_states()
        zero = np.zeros(len(self.equation.discretes) * self.discrete.size, dtype)
        return (next(loads) if is_read else zero for is_read in self._is_read[::-1])
