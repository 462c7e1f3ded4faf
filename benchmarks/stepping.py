"""What the Padé propagator costs: a gradient against a forward run, and a step against the dofs."""

from __future__ import annotations

import timeit
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

import nls_fem
from benchmarks import output
from benchmarks.problems import PROBLEMS

SIZES, STEPS, TIME_STEP = (0.12, 0.037), 100, 1e-4


def _rows() -> Iterator[list[object]]:
    problem, angles = PROBLEMS["smooth disc"], np.linspace(0, 6, 32)
    for size in SIZES:
        space = nls_fem.Geometry(problem.geometry).domain(size).space(4)
        points, times = np.c_[np.cos(angles), np.sin(angles)], np.arange(1, STEPS + 1) * TIME_STEP
        model = nls_fem.ForwardModel(space, problem.equation, points, times, time_step=TIME_STEP)
        u = fem.Function(space, dtype=complex)
        u.interpolate(problem.truth)

        def forward(u: fem.Function = u, model: nls_fem.ForwardModel = model) -> np.ndarray:
            u.x.array[:] *= 1.001  # or else the last run would be reused
            return model(u)

        run = min(timeit.repeat(forward, number=1, repeat=3))
        gradient = min(
            timeit.repeat(lambda u=u, m=model: m.adjoint(u, forward()), number=1, repeat=3)
        )
        yield [len(u.x.array), 1e3 * run / STEPS, gradient / run]


def main() -> None:
    rows = output.table("stepping", ["Dofs", "ms a step", "Gradient over forward run"], _rows())
    dofs, seconds, _ = np.divide(rows[1], rows[0])
    print(f"{dofs:.1f} times the dofs take {seconds:.1f} times as long for each step.")
