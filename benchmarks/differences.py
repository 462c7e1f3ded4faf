"""The paper's own inverse solver, rewritten from its text, on its three tests."""

import numpy as np

from benchmarks import output
from benchmarks.paper import HEADER, MAXIMA, grid, problem_of, row
from benchmarks.reference import differences


def by_differences() -> list[list[object]]:
    """The rows of the paper's inverse solver, with both readings of its text.

    The last variant drops the differences that it shares with the data, as elements must.
    """
    rows, x = [], grid(differences.NODES)
    variants = {
        "integrals": {},
        "plain sums": {"quadrature": False},
        "exact derivatives": {"exact": True},
    }
    for label, options in variants.items():
        solver = differences.Differences(**options)
        for test in MAXIMA:
            problem = problem_of(test)
            data, truth = problem.data(), problem.truth(x)
            u = solver.solve(data.times, data.flux, problem.p)
            error = float(np.linalg.norm(u - truth) / np.linalg.norm(truth))
            rows.append(
                row(test, f"its solver rewritten, {label}", error, (u.real.max(), u.imag.max()))
            )
        del solver
    return rows


def main() -> None:
    output.table("differences", HEADER, by_differences())
