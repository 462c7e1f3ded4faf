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
    problem, first, shot = found.problem, found.problem.sets[0], found.problem.shot
    training = training or problem.everything
    curves = {}
    if shot.is_series:
        low = 0.0 if first.part == "intensity" else shot.lowest
        curves = shot.spectrum.curves((low, low + problem.space.limit))
    camera = first if isinstance(first, Binned) and not shot.others else None
    if camera is None and not shot.others:
        return curves
    if camera is not None and camera.shows_field and len(camera.shape) == 2:
        measured, fitted, extent = _frames(camera, found.evaluation.readings[0])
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
    axes = len(own.shape)
    size = math.ceil(max(own.shape) / PICTURE) if axes > 1 else 1

    def shown(values: np.ndarray) -> np.ndarray:
        frames = own.unit * values.reshape(-1, *own.shape)
        return block_means(frames.mean(3) if axes == 3 else frames, size)

    extent = np.ravel([x[[0, -1]] * own.view.length for x in own.centres[:2]])
    return shown(np.where(own.present, own.data, np.nan)), shown(readings), extent


def _of_set(own: Readings, readings: np.ndarray, worst: int) -> dict[str, np.ndarray]:
    """One frame, or the series of the loudest sensor."""
    if isinstance(own, Binned):
        measured, fitted, extent = _frames(own, readings)
        return {
            "measured": measured[worst],
            "fitted": fitted[worst],
            "extent": extent,
            "axes": np.array([*own.view.data.axes][:2]),
            "time": own.clock[worst],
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
