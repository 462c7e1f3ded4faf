"""This solver against an adjoint fit, a direct solve and the untuned sketch, in one run."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS
from benchmarks.timing import Timing, measure
from benchmarks.tuning import TARGETS, TUNED
from nls_fem.inverse.planning import Plan

HEADER = ["Dofs", "Error", "Steps", "Seconds: median (range)", "Peak GB a rank"]


def cells(timing: Timing | None) -> list[object]:
    if timing is None:
        return ["", "", "", "over the memory cap", ""]
    return [timing.dofs, timing.error, timing.steps, str(timing), f"{timing.peak:.2f}"]


def to_equal_error(results: dict[str, dict[str, Timing | None]]) -> Iterator[list[object]]:
    for title, tuned in json.loads(TUNED.read_text()).items():
        problem, results[title] = PROBLEMS[title], {}
        plan = Plan(
            nls_fem.Geometry(problem.geometry), problem.equation, problem.data(), nls_fem.Method()
        )
        automatic = {"size": plan.size, "degree": plan.layout.degree, "cutoff": plan.layout.cutoff}
        entries = {
            "adjoint fit": ("adjoint", tuned["adjoint"], {"target": TARGETS[title], "repeats": 3}),
            "direct solve": ("direct", tuned["ours"], {"repeats": 1}),
            "ours, 1 rank": ("ours", tuned["ours"], {}),
            "ours, 2 ranks": ("ours", tuned["ours"], {"ranks": 2}),
            "automatic, 2 ranks": ("ours", automatic, {"ranks": 2, "repeats": 3}),
        }
        for label, (name, settings, options) in entries.items():
            results[title][label] = timing = measure(name, problem, settings, **options)
            yield [title, label, *cells(timing)]


def with_the_papers_parameters() -> Iterator[list[object]]:
    problem = PROBLEMS["Test 1"]
    runs = {"sketch": measure("sketch", problem, PAPER, repeats=3)}
    runs |= {
        f"ours, {n} rank{'s' * (n - 1)}": measure("ours", problem, PAPER, ranks=n) for n in (1, 2)
    }
    for label, timing in runs.items():
        yield [label, *cells(timing), f"{timing.solver:.2f}", runs["sketch"].median / timing.median]
    for size in (0.5, 0.34, 0.29, 0.25, 0.2):
        direct = measure("direct", problem, PAPER | {"size": size}, repeats=1)
        yield [f"direct, size {size}", *cells(direct), "", ""]
        if direct is None:
            return
        own = measure("ours", problem, PAPER | {"size": size})
        yield [f"ours, size {size}", *cells(own), "", direct.median / own.median]


def main() -> None:
    results: dict[str, dict[str, Timing | None]] = {}
    output.table("rivals", ["Problem", "Method", *HEADER], to_equal_error(results))
    labels = "ours, 1 rank", "ours, 2 ranks"
    gains = [
        [row["adjoint fit"].median / row[label].median for row in results.values()]
        for label in labels
    ]
    rows = [
        [label, *gain, np.exp(np.log(gain).mean())]
        for label, gain in zip(labels, gains, strict=True)
    ]
    output.table(
        "rivals-ratios", ["Speed over the adjoint fit's", *results, "Geometric mean"], rows
    )

    figure, axes = output.panels(2, 3)
    for panel, (title, row) in zip(axes, results.items(), strict=False):
        for label, timing in row.items():
            panel.loglog(
                *np.transpose(timing.path if timing else [(np.nan,) * 2]), "o-", label=label
            )
        panel.axhline(TARGETS[title], color="0.5", linestyle=":", label="target")
        panel.set(title=title, xlabel="seconds", ylabel="relative L² error")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
    axes[-1].set_axis_off()
    output.save(figure, "rivals")
    header = ["Method", *HEADER, "Solver GB a rank", "Speed over the rival's"]
    output.table("rivals-paper", header, with_the_papers_parameters())
