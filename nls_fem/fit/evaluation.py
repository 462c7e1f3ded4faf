"""The forward model of a problem: field → runs → sensors → detectors, with its derivatives."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.readings import Readings
from nls_fem.forward.model import (
    Derivative,
    Linearisation,
    Parameters,
    Part,
    chained,
    composed,
    linear,
    linearised,
    summed,
)
from nls_fem.forward.nodes import Nodes
from nls_fem.forward.terms import DIFFERENCE, NAMED, is_term, named_values
from nls_fem.linalg.dense import times_real

WORK_PER_VALUE = 50  # of a reading, or of a state's entry at a time that is read


@dataclass(frozen=True, eq=False)
class Branch:
    """A set's first so many times, and the run that it sees."""

    readings: Readings
    used: np.ndarray  # a mask of those
    run: int
    sensors: Part  # from the run's states to the signal


class Model:
    """The model of some samples, with time steps that suit some parameters.

    `first` is its evaluation for those. Sets that were taken under the same conditions share a run.
    """

    def __init__(self, problem: Problem, used: Used, parameters: Parameters) -> None:
        self.problem = problem
        self.branches: list[Branch] = []
        self._runs: list[tuple[Part, Parameters]] = []
        groups: dict[object, list[tuple[Readings, np.ndarray]]] = {}
        for own, mask in zip(problem.sets, used, strict=True):
            if mask.any():
                groups.setdefault(own.conditions.run, []).append((own, np.trim_zeros(mask, "b")))
        sensors = {own: own.sensors for own in problem.sets}  # a mesh must know them all to run
        motions = []
        for number, members in enumerate(groups.values()):
            moments = [own.first_moments(len(mask)) for own, mask in members]
            times = np.unique(np.concatenate(moments))
            nodes = self._nodes(times, [own for own, _ in members], parameters)
            run, motion = self._run(members[0][0], nodes.times if nodes else times, parameters)
            if nodes and not nodes.follow(motion.trajectory.turns.sum()):
                nodes = None
                run, motion = self._run(members[0][0], times, parameters)
            self._runs.append(run)
            motions.append(motion)
            for (own, mask), wanted in zip(members, moments, strict=True):
                parts = [_component(own.component, problem.space.components), sensors[own]]
                parts = [*parts, nodes.to(wanted)] if nodes else [_picking(wanted, times), *parts]
                self.branches.append(Branch(own, mask, number, chained(*parts)))
        self.first = self._read(parameters, motions)

    def _nodes(
        self, times: np.ndarray, sets: Sequence[Readings], parameters: Parameters
    ) -> Nodes | None:
        """Fewer times at which to read a run, if its band alone sets the signal's frequencies."""
        space = self.problem.space
        has_frames = any(own.shot.frames is not None for own in sets)
        if has_frames or space.is_driven or not space.carries_modes:
            return None
        return Nodes.among(times, space.rates(_of_equation(parameters) | _fixed(sets[0])))

    def _run(
        self, own: Readings, times: np.ndarray, parameters: Parameters
    ) -> tuple[tuple[Part, Parameters], Linearisation]:
        """The part from the field to a set's states, the set's own parameters, and its motion."""
        fixed, scale = _fixed(own), partial(self._scaled, own)
        given = _of_equation(parameters) | fixed
        start = scale(parameters["field"], given)
        propagate, motion = self.problem.space.propagator(times, given | {"field": start.value})
        return (chained(scale, propagate), fixed), composed(motion.value, [start, motion])

    def _scaled(self, own: Readings, c: np.ndarray, parameters: Parameters) -> Linearisation:
        """The field from which a set's run starts."""
        values = dict(named_values(parameters))
        amplitude = self.problem.amplitude(own, values)

        def derivative(name: str) -> Derivative:
            step = DIFFERENCE * (abs(values[name]) or 1)
            above = self.problem.amplitude(own, values | {name: values[name] + step})
            below = self.problem.amplitude(own, values | {name: values[name] - step})
            slope = (above - below) / (2 * step) * c
            return Derivative(lambda change: change * slope, lambda w: np.vdot(slope, w).real)

        names = values if isinstance(own.conditions.amplitude, str) else ()
        by_field = Derivative(lambda change: amplitude * change, lambda w: np.conj(amplitude) * w)
        by_name = {NAMED + name: derivative(name) for name in names}
        return linearised(amplitude * c, by_field, by_name)

    def __call__(self, parameters: Parameters, like: Evaluation | None = None) -> Evaluation:
        """Its evaluation. `like` is one with the same field and equation, whose runs are kept."""
        if like is not None:
            return self._read(parameters, like.motions)
        given = _of_equation(parameters)
        motions = [run(parameters["field"], given | fixed) for run, fixed in self._runs]
        return self._read(parameters, motions)

    def _read(self, parameters: Parameters, motions: Sequence[Linearisation]) -> Evaluation:
        signals, detected = [], []
        for branch in self.branches:
            own = branch.readings.own(parameters)
            signals.append(branch.sensors(motions[branch.run].value, own))
            detected.append(branch.readings.detector(signals[-1].value, own))
        fixed = [fixed for _, fixed in self._runs]
        return Evaluation(self.branches, fixed, parameters, motions, signals, detected)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model at one point. Lists of arrays have one for each of its branches."""

    branches: Sequence[Branch]
    fixed: Sequence[Parameters]  # those that each run has values of its own for
    parameters: Parameters
    motions: Sequence[Linearisation]  # of each run
    signals: Sequence[Linearisation]
    detected: Sequence[Linearisation]

    @property
    def readings(self) -> list[np.ndarray]:
        return [step.value for step in self.detected]

    @property
    def work(self) -> float:
        read = sum(step.value.size for step in (*self.motions, *self.signals))
        return WORK_PER_VALUE * read + sum(motion.trajectory.work for motion in self.motions)

    def band(self, number: int) -> tuple[float, float]:
        """The frequencies of a branch's field. A focusing one sinks below the potential."""
        branch = self.branches[number]
        shot, space = branch.readings.shot, branch.readings.space
        pace = shot.task.physics.pace(space.engine.shot.scales)
        low, high = pace * shot.lowest, pace * (shot.lowest + space.limit)
        if not space.is_modal:
            return low - 0.05 * pace * space.limit, high
        path = self.motions[branch.run].trajectory
        sunk = 2 * np.max(np.diff(path.global_phase) / np.diff(path.propagator.knots), initial=0)
        rates = np.split(path.propagator.rates, space.components)[branch.readings.component]
        frequencies = -rates.imag
        low = min(low, frequencies.min()) - min(sunk, space.limit / 2)
        return low, max(frequencies.max(), high)

    def through(self, transforms: Sequence[Part]) -> Evaluation:
        """The same, with one more part after each detector."""
        detected = []
        for transform, first in zip(transforms, self.detected, strict=True):
            last = transform(first.value, {})
            detected.append(composed(last.value, [first, last]))
        return replace(self, detected=detected)

    def tangent(self, changes: Parameters) -> list[np.ndarray]:
        """The change of the readings."""
        moved = []
        for motion, fixed in zip(self.motions, self.fixed, strict=True):
            own = {name: changes[name] for name in _of_equation(changes) if name not in fixed}
            moves = own or "field" in changes
            moved.append(motion.tangent(changes.get("field"), own) if moves else None)
        found = []
        steps = zip(self.branches, self.signals, self.detected, strict=True)
        for branch, signal, detected in steps:
            own = branch.readings.own(changes)
            change = detected.tangent(signal.tangent(moved[branch.run], own), own)
            found.append(np.zeros_like(detected.value) if change is None else change)
        return found

    def adjoint(self, weights: Sequence[np.ndarray], names: Collection[str]) -> Parameters:
        """The gradient of Σ Re⟨weights, readings⟩ by the named parameters."""
        gradients = []
        loads: dict[int, np.ndarray] = {}  # on each run's states
        steps = zip(self.branches, self.signals, self.detected, weights, strict=True)
        for branch, signal, detected, given in steps:
            prefix = branch.readings.prefix
            own = [name for name in branch.readings.blocks if prefix + name in names]
            load, gradient = composed(detected.value, [signal, detected]).adjoint(given, own)
            gradients.append({prefix + name: value for name, value in gradient.items()})
            loads[branch.run] = loads[branch.run] + load if branch.run in loads else load
        if moves_field(names):
            terms = list(filter(_is_of_equation, names))
            for number, load in loads.items():
                own = [name for name in terms if name not in self.fixed[number]]
                by_field, gradient = self.motions[number].adjoint(load, own)
                gradients.append(gradient | {"field": by_field})
        return summed(gradients)


def moves_field(names: Collection[str]) -> bool:
    """Whether any of some blocks changes a run."""
    return any(name == "field" or _is_of_equation(name) for name in names)


def _is_of_equation(name: str) -> bool:
    return name == "q" or is_term(name)


def _of_equation(parameters: Parameters) -> Parameters:
    return {name: value for name, value in parameters.items() if _is_of_equation(name)}


def _fixed(own: Readings) -> Parameters:
    return {NAMED + name: np.array(value) for name, value in own.conditions.parameters}


def _component(number: int, components: int) -> Part:
    """The part that takes one component of a run's states."""
    if components == 1:
        return chained()

    def padded(w: np.ndarray) -> np.ndarray:
        return np.pad(w, ((0, 0), (number * w.shape[1], (components - 1 - number) * w.shape[1])))

    return linear(lambda states: np.hsplit(states, components)[number], padded)


def _picking(wanted: np.ndarray, times: np.ndarray) -> Part:
    """The part that takes some of a run's times."""
    if np.array_equal(wanted, times):
        return chained()
    pick = sparse.eye_array(len(times), format="csr", dtype="f4")[np.searchsorted(times, wanted)]
    return linear(partial(times_real, pick), partial(times_real, pick.T))
