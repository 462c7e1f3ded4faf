"""The engine for a wide band on any domain: a mesh carries the modes of a box.

The fit hands each forward, tangent and adjoint run to the engine, and all ranks carry it out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nls_fem.discrete import band
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.observation import EachComponent, Gathered, observation
from nls_fem.discrete.resolution import MESH_ERROR, dofs_for, spare_error, spare_misfit
from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import Interpolation
from nls_fem.fit.cost import Cost, Workload
from nls_fem.fit.space import Engine, Probes, Shown, Space
from nls_fem.fit.transforms import BoxSpace, Portrait, Transforms
from nls_fem.forward.model import Linearisation, Parameters, Part, linear
from nls_fem.forward.on_mesh import LinearSteps, MeshEquation, fastest_rate
from nls_fem.forward.pade import ROOTS, steps_for
from nls_fem.forward.recording import BATCH, interpolation
from nls_fem.forward.stepping import KEPT_BYTES, MeshPropagator
from nls_fem.forward.terms import (
    HIGHER_ORDERS,
    blocks_of_terms,
    is_term,
    named_values,
    potential_block,
)
from nls_fem.forward.unknowns import Block
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.runtime.memory import LIBRARIES
from nls_fem.runtime.parallel import Crew, allreduce
from nls_fem.settings.thresholds import DOFS_A_RANK
from nls_fem.settings.values import Choice

CARRIER = 0.42  # of the band limit; the band's top holds less of a field than its bottom
# Radians over the record, at the band's bottom. A fit turns the whole field by half of them, which
# intensities do not show.
PHASE_ERROR, BLIND_PHASE_ERROR = 0.004, 0.02
ANGLE = 0.06  # radians by which the nonlinear term may turn a phase in a step
FEWEST_STEPS = 24
MORE_STEPS = 1.4  # the factor by which steps are added for a strong field, so that factors last
ROUGH_DIFFERENCE = 0.02  # of a term's scale, for the runs may be in single precision

_NUMBERS = itertools.count()


@dataclass(frozen=True, eq=False)
class Run:
    """All that a run depends on. `number` tells it from other runs."""

    number: int
    limit: float
    probes: Sequence[Probes]
    times: np.ndarray
    steps: int  # over the whole duration
    parameters: Parameters  # the field's rows are its components, in all the box's modes
    work: float  # of one sweep
    turns: float  # the radians by which the medium turns the field's peak, at most

    def too_coarse(self) -> bool:
        """Its steps were chosen with room to spare."""
        return False


class Steps(Transforms):
    """Keeps the latest mesh, factors and runs."""

    name = "steps"
    plenty = 0.5

    def __init__(self, shot: Shot) -> None:
        super().__init__(shot, on_mesh=True)
        self._limit = 0.0
        self._linear: LinearSteps | None = None
        self._observed: tuple[int, EachComponent] | None = None
        self._latest: dict[int, Linearisation] = {}

    inside = Engine.inside

    def cost(self, limit: float) -> Cost:
        coarse, duration = self.task.geometry.coarse, self.shot.duration
        modes = math.prod(axis.modes for axis in self.box.axes(limit))
        dofs = dofs_for(coarse, *band.mesh(self.task, limit, duration))
        work, ranks = Workload.of(self.shot, modes), coarse.comm.size
        components = len(self.task.physics.system)
        gradient = 1e-7 * (work.samples * modes + work.readings)
        gradient += 1e-9 * work.runs * self._work(dofs, self._weak_steps(limit))
        factors = 19 * factor_entries(coarse.dim, dofs) * math.ceil(3 / ranks)
        on_mesh = 8000 * dofs + 32 * dofs * (limit * duration / 2 + 30)
        memory = LIBRARIES + 200 * work.readings + 8 * work.stored + 500 * modes
        memory += components * (factors + on_mesh / ranks) + self._room(dofs)
        useful = min(math.ceil(dofs / DOFS_A_RANK), len(ROOTS))
        return Cost(dofs, modes, memory, self.usual_gradients * gradient, useful)

    @property
    def error(self) -> float:
        return MESH_ERROR + spare_misfit(self.task.method, self.task.geometry.coarse.dim)

    def _work(self, dofs: float, steps: float) -> float:
        return (steps + 12) * (5 * factor_entries(len(self.box.ends), dofs) + 100 * dofs + 2e5)

    def _room(self, dofs: float) -> float:
        """The bytes that runs may keep on each rank. On a large mesh, as many as its factors."""
        return max(KEPT_BYTES, 16 * factor_entries(len(self.box.ends), dofs))

    def _top(self, limit: float) -> float:
        """The fastest component's frequency at a band's top."""
        return limit * max(own.pace(self.shot.scales) for own in self.task.physics.system)

    def _weak_steps(self, limit: float) -> float:
        reach = CARRIER * self._top(limit) * self.shot.duration
        phase_error = BLIND_PHASE_ERROR if self.is_blind else PHASE_ERROR
        phase_error += BLIND_PHASE_ERROR * spare_error(self.task.method) / MESH_ERROR
        return max(steps_for(reach, phase_error), reach, FEWEST_STEPS)

    def space(self, limit: float, crew: Crew, narrower: Space | None) -> Space:
        return SteppedSpace(self, crew, limit)

    def steps(self, limit: float, parameters: Parameters) -> tuple[int, float, float]:
        """The time steps that suit a field, the work of a sweep, and the medium's radians."""
        duration = self.shot.duration
        u = self._at_dofs(limit, parameters["field"])
        q = max(abs(float(parameters.get("q", 1.0))), 1)
        turns = q * fastest_rate(self._discretes, u.astype(complex)) * duration / ANGLE
        scheduled = self.schedule(named_values(parameters), duration).steps
        least = max(self._weak_steps(limit), scheduled)
        more = np.clip(math.ceil(math.log(turns / least + 1e-9, MORE_STEPS)), 0, 8)
        steps = self.task.geometry.comm.bcast(math.ceil(least * MORE_STEPS**more))
        work = len(self._discretes) * self._work(self._discretes[0].dofs, steps)
        return steps, work, turns * ANGLE

    def signal(self, run: Run) -> np.ndarray:
        return self._evaluated(run).value.astype("c8")

    def tangent(self, run: Run, change: np.ndarray | None, changes: Parameters) -> np.ndarray:
        du = None if change is None else self._at_dofs(run.limit, change)
        return np.asarray(self._evaluated(run).tangent(du, changes), "c8")

    def adjoint(
        self, run: Run, weights: np.ndarray, names: Collection[str]
    ) -> tuple[np.ndarray, Parameters]:
        by_dofs, gradient = self._evaluated(run).adjoint(weights.astype(complex), names)
        pairs = zip(np.split(by_dofs, len(self._discretes)), self._discretes, strict=True)
        by_modes = [self._series.adjoint((z * own.free)[self._physical]) for z, own in pairs]
        return allreduce(self.task.geometry.comm, np.array(by_modes)), gradient

    def shown(self, portrait: Portrait) -> tuple[list[Shown], dict[str, Choice]]:
        run = portrait.motion
        propagator = self._propagator(run)
        first = self._discretes[0]
        u = self._at_dofs(run.limit, run.parameters["field"])
        q = float(run.parameters.get("q", 1.0))
        sunk = 2 * max(abs(q), 1) * fastest_rate(self._discretes, u.astype(complex))
        low, high = first.comm.bcast((first.lowest - sunk, first.lowest + self._top(run.limit)))
        basis = TimeBasis.covering(low, high, self.shot.duration)
        times, project = basis.rule(2 * basis.size)
        project = project * np.exp(1j * basis.carrier * times)[:, None]
        shares = interpolation(propagator.linear, propagator.count, times).T @ project
        coefficients = np.zeros((len(u), basis.size), complex)
        for k, states in enumerate(itertools.batched(propagator.states(u, q), BATCH)):
            coefficients += np.transpose(states) @ shares[k * BATCH : (k + 1) * BATCH]
        coefficients = basis.starting_at(coefficients, propagator.initial(u))
        blocks = np.split(coefficients, len(self._discretes))
        parts = zip(self._discretes, blocks, self._std(portrait, first.space), strict=True)
        components = [
            Shown(own.domain, own.space, Polynomials(basis, block), own, std)
            for own, block, std in parts
        ]
        return components, self._choices(first.space, first.domain.cell_size, "carries")

    def _prepare(self, limit: float) -> None:
        if limit == self._limit:
            return
        self._limit = limit
        self._linear = self._observed = None
        self._latest = {}
        shot, quantiles = self.shot, self.shot.potential_quantiles
        first = band.discretise(self.task, shot.scales, shot.duration, quantiles, limit)
        self._discretes: list[Discretisation] = first.system()
        self._physical = first.physical
        x = first.x[first.physical, : first.domain.dim] / shot.scales.length
        self._series = Interpolation(self.box.axes(limit), x)

    def _at_dofs(self, limit: float, rows: np.ndarray) -> np.ndarray:
        self._prepare(limit)
        u = np.zeros((len(rows), len(self._physical)), "c8")
        u[:, self._physical] = [self._series(c) for c in rows]
        return (u * [own.free for own in self._discretes]).ravel()

    def _observation(self, probes: Sequence[Probes]) -> EachComponent:
        """Each component is read at all the probes that see it, and gives zeros for the others."""
        if self._observed is None or self._observed[0] != len(probes):
            ends = np.cumsum([0, *(len(own.points) for own in probes)])
            each = []
            for number, discrete in enumerate(self._discretes):
                parts = [
                    (np.arange(*span), observation(discrete, own.points, own.quantity, own.name))
                    for own, span in zip(probes, itertools.pairwise(ends), strict=True)
                    if own.component == number
                ]
                each.append(Gathered(parts, ends[-1], discrete.size))
            self._observed = len(probes), EachComponent(each)
        return self._observed[1]

    def _propagator(self, run: Run) -> MeshPropagator:
        self._prepare(run.limit)
        first = self._discretes[0]
        equation = MeshEquation(self._discretes, self.shot.duration / run.steps, run.parameters)
        linear = self._linear
        if linear is None or (linear.step, linear.ratios) != (equation.step, equation.ratios):
            linear = self._linear = None  # the old factors make room for the new
            linear = LinearSteps(equation, first.lowest + CARRIER * self._top(run.limit))
        self._linear = linear
        room = self._room(first.dofs) / self._runs
        observe = self._observation(run.probes)
        # A series of long waves holds little that is spurious, so one pass of the filter will do.
        return MeshPropagator(equation, linear, observe, run.times, room, passes=1)

    @cached_property
    def _runs(self) -> int:
        return len({own.data.conditions.run for own in self.shot.all})

    def _evaluated(self, run: Run) -> Linearisation:
        if run.number not in self._latest:
            if len(self._latest) == self._runs:  # the oldest makes room
                del self._latest[next(iter(self._latest))]
            propagator = self._propagator(run)
            u = self._at_dofs(run.limit, run.parameters["field"])
            self._latest[run.number] = propagator(u, run.parameters)
        return self._latest[run.number]


class SteppedSpace(BoxSpace):
    """Its states are what all its sensors read, for each component."""

    engine: Steps
    carries_modes = False
    displaces = False
    on_grid = Space.on_grid

    def __init__(self, engine: Steps, crew: Crew, limit: float) -> None:
        super().__init__(engine, crew, limit)
        self._remote = crew.remote(engine)
        self._probes: list[Probes] = []

    @cached_property
    def blocks(self) -> dict[str, Block]:  # type: ignore[override]
        shot = self.engine.shot
        blocks = blocks_of_terms(shot.task.physics, shot.scales, shot.duration, self.limit)
        numbers = {name: block for name, block in blocks.items() if name not in HIGHER_ORDERS}
        return {"potential": potential_block(shot.task.geometry.coarse.bounds)} | numbers

    def rates(self, parameters: Parameters) -> np.ndarray:
        shot = self.engine.shot
        paces = [own.pace(shot.scales) for own in shot.task.physics.system]
        return -1j * (shot.lowest + np.outer(paces, self.squares))

    def _rows(self, c: np.ndarray) -> np.ndarray:
        return self.filled(c.astype("c8")) / math.sqrt(self.volume)

    def sensors(self, probes: Probes, weights: sparse.csr_array | None = None) -> Part:
        first = 0  # the place of these probes in a state
        for own in self._probes:
            if np.array_equal(own.points, probes.points) and own[1:] == probes[1:]:
                break
            first += len(own.points)
        else:
            self._probes.append(probes)
        last = first + len(probes.points)
        matrix = sparse.eye_array(last - first, format="csr") if weights is None else weights

        def adjoint(given: np.ndarray) -> np.ndarray:
            later = sum(len(own.points) for own in self._probes) - last
            return np.pad(given @ matrix.conj(), ((0, 0), (first, later)))

        return linear(lambda states: states[:, first:last] @ matrix.T, adjoint)

    def _run(self, times: np.ndarray, parameters: Parameters) -> Run:
        given = parameters | {"field": self._rows(parameters["field"])}
        steps, work, turns = self._remote.steps(self.limit, given)
        return Run(next(_NUMBERS), self.limit, self._probes, times, steps, given, work, turns)

    def propagator(self, times: np.ndarray, parameters: Parameters) -> tuple[Part, Linearisation]:
        like = self._run(times, parameters)
        remote = self._remote

        def propagate(c: np.ndarray, parameters: Parameters) -> Linearisation:
            given = parameters | {"field": self._rows(c)}
            run = replace(like, number=next(_NUMBERS), parameters=given)
            slopes: dict[str, np.ndarray] = {}

            def slope(name: str) -> np.ndarray:
                """A number that may change the factors is differentiated by two more runs."""
                if name not in slopes:
                    step = ROUGH_DIFFERENCE * (self.blocks[name].scale or 1.0)
                    if name == "dispersion":  # which turns the band's top by many radians
                        step = min(step, 0.2 / (self.limit * self.engine.shot.duration))
                    above = propagate(c, parameters | {name: parameters[name] + step}).value
                    below = propagate(c, parameters | {name: parameters[name] - step}).value
                    slopes[name] = (above - below) / (2 * step)
                return slopes[name]

            def tangent(change: np.ndarray | None, changes: Parameters) -> np.ndarray | None:
                terms = [changes[name] * slope(name) for name in _numbers(changes)]
                own: Parameters = {k: changes[k] for k in ("q", "potential") if k in changes}
                if own or change is not None:
                    rows = None if change is None else self._rows(change)
                    terms.append(remote.tangent(run, rows, own))
                return sum(terms[1:], terms[0]) if terms else None

            def adjoint(
                weights: np.ndarray, names: Collection[str]
            ) -> tuple[np.ndarray, Parameters]:
                by_modes, gradient = remote.adjoint(run, weights, list(names))
                gradient |= {name: np.vdot(weights, slope(name)).real for name in _numbers(names)}
                return by_modes[:, self.chosen].ravel() / math.sqrt(self.volume), gradient

            return Linearisation(remote.signal(run), tangent, adjoint, run)

        return propagate, propagate(parameters["field"], parameters)

    def _motion(self, parameters: Parameters) -> Run:
        return self._run(np.array([self.engine.shot.duration]), parameters)


def _numbers(names: Collection[str]) -> list[str]:
    """The terms that are differentiated by further runs."""
    return [name for name in names if is_term(name) and name != "potential"]
