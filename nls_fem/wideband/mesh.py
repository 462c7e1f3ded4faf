"""A mesh as the carrier of a field that is given by its coefficients in a box's modes.

The fit runs on one rank. It hands each forward, tangent and adjoint run to `MeshService`, which all
ranks carry out together on the distributed mesh.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.observation import observation
from nls_fem.discrete.resolution import MESH_ERROR, spare_error
from nls_fem.discrete.solving import Task
from nls_fem.discrete.waves import Axis, Interpolation
from nls_fem.forward.model import Evaluation, Linearisation, Parameters, Part, propagation
from nls_fem.forward.pade import PadeStep, steps_for
from nls_fem.forward.recording import BATCH, interpolation
from nls_fem.forward.stepping import KEPT_BYTES, MeshPropagator
from nls_fem.geometry.scales import Scales
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.model.variation import Variation
from nls_fem.runtime.parallel import Crew, allreduce
from nls_fem.settings.method import Method

CARRIER = 0.42  # of the band limit; the band's top holds less of a field than its bottom
PHASE_ERROR = 0.02  # radians over the record, at the band's bottom
ANGLE = 0.06  # radians by which the nonlinear term may turn a phase in a step
FEWEST_STEPS = 24
MORE_STEPS = 1.4  # the factor by which steps are added for a strong field, so that factors last

_NUMBERS = itertools.count()


@dataclass(frozen=True, eq=False)
class Reading:
    """A band, and where and when its fields are read."""

    wavenumber: float
    axes: tuple[Axis, ...]
    amplitude: float  # the unit of the field
    points: np.ndarray
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Run:
    """All that a run depends on. `number` tells it from other runs."""

    number: int
    reading: Reading
    steps: int  # over the whole duration
    end: float
    parameters: Parameters


def propagator_on_mesh(crew: Crew, reading: Reading, like: Parameters, end: float) -> Part:
    """The part from coefficients to the sensors' signal, with steps that suit a field."""
    steps = crew.call("steps", reading, like)

    def propagate(c: np.ndarray, parameters: Parameters) -> Linearisation:
        read = {"field": c, "q": parameters.get("q", np.ones(()))}
        run = Run(next(_NUMBERS), reading, steps, end, read)
        return propagation(
            crew.call("signal", run),
            run,
            lambda changes: crew.call("tangent", run, changes),
            lambda weights, names: crew.call("adjoint", run, weights, names),
            ("q",),
        )

    return propagate


def steps_in(wavenumber: float, duration: float, method: Method) -> float:
    """The time steps of a weak field."""
    reach = CARRIER * wavenumber**2 * duration
    phase_error = PHASE_ERROR * (1 + spare_error(method) / MESH_ERROR)
    return max(steps_for(reach, phase_error), reach, FEWEST_STEPS)


def room_for_states(dim: int, dofs: float) -> float:
    """The bytes that a run may keep on each rank. On a large mesh, as many as a step's factors."""
    return max(KEPT_BYTES, 16 * factor_entries(dim, dofs))


class MeshService:
    """Keeps the latest mesh, factors and run. Every method is collective."""

    def __init__(
        self, task: Task, scales: Scales, duration: float, quantity: str, name: str
    ) -> None:
        self.task, self.scales, self.duration = task, scales, duration
        self._quantity, self._name, self._wavenumber = quantity, name, 0.0
        self._pade: PadeStep | None = None
        self._latest: tuple[int, Evaluation] | None = None

    def steps(self, reading: Reading, parameters: Parameters) -> int:
        u = self._at_dofs(reading, parameters["field"]) * reading.amplitude
        q = max(abs(float(parameters.get("q", 1.0))), 1)
        turns = q * self.discrete.fastest_rate(u, self.duration) * self.duration / ANGLE
        weak = steps_in(reading.wavenumber, self.duration, self.task.method)
        least = max(weak, self._least_steps)
        more = np.clip(math.ceil(math.log(turns / least + 1e-9, MORE_STEPS)), 0, 8)
        return self.discrete.comm.bcast(math.ceil(least * MORE_STEPS**more))

    def signal(self, run: Run) -> np.ndarray:
        return self._evaluated(run).readings.astype("c8")

    def tangent(self, run: Run, changes: Parameters) -> np.ndarray:
        if "field" in changes:
            changes = {"field": self._at_dofs(run.reading, changes["field"])}
        return self._evaluated(run).tangent(changes).astype("c8")

    def adjoint(self, run: Run, weights: np.ndarray, names: Collection[str]) -> Parameters:
        gradient = self._evaluated(run).adjoint(weights.astype(complex), ("field", *names))
        by_field = self._series.adjoint(gradient["field"][self._own])
        return gradient | {"field": allreduce(self.discrete.comm, by_field)}

    def evolution(self, run: Run) -> tuple[Discretisation, Polynomials]:
        """The run's field as polynomials in time, in the case's units, and its mesh."""
        propagator = self._propagator(run)
        amplitude = run.reading.amplitude
        u = self._at_dofs(run.reading, run.parameters["field"])
        q = float(run.parameters["q"])
        sunk = 2 * abs(q) * self.discrete.fastest_rate(amplitude * u, self.duration)
        lowest = self.discrete.lowest
        low, high = self.discrete.comm.bcast((lowest - sunk, lowest + run.reading.wavenumber**2))
        basis = TimeBasis.covering(low, high, self.duration)
        times, project = basis.rule(2 * basis.size)
        project = project * np.exp(1j * basis.carrier * times)[:, None]
        shares = interpolation(propagator.linear, propagator.count, times).T @ project
        coefficients = np.zeros((len(u), basis.size), complex)
        for k, states in enumerate(itertools.batched(propagator.states(u, q), BATCH)):
            coefficients += np.transpose(states) @ shares[k * BATCH : (k + 1) * BATCH]
        coefficients = basis.starting_at(coefficients, propagator.initial(u))
        return self.discrete, Polynomials(basis, amplitude * coefficients)

    def _prepare(self, reading: Reading) -> None:
        if reading.wavenumber == self._wavenumber:
            return
        task, scales, self._wavenumber = self.task, self.scales, reading.wavenumber
        self._pade = self._latest = None
        quantiles = task.potential(scales, self.duration)[1]
        limit = reading.wavenumber**2
        self.discrete = discrete = band.discretise(task, scales, self.duration, quantiles, limit)
        self._observe = observation(
            discrete, reading.points, self._quantity, self._name, task.extensions.sensor
        )
        self._own = discrete.free & discrete.physical
        self._series = Interpolation(
            reading.axes, discrete.x[self._own, : discrete.domain.dim] / scales.length
        )
        self._least_steps = Variation(discrete.domain, task.physics, scales, self.duration).steps()

    def _at_dofs(self, reading: Reading, c: np.ndarray) -> np.ndarray:
        self._prepare(reading)
        u = np.zeros(self.discrete.size, "c8")
        u[self._own] = self._series(c)
        return u

    def _propagator(self, run: Run) -> MeshPropagator:
        reading, step = run.reading, self.duration / run.steps
        self._prepare(reading)
        if self._pade is None or self._pade.step != step:
            self._pade = None  # the old factors make room for the new
            carrier = self.discrete.lowest + CARRIER * reading.wavenumber**2
            self._pade = PadeStep(self.discrete, step, carrier)
        record = self._observe, reading.times, run.end
        room = room_for_states(self.discrete.domain.dim, self.discrete.dofs)
        # A series of long waves holds little that is spurious, so one pass of the filter will do.
        return MeshPropagator(self._pade, *record, reading.amplitude**2, room, passes=1)

    def _evaluated(self, run: Run) -> Evaluation:
        if self._latest is None or self._latest[0] != run.number:
            self._latest = None
            propagator = self._propagator(run)
            u = self._at_dofs(run.reading, run.parameters["field"])
            self._latest = (
                run.number,
                Evaluation(run.parameters, [propagator(u, run.parameters)], 0),
            )
        return self._latest[1]
