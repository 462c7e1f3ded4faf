"""The first stage against the plain sketch of it, and against a direct solve of all modes."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS
from benchmarks.timing import Timing, measure

HEADER = ["Dofs", "Error", "Steps", "Seconds: median (range)", "Peak GB a rank"]


def cells(timing: Timing | None) -> list[object]:
    if timing is None:
        return ["", "", "", "over the memory cap", ""]
    return [timing.dofs, timing.error, timing.steps, str(timing), f"{timing.peak:.2f}"]


def with_the_papers_parameters() -> Iterator[list[object]]:
    problem = PROBLEMS["Test 1"]
    runs = {"sketch": measure("sketch", problem, PAPER, repeats=3)}
    runs["ours"] = measure("ours", problem, PAPER)
    for label, timing in runs.items():
        yield [label, *cells(timing), f"{timing.solver:.2f}", runs["sketch"].median / timing.median]
    for size in (0.5, 0.34, 0.29, 0.25, 0.2):
        direct = measure("direct", problem, PAPER | {"size": size}, repeats=1)
        yield [f"direct, size {size}", *cells(direct), "", ""]
        if direct is None:
            return
        own = measure("ours", problem, PAPER | {"size": size})
        yield [f"ours, size {size}", *cells(own), "", direct.median / own.median]


def main() -> None:
    header = ["Method", *HEADER, "Solver GB a rank", "Speed over the rival's"]
    output.table("direct", header, with_the_papers_parameters())
