"""Does the first warning name the true cause? Each drawn problem has one thing wrong.

The thresholds were set on seeds under 520. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

import json
import re
from copy import copy
from dataclasses import replace

import numpy as np

import nls_fem
from benchmarks import draws, output
from benchmarks.reference import spectral

SEEDS = range(520, 580)
FAULTS = ("q", "dispersion", "loss", "potential", "wall", "gains", "offsets")
FITTED = {"q": "q_factor", "dispersion": "dispersion_factor", "loss": "added_loss"}
SAME = 1.05  # times an error: the scatter between two fits that are equally good


def drawn(seed: int, fault: str) -> tuple[draws.Draw, float]:
    """A problem with that fault or with "none", and the true value of what can be fitted."""
    random = np.random.default_rng(seed)
    shape = random.choice(["interval", "square", "disc"][: 2 if fault == "wall" else 3])
    peak = random.uniform(3, 5) if fault == "q" else random.uniform(1, 3)
    truth, domain = draws.smooth_field(shape, random, peak), copy(draws.solver(shape))
    sign, times = random.choice([-1, 1]), np.linspace(0, random.uniform(0.2, 0.35), 801)
    true = {
        "q": 1 + sign * random.uniform(0.25, 0.6),
        "dispersion": 1 + sign * random.uniform(0.01, 0.06),
        "loss": random.uniform(0.7, 4),
    }.get(fault, np.nan)
    q, potential, stated = true if fault == "q" else 1.0, 0.0, {}
    points, read, quantity = domain.sensors, None, "flux"
    if fault == "dispersion":
        domain.mu = true * domain.mu
    elif fault == "loss":
        potential = -1j * true
    elif fault == "potential":
        distances = np.moveaxis(domain.x, 0, -1) - random.uniform(-0.4, 0.4, len(domain.x))
        potential = (
            sign
            * random.uniform(8, 35)
            * np.exp(-(distances**2).sum(-1) / random.uniform(0.1, 0.25))
        )
    elif fault == "wall":  # probes, within a wall of the other kind than is stated
        domain = (spectral.NeumannBox if sign > 0 else spectral.Box)(domain.sides, domain.n, 1)
        points = random.uniform(-0.9, 0.9, (4 if shape == "interval" else 24, domain.dim))
        read, quantity, stated = domain.probe(points), "field", {"neumann": bool(sign < 0)}
    values = spectral.simulate(domain, truth, times, 3, lambda x, t: q, potential, read=read)
    kept = np.sort(random.permutation(len(points))[: random.integers(24, 65)])
    values = values[:, kept]
    if fault == "gains":
        sizes, spread = random.uniform(0.85, 1.15, len(kept)), random.uniform(0.2, 1)
        values *= sizes / sizes.mean() * np.exp(1j * random.uniform(-spread, spread, len(kept)))
    if fault == "offsets":
        values += random.uniform(0.08, 0.25) * draws.white(values, random)[0]
    values = draws.noisy(values, "white", level := random.uniform(0.02, 0.1), random)
    data = nls_fem.Measurements(points[kept], times, values, quantity=quantity)
    label = f"{shape}, {len(kept)} sensors, {level:.0%} noise"
    return draws.Draw(label, shape, truth, data, nls_fem.Equation(**stated)), true


def _row(seed: int) -> list[object]:
    fault = FAULTS[seed % len(FAULTS)]
    problem, true = drawn(seed, fault)
    result, error = problem.solve()
    first = next(iter(result.warnings), "")
    proposed = re.search(r"unknown=(\[.*?\])", first)
    said = "wall" if "wall condition" in first else first[:40] or "nothing"
    after = deviations = np.nan
    if proposed:
        (said,) = json.loads(proposed[1])
        followed, after = replace(problem, settings={"unknown": [said]}).solve()
        if said == fault and fault in FITTED:
            name = FITTED[fault]
            deviations = abs(followed.fitted[name] - true) / followed.fitted[f"{name}_std"]
    return [seed, problem.label, fault, said, error, after, deviations, result.seconds["total"]]


def _clean(seed: int) -> list[object]:
    """With the right equation: what it costs to declare a term unknown, and what is found."""
    problem = drawn(seed, "none")[0]
    (_, plain), (dispersive, with_dispersion), (hilly, with_potential) = (
        replace(problem, settings={"unknown": unknown}).solve()
        for unknown in (["q"], ["dispersion"], ["potential"])
    )
    plain = min(plain, problem.solve()[1])
    orders = [
        k for k in dispersive.fitted if re.fullmatch(r"(dispersion|damping)_(k\d|lattice)", k)
    ]
    factor = (dispersive.fitted["dispersion_factor"] - 1) / dispersive.fitted[
        "dispersion_factor_std"
    ]
    hill = hilly.fitted["potential_rms"] / hilly.fitted["potential_rms_std"]
    return [
        problem.label,
        plain,
        with_dispersion / plain,
        with_potential / plain,
        factor,
        len(orders),
        hill,
    ]


def main(seeds: range = SEEDS) -> None:
    header = [
        "Seed",
        "Problem",
        "Fault",
        "Named",
        "Error",
        "As advised",
        "Deviations off",
        "Seconds",
    ]
    rows = output.table("causes-draws", header, output.in_parallel(_row, seeds))
    before, after, deviations = np.array([row[4:7] for row in rows]).T
    named, worse = sum(row[2] == row[3] for row in rows), np.sum(after > SAME * before)
    counts = {
        "the first warning names the cause": f"{named} of {len(rows)}",
        "no warning, and an error above 0.025": sum(
            r[3] == "nothing" and r[4] > 0.025 for r in rows
        ),
        "advice that makes the error worse": f"{worse} of {np.sum(after > 0)}",
        "fitted within two deviations": f"{np.sum(deviations <= 2)} of {np.sum(deviations >= 0)}",
    }
    output.table("causes", ["Count", "Value"], counts.items())
    header = ["Clean problem", "Error", "Times that, with dispersion", "With potential"]
    header += ["The factor's deviations from 1", "Higher orders", "Potential over its deviation"]
    output.table("causes-clean", header, output.in_parallel(_clean, seeds[:6]))
