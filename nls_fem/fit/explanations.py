"""Explanations of a residual: would one more unknown account for it, or one run less?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.fit.curvature import Length
from nls_fem.fit.descent import fit
from nls_fem.fit.evaluation import Model
from nls_fem.fit.identification import identify
from nls_fem.fit.ladder import predicted
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Effort, Problem
from nls_fem.fit.search import Search
from nls_fem.fit.starts import starts
from nls_fem.settings import thresholds

TERMS = ("dispersion", "loss", "potential")  # in the order of their cost


@dataclass(frozen=True, eq=False)
class Explanation:
    """The outcome of a search for the cause of a misfit."""

    tried: tuple[str, ...] = ()  # the unknowns that were considered
    unknown: str = ""  # the one that mends the fit, if any does; or "conjugate", or "run"
    fit: Fit | None = None  # the mended one
    change: float = 0.0  # of the field, relative


def explain(found: Fit, unresolved: float, excused: float) -> Explanation:
    """The simplest cause that brings the misfit down to the noise, if any does.

    One unknown has few degrees of freedom, so this notices what the test of fit cannot.
    `unresolved` and `excused` are the misfits that the band's edge allows this fit and a new one.
    """
    failed = found.fails(unresolved)
    problem = replace(found.problem, effort=Effort())
    if not (failed or problem.is_dense):  # without a matrix, the scores cost as much as a fit
        return Explanation()
    if failed and _fits_conjugated(problem, found, unresolved):
        return Explanation(unknown="conjugate", change=1.0)
    considered = _candidates(found, failed, unresolved)
    promising = _promising(found, considered, failed)
    tried = []
    changing: dict[str, Fit] = {}  # the mended fits with another field, by their further unknown
    telling: list[Fit] = []  # those of them that chance cannot explain
    for kind in promising:
        if problem.effort.exhausted:
            break
        tried.append(kind)
        other = _with_unknown(problem.with_unknown(kind), found, kind)
        if other is None or not _mends(other, found, failed, excused):
            continue
        change = found.distance(other)
        if not failed and change <= max(thresholds.HARMLESS, found.spread):
            continue
        changing[kind] = other
        # More unknowns let the noise move the field more, which is no sign of a fault.
        by_chance = math.sqrt(max(other.spread**2 - found.spread**2, 0))
        if failed or change > 2 * by_chance or _is_likelier(other, found):
            telling.append(other)
            # An unknown that leaves the field open can fit anything, so the search then goes on.
            if other.spread < thresholds.DOUBTFUL:
                break
    considered = tuple(kind for kind in considered if kind in tried or kind not in promising)
    if not telling:
        return Explanation(considered)
    kind = _simplest(found, changing, min(telling, key=lambda other: other.spread))
    return Explanation(considered, kind, changing[kind], found.distance(changing[kind]))


def odd_run(found: Fit, excused: float) -> Explanation | None:
    """For a fit of all the runs that fails: a fit without one of them that does not, if any."""
    problem = found.problem
    worst: dict[object, float] = {}  # each run's excess misfit
    for own, readings, weighting in found.sets():
        excess = own.errors(readings, weighting.misfit)[1].max()
        worst[own.conditions.run] = max(worst.get(own.conditions.run, 0), excess)
    if len(worst) < 2:
        return None
    for run in sorted(worst, key=worst.__getitem__, reverse=True)[: thresholds.MOST_LEFT_OUT]:
        other = fit(problem, found.parameters, problem.without_run(run), Length.MEDIUM)
        if other.fails(excused) and other.excess > found.excess / thresholds.ODD_RUN:
            continue
        left_out = predicted(problem, other.parameters, other.used)
        if left_out.excess > max(thresholds.DOUBTFUL, thresholds.ODD_RUN * other.excess):
            return Explanation((), "run", other, found.distance(other))
    return None


def _simplest(found: Fit, others: dict[str, Fit], telling: Fit) -> str:
    """The unknown that leaves the field least open, of those that fit as well as a telling one."""
    fall = found.robust_square - telling.robust_square
    enough = found.robust_square - thresholds.AS_WELL * fall
    as_good = [kind for kind, other in others.items() if other.robust_square <= enough]
    return min(as_good, key=lambda kind: others[kind].spread)


def _fits_conjugated(problem: Problem, found: Fit, unresolved: float) -> bool:
    """Whether a few frames fit with their conjugates. A series shows that by its spectrum."""
    if any(own.part != "complex" or own.shot.is_series for own in problem.sets):
        return False
    sets = list(map(copy, problem.sets))
    for own in sets:
        own.data = own.data.conj()
    problem = replace(problem, sets=sets)
    start = starts(problem, found.used)[0]
    return not fit(problem, start, found.used, Length.BRIEF).fails(unresolved)


def _candidates(found: Fit, failed: bool, unresolved: float) -> tuple[str, ...]:
    problem, misfit, first = found.problem, found.misfit, found.problem.sets[0]
    allowance = thresholds.ALLOWANCE[problem.domain.dim] + unresolved
    hinted = misfit.significance > thresholds.HINT and misfit.excess > allowance
    kinds = ["q"]
    # In a strong field the linear Jacobian would promise falls that a sound fit does not have.
    doubted = failed or hinted or misfit.colour is not None
    if first.shot.is_series:
        few = len(first.points) <= thresholds.MOST_TRIED_SENSORS
        if few and (doubted or found.nonlinear_phase < thresholds.GENTLE):
            kinds += ["gains", "offsets"]
    elif failed and first.part == "intensity":
        kinds += ["background", "exposure"]
    if failed or hinted:
        kinds += TERMS
    return tuple(kind for kind in kinds if not problem.fits(kind))


def _with_unknown(wider: Problem, found: Fit, kind: str) -> Fit | None:
    """The fit of a problem with one more unknown, or None if that was given up."""
    start = wider.neutral(found.field) | found.parameters
    if kind in TERMS:
        return identify(wider, found.used, None if wider.is_dense else start, thresholds.HOPELESS)
    wild = kind == "gains" and not wider.is_blind and found.misfit.excess > thresholds.WILD
    if kind == "exposure" and len(wider.sets) > 1:  # another camera's unit has ruined the field
        return Search(wider, found.used).first(None, None)
    if wider.is_dense and (wild or kind == "background"):  # a false start has taken that for light
        start = starts(wider, found.used)[0]
    return fit(wider, start, found.used, Length.MEDIUM)


def _mends(other: Fit, found: Fit, failed: bool, excused: float) -> bool:
    """Whether the other fit leaves only noise, and less than the first."""
    if other.fails(excused) or other.robust_square >= found.robust_square:
        return False
    # What a wrong fit leaves can pass for noise, but it is more than the readings show of that.
    left = other.misfit
    if failed and left.band_total >= 0.9 * found.misfit.band_total:
        return False
    if left.colour is not None:
        return other.settled and left.band_total < thresholds.MENDED
    shown = max(math.sqrt(np.mean(own.noise**2)) for own in other.problem.sets)
    return not shown or left.total < 2 * shown + thresholds.MENDED


def _is_likelier(other: Fit, found: Fit) -> bool:
    """The likelihood-ratio test of a further unknown, against a fit that does not fail."""
    weights = _trusted_weights(found, failed=False)
    fall = found.loss_of(found, weights) - found.loss_of(other, weights)
    further = other.curvature.unknowns.size - found.curvature.unknowns.size
    return fall / _peak_over_mean_noise(found) > _chance_fall(further)


def _chance_fall(count: int) -> float:
    """The most by which so many further real unknowns lower the loss by fitting noise."""
    return count + thresholds.TELLING * math.sqrt(2 * count) + 15


def _peak_over_mean_noise(found: Fit) -> float:
    """The noise's power at its loudest frequencies, over its mean power.

    The weights assume the mean, but the signal may lie where the noise is loudest.
    """
    levels = np.ones(1) if found.misfit.colour is None else found.misfit.colour[1]
    return float(np.quantile(levels, 0.9) / levels.mean())


def _trusted_weights(found: Fit, failed: bool) -> list[np.ndarray]:
    """The weights without the sensors of zero gain, nor the outlying ones if the fit passes.

    A sensor that is already known to be at fault would account for any fall of the loss.
    """
    weights = []
    for number, (own, _, weighting) in enumerate(found.sets()):
        trusted = (~found.off_sensors(number) | failed) & (own.gains(found.parameters) != 0)
        weights.append(weighting.weights * trusted)
    return weights


def _promising(found: Fit, kinds: Sequence[str], failed: bool) -> list[str]:
    """The unknowns that are worth a fit, the likeliest first.

    This is the score test: a Newton step must promise a fall of the loss that chance cannot give.
    A potential has no cheap score, and comes last.
    """
    last = ["potential"] if "potential" in kinds else []
    if not (scored := [kind for kind in kinds if kind not in last]):
        return last
    problem = found.problem
    groups = [problem.named(kind) for kind in scored]
    further = {name: problem.blocks[name].neutral for group in groups for name in group}
    parameters = further | found.parameters
    if set(scored) & set(TERMS):
        run = Model(problem, found.used, parameters).first
    else:
        run = found.model(parameters, found.evaluation)
    run = run.through([own.transform for own in found.weightings])
    weights = _trusted_weights(found, failed)
    unknowns = problem.unknowns(["field", *problem.unknown, *further])
    # A misfit makes the weights too uneven for the closed form, which would understate each fall.
    promises = found.curvature.promises(run, unknowns, weights, groups, rough=failed)

    gentle = found.nonlinear_phase < thresholds.GENTLE
    misfit = found.misfit
    excess_loss = found.loss_of(found) * (misfit.excess / misfit.total) ** 2
    ranks = {}
    for kind, (fall, count, change) in zip(scored, promises, strict=True):
        fall /= _peak_over_mean_noise(found)
        telling = fall > _chance_fall(count)
        if not failed:
            telling &= change > thresholds.HARMLESS / 2
        elif misfit.excess > thresholds.WILD:
            telling |= kind in TERMS
        elif not problem.is_dense and count == 1:  # the field may have hidden most of its fall
            telling = fall > 1
        elif gentle or not problem.is_dense:
            telling &= fall > found.curvature.WORTH_TRYING * excess_loss
        if telling:
            # In a strong field the promises are too rough to compare, so the simplest comes first.
            ranks[kind] = (0 if gentle else count, -fall / count)
    return [*sorted(ranks, key=ranks.__getitem__), *last]
