"""The test of fit: is the residual what the noise would leave?

Whatever the model misses lies in the band, as the signal does. Noise also fills the frequencies
outside it. Electronics colour it alike on both sides of zero, while a wave lies on one side only,
so the band's mirror image shows the noise within the band, whatever its colour.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg import toeplitz
from scipy.spatial import KDTree

from nls_fem.runtime.parallel import Comm, agreed, allreduce, share_of
from nls_fem.settings import thresholds

SIGNIFICANT = 5.0  # standard deviations; noise that grows with the signal widens the tails
COLOURED = 1.3  # times the white level, beyond chance


@dataclass(frozen=True, eq=False)
class Misfit:
    """Sizes are roots of mean squares, relative to the data's. Levels are plain mean squares."""

    total: float
    band_total: float
    band_noise: float
    excess: float  # what noise does not explain of `band_total`
    significance: float  # of the excess, in standard deviations
    level: float  # of a white noise that would disturb a fit as much as this residual
    colour: tuple[np.ndarray, np.ndarray] | None = None  # frequencies, and the noise's level there

    def exceeds(self, allowance: float) -> bool:
        """Whether there is a real excess, larger than the discretisation's `allowance`."""
        return not (self.significance <= SIGNIFICANT or self.excess <= allowance)

    def figures(self) -> dict[str, float]:
        """As the summary's `trust` names them."""
        return {
            "misfit": self.total,
            "excess_misfit": self.excess,
            "band_noise": self.band_noise,
            "band_misfit": self.band_total,
        }

    def field_error(self, failed: bool) -> float:
        """The relative error of the field that this excess stands for, if it failed the test."""
        return thresholds.MISFIT_TO_ERROR * self.excess if failed else 0.0


def allowance(dim: int, quantity: str, truncated_in_time: bool) -> float:
    """The excess misfit that a sound discretisation leaves. Half of it is the time basis's."""
    whole = thresholds.ALLOWANCE[dim if quantity == "flux" or truncated_in_time else 2]
    return whole if truncated_in_time else whole - thresholds.ALLOWANCE[2] / 2


class FitTest:
    """For readings at these times and points, of a field in a band of frequencies.

    The ranks of `comm` divide the sensors. The test is `partial` if the model also predicts waves
    outside the band, which need not fit.
    """

    def __init__(
        self,
        times: np.ndarray,
        points: np.ndarray,
        part: str,
        band: tuple[float, float],
        comm: Comm = MPI.COMM_SELF,
        partial: bool = False,
    ) -> None:
        self.points, self.comm, self._partial = points, comm, partial
        self.complex = part == "complex"
        self._whiten = None  # from sums against the waves to coordinates in an orthonormal basis
        low, high = (0.0, band[1] - band[0]) if part == "intensity" else band
        step = 2 * np.pi / max(np.ptp(times), 1e-300)
        if 3 * ((high - low) / step + 2) > len(times):  # too few samples to tell the band apart
            return
        self.frequency = np.arange(low, high + step, step)
        waves = _conjugate_waves(times, low, step, len(self.frequency))
        if self.complex:
            self._waves = waves
            self._images = (waves * np.exp(-2j * (low - step / 2) * times)).conj()
            gram = toeplitz(waves @ waves[0].conj())
        else:
            self._waves = np.concatenate([waves.real, waves.imag])
            gram = self._waves @ self._waves.T
        squares, vectors = np.linalg.eigh(gram)
        kept = squares > 1e-6 * squares[-1]
        self._whiten = (vectors[:, kept] / np.sqrt(squares[kept])).conj().T

    def __call__(self, residual: np.ndarray, data: np.ndarray, fitted: float = 0.0) -> Misfit:
        """Both are times × sensors, with NaN for gaps. `fitted` counts real degrees of freedom."""
        size = data.size
        sensors = data.shape[1]
        if self._whiten is not None:
            residual, data = (share_of(self.comm, a.T).T for a in (residual, data))
        present = np.isfinite(data)
        reals = 2 if self.complex else 1  # in a reading
        fitted = fitted / reals
        if not present.all():
            residual = np.where(present, residual, 0)
            data = np.where(present, data, 0)
        whole, power = _squares(residual), _squares(data)
        if self._whiten is None:
            shared = 0.0
            if len(self.points) > 1:
                nearest = KDTree(self.points).query(self.points, [2])[1][:, 0]
                shared = np.vdot(residual, residual[:, nearest]).real
            return agreed(self.comm, by_neighbours(whole, shared, power, present.sum(), fitted))
        whole, power, filled = allreduce(self.comm, np.array([whole, power, present.sum() / size]))
        inside = self._inside(residual)
        colour = None
        count = len(self._whiten) * sensors
        chance = np.sqrt(2 / reals / count)  # the relative deviation of a sum of so many squares
        if self.complex:
            mirrored = self._images @ residual
            image = self._summed(self._whiten.conj() @ mirrored).sum() / count
            noise = (whole - inside - image * count) / (size - 2 * count)
            if image > noise * (COLOURED + 3 * chance):
                levels = self._summed(mirrored) / (sensors * filled)
                colour = self.frequency, self._about_zero(levels)
                image *= colour[1].mean() / levels.mean()
            # Outside the two bands there may be signal that the fit does not resolve.
            if colour or not 0 < noise < image * (1 + 3 * chance):
                noise = image
                chance *= np.sqrt(2)
            if colour:  # its few loudest frequencies decide the sum
                chance *= np.sqrt(np.mean(colour[1] ** 2)) / colour[1].mean()
        else:
            noise = (whole - inside) / (size - count)
        noise = max(noise, 1e-30 * power / size)
        left = max(count - fitted, 0.1 * count)
        excess = inside - noise * left
        spread = noise * count * chance
        band_power = self._inside(data) if self._partial else power - whole + inside
        band_power = max(band_power, 1e-3 * power)
        return Misfit(
            total=math.sqrt(whole / power),
            band_total=math.sqrt(inside / band_power),
            band_noise=math.sqrt(noise * count / band_power),
            excess=float(np.sqrt(max(excess - spread, 0) / band_power)),
            significance=float(excess / spread),
            level=float(noise + max(excess - 2 * spread, 0) / left) / filled,
            colour=colour,
        )

    def _inside(self, own: np.ndarray) -> float:
        """The sum of squares within the band, over all ranks' sensors."""
        return float(self._summed(self._whiten @ (self._waves @ own)).sum())

    def _summed(self, own: np.ndarray) -> np.ndarray:
        """Each row's squares, over all ranks' sensors."""
        return allreduce(self.comm, np.sum(own.real**2 + own.imag**2, axis=1))

    def _about_zero(self, levels: np.ndarray) -> np.ndarray:
        """The noise in a band that starts below zero, whose image then lies farther out than it."""
        low = self.frequency[0]
        if low > 0 or len(self.frequency) == 1:
            return levels
        step = self.frequency[1] - low
        return np.interp(np.abs(self.frequency), self.frequency - 2 * low + step, levels)


def by_neighbours(whole: float, shared: float, power: float, count: float, fitted: float) -> Misfit:
    """The test for a few frames: a misfit is alike in neighbouring pixels, and noise is not.

    Args:
        whole: The residual's sum of squares.
        shared: The sum of its products with its values at neighbouring pixels.
        power: The data's sum of squares.
        count: The number of readings.
        fitted: The degrees of freedom of the fit.
    """
    shared = float(np.clip(shared, 0, whole))
    spread = max(whole, 1e-300) * np.sqrt(2 / count)
    excess = max(shared - spread, 0)
    patch = np.clip(count / max(4 * fitted, 1), 1, 30)  # readings that share one error
    level = (whole + max(shared - 2 * spread, 0) * patch) / max(count - fitted, 0.1 * count)
    total, noise, excess = np.sqrt(np.array([whole, whole - excess, excess]) / power).tolist()
    return Misfit(total, total, noise, excess, shared / spread, level)


def _conjugate_waves(times: np.ndarray, low: float, step: float, count: int) -> np.ndarray:
    """Rows exp(iμt) of norm 1, for evenly spaced μ. Products are far cheaper than exponentials."""
    waves = np.empty((count, len(times)), complex)
    waves[0] = np.exp(1j * low * times) / np.sqrt(len(times))
    turn = np.exp(1j * step * times)
    for k in range(1, count):
        waves[k] = waves[k - 1] * turn
    return waves


def _squares(values: np.ndarray) -> float:
    flat = values.ravel("K")  # in any order, without a copy
    return np.float64(np.vdot(flat, flat).real)
