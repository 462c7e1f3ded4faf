"""What sensors would read of a field in a known band, as cheaply as a check allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import Observation, flux_at, observation
from nls_fem.discrete.outcome import Comparison, Estimate
from nls_fem.forward import detector
from nls_fem.forward.model import chained
from nls_fem.forward.on_mesh import MeshEquation, fastest_rate
from nls_fem.forward.pade import steps_for
from nls_fem.forward.recording import record
from nls_fem.forward.schemes import Drive, DrivenSplitting, Splitting
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import OFF_WALL, place_in_space
from nls_fem.model.extensions import Extensions
from nls_fem.model.variation import Variation

PHASE_ERROR = 0.03  # radians, at the band's edge, where little of a field lies
ANGLE = 0.04  # radians by which the nonlinear term may turn a phase in a step
FEWEST_STEPS, STEPS_PER_RADIAN = 60, 1.5  # the radians are those of the band's edge on the carrier
MOST_REFINEMENT = 8  # the factor by which a strong field may raise the number of steps


class Predictor:
    """Runs fields forward for a scaled duration, and keeps its last stepper. Collective.

    It has a discretisation for each component, and the first one's unit of time. The band's edge
    may be off by `spare_phase` radians more than usual.
    """

    def __init__(
        self,
        discretes: Sequence[Discretisation],
        band: tuple[float, float],
        duration: float,
        spare_phase: float = 0.0,
    ) -> None:
        self.discretes, self.duration = discretes, duration
        first = discretes[0]
        self.carrier = (band[0] + band[1]) / 2
        reach = (band[1] - self.carrier) * duration  # radians that the edge gains on the carrier
        variation = Variation(first.domain, first.physics, first.scales, duration)
        steps = max(STEPS_PER_RADIAN * reach, steps_for(reach, PHASE_ERROR), FEWEST_STEPS)
        fewer = max(PHASE_ERROR / (PHASE_ERROR + spare_phase), 0.1) ** 0.25  # it is of 4th order
        self._steps = max(fewer * steps, variation.schedule().steps)
        self._angle = ANGLE / fewer
        self._steppers: dict[tuple[int, bool], Splitting] = {}

    def __call__(
        self,
        initial: np.ndarray,
        observe: Callable[[np.ndarray], np.ndarray],
        times: np.ndarray,
        q_factor: float = 1.0,
        watch: Callable[[int, int], None] = lambda done, total: None,
        drive: Drive | None = None,
    ) -> np.ndarray:
        """The complex signal, times × sensors. `drive` gives a measured wall's values.

        With a `q_factor` of 0 the equation is linear, and has no general term either.
        """
        field = initial if q_factor else np.zeros_like(initial)
        turning = max(abs(q_factor), 1) * fastest_rate(self.discretes, field)
        wanted = turning * self.duration / self._angle
        steps = math.ceil(np.clip(wanted, self._steps, MOST_REFINEMENT * self._steps))
        coupled = q_factor != 0 and self.discretes[0].physics.is_coupled
        stepper = self._stepper(steps, coupled, drive)
        stepper.q_factor = q_factor
        start = stepper.prepare(initial, passes=1)
        _, signal = record(
            stepper, observe, start, steps, times=times, watch=lambda n: watch(n, steps)
        )
        return signal if np.isfinite(signal.sum()) else np.nan_to_num(signal)

    def _stepper(self, steps: int, coupled: bool, drive: Drive | None) -> Splitting:
        step = self.duration / steps
        if drive is not None:
            closed = MeshEquation([self.discretes[0].closed()], step, coupled=coupled)
            return DrivenSplitting(closed, self.carrier, None, drive)
        if (steps, coupled) not in self._steppers:
            equation = MeshEquation(self.discretes, step, coupled=coupled)
            self._steppers = {(steps, coupled): Splitting(equation, self.carrier, None)}
        return self._steppers[steps, coupled]


def as_measurements(comparison: Comparison) -> Measurements:
    """A comparison's readings in the data's own shape, or in that of the bins of a camera's."""
    record = comparison.record
    data = record.data
    points, columns = data.points, record.sensors
    if np.any(points[columns] != record.points):
        points, columns = record.points, np.arange(len(columns))
    values = comparison.predicted * (1 / record.factor)
    shape = len(data.times), len(points)
    if values.shape != shape or np.any(np.diff(columns) < 0):
        every = np.full(shape, np.nan, values.dtype)
        every[record.samples[0] : record.samples[-1] + 1, columns] = values
        values = every
    return Measurements(
        points, data.times, values, "The predicted data", quantity=data.quantity, part=data.part
    )


def predict_all(record: ScreenedData, estimate: Estimate, extensions: Extensions) -> Measurements:
    """What every sensor would read, also those that the fit left out. Collective."""
    data = record.data
    domain, discrete, fitted = estimate.domain, estimate.discrete, estimate.fitted
    assert discrete is not None
    x = place_in_space(domain, data.points, data.name)
    observe: Observation
    if extensions.sensor is not None:
        observe = observation(discrete, data.points, data.quantity, data.name, extensions.sensor)
        known = np.ones(len(x), bool)
    elif data.quantity == "field":
        observe = PointValues(domain, discrete.space, x, OFF_WALL / 10)
        known = observe.inside
    else:
        users = discrete.users_domain
        facets, local, distance = users.wall.nearest(x)
        observe = flux_at(discrete, facets, local)
        known = discrete.physics.walls(users).shows("flux")[facets]
        known &= (distance <= OFF_WALL * domain.length) | np.isin(np.arange(len(x)), record.sensors)
    predictor = Predictor([discrete], estimate.band, record.duration)
    drive = estimate.evolution.at if discrete.physics.cauchy else None
    q_factor = fitted.get("q_factor", 1.0)
    signal = predictor(estimate.initial, observe, record.times, q_factor, drive=drive)
    parameters = {
        "gains": np.nan_to_num(fitted.get("gains", 1.0), nan=1.0),
        "offsets": np.nan_to_num(fitted.get("offsets", 0.0)) * record.factor,
    }
    parts = detector.chain(data.part, data.points)
    parts += detector.curve(extensions.detector, 1 / record.factor)
    readings = chained(*parts)(signal, parameters).value
    every = replace(record, sensors=np.arange(len(x)), points=data.points)
    return as_measurements(Comparison(every, np.where(known, readings, np.nan), np.ones(len(x))))
