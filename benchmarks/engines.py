"""Can the expected error be believed with each engine? Sound data of ten kinds are drawn at random.

The thresholds were set on seeds under 7000. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

from dataclasses import replace
from unittest import mock

import numpy as np
from numpy.random import Generator

import nls_fem
from benchmarks import cameras, draws, output, scans, wideband
from benchmarks.reference import spectral
from nls_fem.reconstruction import routing
from nls_fem.settings.values import Choice

SEEDS = range(7000, 7100)
GOOD = 0.025  # an error that deserves no warning
HEADER = ["Seed", "Problem", "Engine", "Error", "Expected", "Seconds", "Warning"]
RADIUS = 10  # of a beam, in pixels

type Solved = tuple[nls_fem.Reconstruction, float]


def _sensors(random: Generator, shape: str, part: str = "complex") -> draws.Draw:
    domain, times = draws.solver(shape), np.linspace(0, 0.2, 401)
    truth = draws.smooth_field(shape, random, random.uniform(1, 2.5))
    count = 64 if part == "intensity" else random.integers(10, 30)
    kept = random.permutation(len(domain.sensors))[:count]
    flux = spectral.simulate(domain, truth, times, 3, lambda *_: 1.0)[:, kept]
    values = np.abs(flux) ** 2 if part == "intensity" else flux
    values = values + random.uniform(0.01, 0.08) * draws.white(values, random)
    data = nls_fem.Measurements(domain.sensors[kept], times, values, part=part)
    return draws.Draw(shape, shape, truth, data, nls_fem.Equation())


def _without_matrix(random: Generator) -> Solved:
    engine = Choice(str(random.choice(["steps", "many eigenmodes"])), "drawn")
    with mock.patch.object(routing, "_engine", lambda *_, **__: engine):
        return _sensors(random, "disc").solve()


def _on_stated_mesh(random: Generator) -> Solved:
    degree = int(random.integers(2, 5))
    settings = {"size": degree * random.uniform(0.04, 0.12), "degree": degree}
    return replace(_sensors(random, "disc"), settings=settings).solve()


def _photographed(random: Generator, kind: str) -> Solved:
    """Six images of a beam that is tilted, or has a halo or a second beam beside it."""
    space, radius = spectral.OpenSpace(2, 384 * cameras.PIXEL, 384), RADIUS * cameras.PIXEL
    astigmatism, size, turn = random.uniform([-0.4, 0.1, 0], [0.4, 0.6, 2 * np.pi])
    tilt, apart = random.uniform(0.5, 2) * (kind == "tilt"), random.uniform(1.5, 5)

    def truth(x: np.ndarray) -> np.ndarray:
        z = (x[0] + 1j * x[1]) * np.exp(1j * turn) / radius
        beam = np.exp(-(abs(z) ** 2) + 1j * astigmatism * (z**2).real + 1j * tilt * z.imag)
        halo = size / 5 * np.exp(-(abs(z) ** 2) / 9) * (kind == "halo")
        return beam + halo + size * np.exp(-(abs(z - apart) ** 2) + 1j) * (kind == "two beams")

    times = np.pi * radius**2 / cameras.WAVELENGTH * np.linspace(0, random.uniform(1.5, 3), 6)
    motion = np.exp(-1j * cameras.WAVELENGTH / (4 * np.pi) * space.mu * times[:, None, None])
    seen, c = slice(112, 273), space.project(truth)
    light = np.array([abs(space.synthesise(c * own)[seen, seen].T) ** 2 for own in motion])
    gain = random.uniform(1000, 3500) / light.max()
    counts = random.poisson(gain * light + 30).astype(np.uint16)
    data = nls_fem.Measurements.from_images(counts, cameras.PIXEL, times)
    equation = nls_fem.Equation(q=0, open=True, wavelength=cameras.WAVELENGTH)
    result = nls_fem.reconstruct(None, equation, data)
    x = space.x[:, seen, seen].reshape(2, -1)
    found, wanted = np.nan_to_num(result.sample(x.T)), np.sqrt(gain) * truth(x)
    found *= np.exp(1j * np.angle(np.vdot(found, wanted)))
    return result, float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


KINDS = {
    "sensors on a square": lambda random: _sensors(random, "square").solve(),
    "sensors on an annulus": lambda random: _sensors(random, "annulus").solve(),
    "photodiodes": lambda random: _sensors(random, "disc", "intensity").solve(),
    "a stated mesh": _on_stated_mesh,
    "sensors, without a matrix": _without_matrix,
    "speckle": lambda random: wideband.drawn(int(random.integers(1000, 10**6))).solve(),
    "two beams": lambda random: _photographed(random, "two beams"),
    "a halo": lambda random: _photographed(random, "halo"),
    "a tilt": lambda random: _photographed(random, "tilt"),
    "fibre spectra": lambda random: scans.fibre(random).solve(),
}


def _row(seed: int) -> list[object]:
    kind = list(KINDS)[seed % len(KINDS)]
    result, error = KINDS[kind](np.random.default_rng(seed))
    engine = result.parameters.get("propagator", "the first stage")
    figures = error, result.trust["expected_error"], result.seconds["total"]
    return [seed, kind, engine, *figures, " ".join(result.warnings)[:60]]


def main(seeds: range = SEEDS) -> None:
    rows = output.table("engines-draws", HEADER, output.in_parallel(_row, seeds))
    error, expected = np.array([row[3:5] for row in rows]).T
    warned, ratio = np.array([bool(row[-1]) for row in rows]), error / expected
    counts = {
        "problems": len(rows),
        "error within a factor 2 of the expected": np.sum(np.abs(np.log2(ratio)) <= 1),
        "error above 3 times the expected, without a warning": np.sum((ratio > 3) & ~warned),
        f"error under {GOOD}": np.sum(error < GOOD),
        "of those, with a warning": np.sum((error < GOOD) & warned),
    }
    output.table("engines", ["Count", "Value"], counts.items())
