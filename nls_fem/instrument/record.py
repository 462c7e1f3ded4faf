"""The part of the measurements that a reconstruction uses, in scaled variables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nls_fem.errors import InputError
from nls_fem.instrument.measurements import FEWEST_SAMPLES, Measurements
from nls_fem.model.equation import Scales

LONGEST_BRIDGE = 0.02  # of the duration: half a period at the edge of a usual band


@dataclass(frozen=True, eq=False)
class Record:
    points: np.ndarray  # live sensors, in the case's coordinates
    times: np.ndarray  # from 0 to about the duration
    flux: np.ndarray  # times × sensors, with NaN for dropped samples
    scales: Scales
    final_time: float  # on the data's clock
    name: str
    warnings: tuple[str, ...]

    @property
    def duration(self) -> float:
        return float(self.scales.scaled(self.final_time))


def _interval(
    data: Measurements, scales: Scales, start: float | None, final: float | None
) -> tuple[Scales, float, tuple[str, ...]]:
    """The clock's origin, the final time, and what the user should know about them."""
    notes = []
    if start is None and data.times[0]:
        start = float(data.times[0])
        notes.append(f"The data start at t = {start:g}, so the initial field is that at this time.")
    start = start or 0.0
    if final is None:
        heard = data.times[np.isfinite(data.flux).any(1)]
        final, breaks = float(heard[-1]), np.flatnonzero(np.diff(heard) > _longest_bridge(heard))
        if (
            len(breaks)
            and breaks[0] >= FEWEST_SAMPLES
            and heard[breaks[0]] - start > (final - start) / 3
        ):
            final = float(heard[breaks[0]])
        if final < data.times[-1]:
            notes.append(f"The readings break off at t = {final:g}, and are used up to there.")
    elif 0 < final <= start:
        notes.append(
            f"final_time = {final:g} is before the first sample, and was taken as a duration."
        )
        final += start
    if final <= start:
        raise InputError(f"final_time = {final:g} must come after the start, {start:g}.")
    return replace(scales, start=start), final, tuple(notes)


def _longest_bridge(times: np.ndarray) -> float:
    steps = np.diff(times) if len(times) > 1 else np.zeros(1)
    return max(LONGEST_BRIDGE * float(steps.sum()), 12 * float(np.median(steps)))


def screen(data: Measurements, scales: Scales, start: float | None, final: float | None) -> Record:
    """Keep the samples between two times, by default the data's own, and leave out dead sensors."""
    scales, final_time, notes = _interval(data, scales, start, final)
    step = float(np.diff(data.times).max())
    if final_time > data.times[-1] + 1.01 * step or scales.start < data.times[0] - 2.01 * step:
        raise InputError(
            f"{data.name}: the times run from {data.times[0]:g} to {data.times[-1]:g}, which does "
            f"not cover {scales.start:g} (start_time) to {final_time:g} (final_time). Set those."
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
    live, warnings = present.sum(0) >= FEWEST_SAMPLES, [*notes, *data.notes]
    if not live.any():
        raise InputError(f"{data.name}: no sensor has {FEWEST_SAMPLES} finite values.")
    gaps = np.full(len(live), np.diff(times, prepend=0, append=duration).max())
    for sensor in np.flatnonzero(~present.all(0)):
        gaps[sensor] = np.diff(times[present[:, sensor]], prepend=0, append=duration).max()
    longest, least = _longest_bridge(times), gaps[live].min()
    live &= gaps <= max(longest, 2 * least)
    if least > longest:
        warnings.append(
            f"Every sensor has a gap of {least / duration:.0%} of the record or more, which is too "
            "long to bridge well. Set start_time or final_time to avoid it."
        )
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
    return Record(data.points[live], times, flux, scales, final_time, data.name, tuple(warnings))
