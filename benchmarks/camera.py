"""Can the verdict on a camera's images be believed? Fields and cameras are drawn at random.

The thresholds were set on seeds under 100. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import nls_fem
from benchmarks import cameras, output

SEEDS = range(100, 130)
BAD = 0.2


def _rows() -> Iterator[list[object]]:
    equation = nls_fem.Equation(q=0, open=True, wavelength=cameras.WAVELENGTH)
    for seed in SEEDS:
        random, kind = np.random.default_rng(seed), cameras.KINDS[seed % len(cameras.KINDS)]
        frames, peak = int(random.integers(4, 9)), float(np.exp(random.uniform(5.5, 8.8)))
        flicker = float(random.choice([0, 0, 0.05, 0.25]))
        stack = cameras.stack(
            kind, seed, size=192, radius=11, frames=frames, peak=peak, flicker=flicker
        )
        data = nls_fem.Measurements.from_images(stack.images, cameras.PIXEL, stack.times)
        result = nls_fem.reconstruct(None, equation, data)
        error, trust = stack.error(result.sample(stack.points)), result.trust
        figures = [error, trust["expected_error"], trust["prediction_error"]]
        yield [seed, kind, frames, round(peak), flicker, *figures, bool(result.warnings)]


def main() -> None:
    header = [
        "Seed",
        "Light",
        "Frames",
        "Peak",
        "Flicker",
        "Error",
        "Expected",
        "Left out",
        "Warned",
    ]
    rows = output.table("camera", header, _rows())
    flicker, error, expected, _, warned = np.array([row[4:] for row in rows], float).T
    quiet, ratio = warned == 0, error / expected
    counts = {
        "Median error of steady light": float(np.median(error[flicker == 0])),
        "Without a warning": quiet.sum(),
        "Of those, within a factor 2 of the expected error": np.sum(
            quiet & (abs(np.log2(ratio)) <= 1)
        ),
        "Of those, the largest error": float(error[quiet].max()),
        f"With an error above {BAD}": np.sum(error > BAD),
        "Of those, warned of": np.sum(~quiet & (error > BAD)),
    }
    output.table("camera-counts", [f"Of {len(rows)} stacks", ""], counts.items())
