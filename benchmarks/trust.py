"""Do the warnings fall on the bad results? Smooth fields, in good and in hopeless settings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import SMOOTH, Problem, seen
from nls_fem import Equation, Measurements

BAD, GOOD = 0.2, 0.03
DISC, LINE = replace(SMOOTH, shape="disc"), replace(SMOOTH, shape="interval", field="packets_1d")
ANNULUS = replace(SMOOTH, shape="annulus", field="packets_round_hole")
STRONG = replace(DISC, gain=4.0)
TOPICS = {
    "cannot determine": "undetermined",
    "does not fit the data:": "misfit",
    "cutoff cannot": "cutoff",
    "mesh cannot": "mesh",
    "conjugate": "conjugate",
    "iteration": "iteration",
    "too far apart": "sampling",
}


def trial(
    problem: Problem,
    noise: float = 0.1,
    edit: Callable[[Measurements], Measurements] = lambda data: data,
    equation: Equation | None = None,
    **settings: object,
) -> Callable[[], list[object]]:
    def run() -> list[object]:
        data, method = edit(problem.data(noise)), nls_fem.Method(**settings)
        result = nls_fem.reconstruct(problem.geometry, equation or problem.equation, data, method)
        topics = [word for text, word in TOPICS.items() if text in " ".join(result.warnings)]
        return [problem.error(result), ", ".join(topics) or ("other" if result.warnings else "")]

    return run


def arc(degrees: float) -> Callable[[Measurements], Measurements]:
    return lambda d: seen(d, np.abs(np.angle(d.points @ [1, 1j], deg=True)) < degrees / 2)


def every(sensor: int = 1, sample: int = 1) -> Callable[[Measurements], Measurements]:
    return lambda d: Measurements(d.points[::sensor], d.times[::sample], d.flux[::sample, ::sensor])


def mapped(change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Measurements], Measurements]:
    return lambda d: Measurements(d.points, d.times, change(d.flux))


TRIALS = {
    "square": trial(SMOOTH),
    "square, T = 0.1": trial(SMOOTH, final_time=0.1),
    "square, T = 0.04": trial(SMOOTH, final_time=0.04),
    "square, T = 0.01": trial(SMOOTH, final_time=0.01),
    "square, three walls": trial(SMOOTH, boundary=["left", "top", "right"]),
    "square, two adjacent walls": trial(SMOOTH, boundary=["top", "right"]),
    "square, two opposite walls": trial(SMOOTH, boundary=["left", "right"]),
    "square, one wall": trial(SMOOTH, boundary=["right"]),
    "square, defocusing": trial(replace(SMOOTH, gain=4.0, q=-1.0)),
    "square, p = 5": trial(replace(SMOOTH, p=5.0)),
    "disc": trial(DISC),
    "disc, no noise": trial(DISC, 0.0),
    "disc, 100 % noise": trial(DISC, 1.0),
    "disc, 1000 % noise": trial(DISC, 10.0),
    "disc, T = 0.06": trial(DISC, final_time=0.06),
    "disc, T = 0.02": trial(DISC, final_time=0.02),
    "disc, 270° of the wall": trial(DISC, edit=arc(270)),
    "disc, 180° of the wall": trial(DISC, edit=arc(180)),
    "disc, 60° of the wall": trial(DISC, edit=arc(60)),
    "disc, 64 sensors": trial(DISC, edit=every(sensor=4)),
    "disc, 32 sensors": trial(DISC, edit=every(sensor=8)),
    "disc, 8 sensors": trial(DISC, edit=every(sensor=32)),
    "disc, 101 samples": trial(DISC, edit=every(sample=16)),
    "disc, 17 samples": trial(DISC, edit=every(sample=100)),
    "disc, cutoff 12": trial(DISC, cutoff=12),
    "disc, cutoff 30": trial(DISC, cutoff=30),
    "disc, linear cells of size 0.15": trial(DISC, size=0.15, degree=1),
    "disc, quadratic cells of size 0.3": trial(DISC, size=0.3, degree=2),
    "disc, ε = 0.1": trial(DISC, epsilon=0.1),
    "disc, conjugate data": trial(DISC, edit=mapped(np.conj)),
    "disc, real parts only": trial(DISC, edit=mapped(np.real)),
    "disc, dispersion 1.2 for 1": trial(DISC, equation=Equation(dispersion=1.2)),
    "disc, potential 20 for 0": trial(DISC, equation=Equation(potential=20)),
    "strong field": trial(STRONG),
    "strong field, q = 0 for 1": trial(STRONG, equation=Equation(q=0)),
    "strong field, q = −1 for 1": trial(STRONG, equation=Equation(q=-1)),
    "strong field, q = 0.5 for 1": trial(STRONG, equation=Equation(q=0.5)),
    "strong field, p = 2 for 3": trial(STRONG, equation=Equation(p=2)),
    "annulus": trial(ANNULUS),
    "annulus, outer wall": trial(ANNULUS, boundary=["outer"]),
    "annulus, inner wall": trial(ANNULUS, boundary=["inner"]),
    "interval": trial(LINE),
    "interval, one end": trial(LINE, boundary=["left"]),
    "interval, T = 0.03": trial(LINE, final_time=0.03),
}


def _rows() -> Iterator[list[object]]:
    for name, run in TRIALS.items():
        yield [name, *run()]


def main() -> None:
    rows = output.table("trust-trials", ["Problem", "Error", "Warnings"], _rows())
    classes = {f"under {GOOD}": (0, GOOD), "between": (GOOD, BAD), f"above {BAD}": (BAD, np.inf)}
    counts = []
    for name, (low, high) in classes.items():
        warned = [bool(warnings) for _, error, warnings in rows if low <= error < high]
        counts.append([name, len(warned), sum(warned)])
    output.table("trust", ["Error", "Problems", "With a warning"], counts)
