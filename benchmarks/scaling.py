"""Time, memory and CG steps as the mesh grows, beside the estimate by which a run is refused."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import SMOOTH, Problem
from benchmarks.timing import measure
from nls_fem.carleman.budget import Budget, Footprint, Layout

CUBE = replace(SMOOTH, shape="cube", field="packet_3d", samples=401)
FLAT = {"degree": 4, "cutoff": 32, "carrier": 250.0}
SOLID = {"degree": 3, "size": 0.27, "cutoff": 24, "carrier": 150.0}
ROUNDS = 5
RUNS = {
    "2D, size 0.14": (SMOOTH, FLAT | {"size": 0.14}, 1),
    "2D, size 0.041": (SMOOTH, FLAT | {"size": 0.041}, 1),
    "3D, 2 ranks": (CUBE, SOLID, 2),
}


def footprint(problem: Problem, settings: dict, dofs: float, ranks: int) -> Footprint:
    coarse = nls_fem.Geometry(problem.geometry).coarse
    layout = Layout(0, settings["cutoff"], settings["carrier"], settings["degree"], None, dofs)
    budget = Budget(coarse, nls_fem.Method(), problem.final_time, 0.0)
    return replace(budget.footprint(layout), ranks=ranks)


def _rows() -> Iterator[list[object]]:
    rounds = [  # in turns, so that the machine's drift meets all alike
        [
            measure("ours", problem, settings, ranks=ranks, repeats=1)
            for problem, settings, ranks in RUNS.values()
        ]
        for _ in range(ROUNDS)
    ]
    for (label, (problem, settings, ranks)), runs in zip(
        RUNS.items(), zip(*rounds, strict=True), strict=True
    ):
        first, seconds = runs[0], float(np.median([run.median for run in runs]))
        estimate = footprint(problem, settings, first.dofs, ranks).bytes_per_rank(None) / 1e9
        yield [label, first.dofs, first.steps, seconds, first.peak, estimate]


def main() -> None:
    header = ["Run", "Dofs", "CG steps", "Median seconds", "Peak GB a rank", "Estimated GB"]
    rows = output.table("scaling", header, _rows())
    dofs, _, seconds = np.divide(rows[1][1:4], rows[0][1:4])
    print(f"{dofs:.1f} times the dofs take {seconds:.1f} times as long.")
