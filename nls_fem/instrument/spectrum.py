"""The frequencies that a record occupies, and its noise, from the record alone.

A Dirichlet eigenfunction with eigenvalue μ oscillates as exp(−iμt), and frequencies here are that
μ. The signal lies on one side of the spectrum only, so the other side shows the noise.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nls_fem.instrument.record import ScreenedData

MOST_SENSORS = 128  # enough to average a spectrum over
TAPS = 12
SMOOTH = 8  # points on each side, over which the noise's colour is averaged
COLOURED = 1.5  # times the white floor


class Spectrum:
    """The flux's power against frequency. `lowest` is the least value of the potential."""

    def __init__(self, record: ScreenedData, lowest: float = 0.0) -> None:
        self.record, self.lowest = record, lowest
        # Sensors are picked by position, so that their order in the file does not matter.
        self._some = np.lexsort(record.points.T)[:: (len(record.points) - 1) // MOST_SENSORS + 1]
        times, flux = record.times, record.values[:, self._some] + 0j
        if record.data.part == "intensity":  # its mean would drown the beats between the modes
            flux -= np.nanmean(flux, axis=0)
        even = np.linspace(times[0], times[-1], len(times))
        step = even[1] - even[0]
        self.even = bool(np.abs(times - even).max() < 1e-3 * step)
        # Samples tell apart only the frequencies near some centre, and none is below the potential.
        # A well that the samples resolve is left alone, since a field need not lie at its bottom.
        well = -np.pi / step / 2 < lowest < 0
        self.centre = lowest * (record.data.part == "complex" and not well)
        if self.centre:
            flux = flux * np.exp(1j * self.centre * times)[:, None]
        if not self.even or np.isnan(flux).any():
            flux = np.transpose([np.interp(even, times[f == f], f[f == f]) for f in flux.T])
        window = np.hanning(len(times) + 2)[1:-1]
        # Padding puts two points into each resolved interval of frequency.
        transform = fft.fft(flux.T * window, fft.next_fast_len(2 * len(times)))
        frequency = -2 * np.pi * fft.fftfreq(transform.shape[1], step)
        self.nyquist, order = np.pi / step, np.argsort(frequency)
        self.frequency = self.centre + frequency[order]
        self.power = (transform.real**2 + transform.imag**2).mean(0)[order]

        sides = [(sign * frequency[order] / self.nyquist - 0.35) ** 2 < 0.25**2 for sign in (1, -1)]
        floor, side = min((float(np.median(self.power[s])), k) for k, s in enumerate(sides))
        scatter = 1.5 * np.median(np.abs(self.power[sides[side]] - floor))
        self.floor, self.resolution = floor, 2 * np.pi / (record.duration - times[0] * record.late)
        noise = self._coloured(floor)
        self.signal = np.where(
            self.power > noise * (1.2 + 5 * scatter / (floor or 1)), self.power - noise, 0
        )
        if not self.signal.any():
            self.signal = self.power

    def _coloured(self, floor: float) -> np.ndarray | float:
        """The noise's power, where it is above the white floor alike on both sides of zero."""
        if self.record.data.part != "complex" or abs(self.centre) > self.nyquist / 10:
            return floor
        smooth = np.convolve(
            np.pad(self.power, SMOOTH, "edge"), np.ones(2 * SMOOTH + 1), "valid"
        ) / (2 * SMOOTH + 1)
        both = np.minimum(smooth, np.interp(-self.frequency, self.frequency, smooth))
        # Near zero the signal itself may lie on both sides.
        near = np.abs(self.frequency) < abs(self.lowest) + (SMOOTH / 2 + 3) * self.resolution
        wider = np.abs(self.frequency) < 0.2 * self.nyquist
        if not np.any(wider & ~near) or not np.median(both[wider & ~near]) > COLOURED * floor:
            return floor
        return np.maximum(
            np.where(near, both[~near][np.abs(self.frequency[~near]).argmin()], 1.2 * both), floor
        )

    @cached_property
    def energy(self) -> np.ndarray:
        """Shares of the field's mass: an eigenfunction's squared flux grows like its eigenvalue."""
        data, energy = self.record.data, self.signal
        if data.quantity == "flux" and data.part != "intensity":
            energy = energy / np.maximum(np.abs(self.frequency - self.lowest), self.resolution)
        return energy / energy.sum()

    def beyond(self, frequency: float) -> float:
        """The relative L² size of the part of the field above a frequency."""
        return float(np.sqrt(self.energy[self.frequency > frequency].sum()))

    def top(self, lost: float) -> float:
        """The frequency above which a relative L² size of at most `lost` lies."""
        tail = np.cumsum(self.energy[::-1])[::-1]
        return float(self.frequency[tail > lost**2][-1])

    @property
    def conjugate(self) -> bool:
        """Whether most of the signal lies below the potential, where no linear wave can."""
        below = self.frequency < self.lowest - 2 * self.resolution
        above = self.frequency > self.lowest
        return self.record.data.part == "complex" and bool(
            self.signal[below].sum() > 2 * self.signal[above].sum()
        )

    def curves(self, band: tuple[float, float]) -> dict[str, np.ndarray]:
        """What the report draws of this spectrum and a resolved band, in the case's units."""
        time, peak = self.record.scales.time, self.power.max()
        shown = {"frequency": self.frequency / time, "power": self.power / peak}
        return shown | {"floor": np.array(self.floor / peak), "band": np.array(band) / time}

    def bottom(self, lost: float) -> float:
        return float(self.frequency[np.cumsum(self.energy) > lost**2][0])

    @cached_property
    def _weights(self) -> np.ndarray:
        """For each run of samples, the unit weights that pass least of the signal."""
        times, taps = self.record.times, min(TAPS, len(self.record.times) // 2)
        offsets = sliding_window_view(times, taps)[: 1 if self.even else None]
        bins = np.array_split(np.flatnonzero(self.signal), min(96, int(np.sum(self.signal > 0))))
        power = np.array([self.signal[b].sum() for b in bins])
        centre = np.array([self.signal[b] @ self.frequency[b] for b in bins]) / power
        weights = np.empty(offsets.shape, complex)
        for chunk in np.array_split(np.arange(len(offsets)), len(offsets) // 2000 + 1):
            lag = offsets[chunk] - offsets[chunk, :1]
            waves = np.exp(-1j * centre[:, None] * lag[:, None]) * np.sqrt(power)[:, None]
            weights[chunk] = np.linalg.eigh(waves.conj().swapaxes(1, 2) @ waves)[1][..., 0]
        return weights

    def _filtered(self, flux: np.ndarray) -> np.ndarray:
        taps = self._weights.shape[1]
        runs = sliding_window_view(flux, taps, axis=0).swapaxes(1, 2)
        noise = (self._weights[:, None] @ runs)[:, 0]
        lost = np.isnan(noise)
        noise = np.where(lost, 0, noise) / np.sqrt(np.maximum(1 - lost.mean(0), 1e-3))
        return np.pad(noise, ((taps // 2, taps - 1 - taps // 2), (0, 0)), mode="edge")

    @cached_property
    def noise_samples(self) -> np.ndarray:
        """Values with the noise's variance at every time and sensor, and next to no signal."""
        return self._filtered(self.record.values)

    @cached_property
    def noise(self) -> float:
        """The noise's root mean square, relative to the data's."""
        flux = np.ascontiguousarray(self.record.values[:, self._some])
        squares = np.mean(np.abs(self._filtered(flux)) ** 2) / np.nanmean(np.abs(flux) ** 2)
        return float(np.sqrt(min(squares, 1)))
