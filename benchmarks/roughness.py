"""Does a rough `accuracy` keep its word? Problems with a densely observed wall are drawn at random.

The thresholds were set on seeds under 1000. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import nls_fem
from benchmarks import draws, output, trust
from benchmarks.reference import spectral

SEEDS = range(1000, 1100)
WRONG = {
    "q": lambda random: {"q": random.choice([-1, 0.3, 2.0])},
    "dispersion": lambda random: {"dispersion": 1 + random.choice([-0.1, -0.02, 0.02, 0.1])},
    "potential": lambda random: {"potential": f"{random.uniform(3, 30):.1f} * x"},
}


def draw(seed: int) -> draws.Draw:
    """A smooth, speckled or jumping field. Every third problem states a wrong equation."""
    random = np.random.default_rng(seed)
    kind = random.choice(["smooth", "speckle", "jumps"], p=[0.5, 0.25, 0.25])
    shape = random.choice(list(draws.SHAPES) if kind == "smooth" else ["square", "disc"])
    if kind == "smooth":
        truth = draws.smooth_field(shape, random, random.uniform(1, 5))
    elif kind == "speckle":
        truth = draws.speckle(random, random.uniform(8, 22))
    else:
        truth = draws.shapes(random)
    accuracy = np.exp(random.uniform(*np.log([0.25, 0.45] if kind == "jumps" else [0.015, 0.3])))
    domain, times = draws.solver(shape), np.linspace(0, random.choice([0.15, 0.2, 0.3, 0.4]), 1201)
    flux = spectral.simulate(domain, truth, times, 3, lambda x, t: 1.0)
    flux = draws.noisy(flux, "white", random.uniform(0.01, 0.1), random)
    wrong = random.choice(list(WRONG)) if seed % 3 == 0 else ""
    equation = nls_fem.Equation(**WRONG[wrong](random) if wrong else {})
    label = f"{shape}, {kind}, T {times[-1]}" + f", wrong {wrong}" * bool(wrong)
    data = nls_fem.Measurements(domain.sensors, times, flux)
    return draws.Draw(label, shape, truth, data, equation, {"accuracy": accuracy})


def row(seed: int) -> list[object]:
    problem = draw(seed)
    usual = replace(problem, settings={}).solve()[0].seconds["total"]
    *found, seconds, doubts = trust.row(lambda _: problem, seed)
    return [*found, problem.settings["accuracy"], usual / seconds, doubts]


def main(seeds: range = SEEDS) -> None:
    header = ["Seed", "Problem", "Error", "Expected", "Asked for", "Speed over the usual", "Doubts"]
    rows = output.table("roughness-draws", header, output.in_parallel(row, seeds))
    error, expected, asked, speed = np.array([line[2:6] for line in rows]).T
    wrong = np.array(["wrong" in line[1] for line in rows])
    warned = np.array([bool(line[-1]) for line in rows])
    counts = {
        "with the right equation": np.sum(~wrong),
        "of those, with the accuracy that was asked for": np.sum(~wrong & (error <= asked)),
        "of those, with a warning": np.sum(~wrong & warned),
        "of those, largest error over that accuracy": np.max((error / asked)[~wrong]),
        "of those, error above twice the expected": np.sum(~wrong & (error > 2 * expected)),
        "of those, median speed over the usual run": np.median(speed[~wrong]),
        "with a wrong equation": np.sum(wrong),
        "of those, error above twice that accuracy": np.sum(wrong & (error > 2 * asked)),
        "of those again, without a warning": np.sum(wrong & (error > 2 * asked) & ~warned),
    }
    output.table("roughness", ["Problems", "Value"], counts.items())
