"""The error to expect of waves that are too short for their eigenmodes to be found.

A record of the duration T tells frequencies apart that differ by 2π / T. Within such a bin, only
the sensors can tell the modes apart, and short modes look like independent random waves to them.
By Marchenko and Pastur's law, m sensors with the signal-to-noise ratio s then leave the share e of
the energy of n modes unknown, where 1 / e = 1 + (m / n) s / (1 + s e).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from nls_fem.discrete.resolution import mode_count
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import PointValues, in_3d
from nls_fem.model.coefficients import Coefficient, one_for_each

GRID = {1: 4096, 2: 256, 3: 48}  # points along an axis, on which the field's spectrum is found


@dataclass(frozen=True, eq=False)
class Bins:
    """A field's energy in bins of scaled frequency, as shares of the whole, and their modes."""

    frequencies: np.ndarray
    energy: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, initial: Coefficient, domain: Domain, duration: float) -> Bins:
        """The spectrum of a function on a domain that lies along its first axes. Collective."""
        assert callable(initial)
        count = GRID[domain.dim]
        bounds = domain.bounds.T[: domain.dim]
        lines = [np.linspace(low, high, count, endpoint=False) for low, high in bounds]
        x = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, domain.dim)
        x = in_3d(x)
        inside = PointValues(domain, domain.space(1), x).inside
        values = np.zeros(len(x), complex)
        values[inside] = one_for_each("u0", initial(x[inside].T), int(inside.sum()))
        power = np.abs(fft.fftn(values.reshape((count,) * domain.dim))) ** 2
        steps = [(line[1] - line[0]) / domain.length for line in lines]
        waves = [2 * np.pi * fft.fftfreq(count, step) for step in steps]
        width = 2 * np.pi / duration
        numbers, bins = np.unique(sum(k**2 for k in np.ix_(*waves)) // width, return_inverse=True)
        energy = np.bincount(bins.ravel(), power.ravel()) / power.sum()
        below = np.array([mode_count(domain, np.zeros(1), width * n) for n in numbers])
        up_to = np.array([mode_count(domain, np.zeros(1), width * (n + 1)) for n in numbers])
        return cls(width * (numbers + 0.5), energy, up_to - below)

    def signal(self, quantity: str) -> np.ndarray:
        """Each bin's share of the readings' power. A squared flux goes like the frequency."""
        power = self.energy * (self.frequencies if quantity == "flux" else 1)
        return power / power.sum()

    def unknown(self, sensors: float, quantity: str, noise: float, samples: int) -> np.ndarray:
        """The energy that each bin leaves unknown. The samples tell only so many bins apart."""
        ratio = sensors / self.modes
        signal_to_noise = self.signal(quantity) * samples / noise**2
        middle = 1 + signal_to_noise * (ratio - 1)
        share = 2 / (middle + np.sqrt(middle**2 + 4 * signal_to_noise))
        return self.energy * np.where(self.frequencies < samples * self.frequencies[0], share, 1)
