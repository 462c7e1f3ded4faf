"""Faults of a camera's counts: mosaics, stamps, and wrapped, saturated and hot pixels.

A stack is frames × two axes.
"""

from __future__ import annotations

import numpy as np
import scipy  # which loads ndimage on first use

HOT = 8.0  # standard deviations of the noise by which a hot pixel stands out, at the least
BORDER = 2  # rows or columns, within which a camera may stamp a counter or a clock
MOSAIC = 0.05  # the least contrast between a colour sensor's filters that is looked for
FEWEST_CELLS = 16  # of 2 × 2 lit pixels, from which a mosaic can be told
FEWEST_LEVELS = 16  # a frame with no more values, such as a computed top hat, has no end of range


def one_colour(stack: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns under a mosaic's clearest filter, or all if there is no mosaic.

    The filter [1, 2, 1] / 4 along both axes removes any pattern of period two. With a mosaic, each
    of a cell's four pixels stands in its own ratio to what is left.
    """
    image = stack.mean(0)[: stack.shape[1] // 2 * 2, : stack.shape[2] // 2 * 2]
    smooth = scipy.ndimage.correlate(image, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="mirror")
    inner = smooth[BORDER + 1 : -BORDER - 1, BORDER + 1 : -BORDER - 1]
    everything = slice(None), slice(None)
    if not np.isfinite(inner).any():
        return everything
    light = smooth - max(np.nanmin(inner), 0)
    lit = light > 0.1 * (np.nanmax(inner) - np.nanmin(inner))
    contrast = np.divide(image - smooth, light, out=np.full(image.shape, np.nan), where=lit)
    places = [(slice(i, None, 2), slice(j, None, 2)) for i in (0, 1) for j in (0, 1)]
    cells = np.array([contrast[place].ravel() for place in places])
    cells = cells[:, np.isfinite(cells).all(0)]
    if cells.shape[1] < FEWEST_CELLS:
        return everything
    dimmest, *_, clearest = np.argsort(np.median(cells, axis=1))
    gaps = cells[clearest] - cells[dimmest]
    low, usual, high = np.quantile(gaps, [0.16, 0.5, 0.84])
    chance = HOT * (high - low) / 2 / np.sqrt(len(gaps))
    return places[clearest] if usual > max(MOSAIC, chance) else everything


def blank_stamps(stack: np.ndarray) -> list[str]:
    """Blank, in place, the border's pixels that lie above the sensor's range. Returns a note.

    That range is known if the inner pixels saturate. Otherwise a stamp passes for hot pixels.
    """
    inner = stack[:, BORDER:-BORDER, BORDER:-BORDER]
    if not np.isfinite(inner).any():
        return []
    beyond = stack > np.nanmax(inner)
    if not (beyond.any() and saturated(inner).any()):
        return []
    stack[beyond] = np.nan
    return ["Pixels at the border exceed the sensor's range, as a stamp does, and were left out."]


def unwrap(stack: np.ndarray) -> list[str]:
    """Mend, in place, negative counts that an unsigned type has wrapped round. Returns a note.

    They lie just under a power of two, and beside dark pixels, which truly bright ones do not.
    """
    top = np.nanmax(stack)
    for span in (2.0**8, 2.0**16, 2.0**32):
        if not span * 15 / 16 <= top <= span:
            continue
        near_top = stack >= span * 15 / 16
        dark = stack < span / 16
        beside_dark = np.any([np.roll(dark, by, axis) for by in (1, -1) for axis in (1, 2)], axis=0)
        wrapped = near_top & beside_dark
        hot_pixels = np.all(stack[wrapped] == top) and wrapped.mean() < 0.01
        if wrapped.sum() < 0.3 * near_top.sum() or hot_pixels:
            continue
        for edge, frame in zip(wrapped, stack, strict=True):  # from a patch's edge to all of it
            edge[:] = scipy.ndimage.binary_propagation(edge, mask=frame >= span * 3 / 4)
        stack[wrapped] -= span
        return [
            f"{wrapped.sum()} counts had wrapped round below zero, as they do when a dark level is "
            "subtracted in an unsigned type. They were made negative again."
        ]
    return []


def saturated(stack: np.ndarray) -> np.ndarray:
    """A mask of the pixels at the largest value, if far more have it than the values just below."""
    top = np.nanmax(stack)
    at_top = stack == top
    levels, counts = np.unique(stack[(stack > 0.9 * top) & ~at_top], return_counts=True)
    usual = counts[-8:].mean() if len(levels) else 0.0
    graded = len(levels) >= 8 or len(np.unique(stack[:, ::3, ::3])) > FEWEST_LEVELS
    return at_top & (graded and at_top.sum() > 8 + 4 * usual)


def hot(frame: np.ndarray) -> np.ndarray:
    """A mask of the pixels that lie far outside the range of most of their eight neighbours.

    No wave that the pixels resolve can do that. The two highest and the two lowest neighbours are
    not counted, so that pairs and lines of bad pixels are found too.
    """
    steps = np.abs(np.diff(frame[:: len(frame) // 100 + 1], axis=1))
    steps = steps[np.isfinite(steps)]
    noise = np.mean(np.minimum(steps, np.quantile(steps, 0.99))) if steps.size else 0.0
    padded = np.pad(frame, 1, "reflect")
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    i, j = np.nonzero(np.abs(frame - around / 4) > HOT * noise / 2)
    ring = [padded[i + a, j + b] for a in range(3) for b in range(3) if (a, b) != (1, 1)]
    low, high = np.sort(ring, axis=0)[[2, 5]]
    found = np.zeros(frame.shape, bool)
    found[i, j] = np.maximum(frame[i, j] - high, low - frame[i, j]) > HOT * noise + 6 * (high - low)
    return found
