"""The three loops of a split step: its value, its tangent and its adjoint.

With the modes' linear motion E at the middle of a step, that step takes the envelope a to

    u = S (E a),        a ← a + A (kick(u) − u) / E,

where S synthesises and A analyses. Where these are matrices and the kick is a turn, the loops of
`linalg/dense.c` run instead, since Python would take longer over a step than its arithmetic does.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from nls_fem.forward.basis import Basis
from nls_fem.forward.medium import Kick, Kicked, Turn, Turned
from nls_fem.linalg.dense import AtPoints, Matrix, looped
from nls_fem.model.nonlinearity import PowerLaw

CACHED_VALUES = 30_000  # at the points, which are worked on at once


class Sweep:
    """The forward loop from the coefficients c. q is a factor on the nonlinear term.

    Attributes:
        turns: E, as steps × modes.
        envelopes: a, with one more row for the end.
        fields: u, as steps × points.
    """

    def __init__(
        self, basis: Basis, turns: np.ndarray, kicks: Kick | None, c: np.ndarray, q: float
    ) -> None:
        self.basis, self.turns, self.q = basis, turns, q
        self.envelopes = np.zeros((len(turns) + 1, len(c)), turns.dtype)
        self.envelopes[0] = c
        self.fields = np.empty((len(turns), basis.points), "c8")
        if kicks is not None:
            self.kicks = kicks
            self._forward()

    def _forward(self) -> None:
        self._kicked: list[Kicked] = []
        for n, turn in enumerate(self.turns):
            self.fields[n] = self.basis.synthesise(self.envelopes[n] * turn)
            kicked = self.kicks[n](self.fields[n], self.q)
            self._kicked.append(kicked)
            change = self.basis.analyse(kicked.after - kicked.before)
            self.envelopes[n + 1] = self.envelopes[n] + change / turn

    def kicked(self, n: int) -> Kicked:
        """The kick of one step."""
        return self._kicked[n]

    def after(self, rows: slice) -> np.ndarray:
        """The values after the kicks of some steps."""
        return np.array([kicked.after for kicked in self._kicked[rows]])

    @property
    def stretches(self) -> list[slice]:
        """Runs of steps whose values at the points fit in the cache."""
        steps, points = self.fields.shape
        count = CACHED_VALUES // (points + 1) + 1
        return [slice(first, first + count) for first in range(0, steps, count)]

    def tangent(self, loads: np.ndarray, sources: np.ndarray | None) -> np.ndarray:
        """The change of the envelopes, if each row of `loads` is added at its knot.

        `sources` are changes of the values after each kick, besides those that u brings.
        """
        moved = np.array(loads, self.envelopes.dtype)
        for n in range(len(self.turns)):
            moved[n + 1] += self._moved(n, moved[n], 0 if sources is None else sources[n])
        return moved

    def jacobians(self, changes: np.ndarray) -> Iterator[np.ndarray]:
        """At each knot, the changes of the envelope for many initial ones, which are rows."""
        yield changes
        for n in range(len(self.turns)):
            changes = self._moved(n, changes, 0)
            yield changes

    def _moved(self, n: int, change: np.ndarray, source: np.ndarray | float) -> np.ndarray:
        du = self.basis.synthesise(change * self.turns[n])
        return change + self.basis.analyse(self.kicked(n).tangent(du) - du + source) / self.turns[n]

    def adjoint(self, weights: np.ndarray, by_sources: np.ndarray | None) -> np.ndarray:
        """The gradient of Re⟨weights, tangent⟩ by the loads. It also fills `by_sources`."""
        z = np.array(weights, self.envelopes.dtype)
        for n in reversed(range(len(self.turns))):
            turn = self.turns[n].conj()
            w = self.basis.analyse_adjoint(z[n + 1] / turn)
            if by_sources is not None:
                by_sources[n] = w
            z[n] += z[n + 1] + self.basis.synthesise_adjoint(self.kicked(n).adjoint(w) - w) * turn
        return z


class CompiledSweep(Sweep):
    """The same by the loops in C."""

    kicks: Turn

    def _forward(self) -> None:
        kicks, shape = self.kicks, self.fields.shape
        if not isinstance(kicks.law, PowerLaw):
            super()._forward()
            self.factors = np.array([kicked.factor for kicked in self._kicked])  # type: ignore[union-attr]
            self.steepness = Turned(kicks, self.q, self.fields, self.factors).steepness
            return
        self.factors, self.steepness = np.empty(shape, "c8"), np.empty(shape, "f4")
        strength = np.ascontiguousarray(np.broadcast_to(kicks.strength, shape))
        at_points = strength, kicks.turn, kicks.decay, self.fields, self.factors, self.steepness
        self._loop("forward", self.envelopes, at_points, self.q, (kicks.law.p - 1) / 2)

    def kicked(self, n: int) -> Kicked:
        return Turned(self.kicks[n], self.q, self.fields[n], self.factors[n])

    def after(self, rows: slice) -> np.ndarray:
        return self.fields[rows] * self.factors[rows]

    def tangent(self, loads: np.ndarray, sources: np.ndarray | None) -> np.ndarray:
        return self._linear_loop("tangent", loads, sources)

    def adjoint(self, weights: np.ndarray, by_sources: np.ndarray | None) -> np.ndarray:
        return self._linear_loop("adjoint", weights, by_sources)

    def _linear_loop(self, name: str, rows: np.ndarray, sources: np.ndarray | None) -> np.ndarray:
        rows = np.array(rows, complex, order="C")
        self._loop(name, rows, (self.fields, self.factors, self.steepness, sources))
        return rows

    def _loop(self, name: str, rows: np.ndarray, at_points: AtPoints, *constants: float) -> None:
        shares = self.basis.shares
        matrices: Any = self.basis.values, self.basis.duals
        run = shares.looped if shares and shares.divides(matrices[0]) else looped
        run(name, matrices, self.turns, rows, at_points, np.array(constants))


def swept(basis: Basis, turns: np.ndarray, kicks: Kick | None, c: np.ndarray, q: float) -> Sweep:
    """The quickest sweep that these modes and kicks allow."""
    if isinstance(kicks, Turn) and isinstance(basis.values, Matrix):
        return CompiledSweep(basis, turns.astype(complex, copy=False), kicks, c, q)
    return Sweep(basis, turns, kicks, c, q)
