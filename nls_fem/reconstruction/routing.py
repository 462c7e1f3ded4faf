"""Follow the plan's table for some data, before anything is meshed. All of it is collective."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nls_fem.carleman.planning import FirstStagePlan, enough_time
from nls_fem.discrete import band
from nls_fem.discrete.resolution import size_for
from nls_fem.discrete.solving import Shot, Task
from nls_fem.errors import InputError
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.measurements import Measurements
from nls_fem.reconstruction.plan import Situation
from nls_fem.runtime import advice
from nls_fem.settings import thresholds
from nls_fem.settings.method import named
from nls_fem.settings.values import GIVEN, Choice


@dataclass(frozen=True, eq=False)
class Route:
    """The stages that some data will go through."""

    shot: Shot
    first: FirstStagePlan | None  # None if the second stage runs alone
    second: str = "eigenmodes"  # or "frames" or "record", the two fits in a wide band
    why_alone: str = ""
    choices: dict[str, Choice] = field(default_factory=dict)

    @property
    def on_mesh(self) -> bool:
        """Whether a wide band is carried by time steps on a mesh."""
        return "propagator" in self.choices and self.choices["propagator"].value == "steps"


def route_for(task: Task, data: Measurements) -> Route:
    whole = Shot(task, data, task.method.final_time)
    situation, planned = Situation(whole), {}
    if situation.as_frames and (cause := _why_wide(situation)):
        planned = {"final_time": Choice(whole.view.final_time, "the last frame's time")}
        return wide_route(situation, cause, _only_second(whole, cause), planned)
    why_alone = why_unsupported(whole)
    if not why_alone:
        shot = _shortened(whole, enough_time(whole.spectrum, task.method))
        plan = FirstStagePlan(shot)
        why_alone = _why_first_is_skipped(Situation(shot, plan.coverage), shot is not whole)
        if not why_alone:
            return Route(shot, plan, choices=_final_time(shot, whole))
        planned = plan.choices | plan.weights(len(whole.record.points))
    situation = Situation(shot := _shortened(whole, _affordable_time(whole)))
    planned = _final_time(shot, whole) | planned
    if cause := _why_wide(situation):
        return wide_route(situation, cause, why_alone, planned)
    return Route(shot, None, "eigenmodes", why_alone, planned)


def wide_route(
    situation: Situation, cause: str, why_alone: str, planned: dict[str, Choice]
) -> Route:
    """The second stage without eigenmodes, which `cause` rules out."""
    lacking = situation.why("transforms unsupported")
    data = situation.data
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
    second = "frames" if situation.as_frames else "record"
    return Route(situation.shot, None, second, why_alone, planned | {"propagator": choice})


def _why_wide(situation: Situation) -> str:
    """Why the second stage is to go without eigenmodes, if it is."""
    return situation.why("eigenmodes unsupported") or situation.why("wide band")


def planned_size(task: Task, data: Measurements) -> float:
    """About the size of the cells that a reconstruction would choose."""
    shot = Shot(task, data, task.method.final_time)
    if Situation(shot).as_frames and _why_wide(Situation(shot)):
        return math.inf
    if not Situation(shot).why("first stage unsupported"):
        return FirstStagePlan(shot).size or 0.0
    limit = min(band.first_band_limit(task, shot), band.ceiling(task, shot)) / band.MARGIN
    return (
        size_for(limit, shot.record.duration, task.method.degree or 4) * shot.record.scales.length
    )


def why_unsupported(shot: Shot) -> str:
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
    lacking = found or ("unknowns" if method.unknown else "")
    if shot.task.physics.cauchy and lacking:
        raise InputError(
            f"{shot.data.name}: only the second stage can take {lacking}, and only the first can "
            "take wall_values. For a wave in open space, leave the values out and make the wall "
            "open."
        )
    rulings = {
        named("solver", method.solver): method.solver != "carleman",
        named("weight"): method.weight is not None,
        "a penalty": method.penalty is not None,
        named("refine", False): method.refine is False,
    }
    if found and (ruling := next(filter(rulings.get, rulings), None)):
        raise InputError(
            f"{shot.data.name}: only the second stage can take {found}, and {ruling} leaves it out."
        )
    return found and f"only the second stage can take {found}"


def _why_first_is_skipped(situation: Situation, shortened: bool) -> str:
    """The need for the second stage, if that will run and the first would give it no start."""
    assert situation.coverage is not None
    need = situation.why("second stage needed")
    observed = situation.coverage.used.any()
    useful = situation.first_asked_for or (situation.first_gives_a_start and not shortened)
    if not need or (observed and useful) or situation.physics.cauchy:
        return ""
    why_skipped = situation.why("second stage skipped")
    hopeless = situation.sparse or not observed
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
