"""Set up the stages that the plan asks for, and run them on a shot. All of it is collective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pkgutil import resolve_name

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.outcome import Diagnostics, Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Solver, Start
from nls_fem.reconstruction.judge import complaints
from nls_fem.reconstruction.plan import Situation
from nls_fem.reconstruction.posing import guessed
from nls_fem.reconstruction.routing import Route, route_for, why_unsupported, wide_engine
from nls_fem.runtime.errors import InputError
from nls_fem.settings import thresholds
from nls_fem.settings.values import Choice

# Loaded on use: JAX may be missing, and a run needs few of them.
SOLVERS = {
    "carleman": "nls_fem.carleman.stage:CarlemanPicard",
    "assembled": "nls_fem.carleman.stage:CarlemanPicard",
    "pinn": "nls_fem.baselines.pinn:Pinn",
}
SECOND_STAGE = "nls_fem.fit.stage:SecondStage"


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
        engine = {} if self.first else {"propagator": self.route.engine}
        return self.route.choices | self.solver.choices | engine


def set_up(shot: Shot) -> Stages:
    """Choose the stages for these data, and set up the one that runs first."""
    route = route_for(shot)
    engine = route.engine.value
    if not route.first:
        alone = _second_stage(route.shot, engine)
        return Stages(route, None, lambda: alone)
    first = resolve_name(SOLVERS[shot.task.method.solver])(route.first)
    return Stages(route, first, cache(lambda: _second_stage(route.shot, engine, first.discrete)))


def _second_stage(shot: Shot, engine: str, inherited: Discretisation | None = None) -> Solver:
    return resolve_name(SECOND_STAGE)(shot, engine, inherited)


def like_first(stages: Stages, shot: Shot) -> Shot:
    """A later shot, cut to the length of the first."""
    first = stages.shot
    task, name = first.task, shot.data.name

    def kinds(own: Shot) -> list[object]:
        return [
            (s.task.physics, s.data.quantity, s.data.part, s.data.wall_values is None)
            for s in own.all
        ]

    if kinds(shot) != kinds(first):
        raise InputError(f"{name}: holds another quantity or part than the first shot.")
    if (first.frames is None) != (shot.frames is None):
        raise InputError(
            f"{name}: must be frames on an even grid if the first shot is, and else not."
        )
    if first.frames is not None:  # nothing was set up for the first shot's times
        return shot
    if shot.start != first.scales.start and task.physics.varies_in_time:
        raise InputError(f"{name}: the equation depends on time, so all shots must start together.")
    final = shot.start + first.end - first.scales.start
    exact = stages.first is not None or task.method.final_time is not None
    own, *others = (
        replace(s, final_time=final if exact else min(final, float(s.data.times[-1])), others=())
        for s in shot.all
    )
    return replace(own, others=tuple(others))


def run(stages: Stages, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
    """The first stage's answer, or the second's where that helps."""
    later = checkpoint.beside("refinement")
    why_alone = stages.route.why_alone or ("" if shot is stages.shot else why_unsupported(shot))
    if stages.first is None or why_alone:
        outcome = _widened(stages, shot, stages.second().solve(shot, start, later), checkpoint)
        return _noted(stages, _with_steady_camera(stages, shot, outcome), True, why_alone)

    first = stages.first.solve(shot, start or guessed(shot), checkpoint)
    coverage = getattr(stages.first, "sensors", None)
    situation = Situation(shot, coverage, first)
    need = situation.why("second stage needed") if coverage else ""
    if not need:
        return _noted(stages, first, False, "the first stage needs no help with these data")
    if why_skipped := situation.why("second stage skipped"):
        return _noted(stages, first, False, why_skipped)

    sound = not situation.unconverged and situation.first_error < thresholds.USEFUL_START
    second = stages.second().solve(shot, first.as_start if sound else (), later)
    seconds = first.seconds + second.seconds
    dim = first.estimate.domain.dim
    if not (shot.task.method.unknown or _is_better(first.diagnostics, second.diagnostics, dim)):
        diagnostics = _informed(first.diagnostics, second.diagnostics)
        kept = replace(first, diagnostics=diagnostics, seconds=seconds)
        return _noted(stages, kept, False, "it fitted no better than the first stage")
    history = ("relative_change", "residual", "krylov_iterations")
    estimate = replace(second.estimate, **{key: getattr(first.estimate, key) for key in history})
    return _noted(stages, replace(second, estimate=estimate, seconds=seconds), True, need)


def _widened(stages: Stages, shot: Shot, narrow: Outcome, checkpoint: Checkpoint) -> Outcome:
    """A fit without eigenmodes instead, if theirs has left detail and that does better."""
    if stages.route.engine.value != "eigenmodes":
        return narrow
    situation = Situation(shot, first=narrow)
    cause = situation.why("eigenmodes too few")
    if not cause:
        return narrow
    engine = wide_engine(shot, cause)
    wide = _second_stage(shot, engine.value).solve(shot, narrow.as_start, checkpoint.beside("wide"))
    seconds = narrow.seconds + wide.seconds
    worthwhile = thresholds.WORTH_CHANGING * situation.first_error
    if situation.agreed(wide.diagnostics.errors.total < worthwhile):
        return replace(wide, choices=wide.choices | {"propagator": engine}, seconds=seconds)
    return replace(narrow, seconds=seconds)


def _with_steady_camera(stages: Stages, shot: Shot, drifting: Outcome) -> Outcome:
    """A fit for a camera that stood still instead, if a tilt accounts for the frames' drift."""
    situation = Situation(shot, first=drifting)
    if not situation.why("camera steady"):
        return drifting
    steady = stages.second().solve(replace(shot, steady=True), (), Checkpoint())
    better = situation.agreed(steady.diagnostics.errors.total < situation.first_error)
    return replace(steady if better else drifting, seconds=drifting.seconds + steady.seconds)


def _noted(stages: Stages, outcome: Outcome, refined: bool, reason: str) -> Outcome:
    """The outcome with all the choices, and with why the second stage made its field or not."""
    engine = {"propagator": stages.route.engine} if refined else {}
    choices = stages.choices | engine | outcome.choices | {"refine": Choice(refined, reason)}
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
