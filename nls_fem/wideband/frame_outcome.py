"""A fit to frames, in the terms in which every solver answers. All of it is collective."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from nls_fem.discrete.outcome import Diagnostics, Errors, Estimate, Outcome, Symptoms
from nls_fem.discrete.solving import Shot
from nls_fem.forward import detector, unknowns
from nls_fem.instrument import beam
from nls_fem.instrument.frames import Frames
from nls_fem.instrument.residuals import allowance
from nls_fem.instrument.view import View
from nls_fem.settings.thresholds import DOUBTFUL, PREDICTION_TO_ERROR
from nls_fem.settings.values import Choice
from nls_fem.wideband.box import Box
from nls_fem.wideband.canvas import with_mesh_error
from nls_fem.wideband.cost import Ceiling
from nls_fem.wideband.mesh import MeshService
from nls_fem.wideband.solution import Solution, estimate_of
from nls_fem.wideband.summary import Summary, hides_tilt

CHANCE = 1e-3  # that a camera which only shakes moves so evenly, under which that is a tilt
PICTURE = 160  # bins across the frames that the report shows, at most


def outcome_of(
    shot: Shot, box: Box, summary: Summary, service: MeshService, top: Ceiling
) -> Outcome:
    view, length, found = shot.view, shot.view.scales.length, summary.solution
    # Where nothing but the frames places the field, it lies where the first of them shows it.
    shift = (
        found.parameters["drift"][0] if box.movable and "drift" in found.parameters else np.zeros(2)
    )
    drift = view.displacements + (found.parameters.get("drift", shift) - shift) * length
    corners = np.array([(x, y, 0) for x in view.bounds[:, 0] for y in view.bounds[:, 1]]) * length
    own = {"sensors": corners, "phase_known": view.data.part != "intensity"}
    estimate, std, choices = estimate_of(
        shot.task, box, found, service, shift, fitted=_fitted(view, found, drift), **own
    )
    predict = partial(_predicted_frames, view, estimate, summary, drift, box)
    how = (
        "predicts best the frame that was left out" if summary.left_out is not None else "fits best"
    )
    choices = {"wavenumber": Choice(found.wavenumber / length, f"the band that {how}")} | choices
    diagnostics = replace(_diagnostics(shot, box, summary, top, drift), std=std)
    diagnostics = with_mesh_error(shot.task, estimate, diagnostics)
    return Outcome(replace(estimate, predict=predict), diagnostics, choices, 0.0)


def _fitted(view: View, found: Solution, drift: np.ndarray) -> dict[str, Any]:
    parameters = found.parameters
    fitted: dict[str, Any] = {}
    if "q" in parameters:
        fitted |= unknowns.q().report(parameters["q"], found.deviations["q"], 1.0)
    if "exposure" in parameters:
        fitted["exposure"] = np.exp(parameters["exposure"])
    if "background" in parameters:
        fitted["background"] = view.levels + view.unit * parameters["background"][:, 0]
    return fitted | ({"drift": drift} if "drift" in parameters else {})


def _diagnostics(
    shot: Shot, box: Box, found: Summary, top: Ceiling, drift: np.ndarray
) -> Diagnostics:
    view, solution, images = shot.view, found.solution, shot.view.data.are_images
    misfit, unresolved = solution.misfit, solution.unresolved
    unresolved = unresolved if found.limited else min(unresolved, found.training)
    beyond_reach = unresolved * found.limited
    shrunk = solution.spread / 2  # the smooth residual that the prior itself leaves
    failed = misfit.exceeds(allowance(2, "field", truncated_in_time=False) + beyond_reach + shrunk)
    total, excess = (math.sqrt(np.mean(e**2)) for e in (found.errors, found.excesses))
    failed |= excess > DOUBTFUL + beyond_reach
    noise = math.sqrt(max(total**2 - excess**2, 0))
    figures = {"noise": noise, "misfit": total, "excess_misfit": excess, "unresolved": unresolved}
    symptoms: Symptoms = {}
    if found.limited:
        symptoms["detail"] = {
            "outside": unresolved,
            "wavenumber": solution.wavenumber / view.scales.length,
            "limit": (top.cause, top.cure),
        }
    if found.left_out is None:
        symptoms["unchecked"] = {"frames": len(view.times), "part": view.data.part}
        wrong = 1.0 if view.data.part == "intensity" else misfit.field_error(failed)
    else:
        figures["prediction_error"] = found.prediction
        wrong = PREDICTION_TO_ERROR * max(found.prediction, excess) * (failed or images)
        symptoms["prediction"] = _about_prediction(shot, box, found, failed)
    if not failed:
        symptoms["frames spread"] = {"error": solution.spread, "images": images}
    tilt = 0.0
    if hides_tilt(box, view) and "drift" in set(shot.unknown) - set(shot.task.method.unknown):
        tilt, scatter = _tilt(view, drift)
        symptoms["tilt"] = {"error": tilt, "scatter": scatter}
    if found.ambiguity > wrong:  # under a model that is off by more, any change fits as well
        symptoms["apart"] = {"error": found.ambiguity}
    unseen = math.hypot(beyond_reach if failed else unresolved, view.cropped)
    bins = [centres * view.scales.length for centres in found.centres]
    clock = view.data.times[view.samples]
    return Diagnostics(
        errors=Errors(solution.spread, unseen, wrong, ambiguity=math.hypot(tilt, found.ambiguity)),
        figures=figures,
        symptoms=symptoms,
        record=view,
        curves=_pictures(found, bins, clock),
        misfit=misfit,
        fits=not failed,
        predicted=Frames(
            bins[0], bins[1], clock, found.fitted, "The predicted data", part=view.data.part
        ),
    )


def _tilt(view: View, drift: np.ndarray) -> tuple[float, float]:
    """What the field lacks if an even drift is its tilt, and the pixels by which frames stray."""
    times, drift = view.times - view.times.mean(), (drift - drift.mean(0)) / view.scales.length
    if len(times) < 3:
        return 0.0, 0.0
    speed = times @ drift / (times @ times)
    rest = np.sum((drift - np.outer(times, speed)) ** 2) / (len(times) - 2)
    by_chance = special.fdtrc(
        2, 2 * len(times) - 4, speed @ speed * (times @ times) / (rest + 1e-30)
    )
    x, y = (np.exp(0.5j * v * x) for v, x in zip(speed, view.x, strict=True))  # the speed is 2 k
    light = np.nan_to_num(view.values[0])
    error = math.sqrt(max(2 - 2 * abs(x @ light @ y / light.sum()), 0))
    return error * float(by_chance < CHANCE), math.sqrt(rest) / float(view.pitch.mean())


def _about_prediction(shot: Shot, box: Box, found: Summary, failed: bool) -> dict[str, Any]:
    """The error in the frame that was left out, and the figures that hint at its cause."""
    view, equation = shot.view, box.physics.stated
    assert found.left_out is not None
    labels = [view.data.labels[k] for k in view.samples]
    typical = found.solution.typical_wavenumber / view.scales.length
    light = np.nansum(view.values.real, axis=(1, 2))
    return {
        "error": found.prediction,
        "training": found.training,
        "strict": failed and not view.data.are_images,
        "label": labels[found.left_out],
        "frames": dict(zip(labels, found.excesses.tolist(), strict=True)),
        "walled_window": shot.task.in_camera_window and not equation.open,
        "sine": typical * (equation.wavelength or 0) / 2 / math.pi * equation.paraxial,
        "spreading": found.divergence / view.wavenumber(0.6) if found.divergence else 1.0,
        "saturated": float(
            np.max(np.nansum(view.values.real * view.saturated, axis=(1, 2)) / light)
        ),
        "unknown": shot.unknown,
    }


def _pictures(found: Summary, bins: list[np.ndarray], clock: np.ndarray) -> dict[str, np.ndarray]:
    """What the report shows of the frames."""
    size = math.ceil(max(found.measured.shape[1:]) / PICTURE)
    return {
        "frames_measured": beam.block_means(found.measured, size),
        "frames_fitted": beam.block_means(found.fitted, size),
        "frames_extent": np.array([(x[0], x[-1]) for x in bins]).ravel(),
        "frames_times": clock,
        "frames_errors": found.errors,
        "frames_left_out": np.array(-1 if found.left_out is None else found.left_out),
    }


def _predicted_frames(
    view: View, estimate: Estimate, found: Summary, drift: np.ndarray, box: Box
) -> Frames:
    """What every pixel would read, with each frame's drift, exposure and background."""
    data = view.data
    parameters = found.solution.parameters
    window = box.window * view.scales.length
    stack = np.full(data.stack.shape, np.nan, data.stack.dtype)
    x = np.stack(np.meshgrid(data.x, data.y, indexing="ij"), -1).reshape(-1, 2)
    bins = np.array([(c[0], c[-1]) for c in found.centres]).T * view.scales.length
    for k, (sample, t) in enumerate(zip(view.samples, view.times, strict=True)):
        frame = detector.PARTS[data.part](estimate.sample(x - drift[k], t), {}).value
        frame = frame * np.exp(parameters["exposure"][k] if "exposure" in parameters else 0)
        if "background" in parameters:
            within = np.clip(x - view.displacements[k], *bins)
            shapes = detector.smooth_shapes(np.vstack([bins, within]))[:, 2:]
            frame = frame + view.unit * parameters["background"][k] @ shapes
        if view.light != "beam":  # only a beam is known to be dark outside its window
            seen = (x - drift[k] >= window[0]) & (x - drift[k] <= window[1])
            frame = np.where(seen.all(1) | (not box.is_open), frame, np.nan)
        stack[sample] = frame.reshape(stack.shape[1:]) + beam.background(
            view.backgrounds[k], stack.shape[1:]
        )
    return Frames(data.x, data.y, data.times, stack, "The predicted data", part=data.part)
