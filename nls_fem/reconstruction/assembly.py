"""Make the result, once, from what each stage of the pipeline returned."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from nls_fem.discrete.observation import Observation, WallFlux
from nls_fem.discrete.solving import Comparison, Estimate, Improved
from nls_fem.forward.prediction import Predictor
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.measurements import PARTS, Measurements
from nls_fem.instrument.record import Record
from nls_fem.instrument.sensors import OFF_WALL, place_in_space
from nls_fem.reconstruction.result import Reconstruction, observations
from nls_fem.reconstruction.stages import Outcome
from nls_fem.settings.values import Choice

MOST_SCREENED = 1000  # findings that a result lists


def assemble(
    best: Outcome,
    improved: Improved,
    choices: dict[str, Choice],
    seconds: dict[str, float],
    warnings: list[str],
    notes: list[str],
) -> Reconstruction:
    """Collective."""
    estimate, evidence, record = best.estimate, best.evidence, best.shot.record
    discrete, comparison = estimate.discrete, evidence.comparison
    plain = discrete.function(estimate.initial, "initial")
    predicted = None if comparison is None else _predicted(comparison)
    whole = (
        predicted is not None
        and np.array_equal(predicted.points, record.data.points)
        and np.isfinite(predicted.flux[record.samples]).all()
    )
    return Reconstruction(
        initial=plain if improved.initial is None else improved.initial,
        plain=plain,
        domain=discrete.domain,
        start_time=record.scales.start,
        final_time=record.final_time,
        converged=estimate.status == "converged",
        relative_change=estimate.relative_change,
        residual=estimate.residual,
        krylov_iterations=estimate.krylov_iterations,
        choices=choices,
        seconds=seconds,
        warnings=warnings,
        std=None if evidence.std is None else discrete.function(evidence.std, "std"),
        trust={name: float(value) for name, value in evidence.figures.items()},
        fitted=estimate.fitted,
        screened=[finding.as_dict() for finding in evidence.findings[:MOST_SCREENED]],
        notes=notes,
        phase_known=estimate.phase_known,
        _basis=estimate.basis,
        _coefficients=estimate.coefficients,
        _observations=observations(discrete.domain, estimate.sensors, estimate.observed),
        _curves=evidence.curves
        | ({} if comparison is None else _curves(comparison, estimate.sensors)),
        _sharp_std=improved.std,
        _predicted=predicted,
        _predict=None if whole else partial(_forward_run, record, estimate),
    )


def _predicted(comparison: Comparison) -> Measurements:
    """A comparison's readings in the data's own shape, or in that of the bins of a camera's."""
    record = comparison.record
    data, points, columns = record.data, record.data.points, record.sensors
    if np.any(points[columns] != record.points):
        points, columns = record.points, np.arange(len(columns))
    values = np.full((len(data.times), len(points)), np.nan, comparison.predicted.dtype)
    values[record.samples[0] : record.samples[-1] + 1, columns] = (
        comparison.predicted / record.factor
    )
    return Measurements(
        points, data.times, values, "The predicted data", quantity=data.quantity, part=data.part
    )


def _forward_run(record: Record, estimate: Estimate) -> Measurements:
    """What every sensor would read, also those that the fit left out. Collective."""
    data, discrete, fitted = record.data, estimate.discrete, estimate.fitted
    domain, x = discrete.domain, place_in_space(discrete.domain, data.points, data.name)
    if data.quantity == "field":
        observe: Observation = (values := PointValues(domain, discrete.space, x, OFF_WALL / 10))
        known = values.inside
    else:
        facets, local, distance = domain.wall.nearest(x)
        observe, known = WallFlux(discrete, facets, local), discrete.dirichlet[facets]
        known &= (distance <= OFF_WALL * domain.length) | np.isin(np.arange(len(x)), record.sensors)
    predictor = Predictor(discrete, estimate.basis.band, record.duration)
    signal = predictor(estimate.initial, observe, record.times, fitted.get("q_factor", 1.0))
    readings = PARTS[data.part](np.nan_to_num(fitted.get("gains", 1.0), nan=1.0) * signal)
    readings = readings + np.nan_to_num(fitted.get("offsets", 0.0)) * record.factor
    every = replace(record, sensors=np.arange(len(x)), points=data.points)
    return _predicted(Comparison(every, np.where(known, readings, np.nan), np.ones(len(x))))


def _curves(comparison: Comparison, x: np.ndarray) -> dict[str, np.ndarray]:
    """For the report: the loudest sensor's readings, and every sensor's residual."""
    record, predicted = comparison.record, comparison.predicted
    present = np.isfinite(record.values)
    gap = np.where(present, predicted - record.values, 0)
    size = np.sqrt(np.mean(np.abs(predicted) ** 2, axis=0))
    loudest = int(np.argmax(size * (comparison.weights >= np.median(comparison.weights) / 4)))
    residual = np.sqrt(np.sum(np.abs(gap) ** 2, axis=0) / np.maximum(present.sum(0), 1))
    return {
        "times": record.scales.clock(record.times),
        "measured": record.values[:, loudest] / record.factor,
        "predicted": predicted[:, loudest] / record.factor,
        "sensor": x[loudest],
        "numbers": record.sensors,
        "residuals": residual / max(np.sqrt(np.mean(size**2)), 1e-300),
        "weights": comparison.weights / np.median(comparison.weights),
    }
