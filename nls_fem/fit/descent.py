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


def fit(
    problem: Problem,
    parameters: Parameters,
    used: Used,
    length: Length = Length.FULL,
    *,
    free: Collection[str] | None = None,
    adaptive: bool = False,
) -> Fit:
    """The most probable parameters near these.

    Args:
        problem: The data and the model.
        parameters: Where to start.
        used: The samples to fit.
        length: How far to go.
        free: The blocks that may move; by default, all that are unknown.
        adaptive: Whether the parameters are so near the answer that any prior may follow them.
    """
    unknowns, effort = problem.unknowns(free), problem.effort
    dense = problem.is_dense and "field" in unknowns
    curvature = (Dense if dense else Diagonal)(problem, unknowns, adaptive)
    most = curvature.ROUNDS[length] * bool(unknowns.size)
    model, rounds, settled = Model(problem, used, parameters), list[Round](), False
    evaluation = model.first
    if not all(np.isfinite(readings).all() for readings in evaluation.readings):
        raise blow_up(problem.shot.task.physics)
    while True:
        opening = not rounds and bool(most) and (dense or not problem.is_blind)
        weightings = _weighed(evaluation, curvature.fitted, opening)
        spent = len(rounds) > 3 and effort.work > 3 * effort.patience
        last = settled or spent or len(rounds) == most
        curvature.follow(evaluation, weightings, rounds, last)
        if last:
            return Fit(problem, used, model, evaluation, weightings, curvature, rounds, settled)

        objective = partial(_point, model, evaluation, curvature)
        start = objective(np.zeros(unknowns.size))
        descent = curvature.descend(partial(minimise, objective, start), length)
        before, evaluation = evaluation.parameters["field"], descent.point.state
        effort.work += descent.evaluations * evaluation.work
        effort.gradients += descent.gradients * ("field" in unknowns)
        c = evaluation.parameters["field"]
        change = float(np.linalg.norm(c - before) / (np.linalg.norm(c) + 1e-300))
        rounds.append(Round(change, max(own.misfit.total for own in weightings), descent.converged))
        settled = curvature.has_settled(descent, rounds)

        parameters = (
            _gauged(problem, evaluation.parameters)
            if "field" in unknowns
            else evaluation.parameters
        )
        remark = f"change {change:.1e}, {effort.gradients} gradients"
        problem.watch(problem, parameters if length == Length.FULL else None, remark)
        if change and any(motion.trajectory.too_coarse() for motion in evaluation.motions):
            model = Model(problem, used, parameters)
            evaluation, settled = model.first, False
        elif parameters is not evaluation.parameters:
            evaluation = model(parameters)


def _point(
    model: Model, origin: Evaluation, curvature: Curvature, step: np.ndarray
) -> Point[Evaluation]:
    """Twice the negative log-posterior, after a step from the round's origin."""
    unknowns, weightings, evaluation = curvature.unknowns, curvature.weightings, origin
    if step.any():
        moved = unknowns.moved(origin.parameters, step)
        evaluation = model(moved, None if moves_field(unknowns.blocks) else origin)
    weighed = evaluation.through([own.transform for own in weightings])
    residuals = [
        readings - own.target for readings, own in zip(weighed.readings, weightings, strict=True)
    ]
    weighted = [own.weights * residual for residual, own in zip(residuals, weightings, strict=True)]
    of_prior, pull = curvature.prior.pull(evaluation.parameters)
    damping = curvature.damping(step)

    def gradient() -> np.ndarray:
        of_data = unknowns.packed(weighed.adjoint(weighted, unknowns.blocks))
        return of_data + unknowns.packed(pull) + damping

    return Point(
        sum(map(dot, residuals, weighted)) + of_prior + float(step @ damping), gradient, evaluation
    )


def _weighed(evaluation: Evaluation, fitted: float, opening: bool) -> list[Weighting]:
    """Each branch's weights, from what the model leaves of its readings."""
    parameters, total = evaluation.parameters, sum(own.size for own in evaluation.readings)
    with_terms, weightings = any(map(is_term, parameters)), []
    for number, (branch, readings) in enumerate(
        zip(evaluation.branches, evaluation.readings, strict=True)
    ):
        band, share = evaluation.band(number), fitted * readings.size / total
        context = Context(band, share, branch.readings.own(parameters), with_terms, opening)
        weightings.append(branch.readings.weighting(readings, branch.used, context))
    return weightings


def _gauged(problem: Problem, parameters: Parameters) -> Parameters:
    """The first set's fitted gains have a mean modulus of 1, and their mean has no phase."""
    if (
        "gains" not in problem.unknown
        or len(problem.sets) > 1
        or problem.shot.task.physics.is_coupled
    ):
        return parameters
    gains = parameters["gains"]
    mean = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    return parameters | {"field": parameters["field"] * mean, "gains": gains / mean}
