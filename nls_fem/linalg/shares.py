"""Large products with modes, divided among a crew. Each rank takes some of the points or sensors.

These products wait for memory, and they are most of a fit in a wide band.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from nls_fem.linalg.dense import AtPoints, Compact, looped, real_columns
from nls_fem.runtime.parallel import Crew, unlimited

LARGE = 1_000_000  # entries, from which a product takes far longer than its messages
# Of a loop's arrays at the points, those that it fills.
FILLED = {"forward": slice(-3, None), "tangent": slice(0), "adjoint": slice(-1, None)}


class Shares:
    """One of a crew's services. Its public methods are for rank 0, while that leads the crew."""

    def __init__(self, crew: Crew) -> None:
        self._crew, self._comm = crew, unlimited(crew.comm)
        self._held: dict[int, Any] = {}  # this rank's rows of each matrix, by its id on rank 0
        self._alive: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._offered: list[Any] | None = None  # by rank 0, for the next order

    def divides(self, matrix: Any) -> bool:
        is_dense = isinstance(matrix, Compact | np.ndarray)
        return is_dense and self._comm.size > 1 and np.prod(matrix.shape) >= LARGE

    def product(self, matrix: np.ndarray, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        """A real matrix, or its transpose, times each of some complex rows."""
        key = self._dealt(matrix)
        self._offered = [rows[:, own] if adjoint else rows for own in self._slices(len(matrix))]
        parts = self._crew.remote(self)._product(key, adjoint)
        return sum(parts[1:], parts[0]) if adjoint else np.hstack(parts)

    def looped(
        self,
        loop: str,
        matrices: Sequence[Compact],
        turns: np.ndarray,
        rows: np.ndarray,
        at_points: AtPoints,
        constants: np.ndarray,
    ) -> None:
        """Run a sweep as `dense.looped` does, with the points divided among the ranks."""
        dealt = [(self._dealt(matrix.entries), matrix.scales) for matrix in matrices]
        slices = self._slices(matrices[0].shape[0])
        self._offered = [
            [a if a is None else a[:, own].copy() for a in at_points] for own in slices
        ]
        parts = self._crew.remote(self)._looped(loop, dealt, turns, rows, constants)
        for own, filled in zip(slices, parts, strict=True):
            for whole, part in zip(at_points[FILLED[loop]], filled, strict=True):
                if whole is not None:
                    whole[:, own] = part

    def _slices(self, count: int) -> list[slice]:
        ends = count * np.arange(self._comm.size + 1) // self._comm.size
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def _dealt(self, matrix: np.ndarray) -> int:
        """The key under which the ranks hold its rows, until rank 0 has no more use for it."""
        if self._alive.get(id(matrix)) is not matrix:
            self._alive[id(matrix)] = matrix
            self._offered = [matrix[own].copy() for own in self._slices(len(matrix))]
            self._crew.remote(self)._take(id(matrix), list(self._alive))
        return id(matrix)

    def _received(self) -> Any:
        offered, self._offered = self._offered, None
        return self._comm.scatter(offered)

    def _take(self, key: int, alive: Sequence[int]) -> None:
        self._held = {k: own for k, own in self._held.items() if k in alive}
        self._held[key] = self._received()

    def _product(self, key: int, adjoint: bool) -> Any:
        own = self._held[key]
        return self._comm.gather(real_columns(own.T if adjoint else own, self._received()))

    def _looped(
        self, loop: str, dealt: Any, turns: np.ndarray, rows: np.ndarray, constants: np.ndarray
    ) -> Any:
        """Each step adds the ranks' changes of the modes. Rank 0 alone adds what was there."""
        own = self._slices(len(dealt[0][1]))[self._comm.rank]
        matrices = [Compact(self._held[key], scales[own], rows.shape[1]) for key, scales in dealt]
        at_points = self._received()
        steps = range(len(turns))
        for n in reversed(steps) if loop == "adjoint" else steps:
            known, new = (n + 1, n) if loop == "adjoint" else (n, n + 1)
            if self._comm.rank:
                rows[new] = -rows[known]
            now = [a if a is None else a[n : n + 1] for a in at_points]
            looped(loop, matrices, turns[n : n + 1], rows[n : n + 2], now, constants)
            self._comm.Allreduce(MPI.IN_PLACE, rows[new])
        return self._comm.gather(at_points[FILLED[loop]])
