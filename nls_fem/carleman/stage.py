"""The Carleman–Picard method as a solver: sensors placed, slices factored, and then many shots."""

from __future__ import annotations

import math

import numpy as np

from nls_fem.carleman.experiments import Experiments
from nls_fem.carleman.functional import Functional
from nls_fem.carleman.picard import Iterate
from nls_fem.carleman.planning import WHOLE_WALL, Plan, cover
from nls_fem.carleman.solver import Factored
from nls_fem.carleman.weight import CarlemanWeight
from nls_fem.discrete.solving import Checkpoint, Comparison, Estimate, Evidence, Shot, Start, Task
from nls_fem.forward.prediction import Predictor
from nls_fem.instrument.record import Record
from nls_fem.instrument.residuals import FitTest
from nls_fem.instrument.sensors import Sensors, place_in_space, regular
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.trust import verdict

LOST_IN_ERROR = 0.9  # of the share of a field beyond the band or the mesh
EXCESS_IN_ERROR = 0.006  # from an excess misfit that just fills the allowance
NUMERICS = 0.001
FAR_OFF = 0.3  # a misfit that rules out a soliton as the cause of frequencies below the potential


class CarlemanPicard:
    """Keeps its factors for as long as the same part of the wall is observed. Collective."""

    def __init__(self, task: Task, plan: Plan) -> None:
        self.task, self.plan, self.discrete = task, plan, plan.discretise()
        band = plan.basis.band
        self._predictor = Predictor(self.discrete, band, plan.basis.duration)
        self.sensors = self._place(plan.record)
        self._factor()

    def _place(self, record: Record) -> Sensors:
        self._points = record.points
        return cover(Sensors, self.task, self.discrete.domain, self.discrete.trace, record)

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

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Estimate:
        discrete, basis, record = self.discrete, self.plan.basis, shot.spectrum.record
        if not np.array_equal(record.points, self._points):
            before, self.sensors = self.sensors, self._place(record)
            if not np.array_equal(before.observed, self.sensors.observed):
                self._factor()
        sensors, method, saved = self.sensors, self.task.method, checkpoint.restore(discrete)
        state = Iterate.unpack(*saved) if saved else Iterate(self._expand(start))
        load = self.factored.load(sensors, record.times, record.of(sensors.used).values)

        def gradient(u: np.ndarray, ramp: float) -> tuple[np.ndarray, float]:
            return self.factored.functional.gradient(u, load, ramp)

        def report(state: Iterate) -> None:
            remark = f"change {state.relative_change[-1]:.1e}, {state.krylov_iterations} CG steps"
            self.task.progress("Picard iteration", len(state.residual), None, remark)
            checkpoint.offer(discrete, state.pack)

        with checkpoint.guarding():
            self.factored.picard.run(
                gradient, state, method.tolerance, method.max_iterations, report
            )
        checkpoint.offer(discrete, state.pack, needed=state.status == "unfinished")
        history = state.status, state.relative_change, state.residual, state.krylov_iterations
        return Estimate(
            discrete, basis, state.u, basis.band[1], sensors.x, sensors.observed, *history
        )

    def _expand(self, start: Start) -> np.ndarray:
        if start is None:
            return self.factored.functional.zeros()
        basis = self.plan.basis
        times, project = basis.rule(2 * basis.size)
        envelope = start(self.discrete, times) * np.exp(1j * basis.carrier * times)
        return self.discrete.constrained(envelope @ project)

    def examine(self, shot: Shot, estimate: Estimate) -> Evidence:
        """Run the experiments that the settings ask for."""
        method, sensors, spectrum = self.task.method, self.sensors, shot.spectrum
        discrete = self.discrete
        trials = Experiments(self.factored, sensors, spectrum, self._predictor, self.task.progress)
        lost, warnings = _resolution(spectrum, estimate, sensors.spacing)
        record, band = trials.record, estimate.basis.band
        figures = {
            "observed_share": sensors.observed_fraction,
            "unresolved": spectrum.beyond(band[1]),
        }
        band_noise = spectrum.noise * math.sqrt(
            min((band[1] - shot.lowest) / spectrum.nyquist / 2, 1)
        )
        misfit, comparison, wrong = None, None, 0.0
        smooth = regular(discrete.domain, record.points)
        if method.checks or method.prior != "none":  # the fit tells whether a prior is called for
            comparison = Comparison(
                record, trials.predict(estimate.initial), np.ones(len(record.points))
            )
            kept = slice(None) if smooth.all() else smooth
            low = max(band[0], min(shot.lowest, spectrum.bottom(0.03)))
            test = FitTest(record.times, record.points[kept], "complex", (low, max(band[1], low)))
            misfit = test((comparison.predicted - record.values)[:, kept], record.values[:, kept])
            allowance = verdict.ALLOWANCE[discrete.domain.dim]
            band_noise, failed = misfit.band_noise, misfit.exceeds(allowance + lost)
            figures |= {
                "noise": spectrum.noise,
                "misfit": misfit.total,
                "excess_misfit": misfit.excess,
            }
            figures |= {"band_noise": band_noise, "band_misfit": misfit.band_total}
            wrong = misfit.excess * (verdict.MODEL_ERROR if failed else EXCESS_IN_ERROR / allowance)
            if failed:
                warnings.append(verdict.unexplained(misfit, record))
        spread = trials.noise_error(band_noise)
        if method.checks and not trials.ample:
            figures["probe_error"] = trials.probe_error()
            spread = max(spread, figures["probe_error"])
        warnings += verdict.about_spread(spread, {"noise": spectrum.noise} | figures, record)
        if gap := record.gap:
            warnings.append(
                f"Every sensor has a gap of {gap:.0%} of the record or more, which is too long to "
                "bridge well."
            )
        if spectrum.conjugate and (misfit is None or misfit.band_total > FAR_OFF):
            warnings, wrong = [verdict.CONJUGATE], 1.0
        unfinished = 0.0 if estimate.status == "converged" else [1.0, *estimate.relative_change][-1]
        expected = math.hypot(spread, LOST_IN_ERROR * lost, wrong, unfinished, NUMERICS)
        return Evidence(
            {"expected_error": min(expected, 1.5)} | figures,
            warnings,
            spectrum.curves(band),
            std=trials.deviation(estimate.coefficients, method.std_draws) if method.std else None,
            findings=[
                *record.findings,
                *(d for d in record.doubts if d.sensor not in spectrum.record.sensors),
            ],
            comparison=comparison,
            misfit=misfit,
        )


def _resolution(spectrum: Spectrum, estimate: Estimate, spacing: float) -> tuple[float, list[str]]:
    """The share of the field that the band or the mesh misses, and warnings of that."""
    (low, high), time, lowest = estimate.basis.band, spectrum.record.scales.time, spectrum.lowest
    below = math.sqrt(max(1 - spectrum.beyond(low - 2 * spectrum.resolution) ** 2, 0))
    # The spectrum is blurred, and the basis fades out gradually beyond its band.
    outside = math.hypot(spectrum.beyond(high + 2 * spectrum.resolution), below)
    # The spectrum spreads each frequency over one and a half of its resolved intervals.
    carried = lowest + verdict.MESH_REACH * (estimate.mesh_top - lowest) + 1.5 * spectrum.resolution
    coarse = spectrum.beyond(carried) * (carried < high)
    warnings = [
        *verdict.about_band(outside, (low, high), time),
        *verdict.about_mesh(coarse, carried / time),
        *verdict.about_sampling(spectrum, high, spacing),
    ]
    return max(outside, coarse), warnings
