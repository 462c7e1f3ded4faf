"""Cut the frequency axis into slices, each with the time signals that resonate there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nls_fem.discrete.basis import TimeBasis

# A slice at the height μ above the potential is WIDTH √μ wide, like the resonances that the wall
# broadens. With 3 there are a sixth more slices for as many CG steps; with 5, a sixth more steps.
WIDTH = 4.0
# Beyond the band, signals resonate ever less. The slices there are this much wider than the
# sharpest resonance, and end where that is so large a share of the height. At 0.1 CG steps double.
BEYOND, BLUNT = 1.3, 0.3
SLOW = 0.1  # of the band limit; slower signals share a slice. With 0.3 there are more CG steps
FAINTEST = 0.2  # of the largest weight in a slice; signals with less are left out of it
FASTER = 6.0  # the ratio of one slice of fast signals to the last; with 9 there are more CG steps
FAST_WEIGHT = 0.5  # the other slices hold the signals within the band too


@dataclass(frozen=True, eq=False)
class Slice:
    shift: float  # ω_j
    damping: float  # c_j
    signals: np.ndarray  # E_j without its phases: modes × the signals that resonate near ω_j


@lru_cache(maxsize=8)
def frequency_slices(
    basis: TimeBasis, lowest: float = 0.0, widening: float = 1.0
) -> tuple[Slice, ...]:
    """Slices from the potential's least value to beyond the band, then some for fast signals."""
    floor = np.pi / basis.duration  # the narrowest slice's width
    slices = []
    shift = lowest
    while True:
        sigma, signals = _singular(basis, shift)
        height = shift - lowest
        if sigma[0] > BLUNT * height and shift > basis.carrier + basis.cutoff / basis.duration:
            break
        width = max(widening * floor, BEYOND * sigma[0], widening * WIDTH * np.sqrt(height))
        weight = 2 * width**4 / (sigma**2 + width**2) ** 2
        keep = weight > FAINTEST * weight.max()
        slices.append(Slice(shift, width**2 / 6, signals[:, keep] * np.sqrt(weight[keep])))
        shift += 2 * width
    sigma, signals = _singular(basis, lowest)
    slowest = max(floor, SLOW * (basis.band[1] - lowest))
    speeds = slowest * FASTER ** np.round(np.log(np.maximum(sigma / slowest, 1)) / np.log(FASTER))
    for speed in np.unique(speeds):
        slices.append(Slice(lowest, speed**2, FAST_WEIGHT**0.5 * signals[:, speeds == speed]))
    return tuple(slices)


def phases(basis: TimeBasis) -> np.ndarray:
    """iⁿ. With these factors on the modes, Z is real, but for the small part that growth adds."""
    return np.array([1, 1j, -1, -1j])[np.arange(basis.size) % 4]


def _singular(basis: TimeBasis, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising singular values of Z − shift I, and its right singular vectors without phases."""
    shifted = (basis.z - shift * np.eye(basis.size)) * phases(basis)
    squares, vectors = np.linalg.eigh((shifted.conj().T @ shifted).real)  # faster than an SVD
    return np.sqrt(np.maximum(squares, 0)), vectors
