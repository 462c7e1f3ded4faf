"""What was found wrong with samples and sensors, named by sensor and time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

NAMED = 4  # in a sentence; the summary lists more

_OF_SAMPLES = {
    "marker": "A logger's markers, such as -999, were left out",
    "clipped": "Samples that are clipped or stuck were left out",
    "spike": "Samples that are spikes were left out",
    "outlier": "Samples that lie far from the fit were weighted down",
}
_OF_SENSORS = {
    "dead": "Sensors that are dead (no readings, a constant, or noise alone) were left out",
    "loud": "Sensors that are loud were weighted down",
    "reversed": "Sensors that are reversed had their sign put right",
    "opposed": "Sensors that seem to be reversed were left out",
    "gap": "Sensors that have a long gap were left out",
    "off": "Sensors that do not fit with the others were weighted down",
    "outside": "Sensors that lie outside the domain were left out",
    "neumann": "Sensors that are on a Neumann wall, which has no flux, were left out",
}


@dataclass(frozen=True)
class Finding:
    kind: str
    sensor: int  # counted from 0, in the order of the data's points
    times: tuple[float, float] | None = None  # of the first and the last sample of a stretch
    samples: int = 0

    def as_dict(self) -> dict[str, object]:
        """As the summary lists it."""
        stretch = {} if self.times is None else {"times": list(self.times), "samples": self.samples}
        return {"kind": self.kind, "sensor": self.sensor} | stretch


def of_sensors(kind: str, sensors: np.ndarray) -> list[Finding]:
    return [Finding(kind, sensor) for sensor in sensors.tolist()]


def of_samples(
    kind: str, mask: np.ndarray, times: np.ndarray, sensors: np.ndarray
) -> list[Finding]:
    """One finding for each stretch of a mask (times × sensors)."""
    hit = np.flatnonzero(mask.any(0))
    column, row = np.nonzero(np.diff(mask[:, hit].T, axis=1, prepend=False, append=False))
    return [
        Finding(kind, int(sensors[hit[k]]), (float(times[a]), float(times[b - 1])), int(b - a))
        for k, a, b in zip(column[::2], row[::2], row[1::2], strict=True)
    ]


def sentences(findings: Iterable[Finding], points: np.ndarray) -> Iterator[str]:
    """One for each kind of finding."""
    by_kind: dict[str, list[Finding]] = {}
    for finding in findings:
        by_kind.setdefault(finding.kind, []).append(finding)
    for kind, found in by_kind.items():
        names = "; ".join(_name(finding, points) for finding in found[:NAMED])
        if len(found) > NAMED:
            names += f"; and {len(found) - NAMED} more"
        if kind in _OF_SENSORS:
            yield f"{_OF_SENSORS[kind]}, {len(found)} of {len(points)}: {names}."
        else:
            yield f"{_OF_SAMPLES[kind]}, {sum(f.samples for f in found)} in all: {names}."


def _name(finding: Finding, points: np.ndarray) -> str:
    name = f"sensor {finding.sensor} at ({', '.join(f'{x:.3g}' for x in points[finding.sensor])})"
    if finding.times is None:
        return name
    first, last = finding.times
    return f"{name}, t = {first:.6g}" + (f" to {last:.6g}" if last > first else "")
