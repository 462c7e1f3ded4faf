"""The units of length and time in which the solvers work."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Scales:
    """Scaled variables are x / length and (t − start) / time, with time = length² / dispersion.

    Under a dispersion that varies in time, the solvers' clock runs at its pace, and so they see a
    constant one. `pace` then has three rows: the case's times, the solvers', and dt over their dt.
    """

    length: float
    time: float
    start: float = 0.0
    pace: np.ndarray | None = field(default=None, compare=False)

    def scaled(self, t: np.ndarray | float) -> np.ndarray:
        return (self._converted(t, 0, 1) - self._converted(self.start, 0, 1)) / self.time

    def clock(self, t: np.ndarray | float) -> np.ndarray:
        return self._converted(self._converted(self.start, 0, 1) + np.asarray(t) * self.time, 1, 0)

    def time_at(self, t: np.ndarray | float) -> np.ndarray | float:
        """What makes a rate of the case a scaled one, at a scaled time."""
        return self.time if self.pace is None else self.time * self._converted(self.clock(t), 0, 2)

    def _converted(self, t: np.ndarray | float, given: int, wanted: int) -> np.ndarray:
        if self.pace is None:
            return np.asarray(t)
        return np.asarray(np.interp(t, self.pace[given], self.pace[wanted]))
