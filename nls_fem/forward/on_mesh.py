"""The equation on a mesh, as Padé steps between half kicks. All of it is collective.

A state holds each component's values at its owned dofs, one component after another.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache, partial

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.forward.medium import Kick, Kicked
from nls_fem.forward.model import Parameters
from nls_fem.forward.pade import PadeStep
from nls_fem.forward.resolvents import Petsc
from nls_fem.forward.terms import Coefficients, Values, mixed, named_values
from nls_fem.model.variation import Variation
from nls_fem.runtime.failure import together


class MeshEquation:
    """The components' discretisations of one mesh, with some values of the unknown terms.

    Times are in the first component's scale, as is the `step` by which the medium will be applied.
    Unless it is `coupled`, it is one component's equation without its general term.

    Attributes:
        ratios: The factor on each discretisation's stiffness.
        medium: What those matrices leave out.
    """

    def __init__(
        self,
        discretes: Sequence[Discretisation],
        step: float,
        parameters: Parameters | None = None,
        coupled: bool = True,
    ) -> None:
        self.discretes, self.step = discretes, step
        parameters = parameters or {}
        first = discretes[0]
        with first.physics.with_values(dict(named_values(parameters))) as physics:
            variation = Variation(first.domain, physics, first.scales, first.duration)
            self._switches = variation.switches()
        self.components = [self._coefficients(own) for own in discretes]
        self.ratios = [own.ratio(parameters) for own in self.components]
        media = [
            own.medium(parameters, ratio * discrete.potential)
            for own, ratio, discrete in zip(self.components, self.ratios, discretes, strict=True)
        ]
        self.medium = mixed(self.components, parameters, media) if coupled else media[0]
        self._half_kick = lru_cache(2)(self._new_half_kick)

    def _coefficients(self, own: Discretisation) -> Coefficients:
        first = self.discretes[0]
        pace = own.physics.pace(first.scales)

        @lru_cache(8)
        def sample(name: str, t: float, values: Values) -> np.ndarray:
            """A step across a switch gets the mean of both sides, and so keeps its order."""
            near = self._switches[np.abs(self._switches - t) < self.step / 2]
            if not (len(near) and own.physics.moves(name)):
                return pace * own.coefficient(name, pace * t, values)
            parts = itertools.pairwise([t - self.step / 2, *near, t + self.step / 2])
            terms = ((b - a) * own.coefficient(name, pace * (a + b) / 2, values) for a, b in parts)
            return pace * np.asarray(sum(terms)) / self.step

        scales, duration, lowest = first.scales, first.duration, first.lowest
        x, bounds = own.x, own.users_domain.bounds
        return Coefficients(own.physics, scales, duration, lowest, x, bounds, sample, own.physical)

    def half_kick(self, number: int) -> Kick:
        """The medium's flow over half a step, at the end of so many steps."""
        return self._half_kick(0 if self.medium.steady else number)

    def _new_half_kick(self, number: int) -> Kick:
        return self.medium.kicks(np.array([number * self.step]), np.array([self.step / 2]))[0]

    def kicked(self, number: int, u: np.ndarray, q: float) -> Kicked:
        """That half kick of a state. A user's law may fail on some ranks."""
        first = self.discretes[0]
        kick = self.half_kick(number)
        with together(first.comm) if callable(first.physics.stated.nonlinearity) else nullcontext():
            return kick(u, q)


def fastest_rate(discretes: Sequence[Discretisation], u: np.ndarray) -> float:
    """How fast the medium turns or damps a state like this, at most."""
    size = np.linalg.norm(np.split(u, len(discretes)), axis=0)
    scales = discretes[0].scales
    return max(own.physics.pace(scales) * own.fastest_rate(size, own.duration) for own in discretes)


class LinearSteps:
    """The Padé steps of all components, which are exact at the frequency `carrier`."""

    def __init__(
        self,
        equation: MeshEquation,
        carrier: float,
        petsc: Petsc | None = None,
        exact: bool = False,
    ) -> None:
        self.step, self.carrier, self.ratios = equation.step, carrier, equation.ratios
        self.pades = [
            PadeStep(own, self.step, carrier, petsc, exact, ratio)
            for own, ratio in zip(equation.discretes, self.ratios, strict=True)
        ]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return _each(self.pades, u)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        return _each([pade.adjoint for pade in self.pades], weights)

    def constrained(self, block: np.ndarray) -> np.ndarray:
        """A state, or a block of them, made to obey the walls' conditions."""
        return _each([pade.discrete.constrained for pade in self.pades], block)

    def filtered(self, u: np.ndarray, passes: int, adjoint: bool = False) -> np.ndarray:
        """The state without what is too fast for the step."""
        filters = [partial(pade.filtered, passes=passes, adjoint=adjoint) for pade in self.pades]
        return _each(filters, u)


def _each(maps: Sequence[Callable[[np.ndarray], np.ndarray]], u: np.ndarray) -> np.ndarray:
    """A state whose components have each gone through their own map."""
    if len(maps) == 1:
        return maps[0](u)
    fields = np.split(u, len(maps))
    return np.concatenate([apply(field) for apply, field in zip(maps, fields, strict=True)])
