"""What a reconstruction will take, before anything is meshed or factored. All is collective.

Times are those of a workstation's cores, and give the order of magnitude. The study `forecast`
compares them with runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from nls_fem.carleman.budget import USABLE
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.discrete.solving import Shot
from nls_fem.fit.bands import foreseen, survey
from nls_fem.fit.cost import Cost
from nls_fem.fit.stage import ENGINES
from nls_fem.model.equation import COEFFICIENTS
from nls_fem.priors import edges
from nls_fem.reconstruction.plan import Situation
from nls_fem.reconstruction.routing import Route, route_for
from nls_fem.settings.thresholds import DOFS_A_RANK


@dataclass(frozen=True)
class Forecast:
    """One stage's needs."""

    stage: str
    when: str  # why it runs, or on what that depends
    cost: Cost


def forecast(shot: Shot) -> list[Forecast]:
    """The stages in their order."""
    coarse = shot.task.geometry.coarse
    for physics in shot.task.physics.system:
        for name in COEFFICIENTS:  # a misspelt material, or a grid that is too small, shows now
            physics.sampler(name, coarse, coarse.space(1))(0.0)
    route = route_for(shot)
    if not route.first:
        return [_with_prior(shot, _second_stage(route, route.why_alone))]
    situation = Situation(route.shot, route.first[0].coverage)
    stages = list(map(_first_stage, route.first))
    if not situation.why("second stage skipped"):
        when = situation.why("second stage needed") or "only if the first stage needs help"
        stages.append(_second_stage(route, when))
    return [_with_prior(shot, stage) for stage in stages]


def _with_prior(shot: Shot, stage: Forecast) -> Forecast:
    """The edge prior follows a stage, and holds its modes on a lattice."""
    if shot.task.method.prior != "edges":
        return stage
    cost, ranks = stage.cost, shot.task.geometry.comm.size
    memory = cost.bytes_per_rank + edges.MOST_BYTES / ranks
    seconds = cost.seconds + edges.SECONDS / ranks
    return replace(stage, cost=replace(cost, bytes_per_rank=memory, seconds=seconds))


def _first_stage(plan: FirstStagePlan) -> Forecast:
    layout = plan.layout
    footprint = plan.budget.footprint(layout)
    cost = Cost(
        layout.dofs,
        layout.cutoff + 1,
        footprint.bytes_per_rank(footprint.layouts(plan.method)[0]) / USABLE,
        plan.budget.seconds(layout),
        min(math.ceil(layout.dofs / DOFS_A_RANK), footprint.slices),
    )
    return Forecast("Carleman–Picard", "the data suit it", cost)


def _second_stage(route: Route, when: str) -> Forecast:
    engine = ENGINES[route.engine.value](route.shot)
    cost = foreseen(engine, survey(engine)[1].limit)
    return Forecast(f"a fit by {engine.name}", when, cost)
