"""Single runs at the largest sizes: ten times the dofs in 2D, and 20,000 dofs in 3D."""

from __future__ import annotations

from benchmarks import output
from benchmarks.problems import SMOOTH
from benchmarks.rivals import HEADER, cells
from benchmarks.scaling import CUBE, FLAT, SOLID
from benchmarks.timing import measure

RUNS = {
    "2D, size 0.14": (SMOOTH, FLAT | {"size": 0.14}, 1),
    "2D, size 0.04": (SMOOTH, FLAT | {"size": 0.04}, 1),
    "3D, 25 modes, 2 ranks": (CUBE, SOLID | {"size": 0.22}, 2),
}


def main() -> None:
    timings = (measure("ours", p, settings, ranks=n, repeats=1) for p, settings, n in RUNS.values())
    rows = ([label, *cells(t), t.solver] for label, t in zip(RUNS, timings, strict=True))
    output.table("large", ["Run", *HEADER, "Solver GB a rank"], rows)
