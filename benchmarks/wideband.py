"""Can the expected error of a fit in a wide band be believed? Speckled fields are drawn at random.

The thresholds were set on seeds under 200. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

import numpy as np

import nls_fem
from benchmarks import draws, output, trust
from benchmarks.reference import spectral

SEEDS = range(200, 230)
FRAMES = [0, 5, 12, 25, 45, 75, 120]


def drawn(seed: int) -> draws.Draw:
    """Frames of the intensity or of the complex field, or the flux at some sensors, in a square."""
    random, kind = np.random.default_rng(seed), ("intensity", "complex", "flux")[seed % 3]
    top = random.uniform(52, 60) if kind == "flux" else random.uniform(40, 65)
    truth, box = draws.speckle(random, top), spectral.Box((2.0, 2.0), 72, 32)
    q, level = random.choice([-1.0, 1.0]), np.exp(random.uniform(np.log(0.02), np.log(0.12)))
    if kind == "flux":
        times, kept = np.linspace(0, 0.15, 1001), random.permutation(128)[: random.integers(48, 97)]
        flux = spectral.simulate(box, truth, times, 3, lambda x, t: q)[:, kept]
        data = nls_fem.Measurements(
            box.sensors[kept], times, draws.noisy(flux, "white", level, random)
        )
    else:
        times, x = np.linspace(0, 1.8 / top, FRAMES[-1] + 1), (np.arange(112) + 0.5) / 56 - 1
        sines = np.sin(np.outer(x + 1, box.k[0]))
        u = spectral.simulate(
            box, truth, times, 3, lambda x, t: q, read=lambda c: sines @ c @ sines.T
        )
        frames = np.abs(u[FRAMES]) ** 2 if kind == "intensity" else u[FRAMES]
        frames = draws.noisy(frames, "white", level, random)
        data = nls_fem.Measurements.from_frames(x, x, times[FRAMES], frames, part=kind)
    label = f"{kind}, {top**2 / np.pi:.0f} modes, {level:.0%} noise"
    return draws.Draw(label, "square", truth, data, nls_fem.Equation(q=q))


def main(seeds: range = SEEDS) -> None:
    trust.count("wideband", output.table("wideband-draws", trust.HEADER, trust.rows(drawn, seeds)))
