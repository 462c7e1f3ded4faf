"""Follow the plan's table for some data, before anything is meshed. All of it is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nls_fem.carleman.planning import FirstStagePlan, enough_time, plans_for
from nls_fem.discrete import band
from nls_fem.discrete.resolution import size_for
from nls_fem.discrete.solving import Shot
from nls_fem.instrument.faults import SERIES
from nls_fem.reconstruction.plan import Situation
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.settings import thresholds
from nls_fem.settings.method import named
from nls_fem.settings.values import GIVEN, Choice

FEWEST_KEPT = 10 * SERIES  # samples, without which the second stage does not shorten a record
WORTH_SHORTENING = 1.2  # times the duration that is enough


@dataclass(frozen=True, eq=False)
class Route:
    """The stages that some data will go through."""

    shot: Shot
    first: Sequence[FirstStagePlan]  # one for each component, or none if the second stage is alone
    engine: Choice  # the second stage's
    why_alone: str = ""
    choices: dict[str, Choice] = field(default_factory=dict)


def route_for(whole: Shot) -> Route:
    why_alone = why_unsupported(whole)
    planned = {}
    if not why_alone:
        shot = _shortened(whole, enough_time(whole.spectrum, whole.task.method))
        plans = plans_for(shot)
        why_alone = _why_first_is_skipped(Situation(shot, plans[0].coverage), shot is not whole)
        if not why_alone:
            return Route(shot, plans, _engine(shot, narrow=True), choices=_final_time(shot, whole))
        planned = plans[0].choices | plans[0].weights(len(whole.record.points))
    shot = _shortened(whole, _affordable_time(whole))
    return Route(shot, (), _engine(shot), why_alone, _final_time(shot, whole) | planned)


def _engine(shot: Shot, narrow: bool = False) -> Choice:
    """The cheapest one. After the first stage the band is known to be `narrow`."""
    situation = Situation(shot)
    cause = situation.why("eigenmodes unsupported")
    if not (cause or narrow):
        cause = situation.why("wide band")
    if cause:
        return wide_engine(shot, cause)
    return Choice("eigenmodes", "the cheapest for a narrow band")


def wide_engine(shot: Shot, cause: str) -> Choice:
    """The one to take instead of eigenmodes, which `cause` rules out."""
    situation = Situation(shot)
    lacking = situation.why("transforms unsupported")
    if not lacking:
        return Choice("transforms", f"the cheapest for {cause}")
    if situation.why("steps unsupported"):
        raise InputError(f"{shot.data.name}: {cause} needs {lacking}.")
    name = "steps"
    if not situation.why("eigenmodes unsupported"):
        from nls_fem.fit.stage import cheapest_on_mesh  # the first stage need not load it

        name = cheapest_on_mesh(shot)
    return Choice(name, f"the cheapest for {cause}; transforms would need {lacking}")


def planned_size(shot: Shot) -> float:
    """About the size of the cells that a reconstruction would choose."""
    if not Situation(shot).why("first stage unsupported"):
        return plans_for(shot)[0].size or 0.0
    if shot.frames is not None and _engine(shot).value != "eigenmodes":
        return math.inf
    limit = min(band.first_band_limit(shot), band.ceiling(shot.task, shot)) / band.MARGIN
    return size_for(limit, shot.duration, shot.task.method.degree or 4) * shot.scales.length


def why_unsupported(shot: Shot) -> str:
    """What keeps the first stage from a shot. That is an error if the second is ruled out."""
    if any(s.data.quantity == "flux" and not s.task.walls.shows("flux").any() for s in shot.all):
        field = advice.setting("Measurements", "data", "quantity", "field")
        raise InputError(
            "A Neumann wall or a periodic one has no flux to read. What can be read there is "
            f"{field}."
        )
    found = Situation(shot).why("first stage unsupported")
    method = shot.task.method
    lacking = found or ("unknowns" if method.unknown else "")
    if shot.task.physics.cauchy and lacking:
        raise InputError(
            f"{shot.data.name}: only the second stage can take {lacking}, and only the first can "
            "take wall_values. For a wave in open space, leave the values out and make the wall "
            "open."
        )
    if not found:
        return ""
    reason = f"only the second stage can take {found}"
    settings = {
        named("solver", method.solver): method.solver != "carleman",
        named("weight"): method.weight is not None,
        "a penalty": method.penalty is not None,
        named("refine", False): method.refine is False,
    }
    for setting, rules_it_out in settings.items():
        if rules_it_out:
            raise InputError(f"{shot.data.name}: {reason}, and {setting} leaves it out.")
    return reason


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
    if final is None:
        return shot
    others = tuple(replace(own, final_time=min(final, own.end)) for own in shot.others)
    return replace(shot, final_time=final, others=others)


def _final_time(shot: Shot, whole: Shot) -> dict[str, Choice]:
    short = "later data would add more cost than information"
    reason = "the last sample's time" if shot is whole else short
    return {"final_time": Choice(shot.end, reason)}


def _affordable_time(shot: Shot) -> float | None:
    """An earlier final time for the second stage alone, if its steps would be too many."""
    if shot.task.method.final_time is not None or not all(own.is_series for own in shot.all):
        return None
    record = shot.record
    top = shot.spectrum.top(0.01) - shot.spectrum.origin
    enough = record.times[0] + max(thresholds.LONGEST_PHASE / max(top, 100), 1.0)
    if np.sum(record.times < enough) < FEWEST_KEPT or record.duration <= WORTH_SHORTENING * enough:
        return None
    return float(record.scales.clock(enough))
