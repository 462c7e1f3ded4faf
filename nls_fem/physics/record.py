"""The part of the measurements that a reconstruction uses, in scaled variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nls_fem.errors import InputError
from nls_fem.physics.measurements import FEWEST_SAMPLES, Measurements

LONGEST_BRIDGE = 0.02  # of the duration; a sensor that alone is silent for longer counts as dead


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


@dataclass(frozen=True, eq=False)
class Record:
    points: np.ndarray  # live sensors, in the case's coordinates
    times: np.ndarray  # from 0 to about the duration
    flux: np.ndarray  # times × sensors, with NaN for dropped samples
    duration: float
    warnings: tuple[str, ...]


def make_record(data: Measurements, scales: Scales, final_time: float) -> Record:
    """Keep the samples up to `final_time`, and leave out dead sensors."""
    step = float(np.diff(data.times).max())
    if final_time > data.times[-1] + 1.01 * step or scales.start < data.times[0] - 2.01 * step:
        raise InputError(
            f"{data.name}: the times run from {data.times[0]:g} to {data.times[-1]:g}, which does "
            f"not cover {scales.start:g} (start_time) to {final_time:g} (final_time)."
        )
    times, duration = scales.scaled(data.times), float(scales.scaled(final_time))
    inside = (times >= -1e-9 * duration) & (times <= duration * (1 + 1e-9))
    if inside.sum() < FEWEST_SAMPLES:
        raise InputError(
            f"{data.name}: only {inside.sum()} samples lie between {scales.start:g} (start_time) "
            f"and {final_time:g} (final_time)."
        )
    times, flux = np.clip(times[inside], 0, duration), data.flux[inside]
    present = np.isfinite(flux)
    live, warnings = present.sum(0) >= FEWEST_SAMPLES, list(data.notes)
    if not live.any():
        raise InputError(f"{data.name}: no sensor has {FEWEST_SAMPLES} finite values.")
    if not present.all():
        gaps = np.array(
            [np.diff(times[mask], prepend=0, append=duration).max() for mask in present.T]
        )
        live &= gaps <= max(3 * np.median(gaps[live]), LONGEST_BRIDGE * duration)
    moving = np.any(present & (flux != 0), axis=0)
    if not moving[live].any():
        raise InputError(f"{data.name}: the flux is zero everywhere, so there is nothing to find.")
    # An unplugged sensor reads zero. A true zero, at a corner, is no loss.
    live &= moving
    if not live.all():
        warnings.append(
            f"{np.sum(~live)} of {len(live)} sensors are dead (no readings, only zeros, or a long "
            "gap) and were left out."
        )
    if dropped := np.sum(~present[:, live]):
        warnings.append(f"{dropped} missing samples were bridged from their neighbours in time.")
    flux = flux if live.all() else np.ascontiguousarray(flux[:, live])
    flux *= scales.length
    return Record(data.points[live], times, flux, duration, tuple(warnings))
