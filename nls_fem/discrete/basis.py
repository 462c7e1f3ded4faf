"""The Legendre-exponential basis in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import legendre_p_all, roots_legendre

from nls_fem.instrument.splines import TimeSplines

_gauss = lru_cache(16)(roots_legendre)


@dataclass(frozen=True)
class TimeBasis:
    """u(t) = exp(−i carrier t) Σ u_n Ψ_n(t), where Ψ_n = exp(growth t) Q_n for n = 0..cutoff.

    Q_n are the orthonormal Legendre polynomials on (0, duration), so the Ψ_n are orthonormal under
    the weight exp(−2 growth t). The paper has growth 1 and carrier 0.
    """

    cutoff: int
    duration: float
    carrier: float = 0.0
    growth: float = 1.0

    @classmethod
    def covering(cls, low: float, high: float, duration: float) -> TimeBasis:
        """A basis that holds every frequency of a band to rounding, without growth."""
        reach = (high - low) * duration / 4
        return cls(math.ceil(reach + 4 * reach ** (1 / 3)) + 6, duration, (low + high) / 2, 0.0)

    def starting_at(self, coefficients: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """The nearest block of coefficients whose field at time zero is exactly this one."""
        first = self.envelope(np.zeros(1))[0]
        return coefficients + np.outer(initial - coefficients @ first, first / (first @ first))

    @property
    def size(self) -> int:
        return int(self.cutoff) + 1

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies that the basis resolves."""
        reach = 2 * self.cutoff / self.duration
        return self.carrier - reach, self.carrier + reach

    @cached_property
    def s(self) -> np.ndarray:
        """S_mn = ⟨Ψ_n′, Ψ_m⟩."""
        m, n = np.indices((self.size, self.size))
        derivative = 2 / self.duration * np.sqrt((2 * m + 1) * (2 * n + 1))
        return self.growth * np.eye(self.size) + np.where(
            (n > m) & ((n - m) % 2 == 1), derivative, 0
        )

    @cached_property
    def z(self) -> np.ndarray:
        """The action of i ∂_t on coefficients."""
        return 1j * self.s + self.carrier * np.eye(self.size)

    def envelope(self, t: np.ndarray) -> np.ndarray:
        """Ψ_n(t), without the carrier: times × modes."""
        scale = np.sqrt((2 * np.arange(self.size) + 1) / self.duration)
        polynomials = legendre_p_all(self.size - 1, 2 * t / self.duration - 1)[0].T * scale
        return polynomials * np.exp(self.growth * t)[:, None]

    def values(self, t: np.ndarray) -> np.ndarray:
        return self.envelope(t) * np.exp(-1j * self.carrier * t)[:, None]

    def at(self, coefficients: np.ndarray, t: float) -> np.ndarray:
        """The field of a block of coefficients at one time."""
        return coefficients @ self.values(np.array([t]))[0]

    def rule(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss times, and the matrix (times × modes) that takes an envelope to coefficients."""
        nodes, weights = _gauss(points)
        t = (nodes + 1) * self.duration / 2
        return t, self._weighted(t, weights * self.duration / 2)

    def _weighted(self, t: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.envelope(t) * (weights * np.exp(-2 * self.growth * t))[:, None]

    def project(self, times: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Coefficients (columns × modes) of samples (times × columns), which may have NaNs."""
        splines, moments = self._spline_moments
        return splines.fit(times, samples, self.carrier).T @ moments

    @cached_property
    def _spline_moments(self) -> tuple[TimeSplines, np.ndarray]:
        splines = TimeSplines(self.duration, 4 * self.size)
        # Next to the ends the last polynomial swings about √N / 3 times between two knots.
        nodes, weights = roots_legendre(6 + int(np.sqrt(self.size) / 2))
        step = self.duration / splines.intervals
        t = (np.arange(splines.intervals)[:, None] + (nodes + 1) / 2).ravel() * step
        weighted = self._weighted(t, np.tile(weights * step / 2, splines.intervals))
        return splines, splines.values(t).T @ weighted
