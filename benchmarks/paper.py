"""The paper's three tests, from its own difference scheme: its figures, and one table of peaks."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS, Problem
from benchmarks.reference import differences

# The largest real and imaginary parts: true, and as Neupane and Nguyen report them.
MAXIMA = {
    "Test 1": ((1.0, 1.5), (1.048, 1.351)),
    "Test 2": ((2.0, 2.0), (2.015, 2.077)),
    "Test 3": ((1.0, 1.0), (0.984, 1.159)),
}
BEST = {"prior": "edges", "unknown": ["dispersion"]}
AXIS = (np.arange(200) + 0.5) / 100 - 1


def _problem(test: str) -> Problem:
    return replace(PROBLEMS[test], damped=True)


def _grid(axis: np.ndarray) -> np.ndarray:
    return np.array(np.meshgrid(axis, axis, indexing="ij"))


def _row(test: str, method: str, error: object, peaks: tuple[float, float]) -> list[object]:
    worse = np.abs(np.divide(peaks, MAXIMA[test][0]) - 1).max()
    return [test, method, error, f"{peaks[0]:.3f}, {peaks[1]:.3f}", f"{100 * worse:.1f} %"]


def by_differences() -> list[list[object]]:
    """The rows of the paper's inverse solver, with both readings of its text.

    The last variant drops the differences that it shares with the data, as elements must.
    """
    rows, x = [], _grid(differences.NODES)
    variants = {
        "integrals": {},
        "plain sums": {"quadrature": False},
        "exact derivatives": {"exact": True},
    }
    for label, options in variants.items():
        solver = differences.Differences(**options)
        for test in MAXIMA:
            problem = _problem(test)
            data, truth = problem.data(), problem.truth(x)
            u = solver.solve(data.times, data.flux, problem.p)
            error = float(np.linalg.norm(u - truth) / np.linalg.norm(truth))
            rows.append(
                _row(test, f"its solver rewritten, {label}", error, (u.real.max(), u.imag.max()))
            )
        del solver
    return rows


def by_elements(test: str) -> list[list[object]]:
    problem = _problem(test)
    results = {
        "ours, with its parameters": problem.solve(**PAPER, checks=False, refine=False),
        "our best": problem.solve(**BEST),
    }
    draw(test, results)
    return [
        _row(test, label, problem.error(result), (u.real.max(), u.imag.max()))
        for label, result in results.items()
        for u in [result.initial.x.array]
    ]


def draw(test: str, results: dict[str, nls_fem.Reconstruction]) -> None:
    """The truth and each result, and the Picard iteration's history with the paper's parameters."""
    x, (figure, axes) = _grid(AXIS), output.panels(2, 4)
    fields = {"truth": _problem(test).truth(x)}
    for label, result in results.items():
        fields[label] = result.sample(x.reshape(2, -1).T).reshape(x[0].shape)
    top = 1.25 * max(MAXIMA[test][0])
    style = {"origin": "lower", "extent": (-1, 1, -1, 1), "clim": (-top, top), "cmap": "RdBu_r"}
    for column, (label, u) in enumerate(fields.items()):
        for panel, name, part in zip(axes[column::4], ("Re", "Im"), (u.real, u.imag), strict=True):
            figure.colorbar(panel.imshow(part.T, **style))
            panel.set(title=f"{name}: {label}", xlabel="x", ylabel="y")
    picard = next(iter(results.values()))
    histories = {"Relative change": picard.relative_change, "Residual": picard.residual}
    for panel, (title, values) in zip(axes[3::4], histories.items(), strict=True):
        panel.semilogy(np.arange(1, len(values) + 1), values, "o-")
        panel.set(title=title, xlabel="Picard step")
        panel.locator_params("x", integer=True)
    output.save(figure, f"paper-test{test[-1]}")


def main() -> None:
    rows = [_row(test, "published", "not given", peaks[1]) for test, peaks in MAXIMA.items()]
    for test in MAXIMA:
        _problem(test).data()  # fills the cache
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        jobs = [pool.submit(by_differences), *(pool.submit(by_elements, test) for test in MAXIMA)]
        rows += [row for job in jobs for row in job.result()]
    header = ["Test", "Method", "L² error", "Largest Re, Im", "Worse peak error"]
    output.table("paper", header, sorted(rows, key=lambda row: str(row[0])))
