"""How much each frame and each of its bins counts, from what a fit leaves of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nls_fem.forward import detector
from nls_fem.forward.model import Part
from nls_fem.instrument.noise import FLOOR
from nls_fem.instrument.residuals import by_neighbours
from nls_fem.wideband.level import Weighting

if TYPE_CHECKING:
    from nls_fem.wideband.frame_level import FrameLevel

KNEES = 0.02, 30.0  # of a frame's peak: the range of the intensity at which the variance doubles


def weighting_for(level: FrameLevel, readings: np.ndarray, used: np.ndarray) -> Weighting:
    """The weighting of a mask of the frames, whose model gives these readings now.

    A frame's variance is its own white noise, and a share of its signal that is the same for all
    frames. That share stands for what the model misses.
    """
    present = level.present & used[:, None]
    transform: Part = detector.whole
    if level.part == "intensity":
        transform = detector.anscombe(_knees(level, readings, present))
    target = transform(level.data, {}).value
    residual = (transform(readings, {}).value - target) * present

    counts = np.maximum(present.sum(1), 1)
    whole = np.sum(np.abs(residual) ** 2, axis=1)
    shared = np.clip(level.shared(residual), 0, whole)
    signal = variation(target, level.present) + 1e-30
    missed = np.mean((shared / signal)[used]) + FLOOR**2
    variance = (whole - shared + missed * signal) / counts
    reals = 1 + (level.part == "complex")
    sums = (float(np.sum((a / variance)[used])) for a in (whole, shared, signal))
    fitted = min(2 * level.modes / reals, 0.5 * present.sum())
    misfit = by_neighbours(*sums, present.sum(), fitted)  # type: ignore[call-arg]
    weights = present * (reals / variance / max(misfit.level, 1e-3))[:, None].astype("f4")
    return Weighting(transform, target, weights, misfit)


def variation(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each frame's sum of squares about its mean."""
    mean = np.sum(values * present, axis=1) / np.maximum(present.sum(1), 1)
    return np.sum(np.abs(values - mean[:, None].astype(values.dtype)) ** 2 * present, axis=1)


def _knees(level: FrameLevel, readings: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each frame, a / b in the line a + b · intensity that its squared residual follows."""
    peaks = np.maximum(level.data.max(1, keepdims=True), 1e-12)
    brightness, ratios = np.maximum(readings, 0) / peaks, []
    for seen, x, residual in zip(present, brightness, readings - level.data, strict=True):
        bright = seen & (x > np.sum(x**2) / (2 * np.sum(x) + 1e-30))
        if bright.any() and (dark := seen & ~bright).any():
            (x0, y0), (x1, y1) = ((x[k].mean(), np.mean(residual[k] ** 2)) for k in (dark, bright))
            slope = max((y1 - y0) / (x1 - x0), 1e-30)
            ratios.append(np.clip(y0 / slope - x0, *KNEES))
    return (peaks * np.exp(np.mean(np.log(ratios or [KNEES[1]])))).astype("f4")
