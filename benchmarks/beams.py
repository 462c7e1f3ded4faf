"""The edge prior on fields that jump: the paper's, top hats with a phase, and drawn shapes."""

from dataclasses import replace
from itertools import product

import numpy as np

import nls_fem
from benchmarks import draws, output
from benchmarks.paper import BEST
from benchmarks.problems import PROBLEMS, SMOOTH
from benchmarks.reference import spectral

BEAMS = {
    **{f"Test {number}": (PROBLEMS[f"Test {number}"], {}) for number in (1, 2, 3)},
    **{
        field: (replace(SMOOTH, field=field, samples=801), {"cutoff": 50})
        for field in ("top_hat", "tilted_top_hat", "vortex_top_hat")
    },
}
SEEDS = range(100, 104)  # the prior's constants were set on seeds under 100


def _conservative(name: str) -> list[object]:
    problem, settings = BEAMS[name]
    result = problem.solve(prior="edges", **settings)
    return [name, nls_fem.relative_error(result.plain, problem.truth), problem.error(result)]


def _damped(job: tuple[int, bool]) -> list[object]:
    """Drawn shapes, through the paper's own scheme, by the second stage or by the first."""
    seed, refine = job
    truth, times = draws.shapes(np.random.default_rng(seed)), np.linspace(0, 0.2, 1601)
    points, flux = spectral.simulate_as_published(truth, times, 3)
    data = nls_fem.Measurements(points, times, spectral.add_noise(flux, 0.1, seed))
    result = nls_fem.reconstruct(
        SMOOTH.geometry, SMOOTH.equation, data, nls_fem.Method(**BEST, refine=refine)
    )
    found, true = result.initial.x.array, truth(result.initial.function_space.mesh.geometry.x.T)
    peaks = max(abs(part(found).max() / part(true).max() - 1) for part in (np.real, np.imag))
    return [
        seed,
        "second" if refine else "first",
        *(nls_fem.relative_error(u, truth) for u in (result.plain, result.initial)),
        peaks,
    ]


def main() -> None:
    errors = ["Plain error", "With the prior"]
    output.table("beams", ["Field", *errors], output.in_parallel(_conservative, BEAMS))
    header = ["Seed", "Stage", *errors, "Worse peak error"]
    output.table("beams-damped", header, output.in_parallel(_damped, product(SEEDS, (False, True))))
