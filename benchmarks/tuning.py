"""Find the adjoint fit's cheapest settings for a target error, knowing the answer.

From a safe start, the search takes any step down the ladders that still meets the target with no
more work. It writes tuned.json. This serves the race only; the package never sees a known answer.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import nls_fem
from benchmarks.problems import PROBLEMS
from benchmarks.timing import prepared

TUNED = Path(__file__).with_name("tuned.json")
# The errors to reach: the automatic mode's own, and a rough one.
TARGETS = {
    "Test 1": {"own": 0.234, "rough": 0.325},
    "Test 2": {"own": 0.241, "rough": 0.36},
    "Test 3": {"own": 0.244, "rough": 0.36},
    "smooth disc": {"own": 0.002, "rough": 0.015},
    "strong field": {"own": 0.0025, "rough": 0.03},
}
LADDERS: dict[str, list[Any]] = {
    "spacing": [
        0.022,
        0.025,
        0.028,
        0.032,
        0.036,
        0.041,
        0.046,
        0.052,
        0.058,
        0.065,
        0.073,
        0.082,
        0.092,
        0.103,
    ],
    "steps": [400, 330, 260, 210, 170, 135, 110, 88, 70, 56, 45, 36, 29],
    "degree": [4, 3, 2],
    "band": [2400.0, 1900.0, 1500.0, 1100.0, 900.0, 700.0, 550.0, 430.0],
    "carrier": [1250.0, 1000.0, 800.0, 640.0, 500.0, 400.0, 320.0, 250.0, 200.0],
}
# Where the search starts. The spacing is the cells' size over the degree.
JUMPY = {"spacing": 1, "steps": 1, "degree": 0, "band": 1, "carrier": 1}
SMOOTH = {"spacing": 5, "steps": 0, "degree": 0, "band": 3, "carrier": 6}


def tune(title: str, target: float, rungs: dict[str, int]) -> dict[str, Any]:
    """Move `rungs` down their ladders, and return the settings there."""
    ladders, problem, tried = LADDERS, PROBLEMS[title], set()

    def settings(rungs: dict[str, int]) -> dict[str, Any]:
        chosen = {key: ladders[key][rung] for key, rung in rungs.items()}
        return {"size": round(chosen.pop("spacing") * chosen["degree"], 3), **chosen}

    def work(rungs: dict[str, int], limit: float) -> float:
        """Counted, since a clock's scatter would end the search at random."""
        tried.add(tuple(rungs.values()))
        chosen = settings(rungs)
        for field, steps in prepared("pade", problem, chosen)():
            sweeps = (steps + 1) * chosen["steps"]
            spent = len(field.x.array) * chosen["degree"] ** 0.5 * sweeps
            if spent > limit:
                break
            if nls_fem.relative_error(field, problem.truth) <= target:
                print(f"{title}: {chosen} reaches {target} in {steps} steps", flush=True)
                return spent
        return np.inf

    def moves() -> Iterator[dict[str, int]]:
        """One rung down, then, since errors do not rise steadily, two at a time."""
        for count in (1, 2):
            for keys in itertools.combinations_with_replacement(ladders, count):
                step = {key: rung + keys.count(key) for key, rung in rungs.items()}
                if (
                    all(step[k] < len(ladders[k]) for k in step)
                    and tuple(step.values()) not in tried
                ):
                    yield step

    best = work(rungs, np.inf)
    if best == np.inf:
        print(f"{title}: the start of the search does not reach {target}", flush=True)
        return settings(rungs)
    while found := next(((s, cost) for s in moves() if (cost := work(s, best)) <= best), None):
        rungs |= found[0]
        best = found[1]
    return settings(rungs)


def main(levels: Sequence[str] = ("own", "rough")) -> None:
    tuned = json.loads(TUNED.read_text())
    for title, targets in TARGETS.items():
        rungs = dict(JUMPY if title.startswith("Test") else SMOOTH)
        for level in levels:
            tuned[level][title] = tune(title, targets[level], rungs)
            TUNED.write_text(json.dumps(tuned, indent=1) + "\n")
