"""Eight designed sensors against twenty random layouts, by the error of real reconstructions."""

from __future__ import annotations

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.output import ROOT
from benchmarks.problems import seen

SENSORS, LAYOUTS, FINAL_TIME, NOISE = 8, 20, 0.5, 0.05


def typical(x: np.ndarray) -> np.ndarray:
    """What the design is told: the right wavelengths, in another place and direction."""
    return np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.07 + 3j * x[1])


def truth(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x[0] - 0.15) ** 2 + (x[1] + 0.05) ** 2) / 0.06 - 3j * x[0])


def _row(shape: str) -> list[object]:
    geometry, equation = nls_fem.Geometry(ROOT / "meshes" / f"{shape}.geo"), nls_fem.Equation()
    times = np.linspace(0, FINAL_TIME, 400)
    plan = nls_fem.design(
        geometry, equation, typical, FINAL_TIME, SENSORS, noise=NOISE, samples=400
    )
    wall = nls_fem.simulate(geometry, equation, truth, 0.001, frames=1).measurements
    points = np.vstack([plan.points, wall.points])
    shot = nls_fem.simulate(geometry, equation, truth, sensors=points, times=times, frames=1)
    data, random = shot.measurements.with_noise(NOISE * 2**0.5), np.random.default_rng(0)
    layouts = [
        SENSORS + random.choice(len(wall.points), SENSORS, replace=False) for _ in range(LAYOUTS)
    ]
    designed, *others = (
        nls_fem.relative_error(
            nls_fem.reconstruct(geometry, equation, seen(data, k)).initial, truth
        )
        for k in [np.arange(SENSORS), *layouts]
    )
    return [shape, plan.expected_error, designed, np.median(others), min(others), max(others)]


def main() -> None:
    header = ["Shape", "Expected", "Designed", "Random: median", "Best", "Worst"]
    output.table("design", header, output.in_parallel(_row, ["disc", "stadium"]))
