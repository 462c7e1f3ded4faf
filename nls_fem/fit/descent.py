"""The one fit: rounds of L-BFGS on the posterior, with the noise and the prior found in between."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from nls_fem.fit.curvature import Curvature, Length, Round, dot
from nls_fem.fit.dense import Dense
from nls_fem.fit.diagonal import Diagonal
from nls_fem.fit.evaluation import Evaluation, Model, moves_field
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.readings import Context, Weighting
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import is_term
from nls_fem.linalg.lbfgs import Point, minimise
from nls_fem.model.coupling import blow_up
from nls_fem.settings.thresholds import OVERTIME, SURE_ROUNDS


def fit(
    problem: Problem,
    parameters: Parameters,
    used: Used,
    length: Length = Length.FULL,
    *,
    free: Collection[str] | None = None,
    adaptive: bool = False,
) -> Fit:
    """The most probable parameters near these, for the `used` samples.

    `free` are the blocks that may move; by default, all that are unknown. `adaptive` says that the
    parameters are so near the answer that any prior may follow them.
    """
    unknowns, effort = problem.unknowns(free), problem.effort
    with_field = "field" in unknowns
    dense = problem.is_dense and with_field
    curvature = (Dense if dense else Diagonal)(problem, unknowns, adaptive)
    most = curvature.ROUNDS[length] if unknowns.size else 0
    rounds: list[Round] = []
    settled = False
    model = Model(problem, used, parameters)
    evaluation = model.first
    if not all(np.isfinite(readings).all() for readings in evaluation.readings):
        raise blow_up(problem.task.physics)
    while True:
        opening = not rounds and most > 0 and (dense or not problem.is_blind)
        weightings = _weighed(evaluation, curvature.fitted, opening)
        spent = len(rounds) >= SURE_ROUNDS and effort.work > OVERTIME * effort.patience
        last = settled or spent or len(rounds) == most
        curvature.follow(evaluation, weightings, rounds, last)
        if last:
            return Fit(problem, used, model, evaluation, weightings, curvature, rounds, settled)

        objective = partial(_point, model, evaluation, curvature)
        start = objective(np.zeros(unknowns.size))
        descent = curvature.descend(partial(minimise, objective, start), length)
        before = evaluation.parameters["field"]
        evaluation = descent.point.state
        parameters = evaluation.parameters
        c = parameters["field"]
        change = float(np.linalg.norm(c - before) / (np.linalg.norm(c) + 1e-300))
        rounds.append(Round(change, max(own.misfit.total for own in weightings), descent.converged))
        settled = curvature.has_settled(descent, rounds)

        effort.work += descent.evaluations * evaluation.work
        if with_field:
            effort.gradients += descent.gradients
            parameters = _gauged(problem, parameters)
        remark = f"change {change:.1e}, {effort.gradients} gradients"
        problem.watch(problem, parameters if length == Length.FULL else None, remark)
        if change and any(motion.trajectory.too_coarse() for motion in evaluation.motions):
            model = Model(problem, used, parameters)
            evaluation = model.first
            settled = False
        elif parameters is not evaluation.parameters:
            evaluation = model(parameters)


def _point(
    model: Model, origin: Evaluation, curvature: Curvature, step: np.ndarray
) -> Point[Evaluation]:
    """Twice the negative log-posterior, after a step from the round's origin."""
    unknowns, weightings = curvature.unknowns, curvature.weightings
    evaluation = origin
    if step.any():
        moved = unknowns.moved(origin.parameters, step)
        evaluation = model(moved, None if moves_field(unknowns.blocks) else origin)
    weighed = evaluation.through([own.transform for own in weightings])
    residuals = [y - own.target for y, own in zip(weighed.readings, weightings, strict=True)]
    weighted = [w * residual for w, residual in zip(curvature.weights, residuals, strict=True)]
    of_prior, pull = curvature.prior.pull(evaluation.parameters)
    damping = curvature.damping(step)

    def gradient() -> np.ndarray:
        of_data = unknowns.packed(weighed.adjoint(weighted, unknowns.blocks))
        return of_data + unknowns.packed(pull) + damping

    value = sum(map(dot, residuals, weighted)) + of_prior + float(step @ damping)
    return Point(value, gradient, evaluation)


def _weighed(evaluation: Evaluation, fitted: float, opening: bool) -> list[Weighting]:
    """Each branch's weights, from what the model leaves of its readings."""
    parameters = evaluation.parameters
    total = sum(own.size for own in evaluation.readings)
    with_terms = any(map(is_term, parameters))
    weightings = []
    for number, branch in enumerate(evaluation.branches):
        readings = evaluation.readings[number]
        share = fitted * readings.size / total
        own = branch.readings.own(parameters)
        context = Context(evaluation.band(number), share, own, with_terms, opening)
        weightings.append(branch.readings.weighting(readings, branch.used, context))
    return weightings


def _gauged(problem: Problem, parameters: Parameters) -> Parameters:
    """The first set's fitted gains have a mean modulus of 1, and their mean has no phase."""
    if "gains" not in problem.unknown or len(problem.sets) > 1 or problem.task.physics.is_coupled:
        return parameters
    gains = parameters["gains"]
    mean = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    return parameters | {"field": parameters["field"] * mean, "gains": gains / mean}
