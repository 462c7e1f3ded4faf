"""A fit's state in a checkpoint: its band, its field, and what else a new fit would not soon find.

A field in eigenmodes is stored on their mesh, since their signs and order may change with the
ranks. A field in a box's modes is stored as its coefficients, in the unit of the first readings.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete.solving import Checkpoint, Snapshot
from nls_fem.fit.bands import Bands
from nls_fem.fit.eigenmodes import Band, Eigenmodes, ManyEigenmodes, ModalSpace
from nls_fem.fit.problem import Problem
from nls_fem.fit.space import Engine
from nls_fem.fit.steps import Steps
from nls_fem.fit.transforms import BoxSpace
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import HIGHER_ORDERS
from nls_fem.linalg.dense import times_real

FOUND_ANEW = ("field", "offsets", "background")  # the endings of names that are not taken up


@dataclass(frozen=True, eq=False)
class State:
    """For eigenmodes, `band` is theirs and `field` holds each component's coefficients."""

    arrays: Parameters
    band: Band | None = None
    field: np.ndarray | None = None


def state_of(problem: Problem, parameters: Parameters) -> State:
    space = problem.space
    others = {name: value for name, value in parameters.items() if name != "field"}
    if isinstance(space, ModalSpace):
        limits = {"height": np.array(space.limit), "meshed_for": np.array(space.key.meshed_for)}
        return State(others | limits, space.key, space.as_stated(parameters["field"]))
    assert isinstance(space, BoxSpace)
    others["field"] = space.filled(parameters["field"]).ravel() / _unit(problem)
    arrays = {f"best/{name}": value for name, value in others.items()}
    return State(arrays | {"best": np.array([math.sqrt(space.limit)])})


def offer(checkpoint: Checkpoint, engine: Engine, state: State) -> None:
    """Let the checkpoint store a state, if one is due. Collective."""
    if not isinstance(engine, Eigenmodes) or state.band is None:
        return checkpoint.offer(None, lambda: (np.zeros((0, 0)), state.arrays))
    band, field = state.band, np.asarray(state.field).T

    def snapshot() -> Snapshot:
        return times_real(engine.modes(band).vectors, np.ascontiguousarray(field)), state.arrays

    checkpoint.offer(lambda: engine.modes(band).discrete, snapshot)


def other_engine(checkpoint: Checkpoint, engine: Engine) -> Engine | None:
    """The engine that wrote the checkpoint, if other ranks or memory now favour another."""
    arrays = checkpoint.arrays()
    if isinstance(engine, ManyEigenmodes) and "best" in arrays:
        return Steps(engine.shot)
    if isinstance(engine, Steps) and "height" in arrays:
        return ManyEigenmodes(engine.shot)
    return None


def restore(checkpoint: Checkpoint, engine: Engine) -> State | None:
    """The state to go on from, if there is one for this engine. Collective."""
    arrays = checkpoint.arrays()
    if not isinstance(engine, Eigenmodes):
        return State(arrays) if "best" in arrays else None
    if "height" not in arrays:
        return None
    band = Band(float(arrays["height"]), float(arrays["meshed_for"]))
    modes = engine.modes(band)
    saved = checkpoint.restore(modes.discrete)
    assert saved is not None
    return State(arrays, band, modes.coefficients_of(saved[0]).T)


def continued(bands: Bands, state: State) -> tuple[Problem, Parameters]:
    """The problem and the parameters of a state."""
    engine = bands.engine
    arrays = {name.removeprefix("best/"): value for name, value in state.arrays.items()}
    if isinstance(engine, Eigenmodes):
        assert state.band is not None and state.field is not None
        problem = bands.problem(engine.space_in(state.band, bands.crew))
        c = state.field
    else:
        space = engine.space(float(arrays["best"][0]) ** 2, bands.crew, None)
        assert isinstance(space, BoxSpace)
        problem = bands.problem(space)
        c = arrays["field"].reshape(space.components, -1)[:, space.chosen] * _unit(problem)
    parameters = {name: value for name, value in arrays.items() if not name.endswith(FOUND_ANEW)}
    problem = problem.without(HIGHER_ORDERS.keys() - parameters.keys())
    return problem.continued(parameters | {"field": c.ravel().astype(complex)})


def _unit(problem: Problem) -> float:
    return problem.sets[0].field_unit * math.sqrt(problem.space.volume)
