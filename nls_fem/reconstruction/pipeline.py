"""Set up the stages that the plan asks for, and run them on a shot. All of it is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pkgutil import resolve_name

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.outcome import Diagnostics, Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Solver, Start, Task
from nls_fem.errors import InputError
from nls_fem.instrument.measurements import Measurements
from nls_fem.reconstruction.judge import complaints
from nls_fem.reconstruction.plan import Situation
from nls_fem.reconstruction.routing import Route, route_for, why_unsupported, wide_route
from nls_fem.settings import thresholds
from nls_fem.settings.values import Choice

# Loaded on use: JAX may be missing, and a run needs few of them.
SOLVERS = {
    "carleman": "nls_fem.carleman.stage:CarlemanPicard",
    "assembled": "nls_fem.carleman.stage:CarlemanPicard",
    "pinn": "nls_fem.baselines.pinn:Pinn",
    "eigenmodes": "nls_fem.likelihood.stage:SecondStage",
    "frames": "nls_fem.wideband.frame_stage:FrameStage",
    "record": "nls_fem.wideband.record_stage:RecordStage",
}


@dataclass(frozen=True, eq=False)
class Stages:
    """The solvers of one problem, set up for its first shot."""

    route: Route
    first: Solver | None
    second: Callable[[], Solver]  # made when it is first needed

    @property
    def shot(self) -> Shot:
        return self.route.shot

    @property
    def solver(self) -> Solver:
        """The one that runs first."""
        return self.first or self.second()

    @property
    def choices(self) -> dict[str, Choice]:
        return self.route.choices | self.solver.choices


def set_up(task: Task, data: Measurements) -> Stages:
    """Choose the stages for these data, and set up the one that runs first."""
    route = route_for(task, data)
    if route.first is None:
        alone = _second_stage(route)
        return Stages(route, None, lambda: alone)
    first = resolve_name(SOLVERS[task.method.solver])(task, route.first)
    return Stages(route, first, cache(lambda: _second_stage(route, first.discrete)))


def _second_stage(route: Route, inherited: Discretisation | None = None) -> Solver:
    kind = resolve_name(SOLVERS[route.second])
    task = route.shot.task
    if route.second == "eigenmodes":
        return kind(task, route.shot, inherited)
    return kind(task, route.on_mesh)


def shot_of(stages: Stages, data: Measurements) -> Shot:
    """Another shot, cut to the length of the first."""
    first, task = stages.shot, stages.shot.task
    if len({(d.quantity, d.part, d.wall_values is None) for d in (data, first.data)}) > 1:
        raise InputError(f"{data.name}: holds another quantity or part than the first shot.")
    if stages.route.second == "frames":  # nothing was set up for the first shot's times
        shot = Shot(task, data, task.method.final_time)
        if shot.frames is None:
            raise InputError(f"{data.name}: must be frames on an even grid, as the first shot is.")
        return shot
    start = float(data.times[0]) if task.method.start_time is None else task.method.start_time
    if start != first.record.scales.start and task.physics.varies_in_time:
        raise InputError(
            f"{data.name}: the equation depends on time, so all shots must start together."
        )
    final = start + first.record.final_time - first.record.scales.start
    if stages.first is None and task.method.final_time is None:
        final = min(final, float(data.times[-1]))
    return Shot(task, data, final)


def run(stages: Stages, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
    """The first stage's answer, or the second's where that helps."""
    later = checkpoint.beside("refinement")
    why_alone = stages.route.why_alone or ("" if shot is stages.shot else why_unsupported(shot))
    if stages.first is None or why_alone:
        outcome = _widened(shot, stages.second().solve(shot, start, later), checkpoint)
        return _noted(stages, _with_steady_camera(stages, shot, outcome), True, why_alone)

    first = stages.first.solve(shot, start, checkpoint)
    coverage = getattr(stages.first, "sensors", None)
    situation = Situation(shot, coverage, first)
    if not (need := coverage and situation.why("second stage needed")):
        return _noted(stages, first, False, "the first stage needs no help with these data")
    if why_skipped := situation.why("second stage skipped"):
        return _noted(stages, first, False, why_skipped)

    sound = not situation.unconverged and situation.first_error < thresholds.USEFUL_START
    second = stages.second().solve(shot, first.estimate.as_start if sound else None, later)
    seconds = first.seconds + second.seconds
    dim = first.estimate.domain.dim
    if not (shot.task.method.unknown or _is_better(first.diagnostics, second.diagnostics, dim)):
        diagnostics = _informed(first.diagnostics, second.diagnostics)
        kept = replace(first, diagnostics=diagnostics, seconds=seconds)
        return _noted(stages, kept, False, "it fitted no better than the first stage")
    history = ("relative_change", "residual", "krylov_iterations")
    estimate = replace(second.estimate, **{key: getattr(first.estimate, key) for key in history})
    return _noted(stages, replace(second, estimate=estimate, seconds=seconds), True, need)


def _widened(shot: Shot, narrow: Outcome, checkpoint: Checkpoint) -> Outcome:
    """A fit without eigenmodes instead, if theirs has left detail and that does better."""
    situation = Situation(shot, first=narrow)
    if "wavenumber" in narrow.choices or not (cause := situation.why("eigenmodes too few")):
        return narrow
    route = wide_route(situation, cause, "", {})
    wide = _second_stage(route).solve(shot, narrow.estimate.as_start, checkpoint.beside("wide"))
    better = wide.diagnostics.errors.total < 0.7 * narrow.diagnostics.errors.total
    kept = (
        replace(wide, choices=wide.choices | route.choices) if situation.agreed(better) else narrow
    )
    return replace(kept, seconds=narrow.seconds + wide.seconds)


def _with_steady_camera(stages: Stages, shot: Shot, drifting: Outcome) -> Outcome:
    """A fit for a camera that stood still instead, if a tilt accounts for the frames' drift."""
    situation = Situation(shot, first=drifting)
    if not situation.why("camera steady"):
        return drifting
    steady = stages.second().solve(replace(shot, steady=True), None, Checkpoint())
    better = situation.agreed(steady.diagnostics.errors.total < situation.first_error)
    return replace(steady if better else drifting, seconds=drifting.seconds + steady.seconds)


def _noted(stages: Stages, outcome: Outcome, refined: bool, reason: str) -> Outcome:
    choices = stages.choices | outcome.choices | {"refine": Choice(refined, reason)}
    return replace(outcome, choices=choices)


def _is_better(first: Diagnostics, second: Diagnostics, dim: int) -> bool:
    """Whether the second stage's field fits the sensors that both used at least as well.

    If the model fails the test of fit, we keep the first stage's field: a smaller residual need
    not mean a smaller error.
    """
    if first.misfit and second.misfit:
        tolerated = max(first.misfit.excess / 3, 2 * thresholds.ALLOWANCE[dim])
        if second.misfit.exceeds(tolerated):
            return False
    one, two = first.comparison, second.comparison
    if one is None or two is None or not np.array_equal(one.record.samples, two.record.samples):
        return True
    _, mine, theirs = np.intersect1d(one.record.sensors, two.record.sensors, return_indices=True)
    before = np.abs(one.predicted - one.record.values)[:, mine]
    after = np.abs(two.predicted - two.record.values)[:, theirs]
    return bool(np.nanmean(after) <= np.nanmean(before))


def _informed(first: Diagnostics, second: Diagnostics) -> Diagnostics:
    """The first stage's diagnostics, with what the second stage found to be wrong."""
    worse = first.misfit and second.misfit and second.misfit.excess > 2 * first.misfit.excess
    if not complaints(second) or (first.fits and worse):
        return first
    errors = max(first.errors, second.errors, key=lambda errors: errors.total)
    return replace(first, errors=errors, symptoms=second.symptoms)
