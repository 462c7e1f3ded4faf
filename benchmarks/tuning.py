"""Find each method's fastest settings for a target error, knowing the answer. Writes tuned.json.

Both get the same search: from a safe start, take any one step along a ladder that still meets the
target in less time. This serves the race only; the package never sees a known answer.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.timing import prepared, race

TUNED = Path(__file__).with_name("tuned.json")
# Errors that the adjoint fit reaches before it slows down; at lower ones it falls further behind.
TARGETS = {
    "Test 1": 0.325,
    "Test 2": 0.36,
    "Test 3": 0.36,
    "smooth disc": 0.01,
    "strong field": 0.016,
}
SPACINGS = [0.041, 0.046, 0.052, 0.058, 0.065, 0.073, 0.082, 0.092]  # size / degree
LADDERS: dict[str, dict[str, list[Any]]] = {
    "adjoint": {
        "steps": [800, 640, 510, 410, 330, 260, 210, 170, 135, 110],
        "spacing": SPACINGS,
        "degree": [4, 3, 2],
        "band": [1200.0, 900.0, 700.0, 550.0],
    },
    "ours": {
        "tolerance": [0.003, 0.01, 0.03, 0.1, 0.3],
        "cutoff": [40, 36, 33, 30, 28, 26, 24, 22, 20, 18, 16],
        "spacing": SPACINGS,
        "degree": [4, 3, 2],
    },
}


def tune(name: str, title: str) -> dict[str, Any]:
    ladders, problem, target = LADDERS[name], PROBLEMS[title], TARGETS[title]
    rungs, tried = dict.fromkeys(ladders, 0), set()

    def settings(rungs: dict[str, int]) -> dict[str, Any]:
        chosen = {key: ladders[key][rung] for key, rung in rungs.items()}
        return {"size": round(chosen.pop("spacing") * chosen["degree"], 3), **chosen}

    def seconds(rungs: dict[str, int], patience: float) -> float:
        tried.add(tuple(rungs.values()))
        run = prepared(name, problem, settings(rungs))
        time, error = race(run, problem, target, patience)[0][-1]
        print(f"{name}, {title}: {settings(rungs)}: {error:.4f} in {time:.2f} s", flush=True)
        return time if error <= target else np.inf

    best, moved = seconds(rungs, 60), True
    while moved:
        moved = False
        for key in ladders:
            step = rungs | {key: rungs[key] + 1}
            if step[key] < len(ladders[key]) and tuple(step.values()) not in tried:
                time = seconds(step, 1.1 * best)
                if (
                    time < 1.03 * best
                ):  # a tie goes to the coarser, beyond which there may be a gain
                    rungs, best, moved = step, time, True
    return settings(rungs)


def main() -> None:
    tuned = {title: {name: tune(name, title) for name in LADDERS} for title in TARGETS}
    TUNED.write_text(json.dumps(tuned, indent=1) + "\n")
