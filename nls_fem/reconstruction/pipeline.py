"""Set up the stages that the plan asks for, and run them on a shot. All of it is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pkgutil import resolve_name

import numpy as np

from nls_fem.carleman.planning import FirstStagePlan, enough_time
from nls_fem.discrete import band
from nls_fem.discrete.outcome import Diagnostics, Outcome
from nls_fem.discrete.resolution import size_for
from nls_fem.discrete.solving import Checkpoint, Shot, Solver, Start, Task
from nls_fem.errors import InputError
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.measurements import Measurements
from nls_fem.model.equation import Equation
from nls_fem.model.physics import pose
from nls_fem.reconstruction.judge import complaints
from nls_fem.reconstruction.plan import Situation
from nls_fem.reconstruction.posing import as_solved, wants_cauchy
from nls_fem.runtime import advice
from nls_fem.settings import thresholds
from nls_fem.settings.method import Method, named
from nls_fem.settings.values import GIVEN, Choice

# Loaded on use: JAX may be missing, and SLEPc takes a while.
SOLVERS = {
    "carleman": "nls_fem.carleman.stage:CarlemanPicard",
    "pinn": "nls_fem.baselines.pinn:Pinn",
    "eigenmodes": "nls_fem.likelihood.stage:SecondStage",
    "frames": "nls_fem.wideband.frame_stage:FrameStage",
    "record": "nls_fem.wideband.record_stage:RecordStage",
}


@dataclass(frozen=True, eq=False)
class Stages:
    """The solvers of one problem, set up for its first shot."""

    shot: Shot
    first: Solver | None
    second: Callable[[], Solver]  # made when it is first needed
    why_alone: str  # the second stage runs without the first
    planned: dict[str, Choice]
    as_frames: bool = False  # whether the second stage takes the data as frames

    @property
    def solver(self) -> Solver:
        """The one that runs first."""
        return self.first or self.second()

    @property
    def choices(self) -> dict[str, Choice]:
        return self.planned | self.solver.choices


def set_up(task: Task, data: Measurements) -> Stages:
    """Choose the stages for these data, and set up the one that runs first."""
    whole = Shot(task, data, task.method.final_time)
    situation, planned = Situation(whole), {}
    if situation.as_frames and (cause := _why_wide(situation)):
        solver, choice = _wide_solver(situation, cause)
        planned = {"final_time": Choice(whole.view.final_time, "the last frame's time")} | choice
        return Stages(whole, None, lambda: solver, _only_second(whole, cause), planned, True)
    why_alone = _why_unsupported(whole)
    if not why_alone:
        shot = _shortened(whole, enough_time(whole.spectrum, task.method))
        plan = FirstStagePlan(task, shot.spectrum)
        why_alone = _why_first_is_skipped(Situation(shot, plan.coverage), shot is not whole)
        if not why_alone:
            first = resolve_name(SOLVERS[task.method.solver])(task, plan)
            second = cache(lambda: resolve_name(SOLVERS["eigenmodes"])(task, shot, first.discrete))
            return Stages(shot, first, second, "", _final_time(shot, whole))
        planned = plan.choices | plan.weights(len(whole.record.points))
    shot = _shortened(whole, _affordable_time(whole))
    if cause := _why_wide(Situation(shot)):
        alone, choice = _wide_solver(Situation(shot), cause)
    else:
        alone, choice = resolve_name(SOLVERS["eigenmodes"])(task, shot), {}
    return Stages(shot, None, lambda: alone, why_alone, _final_time(shot, whole) | planned | choice)


def _why_wide(situation: Situation) -> str:
    """Why the second stage is to go without eigenmodes, if it is."""
    return situation.why("eigenmodes unsupported") or situation.why("wide band")


def _wide_solver(situation: Situation, cause: str) -> tuple[Solver, dict[str, Choice]]:
    """The second stage without eigenmodes, and its propagator with the reason."""
    lacking, data = situation.why("transforms unsupported"), situation.data
    if terms := situation.shot.task.unknown_terms:
        raise InputError(
            f"{named('unknown')} has {terms[0]}, which is fitted in the domain's eigenmodes. "
            f"There are none for {cause}."
        )
    if lacking and not (situation.physics.is_plain_laplacian and situation.is_flat):
        raise InputError(f"{data.name}: {cause} needs {lacking}.")
    choice = Choice("transforms", f"the cheapest for {cause}")
    if lacking:
        choice = Choice("steps", f"the cheapest for {cause}; transforms would need {lacking}")
    kind = resolve_name(SOLVERS["frames" if situation.as_frames else "record"])
    return kind(situation.shot.task, on_mesh=bool(lacking)), {"propagator": choice}


def shot_of(stages: Stages, data: Measurements) -> Shot:
    """Another shot, cut to the length of the first."""
    first, task = stages.shot, stages.shot.task
    if len({(d.quantity, d.part, d.wall_values is None) for d in (data, first.data)}) > 1:
        raise InputError(f"{data.name}: holds another quantity or part than the first shot.")
    if stages.as_frames:  # nothing was set up for the first shot's times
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
    why_alone = stages.why_alone or ("" if shot is stages.shot else _why_unsupported(shot))
    if stages.first is None or why_alone:
        outcome = _widened(shot, stages.second().solve(shot, start, later), checkpoint)
        return _noted(stages, outcome, True, why_alone)

    first = stages.first.solve(shot, start, checkpoint)
    coverage = getattr(stages.first, "sensors", None)
    situation = Situation(shot, coverage, first)
    if not (need := coverage and situation.why("second stage needed")):
        return _noted(stages, first, False, "the first stage needs no help with these data")
    if why_skipped := situation.why("second stage skipped"):
        return _noted(stages, first, False, why_skipped)

    sound = not situation.unconverged and situation.first_error < thresholds.USEFUL_START
    second = stages.second().solve(shot, first.estimate.as_start if sound else None, later)
    seconds, dim = first.seconds + second.seconds, first.estimate.domain.dim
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
    solver, choice = _wide_solver(situation, cause)
    wide = solver.solve(shot, narrow.estimate.as_start, checkpoint.beside("wide"))
    better = wide.diagnostics.errors.total < 0.7 * narrow.diagnostics.errors.total
    kept = replace(wide, choices=wide.choices | choice) if situation.agreed(better) else narrow
    return replace(kept, seconds=narrow.seconds + wide.seconds)


def planned_size(
    geometry: Geometry, equation: Equation, method: Method, data: Measurements
) -> float:
    """About the size of the cells that a reconstruction would choose."""
    task = Task(*pose(geometry, equation, wants_cauchy(equation, data)), method)
    shot = Shot(task, as_solved(data, task), task.method.final_time)
    if Situation(shot).as_frames and _why_wide(Situation(shot)):
        return math.inf
    if not Situation(shot).why("first stage unsupported"):
        return FirstStagePlan(task, shot.spectrum).size or 0.0
    limit = min(band.first_band_limit(task, shot), band.ceiling(task, shot)) / band.MARGIN
    return (
        size_for(limit, shot.record.duration, task.method.degree or 4) * shot.record.scales.length
    )


def _why_unsupported(shot: Shot) -> str:
    """What keeps the first stage from a shot. That is an error if the second is ruled out."""
    if shot.data.quantity == "flux" and not shot.task.walls.shows("flux").any():
        field = advice.setting("Measurements", "data", "quantity", "field")
        raise InputError(
            "A Neumann wall or a periodic one has no flux to read. What can be read there is "
            f"{field}."
        )
    situation = Situation(shot)
    found = situation.why("eigenmodes unsupported") or situation.why("first stage unsupported")
    return _only_second(shot, found)


def _only_second(shot: Shot, found: str) -> str:
    method = shot.task.method
    if shot.task.physics.cauchy and (lacking := found or "unknowns" * bool(method.unknown)):
        raise InputError(
            f"{shot.data.name}: only the second stage can take {lacking}, and only the first can "
            "take wall_values. For a wave in open space, leave the values out and make the wall "
            "open."
        )
    if found and (method.refine is False or method.solver != "carleman"):
        ruling = (
            named("refine", False) if method.refine is False else named("solver", method.solver)
        )
        raise InputError(
            f"{shot.data.name}: only the second stage can take {found}, and {ruling} leaves it out."
        )
    return found and f"only the second stage can take {found}"


def _why_first_is_skipped(situation: Situation, shortened: bool) -> str:
    """The need for the second stage, if that will run and the first would give it no start."""
    assert situation.coverage is not None
    need, observed = situation.why("second stage needed"), situation.coverage.used.any()
    useful = situation.first_asked_for or (situation.first_gives_a_start and not shortened)
    if not need or (observed and useful) or situation.physics.cauchy:
        return ""
    why_skipped, hopeless = situation.why("second stage skipped"), situation.sparse or not observed
    return need if not why_skipped or (hopeless and why_skipped != GIVEN) else ""


def _shortened(shot: Shot, final: float | None) -> Shot:
    return shot if final is None else replace(shot, final_time=final)


def _final_time(shot: Shot, whole: Shot) -> dict[str, Choice]:
    short = "later data would add more cost than information"
    reason = "the last sample's time" if shot is whole else short
    return {"final_time": Choice(shot.record.final_time, reason)}


def _affordable_time(shot: Shot) -> float | None:
    """An earlier final time for the second stage alone, if its steps would be too many."""
    record = shot.record
    if shot.task.method.final_time is not None or len(record.times) < SERIES:
        return None
    top = shot.spectrum.top(0.01) - shot.lowest * (record.data.part != "intensity")
    enough = record.times[0] + max(thresholds.LONGEST_PHASE / max(top, 100), 1.0)
    ample = np.sum(record.times < enough) >= 10 * SERIES
    return float(record.scales.clock(enough)) if ample and record.duration > 1.2 * enough else None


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
