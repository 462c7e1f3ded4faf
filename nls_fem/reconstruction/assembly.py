"""Make the result, once, from what each stage of the pipeline returned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Estimate, Improved, Outcome
from nls_fem.discrete.solving import Shot
from nls_fem.forward.prediction import as_measurements, predict_all
from nls_fem.geometry.extension import Extension
from nls_fem.instrument.faults import root_mean_squares
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.view import View
from nls_fem.linalg.pattern import as_function
from nls_fem.model.physics import Physics
from nls_fem.reconstruction.result import Reconstruction, observations
from nls_fem.runtime.parallel import Comm, divided
from nls_fem.settings.values import Choice

MOST_SCREENED = 1000  # findings that a result lists
LARGEST_ERROR = 1.5  # beyond which an expected error would say nothing more


def assemble(
    best: Outcome,
    improved: Sequence[Improved],
    choices: dict[str, Choice],
    seconds: dict[str, float],
    warnings: list[str],
    notes: list[str],
    shot: Shot,
) -> Reconstruction:
    """Collective. `improved` has an entry for each component."""
    task, scales = shot.task, shot.scales
    clock = None
    if scales.pace is not None:
        clock = np.array([scales.pace[0], scales.scaled(scales.pace[0])])

    def result_of(outcome: Outcome, sharpened: Improved, physics: Physics) -> Reconstruction:
        diagnostics = outcome.diagnostics
        record, predicted, curves = diagnostics.record, diagnostics.predicted, diagnostics.curves
        if diagnostics.comparison is not None:
            predicted = as_measurements(diagnostics.comparison)
            comm = task.geometry.comm
            curves = curves | _curves(comm, diagnostics.comparison, outcome.estimate.sensors)
        predict = outcome.estimate.predict
        if predict is None and len(physics.system) == 1 and not _covers(predicted, record):
            assert isinstance(record, ScreenedData)
            predict = partial(predict_all, record, outcome.estimate, task.extensions)
        estimate, std = on_users_mesh(outcome.estimate, diagnostics.std)
        plain = as_function(estimate.space, estimate.initial, "initial")
        kinds = physics.walls(estimate.domain).kinds
        error = min(math.hypot(diagnostics.errors.total, sharpened.doubt), LARGEST_ERROR)
        figures = {name: float(value) for name, value in diagnostics.figures.items()}
        result = Reconstruction(
            initial=plain if sharpened.initial is None else sharpened.initial,
            plain=plain,
            domain=estimate.domain,
            start_time=record.scales.start,
            final_time=shot.end,
            converged=estimate.status == "converged",
            relative_change=estimate.relative_change,
            residual=estimate.residual,
            krylov_iterations=estimate.krylov_iterations,
            choices=choices,
            seconds=seconds,
            warnings=warnings,
            std=None if std is None else as_function(estimate.space, std, "std"),
            trust={"expected_error": error} | figures,
            fitted=estimate.fitted,
            screened=[finding.as_dict() for finding in diagnostics.findings[:MOST_SCREENED]],
            notes=notes,
            phase_known=estimate.phase_known,
            _evolution=estimate.evolution,
            _clock=clock,
            _observations=observations(estimate.domain, estimate.sensors, estimate.observed, kinds),
            _curves=dict(curves),
            _potential=estimate.potential,
            _sharp_std=sharpened.std,
            _predicted=predicted,
            _predict=predict,
        )
        return _conjugated(result) if physics.mirrored else result

    whole = result_of(best, improved[0], task.physics.system[0])
    for own, sharpened, physics in zip(
        best.components, improved, task.physics.system, strict=False
    ):
        whole.components[physics.name] = result_of(own, sharpened, physics)
    return whole


def on_users_mesh(estimate: Estimate, std: np.ndarray | None) -> tuple[Estimate, np.ndarray | None]:
    """Without the absorbing layer, and with the periodic sides apart again."""
    domain, space, evolution = estimate.domain, estimate.space, estimate.evolution
    if not isinstance(domain, Extension):
        return estimate, std
    assert isinstance(evolution, Polynomials)
    restricted = replace(
        estimate,
        domain=domain.parent,
        space=domain.parent.space(space.element.basix_element.degree),
        evolution=replace(evolution, coefficients=domain.restricted(space, evolution.coefficients)),
        observed=np.isin(domain.parent.wall.all, domain.parent_facets[estimate.observed]),
    )
    return restricted, None if std is None else domain.restricted(space, std)


def _conjugated(result: Reconstruction) -> Reconstruction:
    """The result for u, from that for conj(u), which a negative dispersion is solved for."""
    for function in {result.initial, result.plain}:
        np.conj(function.x.array, out=function.x.array)

    def conjugates(entries: dict[str, Any]) -> dict[str, Any]:
        return {k: np.conj(v) if np.iscomplexobj(v) else v for k, v in entries.items()}

    curves = conjugates(result._curves)
    for name in curves.keys() & {"frequency", "band", "power"}:  # the spectrum is mirrored
        curves[name] = curves[name][::-1] if name == "power" else -curves[name][::-1]
    predict, predicted = result._predict, result._predicted
    return replace(
        result,
        fitted=conjugates(result.fitted),
        _curves=curves,
        _evolution=result._evolution.conjugated(),
        _predicted=predicted and predicted._conjugated(),
        _predict=None if predict is None else lambda: predict()._conjugated(),
    )


def _covers(predicted: Measurements | None, record: ScreenedData | View) -> bool:
    """Whether the readings that the checks predicted are all that the data have."""
    return (
        predicted is not None
        and np.array_equal(predicted.points, record.data.points)
        and bool(np.isfinite(predicted.flux[record.samples]).all())
    )


def _curves(comm: Comm, comparison: Comparison, x: np.ndarray) -> dict[str, np.ndarray]:
    """For the report: the loudest sensor's readings, and every sensor's residual."""
    record, predicted = comparison.record, comparison.predicted

    def sizes(sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root mean squares of some neighbouring columns' prediction and residual."""
        columns = slice(sensors[0], sensors[-1] + 1)
        own = predicted[:, columns]
        return root_mean_squares(own), root_mean_squares(own - record.values[:, columns])

    size, residual = divided(comm, sizes, np.arange(predicted.shape[1]))
    loudest = int(np.argmax(size * (comparison.weights >= np.median(comparison.weights) / 4)))
    return {
        "times": record.scales.clock(record.times),
        "measured": record.values[:, loudest] / record.factor,
        "predicted": predicted[:, loudest] / record.factor,
        "sensor": x[loudest],
        "numbers": record.sensors,
        "residuals": residual / max(np.sqrt(np.mean(size**2)), 1e-300),
        "weights": comparison.weights / np.median(comparison.weights),
    }
