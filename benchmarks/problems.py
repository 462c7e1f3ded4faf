"""Problems with known answers. Their flux comes from eigenfunctions, not from finite elements."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import nls_fem
from benchmarks.output import OUTPUT, ROOT
from benchmarks.reference import fields, spectral

PAPER = {
    "size": 0.1,
    "degree": 3,
    "cutoff": 65,
    "carrier": 0.0,
    "epsilon": 1e-6,
    "lam": 20.0,
    "beta": 5.0,
    "x0": (0.0, 8.0),
    "max_iterations": 10,
}
_DOMAINS = {
    "interval": partial(spectral.Box, (2.0,), 256, 1),
    "square": partial(spectral.Box, (2.0, 2.0), 128, 120),
    "cube": partial(spectral.Box, (2.0, 2.0, 2.0), 32, 20),
    "disc": partial(spectral.Ring, 0.0, 1.0),
    "annulus": partial(spectral.Ring, 0.3, 1.2),
}


@cache
def _domain(shape: str) -> spectral.Domain:
    return _DOMAINS[shape]()


@dataclass(frozen=True)
class Problem:
    shape: str = "square"  # a file in meshes/
    field: str = "packets"  # a function in reference/fields.py
    gain: float = 1.0
    p: float = 3.0
    q: float = 1.0
    final_time: float = 0.2
    samples: int = 1601
    damped: bool = False  # data from the paper's own difference scheme

    @property
    def geometry(self) -> Path:
        return ROOT / "meshes" / f"{self.shape}.geo"

    @property
    def equation(self) -> nls_fem.Equation:
        return nls_fem.Equation(p=self.p, q=self.q)

    def truth(self, x: np.ndarray) -> np.ndarray:
        return self.gain * getattr(fields, self.field)(x)

    def data(self, noise: float = 0.1, seed: int = 0) -> nls_fem.Measurements:
        times = np.linspace(0, self.final_time, self.samples)
        path = OUTPUT / "data" / f"{hashlib.sha256(repr(self).encode()).hexdigest()[:16]}.npz"
        if not path.exists():
            if self.damped:
                points, flux = spectral.simulate_as_published(self.truth, times, self.p)
            else:
                domain = _domain(self.shape)
                points = domain.sensors
                flux = spectral.simulate(domain, self.truth, times, self.p, lambda x, t: self.q)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, points=points, flux=flux)
        with np.load(path) as file:
            noisy = spectral.add_noise(file["flux"], noise, seed)
            return nls_fem.Measurements(file["points"], times, noisy)

    def solve(
        self, data: nls_fem.Measurements | None = None, **settings: object
    ) -> nls_fem.Reconstruction:
        method = nls_fem.Method(**settings)
        return nls_fem.reconstruct(self.geometry, self.equation, data or self.data(), method)

    def error(self, result: nls_fem.Reconstruction) -> float:
        return nls_fem.relative_error(result.initial, self.truth)


def seen(data: nls_fem.Measurements, sensors: np.ndarray) -> nls_fem.Measurements:
    """The readings of some of the sensors."""
    return nls_fem.Measurements(data.points[sensors], data.times, data.flux[:, sensors])


SMOOTH = Problem()
PROBLEMS = {
    "Test 1": Problem(field="two_discs", p=2.0),
    "Test 2": Problem(field="discs_and_frame"),
    "Test 3": Problem(field="ring_and_letter", p=5.0),
    "smooth disc": replace(SMOOTH, shape="disc"),
    "strong field": replace(SMOOTH, gain=4.0),
}
