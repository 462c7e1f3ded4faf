"""The second stage as a solver: one fit, on any engine.

The fit is small, and full of decisions. So one rank makes it, and ranks that round differently
cannot take different turns. All ranks serve that one with whatever needs the mesh.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from time import perf_counter

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Start
from nls_fem.fit import checkpoints, course
from nls_fem.fit.bands import Bands, foreseen, survey
from nls_fem.fit.diagnosis import Answer, answer_of
from nls_fem.fit.eigenmodes import Eigenmodes, ManyEigenmodes
from nls_fem.fit.outcome import outcome_of
from nls_fem.fit.problem import Problem
from nls_fem.fit.space import Engine
from nls_fem.fit.steps import Steps
from nls_fem.fit.transforms import Transforms
from nls_fem.forward.model import Parameters
from nls_fem.geometry.points import PointValues, in_3d
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.selection import usable
from nls_fem.instrument.sensors import OFF_WALL
from nls_fem.linalg.shares import Shares
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Crew, agreed
from nls_fem.settings.values import Choice

ENGINES: dict[str, type[Engine]] = {
    kind.name: kind for kind in (Eigenmodes, ManyEigenmodes, Transforms, Steps)
}


def cheapest_on_mesh(shot: Shot) -> str:
    """The engine for a wide band on a mesh: eigenmodes, unless they are too many. Collective."""
    comm = shot.task.geometry.comm
    modes, steps = foreseen(ManyEigenmodes(shot)), foreseen(Steps(shot))
    better = modes.bytes_per_rank < memory_per_rank(comm) and modes.seconds < steps.seconds
    return ManyEigenmodes.name if agreed(comm, better) else Steps.name


class SecondStage:
    """Every method is collective. `inherited` is another solver's mesh, for the eigenmodes."""

    def __init__(self, shot: Shot, engine: str, inherited: Discretisation | None = None) -> None:
        self.domain = shot.task.geometry.coarse
        self.choices: dict[str, Choice] = {}
        inherits = engine == Eigenmodes.name
        self._engine = Eigenmodes(shot, inherited) if inherits else ENGINES[engine](shot)
        self._surveyed = survey(self._engine)  # this refuses what the memory cannot hold
        if type(self._engine) is Eigenmodes:
            self.domain, self.choices = self._engine.set_up(self._surveyed[0])

    @property
    def discrete(self) -> Discretisation | None:
        """The first band's mesh, if that is set up beforehand."""
        return self._engine.first_discrete if isinstance(self._engine, Eigenmodes) else None

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        crew = Crew(self.domain.comm)
        if shot is not self._engine.shot:
            self._engine = self._engine.for_shot(shot)
            self._surveyed = survey(self._engine)
        engine = self._engine
        first, ceiling = self._surveyed
        choices = {}
        if other := checkpoints.other_engine(checkpoint, engine):
            engine = other
            choices["propagator"] = Choice(other.name, "that of the checkpoint")
            first, ceiling = survey(engine)
        service = Service(engine, start, checkpoint)
        crew.services |= {"engine": engine, "service": service, "shares": Shares(crew)}
        engine.crew = crew

        def lead() -> Answer:
            remote = crew.remote(service)

            def watch(problem: Problem, parameters: Parameters | None, remark: str) -> None:
                state = None if parameters is None else checkpoints.state_of(problem, parameters)
                remote.report(state, problem.effort.gradients, remark)

            bands = Bands(engine, crew, ceiling, remote.record, watch)
            if service.state is not None:
                problem, parameters = checkpoints.continued(bands, service.state)
                return answer_of(course.resumed(bands, problem, parameters))
            space = engine.space(first, crew, None)
            near = space.analyse(remote.started(space.key, space.points)) if start else None
            return answer_of(course.begun(bands, bands.problem(space), near))

        with checkpoint.guarding():
            answer = crew.lead(lead)
        outcome = outcome_of(engine, answer, service.record)
        return replace(outcome, choices=outcome.choices | choices, seconds=perf_counter() - began)


class Service:
    """What the fit of one shot needs of all ranks, besides its engine. All of it is collective."""

    def __init__(self, engine: Engine, start: Start, checkpoint: Checkpoint) -> None:
        self.engine, self._start, self._checkpoint = engine, start, checkpoint
        self.state = checkpoints.restore(checkpoint, engine)
        self.record = cache(self._record)
        for shot in engine.shot.all:
            shot.prepare()

    def _record(self, number: int, limit: float) -> ScreenedData:
        """The usable sensors of a set. Pixels are in bins that suit the band."""
        shot = self.engine.shot.all[number]
        task = shot.task
        spacing = 0.0 if task.extensions.sensor else band.PIXEL / limit**0.5
        shows_flux = task.walls.shows("flux")
        return usable(shot.record, task.geometry.coarse, shows_flux, task.method.boundary, spacing)

    def started(self, key: object, x: np.ndarray) -> np.ndarray:
        """The first guess of each component at scaled points, through the mesh of a space."""
        domain, space = self.engine.mesh(key)
        fields = np.hstack([start(domain, space, np.zeros(1)) for start in self._start])
        return PointValues(domain, space, in_3d(x * domain.length), OFF_WALL)(fields + 0j)

    def report(self, state: checkpoints.State | None, gradients: int, remark: str) -> None:
        """Show a round's progress, and offer the latest state to the checkpoint."""
        usual = self.engine.usual_gradients
        total = usual if gradients < usual else None
        self.engine.task.progress("Refining", gradients, total, remark)
        self.state = state or self.state
        checkpoints.offer(self._checkpoint, self.engine, self.state or checkpoints.State({}))
