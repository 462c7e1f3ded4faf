"""The edge prior on top-hat beams whose phase is not constant."""

from __future__ import annotations

from dataclasses import replace

import nls_fem
from benchmarks import output
from benchmarks.problems import SMOOTH

BEAMS = ("top_hat", "tilted_top_hat", "vortex_top_hat")


def _row(field: str) -> list[object]:
    problem = replace(SMOOTH, field=field, samples=801)
    result = problem.solve(prior="edges", cutoff=50)
    return [field, nls_fem.relative_error(result.plain, problem.truth), problem.error(result)]


def main() -> None:
    output.table("beams", ["Beam", "Plain error", "With the prior"], map(_row, BEAMS))
