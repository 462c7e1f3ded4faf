"""The Carleman–Picard method as a solver: factored once, and then good for many shots.

Each component of a system has the paper's linear problem to itself. They meet in the frozen term.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from nls_fem.carleman.component import Component
from nls_fem.carleman.diagnosis import diagnose, inflation
from nls_fem.carleman.experiments import Experiments
from nls_fem.carleman.functional import Load
from nls_fem.carleman.identification import Identification
from nls_fem.carleman.picard import Iterate, Picard, SideBySide
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Estimate, Outcome, joined
from nls_fem.discrete.solving import Checkpoint, Shot, Snapshot, Start
from nls_fem.forward.prediction import Predictor
from nls_fem.instrument.sensors import Sensors
from nls_fem.settings.method import Method
from nls_fem.settings.thresholds import ITERATION_SHARE
from nls_fem.settings.values import Choice


class CarlemanPicard:
    """Its mesh, forms and KSP are those of the first component. Every method is collective."""

    def __init__(self, plans: Sequence[FirstStagePlan]) -> None:
        self.task = plans[0].task
        self.components: list[Component] = []
        for plan in plans:
            self.components.append(Component(plan, self.components))
        self._first = first = self.components[0]
        self.discrete, self.domain = first.discrete, first.discrete.domain
        self.unused = first.factored.unused

    @property
    def sensors(self) -> Sensors:
        return self._first.sensors

    @property
    def forms(self) -> dict[str, Any]:
        return self._first.forms

    @property
    def ksp(self) -> PETSc.KSP:
        return self._first.factored.krylov.ksp

    @property
    def choices(self) -> dict[str, Choice]:
        kind = self.ksp.pc.getType()
        pc = f"pc_type {kind}"
        if kind == "python":
            factors = "MUMPS" if self.discrete.mumps_groups else "the LDLᵀ kernel"
            pc = f"the frequency slices, factored by {factors}"
        return self._first.choices | {"ksp": Choice(self.ksp.getType(), f"PETSc's, with {pc}")}

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        trials = []
        for own, data in zip(self.components, shot.all, strict=True):
            own.move_sensors(data.spectrum.record)
            trials.append(Experiments(own, data.spectrum))
        terms = Identification(self._first.factored, self._first.plan.fitted)
        loads = [own.load() for own in trials]
        state, blocks = self._iterate(loads, terms, start, checkpoint)
        fitted: dict[str, Any] = {}
        terms_error = 0.0
        if terms.blocks:
            noisy = map(trials[0].load, range(self.task.method.std_draws))
            fitted, terms_error = terms.report(state.u, loads[0], noisy)
        estimates = [
            Estimate(
                domain=own.discrete.domain,
                space=own.discrete.space,
                evolution=Polynomials(own.plan.basis, block),
                discrete=own.discrete,
                band=own.plan.basis.band,
                sensors=own.sensors.x,
                observed=own.sensors.observed,
                status=state.status,
                relative_change=state.relative_change,
                residual=state.residual,
                krylov_iterations=state.krylov_iterations,
                fitted=fitted,
            )
            for own, block in zip(self.components, blocks, strict=True)
        ]
        seconds = perf_counter() - began
        outcomes = []
        for number, estimate in enumerate(estimates):
            predict = partial(self._predicted, estimates, trials[number], number)
            diagnostics = diagnose(trials[number], estimate, terms_error, predict)
            outcomes.append(Outcome(estimate, diagnostics, self.choices, seconds))
        # The estimates hold this same dictionary, so they get the wider deviations too.
        factor = inflation(outcomes[0].diagnostics.misfit)
        fitted |= {k: factor * v for k, v in fitted.items() if k.endswith("_std")}
        return joined(outcomes)

    def _iterate(
        self, loads: Sequence[Load], terms: Identification, start: Start, checkpoint: Checkpoint
    ) -> tuple[Iterate, list[np.ndarray]]:
        """The last state, and each component's block of it."""
        method, discrete = self.task.method, self.discrete
        solvers = [own.factored for own in self.components]
        system = SideBySide([own.krylov for own in solvers], [own.basis.size for own in solvers])
        hard = any(own.picard.hard for own in solvers)
        picard = Picard(discrete, system, method.acceleration == "auto", hard)
        if saved := checkpoint.restore(discrete):
            state = Iterate.unpack(*saved)
        else:
            pairs = itertools.zip_longest(self.components, start)
            state = Iterate(np.hstack([own.expanded(guess) for own, guess in pairs]))
        tolerance = method.tolerance
        if tolerance == Method.tolerance:  # only the default yields to a rough accuracy
            plans = [own.plan for own in self.components]
            tolerance = min(plan.method._allowing(tolerance, ITERATION_SHARE) for plan in plans)

        def snapshot() -> Snapshot:
            block, arrays = state.pack()
            return block, arrays | solvers[0].functional.equation.parameters

        def report(state: Iterate) -> None:
            steps = f"{state.krylov_iterations} {self.ksp.getType().upper()} steps"
            remark = f"change {state.relative_change[-1]:.1e}, {steps}"
            total = _steps_in_all(state.relative_change, tolerance)
            self.task.progress("Picard iteration", len(state.residual), total, remark)
            checkpoint.offer(discrete, snapshot)

        def frozen(u: np.ndarray) -> list[np.ndarray]:
            """Each component's block, which the others' terms then see."""
            blocks = system.split(u)
            fields = {n: Polynomials(own.basis, blocks[n]) for n, own in enumerate(solvers)}
            for own in solvers:
                own.functional.equation.partners = fields
            return blocks

        def gradient(u: np.ndarray, ramp: float) -> tuple[np.ndarray, float]:
            parts = zip(solvers, frozen(u), loads, strict=True)
            found = [own.gradient(block, load, ramp) for own, block, load in parts]
            gradients, residuals = zip(*found, strict=True)
            return np.hstack(gradients), max(residuals)

        def iterate(goal: float) -> None:
            picard.run(gradient, state, goal, method.max_iterations, report)

        with checkpoint.guarding():
            if terms.blocks:
                stored = saved[1] if saved else {}
                terms.pose({k: stored.get(k, block.neutral) for k, block in terms.blocks.items()})
                terms.run(state, loads[0], iterate, tolerance)
            else:
                iterate(tolerance)
        checkpoint.offer(discrete, snapshot, needed=state.status == "unfinished")
        system.forget()  # its directions make room for the check's factors
        return state, frozen(state.u)

    def _predicted(
        self, estimates: Sequence[Estimate], trials: Experiments, number: int
    ) -> np.ndarray:
        """What a component's sensors would read, by a forward run of all of them."""
        if len(estimates) == 1:
            drive = estimates[0].evolution.at if self.discrete.physics.cauchy else None
            return trials.predict(estimates[0].initial, drive=drive)
        paces = [own.task.physics.pace(self.discrete.scales) for own in self.components]
        bands = [np.multiply(pace, own.band) for pace, own in zip(paces, estimates, strict=True)]
        discretes = [own.discrete for own in self.components]
        band = np.min(bands), np.max(bands)
        predictor = Predictor(discretes, band, self.discrete.duration, self._first.spare_phase)
        return predictor(
            np.concatenate([own.initial for own in estimates]),
            lambda states: trials.observe(np.split(states, len(paces))[number]),
            trials.record.times / paces[number],
        )


def _steps_in_all(changes: Sequence[float], tolerance: float) -> int | None:
    """Those after which the changes reach the tolerance at their last rate, if they are falling."""
    if len(changes) < 2 or not 0 < changes[-1] < changes[-2]:
        return None
    more = math.log(tolerance / changes[-1]) / math.log(changes[-1] / changes[-2])
    return len(changes) + max(math.ceil(more), 0)
