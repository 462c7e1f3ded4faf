"""The curvature as a matrix, which eigenmodes can afford."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nls_fem.fit.curvature import Curvature, Length, Minimiser, Promise, Round
from nls_fem.fit.evaluation import Evaluation
from nls_fem.fit.information import information
from nls_fem.fit.prior import Prior, precision_at_points
from nls_fem.forward.medium import Medium
from nls_fem.forward.unknowns import Unknowns
from nls_fem.linalg.lbfgs import Descent
from nls_fem.priors import smooth_potential, spectral
from nls_fem.settings.thresholds import EXACT_WORK, SETTLED

STEPS = 12  # of L-BFGS in a round
STALE = 0.02  # a change of the field after which the Jacobian is formed anew
EARLY, LATE = 2, 5  # the rounds after which a slow fit may get the exact Jacobian
LEAK = 0.003  # of the field's size: a band cannot keep it much smaller where it should vanish


class Dense(Curvature):
    """Its prior always adapts, by MacKay's update of the evidence."""

    ROUNDS = 0, 3, 6, 10
    WORTH_TRYING = 0.3

    def _update(self, rounds: Sequence[Round], last: bool) -> None:
        problem, unknowns, space = self.problem, self.unknowns, self.problem.space
        if not rounds:
            self.prior = self._first_prior()
            self._is_exact = False
        level = sum(weights.mean() for weights in self.weights)
        exact = self._wants_exact(rounds, last)
        is_stale = len(rounds) <= 1 or rounds[-1].change > STALE
        if exact or (is_stale and not self._is_exact):
            self._information = information(self.evaluation, unknowns, self.weights, exact) / level
            self._is_exact = exact
        curvature = level * self._information
        self._damping = _step_penalty(unknowns, self.evaluation, curvature)
        curvature += self._damping
        curvature[self._field, self._field] += self._confinement()
        if rounds:
            others = unknowns.packed(self.prior.diagonal) * ~unknowns.mask(["field"])
            of_field = _marginal(curvature, others, self._field)
            # Later rounds only have to follow a field that hardly changes.
            steps = 5 if len(rounds) == 1 else 2
            deviation = self.evaluation.parameters["field"] - problem.mean
            variances = spectral.updated(
                self.prior.variances, space.smoothed, space.components, of_field, deviation, steps
            )
            self.prior = replace(self.prior, variances=variances, of_potential=self._of_potential())
        precision = unknowns.packed(self.prior.diagonal)
        self._root = spectral.inverse_root(curvature, precision)
        self._variances = np.einsum("ij,ij->j", self._root, self._root)
        self.fitted = len(precision) - float(self._variances @ precision)

    @property
    def _field(self) -> slice:
        return self.unknowns.places["field"]

    def _first_prior(self) -> Prior:
        """It follows the start, and leaves room for any field that fits in the band."""
        problem, space = self.problem, self.problem.space
        energies = np.abs(self.evaluation.parameters["field"]) ** 2
        falling = np.tile(spectral.falling(space.squares), space.components)
        variances = space.smoothed(energies) + spectral.FLOOR * energies.sum() * falling
        self._first_mass = float(variances.sum())
        of_potential = None
        if "potential" in self.unknowns:
            of_potential = smooth_potential.wide(problem.domain.bounds, problem.shot.duration)
        return Prior(problem, variances, None, of_potential)

    def _of_potential(self) -> np.ndarray | None:
        """The variances of greatest evidence. A part of the record cannot tell them."""
        problem, variances = self.problem, self.prior.of_potential
        is_partial = self.evaluation.branches[0].used.size < len(problem.sets[0].times)
        if variances is None or is_partial:
            return variances
        mean, covariance = self.evaluation.parameters["potential"], self.covariance(["potential"])
        return smooth_potential.updated(
            problem.domain.bounds, problem.shot.duration, variances, mean, covariance
        )

    def _confinement(self) -> np.ndarray | float:
        """The field's precision from what is known of where it lies, which the prior then has."""
        problem, space = self.problem, self.problem.space
        if problem.known_density is None:
            return 0.0
        # A prior that the data contradict would shrink the field, and then tighten further.
        mass = max(np.linalg.norm(self.evaluation.parameters["field"]) ** 2, self._first_mass / 2)
        density = problem.known_density + LEAK**2 * mass / space.volume
        at_points = precision_at_points(problem, density, len(space.squares))
        self.prior = replace(self.prior, at_points=at_points)
        values = space.matrices[0].full  # type: ignore[union-attr]
        of_component = np.kron((values.T * at_points[0]) @ values, np.eye(2))
        return np.kron(np.eye(space.components), of_component)

    def _wants_exact(self, rounds: Sequence[Round], last: bool) -> bool:
        """Whether to pay for the exact Jacobian now: where the linear one is far from it."""
        space = self.problem.space
        paths = [own.trajectory.propagator for own in self.evaluation.motions]
        entries = math.prod(space.matrices[0].shape) * space.components
        work = 16.0 * sum(len(path.steps) for path in paths) * entries * space.size
        slow = [not own.converged for own in rounds]
        medium, physics = paths[0].medium, space.engine.task.physics
        if isinstance(medium, Medium) and (medium.absorption or physics.moves("potential")):
            is_due = not rounds or (len(rounds) in (EARLY, LATE) and any(slow))
            return is_due and work < 10 * EXACT_WORK
        return len(rounds) == LATE and all(slow) and not last and work < EXACT_WORK

    def descend(self, minimise: Minimiser, length: Length) -> Descent[Evaluation]:
        enough = SETTLED * self.fitted + 0.1
        return minimise(
            lambda gradient: (self._root @ gradient) @ self._root,
            STEPS,
            lambda _, promise: promise < enough,
        )

    def damping(self, step: np.ndarray) -> np.ndarray:
        return self._damping @ step if self.unknowns.size > self._field.stop else 0 * step

    def has_settled(self, descent: Descent[Evaluation], rounds: Sequence[Round]) -> bool:
        gains_little = descent.fall < 25 * SETTLED * self.fitted + 1
        return len(rounds) > 1 and descent.converged and gains_little

    @property
    def deviations(self) -> np.ndarray:
        return np.ascontiguousarray(self._root[:, self._field]).view(complex)

    def covariance(self, names: Sequence[str]) -> np.ndarray:
        columns = self._root[:, self.unknowns.mask(names)]
        return columns.T @ columns

    def variances(self, name: str) -> np.ndarray:
        return self._variances[self.unknowns.places[name]]

    def promises(
        self,
        evaluation: Evaluation,
        unknowns: Unknowns,
        weights: Sequence[np.ndarray],
        further: Sequence[Sequence[str]],
        rough: bool,
    ) -> list[Promise]:
        """Each step is that of the present unknowns, corrected through a Schur complement."""
        curvature = information(evaluation, unknowns, weights, sampled=rough)
        curvature += _step_penalty(unknowns, evaluation, curvature)
        curvature += np.diag(unknowns.packed(self.prior.diagonal))
        curvature[self._field, self._field] += self._confinement()
        gradient = self._gradient(evaluation, unknowns, weights)
        old = unknowns.mask(self.unknowns.blocks)
        covariance = spectral.inverse(curvature[np.ix_(old, old)])
        size = np.linalg.norm(evaluation.parameters["field"])
        found = []
        for new in map(unknowns.mask, further):
            following = covariance @ curvature[np.ix_(old, new)]
            schur = curvature[np.ix_(new, new)] - curvature[np.ix_(new, old)] @ following
            score = gradient[new] - following.T @ gradient[old]
            step = np.linalg.solve(schur, score)
            change = np.linalg.norm((following @ step)[self._field])
            found.append(Promise(step @ score, new.sum(), change / size))
        return found


def _step_penalty(unknowns: Unknowns, evaluation: Evaluation, curvature: np.ndarray) -> np.ndarray:
    """A quadratic penalty on a round's step: light on each block, and stiff along its gauge."""
    penalty = np.zeros_like(curvature)
    for name, block in list(unknowns.blocks.items())[1:]:
        place = unknowns.places[name]
        own = curvature[place, place].diagonal()
        penalty[place, place] = np.diag(block.damping + 1e-9 * own + 1e-100)
        if block.gauge is None:
            continue
        gauge = block.gauge(evaluation.parameters[name])
        for unit in block.units:
            direction = unknowns.packed({name: unit * gauge})[place]
            penalty[place, place] += own.sum() * np.outer(direction, direction)
    return penalty


def _marginal(curvature: np.ndarray, precision: np.ndarray, field: slice) -> np.ndarray:
    """The information on the field, once the other unknowns have had their share."""
    rest = slice(field.stop, None)
    if len(curvature) == field.stop:
        return curvature
    cross = curvature[field, rest]
    inverse = spectral.inverse(curvature[rest, rest] + np.diag(precision[rest]))
    return curvature[field, field] - cross @ inverse @ cross.T
