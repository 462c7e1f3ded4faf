"""The strongest field that plain and accelerated Picard iterations recover."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import output
from benchmarks.problems import SMOOTH

# The focusing field collapses from a peak of about 14, so there is nothing to recover beyond.
PEAKS = {1.0: (8, 9, 10, 11, 12, 13), -1.0: (8, 10, 12, 14, 16, 20)}
RECOVERED = 0.05


def _rows() -> Iterator[list[object]]:
    for q, peaks in PEAKS.items():
        hopeful = {"none": True, "auto": True}
        for peak in peaks:
            problem, cells = replace(SMOOTH, shape="disc", gain=peak / 2, q=q), []
            for word in hopeful:
                if hopeful[word]:
                    result = problem.solve(
                        acceleration=word, max_iterations=200, checks=False, refine=False
                    )
                    error = problem.error(result)
                    hopeful[word] = result.converged and error < RECOVERED
                cells.append(f"{error:.3f} in {len(result.residual)}" if hopeful[word] else "fails")
            yield [q, peak, *cells]
            if not any(hopeful.values()):
                break


def main() -> None:
    output.table("amplitude", ["q", "Peak", "Plain: error in steps", "Accelerated"], _rows())
