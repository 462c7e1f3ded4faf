"""One component's linear problem: its sensors placed, and its slices factored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nls_fem.carleman.assembly import Weights, assemble
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.solver import Factored
from nls_fem.discrete.coverage import cover
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import spare_error
from nls_fem.discrete.solving import FirstGuess
from nls_fem.forward.prediction import Predictor
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import Sensors
from nls_fem.settings.thresholds import WHOLE_WALL

MISFIT_PER_RADIAN = 0.3  # of the phase error at the band's edge, at most


class Component:
    """Keeps its factors for as long as the same part of the wall is observed. Collective.

    `earlier` are the other components that have been set up.
    """

    def __init__(self, plan: FirstStagePlan, earlier: Sequence[Component]) -> None:
        self.task, self.plan = plan.task, plan
        self.discrete: Discretisation = plan.discretise(earlier[0].discrete if earlier else None)
        self.spare_phase = spare_error(plan.method) / MISFIT_PER_RADIAN
        basis = plan.basis
        self.predictor = Predictor([self.discrete], basis.band, basis.duration, self.spare_phase)
        self._place(plan.record)
        observed = self.sensors.observed
        alike = (own for own in earlier if np.array_equal(own.sensors.observed, observed))
        self._factor(twin=next((own.factored for own in alike if plan.is_twin(own.plan)), None))

    def move_sensors(self, record: ScreenedData) -> None:
        """Take a record's sensors, and factor anew if they observe another part of the wall."""
        if not np.array_equal(record.points, self._points):
            before = self.sensors.observed
            self._place(record)
            if not np.array_equal(before, self.sensors.observed):
                self._factor()

    def _place(self, record: ScreenedData) -> None:
        discrete = self.discrete
        self._points = record.points
        self.sensors: Sensors = cover(
            Sensors, self.task, discrete.domain, discrete.walls, discrete.trace, record
        )

    def _factor(self, twin: Factored | None = None) -> None:
        task, plan, sensors, discrete = self.task, self.plan, self.sensors, self.discrete
        chosen = plan.weights(int(sensors.used.sum()))
        square = max(plan.basis.band[1] - discrete.lowest, 40) / 4
        lam, beta, x0, epsilon = (choice.value for choice in chosen.values())
        weights = Weights(lam, beta, x0, epsilon, square)
        quantity = plan.record.data.quantity
        self.forms, space = assemble(discrete, task.method, weights, sensors.observed, quantity)
        stated = ReducedEquation(discrete, plan.basis)
        hard = sensors.observed_fraction < WHOLE_WALL
        self.factored: Factored = Factored(task, space, stated, plan.slices, hard, twin)
        if task.method.weight is not None:
            del chosen["beta"], chosen["x0"]
        self.choices = plan.choices | chosen

    def expanded(self, start: FirstGuess | None) -> np.ndarray:
        """The coefficients of a first guess."""
        if start is None:
            return self.factored.zeros()
        basis = self.plan.basis
        times, project = basis.rule(2 * basis.size)
        values = start(self.discrete.domain, self.discrete.space, times)
        return self.discrete.constrained((values * np.exp(1j * basis.carrier * times)) @ project)
