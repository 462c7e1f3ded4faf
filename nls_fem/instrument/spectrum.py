"""The frequencies that a record occupies, and its noise, from the record alone.

A Dirichlet eigenfunction with eigenvalue μ oscillates as exp(−iμt), and frequencies here are that
μ. Complex readings have their signal above the potential's least value, so the other side of the
spectrum shows the noise. Real readings have it on both sides, and show the noise further out.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nls_fem.instrument.record import ScreenedData

MOST_SENSORS = 128  # enough to average a spectrum over
TAPS = 12  # the length of the filter that rejects the signal
SIGNAL_BINS = 96  # of frequency, in which that filter sees the signal
SMOOTH = 8  # points on each side, over which the noise's colour is averaged
COLOURED = 1.5  # times the white floor, above which noise counts as coloured
FLOOR_BAND = (0.1, 0.6)  # of Nyquist's frequency: clear of slow drifts, and of a digitiser's filter
MARGIN, SIGNIFICANT = 1.2, 5  # signal exceeds the noise by this factor, and so many deviations
DEVIATION_PER_MEDIAN = 1.5  # of a Gaussian: its standard deviation over its median absolute one


class Spectrum:
    """The readings' power against frequency. `lowest` is the least value of the potential.

    Attributes:
        frequency: Rising and scaled, within Nyquist's frequency of `centre`.
        power: Hann's periodogram, averaged over the sensors.
        floor: The power of the white noise.
        signal: The power less the noise's, or 0 where the difference may be chance.
        origin: The frequency of a wave at rest. Intensities show only the beats between waves.
        resolution: The least difference of frequencies that the record tells apart.
    """

    def __init__(self, record: ScreenedData, lowest: float = 0.0) -> None:
        self.record, self.lowest = record, lowest
        self.origin = 0.0 if record.data.part == "intensity" else lowest
        # Sensors are picked by position, so that their order in the file does not matter.
        self._some = np.lexsort(record.points.T)[:: (len(record.points) - 1) // MOST_SENSORS + 1]
        times = record.times
        even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
        self.even = bool(np.abs(times - even).max() < 1e-3 * step)
        self.nyquist = np.pi / step
        observed_from = times[0] if record.late else 0.0
        self.resolution = 2 * np.pi / (record.duration - observed_from)

        # Samples tell apart only the frequencies near some centre. A wave's lie above the
        # potential, so that is the centre. But a shallow well fits on the axis about zero, and
        # moving its bottom to the centre could push a field that lies high in it off the top.
        shallow_well = -self.nyquist / 2 < lowest < 0
        self.centre = lowest if record.data.part == "complex" and not shallow_well else 0.0
        offset, self.power = _periodogram(self._on_even_times(even), step)
        self.frequency = self.centre + offset

        self.floor, scatter = _white_floor(offset / self.nyquist, self.power)
        noise = self._coloured(self.floor)
        clear = self.power > noise * (MARGIN + SIGNIFICANT * scatter / (self.floor or 1))
        # If nothing stands out of the noise, all frequencies have to be kept.
        self.signal = np.where(clear, self.power - noise, 0) if clear.any() else self.power

    def _on_even_times(self, even: np.ndarray) -> np.ndarray:
        """Some sensors' readings without gaps, shifted so that `centre` is at frequency zero."""
        times = self.record.times
        values = self.record.values[:, self._some] + 0j
        if self.record.data.part == "intensity":  # its mean would drown the beats between the modes
            values -= np.nanmean(values, axis=0)
        if self.centre:
            values = values * np.exp(1j * self.centre * times)[:, None]
        if self.even and not np.isnan(values).any():
            return values
        columns = zip(values.T, ~np.isnan(values.T), strict=True)
        return np.transpose([np.interp(even, times[known], own[known]) for own, known in columns])

    def _coloured(self, floor: float) -> np.ndarray | float:
        """The noise's power, where it is above the white floor alike on both sides of zero."""
        # The test needs an axis that is nearly symmetric about zero.
        if self.record.data.part != "complex" or abs(self.centre) > self.nyquist / 10:
            return floor
        width = 2 * SMOOTH + 1
        smooth = np.convolve(np.pad(self.power, SMOOTH, "edge"), np.ones(width), "valid") / width
        both = np.minimum(smooth, np.interp(-self.frequency, self.frequency, smooth))

        # Near zero the signal itself may lie on both sides, blurred by the window and the average.
        distance = np.abs(self.frequency)
        near = distance < abs(self.lowest) + (SMOOTH / 2 + 3) * self.resolution
        slow = ~near & (distance < 0.2 * self.nyquist)  # where electronics put their colour
        if not slow.any() or not np.median(both[slow]) > COLOURED * floor:
            return floor
        nearest = both[~near][distance[~near].argmin()]
        return np.maximum(np.where(near, nearest, MARGIN * both), floor)

    @cached_property
    def mass_shares(self) -> np.ndarray:
        """The share of the field at each frequency. A mode's squared flux grows like its μ."""
        data = self.record.data
        mass = self.signal
        if data.quantity == "flux" and data.part != "intensity":
            mass = mass / np.maximum(np.abs(self.frequency - self.lowest), self.resolution)
        return mass / mass.sum()

    def beyond(self, frequency: float) -> float:
        """The relative L² size of the part of the field above a frequency."""
        return float(np.sqrt(self.mass_shares[self.frequency > frequency].sum()))

    def top(self, lost: float) -> float:
        """The frequency above which a relative L² size of at most `lost` lies."""
        tail = np.cumsum(self.mass_shares[::-1])[::-1]
        return float(self.frequency[tail > lost**2][-1])

    def bottom(self, lost: float) -> float:
        """The frequency below which a relative L² size of at most `lost` lies."""
        return float(self.frequency[np.cumsum(self.mass_shares) > lost**2][0])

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

    @cached_property
    def _weights(self) -> np.ndarray:
        """For each run of samples, the filter of norm 1 that passes least of the signal.

        It minimises Σₖ powerₖ |Σⱼ wⱼ exp(−i μₖ tⱼ)|², and passes white noise unchanged.
        """
        times = self.record.times
        taps = min(TAPS, len(times) // 2)
        offsets = sliding_window_view(times, taps)[: 1 if self.even else None]
        occupied = np.flatnonzero(self.signal)
        bins = np.array_split(occupied, min(SIGNAL_BINS, len(occupied)))
        power = np.array([self.signal[b].sum() for b in bins])
        centre = np.array([self.signal[b] @ self.frequency[b] for b in bins]) / power
        weights = np.empty(offsets.shape, complex)
        chunks = len(offsets) // 2000 + 1  # to bound the memory
        for chunk in np.array_split(np.arange(len(offsets)), chunks):
            lag = offsets[chunk] - offsets[chunk, :1]
            waves = np.exp(-1j * centre[:, None] * lag[:, None]) * np.sqrt(power)[:, None]
            weights[chunk] = np.linalg.eigh(waves.conj().swapaxes(1, 2) @ waves)[1][..., 0]
        return weights

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        taps = self._weights.shape[1]
        runs = sliding_window_view(values, taps, axis=0).swapaxes(1, 2)
        noise = (self._weights[:, None] @ runs)[:, 0]
        has_gap = np.isnan(noise)  # such runs count as zero, and the others make up for them
        noise = np.where(has_gap, 0, noise) / np.sqrt(np.maximum(1 - has_gap.mean(0), 1e-3))
        return np.pad(noise, ((taps // 2, taps - 1 - taps // 2), (0, 0)), mode="edge")

    @cached_property
    def noise_samples(self) -> np.ndarray:
        """Values with the noise's variance at every time and sensor, and next to no signal."""
        return self._filtered(self.record.values)

    @cached_property
    def noise(self) -> float:
        """The noise's root mean square, relative to the data's."""
        values = np.ascontiguousarray(self.record.values[:, self._some])
        squares = np.mean(np.abs(self._filtered(values)) ** 2) / np.nanmean(np.abs(values) ** 2)
        return float(np.sqrt(min(squares, 1)))


def _periodogram(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Rising frequencies μ of exp(−iμt), and the columns' mean power there."""
    window = np.hanning(len(values) + 2)[1:-1]
    # Padding puts two points into each resolved interval of frequency.
    transform = fft.fft(values.T * window, fft.next_fast_len(2 * len(values)))
    frequency = -2 * np.pi * fft.fftfreq(transform.shape[1], step)
    order = np.argsort(frequency)
    return frequency[order], (transform.real**2 + transform.imag**2).mean(0)[order]


def _white_floor(share_of_nyquist: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The median power on the quieter side of zero, and the power's standard deviation there."""
    low, high = FLOOR_BAND
    sides = [power[(low < x) & (x < high)] for x in (share_of_nyquist, -share_of_nyquist)]
    quieter = min(sides, key=np.median)
    floor = float(np.median(quieter))
    return floor, DEVIATION_PER_MEDIAN * float(np.median(np.abs(quieter - floor)))
