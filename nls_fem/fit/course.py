"""The course of a fit: start, band, sensors' signs, causes, other starts, and all the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.resolution import spare_misfit
from nls_fem.fit import conventions, ladder
from nls_fem.fit.bands import Bands
from nls_fem.fit.cost import Ceiling
from nls_fem.fit.curvature import Length
from nls_fem.fit.descent import fit
from nls_fem.fit.explanations import Explanation, explain, odd_run
from nls_fem.fit.identification import pruned
from nls_fem.fit.ladder import Rung
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.search import Search, suspect
from nls_fem.forward.model import Parameters
from nls_fem.settings import thresholds


@dataclass(frozen=True, eq=False)
class Check:
    """How well a fit to some of the data predicts the rest. The errors are those beyond noise."""

    used: Used
    training: float
    prediction: float


@dataclass(frozen=True, eq=False)
class Finished:
    """The fit of all the data, and what the course has found out about it."""

    fit: Fit
    ceiling: Ceiling | None  # what ended the band too early, if anything did
    check: Check | None
    explanation: Explanation
    rival: float  # the distance of a field from another start that fits as well
    parts: float  # the same for a field whose parts have other phases


def unresolved_in(found: Fit, limited: bool) -> float:
    """The share of the field beyond the band.

    The top modes of a wide band hold noise too, which the posterior has counted already. So their
    tail counts only as far as it leaves a misfit, unless the band was `limited`.
    """
    if found.problem.is_dense or limited:
        return found.unresolved
    return max(min(found.tail, found.excess + thresholds.SECOND_STAGE_LOSS), found.shown_beyond)


def excused_in(found: Fit, limited: bool) -> float:
    """The misfit that the band's edge and the time steps may leave."""
    task, unresolved = found.problem.task, unresolved_in(found, limited)
    if found.problem.is_dense:
        return unresolved
    spare = spare_misfit(task.method, task.geometry.coarse.dim)
    if not limited:
        unresolved = min(unresolved, found.shown_beyond + thresholds.PLENTY)
    return spare + unresolved


def begun(bands: Bands, problem: Problem, near: np.ndarray | None) -> Finished:
    """The whole course. `near` is a field known to be near the answer, if any is."""
    search = Search(problem, _first_samples(problem))
    return _finished(bands, search.first(bands, near), search, started=near is not None)


def resumed(bands: Bands, problem: Problem, parameters: Parameters) -> Finished:
    search = Search(problem, _first_samples(problem))
    return _finished(bands, fit(problem, parameters, search.used), search, started=False)


def _finished(bands: Bands, found: Fit, search: Search, started: bool) -> Finished:
    checks = found.problem.task.method.checks
    bands.effort.set_patience()
    rung = ladder.climbed(bands, found)
    found = pruned(search.with_signs(rung.fit, _mendable(rung)))
    rung = replace(rung, fit=found)
    search = _about(search, found)

    # After the first stage, which has no false minima, a wrong q or gain is far likelier.
    excused = excused_in(found, rung.limited)
    is_plausible = found.misfit.band_total < thresholds.PLAUSIBLE
    explain_first = started or not suspect(found, excused) or is_plausible
    explanation = _explain(rung) if explain_first else Explanation()
    if not explanation.unknown and not (started and found.settled):
        best = search.best(found, excused) if found.problem.is_dense else found
        if best is not found:
            rung = ladder.climbed(bands, best)
            search = _about(search, rung.fit)
        if best is not found or not explain_first:
            explanation = _explain(rung)
    rival = search.ambiguity(rung.fit) if checks else 0.0

    found = _on_everything(rung)
    parts = 0.0
    if checks:
        found, parts = conventions.with_parts_turned(found)
        if not explanation.unknown and _is_doubted(found, rung):
            explanation = odd_run(found, excused_in(found, rung.limited)) or explanation
    ceiling = bands.ceiling if rung.limited and bands.ceiling.cause else None
    return Finished(found, ceiling, _check(rung), explanation, rival, parts)


def _mendable(rung: Rung) -> float:
    """The misfit that the band's edge excuses in a fit which is to mend this one.

    A misfit fills the band's top too, so the data's own spectrum must show the detail.
    """
    return min(excused_in(rung.fit, rung.limited), rung.fit.shown_beyond + thresholds.UNRESOLVED)


def _is_doubted(found: Fit, rung: Rung) -> bool:
    """Real light never fits to its noise, so images must also predict poorly."""
    images = found.problem.shot.has_images
    if images and max(rung.prediction, found.excess) < thresholds.POOR_PREDICTION:
        return False
    return found.fails(excused_in(found, rung.limited))


def _explain(rung: Rung) -> Explanation:
    found, problem = rung.fit, rung.fit.problem
    if not problem.task.method.checks or not (problem.is_dense or _is_doubted(found, rung)):
        return Explanation()
    return explain(found, excused_in(found, rung.limited), _mendable(rung))


def _on_everything(rung: Rung) -> Fit:
    """The fit of all samples, under a prior that follows the field."""
    found, problem = rung.fit, rung.fit.problem
    if problem.is_dense:
        return found
    parameters, used = found.parameters, problem.everything
    if rung.instruments is not None:
        parameters = ladder.predicted(problem, parameters, found.used).parameters
        found = fit(problem, conventions.untilted(problem, parameters), used)
        parameters = conventions.without_needless_drift(found).parameters
    return fit(problem, parameters, used, free=conventions.movable(problem), adaptive=True)


def _check(rung: Rung) -> Check | None:
    """That of the ladder, or else of a fit from which a part is now taken away."""
    found, problem = rung.fit, rung.fit.problem
    used = ladder.training(problem)
    if all(map(np.all, used)):
        return None
    if not ladder.judges_by_prediction(problem):
        if not problem.task.method.checks:
            return None
        found = fit(problem, found.parameters, used, Length.BRIEF)
    return Check(used, found.excess, ladder.predicted(problem, found.parameters, used).excess)


def _first_samples(problem: Problem) -> Used:
    """The samples that are fitted while the band is being chosen."""
    return ladder.training(problem) if ladder.judges_by_prediction(problem) else problem.everything


def _about(search: Search, found: Fit) -> Search:
    """The search in a fit's own problem."""
    return search if search.problem is found.problem else Search(found.problem, found.used)
