"""What sensors would read of a field in a known band, as cheaply as a check allows."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import Observation
from nls_fem.forward.recording import record
from nls_fem.forward.schemes import Splitting
from nls_fem.model.variation import Variation

PHASE_ERROR = 0.03  # radians, at the band's edge, where little of a field lies
ANGLE = 0.04  # radians by which the nonlinear term may turn a phase in a step


class Predictor:
    """Runs fields forward for a scaled duration, and keeps its steppers. Collective."""

    def __init__(
        self, discrete: Discretisation, band: tuple[float, float], duration: float
    ) -> None:
        self.discrete, self.duration, self.carrier = discrete, duration, (band[0] + band[1]) / 2
        reach = (band[1] - self.carrier) * duration  # radians that the edge gains on the carrier
        variation = Variation(discrete.domain, discrete.equation, discrete.scales, duration)
        self._steps = max(
            1.5 * reach, (reach**5 / 720 / PHASE_ERROR) ** 0.25, 60, variation.steps()
        )
        self._steppers: dict[int, Splitting] = {}

    def __call__(
        self,
        initial: np.ndarray,
        observe: Observation,
        times: np.ndarray,
        q_factor: float = 1.0,
        watch: Callable[[int, int], None] = lambda done, total: None,
    ) -> np.ndarray:
        """The complex signal, times × sensors."""
        turning = max(abs(q_factor), 1) * self.discrete.fastest_rate(
            initial * bool(q_factor), self.duration
        )
        steps = math.ceil(np.clip(turning * self.duration / ANGLE, self._steps, 8 * self._steps))
        if steps not in self._steppers:
            step = self.duration / steps
            self._steppers = {steps: Splitting(self.discrete, step, self.carrier, None)}
        stepper = self._steppers[steps]
        stepper.q_factor, start = q_factor, stepper.prepare(initial, passes=1)
        signal = record(
            stepper, observe, start, steps, times=times, watch=lambda n: watch(n, steps)
        )[1]
        return np.nan_to_num(signal)
