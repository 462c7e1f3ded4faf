"""The solvers of one problem, set up for its first shot, and the order in which they run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pkgutil import resolve_name
from time import perf_counter

import numpy as np

from nls_fem.carleman.planning import Plan, close, enough_time
from nls_fem.discrete.resolution import size_for
from nls_fem.discrete.solving import Checkpoint, Estimate, Evidence, Shot, Solver, Start, Task
from nls_fem.errors import InputError
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.record import screen
from nls_fem.linalg.krylov import about_unused
from nls_fem.model.equation import scales_of
from nls_fem.reconstruction import strategy
from nls_fem.settings.method import Method, named
from nls_fem.settings.values import GIVEN, Choice

# Loaded on use: JAX may be missing, and SLEPc takes a while.
SOLVERS = {
    "carleman": "nls_fem.carleman.stage:CarlemanPicard",
    "pinn": "nls_fem.baselines.pinn:Pinn",
}
SECOND_STAGE = "nls_fem.likelihood.stage:SecondStage"
LONGEST_PHASE = 3000.0  # radians of the data's top frequency, beyond which the second stage stops


@dataclass(frozen=True, eq=False)
class Outcome:
    """One solver's answer for one shot."""

    shot: Shot
    estimate: Estimate
    evidence: Evidence
    choices: dict[str, Choice]
    seconds: float  # of the solves alone


class Stages:
    """Every method is collective."""

    def __init__(self, task: Task, data: Measurements) -> None:
        self.task, method, self._data = task, task.method, data
        self._first: Solver | None = None
        self._second: Solver | None = None
        self._shot = self._screen(data, method.final_time)
        self._final = Choice(self._shot.record.final_time, "the last sample's time")
        self._planned: dict[str, Choice] = {}
        self._alone = self._obstacle(self._shot)
        if self._alone is None:
            self._set_up_first()
        if self._first is None:
            self._shorten(_affordable_time(self._shot, method))
            self._second = resolve_name(SECOND_STAGE)(task, self._shot)

    @property
    def solver(self) -> Solver:
        """The one that runs first."""
        solver = self._first or self._second
        assert solver is not None
        return solver

    @property
    def choices(self) -> dict[str, Choice]:
        return {"final_time": self._final} | self._planned | self.solver.choices

    @property
    def warnings(self) -> list[str]:
        """About PETSc's options that were of no use."""
        return about_unused(getattr(self._first, "unused", self.task.petsc[1] or ()))

    def _obstacle(self, shot: Shot) -> str | None:
        method, found = self.task.method, strategy.obstacle(self.task, shot)
        if found and (method.refine is False or method.solver != "carleman"):
            ruling = (
                named("refine", False)
                if method.solver == "carleman"
                else named("solver", method.solver)
            )
            raise InputError(
                f"{shot.record.data.name}: only the second stage can take {found}, and {ruling} "
                "leaves it out."
            )
        return found and f"only the second stage can take {found}"

    def _set_up_first(self) -> None:
        task, whole, last = self.task, self._shot, self._final
        self._shorten(enough_time(whole.spectrum, task.method))
        plan = Plan(task, self._shot.spectrum)
        need = strategy.need(task, self._shot, plan.coverage)
        useful = strategy.worth_starting(task, self._shot, plan.coverage, whole is not self._shot)
        hopeless = (
            not (plan.coverage.used.any() and close(plan.coverage, self._shot.spectrum))
            and not useful
        )
        objection = need and strategy.objection(task, self._shot)
        if need and not useful and (not objection or (hopeless and objection != GIVEN)):
            self._shot, self._final, self._alone = whole, last, need
            self._planned = plan.choices | plan.weights(len(whole.record.points))
        else:
            self._first = resolve_name(SOLVERS[task.method.solver])(task, plan)

    def _shorten(self, final: float | None) -> None:
        if final is not None:
            self._shot = self._screen(self._data, final)
            self._final = Choice(final, "later data would add more cost than information")

    def _screen(self, data: Measurements, final: float | None) -> Shot:
        scales = scales_of(self.task.geometry.coarse, self.task.equation)
        return self.task.shot(screen(data, scales, self.task.method.start_time, final))

    def screen(self, data: Measurements) -> Shot:
        """The first shot, or another one, cut to the same length."""
        first, start = self._shot.record, self.task.method.start_time
        if data is self._data:
            return self._shot
        if (data.quantity, data.part) != (first.data.quantity, first.data.part):
            raise InputError(f"{data.name}: holds another quantity or part than the first shot.")
        start = float(data.times[0]) if start is None else start
        if start != first.scales.start and self.task.equation.varies_in_time:
            raise InputError(
                f"{data.name}: the equation depends on time, so all shots must start together."
            )
        final = start + first.final_time - first.scales.start
        if self._first is None and self.task.method.final_time is None:
            final = min(final, float(data.times[-1]))
        return self._screen(data, final)

    def first(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome | None:
        """The answer of the paper's method or of its baseline, if that is to run."""
        if self._first is None or (shot is not self._shot and self._obstacle(shot)):
            return None
        return _run(self._first, shot, start, checkpoint, self.choices)

    def refine(
        self, shot: Shot, first: Outcome | None, start: Start, checkpoint: Checkpoint
    ) -> Outcome:
        """The second stage's answer where that helps, and else the first."""
        task, reason = self.task, self._alone or self._obstacle(shot)
        if first is not None:
            coverage = getattr(self._first, "sensors", None)
            reason = coverage and (
                strategy.need(task, shot, coverage)
                or strategy.need_after(task, first.estimate, first.evidence)
            )
            if not reason:
                return _noted(first, False, "the first stage needs no help with these data")
            objection = strategy.objection(task, shot, first.estimate)
            objection = objection or strategy.futile(task, shot, first.estimate, first.evidence)
            if objection:
                return _noted(first, False, objection)
            sound = (
                first.estimate.status == "converged"
                and first.evidence.figures["expected_error"] < 0.5
            )
            start = first.estimate.as_start if sound else None
        self._second = self._second or resolve_name(SECOND_STAGE)(task, shot, self.solver.discrete)
        second = _run(self._second, shot, start, checkpoint.beside("refinement"), self.choices)
        if first is None:
            return _noted(
                replace(second, choices=second.choices | self._second.choices), True, reason
            )
        seconds, dim = first.seconds + second.seconds, task.geometry.coarse.dim
        if not (task.method.unknown or strategy.is_better(first.evidence, second.evidence, dim)):
            kept = replace(
                first,
                evidence=strategy.informed(first.evidence, second.evidence, dim),
                seconds=seconds,
            )
            return _noted(kept, False, "it fitted no better than the first stage")
        history = {
            k: getattr(first.estimate, k)
            for k in ("relative_change", "residual", "krylov_iterations")
        }
        mesh = {} if self._second.discrete is first.estimate.discrete else self._second.choices
        both = replace(
            second,
            estimate=replace(second.estimate, **history),
            choices=second.choices | mesh,
            seconds=seconds,
        )
        return _noted(both, True, reason)


def _run(
    solver: Solver, shot: Shot, start: Start, checkpoint: Checkpoint, choices: dict[str, Choice]
) -> Outcome:
    began = perf_counter()
    estimate = solver.solve(shot, start, checkpoint)
    seconds = perf_counter() - began
    return Outcome(shot, estimate, solver.examine(shot, estimate), choices, seconds)


def _noted(outcome: Outcome, refined: bool, reason: str | None) -> Outcome:
    return replace(outcome, choices=outcome.choices | {"refine": Choice(refined, reason or GIVEN)})


def _affordable_time(shot: Shot, method: Method) -> float | None:
    """An earlier final time for the second stage alone, if its steps would be too many."""
    record = shot.record
    if method.final_time is not None or len(record.times) < SERIES:
        return None
    lowest = shot.lowest * (record.data.part != "intensity")
    enough = record.times[0] + max(LONGEST_PHASE / max(shot.spectrum.top(0.01) - lowest, 100), 1.0)
    ample = np.sum(record.times < enough) >= 10 * SERIES
    return float(record.scales.clock(enough)) if ample and record.duration > 1.2 * enough else None


def planned_size(task: Task, data: Measurements) -> float:
    """About the size of the cells that a reconstruction would choose."""
    from nls_fem.likelihood import band

    scales = scales_of(task.geometry.coarse, task.equation)
    shot = task.shot(screen(data, scales, task.method.start_time, task.method.final_time))
    if not strategy.obstacle(task, shot):
        return Plan(task, shot.spectrum).size or 0.0
    height = min(band.first_height(task, shot), band.ceiling(task, shot)) / band.MARGIN
    return size_for(height, shot.record.duration, task.method.degree or 4) * scales.length
