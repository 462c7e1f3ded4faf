"""The Carleman–Picard method as a solver: sensors placed, slices factored, and then many shots."""

from __future__ import annotations

import numpy as np

from nls_fem.carleman.experiments import Experiments
from nls_fem.carleman.functional import Functional
from nls_fem.carleman.picard import Iterate
from nls_fem.carleman.planning import WHOLE_WALL, Plan
from nls_fem.carleman.solver import Factored
from nls_fem.carleman.weight import CarlemanWeight
from nls_fem.discrete.solving import Checkpoint, Estimate, Evidence, Start, Task
from nls_fem.instrument.record import Record
from nls_fem.instrument.sensors import Sensors, place_in_space
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.runtime.parallel import joined
from nls_fem.trust import verdict


class CarlemanPicard:
    """Keeps its factors for as long as the same part of the wall is observed. Collective."""

    def __init__(self, task: Task, plan: Plan) -> None:
        self.task, self.plan, self.discrete = task, plan, plan.discretise()
        self.sensors = self._place(plan.record)
        self._factor()

    def _place(self, record: Record) -> Sensors:
        self._points, discrete = record.points, self.discrete
        wall = discrete.domain, discrete.trace
        return Sensors(*wall, record.points, self.task.method.boundary, record.name)

    def _factor(self) -> None:
        domain, weights = self.discrete.domain, self.plan.weights(int(self.sensors.used.sum()))
        lam, beta, x0, epsilon = (choice.value for choice in weights.values())
        weight = CarlemanWeight(domain, lam, beta, place_in_space(domain, np.array([x0]), "x0")[0])
        functional = Functional(
            self.discrete, self.plan.basis, weight, epsilon, self.sensors.observed
        )
        self.factored = Factored(self.task, functional, self.sensors.observed_fraction < WHOLE_WALL)
        self.choices = self.plan.choices | weights

    def solve(self, spectrum: Spectrum, start: Start, checkpoint: Checkpoint) -> Estimate:
        discrete, basis, record = self.discrete, self.plan.basis, spectrum.record
        if not np.array_equal(record.points, self._points):
            before, self.sensors = self.sensors, self._place(record)
            if not np.array_equal(before.observed, self.sensors.observed):
                self._factor()
        sensors, method, comm = self.sensors, self.task.method, discrete.comm
        saved = checkpoint.restore(discrete)
        state = Iterate.unpack(*saved) if saved else Iterate(self._expand(start))
        mine = np.array_split(np.flatnonzero(sensors.used), comm.size)[comm.rank]
        load = sensors.load(joined(comm, basis.project(record.times, record.flux.take(mine, 1))))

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
        return Estimate(discrete, basis, state.u, sensors.x, sensors.observed, *history)

    def _expand(self, start: Start) -> np.ndarray:
        if start is None:
            return self.factored.functional.zeros()
        basis = self.plan.basis
        times, project = basis.rule(2 * basis.size)
        envelope = start(self.discrete, times) * np.exp(1j * basis.carrier * times)
        return self.discrete.constrained(envelope @ project)

    def examine(self, spectrum: Spectrum, estimate: Estimate) -> Evidence:
        """Run the experiments that the settings ask for."""
        method = self.task.method
        sensors = self.sensors
        basis = estimate.basis
        scales = spectrum.record.scales
        trials = Experiments(self.factored, sensors, spectrum, self.task.progress)
        unresolved, curves = spectrum.beyond(basis.band[1]), spectrum.curves(basis.band)
        figures = {"observed_share": sensors.observed_fraction, "unresolved": unresolved}
        warnings = [
            *verdict.about_iteration(estimate),
            *verdict.about_spectrum(spectrum, basis.band, estimate.mesh_top, sensors.spacing),
        ]
        if method.checks or method.prior != "none":  # the fit tells whether a prior is called for
            fit, noise = trials.fit(estimate.initial), trials.band_noise
            figures |= {"noise": spectrum.noise, "misfit": fit.misfit}
            figures |= {"band_noise": noise, "band_misfit": fit.band_misfit}
            warnings += verdict.about_fit(fit.band_misfit, noise, unresolved)
            if method.checks and not trials.ample:
                figures["probe_error"] = probe = trials.probe_error()
                warnings += verdict.about_probe(probe, sensors.observed_fraction)
            loudest = int(np.nanmean(np.abs(trials.measured), axis=0).argmax())
            curves |= {
                "times": scales.clock(trials.times),
                "measured": trials.measured[:, loudest] / scales.length,
                "predicted": fit.predicted[:, loudest] / scales.length,
                "sensor": sensors.x[loudest],
            }
        std = trials.deviation(estimate.coefficients, method.std_draws) if method.std else None
        return Evidence(figures, warnings, curves, std)
