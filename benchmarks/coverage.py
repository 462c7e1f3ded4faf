"""How often two standard deviations cover the deviation from the noise-free reconstruction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import PROBLEMS, SMOOTH, Problem

DRAWS = 12
CASES = {
    "smooth disc": PROBLEMS["smooth disc"],
    "strong field": PROBLEMS["strong field"],
    "interval": replace(SMOOTH, shape="interval", field="packets_1d"),
}


def measure(problem: Problem) -> list[float]:
    first = problem.solve(std=True, checks=False)
    chosen = {
        key: first.parameters[key] for key in ("size", "degree", "cutoff", "carrier", "epsilon")
    }
    method = nls_fem.Method(**chosen, checks=False, tolerance=1e-5)
    solver = nls_fem.InverseProblem(problem.geometry, problem.equation, problem.data(), method)
    clean, std = solver.solve(problem.data(0.0)), first.std.x.array
    draws = [
        solver.solve(problem.data(seed=k + 1), start=clean).initial.x.array for k in range(DRAWS)
    ]
    deviation, std = np.abs(draws - clean.initial.x.array)[:, std > 0], std[std > 0]
    return [100 * np.mean(deviation <= 2 * std), np.sqrt(np.mean(std**2) / np.mean(deviation**2))]


def main() -> None:
    rows = ([name, *measure(problem)] for name, problem in CASES.items())
    output.table("coverage", ["Problem", "Covered, %", "std / true scatter"], rows)
