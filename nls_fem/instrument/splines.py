"""Samples in time become splines: every sample counts, and gaps are bridged."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, sparse

DEGREE = 5
STIFFNESS = 0.05  # damps half a radian per knot, the edge of a cutoff's band, by 2e-4


class TimeSplines:
    """Penalised least-squares splines with even knots on (0, duration)."""

    def __init__(self, duration: float, intervals: int) -> None:
        self.intervals = intervals
        self.size = intervals + DEGREE
        self._step = duration / intervals
        shape = (self.size - 4, self.size)
        fourth = sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(5), shape=shape)
        self._penalty = _bands(fourth.T @ fourth)

    def values(self, times: np.ndarray) -> sparse.csr_array:
        """The splines at these times: times × splines.

        Even knots allow a formula, which spares the 0.1 s that scipy.interpolate takes to load.
        """
        place = np.clip(times / self._step, 0, self.intervals)
        order = np.arange(DEGREE + 1)
        columns = np.minimum(place.astype(np.int32), self.intervals - 1)[:, None] + order
        # A spline is a difference of truncated powers, here taken from its nearer end.
        inset = (DEGREE + 1) / 2 - np.abs(place[:, None] - columns + (DEGREE - 1) / 2)
        entries = sum(
            (-1) ** k * math.comb(DEGREE + 1, k) * np.maximum(inset - k, 0) ** DEGREE
            for k in range(DEGREE // 2 + 1)
        )
        values = np.ravel(entries) / math.factorial(DEGREE)
        start = np.arange(len(times) + 1) * len(order)
        return sparse.csr_array((values, columns.ravel(), start), shape=(len(times), self.size))

    def fit(self, times: np.ndarray, samples: np.ndarray, carrier: float = 0.0) -> np.ndarray:
        """Spline coefficients of each column times exp(i carrier t). NaNs are skipped."""
        design = self.values(times)
        missing = np.isnan(samples)
        gram = _bands(design.T @ design) + STIFFNESS * len(times) / self.intervals * self._penalty
        turned = design.T.multiply(np.exp(1j * carrier * times)).tocsr()
        load = turned @ (np.where(missing, 0, samples) if missing.any() else samples)
        coefficients = linalg.solveh_banded(gram, load, lower=True, check_finite=False)
        for column in np.flatnonzero(missing.any(0)):
            lost = design[missing[:, column]]
            own = gram - _bands(lost.T @ lost)
            coefficients[:, column] = linalg.solveh_banded(own, load[:, column], lower=True)
        return coefficients


def _bands(matrix: sparse.sparray) -> np.ndarray:
    return np.array([np.pad(matrix.diagonal(-k), (0, k)) for k in range(DEGREE + 1)])
