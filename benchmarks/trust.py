"""Can the expected error and the warnings be believed? Problems are drawn at random.

The thresholds were set on seeds under 6000. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks import draws, output

SEEDS = range(6000, 6120)
BAD = 0.05
HEADER = ["Seed", "Problem", "Error", "Expected", "Seconds", "Doubts"]
# Warnings that cast doubt on the field. The others only name bad samples or sensors.
DOUBTS = {
    "cannot determine": "undetermined",
    "limit the accuracy": "limited",
    "stalled": "stalled",
    "contradict": "odd run",
    "do not determine the field:": "ambiguous",
    "would fit": "explained",
    "field misses them by": "misfit",
    "cutoff cannot": "band",
    "mesh cannot": "mesh",
    "conjugate": "conjugate",
    "iteration": "iteration",
    "too far apart": "sampling",
    "Expect an error": "error",
    "was left out, ": "prediction",
    "lies beyond the wavenumber": "detail",
}


def row(draw: Callable[[int], draws.Draw], seed: int) -> list[object]:
    problem = draw(seed)
    result, error = problem.solve()
    doubts = ", ".join(word for text, word in DOUBTS.items() if text in " ".join(result.warnings))
    return [
        seed,
        problem.label,
        error,
        result.trust["expected_error"],
        result.seconds["total"],
        doubts,
    ]


def rows(draw: Callable[[int], draws.Draw], seeds: range) -> Iterator[list[object]]:
    return output.in_parallel(partial(row, draw), seeds)


def count(name: str, found: list) -> None:
    error, expected = np.array([line[2:4] for line in found]).T
    warned = np.array([bool(line[-1]) for line in found])
    ratio = (error / expected)[~warned]
    counts = {
        "problems": len(found),
        "without a warning": int(np.sum(~warned)),
        "of those, error within a factor 2 of the expected": int(
            np.sum((ratio >= 0.5) & (ratio <= 2))
        ),
        "of those, error above twice the expected": int(np.sum(ratio > 2)),
        "of those, median error": np.median(error[~warned]),
        "of those, largest error": error[~warned].max(),
        f"error above {BAD}": int(np.sum(error > BAD)),
        f"error above {BAD}, without a warning": int(np.sum((error > BAD) & ~warned)),
        "error under 0.01, with a warning": int(np.sum((error < 0.01) & warned)),
    }
    output.table(name, ["Count", "Value"], counts.items())


def main(seeds: range = SEEDS) -> None:
    count("trust", output.table("trust-draws", HEADER, rows(draws.instrument, seeds)))
