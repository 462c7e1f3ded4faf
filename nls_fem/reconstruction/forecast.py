"""What a reconstruction will take, before anything is meshed or factored. All is collective.

Times are those of a workstation's cores, and give the order of magnitude. The study `forecast`
compares them with runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from nls_fem.carleman.budget import LIBRARIES
from nls_fem.carleman.planning import FirstStagePlan
from nls_fem.discrete import band
from nls_fem.discrete.eigenmodes import WINDOW
from nls_fem.discrete.resolution import dofs_for, mode_count
from nls_fem.discrete.solving import Task
from nls_fem.forward.eigenbasis import BEAT
from nls_fem.forward.pade import ROOTS
from nls_fem.instrument.measurements import Measurements
from nls_fem.model.equation import COEFFICIENTS
from nls_fem.reconstruction.plan import Situation
from nls_fem.reconstruction.routing import Route, route_for
from nls_fem.wideband.frame_stage import BATCH, FrameStage
from nls_fem.wideband.record_stage import RecordStage

# Seconds for each product of the named sizes, in a fit in eigenmodes.
PER_DOF_AND_MODE = {1: 1e-6, 2: 2e-6, 3: 4e-6}  # to find the modes
PER_STEP_AND_ENTRY, PER_READING_AND_MODE, PER_CUBED_MODE = 5e-10, 4e-10, 1.5e-8
GRADIENTS = {"complex": 30, "real": 40, "intensity": 120}
DOFS_A_RANK = 2500  # whose work is about what every rank repeats; see the study `ranks`
WIDENING = 1.4  # the factor by which a wide band's first wavenumber usually grows


@dataclass(frozen=True)
class Forecast:
    """One stage's needs, on as many ranks as there are now."""

    stage: str
    when: str  # why it runs, or on what that depends
    dofs: float
    modes: float
    bytes_per_rank: float
    seconds: float
    useful_ranks: int


def forecast(task: Task, data: Measurements) -> list[Forecast]:
    """The stages in their order."""
    coarse = task.geometry.coarse
    for name in COEFFICIENTS:  # a misspelt material, or a grid that is too small, shows now
        task.physics.sampler(name, coarse, coarse.space(1))(0.0)
    route = route_for(task, data)
    if route.first is None:
        alone = _in_eigenmodes if route.second == "eigenmodes" else _in_a_wide_band
        return [alone(route, route.why_alone)]
    situation = Situation(route.shot, route.first.coverage)
    stages = [_first_stage(route.first)]
    if not situation.why("second stage skipped"):
        when = situation.why("second stage needed") or "only if the first stage needs help"
        stages.append(_in_eigenmodes(route, when))
    return stages


def _first_stage(plan: FirstStagePlan) -> Forecast:
    layout = plan.layout
    footprint = plan.budget.footprint(plan.layout)
    return Forecast(
        "Carleman–Picard",
        "the data suit it",
        layout.dofs,
        layout.cutoff + 1,
        footprint.bytes_per_rank(footprint.layouts(plan.method)[0]),
        plan.budget.seconds(layout),
        min(math.ceil(layout.dofs / DOFS_A_RANK), footprint.slices),
    )


def _in_eigenmodes(route: Route, when: str) -> Forecast:
    shot, task = route.shot, route.shot.task
    coarse, record = task.geometry.coarse, shot.record
    limit = min(band.first_band_limit(task, shot), band.ceiling(task, shot))
    dofs = dofs_for(coarse, *band.mesh(task, limit, record.duration))
    modes = mode_count(coarse, shot.potential_quantiles, limit)
    ranks = coarse.comm.size
    useful = 1 if task.has_closed_modes else math.ceil(modes / WINDOW)
    entries = dofs * modes / (10 if task.has_closed_modes else 1)
    gradient = PER_STEP_AND_ENTRY * entries * limit * record.duration / BEAT
    gradient += PER_READING_AND_MODE * modes * len(record.times) * min(len(record.points), 1000)
    seconds = PER_DOF_AND_MODE[coarse.dim] * entries / min(ranks, useful)
    seconds += GRADIENTS[record.data.part] * gradient + PER_CUBED_MODE * modes**3
    memory = LIBRARIES + band.BYTES_PER_ENTRY * dofs * modes / ranks + 200 * modes**2
    memory += 200 * len(record.times) * (modes + len(record.points))
    return Forecast("a fit in eigenmodes", when, dofs, modes, memory, seconds, useful)


def _in_a_wide_band(route: Route, when: str) -> Forecast:
    stage = (FrameStage if route.second == "frames" else RecordStage)(
        route.shot.task, route.on_mesh
    )
    cost, first, top = stage.survey(route.shot)
    wavenumber = min(WIDENING * first, top.wavenumber)
    return Forecast(
        f"a fit by {route.choices['propagator'].value}",
        when,
        cost.dofs(wavenumber) * route.on_mesh,
        cost.modes(wavenumber),
        cost.bytes_per_rank(wavenumber),
        cost.seconds(wavenumber),
        _useful_ranks(route, cost.part, cost.dofs(wavenumber)),
    )


def _useful_ranks(route: Route, part: str, dofs: float) -> int:
    """Ranks share the mesh, or else the starts of a phase retrieval."""
    if route.on_mesh:
        return min(math.ceil(dofs / DOFS_A_RANK), len(ROOTS))  # one for each solve of a step
    return BATCH if (route.second, part) == ("frames", "intensity") else 1
