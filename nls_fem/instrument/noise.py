"""The noise of each reading, from a residual: by sensor, by the size of the signal, and spikes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # which loads ndimage on first use

from nls_fem.instrument.faults import SERIES, median, thinned
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest, Misfit

OWN_LEVEL = 100  # samples from which a sensor gets a level of its own
FLOOR = 3e-4  # of the readings' size: the model is no better, even for clean data
# Squared deviations beyond which a reading counts for less. Gaussian noise has 1e-4 of its
# samples there.
OUTLYING = {"complex": 9.0, "real": 15.0, "intensity": 15.0}
MEDIAN_SQUARE = {"complex": 0.693, "real": 0.455, "intensity": 0.455}  # of noise of variance 1
BINS = 8  # of the signal's size


@dataclass(frozen=True, eq=False)
class Weighed:
    """What a residual says of the noise. The arrays are times × sensors."""

    variance: np.ndarray
    weights: np.ndarray  # one over the variance of a real number, or less for an outlier
    misfit: Misfit  # the test of fit under those


def weigh(
    record: ScreenedData,
    residual: np.ndarray,
    predicted: np.ndarray,
    test: FitTest,
    fitted: float,
    offsets: np.ndarray | float,
) -> Weighed:
    """Weigh a record's first samples. `fitted` counts the fit's real degrees of freedom."""
    present = np.isfinite(record.values[: len(residual)])
    part = record.data.part
    variance = _variances(record, residual, predicted, present)
    reals = 2 if part == "complex" else 1  # in a reading
    # A spike counts for less the farther out it lies.
    weights = present * reals / np.maximum(variance, np.abs(residual) ** 2 / OUTLYING[part])
    root = np.sqrt(weights / reals)
    signal = np.where(present, root * (predicted - offsets - residual), np.nan)
    return Weighed(variance, weights, test(root * residual, signal, fitted))


def coherent_profile(residual: np.ndarray) -> np.ndarray:
    """When a residual is smooth in time, as a misfit is and noise is not. The mean is 1.

    Under a strong damping, the waves beyond the band fill the record's beginning alone. A fit that
    weighed it like the rest would bend the dispersion relation to reach them.
    """
    products = np.mean(residual[1:] * residual[:-1].conj(), axis=1)
    if len(products) < SERIES:
        return np.ones(len(residual))
    profile = np.abs(scipy.ndimage.gaussian_filter1d(products, SERIES / 4)) + 1e-300
    return np.r_[profile[0], profile] / profile.mean()


def _variances(
    record: ScreenedData, residual: np.ndarray, predicted: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """The mean squared modulus of each reading's noise. The arrays are times × sensors."""
    part = record.data.part
    squares = np.where(present, np.abs(residual) ** 2, np.nan)
    floor = FLOOR**2 * np.mean(np.abs(predicted) ** 2) + 1e-300
    if record.sigma is None:
        shape = _growth(np.abs(predicted) ** 2, squares / (_levels(squares, part) + floor), part)
    else:
        shape = record.sigma[: len(residual)] ** 2
    levels = _levels(squares / shape, part)
    if record.sigma is not None:  # the user's, unless a sensor is plainly worse
        levels = np.where(levels > 1.5, levels, 1.0)
    return shape * levels + floor


def _levels(squares: np.ndarray, part: str) -> np.ndarray:
    """Each column's mean without its outliers; that of all, where it has few entries."""

    def mean(columns: np.ndarray) -> np.ndarray:
        usual = median(thinned(columns, 300)) / MEDIAN_SQUARE[part]
        capped = np.minimum(columns, 2 * OUTLYING[part] * usual)
        return np.nansum(capped, axis=0) / np.maximum(np.isfinite(columns).sum(0), 1)

    pooled = mean(squares.reshape(-1, 1))
    counts = np.isfinite(squares).sum(0)
    if counts.max() < 16:
        return np.broadcast_to(pooled, len(counts))
    own = mean(squares)
    return np.where((counts >= OWN_LEVEL) | (own > 3 * pooled), own, pooled)


def _growth(size: np.ndarray, squares: np.ndarray, part: str) -> np.ndarray:
    """How the noise grows with the signal, as shot noise does; 1 if it does not."""
    some = np.flatnonzero(np.isfinite(squares))
    some = some[:: len(some) // 20_000 | 1]
    if len(some) < 50 * BINS:
        return np.ones(size.shape)
    order = some[np.argsort(size.flat[some])]
    # The few brightest readings carry most of the signal, so their bins are the narrowest.
    ends = (len(order) * (1 - np.geomspace(1, max(0.01, 40 / len(order)), BINS)[1:])).astype(int)
    bins = np.split(order, ends)
    sizes = [size.flat[members].mean() for members in bins]
    levels = np.array([_levels(squares.flat[members][:, None], part)[0] for members in bins])
    if not levels[-3:].mean() > 2 * levels[0]:
        return np.ones(size.shape)
    levels = np.maximum.accumulate(np.maximum(levels, 0.01 * levels[-3:].mean()))
    return np.interp(size, sizes, levels) / levels.mean()
