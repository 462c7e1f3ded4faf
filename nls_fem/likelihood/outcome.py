"""A fit, in the terms in which every solver answers: an estimate, and its diagnostics."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Estimate, Likelihood, Symptoms
from nls_fem.discrete.solving import Shot
from nls_fem.forward.modes import Modes
from nls_fem.forward.prediction import as_measurements
from nls_fem.forward.split_step import DEAD, hats
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.findings import Finding, of_samples, of_sensors
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.selection import observed_facets
from nls_fem.instrument.sensors import place_in_space
from nls_fem.likelihood.explanations import Explanation
from nls_fem.likelihood.identification import undetermined
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.search import fails, off_sensors, suspect
from nls_fem.linalg.dense import times_real
from nls_fem.model.potential import FittedPotential
from nls_fem.priors import spectral
from nls_fem.settings.thresholds import MOST_CALIBRATED, UNRESOLVED

WIDER_PRIOR = 10.0  # times the largest variance of the fit's prior
GROSS = 40.0  # squared deviations from which an outlier is named
UNSETTLED = 0.05  # a last round that changed the field by more has not converged


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A fit as plain arrays, which one rank can send to the others.

    Coefficients are those of the stated equation's modes.
    """

    in_time: TimeBasis
    coefficients: np.ndarray  # modes × time modes
    variance: np.ndarray  # the field's covariance, summed over real and imaginary parts
    likelihood: Likelihood | None
    estimate: dict[str, Any]  # the attributes of the `Estimate` that need no mesh
    diagnostics: dict[str, Any]  # and those of the `Diagnostics`
    predicted: np.ndarray
    weights: np.ndarray  # each sensor's


def answer_of(
    shot: Shot, fit: Fit, gradients: int, explanation: Explanation, ambiguity: float
) -> Answer:
    """For the rank that has the fit."""
    basis = fit.readings.basis
    in_time, coefficients = _in_time_basis(fit)
    settled = fit.settled or fit.changes[-1] < UNSETTLED + fit.spread
    variance = fit.field_covariance[::2, ::2] + fit.field_covariance[1::2, 1::2]
    potential = _potential(fit)
    return Answer(
        in_time=in_time,
        coefficients=basis.as_stated(coefficients),
        variance=basis.as_stated(basis.as_stated(variance).T),
        likelihood=_likelihood(fit) if shot.task.method.prior == "edges" else None,
        estimate={
            "band": (in_time.band[0], basis.lowest + basis.band_limit),
            "status": "converged" if settled else "stalled",
            "relative_change": fit.changes,
            "residual": fit.misfits,
            "fitted": {"modes": basis.size, "gradients": gradients} | _fitted(fit, potential),
            "phase_known": fit.phase_known,
            "per_frame": {k: fit.parameters[k] for k in PER_FRAME if k in fit.readings.unknowns},
            "potential": potential,
        },
        diagnostics=_diagnostics(shot, fit, explanation, ambiguity),
        predicted=fit.predicted,
        weights=fit.weights.mean(0),
    )


def outcome_of(
    shot: Shot, record: ScreenedData, modes: Modes, answer: Answer
) -> tuple[Estimate, Diagnostics]:
    """The answer on the mesh. `record` is the part of the data that was fitted. Collective."""
    discrete, vectors = modes.discrete, modes.vectors
    sensors = place_in_space(discrete.domain, record.points, record.data.name)
    comparison = Comparison(record, answer.predicted, answer.weights)
    # A forward run on the mesh would not know the fitted terms.
    as_stated = not shot.task.unknown_terms and shot.task.physics.is_plain_laplacian
    estimate = Estimate(
        domain=discrete.domain,
        space=discrete.space,
        evolution=Polynomials(answer.in_time, times_real(vectors, answer.coefficients)),
        discrete=discrete,
        sensors=sensors,
        observed=observed_facets(discrete.domain, sensors),
        predict=None if as_stated else partial(as_measurements, comparison),
        likelihood=answer.likelihood and replace(answer.likelihood, modes=vectors),
        **answer.estimate,
    )
    rough = vectors.astype("f4")
    variance = np.einsum("nk,nk->n", rough @ answer.variance.astype("f4"), rough, dtype=float)
    std = np.sqrt(np.maximum(variance, 0))
    diagnostics = Diagnostics(
        record=shot.record, std=std, comparison=comparison, **answer.diagnostics
    )
    return estimate, diagnostics


def unresolved_in(shot: Shot, fit: Fit) -> float:
    """The share of the field beyond the band, by its own top modes or by the spectrum."""
    basis = fit.readings.basis
    energies = np.abs(fit.trajectory.amplitudes) ** 2
    frequencies = basis.frequencies - basis.frequencies[-1] + basis.band_limit
    if basis.rotation is None:
        frequencies = basis.frequencies - basis.lowest
    at_first, later = (
        band.tail(frequencies, energy, basis.band_limit)
        for energy in (energies[0], energies.mean(0))
    )
    if np.ptp(fit.trajectory.propagator.rates.real) * fit.readings.record.duration > DEAD:
        # A damping hides the band's top, so the tail is told from its last two octaves instead.
        at_first = max(
            at_first, band.tail(frequencies, energies[0], basis.band_limit, band.OCTAVES)
        )
    # What the nonlinearity sends beyond the band later on does less harm than what starts there.
    return max(at_first, later / 2, band.beyond(shot, basis.band_limit))


def _diagnostics(
    shot: Shot, fit: Fit, explanation: Explanation, ambiguity: float
) -> dict[str, Any]:
    readings, misfit, basis = fit.readings, fit.misfit, fit.readings.basis
    record = readings.record
    domain = shot.task.geometry.coarse
    unresolved = unresolved_in(shot, fit)
    failed = fails(fit, unresolved)

    signal = np.nanmean(np.abs(readings.data) ** 2)
    noise = math.sqrt(min(np.mean(fit.variance, where=readings.present) / signal, 1))
    if failed and record.noise.any():  # the residual is then no measure of it
        noise = min(noise, math.sqrt(np.mean(record.noise**2) / signal))
    observed = observed_facets(domain, place_in_space(domain, record.points, record.data.name))
    figures = misfit.figures() | {
        "noise": noise,
        "misfit": math.sqrt(np.mean(np.abs(fit.residual) ** 2, where=readings.present) / signal),
        "unresolved": unresolved,
        "observed_share": observed @ domain.wall.measures / domain.boundary,
    }
    wrong = explanation.change if explanation.unknown else misfit.field_error(failed)
    unfinished = 2 * fit.changes[-1] * (not fit.settled)
    errors = Errors(fit.spread, unresolved, wrong, unfinished, ambiguity)

    low, high = basis.lowest, basis.lowest + basis.band_limit
    series, time = len(record.times) >= SERIES, record.scales.time
    symptoms: Symptoms = {"band": {"outside": unresolved, "low": low / time, "high": high / time}}
    if explanation.unknown == "conjugate" or (
        series and shot.spectrum.conjugate and suspect(fit, unresolved)
    ):
        symptoms = {"conjugate": {"tested": explanation.unknown == "conjugate"}}
    elif explanation.fit is not None:
        # A misfit also fills the band's top, which is then no sign of fine detail.
        symptoms["band"]["outside"] = unresolved_in(shot, explanation.fit)
        symptoms["explained"] = {
            "name": explanation.unknown,
            "unknown": shot.unknown,
            "fitted": _fitted(explanation.fit, None),
            "change": explanation.change,
            "spread": explanation.fit.spread,
        }
    elif failed:
        symptoms["band"]["outside"] = band.beyond(shot, basis.band_limit) if series else unresolved
        symptoms["misfit"] = {"part": readings.part, "tried": (*shot.unknown, *explanation.tried)}
    symptoms["undetermined"] = {"combinations": [] if failed else undetermined(fit)}
    symptoms["ambiguity"] = {"distance": 0.0 if failed else ambiguity}
    if not (failed or explanation.unknown):  # a misfit widens the posterior too
        symptoms["spread"] = {
            "error": math.hypot(errors.spread, errors.unfinished),
            "noise": noise,
            "observed_share": figures["observed_share"],
            "sensors": len(record.points),
            "quantity": record.data.quantity,
        }

    blameless = failed or bool(explanation.unknown) or unresolved > 2 * UNRESOLVED
    beats = (0, basis.band_limit) if readings.part == "intensity" else (low, high)
    return {
        "errors": errors,
        "figures": figures,
        "symptoms": symptoms,
        "curves": shot.spectrum.curves(beats) if series else {},
        "findings": [*record.findings, *_findings(fit, blameless)],
        "misfit": misfit,
        "fits": not failed,
    }


def _in_time_basis(fit: Fit) -> tuple[TimeBasis, np.ndarray]:
    """The trajectory as polynomials in time (modes × time modes)."""
    path, duration = fit.trajectory, fit.readings.record.duration
    rates = path.propagator.rates
    turning = np.gradient(path.global_phase, path.knots)
    low = -rates.imag.max() - 3 * max(turning.max(), 0)
    high = -rates.imag.min() - min(turning.min(), 0)
    basis = TimeBasis.covering(low, high, duration)
    times, project = basis.rule(2 * basis.size)
    phases = np.exp(np.outer(times, rates + 1j * basis.carrier))
    envelope = (hats(path.knots, times) @ path.envelopes) * phases
    return basis, basis.starting_at(times_real(project.T, envelope).T, fit.field)


def _likelihood(fit: Fit) -> Likelihood:
    """What the data alone say of the field: the posterior with a far wider prior."""
    basis, field = fit.readings.basis, fit.readings.field
    precision = spectral.inverse(fit.covariance[field, field])
    evidence = precision @ fit.field.view(float)
    precision += np.diag(np.repeat(2 / (WIDER_PRIOR * fit.prior.max()) - 2 / fit.prior, 2))
    covariance = spectral.inverse(precision)
    mean = (covariance @ evidence).view(complex)
    if basis.rotation is not None:
        turn = np.kron(basis.rotation, np.eye(2))
        covariance = turn @ covariance @ turn.T
    return Likelihood(np.zeros(0), np.sort(basis.terms.kinetic), basis.as_stated(mean), covariance)


def _potential(fit: Fit) -> FittedPotential | None:
    if "potential" not in fit.readings.unknowns:
        return None
    given, place = fit.readings.basis.terms.coefficients, fit.readings.unknowns.places["potential"]
    unit = (-1 if given.physics.mirrored else 1) / given.scales.time
    covariance = fit.covariance[place, place] * (unit * fit.inflation) ** 2
    return FittedPotential(given.bounds, unit * fit.parameters["potential"], covariance)


def _fitted(fit: Fit, potential: FittedPotential | None) -> dict[str, Any]:
    """The unknowns with their standard deviations, and each sensor's noise, in the case's units."""
    record = fit.readings.record
    found: dict[str, Any] = {}
    binned = np.any(record.points != record.data.points[record.sensors])
    listed = not binned and len(record.data.points) <= MOST_CALIBRATED  # not a camera's pixels
    per_sensor = {"noise": np.sqrt(fit.variance.mean(0)) / record.factor}
    if np.any(fit.gains != 1):
        per_sensor["gains"] = fit.gains.real
    for name, block in list(fit.readings.unknowns.blocks.items())[1:]:
        if name == "potential":
            continue
        report = block.report(fit.parameters[name], fit.deviations(name), record.factor)
        (per_sensor if block.per_sensor else found).update(report)
    if potential is not None:
        at_points = potential.at(fit.readings.basis.terms.coefficients.x)
        sizes = [math.sqrt(np.mean(values**2)) for values in at_points.values()]
        found["potential_rms"], found["potential_rms_std"] = sizes
    return found | {name: record.of_every_sensor(v) for name, v in per_sensor.items() if listed}


def _findings(fit: Fit, blameless: bool) -> list[Finding]:
    """What the fit shows of sensors and samples. They are `blameless` for a wrong model or band."""
    readings = fit.readings
    record = fit.readings.record
    size = np.abs(fit.residual)
    off, dead = off_sensors(fit), fit.gains == 0
    reverse = (fit.gains.real < 0) & ("gains" not in readings.unknown)
    gross = (size**2 > GROSS * fit.variance) & ~off
    gross &= size**2 > 0.05**2 * np.nanmean(np.abs(readings.data) ** 2)
    gross &= len(record.times) >= SERIES or size > 0.5 * np.abs(fit.predicted)
    if blameless:
        off = np.zeros_like(off)
        gross = np.zeros_like(gross)
    return [
        *(s for s in record.suspects if s.kind == "loud" and s.sensor in record.sensors),
        *of_sensors("reversed", record.sensors[reverse]),
        *of_sensors("dead", record.sensors[dead]),
        *of_sensors("off", record.sensors[off & ~dead]),
        *of_samples("outlier", gross, record.data.times[record.samples], record.sensors),
    ]
