"""The paper's three tests: its maxima beside ours, on its data and on conservative data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

import nls_fem
from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS

# The largest real and imaginary parts: true, and as Neupane and Nguyen report them.
MAXIMA = {
    "Test 1": ((1.0, 1.5), (1.048, 1.351)),
    "Test 2": ((2.0, 2.0), (2.015, 2.077)),
    "Test 3": ((1.0, 1.0), (0.984, 1.159)),
}


def _peaks(found: tuple[float, float], true: tuple[float, float]) -> list[str]:
    worse = np.abs(np.divide(found, true) - 1).max()
    return [f"{found[0]:.3f}, {found[1]:.3f}", f"{100 * worse:.1f} %"]


def _rows(damped: bool) -> Iterator[list[object]]:
    for name, (true, published) in MAXIMA.items():
        problem = replace(PROBLEMS[name], damped=damped)
        if damped:
            yield [name, "published", "not given", *_peaks(published, true)]
        sharp = problem.solve(prior="edges", checks=False, refine=False)
        fields: dict[str, fem.Function] = {
            "the paper's parameters": problem.solve(**PAPER, checks=False, refine=False).initial,
            "automatic": sharp.plain,
            "automatic, `edges`": sharp.initial,
        }
        for label, u in fields.items():
            found = u.x.array.real.max(), u.x.array.imag.max()
            yield [name, label, nls_fem.relative_error(u, problem.truth), *_peaks(found, true)]


def main() -> None:
    header = ["Test", "Method", "L² error", "Largest Re, Im", "Worse peak error"]
    output.table("paper-damped", header, _rows(damped=True))
    output.table("paper-conservative", header, _rows(damped=False))
