"""A fit to frames, in the terms in which every solver answers. All of it is collective."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from nls_fem.discrete.evolution import Waves
from nls_fem.discrete.outcome import Diagnostics, Errors, Estimate, Outcome, Symptoms
from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import squared_wavenumbers
from nls_fem.forward import detector, unknowns
from nls_fem.instrument import beam
from nls_fem.instrument.frames import Frames
from nls_fem.instrument.residuals import allowance
from nls_fem.instrument.view import View
from nls_fem.settings.thresholds import DOUBTFUL, PREDICTION_TO_ERROR
from nls_fem.settings.values import Choice
from nls_fem.wideband.box import Box
from nls_fem.wideband.canvas import canvas
from nls_fem.wideband.summary import Summary

PICTURE = 160  # bins across the frames that the report shows, at most


def outcome_of(shot: Shot, box: Box, found: Summary, seconds: float) -> Outcome:
    view, length = shot.view, shot.view.scales.length
    # Where nothing but the frames places the field, it lies where the first of them shows it.
    shift = (
        found.parameters["drift"][0] if box.movable and "drift" in found.parameters else np.zeros(2)
    )
    axes = [
        replace(axis, low=(axis.low + float(by)) * length, length=axis.length * length)
        for axis, by in zip(found.axes, shift, strict=True)
    ]
    window = box.window(view) * length
    domain, space, size = canvas(shot.task, box.is_domain, window, found.shown_wavenumber / length)
    waves = Waves(axes, found.rates, found.knots, found.envelopes, view.duration, window, space)
    drift = view.displacements + (found.parameters.get("drift", shift) - shift) * length
    corners = np.array([(x, y, 0) for x in view.bounds[:, 0] for y in view.bounds[:, 1]]) * length
    estimate = Estimate(
        domain=domain,
        space=space,
        evolution=waves,
        discrete=None,
        band=(0.0, float(box.equation.frequency(np.array(found.wavenumber), view.scales))),
        sensors=corners,
        observed=np.zeros(len(domain.wall.nodes), bool),
        status="converged" if found.converged else "stalled",
        relative_change=found.changes,
        residual=found.misfits,
        fitted={"modes": found.modes, "gradients": found.gradients} | _fitted(view, found, drift),
        phase_known=view.data.part != "intensity",
        predict=partial(_predicted_frames, view, waves, found, drift, box.equation.open),
    )
    how = "predicts best the frame that was left out" if found.left_out is not None else "fits best"
    choices = {
        "wavenumber": Choice(found.wavenumber / length, f"the band that {how}"),
        "degree": Choice(space.element.basix_element.degree, "of the mesh that shows the field"),
        "size": Choice(size, "of the mesh that shows the field"),
    }
    return Outcome(estimate, _diagnostics(shot, box, found, waves), choices, seconds)


def _fitted(view: View, found: Summary, drift: np.ndarray) -> dict[str, Any]:
    parameters = found.parameters
    fitted: dict[str, Any] = {}
    if "q" in parameters:
        fitted |= unknowns.q().report(parameters["q"], found.deviations["q"], 1.0)
    if "exposure" in parameters:
        fitted["exposure"] = np.exp(parameters["exposure"])
    if "background" in parameters:
        fitted["background"] = view.levels + view.unit * parameters["background"][:, 0]
    return fitted | ({"drift": drift} if "drift" in parameters else {})


def _diagnostics(shot: Shot, box: Box, found: Summary, waves: Waves) -> Diagnostics:
    view, misfit, images = shot.view, found.misfit, shot.view.data.are_images
    unresolved = found.unresolved if found.limited else min(found.unresolved, found.training)
    beyond_reach = unresolved * found.limited
    failed = misfit.exceeds(allowance(2, "field", truncated_in_time=False) + beyond_reach)
    total, excess = (math.sqrt(np.mean(e**2)) for e in (found.errors, found.excesses))
    failed |= excess > DOUBTFUL + beyond_reach
    noise = math.sqrt(max(total**2 - excess**2, 0))
    figures = {"noise": noise, "misfit": total, "excess_misfit": excess, "unresolved": unresolved}
    symptoms: Symptoms = {}
    if found.limited:
        symptoms["detail"] = {
            "outside": unresolved,
            "wavenumber": found.wavenumber / view.scales.length,
        }
    if found.left_out is None:
        symptoms["unchecked"] = {"frames": len(view.times), "part": view.data.part}
        wrong = 1.0 if view.data.part == "intensity" else misfit.field_error(failed)
    else:
        figures["prediction_error"] = found.prediction
        wrong = PREDICTION_TO_ERROR * max(found.prediction, excess) * (failed or images)
        symptoms["prediction"] = _about_prediction(shot, box, found, failed)
    if not failed:
        symptoms["frames spread"] = {"error": found.spread, "images": images}
    grid = [axis.grid(n) for axis, n in zip(waves.axes, found.variance.shape, strict=True)]
    owned = waves.space.dofmap.index_map.size_local
    x = waves.space.tabulate_dof_coordinates()[:owned, :2]
    variance = interpolate.interpn(grid, found.variance, x, "nearest", False, None)
    inside = np.all((x >= waves.window[0]) & (x <= waves.window[1]), axis=1)
    bins = [centres * view.scales.length for centres in found.centres]
    clock = view.data.times[view.samples]
    return Diagnostics(
        errors=Errors(found.spread, beyond_reach if failed else unresolved, wrong),
        figures=figures,
        symptoms=symptoms,
        record=view,
        curves=_pictures(found, bins, clock),
        std=np.sqrt(variance) * inside if found.spread else None,
        misfit=misfit,
        fits=not failed,
        predicted=Frames(
            bins[0], bins[1], clock, found.fitted, "The predicted data", part=view.data.part
        ),
    )


def _about_prediction(shot: Shot, box: Box, found: Summary, failed: bool) -> dict[str, Any]:
    """The error in the frame that was left out, and the figures that hint at its cause."""
    view, equation = shot.view, box.equation
    assert found.left_out is not None
    labels = [view.data.labels[k] for k in view.samples]
    energy = np.abs(found.envelopes[0].astype(complex)) ** 2
    squares = squared_wavenumbers(found.axes).ravel()
    typical = math.sqrt(energy @ squares / (energy.sum() + 1e-300)) / view.scales.length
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
    view: View, waves: Waves, found: Summary, drift: np.ndarray, open_space: bool
) -> Frames:
    """What every pixel would read, with each frame's drift, exposure and background."""
    data, parameters = view.data, found.parameters
    stack = np.full(data.stack.shape, np.nan, data.stack.dtype)
    x = np.stack(np.meshgrid(data.x, data.y, indexing="ij"), -1).reshape(-1, 2)
    bins = np.array([(c[0], c[-1]) for c in found.centres]).T * view.scales.length
    for k, (sample, t) in enumerate(zip(view.samples, view.times, strict=True)):
        frame = detector.PARTS[data.part](waves.sample(x - drift[k], t), {}).value
        frame = frame * np.exp(parameters["exposure"][k] if "exposure" in parameters else 0)
        if "background" in parameters:
            within = np.clip(x - view.displacements[k], *bins)
            shapes = detector.smooth_shapes(np.vstack([bins, within]))[:, 2:]
            frame = frame + view.unit * parameters["background"][k] @ shapes
        if view.light != "beam":  # only a beam is known to be dark outside its window
            seen = (x - drift[k] >= waves.window[0]) & (x - drift[k] <= waves.window[1])
            frame = np.where(seen.all(1) | (not open_space), frame, np.nan)
        stack[sample] = frame.reshape(stack.shape[1:]) + beam.background(
            view.backgrounds[k], stack.shape[1:]
        )
    return Frames(data.x, data.y, data.times, stack, "The predicted data", part=data.part)
