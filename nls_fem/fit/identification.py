"""Fit the equation's unknown terms together with the field.

A wrong frequency builds up a wrong phase, and a whole record then has many false minima. So the fit
starts on the record's beginning and takes in ever more. In between, the modes follow the terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nls_fem.fit.curvature import Length, dot, single_numbers
from nls_fem.fit.descent import fit
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.starts import starts
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import HIGHER_ORDERS, is_term
from nls_fem.settings import thresholds

FIRST_SHARE, GROWTH = 0.25, 2.0  # of the record that is fitted by stages


def staged(
    problem: Problem, parameters: Parameters, stages: Sequence[Used], hopeless: float = math.inf
) -> tuple[Problem, Parameters] | None:
    """Where brief fits of some stages end, or None if one leaves the excess misfit `hopeless`."""
    for stage in stages:
        early = fit(problem, parameters, stage, Length.BRIEF)
        if early.misfit.exceeds(hopeless):
            return None
        problem, parameters = problem.centred(early.parameters)
    return problem, parameters


def identify(
    problem: Problem, used: Used, start: Parameters | None = None, hopeless: float = math.inf
) -> Fit | None:
    """The fit from the stated terms, or None if it was given up as `hopeless`."""
    stages = list(problem.stages(used, FIRST_SHARE, GROWTH))
    start = start or starts(problem, stages[0] if stages else used)[0]
    tries_stated = problem.is_dense and math.isinf(hopeless)
    if tries_stated and (stated := _as_stated(problem, start, [*stages, used])):
        start = start | stated
        stages = []
    reached = staged(problem, start, stages, hopeless)
    if reached and problem.is_dense:  # the last fit's curvature needs the modes of the fitted terms
        reached = staged(*reached, [used])
    return fit(*reached, used) if reached else None


def _as_stated(problem: Problem, start: Parameters, stages: Sequence[Used]) -> Parameters | None:
    """The fit with the stated terms, if they fit the whole record. No start is better than that.

    A part of a record may leave the terms open, and so lead them away from the right values.
    """
    plain = problem.without(list(filter(is_term, problem.unknown)))
    parameters = {name: value for name, value in start.items() if not is_term(name)}
    for stage in stages:
        found = fit(plain, parameters, stage, Length.BRIEF)
        if found.fails(thresholds.SECOND_STAGE_LOSS):
            return None
        parameters = found.parameters
    return parameters


def pruned(found: Fit) -> Fit:
    """The fit without the higher orders of dispersion and damping that the data do not support.

    The weakest goes first, and the others are judged under the Gaussian posterior without it.
    """
    names = single_numbers(found.curvature.unknowns)
    left = {name: names.index(name) for name in HIGHER_ORDERS if name in names}
    if not left:
        return found
    mean = np.array([found.parameters[name] for name in names])
    covariance = found.curvature.covariance(names)
    scales = np.array([found.problem.blocks[name].scale or 1.0 for name in names])
    run = found.evaluation
    changes = [run.tangent({name: np.array(scales[k])}) for k, name in enumerate(names)]
    gram = np.array([[sum(map(dot, one, other)) for other in changes] for one in changes])
    # Its diagonal tells what each term does to the readings that the others cannot make up for.
    trade = np.linalg.inv(gram + 1e-9 * np.diag(gram.diagonal() + 1e-30)) * np.outer(scales, scales)
    trade *= sum(map(dot, run.readings, run.readings))

    def support(name: str) -> float:
        place = left[name]
        deviations = mean[place] / np.sqrt(covariance[place, place])
        if name.startswith("damping") and mean[place] < 0:  # a damping cannot amplify
            return float(deviations)
        effect = abs(mean[place]) / math.sqrt(trade[place, place])
        return float(min(abs(deviations) / thresholds.SUPPORTED, effect / thresholds.NOTICEABLE))

    dropped = []
    while left:
        weakest = min(left, key=support)
        if not support(weakest) < 1:
            break
        place = left.pop(weakest)
        column = covariance[:, place]
        mean = mean - column * mean[place] / column[place]
        covariance, trade = _given(covariance, place), _given(trade, place)
        dropped.append(weakest)
    if not dropped:
        return found
    parameters = found.parameters | dict(zip(names, map(np.array, mean), strict=True))
    kept = {name: value for name, value in parameters.items() if name not in dropped}
    return fit(*found.problem.without(dropped).centred(kept), found.used)


def _given(covariance: np.ndarray, place: int) -> np.ndarray:
    """The covariance once one of the numbers is known."""
    return covariance - np.outer(covariance[place], covariance[place]) / covariance[place, place]


def undetermined(found: Fit) -> list[list[str]]:
    """The labels of the terms in each combination that the data leave open."""
    names = [name for name in single_numbers(found.curvature.unknowns) if name not in HIGHER_ORDERS]
    if not names:
        return []
    blocks, covariance = found.problem.blocks, found.curvature.covariance(names)
    # A term without a scale is measured by how well it would be known if the others were.
    alone = np.linalg.inv(covariance).diagonal() ** -0.5
    scales = np.array([blocks[name].scale for name in names])
    scales = np.where(scales > 0, scales, 1e4 * alone)
    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    labels = np.array([blocks[name].label for name in names])
    left_open = np.abs(directions.T[variances > thresholds.UNDETERMINED**2])
    return [labels[shares > thresholds.INVOLVED].tolist() for shares in left_open]
