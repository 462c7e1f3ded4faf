"""A fit, put into the terms in which every solver answers: an estimate, and the evidence."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.solving import Comparison, Estimate, Evidence, Shot
from nls_fem.geometry.domain import Domain
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.findings import Finding, of_samples, of_sensors
from nls_fem.instrument.record import Record
from nls_fem.instrument.sensors import place_in_space
from nls_fem.likelihood.explanations import Explanation
from nls_fem.likelihood.flow import hats
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import MOST_CALIBRATED
from nls_fem.likelihood.search import fails, off_sensors, suspect
from nls_fem.linalg.dense import times_real
from nls_fem.trust import verdict

NUMERICS = 0.0012  # the error that the mesh and the steps add
GROSS = 40.0  # squared deviations from which an outlier is named
UNSETTLED = 0.05  # a last round that changed the field by more has not converged


def estimate_of(fit: Fit, gradients: int) -> Estimate:
    """Collective."""
    modal, record = fit.model.flow.modal, fit.model.record
    discrete, (basis, coefficients) = modal.discrete, _in_time_basis(fit)
    settled = fit.settled or fit.changes[-1] < UNSETTLED + fit.spread
    return Estimate(
        discrete,
        basis,
        times_real(modal.vectors, coefficients),
        top=discrete.lowest + modal.height,
        sensors=place_in_space(discrete.domain, record.points, record.data.name),
        observed=_observed(discrete.domain, record),
        status="converged" if settled else "stalled",
        relative_change=fit.changes,
        residual=fit.misfits,
        fitted={"modes": modal.size, "gradients": gradients} | _fitted(fit),
        phase_known=fit.phase_known,
    )


def evidence_of(
    shot: Shot, fit: Fit, unresolved: float, explanation: Explanation | None, rival: float
) -> Evidence:
    """Collective."""
    model, misfit, modal = fit.model, fit.misfit, fit.model.flow.modal
    record, failed = model.record, fails(fit, unresolved)
    signal = np.nanmean(np.abs(model.data) ** 2)
    noise = math.sqrt(min(np.mean(fit.variance, where=model.present) / signal, 1))
    if failed and record.noise.any():  # the residual is then no measure of it
        noise = min(noise, math.sqrt(np.mean(record.noise**2) / signal))
    unsettled = 0.0 if fit.settled else 2 * fit.changes[-1]
    wrong = explanation.change if explanation else failed * verdict.MODEL_ERROR * misfit.excess
    spread, domain = math.hypot(fit.spread, unsettled), modal.discrete.domain
    left = np.mean(np.abs(fit.trial.residual) ** 2, where=model.present)
    figures = {
        "expected_error": min(math.hypot(spread, unresolved, NUMERICS, wrong, rival), 1.5),
        "noise": noise,
        "misfit": math.sqrt(left / signal),
        "band_noise": misfit.band_noise,
        "band_misfit": misfit.band_total,
        "excess_misfit": misfit.excess,
        "unresolved": unresolved,
        "observed_share": _observed(domain, record) @ domain.wall.measures / domain.boundary,
    }
    band = modal.discrete.lowest, modal.discrete.lowest + modal.height
    series = len(record.times) >= SERIES
    warnings = list(verdict.about_band(unresolved, band, record.scales.time))
    if series and shot.spectrum.conjugate and suspect(fit, unresolved):
        warnings = [verdict.CONJUGATE]
    elif explanation:
        warnings.append(
            verdict.explained(
                explanation.unknown, model.unknown, explanation.fit.guess.q, explanation.change
            )
        )
    elif failed:
        warnings.append(verdict.unexplained(misfit, record))
    warnings += verdict.about_rival(0.0 if failed else rival)
    # A misfit widens the posterior too, which is not the observations' fault.
    blind = spread / math.sqrt(max(misfit.level, 1)) if failed or explanation else spread
    warnings += verdict.about_spread(blind, figures, record)
    variance = fit.field_covariance[::2, ::2] + fit.field_covariance[1::2, 1::2]
    beats = (0, modal.height) if model.part == "intensity" else band
    return Evidence(
        figures,
        warnings,
        shot.spectrum.curves(beats) if series else {},
        std=np.sqrt(np.maximum(np.einsum("nk,nk->n", modal.vectors @ variance, modal.vectors), 0)),
        findings=[*record.findings, *_findings(fit)],
        comparison=Comparison(record, fit.trial.predicted, fit.weights.mean(0)),
        misfit=misfit,
    )


def _in_time_basis(fit: Fit) -> tuple[TimeBasis, np.ndarray]:
    """The path as polynomials in time (modes × time modes), which is how results hold a field."""
    flow, path, duration = fit.model.flow, fit.trial.path, fit.model.record.duration
    modal, turning = flow.modal, np.gradient(flow.drift(path), flow.knots)
    low = modal.frequencies[0] - 3 * max(turning.max(), 0)
    high = modal.frequencies[-1] - min(turning.min(), 0)
    reach = (high - low) * duration / 4
    basis = TimeBasis(math.ceil(reach + 4 * reach ** (1 / 3)) + 6, duration, (low + high) / 2, 0.0)
    times, project = basis.rule(2 * basis.size)
    phases = np.exp(np.outer(times, modal.rates + 1j * basis.carrier))
    envelope = (hats(flow.knots, times) @ path.slow) * phases
    coefficients, first = envelope.T @ project, basis.envelope(np.zeros(1))[0]
    # The least change that makes the initial field exactly the fitted one.
    gap = fit.guess.c - coefficients @ first
    return basis, coefficients + np.outer(gap, first / (first @ first))


def _observed(domain: Domain, record: Record) -> np.ndarray:
    """A mask of the wall's facets that have a sensor, or lie between close ones."""
    x = place_in_space(domain, record.points, record.data.name)
    distance = KDTree(x).query(domain.wall.centres)[0]
    return distance <= np.maximum(0.6 * domain.wall.diameters, 0.1 * domain.length)


def _fitted(fit: Fit) -> dict[str, Any]:
    """The unknowns with their standard deviations, and each sensor's noise, in the case's units."""
    model, guess, record = fit.model, fit.guess, fit.model.record
    variances = fit.covariance.diagonal()
    found: dict[str, Any] = {}
    if "q" in model.unknown:
        found = {"q_factor": guess.q, "q_factor_std": float(np.sqrt(variances[model.field.stop]))}
    binned = np.any(record.points != record.data.points[record.sensors])
    if binned or len(record.data.points) > MOST_CALIBRATED:
        return found  # a camera's
    arrays = {"noise": np.sqrt(fit.variance.mean(0)) / record.factor}
    parts = variances[model.sensor_start :].reshape(-1, len(record.sensors))
    for name, values, unit in [
        ("gains", guess.gains, 1.0),
        ("offsets", guess.offsets, record.factor),
    ]:
        if own := [k for k, (kind, _) in enumerate(model.calibration) if kind == name]:
            arrays[name] = (values if len(own) == 2 else values.real) / unit
            arrays[f"{name}_std"] = np.sqrt(parts[own].sum(0)) / unit
    if "gains" not in arrays and np.any(guess.gains != 1):
        arrays["gains"] = guess.gains.real
    for name, values in arrays.items():
        found[name] = np.full(len(record.data.points), np.nan, values.dtype)
        found[name][record.sensors] = values
    return found


def _findings(fit: Fit) -> list[Finding]:
    model, trial, record = fit.model, fit.trial, fit.model.record
    off, dead = off_sensors(fit), trial.guess.gains == 0
    reverse = (trial.guess.gains.real < 0) & ("gains" not in model.unknown)
    gross = (np.abs(trial.residual) ** 2 > GROSS * fit.variance) & ~off
    gross &= np.abs(trial.residual) ** 2 > 0.05**2 * np.nanmean(np.abs(model.data) ** 2)
    gross &= len(record.times) >= SERIES or np.abs(trial.residual) > 0.5 * np.abs(trial.predicted)
    return [
        *(d for d in record.doubts if d.kind == "loud" and d.sensor in record.sensors),
        *of_sensors("reversed", record.sensors[reverse]),
        *of_sensors("dead", record.sensors[dead]),
        *of_sensors("off", record.sensors[off & ~dead]),
        *of_samples("outlier", gross, record.data.times[record.samples], record.sensors),
    ]
