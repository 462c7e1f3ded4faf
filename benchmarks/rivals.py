"""The automatic mode against an adjoint fit that is tuned knowing the answer, on one core each."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

from benchmarks import output
from benchmarks.problems import PROBLEMS
from benchmarks.timing import Timing, measure
from benchmarks.tuning import TARGETS, TUNED

type Races = dict[tuple[str, str], tuple[Timing, Timing]]


def _rows(races: Races) -> Iterator[list[object]]:
    for level, problems in json.loads(TUNED.read_text()).items():
        for title, tuned in problems.items():
            problem, target = PROBLEMS[title], TARGETS[title][level]
            ours = measure(
                "automatic", problem, {"accuracy": target} if level == "rough" else {}, repeats=3
            )
            fit = measure("pade", problem, tuned, target=target, repeats=3)
            assert ours is not None and fit is not None
            races[title, level] = ours, fit
            yield [
                title,
                level,
                ours.error,
                str(ours),
                fit.error,
                str(fit),
                fit.median / ours.median,
            ]


def draw(races: Races) -> None:
    """Time against error. The fit's curves go through each of its iterates."""
    figure, axes = output.panels(2, 3)
    panels = dict(zip(TARGETS, axes, strict=False))
    for (title, _), (ours, fit) in races.items():
        seconds, errors = np.transpose(fit.path)
        (theirs,) = panels[title].loglog(seconds * fit.median / seconds[-1], errors, ".-C1")
        (own,) = panels[title].loglog(ours.median, ours.error, "oC0")
        panels[title].set(title=title, xlabel="seconds", ylabel="relative L² error")
        panels[title].tick_params("x", which="minor", labelbottom=False)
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
