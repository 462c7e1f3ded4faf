"""Problems drawn at random: shape, field, sensors, noise and fault. Their data are spectral."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal

import nls_fem
from benchmarks.output import ROOT
from benchmarks.reference import spectral

# Each shape's spectral solver, and a function that is 1 well inside it and 0 on its wall.
SHAPES = {
    "interval": (partial(spectral.Box, (2.0,), 128, 1), lambda x: 1 - x[0] ** 8),
    "square": (
        partial(spectral.Box, (2.0, 2.0), 48, 32),
        lambda x: (1 - x[0] ** 8) * (1 - x[1] ** 8),
    ),
    "disc": (
        partial(spectral.Ring, 0.0, 1.0, 50.0, 128),
        lambda x: 1 - (x[0] ** 2 + x[1] ** 2) ** 4,
    ),
    "annulus": (
        partial(spectral.Ring, 0.3, 1.2, 50.0, 128),
        lambda x: 1 - ((np.hypot(x[0], x[1]) - 0.75) / 0.45) ** 2,
    ),
}
FAULTS = (
    *(
        "none",
        "none",
        "spikes",
        "marker",
        "clipped",
        "loud",
        "dead",
        "reversed",
        "gap",
        "late",
        "arc",
    ),
    *(
        "gains",
        "offsets",
        "q",
        "undeclared gains",
        "undeclared offsets",
        "wrong q",
        "wrong potential",
    ),
)


@dataclass(frozen=True)
class Draw:
    label: str
    shape: str
    truth: Callable[[np.ndarray], np.ndarray]
    data: nls_fem.Measurements
    equation: nls_fem.Equation
    settings: dict[str, Any] = field(default_factory=dict)

    def solve(self) -> tuple[nls_fem.Reconstruction, float]:
        """The result, and its error."""
        geometry, method = ROOT / "meshes" / f"{self.shape}.geo", nls_fem.Method(**self.settings)
        result = nls_fem.reconstruct(geometry, self.equation, self.data, method)
        return result, nls_fem.relative_error(
            result.initial, self.truth, up_to_phase=not result.phase_known
        )


@cache
def solver(shape: str) -> spectral.Domain:
    return SHAPES[shape][0]()


def smooth_field(shape: str, random: Generator, peak: float) -> Callable[[np.ndarray], np.ndarray]:
    """One to three moving packets, which vanish smoothly at the wall."""
    dim, count = 1 if shape == "interval" else 2, random.integers(1, 4)
    centres, waves = random.uniform(-0.45, 0.45, (count, dim)), random.uniform(-4, 4, (count, dim))
    if shape == "annulus":
        centres *= 0.75 / np.linalg.norm(centres, axis=1, keepdims=True)
    widths = random.uniform(0.18, 0.32, count)
    sizes = (
        peak
        * np.r_[1, random.uniform(0.4, 1, count - 1)]
        * np.exp(2j * np.pi * random.random(count))
    )

    def truth(x: np.ndarray) -> np.ndarray:
        near = np.moveaxis(x[:dim], 0, -1)[..., None, :] - centres
        packets = np.exp(-(near**2).sum(-1) / widths**2 + 1j * (near * waves).sum(-1))
        return packets @ sizes * np.clip(SHAPES[shape][1](x), 0, None) ** 3

    return truth


def shapes(random: Generator) -> Callable[[np.ndarray], np.ndarray]:
    """Two discs, bars or rings of one height in the real part, and two in the imaginary part."""
    heights = random.uniform(1, 2, 2)
    pieces = [
        (
            random.uniform(-0.4, 0.4, 2),
            random.uniform(0.15, 0.32),
            random.integers(3),
            random.uniform(0, 3),
        )
        for _ in range(4)
    ]

    def inside(
        x: np.ndarray, centre: np.ndarray, size: float, kind: int, turn: float
    ) -> np.ndarray:
        z = (x[0] - centre[0] + 1j * (x[1] - centre[1])) * np.exp(1j * turn) / size
        bar = (abs(z.real) < 1.3) & (abs(z.imag) < 0.45)
        return [abs(z) < 1, bar, (abs(z) > 0.8) & (abs(z) < 1.5)][kind]

    def truth(x: np.ndarray) -> np.ndarray:
        masks = [inside(x, *piece) for piece in pieces]
        return heights[0] * (masks[0] | masks[2]) + 1j * heights[1] * (masks[1] | masks[3])

    return truth


def speckle(random: Generator, top: float) -> Callable[[np.ndarray], np.ndarray]:
    """Random waves with wavenumbers up to `top`, under an envelope that vanishes at the wall."""
    waves = top * np.sqrt(random.random(50)) * np.exp(2j * np.pi * random.random(50))
    phases, radius = 2 * np.pi * random.random(50), random.uniform(0.45, 0.62)

    def truth(x: np.ndarray) -> np.ndarray:
        u = sum(
            np.exp(1j * (k.real * x[0] + k.imag * x[1] + phase))
            for k, phase in zip(waves, phases, strict=True)
        )
        return 0.25 * u * np.exp(-((np.hypot(x[0], x[1]) / radius) ** 4))

    return truth


def white(like: np.ndarray, random: Generator) -> np.ndarray:
    """Gaussian noise of the shape, the type and the mean square of `like`."""
    parts = random.normal(size=(2, *like.shape))
    noise = (parts[0] + 1j * parts[1]) / 2**0.5 if np.iscomplexobj(like) else parts[0]
    return noise * np.sqrt(np.mean(np.abs(like) ** 2))


def noisy(values: np.ndarray, kind: str, level: float, random: Generator) -> np.ndarray:
    noise = white(values, random)
    if kind == "coloured":
        noise = signal.lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], noise, axis=0)
    if kind == "relative":
        noise *= np.abs(values) / np.sqrt(np.mean(np.abs(values) ** 2))
    return values + level * noise


def instrument(seed: int) -> Draw:
    """Complex flux at a few sensors, with one fault or none."""
    random = np.random.default_rng(seed)
    shape = random.choice(list(SHAPES), p=[0.1, 0.35, 0.35, 0.2])
    fault, kind = random.choice(FAULTS), random.choice(["white", "white", "relative", "coloured"])
    peak, q = np.exp(random.uniform(0, np.log(5))), random.choice([1.0, 1.0, -1.0])
    truth = smooth_field(shape, random, peak)
    level = np.exp(random.uniform(np.log(0.01), np.log(0.3)))
    domain, times = solver(shape), np.linspace(0, random.choice([0.15, 0.2, 0.3, 0.4]), 801)
    places = np.arange(len(domain.sensors))
    if shape != "interval":
        if fault == "arc":
            places = places[np.abs(np.arctan2(*domain.sensors.T)) < random.uniform(0.5, 2.2)]
        count = min(round(np.exp(random.uniform(np.log(6), np.log(128)))), len(places))
        places = np.sort(random.choice(places, count, replace=False))
    flux = spectral.simulate(domain, truth, times, 3, lambda x, t: q)[:, places]
    size = np.sqrt(np.mean(np.abs(flux) ** 2))
    one = random.integers(len(places))
    stated = {"q": q}
    settings = {}

    if fault.endswith("gains"):
        sizes, spread = random.uniform(0.85, 1.15, len(places)), random.uniform(0.05, 1.5)
        flux *= sizes / sizes.mean() * np.exp(1j * random.uniform(-spread, spread, len(places)))
    if fault.endswith("offsets"):
        flux += random.uniform(0.02, 0.2) * white(flux, random)[0]
    flux[:, one] *= {"dead": 0, "reversed": -1}.get(fault, 1)
    flux = noisy(flux, kind, level, random)
    if fault == "spikes":
        flux += random.uniform(2, 50) * white(flux, random) * (random.random(flux.shape) < 0.003)
    if fault == "marker":
        flux[random.random(flux.shape) < 0.001] = random.choice([-999, -9999, 9.9e37])
    if fault == "clipped":
        flux = np.clip(flux.view(float), -2 * size, 2 * size).view(complex)
    if fault == "loud":
        flux += 2 * white(flux, random) * (np.arange(len(places)) % 7 == one % 7)
    if fault == "gap":
        flux[random.integers(100, 400) :][:300, one] = np.nan
    if fault == "late":
        first, settings = random.integers(40, 200), {"start_time": 0.0}
        times, flux = times[first:], flux[first:]
    if fault in ("q", "wrong q"):
        stated["q"] *= random.choice([-1, 0.5, 0.8, 1.3])
    if fault == "wrong potential":
        stated["potential"] = partial(_tilt, random.uniform(1, 8))
    if fault in ("gains", "offsets", "q"):
        settings = {"unknown": [str(fault)]}
    label = f"{shape}, peak {peak:.1f}, T {times[-1]}, {len(places)} sensors"
    label += f", {level:.0%} {kind}, {fault}"
    data = nls_fem.Measurements(domain.sensors[places], times, flux)
    return Draw(label, shape, truth, data, nls_fem.Equation(**stated), settings)


def intensities(seed: int) -> Draw:
    """The squared modulus of the flux at 64 sensors, with 5 % noise."""
    random = np.random.default_rng(seed)
    shape, peak = ("square", "disc", "annulus")[seed % 3], random.uniform(1, 4)
    truth = smooth_field(shape, random, peak)
    domain = solver(shape)
    times = np.linspace(0, 0.2, 801)
    places = np.sort(random.choice(len(domain.sensors), 64, replace=False))
    power = np.abs(spectral.simulate(domain, truth, times, 3, lambda x, t: 1.0)[:, places]) ** 2
    data = nls_fem.Measurements(
        domain.sensors[places], times, noisy(power, "white", 0.05, random), part="intensity"
    )
    return Draw(f"{shape}, peak {peak:.1f}", shape, truth, data, nls_fem.Equation())


def _tilt(slope: float, x: np.ndarray) -> np.ndarray:
    return slope * x[0]
