"""The Gaussian prior of a fit: on the field's coefficients, on its values, and on a potential."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nls_fem.fit.problem import Problem
from nls_fem.forward.model import Parameters


@dataclass(frozen=True, eq=False)
class Prior:
    """Its precision for the field is a diagonal in the modes plus a diagonal at the points."""

    problem: Problem
    variances: np.ndarray  # the mean squared modulus of each coefficient's deviation from the mean
    at_points: np.ndarray | None = None  # the precision of both parts of a value [component, point]
    of_potential: np.ndarray | None = None  # the variances of an unknown potential's coefficients
    # The share of the variance at each point that the field is believed to have. The rest only
    # keeps the prior from darkening the field's dim parts.
    lit: np.ndarray | float = 1.0

    @property
    def diagonal(self) -> Parameters:
        """The precision of each real unknown, without that at the points."""
        diagonal = {"field": 2 / self.variances * (1 + 1j)}
        if self.of_potential is not None:
            diagonal["potential"] = 1 / self.of_potential
        return diagonal

    def times(self, change: Parameters) -> Parameters:
        """The precision times a change."""
        space, c = self.problem.space, change["field"]
        product = {"field": 2 / self.variances * c}
        if self.at_points is not None:
            product["field"] += space.synthesise_adjoint(self.at_points * space.synthesise(c))
        if self.of_potential is not None and "potential" in change:
            product["potential"] = change["potential"] / self.of_potential
        return product

    def pull(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Its part of the loss, and half the gradient of that."""
        mean = self.problem.mean
        pull = self.times(parameters)
        value = sum(np.vdot(parameters[name], pull[name]).real for name in pull)
        towards = 2 / self.variances * mean
        value += np.vdot(mean - 2 * parameters["field"], towards).real
        return float(value), pull | {"field": pull["field"] - towards}

    def draw(self, random: np.random.Generator) -> Parameters:
        """The precision times a random field, such as the true one may be."""
        space = self.problem.space
        draw = {"field": np.sqrt(2 / self.variances) * white(random, self.variances.shape)}
        if self.at_points is not None:
            values = np.sqrt(self.at_points) * white(random, self.at_points.shape)
            values = values + space.weights * space.synthesise(draw["field"])
            draw["field"] = space.synthesise_adjoint(np.sqrt(self.lit) * values)
        if self.of_potential is not None:
            draw["potential"] = white(random, self.of_potential.shape).real / self.of_potential**0.5
        return draw


def precision_at_points(
    problem: Problem, density: np.ndarray, values: np.ndarray | float
) -> np.ndarray:
    """That of a field with so many independent values, each of which has the variance `density`."""
    space = problem.space
    precision = 2 * values * space.weights / space.volume / density
    return np.broadcast_to(precision, (space.components, len(space.points)))


def white(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Complex numbers whose two parts have unit variance."""
    return random.standard_normal((*shape, 2), "f4").view("c8")[..., 0]
