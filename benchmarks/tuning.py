"""Find each method's cheapest settings for a target error, knowing the answer. Writes tuned.json.

Both get the same search: from a safe start, take any one step along a ladder that still meets the
target with no more work. This serves the race only; the package never sees a known answer.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.timing import prepared, race

TUNED = Path(__file__).with_name("tuned.json")
# The errors to reach: what the paper's parameters give or better, and what a rough fit gives.
TARGETS = {
    "Test 1": {"accurate": 0.30, "rough": 0.325},
    "Test 2": {"accurate": 0.30, "rough": 0.36},
    "Test 3": {"accurate": 0.31, "rough": 0.36},
    "smooth disc": {"accurate": 0.005, "rough": 0.015},
    "strong field": {"accurate": 0.01, "rough": 0.03},
}
SPACINGS = [0.041, 0.046, 0.052, 0.058, 0.065, 0.073, 0.082, 0.092, 0.103]  # size / degree
LADDERS: dict[str, dict[str, list[Any]]] = {
    "adjoint": {
        "spacing": SPACINGS,
        "steps": [1250, 1000, 800, 640, 510, 410, 330, 260, 210, 170, 135, 110],
        "degree": [4, 3, 2],
        "band": [1200.0, 900.0, 700.0, 550.0],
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

    def work(rungs: dict[str, int]) -> float:
        """Counted, since a clock's scatter would end the search at random."""
        tried.add(tuple(rungs.values()))
        chosen = settings(rungs)
        path, steps, dofs = race(prepared(name, problem, chosen), problem, target)
        print(f"{name}, {title}, {chosen}: {path[-1][1]:.4f} in {path[-1][0]:.2f} s", flush=True)
        sweeps = (steps + 1) * chosen.get("steps", 0) + (steps + 8) * chosen.get("cutoff", 0)
        return dofs * chosen["degree"] ** 0.5 * sweeps if path[-1][1] <= target else np.inf

    best, moved = work(rungs), True
    if best == np.inf:
        raise RuntimeError(f"The start of the search does not reach {target} on {title}.")
    while moved:
        moved = False
        for key in ladders:
            step = rungs | {key: rungs[key] + 1}
            fresh = step[key] < len(ladders[key]) and tuple(step.values()) not in tried
            if fresh and (cost := work(step)) <= best:
                rungs[key], best, moved = step[key], cost, True
    return settings(rungs)


def main() -> None:
    tuned: dict[str, dict] = {level: {} for level in ("accurate", "rough")}
    for title, targets in TARGETS.items():
        rungs = {name: dict.fromkeys(ladders, 0) for name, ladders in LADDERS.items()}
        for level, target in targets.items():
            tuned[level][title] = {name: tune(name, title, target, rungs[name]) for name in LADDERS}
            TUNED.write_text(json.dumps(tuned, indent=1) + "\n")
