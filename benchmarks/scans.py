"""Experiments that see one field in several runs, drawn at random; and the cost of more runs.

The thresholds were set on seeds under 100. Whoever changes one moves on to fresh seeds here.
"""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

import nls_fem
from benchmarks import output, trust
from benchmarks.reference import spectral

SEEDS = range(100, 116)
SHAPES = {1: "interval", 2: "square", 3: "cube"}
NOISE = 0.02  # of each reading


@dataclass(frozen=True)
class Scan:
    """Its domain reaches so far from the origin along each axis."""

    label: str
    space: spectral.OpenSpace
    reach: float
    truth: spectral.Field
    guess: str
    equation: nls_fem.Equation
    data: list[nls_fem.Measurements]
    unknown: tuple[str, ...] = ()

    def error(self, result: nls_fem.Reconstruction) -> float:
        """Up to the overall phase, and to a shift if the data are all spectra."""
        x = self.space.x.reshape(self.space.dim, -1)
        x = x[:, np.abs(x).max(0) < 0.99 * self.reach]
        found = result.sample(x.T)
        if all(own.quantity == "spectrum" for own in self.data):
            centres = [np.average(x, 1, abs(u) ** 2) for u in (self.truth(x), found)]
            x = x + (centres[0] - centres[1])[:, None]
        truth = self.truth(x)
        turn = np.exp(1j * np.angle(np.vdot(found, truth)))
        return float(np.linalg.norm(turn * found - truth) / np.linalg.norm(truth))

    def solve(self) -> tuple[nls_fem.Reconstruction, float]:
        shape = output.ROOT / "meshes" / f"{SHAPES[self.space.dim]}.geo"
        geometry = nls_fem.Geometry(shape, scale=self.reach)
        method = nls_fem.Method(start_time=0, unknown=self.unknown)
        result = nls_fem.reconstruct(geometry, self.equation, self.data, method, guess=self.guess)
        return result, self.error(result)


def _frames(
    space: spectral.OpenSpace,
    spectra: np.ndarray,
    times: Sequence[float],
    random: Generator,
    name: str,
    far: bool = False,
    along: str = "",
) -> nls_fem.Measurements:
    """Intensities in the middle half of the box, or of its spectrum if they are `far`."""
    axes, line = [*"xyz"[: space.dim]], space.k if far else space.axis
    light = np.abs(spectra if far else np.array([*map(space.synthesise, spectra)])) ** 2
    if along:
        light = space.spacing * light.sum(1 + axes.index(along))
        axes.remove(along)
    seen = np.abs(line) <= np.abs(line).max() / 2
    light = light[:, *np.ix_(*[seen] * len(axes))]
    light += NOISE * (light + 0.01 * light.max()) * random.normal(size=light.shape)
    lines = {"k" * far + axis: line[seen] for axis in axes}
    return nls_fem.Measurements.from_grid(lines, times, light, name)


def _kerr(q: float, trap: Callable[[float], float] = lambda _: 0.0) -> Callable[..., list]:
    return lambda x, t, u: [(q * abs(u) ** 2 - trap(t) * np.sum(x**2, axis=0)) * u]


def _beam(random: Generator, dim: int) -> spectral.Field:
    widths, chirps = random.uniform(0.8, 1.4, dim), random.uniform(-0.3, 0.3, dim)
    skew, twist = random.uniform(-0.4, 0.4, 2)

    def truth(x: np.ndarray) -> np.ndarray:
        exponent = np.tensordot(-widths / 2 + 1j * chirps, x[:dim] ** 2, 1)
        return np.exp(exponent + 1j * twist * x[0] * x[dim - 1]) * (1 + skew * x[0])

    return truth


def _at_powers(
    space: spectral.OpenSpace, truth: spectral.Field, q: float, length: float, count: int
) -> list[tuple[float, np.ndarray]]:
    """Some amplitudes, each with the spectrum at the medium's end."""
    times, runs = np.linspace(0, length, 201), []
    for amplitude in np.sqrt(np.linspace(0.04, 1, count)).tolist():
        field = [lambda x, amplitude=amplitude: amplitude * truth(x)]
        runs.append((amplitude, spectral.evolve(space, field, times, _kerr(q))[-1]))
    return runs


def fibre(random: Generator, count: int = 5) -> Scan:
    space, q = spectral.OpenSpace(1, 32, 256), random.choice([-1, 1]) * random.uniform(6, 10)
    main, place, size = _beam(random, 1), random.uniform(1, 2), random.uniform(0.2, 0.5)

    def truth(x: np.ndarray) -> np.ndarray:
        return main(1.4 * x) + 1j * size * np.exp(-2 * (x[0] - place) ** 2)

    data = [
        _frames(space, c, [0.2], random, f"run {k}", far=True).taken_with(amplitude=amplitude)
        for k, (amplitude, c) in enumerate(_at_powers(space, truth, q, 0.2, count))
    ]
    return Scan("fibre", space, 8, truth, "exp(-x**2)", nls_fem.Equation(q=q, open=True), data)


def power(random: Generator, count: int = 4) -> Scan:
    space, truth, q = spectral.OpenSpace(2, 20, 96), _beam(random, 2), -random.uniform(5, 10)
    data = [
        _frames(space, c, [0.25], random, f"run {k}", far).taken_with(amplitude=amplitude)
        for k, (amplitude, c) in enumerate(_at_powers(space, truth, q, 0.25, count))
        for far in (False, True)
    ]
    equation = nls_fem.Equation(q=q * random.uniform(0.7, 1.3), open=True)
    return Scan("power", space, 5, truth, "exp(-(x**2 + y**2) / 2)", equation, data, ("q",))


def flight(random: Generator) -> Scan:
    space, truth, data = spectral.OpenSpace(2, 24, 96), _beam(random, 2), []
    for hold in (0.0, 0.2, 0.4, 0.6):
        times = np.linspace(0, hold + 0.4, round(200 * hold) + 81)
        terms = _kerr(-2.0, lambda t, hold=hold: 1.0 * (t < hold))
        c = spectral.evolve(space, [truth], times, terms)[-1]
        frame = _frames(space, c, times[-1:], random, f"hold {hold}")
        data.append(frame.taken_with(parameters={"hold": hold}))
    trap = {"potential": "(x**2 + y**2) * (t < hold)", "parameters": {"hold": 0}}
    equation = nls_fem.Equation(q=-2, open=True, **trap)
    return Scan("flight", space, 6, truth, "exp(-(x**2 + y**2) / 2)", equation, data)


def columns(random: Generator) -> Scan:
    space, truth, times = spectral.OpenSpace(3, 20, 48), _beam(random, 3), np.linspace(0, 0.6, 61)
    c = spectral.evolve(space, [truth], times, _kerr(-2.0))[::12, 0]
    data = [
        _frames(space, c, times[::12], random, f"along {axis}", along=axis).taken_with(along=axis)
        for axis in "xyz"
    ]
    guess = "exp(-(x**2 + y**2 + z**2) / 2)"
    return Scan("columns", space, 5, truth, guess, nls_fem.Equation(q=-2, open=True), data)


def drawn(seed: int) -> Scan:
    return (fibre, power, flight, columns)[seed % 4](np.random.default_rng(seed))


def _cost(count: int) -> list[object]:
    scan = fibre(np.random.default_rng(SEEDS[0]), count)
    result, error = scan.solve()
    tracemalloc.start()
    scan.solve()
    return [count, error, result.seconds["total"], tracemalloc.get_traced_memory()[1] / 1e6]


def main() -> None:
    trust.count("scans", output.table("scans-draws", trust.HEADER, trust.rows(drawn, SEEDS)))
    header = ["Runs", "Error", "Seconds", "MB of arrays"]
    output.table("scans-runs", header, output.in_parallel(_cost, (5, 50)))
