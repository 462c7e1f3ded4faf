"""Conjugate gradients that go on where the last solves, with the same operator H, ended.

The latest directions W are kept. A solve starts from the best x in their span, and makes each new
direction conjugate to them. So a new right-hand side costs no restart, as it does in PETSc's CG.
This is the augmented CG of Erhel and Guyomarc'h, in single precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import cgemv

from nls_fem.linalg.krylov import QUICK, Solution, foreseen
from nls_fem.runtime.parallel import Comm, allreduce, largest

DEPTH = 8  # directions that are kept; with 4 or 24, a strong field takes as many steps


class RecyclingSolver:
    """What `BlockSolver` does without options. Every method is collective."""

    unused: tuple[str, ...] = ()

    def __init__(
        self,
        comm: Comm,
        shape: tuple[int, int],
        operator: Callable[[np.ndarray], np.ndarray],
        preconditioner: Callable[[np.ndarray, np.ndarray], None],
        *,
        rtol: float,
        most_steps: int,
    ) -> None:
        self.comm, self.shape, self._rtol, self._most_steps = comm, shape, rtol, most_steps
        self._operator, self._preconditioner = operator, preconditioner
        self._w, self._hw = np.empty((2, DEPTH, math.prod(shape)), np.complex64)  # Wᴴ H W = 1
        self._found = 0  # directions so far

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""
        self._found = 0

    def solve(self, right: np.ndarray, rtol: float | None = None, floor: float = 0.0) -> Solution:
        """`rtol` can only tighten the usual tolerance. A residual of size `floor` will also do."""
        # Single precision must not meet the data's units.
        scale = largest(self.comm, np.abs(right.view(float)))
        if not 0 < scale < np.inf:
            return Solution(right * 0, 0, scale, scale)
        r = np.multiply(right.ravel(), 1 / scale, out=np.empty(right.size, np.complex64))
        x = np.zeros_like(r)
        weights = self._products(self._w, r)
        _add(x, weights, self._w)
        _add(r, -weights, self._hw)
        known = float(np.linalg.norm(weights))
        norms = [self._step(x, r)]
        first, last = math.hypot(known, norms[0]), norms[0]
        goal = max(min(self._rtol, rtol or 1) * first, floor / scale)
        while last > goal and len(norms) < self._most_steps:
            norms.append(self._step(x, r))
            last = foreseen(norms) if len(norms) <= QUICK else norms[-1]
        solution = x.reshape(self.shape) * np.float64(scale)
        return Solution(solution, len(norms), scale * first, scale * last, last > goal)

    def _step(self, x: np.ndarray, r: np.ndarray) -> float:
        """Improve x and its residual r, and return r's former size in the preconditioner's norm."""
        w = np.empty_like(r)
        self._preconditioner(r.reshape(self.shape), w.reshape(self.shape))
        size = self.comm.allreduce(float(np.vdot(r, w).real))
        _add(w, -self._products(self._hw, w), self._w)
        hw = self._operator(w.reshape(self.shape)).ravel()
        energy, slope = allreduce(self.comm, np.array([np.vdot(w, hw), np.vdot(w, r)])).tolist()
        if energy.real > 0:
            _add(x, np.array([slope / energy.real]), w[None])
            _add(r, np.array([-slope / energy.real]), hw[None])
            for kept, new in ((self._w, w), (self._hw, hw)):
                np.multiply(new, energy.real**-0.5, out=kept[self._found % DEPTH])
            self._found += 1
        return math.sqrt(abs(size))

    def _products(self, kept: np.ndarray, vector: np.ndarray) -> np.ndarray:
        kept = kept[: self._found]
        own = cgemv(1, kept.T, vector, trans=2) if kept.size else np.zeros(len(kept), np.complex64)
        return allreduce(self.comm, own)


def _add(vector: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    """Add a combination of the first rows to the vector, in place and in one pass."""
    if len(weights) and len(vector):
        cgemv(1, rows[: len(weights)].T, weights, beta=1, y=vector, overwrite_y=True)
