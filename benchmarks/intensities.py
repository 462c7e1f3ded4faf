"""Random smooth fields on three shapes, from the intensity of their wall flux alone."""

from __future__ import annotations

import numpy as np

from benchmarks import draws, output, trust

SEEDS = range(2000, 2020)
RECOVERED = 0.03


def main(seeds: range = SEEDS) -> None:
    found = output.table("intensities-draws", trust.HEADER, trust.rows(draws.intensities, seeds))
    errors = np.array([line[2] for line in found])
    counts = {
        f"recovered to {RECOVERED}": f"{np.sum(errors <= RECOVERED)} of {len(errors)}",
        "median error": np.median(errors),
        "largest error": errors.max(),
        "others without a warning": sum(line[2] > RECOVERED and not line[-1] for line in found),
    }
    output.table("intensities", ["Count", "Value"], counts.items())
