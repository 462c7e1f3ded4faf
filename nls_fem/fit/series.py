"""The readings of sensors anywhere: on the wall or inside, at a few times or in a long series."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nls_fem.discrete.solving import Shot
from nls_fem.fit.readings import Context, Readings, Weighting
from nls_fem.fit.space import Probes, Space
from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Part, chained
from nls_fem.instrument import noise
from nls_fem.instrument.findings import Finding, of_samples, of_sensors
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest, Misfit
from nls_fem.model.extensions import footprints
from nls_fem.settings.thresholds import GROSS, OFF_NOISE, OFF_OTHERS, VISIBLE


class Series(Readings):
    """Every reading of a record, as it is."""

    def __init__(self, shot: Shot, number: int, space: Space, record: ScreenedData) -> None:
        unit = float(np.sqrt(np.nanmean(np.abs(record.values) ** 2)))
        super().__init__(shot, number, space, unit)
        self.record = record
        self._hold(record.values / unit, record.points)
        self._in_unit = replace(
            record,
            values=np.where(self.present, self.data, np.nan),
            sigma=None if record.sigma is None else record.sigma / unit,
        )
        self.noise = record.noise / unit
        doubted = [found.sensor for found in record.suspects if found.kind in ("dead", "opposed")]
        self.suspected = np.isin(record.sensors, doubted)
        self.blocks["gains"] = unknowns.gains(len(self.points), self.part)
        self.blocks["offsets"] = unknowns.offsets(len(self.points), self.part)
        curve = detector.curve(shot.task.extensions.detector, unit / record.factor)
        self.detector = chained(*detector.chain(self.part, self.points, self._sums), *curve)
        self._tests: dict[tuple[float, ...], FitTest] = {}

    def _sensors(self) -> Part:
        data, task = self.record.data, self.shot.task
        probes = Probes(self.points, data.quantity, data.name, self.component)
        if task.extensions.sensor is None:
            return self.space.sensors(probes)
        places, weights = footprints(task.extensions.sensor, self.points)
        probes = probes._replace(points=places, name=f"{data.name} (footprints)")
        return self.space.sensors(probes, weights.conj() if task.physics.mirrored else weights)

    def weighting(self, readings: np.ndarray, used: np.ndarray, context: Context) -> Weighting:
        """`used` must be the record's beginning."""
        count = len(readings)
        low, high = context.band
        key = count, round(low), round(high)
        if key not in self._tests:  # only the latest is kept
            self._tests = {key: FitTest(self.times[:count], self.points, self.part, (low, high))}
        target = self.data[:count].astype(readings.dtype)
        readings = readings.astype(self.data.dtype, copy=False)
        residual = self.residual(readings)
        offsets = context.parameters.get("offsets", 0.0)
        found = noise.weigh(
            self._in_unit, residual, readings, self._tests[key], context.fitted, offsets
        )
        # What lies in the band disturbs more than white noise does.
        level: np.ndarray | float = max(found.misfit.level, 1)
        if context.with_terms:
            profile = noise.coherent_profile(np.sqrt(found.weights) * residual)
            level = 1 + (level - 1) * profile[:, None]
        elif context.opening:
            level = 1.0
        weights = np.minimum(found.weights / level, 1e30).astype("f4")
        return Weighting(detector.whole, target, weights, found.variance, found.misfit)

    def errors(self, readings: np.ndarray, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        """The test of fit pools all times."""
        ones = np.ones(len(readings))
        excess = misfit.excess if misfit.exceeds(0.0) else 0.0
        return misfit.total * ones, excess * ones

    def sizes(
        self, readings: np.ndarray, weighting: Weighting, failed: bool
    ) -> tuple[float, float]:
        noise = min(np.mean(weighting.variance, where=self.present), 1)
        if failed and self.noise.any():  # the residual is then no measure of it
            noise = min(noise, np.mean(self.noise**2))
        left = np.mean(np.abs(self.residual(readings)) ** 2, where=self.present, dtype=float)
        return math.sqrt(noise), math.sqrt(left)

    def reported(self, name: str, value: np.ndarray, variances: np.ndarray) -> dict[str, Any]:
        entries = super().reported(name, value, variances)
        is_per_sensor = self.blocks[name].axis == unknowns.SENSORS
        return self.for_each_sensor(entries) if is_per_sensor else entries

    def for_each_sensor(self, entries: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Values of its sensors as those of the data's. Bins of pixels have none."""
        record = self.record
        if np.any(record.points != record.data.points[record.sensors]):
            return {}
        return {key: record.of_every_sensor(values) for key, values in entries.items()}

    def off_sensors(self, readings: np.ndarray, weighting: Weighting) -> np.ndarray:
        """A mask of those whose residual is far more than their own noise, and than the others'."""
        if not self.noise.any():
            return np.zeros(len(self.noise), bool)
        gaps = np.where(self.present[: len(readings)], 0, weighting.variance)
        left = np.sqrt(np.median(np.abs(self.residual(readings)) ** 2 + gaps, axis=0))
        size = np.sqrt(np.mean(np.abs(readings) ** 2, axis=0, dtype=float)) + 1e-100
        usual = np.quantile(left / size, 0.5, method="lower")
        above_others = (left > OFF_OTHERS * usual * size) & (left > OFF_OTHERS * np.median(left))
        return above_others & (left > OFF_NOISE * self.noise) & (left > VISIBLE * np.median(size))

    def responses(self, readings: np.ndarray) -> np.ndarray:
        """The share of its predicted signal that each sensor reads: 0 if dead, −1 if reversed."""
        mean = np.sum(readings * self.present, 0) / np.maximum(self.present.sum(0), 1)
        changing = (readings - mean) * self.present
        read = np.sum(changing.conj() * self.data, 0).real
        return read / (np.sum(np.abs(changing) ** 2, 0) + 1e-300)

    def findings(
        self, readings: np.ndarray, weighting: Weighting, signs: np.ndarray | float, blameless: bool
    ) -> list[Finding]:
        record = self.record
        size = np.abs(self.residual(readings))
        signs = np.broadcast_to(np.real(signs), len(self.points))
        off = self.off_sensors(readings, weighting) & (signs != 0)
        gross = (size**2 > GROSS * weighting.variance) & (size > VISIBLE) & ~off
        if not self.shot.is_series:
            gross &= size > 0.5 * np.abs(readings)
        found = [
            *record.findings,
            *(s for s in record.suspects if s.kind == "loud" and s.sensor in record.sensors),
            *of_sensors("reversed", record.sensors[signs < 0]),
            *of_sensors("dead", record.sensors[signs == 0]),
        ]
        if not blameless:
            found += of_sensors("off", record.sensors[off])
            found += of_samples("outlier", gross, self.clock, record.sensors)
        return found
