"""The paper's three tests, from its own difference scheme: its figures, and one table of peaks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS, Problem

# The largest real and imaginary parts: true, and as Neupane and Nguyen report them.
MAXIMA = {
    "Test 1": ((1.0, 1.5), (1.048, 1.351)),
    "Test 2": ((2.0, 2.0), (2.015, 2.077)),
    "Test 3": ((1.0, 1.0), (0.984, 1.159)),
}
BEST = {"prior": "edges", "unknown": ["dispersion"]}
VARIANTS = {
    "Carleman–Picard, the paper's parameters": PAPER | {"checks": False, "refine": False},
    "second stage, edges and dispersion": BEST,
    "Carleman–Picard, edges and dispersion": BEST | {"refine": False},
}
HEADER = ["Test", "Method", "L² error", "Largest Re, Im", "Worse peak error"]
AXIS = (np.arange(200) + 0.5) / 100 - 1


def problem_of(test: str) -> Problem:
    return replace(PROBLEMS[test], damped=True)


def grid(axis: np.ndarray) -> np.ndarray:
    return np.array(np.meshgrid(axis, axis, indexing="ij"))


def row(test: str, method: str, error: object, peaks: tuple[float, float]) -> list[object]:
    worse = np.abs(np.divide(peaks, MAXIMA[test][0]) - 1).max()
    return [test, method, error, f"{peaks[0]:.3f}, {peaks[1]:.3f}", f"{100 * worse:.1f} %"]


def _solved(job: tuple[str, str]) -> tuple[list[object], np.ndarray, list[list[float]]]:
    """A test's row for one variant, its field on the grid, and its Picard histories."""
    test, label = job
    problem, x = problem_of(test), grid(AXIS)
    print(f"{test}: {label}…", flush=True)
    result = problem.solve(**VARIANTS[label])
    u = result.initial.x.array
    cells = row(test, label, problem.error(result), (u.real.max(), u.imag.max()))
    field = result.sample(x.reshape(2, -1).T).reshape(x[0].shape)
    return cells, field, [result.relative_change, result.residual]


def draw(test: str, fields: dict[str, np.ndarray], histories: list[list[float]]) -> None:
    """The truth and each field, and the Picard iteration's history with the paper's parameters."""
    figure, axes = output.panels(2, 5)
    fields = {"truth": problem_of(test).truth(grid(AXIS))} | fields
    top = 1.25 * max(MAXIMA[test][0])
    style = {"origin": "lower", "extent": (-1, 1, -1, 1), "clim": (-top, top), "cmap": "RdBu_r"}
    for column, (label, u) in enumerate(fields.items()):
        for panel, name, part in zip(axes[column::5], ("Re", "Im"), (u.real, u.imag), strict=True):
            figure.colorbar(panel.imshow(part.T, **style))
            panel.set(title=f"{name}: {label.replace(', ', ',\n', 1)}", xlabel="x", ylabel="y")
    for panel, title, values in zip(
        axes[4::5], ("Relative change", "Residual"), histories, strict=True
    ):
        panel.semilogy(np.arange(1, len(values) + 1), values, "o-")
        panel.set(title=title, xlabel="Picard step")
        panel.locator_params("x", integer=True)
    output.save(figure, f"paper-test{test[-1]}")


def main() -> None:
    for test in MAXIMA:
        print(f"{test}: making its data…", flush=True)
        problem_of(test).data()  # fills the cache
    jobs = [(test, label) for label in reversed(VARIANTS) for test in MAXIMA]  # the longest first
    found = dict(zip(jobs, output.in_parallel(_solved, jobs), strict=True))
    rows = []
    for test, peaks in MAXIMA.items():
        cells, fields, histories = zip(*(found[test, label] for label in VARIANTS), strict=True)
        rows += [row(test, "published", "not given", peaks[1]), *cells]
        draw(test, dict(zip(VARIANTS, fields, strict=True)), histories[0])
    output.table("paper", HEADER, rows)
