"""The wide-band second stage for a camera's frames.

With transforms, the ranks share the starts. The rest is led by the first rank, so that ranks which
round differently cannot take different turns.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from time import perf_counter

import numpy as np

from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Start, Task
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.sensors import OFF_WALL
from nls_fem.instrument.view import View
from nls_fem.runtime.failure import together
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Crew, from_root
from nls_fem.settings.values import Choice
from nls_fem.wideband import ladder, starts
from nls_fem.wideband.box import box_for_frames
from nls_fem.wideband.canvas import in_modes
from nls_fem.wideband.cost import Ceiling, Cost
from nls_fem.wideband.frame_level import FrameLevel
from nls_fem.wideband.frame_outcome import outcome_of
from nls_fem.wideband.ladder import Ladder, Rung
from nls_fem.wideband.mesh import MeshService
from nls_fem.wideband.summary import summarise

FIRST_LOSS = 0.2  # of the sharpest frame's modulus may lie beyond the first band
BATCH, MOST_STARTS = 6, 24
AGREEING, GOOD = 1.15, 0.15  # two starts that fit this alike, and this well, have found the answer
STARTS_WORK = 1.5e5  # modes × frames × starts, for a few seconds; ten time steps count as a frame
MESH_STEP = 0.5  # frames that a step on a mesh counts as


class FrameStage:
    """Every method is collective."""

    def __init__(self, task: Task, on_mesh: bool) -> None:
        self.task, self.on_mesh, self.domain = task, on_mesh, task.geometry.coarse
        self.choices: dict[str, Choice] = {}

    def survey(self, shot: Shot) -> tuple[Cost, float, Ceiling]:
        """What bands cost, the first one's wavenumber, and the highest that is allowed."""
        view, comm = shot.view, self.domain.comm
        box = box_for_frames(self.task, view, self.on_mesh)
        room = memory_per_rank(comm)
        cost = Cost(self.task, box, len(view.times), view.values[0].size, view.data.part, True)
        return cost, *from_root(comm, lambda: _wavenumbers(cost, view, room))

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        task = self.task
        comm = self.domain.comm
        view = shot.view
        cost, first, top = self.survey(shot)
        box, seen = cost.box, self._within_domain(view)
        service = MeshService(task, view.scales, view.duration, "field", view.data.name)
        crew = Crew(comm, service)
        parabola = starts.widths(view)
        unknown = [name for name in shot.unknown if name != "drift" or not self.on_mesh]
        used = from_root(comm, lambda: ladder.training_frames(view))

        @lru_cache(2)
        def level_at(wavenumber: float) -> FrameLevel:
            return FrameLevel(box, view, seen, wavenumber, unknown, crew, task.extensions)

        def try_start(number: int) -> Rung:
            level = level_at(first)
            parameters = starts.start(level, parabola, used, number)
            if given is not None:
                parameters["field"] = given / np.float32(level.amplitude)
            return ladder.from_start(level_at, first, parameters, used)

        def climbed(steps: Ladder) -> Ladder:
            wider = min(ladder.WIDER * steps.last.wavenumber, top.wavenumber)
            return ladder.climbed(steps, level_at(wider), used)

        given = start and in_modes(task, box, first, start)
        with checkpoint.guarding():
            if saved := checkpoint.arrays():
                steps = Ladder.unpack(saved)
            else:
                count = (
                    1
                    if start
                    else from_root(comm, lambda: _starts_affordable(level_at(first), cost))
                )
                best = self._best_start(crew, try_start, count)
                steps = crew.lead(lambda: ladder.first_rung(level_at(best.wavenumber), best, used))
            while not self._is_done(steps := steps.within(task), top.wavenumber, checkpoint):
                steps = crew.lead(partial(climbed, steps))
        task.progress("Fitting all frames", 0, None, "")
        wavenumber = steps.best.wavenumber
        summary = crew.lead(
            lambda: summarise(level_at(wavenumber), steps, used, parabola, task.method)
        )
        return replace(outcome_of(shot, box, summary, service, top), seconds=perf_counter() - began)

    def _within_domain(self, view: View) -> np.ndarray:
        """A mask of the pixels whose field is computed. In open space that is all of them."""
        shape, domain = view.values.shape[1:], self.domain
        if not self.on_mesh:
            return np.ones(shape, bool)
        x = np.stack(np.meshgrid(*view.x, [0], indexing="ij"), -1).reshape(-1, 3) * domain.length
        return PointValues(domain, domain.space(1), x, OFF_WALL / 10).inside.reshape(shape)

    def _is_done(self, steps: Ladder, top: float, checkpoint: Checkpoint) -> bool:
        """Report a rung, offer it to the checkpoint, and tell whether it is the last."""
        remark = f"error {steps.last.prediction:.2g} in the frame that is left out"
        self.task.progress("Widening the band", steps.last.gradients, None, remark)
        checkpoint.offer(None, steps.pack)
        return steps.finished or steps.last.wavenumber >= top

    def _best_start(self, crew: Crew, try_start: Callable[[int], Rung], count: int) -> Rung:
        """The best of so many, or of fewer if two agree."""
        comm, rungs = self.domain.comm, list[Rung]()
        self.task.progress("Trying starts", 0, None, "")
        while len(rungs) < count and not comm.bcast(_found_twice(rungs)):
            if self.on_mesh:  # every start needs all the ranks
                rungs.append(crew.lead(partial(try_start, len(rungs))))
                continue
            batch = range(len(rungs), min(len(rungs) + BATCH, count))
            with together(comm):
                mine = {number: try_start(number) for number in batch[comm.rank :: comm.size]}
            tried = ChainMap(*comm.allgather(mine))
            rungs += [tried[number] for number in batch]
        best = min(rungs, key=lambda rung: rung.training)
        return replace(best, gradients=sum(rung.gradients for rung in rungs))


def _wavenumbers(cost: Cost, view: View, room: float) -> tuple[float, Ceiling]:
    """The first band's wavenumber, and the highest that the pixels, memory and time allow."""
    nyquist = math.pi / view.pitch.min()
    divergence = starts.divergence(starts.widths(view))
    # A diverging beam's phase may turn faster than the pixels could show, though not by much.
    finest = max(nyquist, min(3 * divergence, 2 * nyquist))
    finest = min(finest, cost.box.physics.cutoff(view.scales))
    fewest = min(6 * math.pi / np.ptp(view.bounds, axis=0).min(), finest)
    top = cost.ceiling(finest, fewest, room, view.data.name)
    if not top.cause:
        top = replace(top, cause="the pixels", cure="Magnify the image more.")
    first = max(view.wavenumber(FIRST_LOSS), 1.7 * divergence, fewest)
    return float(min(first, top.wavenumber)), top


def _found_twice(rungs: list[Rung]) -> bool:
    best, second, *_ = [*sorted(rung.training for rung in rungs), math.inf, math.inf]
    return second < min(AGREEING * best + 0.01, GOOD)


def _starts_affordable(level: FrameLevel, cost: Cost) -> int:
    """Readings with a phase need one start. Light that fills the frames has little to get wrong."""
    if level.part != "intensity":
        return 1
    step = MESH_STEP if cost.box.on_mesh else 0.1
    work = level.modes * (len(level.times) + step * cost.steps(level.wavenumber))
    most = 2 if level.view.light == "filling" else MOST_STARTS
    return int(np.clip(STARTS_WORK / work, 1, most))
