"""The automatic mode against an adjoint fit that is tuned knowing the answer, on one core each."""

from __future__ import annotations

import json
from collections.abc import Iterator
from time import perf_counter

import numpy as np
from matplotlib.ticker import LogLocator

from benchmarks import output
from benchmarks.problems import PROBLEMS
from benchmarks.timing import Timing, measure
from benchmarks.tuning import TARGETS, TUNED

ROUNDS, PATIENCE = 5, 45.0  # of one race, and the seconds after which no further round starts
LADDER = (1.3, 2.0, 4.0)  # times the rough target: more values of `accuracy`, for the plot

type Races = dict[tuple[str, str], tuple[Timing, Timing]]


def _ours(title: str, accuracy: float | None) -> Timing:
    timing = measure("automatic", PROBLEMS[title], {"accuracy": accuracy}, repeats=3)
    assert timing is not None
    return timing


def _race(title: str, level: str, tuned: dict[str, float]) -> tuple[Timing, Timing]:
    """The round with the median ratio. The two take turns, since a machine's speed drifts."""
    target, began, rounds = TARGETS[title][level], perf_counter(), []
    while len(rounds) < ROUNDS and perf_counter() - began < PATIENCE:
        ours = _ours(title, target if level == "rough" else None)
        fit = measure("pade", PROBLEMS[title], tuned, target=target, repeats=3)
        assert fit is not None
        rounds.append((ours, fit))
    rounds.sort(key=lambda pair: pair[1].median / pair[0].median)
    return rounds[(len(rounds) - 1) // 2]


def _rows(races: Races) -> Iterator[list[object]]:
    for level, problems in json.loads(TUNED.read_text()).items():
        for title, tuned in problems.items():
            ours, fit = races[title, level] = _race(title, level, tuned)
            speed = fit.median / ours.median
            yield [title, level, ours.error, str(ours), fit.error, str(fit), speed]


def _our_curve(title: str, races: Races) -> np.ndarray:
    """Seconds and errors, from nothing set to ever rougher values of `accuracy`."""
    rough = TARGETS[title]["rough"]
    further = [_ours(title, k * rough) for k in LADDER if k * rough < 0.8]
    timings = [races[title, "own"][0], races[title, "rough"][0], *further]
    return np.transpose([(timing.median, timing.error) for timing in timings])


def draw(races: Races) -> None:
    """Time against error. The fit's curves go through each of its iterates."""
    figure, axes = output.panels(2, 3)
    panels = dict(zip(TARGETS, axes, strict=False))
    for (title, _), (_, fit) in races.items():
        seconds, errors = np.transpose(fit.path)
        (theirs,) = panels[title].loglog(seconds * fit.median / seconds[-1], errors, ".-C1")
    for title, panel in panels.items():
        (own,) = panel.loglog(*_our_curve(title, races), "o-C0")
        panel.set(title=title, xlabel="seconds", ylabel="relative L² error")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.tick_params("x", which="minor", labelbottom=False)
    labels = "automatic, and with accuracy set", "adjoint fit, tuned for each target"
    axes[-1].legend([own, theirs], labels, loc="center")
    axes[-1].set_axis_off()
    output.save(figure, "rivals")


def main() -> None:
    races: Races = {}
    header = [
        "Problem",
        "Target",
        "Our error",
        "Seconds",
        "The fit's error",
        "Seconds",
        "Our speed",
    ]
    output.table("rivals", header, _rows(races))
    draw(races)
