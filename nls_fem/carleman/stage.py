"""The Carleman–Picard method as a solver: sensors placed, slices factored, and then many shots."""

from __future__ import annotations

import math
from time import perf_counter

import numpy as np

from nls_fem.carleman.experiments import Experiments, readings_of
from nls_fem.carleman.functional import Functional
from nls_fem.carleman.picard import Iterate
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.carleman.solver import Factored
from nls_fem.carleman.weight import CarlemanWeight
from nls_fem.discrete.coverage import cover
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Comparison, Diagnostics, Errors, Estimate, Outcome, Symptoms
from nls_fem.discrete.resolution import spare_error, spare_misfit
from nls_fem.discrete.solving import Checkpoint, Shot, Start, Task
from nls_fem.forward.prediction import Predictor
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest, Misfit, allowance
from nls_fem.instrument.sensors import Sensors, place_in_space, regular
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.settings.method import Method
from nls_fem.settings.thresholds import ITERATION_SHARE, WHOLE_WALL

LOST_IN_ERROR = 0.9  # of the share of a field beyond the band or the mesh
EXCESS_IN_ERROR = 0.006  # from an excess misfit that just fills the allowance
MISFIT_PER_RADIAN = 0.3  # of the phase error at the band's edge, at most
PROBE_ENOUGH = 0.01  # an error of the probe that needs no further steps to be harmless
FAR_OFF = 0.3  # a misfit that rules out a soliton as the cause of frequencies below the potential


class CarlemanPicard:
    """Keeps its factors for as long as the same part of the wall is observed. Collective."""

    def __init__(self, task: Task, plan: FirstStagePlan) -> None:
        self.task = task
        self.plan = plan
        self.discrete = plan.discretise()
        self.domain, band = self.discrete.domain, plan.basis.band
        spare_phase = spare_error(task.method) / MISFIT_PER_RADIAN
        self._predictor = Predictor(self.discrete, band, plan.basis.duration, spare_phase)
        self.sensors = self._place(plan.record)
        self._factor()

    def _place(self, record: ScreenedData) -> Sensors:
        self._points = record.points
        return cover(
            Sensors, self.task, self.domain, self.discrete.walls, self.discrete.trace, record
        )

    def _factor(self) -> None:
        domain, plan, sensors = self.discrete.domain, self.plan, self.sensors
        weights = plan.weights(int(sensors.used.sum()))
        lam, beta, x0, epsilon = (choice.value for choice in weights.values())
        weight = CarlemanWeight(domain, lam, beta, place_in_space(domain, np.array([x0]), "x0")[0])
        functional = Functional(
            self.discrete, plan.basis, weight, epsilon, sensors.observed, plan.record.data.quantity
        )
        self.factored = Factored(
            self.task, functional, plan.slices, sensors.observed_fraction < WHOLE_WALL
        )
        self.choices, self.unused = plan.choices | weights, self.factored.krylov.unused

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        estimate = self._iterate(shot, start, checkpoint)
        seconds = perf_counter() - began
        return Outcome(estimate, self._examine(shot, estimate), self.choices, seconds)

    def _iterate(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Estimate:
        discrete, basis, record = self.discrete, self.plan.basis, shot.spectrum.record
        if not np.array_equal(record.points, self._points):
            before, self.sensors = self.sensors, self._place(record)
            if not np.array_equal(before.observed, self.sensors.observed):
                self._factor()
        sensors = self.sensors
        method = self.task.method
        saved = checkpoint.restore(discrete)
        state = Iterate.unpack(*saved) if saved else Iterate(self._expand(start))
        load = self.factored.load(sensors, record.times, readings_of(record.of(sensors.used)))

        def gradient(u: np.ndarray, ramp: float) -> tuple[np.ndarray, float]:
            return self.factored.functional.gradient(u, load, ramp)

        def report(state: Iterate) -> None:
            remark = f"change {state.relative_change[-1]:.1e}, {state.krylov_iterations} CG steps"
            self.task.progress("Picard iteration", len(state.residual), None, remark)
            checkpoint.offer(discrete, state.pack)

        tolerance = method.tolerance
        if tolerance == Method.tolerance:
            tolerance = method._allowing(tolerance, ITERATION_SHARE)
        with checkpoint.guarding():
            self.factored.picard.run(gradient, state, tolerance, method.max_iterations, report)
        checkpoint.offer(discrete, state.pack, needed=state.status == "unfinished")
        return Estimate(
            domain=discrete.domain,
            space=discrete.space,
            evolution=Polynomials(basis, state.u),
            discrete=discrete,
            band=basis.band,
            sensors=sensors.x,
            observed=sensors.observed,
            status=state.status,
            relative_change=state.relative_change,
            residual=state.residual,
            krylov_iterations=state.krylov_iterations,
        )

    def _expand(self, start: Start) -> np.ndarray:
        if start is None:
            return self.factored.functional.zeros()
        basis = self.plan.basis
        times, project = basis.rule(2 * basis.size)
        envelope = start(self.domain, self.discrete.space, times) * np.exp(
            1j * basis.carrier * times
        )
        return self.discrete.constrained(envelope @ project)

    def _examine(self, shot: Shot, estimate: Estimate) -> Diagnostics:
        """Run the experiments that the settings ask for."""
        method, sensors, spectrum = self.task.method, self.sensors, shot.spectrum
        trials = Experiments(self.factored, sensors, spectrum, self._predictor, self.task.progress)
        record, band, evolution = trials.record, estimate.band, estimate.evolution
        cauchy = self.discrete.physics.cauchy
        assert isinstance(evolution, Polynomials)
        roughness = self.plan.roughness
        lost, symptoms = _resolution(spectrum, estimate, sensors.spacing, roughness.mesh_reach)
        mesh_error = roughness.mesh_error(spectrum, band[1])
        figures = {
            "observed_share": sensors.observed_fraction,
            "unresolved": spectrum.beyond(band[1]),
        }
        band_share = min((band[1] - shot.lowest) / spectrum.nyquist / 2, 1)
        band_noise = spectrum.noise * math.sqrt(band_share)
        unseen = trials.cauchy_error(evolution.coefficients) if cauchy and method.checks else 0.0
        misfit, comparison, failed, wrong = None, None, False, 0.0
        if method.checks or method.prior != "none":  # the fit tells whether a prior is called for
            predicted = trials.predict(estimate.initial, drive=evolution.at if cauchy else None)
            comparison = Comparison(record, predicted, np.ones(len(record.points)))
            misfit = self._test_fit(comparison, spectrum, band, roughness.tested)
            allowed = allowance(self.domain.dim, record.data.quantity, truncated_in_time=True)
            echo = trials.echo(evolution) if cauchy else 1.0
            band_noise = misfit.band_noise / math.sqrt(roughness.tested)
            rough = max(spare_misfit(method, self.domain.dim), mesh_error)
            failed = misfit.exceeds(echo * (allowed + roughness.excused(lost) + unseen + rough))
            figures |= {"noise": spectrum.noise} | misfit.figures()
            wrong = (misfit.field_error(failed) or misfit.excess * EXCESS_IN_ERROR / allowed) / echo
            if failed:
                symptoms["misfit"] = {"part": record.data.part}
        spread = trials.noise_error(band_noise)
        if method.checks and cauchy:
            spread = unseen
        elif method.checks and not trials.ample:
            figures["probe_error"] = trials.probe_error(method._allowing(PROBE_ENOUGH, 0.5))
            spread = max(spread, figures["probe_error"])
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
        unresolved = math.hypot(LOST_IN_ERROR * lost, max(spare_error(method), mesh_error))
        left_out = (s for s in record.suspects if s.sensor not in spectrum.record.sensors)
        return Diagnostics(
            errors=Errors(spread, unresolved, wrong, unfinished),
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
