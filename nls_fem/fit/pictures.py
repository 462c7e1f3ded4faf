"""The arrays from which a report shows a fit's measured and fitted data."""

from __future__ import annotations

import math

import numpy as np

from nls_fem.fit.frames import Binned
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Used
from nls_fem.fit.readings import Readings
from nls_fem.instrument.beam import block_means

PICTURE = 160  # bins across a frame, at most


def pictures(found: Fit, training: Used | None) -> dict[str, np.ndarray]:
    """One camera gets a picture of each frame. Other sets each get one of their worst time."""
    problem, first = found.problem, found.problem.sets[0]
    shot, training = problem.shot, training or problem.everything
    curves = {}
    if shot.is_series:
        low = 0.0 if first.part == "intensity" else shot.lowest
        curves = shot.spectrum.curves((low, low + problem.space.limit))
    if not (shot.others or isinstance(first, Binned)):
        return curves
    if (
        isinstance(first, Binned)
        and not shot.others
        and first.shows_field
        and len(first.shape) == 2
    ):
        measured, fitted, extent = _frames(first, found.evaluation.readings[0])
        return {
            "frames_measured": measured,
            "frames_fitted": fitted,
            "frames_extent": extent,
            "frames_times": first.clock,
            "frames_errors": found.errors[0],
            "frames_left_out": np.array(-1 if training[0].all() else training[0].argmin()),
        }
    for number, (own, readings, weighting) in enumerate(found.sets()):
        errors = own.errors(readings, weighting.misfit)[0]
        shown = _of_set(own, readings, int(errors.argmax()))
        shown |= {"error": errors.max(), "name": np.array(own.shot.data.name)}
        shown["left_out"] = np.array(not training[number].any())
        curves |= {f"set{number}_{key}": value for key, value in shown.items()}
    return curves


def _frames(own: Binned, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The measured and the fitted frames with at most two axes, and the ends of those."""
    size, axes = math.ceil(max(own.shape) / PICTURE), len(own.shape)
    pair = (own.as_frames(values) for values in (np.where(own.present, own.data, np.nan), readings))
    measured, fitted = (
        block_means(frames.mean(3) if axes == 3 else frames, size if axes > 1 else 1)
        for frames in pair
    )
    return measured, fitted, np.ravel([x[[0, -1]] * own.view.length for x in own.centres[:2]])


def _of_set(own: Readings, readings: np.ndarray, worst: int) -> dict[str, np.ndarray]:
    """One frame, or the series of the loudest sensor."""
    if isinstance(own, Binned):
        measured, fitted, extent = _frames(own, readings)
        axes, time = np.array([*own.view.data.axes][:2]), own.clock[worst]
        return {
            "measured": measured[worst],
            "fitted": fitted[worst],
            "extent": extent,
            "axes": axes,
            "time": time,
        }
    loudest = np.sum(np.abs(own.data) ** 2, axis=0).argmax()
    unit = own.unit / own.shot.record.factor
    measured = np.where(own.present, own.data, np.nan)[:, loudest] * unit
    return {
        "measured": measured,
        "fitted": readings[:, loudest] * unit,
        "extent": own.clock[[0, -1]],
        "axes": np.array(["t"]),
    }
