"""One component's linear problem: its sensors placed, its slices factored, its field examined."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from nls_fem.carleman.assembly import Weights, assemble
from nls_fem.carleman.experiments import Experiments
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.solver import Factored
from nls_fem.discrete.coverage import cover
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Estimate, Symptoms
from nls_fem.discrete.resolution import spare_error, spare_misfit
from nls_fem.discrete.solving import FirstGuess, Shot
from nls_fem.forward.prediction import Predictor
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest, Misfit, allowance
from nls_fem.instrument.sensors import Sensors, regular
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.settings.thresholds import WHOLE_WALL

LOST_IN_ERROR = 0.9  # of the share of a field beyond the band or the mesh
EXCESS_IN_ERROR = 0.006  # from an excess misfit that just fills the allowance
MISFIT_PER_RADIAN = 0.3  # of the phase error at the band's edge, at most
PROBE_ENOUGH = 0.01  # an error of the probe that needs no further steps to be harmless
FAR_OFF = 0.3  # a misfit that rules out a soliton as the cause of frequencies below the potential


class Component:
    """Keeps its factors for as long as the same part of the wall is observed. Collective.

    `earlier` are the other components that have been set up.
    """

    def __init__(self, plan: FirstStagePlan, earlier: Sequence[Component]) -> None:
        self.task, self.plan = plan.task, plan
        self.discrete: Discretisation = plan.discretise(earlier[0].discrete if earlier else None)
        self.domain, basis = self.discrete.domain, plan.basis
        self.spare_phase = spare_error(self.task.method) / MISFIT_PER_RADIAN
        self._predictor = Predictor([self.discrete], basis.band, basis.duration, self.spare_phase)
        self.sensors = self._place(plan.record)
        twins = (
            own for own in earlier if np.array_equal(own.sensors.observed, self.sensors.observed)
        )
        self._factor(next((own for own in twins if plan.is_twin(own.plan)), None))

    def _place(self, record: ScreenedData) -> Sensors:
        self._points = record.points
        return cover(
            Sensors, self.task, self.domain, self.discrete.walls, self.discrete.trace, record
        )

    def _factor(self, twin: Component | None = None) -> None:
        task, plan, sensors, discrete = self.task, self.plan, self.sensors, self.discrete
        chosen = plan.weights(int(sensors.used.sum()))
        square = max(plan.basis.band[1] - discrete.lowest, 40) / 4
        lam, beta, x0, epsilon = (choice.value for choice in chosen.values())
        weights = Weights(lam, beta, x0, epsilon, square)
        quantity = plan.record.data.quantity
        self.forms, space = assemble(discrete, task.method, weights, sensors.observed, quantity)
        stated = ReducedEquation(discrete, plan.basis)
        hard = sensors.observed_fraction < WHOLE_WALL
        self.factored: Factored = Factored(
            task, space, stated, plan.slices, hard, twin.factored if twin else None
        )
        if task.method.weight is not None:
            del chosen["beta"], chosen["x0"]
        self.choices = plan.choices | chosen

    def experiments(self, shot: Shot) -> Experiments:
        """Those with a shot's data. It factors anew if they observe another part of the wall."""
        record = shot.spectrum.record
        if not np.array_equal(record.points, self._points):
            before, self.sensors = self.sensors, self._place(record)
            if not np.array_equal(before.observed, self.sensors.observed):
                self._factor()
        return Experiments(self.factored, self.sensors, shot.spectrum, self._predictor, self.task)

    def expanded(self, start: FirstGuess | None) -> np.ndarray:
        """The coefficients of a first guess."""
        if start is None:
            return self.factored.zeros()
        basis = self.plan.basis
        times, project = basis.rule(2 * basis.size)
        values = start(self.domain, self.discrete.space, times)
        return self.discrete.constrained((values * np.exp(1j * basis.carrier * times)) @ project)

    def examine(
        self,
        shot: Shot,
        estimate: Estimate,
        trials: Experiments,
        uncertain: float,
        predict: Callable[[], np.ndarray],
    ) -> Diagnostics:
        """Run the experiments that the settings ask for.

        Fitted terms add the error `uncertain`, and `predict` gives the estimate's readings.
        """
        method, sensors, spectrum = self.task.method, self.sensors, shot.spectrum
        record, band, evolution = trials.record, estimate.band, estimate.evolution
        cauchy = self.discrete.physics.cauchy
        assert isinstance(evolution, Polynomials)
        roughness = self.plan.roughness
        lost, symptoms = _resolution(spectrum, estimate, sensors.spacing, roughness.mesh_reach)
        unresolved = spectrum.beyond(band[1])
        if hidden := trials.hidden_by_damping(estimate.initial):
            lost, unresolved = max(lost, hidden), max(unresolved, hidden)
            symptoms["band"]["outside"] = lost
        mesh_error = roughness.mesh_error(spectrum, band[1])
        figures = {"observed_share": sensors.observed_fraction, "unresolved": unresolved}
        band_share = min((band[1] - shot.lowest) / spectrum.nyquist / 2, 1)
        band_noise = spectrum.noise * math.sqrt(band_share)
        unseen = trials.cauchy_error(evolution.coefficients) if cauchy and method.checks else 0.0
        misfit, comparison, failed, wrong = None, None, False, 0.0
        if method.checks or method.prior != "none":  # the fit tells whether a prior is called for
            comparison = Comparison(record, predict(), np.ones(len(record.points)))
            misfit = self._test_fit(comparison, spectrum, band, roughness.tested)
            allowed = allowance(self.domain.dim, record.data.quantity, truncated_in_time=True)
            echo = trials.echo(evolution) if cauchy else 1.0
            band_noise = misfit.band_noise / math.sqrt(roughness.tested)
            rough = max(spare_misfit(method, self.domain.dim), mesh_error)
            failed = misfit.exceeds(echo * (allowed + roughness.excused(lost) + unseen + rough))
            figures |= {"noise": spectrum.noise} | misfit.figures()
            wrong = (misfit.field_error(failed) or misfit.excess * EXCESS_IN_ERROR / allowed) / echo
            if failed:
                symptoms["misfit"] = {"part": record.data.part, "tried": self.plan.fitted}
        spread = trials.noise_error(band_noise)
        if method.checks and cauchy:
            spread = unseen
        elif method.checks and not trials.ample:
            figures["probe_error"] = trials.probe_error(method._allowing(PROBE_ENOUGH, 0.5))
            spread = max(spread, figures["probe_error"])
        spread = math.hypot(spread, inflation(misfit) * uncertain)
        symptoms["spread"] = {
            "error": spread,
            "noise": spectrum.noise,
            "observed_share": sensors.observed_fraction,
            "sensors": len(record.points),
            "quantity": record.data.quantity,
        }
        symptoms["gap"] = {"share": record.gap}
        if spectrum.conjugate and (misfit is None or misfit.band_total > FAR_OFF):
            symptoms, wrong = {"conjugate": {}}, 1.0
        unfinished = 0.0 if estimate.status == "converged" else [1.0, *estimate.relative_change][-1]
        not_carried = math.hypot(LOST_IN_ERROR * lost, max(spare_error(method), mesh_error))
        left_out = (s for s in record.suspects if s.sensor not in spectrum.record.sensors)
        return Diagnostics(
            errors=Errors(spread, not_carried, wrong, unfinished),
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

    def _test_fit(
        self, comparison: Comparison, spectrum: Spectrum, band: tuple[float, float], share: float
    ) -> Misfit:
        """The test of fit, in a share of the band that begins at its bottom."""
        record, lowest = comparison.record, spectrum.lowest
        smooth = regular(self.domain, record.points)
        kept = slice(None) if smooth.all() else smooth
        low = max(band[0], min(lowest, spectrum.bottom(0.03)))
        tested = low, max(lowest + share * (band[1] - lowest), low)
        test = FitTest(
            record.times, record.points[kept], "complex", tested, self.domain.comm, share < 1
        )
        return test((comparison.predicted - record.values)[:, kept], record.values[:, kept])


def inflation(misfit: Misfit | None) -> float:
    """The factor on a term's deviation. What the model leaves unexplained acts like noise."""
    return max(misfit.band_total / misfit.band_noise, 1.0) if misfit and misfit.band_noise else 1.0


def _resolution(
    spectrum: Spectrum, estimate: Estimate, spacing: float, reach: float
) -> tuple[float, Symptoms]:
    """The share of the field that the band or the mesh misses, and the symptoms of that.

    The mesh carries `reach` times the frequency that it was made for.
    """
    (low, high), time, lowest = estimate.band, spectrum.record.scales.time, spectrum.lowest
    below = math.sqrt(max(1 - spectrum.beyond(low - 2 * spectrum.resolution) ** 2, 0))
    # The spectrum is blurred, and the basis fades out gradually beyond its band.
    outside = math.hypot(spectrum.beyond(high + 2 * spectrum.resolution), below)
    # The spectrum spreads each frequency over one and a half of its resolved intervals.
    carried = lowest + reach * (estimate.mesh_top - lowest) + 1.5 * spectrum.resolution
    coarse = spectrum.beyond(carried) * (carried < high)
    return max(outside, coarse), {
        "band": {"outside": outside, "low": low / time, "high": high / time},
        "mesh": {"lost": coarse, "carried": carried / time},
        "sampling": {"spectrum": spectrum, "band_top": high, "spacing": spacing},
    }
