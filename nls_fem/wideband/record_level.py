"""The level for sensors anywhere: on the wall or inside, at a few times or in a long series."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from nls_fem.discrete.probes import Probes
from nls_fem.discrete.solving import Task
from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Part, linear
from nls_fem.instrument import noise
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest
from nls_fem.linalg.dense import real_columns
from nls_fem.runtime.parallel import Crew
from nls_fem.settings.thresholds import ITERATION_SHARE
from nls_fem.wideband.box import Box
from nls_fem.wideband.level import Level, Weighting

SLOWEST = 4.0  # a scaled wavenumber: no mode's flux is taken to be weaker than this one's


class RecordLevel(Level):
    """Every reading of a record, as it is."""

    def __init__(
        self,
        box: Box,
        record: ScreenedData,
        probes: Probes,
        wavenumber: float,
        unknown: Collection[str],
        crew: Crew,
        task: Task,
    ) -> None:
        unit = float(np.sqrt(np.nanmean(np.abs(record.values) ** 2)))
        part = record.data.part
        super().__init__(box, wavenumber, record.times, part, unit, crew, task.extensions.prior)
        self.tolerance = task.method._allowing(0, ITERATION_SHARE)
        self.record, self.positions = record, record.points
        self.present = np.isfinite(record.values)
        self.data = np.nan_to_num(record.values / unit).astype("c8" if part == "complex" else "f4")
        if record.data.quantity == "flux":
            self.sensitivity = (self.basis.wavenumbers**2 + SLOWEST**2).astype("f4")
        self.sensors = []
        if not box.on_mesh:  # a mesh reads its sensors as it goes
            matrix = probes.matrix(self.basis.axes)
            self.sensors = [_through(matrix)]
        own = detector.curve(task.extensions.detector, unit / record.factor)
        self.detector = [*detector.chain(part, unknown, record.points), *own]
        possible = unknowns.of_record(len(self.in_band), record)
        self.blocks = {k: block for k, block in possible.items() if k in ("field", *unknown)}
        # A focusing field sinks a little below the potential.
        self._band = box.lowest - 0.05 * wavenumber**2, box.lowest + wavenumber**2
        self._tests: dict[int, FitTest] = {}

    def weighting(self, readings: np.ndarray, used: np.ndarray) -> Weighting:
        """`used` must be the record's beginning."""
        count, unit = int(used.sum()), self.unit
        if count not in self._tests:
            self._tests[count] = FitTest(self.times[:count], self.positions, self.part, self._band)
        present = self.present[:count]
        predicted = unit * readings[:count].astype(self.record.values.dtype)
        residual = (predicted - unit * self.data[:count]) * present
        fitted = min(2 * self.modes, 0.5 * present.sum())
        weighed = noise.weigh(self.record, residual, predicted, self._tests[count], fitted)
        weights = np.zeros(self.data.shape, "f4")
        weights[:count] = unit**2 * weighed.weights / max(weighed.misfit.level, 1)
        return Weighting(detector.whole, self.data, weights, weighed.misfit)


def _through(matrix: np.ndarray) -> Part:
    """The part that applies a matrix of sensors × modes at each time."""
    if not matrix.imag.any():  # as on a box with walls
        real = matrix.real.copy()
        return linear(partial(real_columns, real), lambda w: real_columns(real.T, w.astype("c8")))
    conjugate = matrix.conj()
    return linear(lambda c: c @ matrix.T, lambda weights: weights.astype("c8") @ conjugate)
