"""This solver against an adjoint fit, a direct solve and the sketch, on one core each."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS
from benchmarks.timing import Timing, measure
from benchmarks.tuning import TARGETS, TUNED

type Row = dict[str, Timing | None]
FITS = {"adjoint fit, Padé": "pade", "adjoint fit, Crank–Nicolson": "adjoint"}
HEADER = ["Dofs", "Error", "Steps", "Seconds: median (range)", "Peak GB a rank"]


def cells(timing: Timing | None) -> list[object]:
    if timing is None:
        return ["", "", "", "over the memory cap", ""]
    return [timing.dofs, timing.error, timing.steps, str(timing), f"{timing.peak:.2f}"]


def to_equal_error(level: str, results: dict[str, Row]) -> Iterator[list[object]]:
    for title, tuned in json.loads(TUNED.read_text())[level].items():
        problem, target, results[title] = PROBLEMS[title], TARGETS[title][level], {}
        entries = {
            "ours, tuned": ("ours", tuned["ours"], {"repeats": 3}),
            **{
                label: (name, tuned[name], {"target": target, "repeats": 3})
                for label, name in FITS.items()
            },
        }
        if level == "accurate":
            entries = {"ours, automatic": ("automatic", {}, {"repeats": 3})} | entries
        for label, (name, settings, options) in entries.items():
            results[title][label] = timing = measure(name, problem, settings, **options)
            yield [title, label, *cells(timing)]


def with_the_papers_parameters() -> Iterator[list[object]]:
    problem = PROBLEMS["Test 1"]
    runs = {"sketch": measure("sketch", problem, PAPER, repeats=3)}
    runs["ours"] = measure("ours", problem, PAPER)
    for label, timing in runs.items():
        yield [label, *cells(timing), f"{timing.solver:.2f}", runs["sketch"].median / timing.median]
    for size in (0.5, 0.34, 0.29, 0.25, 0.2):
        direct = measure("direct", problem, PAPER | {"size": size}, repeats=1)
        yield [f"direct, size {size}", *cells(direct), "", ""]
        if direct is None:
            return
        own = measure("ours", problem, PAPER | {"size": size})
        yield [f"ours, size {size}", *cells(own), "", direct.median / own.median]


def _best_fit(row: Row, target: float) -> float:
    """The seconds of the quicker fit that reaches the target, or infinity."""
    return min((row[fit].median for fit in FITS if row[fit].error <= target), default=np.inf)


def ratios(results: dict[str, dict[str, Row]]) -> Iterator[list[object]]:
    for level, rows in results.items():
        for label in ("ours, automatic", "ours, tuned")[level != "accurate" :]:
            gains = [
                _best_fit(row, TARGETS[title][level]) / row[label].median
                for title, row in rows.items()
            ]
            yield [f"{level}: {label}", *gains]


def draw(results: dict[str, dict[str, Row]]) -> None:
    figure, axes = output.panels(2, 3)
    colours: dict[str, str] = {}
    for rows in results.values():
        for panel, (title, row) in zip(axes, rows.items(), strict=False):
            panel.set(title=title, xlabel="seconds", ylabel="relative L² error")
            panel.tick_params("x", which="minor", labelbottom=False)
            for label, timing in row.items():
                colour = colours.setdefault(label, f"C{len(colours)}")
                if timing is not None:
                    seconds, errors = np.transpose(timing.path)
                    panel.loglog(seconds * timing.median / seconds[-1], errors, ".-", color=colour)
                    panel.plot(timing.median, timing.error, "o", color=colour)
    for label, colour in colours.items():
        axes[-1].plot([], [], "o", color=colour, label=label)
    axes[-1].legend(loc="center")
    axes[-1].set_axis_off()
    output.save(figure, "rivals")


def against_the_adjoint_fit() -> None:
    results: dict[str, dict[str, Row]] = {"accurate": {}, "rough": {}}
    for level, rows in results.items():
        output.table(f"rivals-{level}", ["Problem", "Method", *HEADER], to_equal_error(level, rows))
    header = ["Speed over the quicker fit's", *TARGETS]
    output.table("rivals-ratios", header, ratios(results))
    draw(results)


def main() -> None:
    against_the_adjoint_fit()
    header = ["Method", *HEADER, "Solver GB a rank", "Speed over the rival's"]
    output.table("rivals-paper", header, with_the_papers_parameters())
