"""The part of the measurements that a reconstruction uses: screened, and in scaled variables."""

from __future__ import annotations

import cmath
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nls_fem.geometry.scales import Scales
from nls_fem.instrument import faults
from nls_fem.instrument.findings import Finding, of_samples, of_sensors
from nls_fem.instrument.frames import Frames
from nls_fem.instrument.measurements import Measurements, scale_factor
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Comm, divided, from_root

FEWEST_SAMPLES = 8  # of a flux, or of any series that the first stage takes
ROAMING = 0.3  # a share of missing readings that is no fault, but the way in which they were taken
LONGEST_BRIDGE = 0.02  # of the duration: half a period at the edge of a usual band
LONGEST_BRIDGE_STEPS = 12  # usual time steps, which are bridged however short the record


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt:
    """The samples of some data between two times, and what the user should know about them."""

    data: Measurements
    scales: Scales
    final_time: float  # on the data's clock
    samples: np.ndarray  # which of the data's times are used
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        return np.clip(self.scales.scaled(self.data.times[self.samples]), 0, self.duration)

    @property
    def duration(self) -> float:
        return float(self.scales.scaled(self.final_time))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScreenedData(Excerpt):
    sensors: np.ndarray  # which of the data's are used; for a bin of pixels, one of them
    points: np.ndarray  # in the case's coordinates
    values: np.ndarray  # times × sensors, with NaN for dropped samples
    sigma: np.ndarray | None  # the noise as the user gave it, in the same shape
    noise: np.ndarray  # each sensor's as the readings show it, or 0 for a few frames
    findings: tuple[Finding, ...]
    suspects: tuple[Finding, ...]  # about sensors that only the second stage can weigh

    @property
    def factor(self) -> float:
        """The scaled readings over the user's."""
        return scale_factor(self.data.quantity, self.data.part, self.scales.length)

    def wall_values(self) -> ScreenedData:
        """The record of the values that the same sensors read, screened in the same way."""
        data = self.data._changed(flux=self.data.wall_values, quantity="field", sigma=None)
        values = data.flux[np.ix_(self.samples, self.sensors)]
        values[faults.markers(values)] = np.nan
        if len(values) >= faults.SERIES:
            values[faults.spikes(values, faults.roughness(self.times, values))] = np.nan
        return replace(self, data=data, values=values, sigma=None)

    @cached_property
    def is_series(self) -> bool:
        """Whether its sensors are read so often that each one's readings have a spectrum."""
        return _is_series(self.data, self.values)

    @property
    def late(self) -> bool:
        """Whether the readings start well after the initial field."""
        step = np.diff(self.times).max() if len(self.times) >= FEWEST_SAMPLES else 0.0
        return bool(self.times[0] > 2.01 * step)

    @cached_property
    def gap(self) -> float:
        """The share of the record that even the best sensor misses, if too long to bridge."""
        least = _gaps(self.times, self.values, self.duration).min()
        return least / self.duration if least > _longest_bridge(self.times) else 0.0

    def of(self, kept: np.ndarray) -> ScreenedData:
        """The record of a mask of its sensors."""
        if kept.all():
            return self
        return replace(
            self,
            sensors=self.sensors[kept],
            points=self.points[kept],
            values=np.ascontiguousarray(self.values[:, kept]),
            sigma=None if self.sigma is None else self.sigma[:, kept],
            noise=self.noise[kept],
        )

    def of_every_sensor(self, values: np.ndarray) -> np.ndarray:
        """A value for each of the data's sensors, with NaN for those that it leaves out."""
        every = np.full(len(self.data.points), np.nan, values.dtype)
        every[self.sensors] = values
        return every

    def without_suspects(self) -> ScreenedData:
        """The record of the sensors that may all count alike."""
        kept = ~np.isin(self.sensors, [suspect.sensor for suspect in self.suspects])
        return self.of(kept) if kept.any() else self


def screen(
    data: Measurements, scales: Scales, start: float | None, final: float | None, comm: Comm
) -> ScreenedData:
    """Keep the samples between two times, by default the data's own, without the bad ones.

    Collective. Whatever rounding could decide is left to one rank, for each sensor or for all.
    """
    scales, final, warnings = interval(data, scales, start, final)
    samples = samples_in(data, scales, final)
    clock = data.times[samples]
    values = data.flux[samples]
    every = np.arange(len(data.points))
    missing = np.isnan(values)
    remarks = list(data.remarks)
    noted = np.zeros(len(every), bool)  # the pixels that a remark accounts for
    if isinstance(data, Frames) and data.part == "intensity" and data.is_even:
        stack, saturated, remarks = from_root(comm, lambda: data.cleaned(samples))
        values = np.where(saturated, np.nan, stack).reshape(values.shape).astype(float)
        noted = np.any(np.isnan(values) if data.are_images else np.isnan(values) & ~missing, axis=0)

    markers = faults.markers(values)
    findings = of_samples("marker", markers, clock, every)
    values[markers] = np.nan
    live = _live(data, values)
    findings += of_sensors("dead", every[~live & ~noted])
    sensors = every[live]
    values = values if live.all() else np.ascontiguousarray(values[:, live])
    times = scales.scaled(clock)
    noise = np.zeros(len(sensors))
    suspects = []
    if _is_series(data, values):
        clipped, spikes, noise = _faults_in_series(comm, times, values, data.part)
        findings += of_samples("clipped", clipped, clock, sensors)
        findings += of_samples("spike", spikes, clock, sensors)
        values[clipped | spikes] = np.nan
        suspects = from_root(comm, lambda: _suspects(data, sensors, values, noise))
    gaps = _gaps(times, values, float(scales.scaled(final)))
    suspects += of_sensors("gap", sensors[gaps > max(_longest_bridge(times), 2 * gaps.min())])
    roaming = data.quantity != "flux" and missing.mean() > ROAMING  # each time has its own sensors
    skipped = 0 if roaming else np.count_nonzero(missing & (live & ~noted))
    if skipped == 1:
        warnings.append("A missing sample was skipped.")
    elif skipped:
        warnings.append(f"{skipped} missing samples were skipped.")

    factor = scale_factor(data.quantity, data.part, scales.length)
    sigma = data.sigma
    if sigma is not None:
        sigma = factor * np.broadcast_to(sigma, data.flux.shape)[samples][:, live]
    values *= factor
    return ScreenedData(
        data=data,
        scales=scales,
        final_time=final,
        samples=samples,
        sensors=sensors,
        points=data.points[live],
        values=values,
        sigma=sigma,
        noise=factor * noise,
        findings=tuple(findings),
        suspects=tuple(suspects),
        warnings=(*warnings, *data.notes),
        notes=tuple(remarks),
    )


def interval(
    data: Measurements, scales: Scales, start: float | None, final: float | None
) -> tuple[Scales, float, list[str]]:
    """The clock's origin, the final time, and what the user should know about them."""
    notes = []
    if start is None and data.times[0]:
        start = float(data.times[0])
        notes.append(f"The data start at t = {start:g}, so the initial field is that at this time.")
    start = start or 0.0
    if final is None:
        readings = data.stack if isinstance(data, Frames) else data.flux
        heard = data.times[list(map(_holds_a_number, readings))]
        final = float(heard[-1])
        breaks = np.flatnonzero(np.diff(heard) > _longest_bridge(heard))
        if len(breaks) and breaks[0] >= faults.SERIES:
            first_break = float(heard[breaks[0]])
            if first_break - start > (final - start) / 3:
                final = first_break
        if final < data.times[-1]:
            notes.append(f"The readings break off at t = {final:g}, and are used up to there.")
    elif 0 < final <= start:
        notes.append(
            f"final_time = {final:g} is before the first sample, and was taken as a duration."
        )
        final += start
    if final < start:
        raise InputError(f"final_time = {final:g} must come after the start, {start:g}.")
    return replace(scales, start=start), final, notes


def _is_series(data: Measurements, values: np.ndarray) -> bool:
    if len(values) < faults.SERIES:
        return False
    return data.quantity == "flux" or np.isfinite(values).sum(0).max() >= faults.SERIES


def _holds_a_number(readings: np.ndarray) -> bool:
    """The first reading usually settles it, without a pass over all of them."""
    return cmath.isfinite(readings.flat[0]) or bool(np.isfinite(readings).any())


def samples_in(data: Measurements, scales: Scales, final: float) -> np.ndarray:
    """Which of the data's times lie in the interval."""
    times = scales.scaled(data.times)
    duration = float(scales.scaled(final))
    inside = np.flatnonzero((times >= -1e-9 * duration) & (times <= duration * (1 + 1e-9)))
    asked = f"{scales.start:g} (start_time) to {final:g} (final_time)"
    if duration > times[-1] + 1.01 * np.diff(times).max(initial=1e-9 * duration):
        ratio = (final - scales.start) / max(np.ptp(data.times), 1e-300)
        power = 10.0 ** np.round(np.log10(ratio))
        hint = f" The units of time may differ, by a factor {power:g}." if power > 10 else ""
        raise InputError(
            f"{data.name}: the times run from {data.times[0]:g} to {data.times[-1]:g}, which does "
            f"not cover {asked}. Set those.{hint}"
        )
    fewest = FEWEST_SAMPLES if data.quantity == "flux" else 1
    if len(inside) < fewest:
        raise InputError(
            f"{data.name}: {len(inside)} times from {asked} are too few; at least {fewest} are "
            f"needed. The data's run from {data.times[0]:g} to {data.times[-1]:g}."
        )
    return inside


def _live(data: Measurements, values: np.ndarray) -> np.ndarray:
    """A mask of the sensors that read anything. A true zero, at a corner, is no loss."""
    present = np.isfinite(values)
    fewest = FEWEST_SAMPLES if data.quantity == "flux" else 1
    live = present.sum(0) >= fewest
    if not live.any():
        raise InputError(f"{data.name}: no sensor has {fewest} finite values.")
    if not np.any(present & (values != 0), axis=0)[live].any():
        raise InputError(
            f"{data.name}: the {data.quantity} is zero everywhere, so there is nothing to find."
        )
    if data.part == "complex" and not np.any(values.imag, where=present):
        real = advice.setting("Measurements", "data", "part", "real")
        power = advice.setting("Measurements", "data", "part", "intensity")
        raise InputError(
            f"{data.name}: the readings have no imaginary part, which a wave's would. If the "
            f"sensors read the real part, set {real}; if the squared modulus, {power}."
        )
    if len(values) < FEWEST_SAMPLES or (data.quantity == "field" and not _is_series(data, values)):
        return live  # a dark pixel tells something
    first = values[present.argmax(0), np.arange(len(live))]
    moving = live & np.any(present & (values != first), axis=0)
    return moving if moving.any() else live


def _faults_in_series(
    comm: Comm, times: np.ndarray, values: np.ndarray, part: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the clipped samples and the spikes, and each sensor's noise."""

    def examine(sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series = values[:, sensors[0] : sensors[-1] + 1].copy()
        clipped = faults.clipped(series, part)
        series[clipped] = np.nan
        rough = faults.roughness(times, series)
        return clipped.T, faults.spikes(series, rough).T, faults.noise_levels(rough, part)

    clipped, spikes, noise = divided(comm, examine, np.arange(values.shape[1]))
    return clipped.T, spikes.T, noise


def _suspects(
    data: Measurements, sensors: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> list[Finding]:
    loud = faults.loud(values, noise)
    if data.sigma is not None:
        given = np.median(data.sigma, axis=0)[sensors]
        loud |= given > faults.LOUD * np.quantile(given, 0.5, method="lower")
    suspects = of_sensors("loud", sensors[loud])
    if data.part != "intensity":
        opposed, deaf = faults.at_odds(data.points[sensors], values)
        suspects += of_sensors("opposed", sensors[opposed])
        suspects += of_sensors("dead", sensors[deaf & ~loud])
    return suspects


def _gaps(times: np.ndarray, values: np.ndarray, duration: float) -> np.ndarray:
    """Each sensor's longest time without a reading."""
    gaps = np.full(values.shape[1], np.diff(times, prepend=0, append=duration).max())
    if len(times) < FEWEST_SAMPLES:
        return gaps
    present = np.isfinite(values)
    for sensor in np.flatnonzero(~present.all(0)):
        gaps[sensor] = np.diff(times[present[:, sensor]], prepend=0, append=duration).max()
    return gaps


def _longest_bridge(times: np.ndarray) -> float:
    steps = np.diff(times) if len(times) > 1 else np.zeros(1)
    return max(LONGEST_BRIDGE * float(steps.sum()), LONGEST_BRIDGE_STEPS * float(np.median(steps)))
