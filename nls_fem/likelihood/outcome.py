"""A fit, in the terms in which every solver answers: an estimate, and its diagnostics."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Estimate, Symptoms
from nls_fem.discrete.solving import Shot
from nls_fem.forward.split_step import hats
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.findings import Finding, of_samples, of_sensors
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.instrument.selection import observed_facets
from nls_fem.instrument.sensors import place_in_space
from nls_fem.likelihood.explanations import Explanation
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.search import fails, off_sensors, suspect
from nls_fem.linalg.dense import times_real
from nls_fem.settings.thresholds import MOST_CALIBRATED

GROSS = 40.0  # squared deviations from which an outlier is named
UNSETTLED = 0.05  # a last round that changed the field by more has not converged


def estimate_of(fit: Fit, gradients: int) -> Estimate:
    """Collective."""
    basis, record = fit.readings.basis, fit.readings.record
    discrete, (in_time, coefficients) = basis.discrete, _in_time_basis(fit)
    settled = fit.settled or fit.changes[-1] < UNSETTLED + fit.spread
    sensors = place_in_space(discrete.domain, record.points, record.data.name)
    return Estimate(
        domain=discrete.domain,
        space=discrete.space,
        evolution=Polynomials(in_time, times_real(basis.vectors, coefficients)),
        discrete=discrete,
        band=(in_time.band[0], discrete.lowest + basis.band_limit),
        sensors=sensors,
        observed=observed_facets(discrete.domain, sensors),
        status="converged" if settled else "stalled",
        relative_change=fit.changes,
        residual=fit.misfits,
        fitted={"modes": basis.size, "gradients": gradients} | _fitted(fit),
        phase_known=fit.phase_known,
        per_frame={k: fit.parameters[k] for k in PER_FRAME if k in fit.readings.unknowns},
    )


def diagnostics_of(
    shot: Shot, fit: Fit, unresolved: float, explanation: Explanation | None, ambiguity: float
) -> Diagnostics:
    """Collective."""
    readings, misfit, basis = fit.readings, fit.misfit, fit.readings.basis
    record, failed, domain = readings.record, fails(fit, unresolved), basis.discrete.domain
    signal = np.nanmean(np.abs(readings.data) ** 2)
    noise = math.sqrt(min(np.mean(fit.variance, where=readings.present) / signal, 1))
    if failed and record.noise.any():  # the residual is then no measure of it
        noise = min(noise, math.sqrt(np.mean(record.noise**2) / signal))
    wrong = explanation.change if explanation else misfit.field_error(failed)
    errors = Errors(
        fit.spread, unresolved, wrong, 2 * fit.changes[-1] * (not fit.settled), ambiguity
    )
    observed = observed_facets(domain, place_in_space(domain, record.points, record.data.name))
    figures = misfit.figures() | {
        "noise": noise,
        "misfit": math.sqrt(np.mean(np.abs(fit.residual) ** 2, where=readings.present) / signal),
        "unresolved": unresolved,
        "observed_share": observed @ domain.wall.measures / domain.boundary,
    }

    low, high = basis.discrete.lowest, basis.discrete.lowest + basis.band_limit
    series, time = len(record.times) >= SERIES, record.scales.time
    symptoms: Symptoms = {"band": {"outside": unresolved, "low": low / time, "high": high / time}}
    if series and shot.spectrum.conjugate and suspect(fit, unresolved):
        symptoms = {"conjugate": {}}
    elif explanation:
        symptoms["explained"] = {
            "name": explanation.unknown,
            "unknown": readings.unknown,
            "q_factor": explanation.fit.parameters["q"].item(),
            "change": explanation.change,
        }
    elif failed:
        symptoms["misfit"] = {"misfit": misfit, "part": readings.part}
    symptoms["ambiguity"] = {"distance": 0.0 if failed else ambiguity}
    # A misfit widens the posterior too, which is not the observations' fault.
    inflation = max(misfit.level, 1) if failed or explanation else 1
    symptoms["spread"] = {
        "error": math.hypot(errors.spread, errors.unfinished) / math.sqrt(inflation),
        "noise": noise,
        "observed_share": figures["observed_share"],
        "sensors": len(record.points),
        "quantity": record.data.quantity,
    }
    variance = fit.field_covariance[::2, ::2] + fit.field_covariance[1::2, 1::2]
    beats = (0, basis.band_limit) if readings.part == "intensity" else (low, high)
    return Diagnostics(
        errors=errors,
        figures=figures,
        symptoms=symptoms,
        record=shot.record,
        curves=shot.spectrum.curves(beats) if series else {},
        std=np.sqrt(np.maximum(np.einsum("nk,nk->n", basis.vectors @ variance, basis.vectors), 0)),
        findings=[*record.findings, *_findings(fit)],
        comparison=Comparison(record, fit.predicted, fit.weights.mean(0)),
        misfit=misfit,
        fits=not failed,
    )


def _in_time_basis(fit: Fit) -> tuple[TimeBasis, np.ndarray]:
    """The trajectory as polynomials in time (modes × time modes)."""
    modes, knots, path = fit.readings.basis, fit.readings.propagator.knots, fit.trajectory
    duration, turning = fit.readings.record.duration, np.gradient(path.global_phase, knots)
    low = modes.frequencies[0] - 3 * max(turning.max(), 0)
    high = modes.frequencies[-1] - min(turning.min(), 0)
    basis = TimeBasis.covering(low, high, duration)
    times, project = basis.rule(2 * basis.size)
    phases = np.exp(np.outer(times, modes.rates + 1j * basis.carrier))
    envelope = (hats(knots, times) @ path.envelopes) * phases
    return basis, basis.starting_at(envelope.T @ project, fit.field)


def _fitted(fit: Fit) -> dict[str, Any]:
    """The unknowns with their standard deviations, and each sensor's noise, in the case's units."""
    record = fit.readings.record
    found: dict[str, Any] = {}
    binned = np.any(record.points != record.data.points[record.sensors])
    listed = not binned and len(record.data.points) <= MOST_CALIBRATED  # not a camera's pixels
    per_sensor = {"noise": np.sqrt(fit.variance.mean(0)) / record.factor}
    if np.any(fit.gains != 1):
        per_sensor["gains"] = fit.gains.real
    for name, block in list(fit.readings.unknowns.blocks.items())[1:]:
        report = block.report(fit.parameters[name], fit.deviations(name), record.factor)
        (per_sensor if block.per_sensor else found).update(report)
    return found | {name: record.of_every_sensor(v) for name, v in per_sensor.items() if listed}


def _findings(fit: Fit) -> list[Finding]:
    readings, record, size = fit.readings, fit.readings.record, np.abs(fit.residual)
    off, dead = off_sensors(fit), fit.gains == 0
    reverse = (fit.gains.real < 0) & ("gains" not in readings.unknown)
    gross = (size**2 > GROSS * fit.variance) & ~off
    gross &= size**2 > 0.05**2 * np.nanmean(np.abs(readings.data) ** 2)
    gross &= len(record.times) >= SERIES or size > 0.5 * np.abs(fit.predicted)
    return [
        *(s for s in record.suspects if s.kind == "loud" and s.sensor in record.sensors),
        *of_sensors("reversed", record.sensors[reverse]),
        *of_sensors("dead", record.sensors[dead]),
        *of_sensors("off", record.sensors[off & ~dead]),
        *of_samples("outlier", gross, record.data.times[record.samples], record.sensors),
    ]
