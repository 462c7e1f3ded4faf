"""Faults of a camera's counts: wrapped, saturated and hot pixels. Stacks are frames × two axes."""

from __future__ import annotations

import numpy as np
import scipy  # which loads ndimage on first use

HOT = 8.0  # standard deviations of the noise by which a hot pixel stands out, at the least


def unwrap(stack: np.ndarray) -> list[str]:
    """Mend, in place, negative counts that an unsigned type has wrapped round. Returns a note.

    They lie just under a power of two, and beside dark pixels, which truly bright ones do not.
    """
    top = np.nanmax(stack)
    for span in (2.0**8, 2.0**16, 2.0**32):
        if not span * 15 / 16 <= top <= span:
            continue
        high = stack >= span * 3 / 4
        low = stack < span / 16
        beside_dark = np.zeros_like(high)
        for axis in (1, 2):
            beside_dark |= np.roll(low, 1, axis) | np.roll(low, -1, axis)
        wrapped = (stack >= span * 15 / 16) & beside_dark
        hot_pixels = np.all(stack[wrapped] == top) and wrapped.mean() < 0.01
        if wrapped.sum() < 0.3 * np.sum(stack >= span * 15 / 16) or hot_pixels:
            continue
        patches = zip(wrapped, high, strict=True)
        wrapped = np.array(
            [scipy.ndimage.binary_propagation(edge, mask=area) for edge, area in patches]
        )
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
    # A frame with a few values only, such as a computed top hat, has no end of range.
    graded = len(np.unique(stack[:, ::3, ::3])) > 16 if len(levels) < 8 else True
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
