"""The stability theorem: the error against the noise, against ε, and against the cutoff."""

from __future__ import annotations

import numpy as np

from benchmarks import output
from benchmarks.problems import PROBLEMS

DISC = PROBLEMS["smooth disc"]
SETTINGS = {"size": 0.14, "degree": 4, "cutoff": 60, "carrier": 490.0, "epsilon": 1e-8}
SETTINGS |= {"lam": 4.0, "tolerance": 1e-4, "checks": False, "refine": False}
NOISES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
EPSILONS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1)
CUTOFFS = (12, 18, 24, 32, 44, 60)


def error(noise: float, name: str = "smooth disc", **changes: object) -> float:
    problem = PROBLEMS[name]
    return problem.error(problem.solve(problem.data(noise), **SETTINGS | changes))


def main() -> None:
    figure, (left, middle, right) = output.panels(1, 3)
    rows = output.table("stability-noise", ["Noise", "Error"], ([n, error(n)] for n in NOISES))
    left.loglog(*np.transpose(rows), "o-", label="measured")
    left.loglog(NOISES, np.multiply(NOISES, rows[-1][1] / NOISES[-1]), "k:", label="noise¹")

    header = ["ε", "No noise", "100 % noise"]
    rows = ([e, error(0.0, epsilon=e), error(1.0, epsilon=e)] for e in EPSILONS)
    rows = np.array(output.table("stability-epsilon", header, rows))
    middle.loglog(EPSILONS, rows[:, 1:], "o-", label=header[1:])
    middle.loglog(EPSILONS, np.sqrt(np.divide(EPSILONS, 1e-3)) * rows[4, 1], "k:", label="ε^(1/2)")

    header = ["Cutoff", "smooth disc", "Test 1"]
    rows = (
        [n, *(error(0.0, name, cutoff=n, carrier=None) for name in header[1:])] for n in CUTOFFS
    )
    rows = np.array(output.table("stability-cutoff", header, rows))
    right.loglog(CUTOFFS, rows[:, 1:], "o-", label=header[1:])
    right.loglog(
        CUTOFFS, np.divide(CUTOFFS, CUTOFFS[-1]) ** -0.25 * rows[-1, 2], "k:", label="N^(−1/4)"
    )
    right.set_xticks(CUTOFFS, map(str, CUTOFFS))
    right.set_xticks([], minor=True)
    for axes, label in [(left, "noise level"), (middle, "ε"), (right, "cutoff N")]:
        axes.set(xlabel=label, ylabel="relative L² error")
        axes.legend(fontsize="small")
    output.save(figure, "stability")
