"""What each ingredient buys: one is changed at a time, on the smooth square with 10 % noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import output
from benchmarks.problems import SMOOTH

TWO_WALLS = {"boundary": ["top", "right"]}
VARIANTS = {
    "automatic": {},
    "no weight (x₀ = (0, 1000))": {"x0": (0, 1000)},
    "steep weight (λ = 20, x₀ = (0, 2.5))": {"lam": 20.0, "x0": (0, 2.5)},
    "the same λ = 20, no weight": {"lam": 20.0, "x0": (0, 1000)},
    "plain Legendre (growth = 0)": {"growth": 0.0},
    "growth = −10": {"growth": -10.0},
    "growth = 10": {"growth": 10.0},
    "cutoff 30 with the carrier": {"cutoff": 30},
    "cutoff 30 without": {"cutoff": 30, "carrier": 0.0},
    "three walls": {"boundary": ["top", "right", "left"]},
    "two walls": TWO_WALLS,
    "two walls, steep weight away from them": TWO_WALLS | {"x0": (-2.05, -2.05)},
    "two walls, steep weight towards them": TWO_WALLS | {"x0": (2.05, 2.05)},
    "one wall": {"boundary": ["right"]},
    **{f"T = {t}": {"final_time": t} for t in (0.025, 0.05, 0.1)},
}


def _rows() -> Iterator[list[object]]:
    trials = {name: (SMOOTH, settings) for name, settings in VARIANTS.items()}
    trials["T = 0.4"] = replace(SMOOTH, final_time=0.4, samples=3201), {}
    for name, (problem, settings) in trials.items():
        result = problem.solve(**settings, checks=False, refine=False)
        steps = f"{result.krylov_iterations}{'' if result.converged else ', not converged'}"
        yield [name, problem.error(result), len(result.residual), steps]


def main() -> None:
    rows = output.table("ingredients", ["Variant", "Error", "Picard steps", "CG steps"], _rows())
    figure, (axes,) = output.panels(1, 1)
    figure.set_size_inches(8, 4.5)
    axes.barh([row[0] for row in rows], [row[1] for row in rows], log=True)
    axes.set(xlabel="relative L² error")
    axes.invert_yaxis()
    output.save(figure, "ingredients")
