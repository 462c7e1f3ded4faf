"""The units of length and time in which the solvers work."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_CASE, _SOLVER, _RATIO = range(3)  # the rows of `Scales.pace`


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
        start = self._converted(self.start, _CASE, _SOLVER)
        return (self._converted(t, _CASE, _SOLVER) - start) / self.time

    def clock(self, t: np.ndarray | float) -> np.ndarray:
        """The case's time at a scaled time."""
        start = self._converted(self.start, _CASE, _SOLVER)
        return self._converted(start + np.asarray(t) * self.time, _SOLVER, _CASE)

    def time_at(self, t: np.ndarray | float) -> np.ndarray | float:
        """The factor that makes a rate of the case a scaled one, at a scaled time."""
        if self.pace is None:
            return self.time
        return self.time * self._converted(self.clock(t), _CASE, _RATIO)

    def _converted(self, t: np.ndarray | float, given: int, wanted: int) -> np.ndarray:
        if self.pace is None:
            return np.asarray(t)
        return np.asarray(np.interp(t, self.pace[given], self.pace[wanted]))
