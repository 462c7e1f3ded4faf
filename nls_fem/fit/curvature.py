"""What a fit knows of its loss's curvature. That guides its steps, and is its posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nls_fem.fit.evaluation import Evaluation
from nls_fem.fit.prior import Prior
from nls_fem.fit.problem import Problem
from nls_fem.fit.readings import Weighting
from nls_fem.forward.unknowns import Unknowns
from nls_fem.linalg.lbfgs import Descent

type Minimiser = Callable[..., Descent[Evaluation]]
"""`lbfgs.minimise`, with its objective and its start already given."""


class Length(IntEnum):
    """How far a fit is taken: not at all, to compare starts, to compare models, or to its end."""

    NONE = 0
    BRIEF = 1
    MEDIUM = 2
    FULL = 3


@dataclass(frozen=True)
class Round:
    """One descent under fixed weights and a fixed prior."""

    change: float  # of the field, relative
    misfit: float  # at its start
    converged: bool


class Promise(NamedTuple):
    """What a Newton step promises for a further unknown."""

    fall: float  # of the loss
    size: int  # its real numbers
    change: float  # of the field, relative


class Curvature(ABC):
    """The Hessian for some unknowns. It follows a fit's rounds, and learns the prior as it goes.

    Attributes:
        ROUNDS: The most rounds for each `Length`.
        WORTH_TRYING: The share of a small excess misfit that a further unknown must promise.
        prior: The present one.
        fitted: The real degrees of freedom that the data decide.
        evaluation: The model at the present point, with its readings transformed as they are
            weighed.
    """

    ROUNDS: tuple[int, int, int, int]
    WORTH_TRYING: float
    prior: Prior

    def __init__(self, problem: Problem, unknowns: Unknowns, adaptive: bool) -> None:
        self.problem, self.unknowns, self.adaptive = problem, unknowns, adaptive
        self.fitted = 0.0

    def follow(
        self,
        evaluation: Evaluation,
        weightings: Sequence[Weighting],
        rounds: Sequence[Round],
        last: bool,
    ) -> None:
        """Move to the point after some rounds."""
        self.evaluation = evaluation.through([own.transform for own in weightings])
        self.weightings = weightings
        self.weights = [own.weights for own in weightings]
        self._update(rounds, last)

    @property
    def signal(self) -> float:
        """The data's weighted sum of squares."""
        targets = [own.target for own in self.weightings]
        return weighted_dot(targets, targets, self.weights)

    @abstractmethod
    def _update(self, rounds: Sequence[Round], last: bool) -> None: ...

    @abstractmethod
    def descend(self, minimise: Minimiser, length: Length) -> Descent[Evaluation]:
        """One round's descent."""

    def damping(self, step: np.ndarray) -> np.ndarray:
        """The matrix of a penalty on a round's step, times that step."""
        return np.zeros_like(step)

    @abstractmethod
    def has_settled(self, descent: Descent[Evaluation], rounds: Sequence[Round]) -> bool:
        """Whether the latest of some rounds has ended the fit."""

    @property
    @abstractmethod
    def deviations(self) -> np.ndarray:
        """Rows of the field's coefficients, whose outer products add up to its covariance."""

    @abstractmethod
    def covariance(self, names: Sequence[str]) -> np.ndarray:
        """That of the real numbers of some terms of the equation, in the unknowns' order."""

    @abstractmethod
    def variances(self, name: str) -> np.ndarray:
        """Those of the real numbers of one of an instrument's blocks."""

    @abstractmethod
    def promises(
        self,
        evaluation: Evaluation,
        unknowns: Unknowns,
        weights: Sequence[np.ndarray],
        further: Sequence[Sequence[str]],
        rough: bool,
    ) -> list[Promise]:
        """Those for each of some groups of further blocks, which `unknowns` has beside the present.

        The weights are `rough` if a misfit has made them uneven.
        """

    def _gradient(
        self, evaluation: Evaluation, unknowns: Unknowns, weights: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Half the gradient of the loss, under other weights."""
        parts = zip(evaluation.readings, self.weightings, weights, strict=True)
        weighted = [w * (readings - own.target) for readings, own, w in parts]
        gradient = unknowns.packed(evaluation.adjoint(weighted, unknowns.blocks))
        return gradient + unknowns.packed(self.prior.pull(evaluation.parameters)[1])


def single_numbers(unknowns: Unknowns) -> list[str]:
    """The names of the blocks that are one number each, which are terms of the equation."""
    return [name for name, block in unknowns.blocks.items() if not block.neutral.shape]


def weighted_dot(
    left: Sequence[np.ndarray], right: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> float:
    """Σ Re⟨left, weights · right⟩ over the branches."""
    return sum(dot(a, w * b) for a, b, w in zip(left, right, weights, strict=True))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Re⟨a, b⟩. Single precision would lose the small gains of the last steps."""
    if a.dtype != b.dtype or a.real.dtype == float:
        return float(np.vdot(a, b).real)
    a, b = (np.ascontiguousarray(v).view(v.real.dtype).ravel() for v in (a, b))
    return float(np.sum(a * b, dtype=float))
