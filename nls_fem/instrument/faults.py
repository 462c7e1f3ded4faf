"""Find bad samples and bad sensors from the readings alone. Arrays are times × sensors."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

SERIES = 32  # samples from which a sensor's readings make a series in time, not a few frames
MARKERS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, -32768.0)
HUGE = 1e4  # times the usual size of a reading; a caustic at the wall reaches about 30
OVERFLOW = 1e30
STUCK = 4  # equal samples in a row
SPIKE = 9.0  # times the local median roughness; Gaussian noise gets there once in 10⁹ samples
LOUD = 4.0  # times the others' noise
FEWEST_COMPARED = 12  # sensors, from which each is compared with its neighbours


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced rows, and no more than `most`, for a statistic that need not see all."""
    return rows[:: len(rows) // most + 1]


def markers(values: np.ndarray) -> np.ndarray:
    """A logger's signs for a missing sample: round numbers, or numbers that no wave could give."""
    size = np.abs(values.real) + np.abs(values.imag)
    sample = size.ravel()[:: size.size // 20_000 | 1]
    sample = sample[(sample > 0) & (sample < OVERFLOW) & ~np.isin(sample, np.abs(MARKERS))]
    usual = np.quantile(sample, 0.9) if len(sample) else np.inf
    # A camera's frame may be dark nearly everywhere, so there only an overflow counts.
    found = size > (HUGE * usual if len(values) >= SERIES else OVERFLOW)
    # A digitiser's large counts can equal a marker by chance.
    are_counts = np.all(sample == np.round(sample)) and usual > 100
    if not are_counts and np.any(size >= min(map(abs, MARKERS))):
        found |= np.isin(values.real, MARKERS) | np.isin(values.imag, MARKERS)
    return found


def clipped(values: np.ndarray, part: str) -> np.ndarray:
    """Samples at a value where a sensor's range ends, or at which it sticks for a while."""
    found = np.zeros(values.shape, bool)
    present = np.isfinite(values[1:])
    for channel in (values.real, values.imag) if part == "complex" else (values,):
        same = (channel[1:] == channel[:-1]) & present
        for sensor in np.flatnonzero(same.any(0)):
            series = np.where(np.isnan(values[:, sensor]), np.nan, channel[:, sensor])
            levels, counts = np.unique(series[~np.isnan(series)], return_counts=True)
            if len(levels) < 4:
                continue
            if counts[-1] >= 3 * counts[-4:-1].mean() + 1:
                found[:, sensor] |= series == levels[-1]
            if counts[0] >= 3 * counts[1:4].mean() + 1 and part != "intensity":
                found[:, sensor] |= series == levels[0]
            # A digitiser's coarse steps repeat everywhere, and silence before the wave is no fault.
            if np.median(counts) == 1:
                run = np.cumsum(np.r_[False, ~same[:, sensor]])  # numbers the runs of equal samples
                stuck = (np.bincount(run)[run] >= STUCK) & (run > 0)
                found[:, sensor] |= stuck & (series != 0) if part == "intensity" else stuck
    return found


def roughness(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each sample's miss of the cubic through its four neighbours, scaled like the noise."""
    runs = np.lib.stride_tricks.sliding_window_view(times, 5)
    gaps = (runs[:, :, None] - runs[:, None]) / np.ptp(runs, axis=1)[:, None, None]
    weights = 1 / gaps.prod(2, where=~np.eye(5, dtype=bool))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    shape = len(runs), len(times)
    difference = sparse.diags_array(weights.T, offsets=range(5), shape=shape).tocsr()
    rough = np.abs((difference @ values.view(float)).view(values.dtype))
    return np.pad(rough, ((2, 2), (0, 0)), mode="edge")


def noise_levels(rough: np.ndarray, part: str) -> np.ndarray:
    """Each sensor's white noise, as a root mean square. Signal near Nyquist's limit adds to it."""
    median_of_unit_noise = 0.8326 if part == "complex" else 0.6745
    return median(thinned(rough, 400)) / median_of_unit_noise


def spikes(values: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Samples that stand far out of a series which is smooth around them."""
    found = np.zeros(values.shape, bool)
    typical = median(np.abs(thinned(values, 100)))
    floor = np.maximum(median(thinned(rough, 400)), 0.01 * typical)
    time, sensor = np.nonzero(rough > SPIKE * floor)

    def around(array: np.ndarray, reach: int) -> np.ndarray:
        first = np.clip(time - reach, 0, len(array) - 2 * reach - 1)
        return array[first + np.arange(2 * reach + 1)[:, None], sensor]

    # Noise that grows with the signal, and a front's arrival, are rough for many samples in a row.
    near = around(rough, 15)
    lone = rough[time, sensor] > SPIKE * np.maximum(median(near), 0.5 * median(near[-11:]))
    time, sensor = time[lone], sensor[lone]
    near = around(values, 3)
    centre = median(near.real) + 1j * median(near.imag)
    worst = np.fmax.reduce(np.abs(near - centre), initial=0)
    found[time, sensor] = np.abs(values[time, sensor] - centre) > 0.4 * worst
    return found


def loud(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Sensors with far more noise than the others, also for the size of their readings."""
    size = root_mean_squares(thinned(values, 400))
    usual, usual_ratio = np.quantile([noise, noise / size], 0.5, axis=1, method="lower")
    matters = noise > 0.05 * np.median(size)
    return matters & (noise > LOUD * usual) & (noise / size > LOUD / 2 * usual_ratio)


def at_odds(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among close sensors, those that oppose both neighbours, and those that follow neither."""
    if len(points) < FEWEST_COMPARED:
        return np.zeros(len(points), bool), np.zeros(len(points), bool)
    series = np.nan_to_num(thinned(values, 200)).T.copy().view(float)
    series /= np.maximum(np.linalg.norm(series, axis=1, keepdims=True), 1e-300)
    one, other = series[KDTree(points).query(points, [2, 3])[1].T]
    # The correlations of each sensor with its two nearest neighbours, and between those.
    first = np.einsum("st,st->s", series, one)
    second = np.einsum("st,st->s", series, other)
    between = np.einsum("st,st->s", one, other)
    close = (np.quantile(first, 0.2) > 0.5) & (between > 0.3)
    opposed = close & (np.maximum(first, second) < -0.4)
    return opposed, close & ~opposed & (np.maximum(np.abs(first), np.abs(second)) < 0.4 * between)


def median(values: np.ndarray) -> np.ndarray:
    """Of each column, skipping NaNs, and 0 if it has nothing else."""
    middle = np.maximum(np.isfinite(values).sum(0) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), middle[None], 0)[0])


def root_mean_squares(values: np.ndarray) -> np.ndarray:
    """Of each column, skipping NaNs, and 0 if it has nothing else."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    means = np.sum([np.einsum("ts,ts->s", part, part) for part in parts], axis=0) / len(values)
    gappy = np.isnan(means)
    squares = np.abs(values[:, gappy]) ** 2
    means[gappy] = np.nansum(squares, axis=0) / np.maximum(np.isfinite(squares).sum(0), 1)
    return np.sqrt(means)
