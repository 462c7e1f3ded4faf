"""A fit's answer on a mesh, in the terms in which every solver answers. All of it is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nls_fem.discrete.outcome import Comparison, Diagnostics, Estimate, Outcome, joined
from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import grid_points
from nls_fem.fit.canvas import with_mesh_error
from nls_fem.fit.diagnosis import Answer
from nls_fem.fit.eigenmodes import Eigenmodes
from nls_fem.fit.space import Engine, Shown
from nls_fem.forward import detector
from nls_fem.forward.prediction import as_measurements
from nls_fem.instrument import beam
from nls_fem.instrument.frames import PER_FRAME, Frames
from nls_fem.instrument.measurements import Conditions
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.selection import observed_facets
from nls_fem.instrument.sensors import place_in_space
from nls_fem.settings.values import Choice


def outcome_of(
    engine: Engine, answer: Answer, usable: Callable[[int, float], ScreenedData]
) -> Outcome:
    """`usable` gives the part of a numbered set that was fitted in a band."""
    shot = engine.shot
    components, choices = engine.shown(answer.portrait)
    wavenumber = math.sqrt(answer.limit) / shot.scales.length
    choices["wavenumber"] = Choice(wavenumber, "the band beyond which the fit gains no more")
    record = None if shot.frames is not None else usable(0, answer.limit)
    comparison = Comparison(record, answer.predicted, answer.weights) if record else None
    likelihood = answer.likelihood
    if likelihood is not None and isinstance(engine, Eigenmodes):
        likelihood = replace(likelihood, modes=engine.modes(answer.portrait.band).vectors)

    outcomes: list[Outcome] = []
    parts = zip(components, answer.errors, answer.phases_known, strict=True)
    for shown, errors, phase_known in parts:
        estimate = Estimate(
            domain=shown.domain,
            space=shown.space,
            evolution=shown.evolution,
            discrete=shown.discrete,
            phase_known=phase_known,
            likelihood=likelihood,
            **_observed(shot, shown, record),
            **answer.estimate,
        )
        own: dict[str, Any] = {"errors": errors, "std": shown.std if errors.spread else None}
        diagnostics = Diagnostics(
            record=shot.used,
            comparison=None if outcomes else comparison,
            **answer.diagnostics | own,
        )
        diagnostics = with_mesh_error(shot.task, estimate, diagnostics)
        outcomes.append(Outcome(estimate, diagnostics, choices, 0.0))
    return joined([_with_prediction(shot, answer, outcomes[0]), *outcomes[1:]])


def _observed(shot: Shot, shown: Shown, record: ScreenedData | None) -> dict[str, Any]:
    """Where the first set's sensors are; of frames, their corners."""
    if record is not None:
        sensors = place_in_space(shown.domain, record.points, record.data.name)
        return {"sensors": sensors, "observed": observed_facets(shown.domain, sensors)}
    view, domain = shot.view, shown.domain
    bounds = domain.bounds.copy()
    if view.data.quantity == "field":
        bounds[:, ["xyz".index(name) for name in view.data.axes]] = view.bounds * view.length
    corners = np.unique(grid_points(list(bounds.T)), axis=0)
    return {"sensors": corners, "observed": np.zeros(len(domain.wall.nodes), bool)}


def _with_prediction(shot: Shot, answer: Answer, outcome: Outcome) -> Outcome:
    """The outcome, with the way to what all of the first set's sensors or pixels would read."""
    estimate, diagnostics, task = outcome.estimate, outcome.diagnostics, shot.task
    plain = shot.data.conditions == Conditions()
    if (comparison := diagnostics.comparison) is not None:
        # A forward run on the mesh would not know fitted terms, or the other components.
        plain &= not (task.unknown_terms or set(PER_FRAME) & set(shot.unknown))
        plain &= task.physics.is_plain_laplacian and len(task.physics.system) == 1
        if plain and estimate.discrete is not None and not estimate.discrete.absorbs:
            return outcome
        estimate = replace(estimate, predict=partial(as_measurements, comparison))
        return replace(outcome, estimate=estimate)
    view = shot.view
    values = answer.predicted.reshape(-1, *map(len, answer.bins))
    axes = dict(zip(view.data.axes, answer.bins, strict=True))
    clock = view.data.times[view.samples]
    binned = Frames(axes, clock, values, "The predicted data", part=view.data.part)
    if plain and view.data.quantity == "field" and not task.extensions.detector:
        estimate = replace(estimate, predict=partial(_at_every_pixel, shot, estimate, answer))
    else:
        estimate = replace(estimate, predict=lambda: binned)
    return replace(outcome, estimate=estimate, diagnostics=replace(diagnostics, predicted=binned))


def _at_every_pixel(shot: Shot, estimate: Estimate, answer: Answer) -> Frames:
    """What the pixels would read, with each frame's drift, exposure and background."""
    view, data, parameters = shot.view, shot.view.data, answer.instrument
    x = data.points
    stack = np.full(data.stack.shape, np.nan, data.stack.dtype)
    drift = view.displacements + parameters.get("drift", 0.0) * view.length
    bins = np.array([centres[[0, -1]] for centres in answer.bins]).T
    window = view.bounds * view.length
    for k, (sample, t) in enumerate(zip(view.samples, view.times, strict=True)):
        frame = detector.PARTS[data.part](estimate.sample(x - drift[k], t), {}).value
        if "exposure" in parameters:
            frame = frame * np.exp(parameters["exposure"][k])
        if "background" in parameters:
            within = np.clip(x - view.displacements[k], *bins)
            shapes = detector.smooth_shapes(np.vstack([bins, within]))[:, 2:]
            frame = frame + view.unit * parameters["background"][k] @ shapes
        if view.light != "beam" and shot.task.in_open_space:  # a beam is dark outside its window
            seen = (x - drift[k] >= window[0]) & (x - drift[k] <= window[1])
            frame = np.where(seen.all(1), frame, np.nan)
        stack[sample] = frame.reshape(stack.shape[1:])
        if view.backgrounds.any():
            stack[sample] += beam.background(view.backgrounds[k], stack.shape[1:])
    return Frames(data.axes, data.times, stack, "The predicted data", part=data.part)
