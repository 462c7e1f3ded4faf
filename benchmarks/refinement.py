"""What the second stage costs: against the first stage on a dense wall, and against its sketch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter
from unittest import mock

import numpy as np
from dolfinx import fem

import nls_fem
from benchmarks import output
from benchmarks.problems import PROBLEMS, Problem, seen
from benchmarks.reference import likelihood
from benchmarks.scaling import CUBE
from benchmarks.timing import measure
from nls_fem.reconstruction import plan

DISC = replace(PROBLEMS["smooth disc"], samples=801)
LONGER, LONG = replace(DISC, final_time=0.6), replace(DISC, final_time=3.0, samples=6001)
# The problem, its sensors, what they read, and the sketch's modes and step if it is to run.
CASES = {
    "first stage, dense wall": (DISC, None, "complex", None),
    "16 sensors": (LONGER, 16, "complex", None),
    "8 sensors": (replace(DISC, final_time=1.0), 8, "complex", None),
    "16 sensors, strong field": (replace(DISC, gain=4.0), 16, "complex", (260, 5e-4)),
    "4 sensors, long record": (LONG, 4, "complex", (160, 1e-3)),
    "intensities, dense wall": (replace(DISC, final_time=0.4), None, "intensity", None),
}


def _data(problem: Problem, sensors: int | None, part: str) -> nls_fem.Measurements:
    data = problem.data(0.05)
    if sensors:
        places = (np.arange(sensors) + 0.7 * np.random.default_rng(0).random(sensors)) / sensors
        data = seen(data, (places * len(data.points)).astype(int))
    if part == "complex":
        return data
    return nls_fem.Measurements(data.points, data.times, values=abs(data.flux) ** 2, part=part)


def _sketch(problem: Problem, data: nls_fem.Measurements, count: int, step: float) -> fem.Function:
    modes = likelihood.Modes(nls_fem.Geometry(problem.geometry).domain(0.16).mesh, count)
    flow = likelihood.Flow(modes, lambda s: s, 0.0, data.times, step)
    estimate = likelihood.fit(flow, modes.flux_at(data.points), data.flux, np.zeros(count), 1.0)
    return modes.function(estimate.c)


def _timed(work: Callable[[], fem.Function], repeats: int) -> tuple[fem.Function, float]:
    seconds = []
    for _ in range(repeats):
        began, field = perf_counter(), work()
        seconds.append(perf_counter() - began)
    return field, float(np.median(seconds))


def _rows() -> Iterator[list[object]]:
    unit = 0.0
    for label, (problem, sensors, part, sketch) in CASES.items():
        data = _data(problem, sensors, part)
        field, seconds = _timed(
            lambda p=problem, d=data: p.solve(d).initial, 1 if problem is LONG else 3
        )
        unit = unit or seconds
        error = nls_fem.relative_error(field, problem.truth, up_to_phase=part != "complex")
        rival = ["", ""]
        if sketch:
            field, theirs = _timed(lambda p=problem, d=data, s=sketch: _sketch(p, d, *s), 1)
            rival = [nls_fem.relative_error(field, problem.truth), theirs / seconds]
        yield [label, error, seconds, seconds / unit, *rival]


def _alone() -> Iterator[list[object]]:
    """Whether the automatic choice is right to start with the first stage on a dense wall."""
    for label in ("smooth disc", "strong field"):
        problem = PROBLEMS[label]
        usual = _timed(lambda p=problem: p.solve().initial, 3)
        with mock.patch.object(plan.Situation, "first_gives_a_start", False):
            alone = _timed(lambda p=problem: p.solve(refine=True).initial, 3)
        errors = [nls_fem.relative_error(field, problem.truth) for field, _ in (usual, alone)]
        yield [label, *errors, alone[1] / usual[1]]


def _solid() -> Iterator[list[object]]:
    runs = {"first stage, dense wall": {"refine": False}, "60 sensors": {"sensors": 60}}
    for label, settings in runs.items():
        timing = measure("automatic", CUBE, settings, repeats=1)
        yield [label, timing.dofs, timing.error, timing.median, timing.peak]


def main() -> None:
    header = ["Case", "Error", "Seconds", "Over the first's", "Sketch's error", "Speed over it"]
    output.table("refinement", header, _rows())
    header = ["Dense wall", "Error", "Of the second stage alone", "Its time, over the usual"]
    output.table("refinement-alone", header, _alone())
    output.table("refinement-cube", ["Case", "Dofs", "Error", "Seconds", "Peak GB"], _solid())
