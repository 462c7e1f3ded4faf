"""Find the light in a camera's frames: the background under it, and where it is in each frame."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy  # which loads ndimage on first use
from numpy.polynomial import legendre
from scipy import fft

THUMBNAIL = 200  # pixels across, at most, while the light is being looked for
DEGREE = 3  # of the polynomial that is taken for the background of a whole frame
TERMS = (DEGREE + 1) * (DEGREE + 2) // 2
# A beam only adds to the background, but the fringes of a hologram go both ways. The light fills
# the frame if the dark deviations have this share of the energy of the bright ones.
TWO_SIDED = 0.08
CORE = 0.1  # of a beam's peak: what lies above it gives the centre and the width
REACH = 5.0  # half the window over that width; a Gaussian's intensity there is 0.002 of its peak
SPARED = 4e-4  # the share of a field's light that a window may miss
CLEAR_PEAK = 8  # standard deviations by which a correlation's peak must stand out, to be believed


@dataclass(frozen=True, eq=False)
class Light:
    """Where the light is. All places are indices of pixels."""

    fills_frame: bool
    backgrounds: np.ndarray  # each frame's Legendre coefficients; zero if the light fills it
    centres: np.ndarray  # frames × 2
    reach: float  # from the centre to the edge of a window that holds the beam in every frame
    outside: np.ndarray  # the share of each frame's light that such a window misses


def block_means(stack: np.ndarray, size: int, fewest: float = 0.5, axes: int = 2) -> np.ndarray:
    """Means over square blocks in the last axes. NaN if under a share `fewest` is present."""
    if size == 1:
        return stack
    ends = [*stack.shape[:-axes], *(n // size * size for n in stack.shape[-axes:])]
    whole = stack[tuple(map(slice, ends))]

    def sums(values: np.ndarray) -> np.ndarray:
        for axis in range(values.ndim - axes, values.ndim):
            along = np.moveaxis(values, axis, 0)
            values = np.moveaxis(reduce(np.add, [along[k::size] for k in range(size)]), 0, axis)
        return values

    present = np.isfinite(whole)
    if present.all():
        return sums(whole) / size**axes
    count = sums(present.astype("f4"))
    count[count < fewest * size**axes] = np.nan
    with np.errstate(invalid="ignore"):
        return sums(np.where(present, whole, 0)) / count


def polynomials(shape: tuple[int, ...], degree: int) -> np.ndarray:
    """Products of Legendre's on a grid, up to a total degree: shapes × pixels."""
    x, y = (_legendre(pixels, degree).T for pixels in shape)
    return np.array([np.outer(x[i], y[j]).ravel() for i, j in _powers(degree)], "f4")


def background(coefficients: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One frame's background at all its pixels."""
    x, y = (_legendre(pixels, DEGREE) for pixels in shape)
    matrix = np.zeros((DEGREE + 1, DEGREE + 1))
    matrix[tuple(np.transpose(_powers(DEGREE)))] = coefficients
    return (x @ matrix).astype("f4") @ y.T.astype("f4")


def find_light(stack: np.ndarray, has_background: bool) -> Light:
    """Tell a beam on a dark ground from light that fills the frame, and follow either."""
    size = math.ceil(max(stack.shape[1:]) / THUMBNAIL)
    size = min(size, min(stack.shape[1:]) // 8)
    small = np.array([block_means(frame, size) for frame in stack])
    shapes = polynomials(small.shape[1:], DEGREE)
    backgrounds = np.array([_ground(frame.ravel(), shapes) for frame in small])
    light = np.nan_to_num(small - (backgrounds @ shapes).reshape(small.shape))
    standing = np.array([_above_noise(frame) for frame in light])
    dark, bright = (np.sum(np.maximum(sign * standing, 0) ** 2, axis=(1, 2)) for sign in (-1, 1))
    if np.median(dark / (bright + 1e-30)) > TWO_SIDED or not bright.all():
        centres = _registered(stack) + (np.array(stack.shape[1:]) - 1) / 2
        return Light(True, 0 * backgrounds, centres, math.inf, np.zeros(len(stack)))
    centres, reach, outside = _beams(np.maximum(standing, 0))
    if not has_background:
        backgrounds[:] = 0
    return Light(False, backgrounds, (centres + 0.5) * size - 0.5, reach * size, outside)


def _legendre(pixels: int, degree: int) -> np.ndarray:
    return legendre.legvander((np.arange(pixels) + 0.5) / pixels * 2 - 1, degree)


def _powers(degree: int) -> list[tuple[int, int]]:
    return [(i, total - i) for total in range(degree + 1) for i in range(total + 1)]


def _ground(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The polynomial that most pixels follow, by trimmed least squares from the darker ones."""
    some = np.flatnonzero(np.isfinite(values))
    some = some[:: len(some) // 4000 | 1]
    values = values[some].astype(float)
    shapes = shapes[:, some].astype(float)
    coefficients = np.zeros(len(shapes))
    kept = values <= np.median(values)
    for terms in (1, 3, 3, 6, 6, *[TERMS] * 5):  # the degree rises from 0 to DEGREE
        rows = shapes[:terms, kept]
        coefficients[:terms] = np.linalg.lstsq(rows @ rows.T, rows @ values[kept])[0]
        residual = values - coefficients @ shapes
        # Light can only raise a pixel, so those below the fit show how much the others may stray.
        spread = np.sqrt(np.sum(np.minimum(residual, 0) ** 2) / max(np.sum(residual < 0), 1))
        kept = residual <= 2.5 * spread + 1e-12 * np.abs(values).max()
    return coefficients


def _above_noise(light: np.ndarray) -> np.ndarray:
    """The frame, with zeros where it does not stand out of its noise, even when smoothed."""
    noise = np.median(np.abs(np.diff(light, axis=0))) / 0.954  # that median, for unit noise
    smooth = scipy.ndimage.gaussian_filter(light, 1.0)  # this leaves 0.28 of white noise
    return np.where(np.abs(smooth) > 4 * 0.28 * noise, light, 0)


def _beams(light: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The beam's centres, a common window's reach, and the shares of light that it misses.

    The window starts on the strongest spot, and grows with the width of what it holds, as in
    ISO 11146. So it takes in neighbouring lobes, but not a far ghost. A field keeps its mass, so
    far light that is the same share of every frame is taken in too.
    """
    cores = np.maximum(light - CORE * light.max((1, 2), keepdims=True), 0)
    places = np.indices(light.shape[1:]).reshape(2, -1)

    def moments(weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The centroid, and the standard deviation along the wider axis."""
        lit = np.flatnonzero(weights)
        share = weights.ravel()[lit] / weights.sum()
        centre = places[:, lit] @ share
        variances = (places[:, lit] - centre[:, None]) ** 2 @ share
        return centre, float(np.sqrt(variances.max() + 0.25))

    def distances(centre: np.ndarray) -> np.ndarray:
        return np.abs(places.T - centre).max(1).reshape(light.shape[1:])

    def missed(reach: float) -> np.ndarray:
        far = [distances(centre) > reach for centre, _ in found]
        return np.sum(light * far, axis=(1, 2)) / light.sum((1, 2))

    found = []
    for core in cores:
        spots, count = scipy.ndimage.label(core)
        strongest = 1 + np.argmax(scipy.ndimage.sum_labels(core, spots, range(1, count + 1)))
        found.append(moments(core * (spots == strongest)))
    for _ in range(4):
        reach = REACH * max(width for _, width in found)
        near = [distances(centre) <= reach for centre, _ in found]
        found = list(map(moments, cores * near))
    reach = REACH * max(width for _, width in found)
    outside = missed(reach)
    if outside.min() > SPARED and np.ptp(outside) < 0.5 * outside.min():
        found = list(map(moments, cores))  # of equal beams, any may be a frame's strongest
        while (outside := missed(reach)).max() > SPARED:
            reach *= 1.1
    return np.array([centre for centre, _ in found]), reach, outside


def _registered(stack: np.ndarray) -> np.ndarray:
    """Each frame's displacement from the first, for light that fills them.

    Fringes change sign with the distance, so plain correlation fails. The cross-spectrum of two
    frames is a real function times exp(i k·d). Its square has no such signs, and peaks at 2 d.
    """
    size = math.ceil(max(stack.shape[1:]) / 512)
    shape = [n // size for n in stack.shape[1:]]
    window = np.outer(*map(np.hanning, shape)).astype("f4")
    padded = [2 * n for n in shape]
    spectra = (
        fft.rfft2(np.nan_to_num(small - np.nanmean(small)) * window, padded)
        for small in (block_means(frame, size) for frame in stack)
    )
    steps = [np.zeros(2)]
    for before, after in itertools.pairwise(spectra):
        cross = after * before.conj()
        peaks = fft.irfft2(cross**2 / (np.abs(cross) + 1e-30) ** 1.75, padded)
        doubled = np.array(np.unravel_index(peaks.argmax(), peaks.shape))
        step = ((doubled + shape) % padded - shape) / 2 * size
        steps.append(step if peaks.max() > CLEAR_PEAK * peaks.std() else np.zeros(2))
    return np.cumsum(steps, axis=0)
