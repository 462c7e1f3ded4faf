"""The three loops of a split step: its value, its tangent and its adjoint.

With the modes' linear motion E at the middle of a step, that step takes the envelope a to

    u = S (E a),        a ← a + A (u · factor(u) − u) / E,

where S synthesises and A analyses. Where these are matrices, the loops of `linalg/dense.c` run
instead, since Python would take longer over a step than its arithmetic does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nls_fem.forward.medium import Kick
from nls_fem.linalg import native
from nls_fem.linalg.dense import Matrix
from nls_fem.model.nonlinearity import as_power


class Transforms(Protocol):
    """Between the coefficients of orthonormal modes and values at points."""

    @property
    def matrices(self) -> tuple[Matrix, Matrix] | None:
        """The matrix of `synthesise` and the transposed one of `analyse`, if they are real."""

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        """The values at the points, for coefficients."""

    def analyse(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of the projection of values at the points."""

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray: ...

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Sweep:
    """What a forward loop passed through. Each array has a row for each step."""

    basis: Transforms
    turns: np.ndarray  # E
    envelopes: np.ndarray  # a, with one more row for the end
    fields: np.ndarray  # u
    factors: np.ndarray
    steepness: np.ndarray  # as `Kick` defines it

    @classmethod
    def run(
        cls, basis: Transforms, turns: np.ndarray, kicks: Kick | None, c: np.ndarray, q: float
    ) -> Sweep:
        """The loop from the coefficients c. q is a factor on the nonlinear term."""
        shape = len(turns), len(basis.synthesise(c)) if len(turns) else 0
        turns = turns.astype(complex, copy=False) if kicks and basis.matrices else turns
        envelopes = np.zeros((len(turns) + 1, len(c)), np.result_type(c, turns))
        envelopes[0] = c
        sweep = cls(basis, turns, envelopes, *(np.empty(shape, t) for t in ("c8", "c8", "f4")))
        if kicks is None:
            return sweep
        if sweep._is_compiled and (power := as_power(kicks.law)):
            strength = np.ascontiguousarray(np.broadcast_to(kicks.strength, shape))
            medium = np.array([q * power[0], power[1]]), strength, kicks.turn, kicks.decay
            arrays = envelopes, sweep.fields, sweep.factors, sweep.steepness
            sweep._call("forward", *medium, *arrays, *sweep._work, np.empty(2 * shape[1]))
            return sweep
        for n, turn in enumerate(turns):
            sweep.fields[n] = u = basis.synthesise(envelopes[n] * turn)
            sweep.factors[n] = factor = kicks[n].factor(u, q)
            envelopes[n + 1] = envelopes[n] + basis.analyse(u * (factor - 1)) / turn
        for rows in sweep.stretches:
            sweep.steepness[rows] = kicks[rows].steepness(sweep.fields[rows], q)
        return sweep

    @property
    def stretches(self) -> list[slice]:
        """Runs of steps whose values at the points fit in the cache."""
        steps, points = self.fields.shape
        count = 30_000 // (points + 1) + 1
        return [slice(first, first + count) for first in range(0, steps, count)]

    def tangent(self, loads: np.ndarray, exponents: np.ndarray | None) -> np.ndarray:
        """The change of the envelopes, if each row of `loads` is added at its knot.

        `exponents` are changes of the factors' logarithms, besides those that u brings.
        """
        moved = np.array(loads, self.envelopes.dtype, order="C")
        if self._is_compiled:
            self._call("tangent", *self._kicked, moved, exponents, *self._work)
            return moved
        for n, (turn, u, factor, steepness) in enumerate(
            zip(self.turns, *self._kicked, strict=True)
        ):
            du = self.basis.synthesise(moved[n] * turn)
            exponent = 1j * steepness * (u.conj() * du).real
            exponent += 0 if exponents is None else exponents[n]
            moved[n + 1] += moved[n] + self.basis.analyse((du + exponent * u) * factor - du) / turn
        return moved

    def adjoint(self, weights: np.ndarray, exponents: np.ndarray | None) -> np.ndarray:
        """The gradient of Re⟨weights, tangent⟩ by the loads. That by the exponents fills those."""
        z = np.array(weights, self.envelopes.dtype, order="C")
        if self._is_compiled:
            self._call("adjoint", *self._kicked, z, exponents, *self._work)
            return z
        for n in reversed(range(len(self.turns))):
            u, turn = self.fields[n], self.turns[n].conj()
            w = self.basis.analyse_adjoint(z[n + 1] / turn)
            turned = w * self.factors[n].conj()
            by_exponent = turned * u.conj()
            if exponents is not None:
                exponents[n] = by_exponent
            turned += by_exponent.imag * self.steepness[n] * u
            z[n] += z[n + 1] + self.basis.synthesise_adjoint(turned - w) * turn
        return z

    @property
    def _is_compiled(self) -> bool:
        return len(self.turns) > 0 and self.basis.matrices is not None

    @property
    def _kicked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.fields, self.factors, self.steepness

    @property
    def _work(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(self.envelopes.shape[1], "c8"), np.empty(self.fields.shape[1], "c8")

    def _call(self, loop: str, *arguments: object) -> None:
        matrices = [matrix.pointer for matrix in self.basis.matrices or ()]
        steps = len(self.turns), self.turns
        native.call(native.kernels("dense"), loop, *matrices, *steps, *arguments)
