"""The forward model: unknowns → propagator → sensors → detector → readings.

A model is a chain of parts. Each part maps an array to an array, and may read named parameters.
Evaluating a part gives its value together with its derivatives at that point.

Complex arrays count as pairs of real ones. So the adjoint of a derivative D obeys
Re⟨D x, w⟩ = Re⟨x, Dᵀ w⟩, also where D is not linear over the complex numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

type Parameters = dict[str, np.ndarray]
"""Values by name. The initial field is under "field"."""


@dataclass(frozen=True)
class Derivative:
    """A linear map, as its action and the action of its adjoint."""

    tangent: Callable[[np.ndarray], np.ndarray]
    adjoint: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A part at one point: its value, and its derivatives by its input and by its parameters."""

    value: np.ndarray
    by_input: Derivative
    by_parameter: Mapping[str, Derivative] = field(default_factory=dict)
    trajectory: Any = None  # what a propagator passed through


type Part = Callable[[np.ndarray, Parameters], Linearisation]


def linear(
    apply: Callable[[np.ndarray], np.ndarray], adjoint: Callable[[np.ndarray], np.ndarray]
) -> Part:
    """The part for a linear map without parameters."""
    return lambda x, _: Linearisation(apply(x), Derivative(apply, adjoint))


def propagation(
    value: np.ndarray,
    trajectory: Any,
    push: Callable[[Parameters], np.ndarray],
    pull: Callable[[np.ndarray, Collection[str]], Parameters],
    names: Collection[str],
) -> Linearisation:
    """The result of a propagator, whose one backward sweep gives the gradients of all it reads.

    Args:
        value: What it computed.
        trajectory: What it passed through.
        push: The tangent, for changes of the field and of the named parameters.
        pull: The gradients for some weights: the field's, and at least those that it is asked for.
        names: The parameters that it reads, besides the field.
    """
    latest: list[Any] = [None, {}]

    def gradient(name: str, weights: np.ndarray) -> np.ndarray:
        # `Evaluation` asks for the field's last, so a fit of the field alone pays for no others.
        if latest[0] is not weights:
            latest[:] = weights, pull(weights, () if name == "field" else names)
        found = latest[1][name]
        if name == "field":
            latest[:] = None, {}
        return found

    def by(name: str) -> Derivative:
        return Derivative(lambda change: push({name: change}), partial(gradient, name))

    return Linearisation(value, by("field"), {name: by(name) for name in names}, trajectory)


@dataclass(frozen=True, eq=False)
class Model:
    """A propagator, the sensors that read its states, and the detector behind them."""

    propagator: Part
    sensors: Sequence[Part]
    detector: Sequence[Part]

    def __call__(self, parameters: Parameters, motion: Linearisation | None = None) -> Evaluation:
        """Run the model. `motion` is the propagator's result, if the caller has it already."""
        steps = [motion or self.propagator(parameters["field"], parameters)]
        for part in (*self.sensors, *self.detector):
            steps.append(part(steps[-1].value, parameters))
        return Evaluation(parameters, steps, len(self.detector))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One run of a model, and the chain rule for it."""

    parameters: Parameters
    steps: Sequence[Linearisation]
    detector_parts: int

    @property
    def signal(self) -> np.ndarray:
        """The complex values that reach the detector."""
        return self.steps[-1 - self.detector_parts].value

    @property
    def readings(self) -> np.ndarray:
        return self.steps[-1].value

    @property
    def motion(self) -> Linearisation:
        return self.steps[0]

    def tangent(self, changes: Parameters) -> np.ndarray:
        """The change of the readings for changes of some of the parameters."""
        change = changes.get("field")
        for step in self.steps:
            terms = [] if change is None else [step.by_input.tangent(change)]
            terms += [d.tangent(changes[k]) for k, d in step.by_parameter.items() if k in changes]
            change = sum(terms[1:], terms[0]) if terms else None
        return np.zeros_like(self.readings) if change is None else change

    def adjoint(self, weights: np.ndarray, names: Collection[str] = ("field",)) -> Parameters:
        """The gradient of Re⟨weights, readings⟩ with respect to the named parameters."""
        gradient: Parameters = {}
        for step in reversed(self.steps):
            gradient |= {k: d.adjoint(weights) for k, d in step.by_parameter.items() if k in names}
            if len(gradient) == len(names):
                return gradient
            weights = step.by_input.adjoint(weights)
        return gradient | {"field": weights}

    def signal_gradient(self, weights: np.ndarray) -> np.ndarray:
        """The same gradient with respect to `signal`."""
        for step in reversed(self.steps[len(self.steps) - self.detector_parts :]):
            weights = step.by_input.adjoint(weights)
        return weights


def detect(detector: Sequence[Part], signal: np.ndarray, parameters: Parameters) -> np.ndarray:
    """A detector's readings of a signal that is known already."""
    for part in detector:
        signal = part(signal, parameters).value
    return signal
