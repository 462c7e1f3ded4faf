"""Find each method's cheapest settings for a target error, knowing the answer. Writes tuned.json.

All get the same search: from a safe start, take any step down the ladders that still meets the
target with no more work. This serves the race only; the package never sees a known answer.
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
# The errors to reach: what the paper's parameters give or better, and what a rough fit gives.
TARGETS = {
    "Test 1": {"accurate": 0.30, "rough": 0.325},
    "Test 2": {"accurate": 0.30, "rough": 0.36},
    "Test 3": {"accurate": 0.31, "rough": 0.36},
    "smooth disc": {"accurate": 0.005, "rough": 0.015},
    "strong field": {"accurate": 0.01, "rough": 0.03},
}
SPACINGS = [0.046, 0.052, 0.058, 0.065, 0.073, 0.082, 0.092, 0.103]  # size / degree
LADDERS: dict[str, dict[str, list[Any]]] = {
    "adjoint": {
        "spacing": SPACINGS,
        "steps": [1250, 1000, 800, 640, 510, 410, 330, 260, 210, 170, 135, 110],
        "degree": [4, 3, 2],
        "band": [1200.0, 900.0, 700.0, 550.0],
    },
    # Crank–Nicolson's lag offsets the mesh's lead in phase. Without it, jumps need finer meshes.
    "pade": {
        "spacing": [0.036, 0.041, *SPACINGS],
        "steps": [260, 210, 170, 135, 110, 88, 70, 56, 45, 36, 29],
        "degree": [4, 3, 2],
        "band": [1100.0, 900.0, 700.0, 550.0, 430.0],
        "carrier": [500.0, 400.0, 320.0, 250.0, 200.0],
    },
    "ours": {
        "spacing": SPACINGS,
        "cutoff": [44, 40, 36, 33, 30, 28, 26, 24, 22, 20, 18, 16],
        "degree": [4, 3, 2],
        "max_iterations": [12, 10, 8, 7, 6, 5, 4, 3, 2, 1],
    },
}


def tune(name: str, title: str, target: float, rungs: dict[str, int]) -> dict[str, Any]:
    """Move `rungs` down their ladders, and return the settings there."""
    ladders, problem, tried = LADDERS[name], PROBLEMS[title], set()

    def settings(rungs: dict[str, int]) -> dict[str, Any]:
        chosen = {key: ladders[key][rung] for key, rung in rungs.items()}
        return {"size": round(chosen.pop("spacing") * chosen["degree"], 3), **chosen}

    def work(rungs: dict[str, int], limit: float) -> float:
        """Counted, since a clock's scatter would end the search at random."""
        tried.add(tuple(rungs.values()))
        chosen = settings(rungs)
        for field, steps in prepared(name, problem, chosen)():
            sweeps = (steps + 1) * chosen.get("steps", 0) + (steps + 8) * chosen.get("cutoff", 0)
            spent = len(field.x.array) * chosen["degree"] ** 0.5 * sweeps
            if spent > limit:
                break
            if nls_fem.relative_error(field, problem.truth) <= target:
                print(f"{name}, {title}: {chosen} reaches {target} in {steps} steps", flush=True)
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
        print(f"{name}, {title}: the start of the search does not reach {target}", flush=True)
        return settings(rungs)
    while found := next(((s, cost) for s in moves() if (cost := work(s, best)) <= best), None):
        rungs |= found[0]
        best = found[1]
    return settings(rungs)


def main(names: Sequence[str] = tuple(LADDERS)) -> None:
    tuned = json.loads(TUNED.read_text())
    for title, targets in TARGETS.items():
        rungs = {name: dict.fromkeys(ladders, 0) for name, ladders in LADDERS.items()}
        for level, target in targets.items():
            tuned[level][title] |= {name: tune(name, title, target, rungs[name]) for name in names}
            TUNED.write_text(json.dumps(tuned, indent=1) + "\n")
