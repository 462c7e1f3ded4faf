"""The forward model: unknowns → propagator → sensors → detector → readings.

A model is a chain of parts. Each part maps an array to an array, and may read named parameters.
Evaluating a part gives its value together with its derivatives at that point.

Complex arrays count as pairs of real ones. So the adjoint of a derivative D obeys
Re⟨D x, w⟩ = Re⟨x, Dᵀ w⟩, also where D is not linear over the complex numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

type Parameters = dict[str, np.ndarray]
"""Values by name. The initial field is under "field"."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A part at one point.

    Attributes:
        value: What it gives there.
        tangent: The change of the value, for a change of the input and changes of some parameters.
            None stands for no change.
        adjoint: For some weights, the gradients of Re⟨weights, value⟩: by the input, and by those
            of the named parameters that the part reads.
        trajectory: What a propagator passed through.
    """

    value: np.ndarray
    tangent: Callable[[np.ndarray | None, Parameters], np.ndarray | None]
    adjoint: Callable[[np.ndarray, Collection[str]], tuple[np.ndarray, Parameters]]
    trajectory: Any = None


type Part = Callable[[np.ndarray, Parameters], Linearisation]


class Derivative(NamedTuple):
    """A linear map, as its action and the action of its adjoint."""

    apply: Callable[[np.ndarray], np.ndarray]
    adjoint: Callable[[np.ndarray], np.ndarray]


def linearised(
    value: np.ndarray, by_input: Derivative, by_parameter: dict[str, Derivative] | None = None
) -> Linearisation:
    """A part at one point, from its derivative by its input and those by its parameters."""
    own = by_parameter or {}

    def tangent(change: np.ndarray | None, changes: Parameters) -> np.ndarray | None:
        terms = [] if change is None else [by_input.apply(change)]
        terms += [own[name].apply(changes[name]) for name in own if name in changes]
        return sum(terms[1:], terms[0]) if terms else None

    def adjoint(weights: np.ndarray, names: Collection[str]) -> tuple[np.ndarray, Parameters]:
        gradient = {name: own[name].adjoint(weights) for name in own if name in names}
        return by_input.adjoint(weights), gradient

    return Linearisation(value, tangent, adjoint)


def linear(
    apply: Callable[[np.ndarray], np.ndarray], adjoint: Callable[[np.ndarray], np.ndarray]
) -> Part:
    """The part for a linear map without parameters."""
    return lambda x, _: linearised(apply(x), Derivative(apply, adjoint))


def chained(*parts: Part) -> Part:
    """The part that applies these, one after another."""

    def evaluate(x: np.ndarray, parameters: Parameters) -> Linearisation:
        steps = []
        for part in parts:
            steps.append(part(x, parameters))
            x = steps[-1].value
        return composed(x, steps)

    return evaluate


def composed(value: np.ndarray, steps: list[Linearisation]) -> Linearisation:
    """The chain rule, for steps of which each took the value of the one before."""

    def tangent(change: np.ndarray | None, changes: Parameters) -> np.ndarray | None:
        for step in steps:
            change = step.tangent(change, changes)
        return change

    def adjoint(weights: np.ndarray, names: Collection[str]) -> tuple[np.ndarray, Parameters]:
        gradients = []
        for step in reversed(steps):
            weights, own = step.adjoint(weights, names)
            gradients.append(own)
        return weights, summed(gradients)

    trajectory = next((step.trajectory for step in steps if step.trajectory), None)
    return Linearisation(value, tangent, adjoint, trajectory)


def summed(gradients: Iterable[Parameters]) -> Parameters:
    """The sum of some gradients, each of which may lack some names."""
    total: Parameters = {}
    for gradient in gradients:
        for name, value in gradient.items():
            total[name] = total[name] + value if name in total else value
    return total
