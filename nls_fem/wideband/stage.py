"""The second stage by transforms, as a solver for frames.

The ranks share the starts. The rest is done by the first rank and broadcast, so that ranks which
round differently cannot take different turns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from time import perf_counter

import numpy as np

from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Snapshot, Start, Task
from nls_fem.errors import InputError
from nls_fem.forward.model import Parameters
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.view import View
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.runtime.parallel import from_root, together
from nls_fem.settings.method import named
from nls_fem.settings.values import Choice
from nls_fem.wideband import ladder, starts
from nls_fem.wideband.box import Box, box_for
from nls_fem.wideband.canvas import canvas
from nls_fem.wideband.ladder import Ladder, Rung
from nls_fem.wideband.level import Level
from nls_fem.wideband.outcome import outcome_of
from nls_fem.wideband.summary import Summary, summarise

FIRST_LOSS = 0.2  # of the sharpest frame's modulus may lie beyond the first band
BATCH, MOST_STARTS = 6, 24
AGREEING, GOOD = 1.15, 0.15  # two starts that fit this alike, and this well, have found the answer
STARTS_WORK = 1.5e5  # modes × frames × starts, for a few seconds; ten time steps count as a frame


class Wideband:
    """Every method is collective."""

    def __init__(self, task: Task, shot: Shot) -> None:
        self.task, self.domain = task, task.geometry.coarse
        self.choices = {
            "propagator": Choice("transforms", "the cheapest on a box and in open space")
        }
        if refused := {"gains", "offsets"} & set(shot.unknown):
            raise InputError(
                f"{named('unknown')} cannot have {' or '.join(sorted(refused))} for these frames. "
                "A dark and a flat frame give each pixel's."
            )

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began, comm, view = perf_counter(), self.domain.comm, shot.view
        box = box_for(self.task, view)
        levels = lru_cache(2)(lambda wavenumber: Level(box, view, wavenumber, shot.unknown))
        parabola = starts.widths(view)
        room = memory_per_rank(comm)
        first, top = from_root(comm, lambda: _wavenumbers(box, view, parabola, room))
        used = from_root(comm, lambda: ladder.training_frames(levels(first)))

        with checkpoint.guarding():
            if saved := checkpoint.arrays():
                steps = _unpacked(saved)
            else:
                best = self._best_start(levels, first, parabola, used, start)
                steps = from_root(comm, lambda: ladder.first_rung(levels(first), best, used))
            while not self._is_done(steps, top, checkpoint):
                steps = from_root(comm, partial(_climbed, steps, levels, top, used))
        self.task.progress("Fitting all frames", 0, None, "")
        summary: Summary = from_root(
            comm,
            lambda: summarise(
                levels(steps.best.wavenumber), steps, used, parabola, self.task.method
            ),
        )
        return outcome_of(shot, box, summary, perf_counter() - began)

    def _is_done(self, steps: Ladder, top: float, checkpoint: Checkpoint) -> bool:
        """Report a rung, offer it to the checkpoint, and tell whether it is the last."""
        remark = f"error {steps.last.prediction:.2g} in the frame that is left out"
        self.task.progress("Widening the band", steps.last.gradients, None, remark)
        checkpoint.offer(None, lambda: _packed(steps))
        return steps.finished or steps.last.wavenumber >= top

    def _best_start(
        self,
        levels: Callable[[float], Level],
        wavenumber: float,
        parabola: np.ndarray | None,
        used: np.ndarray,
        start: Start,
    ) -> Rung:
        comm = self.domain.comm
        self.task.progress("Trying starts", 0, None, "")
        with together(comm):
            level = levels(wavenumber)
        given = start and self._given(level, start)
        count = from_root(comm, lambda: 1 if given is not None else _starts_affordable(level))
        rungs: list[Rung] = []
        while len(rungs) < count and not comm.bcast(_found_twice(rungs)):
            with together(comm):
                tried = {}
                for number in range(len(rungs), min(len(rungs) + BATCH, count))[
                    comm.rank :: comm.size
                ]:
                    parameters = starts.start(level, parabola, used, number)
                    parameters |= {} if given is None else {"field": given}
                    tried[number] = ladder.from_start(level, parameters, used)
            rungs += [
                rung
                for _, rung in sorted(p for some in comm.allgather(tried) for p in some.items())
            ]
        best = min(rungs, key=lambda rung: rung.training)
        return replace(best, gradients=sum(rung.gradients for rung in rungs))

    def _given(self, level: Level, start: Start) -> np.ndarray:
        """A start of the user's, in a level's modes."""
        assert start is not None
        length = level.view.scales.length
        domain, space, _ = canvas(
            self.task, False, level.view.bounds * length, level.wavenumber / length
        )
        at_bins = PointValues(domain, space, np.pad(level.points * length, ((0, 0), (0, 1))))
        return level.analysed(at_bins(start(space, np.zeros(1)))[0] / level.amplitude)


def _climbed(
    steps: Ladder, levels: Callable[[float], Level], top: float, used: np.ndarray
) -> Ladder:
    wavenumber = steps.last.wavenumber
    return ladder.climbed(
        steps, levels(wavenumber), levels(min(ladder.WIDER * wavenumber, top)), used
    )


def _wavenumbers(
    box: Box, view: View, parabola: np.ndarray | None, room: float
) -> tuple[float, float]:
    """The first band's wavenumber, and the highest that the pixels and the memory allow."""
    nyquist, divergence = math.pi / view.pitch.min(), starts.divergence(parabola)
    # A diverging beam's phase may turn faster than the pixels could show, though not by much.
    top = min(max(nyquist, min(3 * divergence, 2 * nyquist)), box.equation.cutoff(view.scales))
    fewest = 6 * math.pi / np.ptp(view.bounds, axis=0).min()
    first = min(max(view.wavenumber(FIRST_LOSS), 1.7 * divergence, fewest), top)
    while Level.bytes_needed(box, view, top) > room and top > first:
        top /= 1.1
    if (need := Level.bytes_needed(box, view, first)) > room:
        raise InputError(
            f"{view.data.name}: these frames would need {need / GIGABYTE:.3g} GB of memory on each "
            f"rank, but there are {room / GIGABYTE:.3g} GB. Use fewer ranks on a node, fewer "
            "frames, or a smaller part of them."
        )
    return float(first), float(max(top, first))


def _found_twice(rungs: list[Rung]) -> bool:
    best, second, *_ = [*sorted(rung.training for rung in rungs), math.inf, math.inf]
    return second < min(AGREEING * best + 0.01, GOOD)


def _starts_affordable(level: Level) -> int:
    """Readings with a phase need one start. Light that fills the frames has little to get wrong."""
    if level.part != "intensity":
        return 1
    work = level.modes * (
        len(level.times) + 0.1 * level.box.steps(level.wavenumber, level.view.duration)
    )
    most = 2 if level.view.light == "filling" else MOST_STARTS
    return int(np.clip(STARTS_WORK / work, 1, most))


def _packed(steps: Ladder) -> Snapshot:
    arrays = {"finished": np.array(steps.finished)}
    for name, rung in {"last": steps.last, "best": steps.best}.items():
        figures = rung.wavenumber, rung.training, rung.prediction, rung.merit, rung.gradients
        arrays[name] = np.array(figures)
        arrays |= {f"{name}/{key}": value for key, value in rung.parameters.items()}
    return np.zeros((0, 0)), arrays


def _unpacked(arrays: dict[str, np.ndarray]) -> Ladder:
    def rung(name: str) -> Rung:
        parameters: Parameters = {
            key.removeprefix(f"{name}/"): value
            for key, value in arrays.items()
            if key.startswith(f"{name}/")
        }
        wavenumber, training, prediction, merit, gradients = arrays[name].tolist()
        return Rung(wavenumber, parameters, training, prediction, merit, int(gradients))

    return Ladder(rung("last"), rung("best"), bool(arrays["finished"]))
