"""Choose the band: climb to wider ones for as long as they gain.

A camera's frames leave too many unknowns to judge a band by its own top modes. They judge it by how
well it predicts a part of the data that is left out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.resolution import rounded
from nls_fem.fit.bands import Bands
from nls_fem.fit.curvature import Length
from nls_fem.fit.descent import fit
from nls_fem.fit.evaluation import moves_field
from nls_fem.fit.frames import Binned
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Problem, Used
from nls_fem.forward.model import Parameters
from nls_fem.settings import thresholds

DOUBLING = {1: 2.0, 2: 2.0, 3: 1.6}  # of the limit, which in a plane or a solid doubles the modes


@dataclass(frozen=True, eq=False)
class Rung:
    """The fit in one band."""

    fit: Fit
    limited: bool = False  # whether a wider band would have been tried, but for the ceiling
    prediction: float = 0.0  # the error beyond the noise, of what was left out
    instruments: Parameters | None = None  # the parameters, with those that only that part tells


def judges_by_prediction(problem: Problem) -> bool:
    return isinstance(problem.sets[0], Binned) and not problem.is_dense


def training(problem: Problem) -> Used:
    """All samples but a middling run or frame, if the others can do without it."""
    used = list(problem.everything)
    runs = problem.runs()
    if len(runs) > 2:
        return problem.without_run(runs[(len(runs) - 1) // 2])
    number = max(range(len(used)), key=lambda n: len(used[n]))
    own = problem.sets[number]
    fewest = thresholds.FEWEST_FRAMES if problem.is_blind else 2
    if not isinstance(own, Binned) or sum(map(len, used)) < fewest:
        return used
    # A frame between two others, at a typical distance from them.
    spans = own.times[2:] - own.times[:-2]
    order = np.argsort(np.round(spans / spans.max(initial=1e-300), 6), kind="stable")
    left_out = 1 + order[(len(order) - 1) // 2] if len(order) else -1
    used[number][left_out] = False
    return used


def predicted(problem: Problem, parameters: Parameters, used: Used) -> Fit:
    """The fit of the instruments alone to the samples that are not used; or to all, if all are."""
    left_out = used if all(map(np.all, used)) else [~mask for mask in used]
    free = [name for name in problem.unknown if not moves_field([name])]
    return fit(problem, parameters, left_out, Length.BRIEF, free=free)


def climbed(bands: Bands, found: Fit) -> Rung:
    """The best rung from this fit upwards."""
    climb = _by_prediction if judges_by_prediction(found.problem) else _by_tail
    return climb(bands, found)


def _by_tail(bands: Bands, found: Fit) -> Rung:
    """Widen the band for as long as what lies beyond it adds to the error."""
    factor = band.WIDER[found.problem.domain.dim]
    while _leaves_detail(found):
        limit = found.problem.space.limit
        wider = min(rounded(factor * limit), bands.ceiling.limit, _visible_limit(found))
        if wider < thresholds.LEAST_WIDENING * limit:
            return Rung(found, limited=wider == bands.ceiling.limit)
        before = found
        found = fit(*bands.carried(found.problem, found.parameters, wider), found.used)
        found.problem.effort.set_patience()
        # More modes always fit more of the noise, which is no gain.
        gained = found.robust_square < 0.9 * before.robust_square and before.misfit.exceeds(0.0)
        if found.unresolved > thresholds.NARROWING * before.unresolved and not gained:
            break  # what fills the band's top is noise or a misfit, and not the field
    return Rung(found)


def _leaves_detail(found: Fit) -> bool:
    tolerated = band.tolerated_loss(found.problem.task)
    if found.problem.is_dense:
        return found.unresolved > max(tolerated, 0.4 * found.spread)
    # The top modes hold noise too, so their tail counts only as far as it leaves a misfit.
    tail = min(found.tail, 2 * found.misfit.excess)
    detail = max(tail, found.excess - thresholds.SECOND_STAGE_LOSS)
    return detail > max(tolerated, thresholds.PLENTY)


def _visible_limit(found: Fit) -> float:
    """The band limit above which a damping hides the waves from the wall.

    A wave's speed is 2 k, and the damping is taken to grow like k⁴.
    """
    limit = found.problem.space.limit
    fading = np.ptp(found.decays) / (2 * limit**0.5) + 1e-30
    return rounded(limit * (thresholds.FADING / fading) ** (2 / 3))


def _by_prediction(bands: Bands, found: Fit) -> Rung:
    """A rung's merit is its error over the first one's, from comparisons on equal bins."""
    used = found.used
    factor = DOUBLING[found.problem.domain.dim]
    best = last = _rung(found)
    merit = least = 1.0
    while not _is_enough(last):
        problem = last.fit.problem
        wider = min(factor * problem.space.limit, bands.ceiling.limit)
        if wider < thresholds.LEAST_WIDENING * problem.space.limit:
            return replace(best, limited=best is last)
        problem, parameters = bands.carried(problem, last.instruments or {}, wider)
        before = _blended(_rung(fit(problem, parameters, used, Length.NONE, free=())))
        last = _rung(fit(problem, parameters, used))
        merit *= _blended(last) / before
        gained = merit < (1 - thresholds.WIDER_BAND_GAIN) * least
        if merit < least:
            best, least = last, merit
        # Detail may lie beyond an empty stretch of wavenumbers, as a fringe does.
        if not gained and _detail_beyond(problem, wider) <= 0.7 * last.prediction:
            break
    return best


def _rung(found: Fit) -> Rung:
    other = predicted(found.problem, found.parameters, found.used)
    return Rung(found, prediction=other.excess, instruments=other.parameters)


def _blended(rung: Rung) -> float:
    """Efron's 0.632 estimate of the error of a fit to all frames. One frame alone is erratic."""
    return math.sqrt(0.368 * rung.fit.excess**2 + 0.632 * rung.prediction**2) + 1e-4


def _detail_beyond(problem: Problem, limit: float) -> float:
    return max(view.beyond(math.sqrt(limit)) for view in problem.views)


def _is_enough(rung: Rung) -> bool:
    """Whether a wider band has nothing to gain."""
    found, problem = rung.fit, rung.fit.problem
    if max(found.excess, rung.prediction) < problem.task.method._allowing(0, thresholds.BAND_SHARE):
        return True
    # Mallows's criterion: twice the modes must remove more misfit than they would fit of the noise.
    sets = zip(problem.sets, found.used, strict=True)
    reals = sum(own.present[mask].sum() * own.reals for own, mask in sets)
    noise = np.mean(found.errors[0] ** 2) - found.excess**2
    if found.excess**2 < noise * 4 * problem.space.modes / reals:
        return True
    beyond = min(_detail_beyond(problem, problem.space.limit / 2), rung.prediction)
    return max(found.excess, beyond) < thresholds.SECOND_STAGE_LOSS
