"""The expected error of one component's field, and the symptoms for the judge. Collective."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nls_fem.carleman.experiments import Experiments
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Estimate, Symptoms
from nls_fem.discrete.resolution import spare_error, spare_misfit
from nls_fem.instrument.residuals import FitTest, Misfit, allowance
from nls_fem.instrument.sensors import regular

LOST_IN_ERROR = 0.9  # of the share of a field beyond the band or the mesh
EXCESS_IN_ERROR = 0.006  # from an excess misfit that just fills the allowance
PROBE_ENOUGH = 0.01  # an error of the probe that needs no further steps to be harmless
FAR_OFF = 0.3  # a misfit that rules out a soliton as the cause of frequencies below the potential


def diagnose(
    trials: Experiments, estimate: Estimate, terms_error: float, predict: Callable[[], np.ndarray]
) -> Diagnostics:
    """Run the experiments that the settings ask for.

    `terms_error` is what fitted terms add to the error. `predict` gives the estimate's readings.
    """
    plan, sensors, spectrum, record = trials.plan, trials.sensors, trials.spectrum, trials.record
    method, roughness = plan.method, plan.roughness
    band, evolution, dim = estimate.band, estimate.evolution, estimate.domain.dim
    cauchy = trials.discrete.physics.cauchy
    assert isinstance(evolution, Polynomials)

    # What the band and the mesh leave out.
    lost, symptoms = _resolution(trials, estimate)
    unresolved = spectrum.beyond(band[1])
    if hidden := trials.hidden_by_damping(estimate.initial):
        lost, unresolved = max(lost, hidden), max(unresolved, hidden)
        symptoms["band"]["outside"] = lost
    mesh_error = roughness.mesh_error(spectrum, band[1])
    figures = {"observed_share": sensors.observed_fraction, "unresolved": unresolved}

    # What the model fails to fit. The test also tells whether a prior is called for.
    band_noise = plan.band_noise(band[1])
    unseen = trials.cauchy_error(evolution.coefficients) if cauchy and method.checks else 0.0
    misfit = comparison = None
    failed = False
    model_error = 0.0
    if method.checks or method.prior != "none":
        comparison = Comparison(record, predict(), np.ones(len(record.points)))
        misfit = _test_fit(trials, comparison.predicted)
        allowed = allowance(dim, record.data.quantity, truncated_in_time=True)
        echo = trials.echo(evolution) if cauchy else 1.0
        band_noise = misfit.band_noise / math.sqrt(roughness.tested)
        rough = max(spare_misfit(method, dim), mesh_error)
        failed = misfit.exceeds(echo * (allowed + roughness.excused(lost) + unseen + rough))
        figures |= {"noise": spectrum.noise} | misfit.figures()
        from_excess = misfit.excess * EXCESS_IN_ERROR / allowed
        model_error = (misfit.field_error(failed) or from_excess) / echo
        if failed:
            symptoms["misfit"] = {"part": record.data.part, "tried": plan.fitted}

    # What the noise and the sensors' blind spots leave.
    spread = plan.noise_error(band_noise, band[1])
    if method.checks and cauchy:
        spread = unseen
    elif method.checks and not trials.ample:
        figures["probe_error"] = trials.probe_error(method._allowing(PROBE_ENOUGH, 0.5))
        spread = max(spread, figures["probe_error"])
    spread = math.hypot(spread, inflation(misfit) * terms_error)
    symptoms["spread"] = {
        "error": spread,
        "noise": spectrum.noise,
        "observed_share": sensors.observed_fraction,
        "sensors": len(record.points),
        "quantity": record.data.quantity,
    }
    symptoms["gap"] = {"share": record.gap}

    # A soliton that defeats the iteration lies below the potential too, and is not fitted either.
    is_far_off = misfit is None or misfit.band_total > FAR_OFF
    if spectrum.conjugate and is_far_off and estimate.status == "converged":
        symptoms = {"conjugate": {}}
        model_error = 1.0
    unfinished = 0.0
    if estimate.status != "converged":
        unfinished = estimate.relative_change[-1] if estimate.relative_change else 1.0
    not_carried = math.hypot(LOST_IN_ERROR * lost, max(spare_error(method), mesh_error))
    left_out = [s for s in record.suspects if s.sensor not in spectrum.record.sensors]
    return Diagnostics(
        errors=Errors(spread, not_carried, model_error, unfinished),
        figures=figures,
        symptoms=symptoms,
        record=record,
        curves=spectrum.curves(band),
        std=trials.deviation(evolution.coefficients, method.std_draws) if method.std else None,
        findings=[*record.findings, *left_out],
        comparison=comparison,
        misfit=misfit,
        fits=misfit is not None and not failed,
    )


def inflation(misfit: Misfit | None) -> float:
    """The factor on a term's deviation. What the model leaves unexplained acts like noise."""
    return max(misfit.band_total / misfit.band_noise, 1.0) if misfit and misfit.band_noise else 1.0


def _test_fit(trials: Experiments, predicted: np.ndarray) -> Misfit:
    """The test of fit, in a share of the band that begins at its bottom."""
    record, domain, band = trials.record, trials.discrete.domain, trials.basis.band
    lowest, share = trials.spectrum.lowest, trials.plan.roughness.tested
    smooth = regular(domain, record.points)
    kept = slice(None) if smooth.all() else smooth
    low = max(band[0], min(lowest, trials.spectrum.bottom(0.03)))
    high = max(lowest + share * (band[1] - lowest), low)
    test = FitTest(
        record.times, record.points[kept], "complex", (low, high), domain.comm, share < 1
    )
    return test((predicted - record.values)[:, kept], record.values[:, kept])


def _resolution(trials: Experiments, estimate: Estimate) -> tuple[float, Symptoms]:
    """The share of the field that the band or the mesh misses, and the symptoms of that."""
    spectrum, reach = trials.spectrum, trials.plan.roughness.mesh_reach
    time, lowest = spectrum.record.scales.time, spectrum.lowest
    low, high = estimate.band
    below = math.sqrt(max(1 - spectrum.beyond(low - 2 * spectrum.resolution) ** 2, 0))
    # The spectrum is blurred, and the basis fades out gradually beyond its band.
    outside = math.hypot(spectrum.beyond(high + 2 * spectrum.resolution), below)
    # The spectrum spreads each frequency over one and a half of its resolved intervals.
    carried = lowest + reach * (estimate.mesh_top - lowest) + 1.5 * spectrum.resolution
    beyond_mesh = spectrum.beyond(carried) if carried < high else 0.0
    return max(outside, beyond_mesh), {
        "band": {"outside": outside, "low": low / time, "high": high / time},
        "mesh": {"lost": beyond_mesh, "carried": carried / time},
        "sampling": {"spectrum": spectrum, "band_top": high, "spacing": trials.sensors.spacing},
    }
