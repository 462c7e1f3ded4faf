"""The units of length and time in which the solvers work."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scales:
    """Scaled variables are x / length and (t − start) / time, with time = length² / dispersion."""

    length: float
    time: float
    start: float = 0.0

    def scaled(self, t: np.ndarray | float) -> np.ndarray:
        return (np.asarray(t) - self.start) / self.time

    def clock(self, t: np.ndarray | float) -> np.ndarray:
        return self.start + np.asarray(t) * self.time
