"""The bands that a fit may take: the first, the widest, and the problem in each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.resolution import rounded
from nls_fem.discrete.solving import Shot
from nls_fem.fit.cost import Ceiling, Cost, affordable
from nls_fem.fit.frames import Binned
from nls_fem.fit.problem import Effort, Problem
from nls_fem.fit.readings import Readings
from nls_fem.fit.series import Series
from nls_fem.fit.space import Engine, Space
from nls_fem.forward.model import Parameters
from nls_fem.geometry.points import in_3d
from nls_fem.instrument.record import ScreenedData
from nls_fem.model.coefficients import one_for_each
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Crew, agreed
from nls_fem.settings.method import named
from nls_fem.settings.thresholds import FIRST_LOSS, SPECTRUM_LOSS

NARROWEST, WIDEST = 1 / 16, 64.0  # times the first band's limit, if nothing else ends the band
WIDENING = 1.5  # the factor by which a wide band usually grows from the first
FEWEST_WAVES = 3  # across a camera's frames


def survey(engine: Engine) -> tuple[float, Ceiling]:
    """The first band's limit, and the greatest that data, settings, memory and time allow."""
    shot, comm = engine.shot, engine.task.geometry.comm
    first = max(_first_limit(engine, own) for own in shot.all)
    of_data = (_finest(own, first) for own in shot.all)
    ceilings = [
        max(of_data, key=lambda ceiling: ceiling.limit),
        Ceiling(band.stated_limit(shot), "the given cutoff", f"Raise {named('cutoff')}."),
        Ceiling(engine.task.physics.cutoff(shot.scales) ** 2),  # no wave travels beyond it
        engine.ceiling(),
    ]
    wanted = min(ceilings, key=lambda ceiling: ceiling.limit)
    least = min(NARROWEST * first, wanted.limit)
    top = affordable(engine.cost, wanted, least, memory_per_rank(comm), shot)
    return agreed(comm, (min(first, top.limit), top))


def foreseen(engine: Engine, ceiling: float = math.inf) -> Cost:
    """The time of the first band, and the memory of the widest that a fit is likely to try."""
    shot = engine.shot
    first = min(max(_first_limit(engine, own) for own in shot.all), ceiling)
    if engine.is_modal or shot.is_series:  # a series shows its band
        return engine.cost(first)
    widest = engine.cost(min(WIDENING * first, ceiling))
    return replace(engine.cost(first), bytes_per_rank=widest.bytes_per_rank)


def _first_limit(engine: Engine, shot: Shot) -> float:
    of_sensors = band.first_band_limit(shot, engine.plenty)
    if shot.frames is None:
        return of_sensors
    view = shot.view
    if view.data.quantity == "spectrum":
        shown = max(view.wavenumber(SPECTRUM_LOSS), FEWEST_WAVES * math.pi)
    else:
        fewest = 2 * math.pi * FEWEST_WAVES / np.ptp(view.bounds, axis=0).min()
        shown = max(view.wavenumber(FIRST_LOSS), 1.7 * view.divergence, fewest)
    return rounded(max(shown**2, of_sensors if engine.is_modal else 0))


def _finest(shot: Shot, first: float) -> Ceiling:
    """The widest band of which a set could tell anything."""
    if shot.frames is None or shot.data.quantity == "spectrum":
        return Ceiling(WIDEST * first, "the data")
    nyquist = math.pi / shot.view.pitch.min()
    # A diverging beam's phase may turn faster than the pixels could show, though not by much.
    finest = max(nyquist, min(3 * shot.view.divergence, 2 * nyquist))
    return Ceiling(finest**2, "the pixels", "Magnify the image more.")


@dataclass(eq=False)
class Bands:
    """Poses a shot's problem in any band. It lives on rank 0, while that leads the crew.

    `record` gives the usable part of a numbered set, for a band limit.
    """

    engine: Engine
    crew: Crew
    ceiling: Ceiling
    record: Callable[[int, float], ScreenedData]
    watch: Callable[[Problem, Parameters | None, str], None]
    effort: Effort = field(default_factory=Effort)

    def problem(self, space: Space) -> Problem:
        """The one with the unknowns that the user and the kind of data ask for."""
        shots = self.engine.shot.all
        sets = [self._readings(shot, number, space) for number, shot in enumerate(shots)]
        self.effort.start_afresh()
        of_cameras = [own.prefix + k for own in sets for k in own.shot.unknown if k in own.blocks]
        guess = self._guess(space)
        problem = Problem(space, sets, tuple(of_cameras), guess, self.watch, self.effort)
        return problem.with_unknown(*self.engine.task.method.unknown)

    def carried(
        self, problem: Problem, parameters: Parameters, limit: float
    ) -> tuple[Problem, Parameters]:
        """A problem and its parameters in another band."""
        other = self.problem(self.engine.space(limit, self.crew, problem.space))
        other = other.without(set(other.unknown) - set(problem.unknown))
        values = problem.space.at(parameters["field"], other.space.points)
        return other.continued(parameters | {"field": other.space.analyse(values)})

    def _readings(self, shot: Shot, number: int, space: Space) -> Readings:
        if shot.frames is not None:
            return Binned(shot, number, space)
        return Series(shot, number, space, self.record(number, space.limit))

    def _guess(self, space: Space) -> np.ndarray | None:
        if not (guesses := self.engine.task.guesses):
            return None
        x = in_3d(space.points * self.engine.shot.scales.length).T
        with np.errstate(all="ignore"):
            rows = [one_for_each("guess", guess(x), x.shape[1]) for guess in guesses]
        values = np.array(rows, complex)
        known = np.isfinite(values) & (space.inside | (not space.is_confined))
        return np.where(known, values, 0)
