"""Which stages run on a shot, and why."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nls_fem.carleman.planning import WHOLE_WALL, close
from nls_fem.discrete.solving import Estimate, Evidence, Shot, Task
from nls_fem.errors import InputError
from nls_fem.instrument.faults import SERIES
from nls_fem.instrument.sensors import OFF_WALL, Coverage, place_in_space
from nls_fem.likelihood import band
from nls_fem.model.equation import dirichlet_facets
from nls_fem.runtime import advice
from nls_fem.settings.method import Method
from nls_fem.settings.values import GIVEN
from nls_fem.trust import verdict

# Carleman–Picard gives a useful start from this share of the wall, with sensors this many radians
# of the data's typical wave apart. With less it takes hundreds of CG steps to a useless field.
USEFUL_SHARE, USEFUL_RADIANS = 0.7, 2.5
WORTH_REFINING = 0.012  # an expected error that the second stage can usually halve
_FIRST_STAGES_OWN = ("cutoff", "carrier", "growth", "epsilon", "lam", "beta", "x0")


def obstacle(task: Task, shot: Shot) -> str | None:
    """What keeps the paper's method from these data, if anything. Collective."""
    record, coarse = shot.record, task.geometry.coarse
    data, dirichlet = record.data, dirichlet_facets(coarse, task.equation)
    if data.quantity == "flux" and not dirichlet.any():
        field = advice.setting("Measurements", "data", "quantity", "field")
        raise InputError(f"No flux passes a Neumann wall. What can be read there is {field}.")
    if data.part != "complex":
        return "intensities" if data.part == "intensity" else "real parts alone"
    if record.late:
        return "a record that starts after start_time"
    if data.quantity == "field":
        if len(record.times) < SERIES:
            return "a few frames"
        facets, _, distance = coarse.wall.nearest(place_in_space(coarse, record.points, data.name))
        if np.any((distance > 2 * OFF_WALL * coarse.length) | dirichlet[facets]):
            return "probes of the field off a Neumann wall"
    return None


def need(task: Task, shot: Shot, coverage: Coverage) -> str | None:
    """Why the second stage will help, as far as that is known beforehand."""
    method, record = task.method, shot.record
    reasons = {
        GIVEN: method.refine is True,
        "there are unknowns to fit": bool(method.unknown),
        "the sensors are too few to spread their readings along the wall": not close(
            coverage, shot.spectrum
        ),
        "a part of the wall is unobserved": coverage.observed_fraction < WHOLE_WALL,
        "some sensors deserve less weight than others": bool(record.doubts),
        "the record has long gaps": bool(record.gap),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def need_after(task: Task, estimate: Estimate, evidence: Evidence) -> str | None:
    """Why the second stage will help, given the first stage's answer."""
    misfit, figures = evidence.misfit, evidence.figures
    if estimate.status != "converged":
        return f"the Picard iteration did not converge ({estimate.status})"
    if misfit is None or not task.method.checks:
        return None
    reasons = {
        "the first stage's field does not fit the data": not _fits(
            evidence, task.geometry.coarse.dim
        ),
        "the noise is not white": misfit.colour is not None
        and figures["unresolved"] < WORTH_REFINING,
        "the first stage leaves an error that it can lower": figures["expected_error"]
        > WORTH_REFINING,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def objection(task: Task, shot: Shot, first: Estimate | None = None) -> str | None:
    """Why the second stage should not run although it might help. Collective."""
    method = task.method
    if method.solver != "carleman" or method.refine is False:
        return GIVEN
    if method.refine is True or method.unknown:
        return None
    limited = method.max_iterations != Method.max_iterations
    if (
        first is not None
        and first.status != "converged"
        and ((first.status == "unfinished" and limited) or method.acceleration == "none")
    ):
        return "the Picard iteration is to end as it was set to"
    if first is not None and shot.spectrum.conjugate and not _may_be_bound(shot, first):
        return "the data seem to be in the conjugate convention"
    if first is not None and any(verdict.about_units(shot.spectrum)):
        return "the data's frequencies are far from those of this domain's modes"
    if band.beyond(shot, band.ceiling(task, shot)) > 2 * verdict.UNRESOLVED:
        return "the data's band has more modes than time, memory or the given settings allow"
    return None


def futile(task: Task, shot: Shot, first: Estimate, evidence: Evidence) -> str | None:
    """Why the second stage could gain nothing on a first stage that fits. Collective."""
    method, misfit, figures = task.method, evidence.misfit, evidence.figures
    if method.refine is True or method.unknown or misfit is None or first.status != "converged":
        return None
    if not _fits(evidence, task.geometry.coarse.dim):
        return None
    if band.beyond(shot, band.ceiling(task, shot)) > figures["expected_error"] / 2:
        return "the error comes from the band, which time, memory or the given settings limit"
    return None


def _fits(first: Evidence, dim: int) -> bool:
    """Whether the first stage's field was tested against the data, and passed."""
    allowance = verdict.ALLOWANCE[dim] + first.figures.get("unresolved", 0.0)
    return first.misfit is not None and not first.misfit.exceeds(allowance)


def _may_be_bound(shot: Shot, first: Estimate) -> bool:
    """Whether the field is strong enough to sink as far below the potential as the data lie."""
    rate = first.discrete.fastest_rate(first.initial, shot.record.duration)
    return first.status != "converged" or rate > (shot.lowest - shot.spectrum.bottom(0.7)) / 2


def worth_starting(task: Task, shot: Shot, coverage: Coverage, shortened: bool) -> bool:
    """Whether the first stage should run before a second one that is sure to."""
    if not coverage.used.any():
        return False
    if task.petsc[1] or any(getattr(task.method, name) is not None for name in _FIRST_STAGES_OWN):
        return True
    radians = coverage.spacing * math.sqrt(max(shot.spectrum.top(0.3) - shot.lowest, 0))
    return (
        coverage.observed_fraction >= USEFUL_SHARE
        and radians <= USEFUL_RADIANS
        and not (shot.record.gap or shortened)
    )


def is_better(first: Evidence, second: Evidence, dim: int) -> bool:
    """Whether the second stage's field fits the sensors that both used at least as well."""
    one, two = first.comparison, second.comparison
    if (
        first.misfit
        and second.misfit
        and second.misfit.exceeds(max(first.misfit.excess / 3, 2 * verdict.ALLOWANCE[dim]))
    ):
        return False  # under a wrong model, a closer fit is no truer field
    if one is None or two is None or not np.array_equal(one.record.samples, two.record.samples):
        return True
    _, mine, theirs = np.intersect1d(one.record.sensors, two.record.sensors, return_indices=True)
    before, after = (
        np.abs(c.predicted - c.record.values)[:, k] for c, k in [(one, mine), (two, theirs)]
    )
    return bool(np.nanmean(after) <= np.nanmean(before))


def informed(first: Evidence, second: Evidence, dim: int) -> Evidence:
    """The evidence for the first stage's field, with what the second stage found to be wrong."""
    worse = first.misfit and second.misfit and second.misfit.excess > 2 * first.misfit.excess
    if not second.warnings or (_fits(first, dim) and worse):
        return first
    error = max(evidence.figures["expected_error"] for evidence in (first, second))
    return replace(
        first, figures=first.figures | {"expected_error": error}, warnings=second.warnings
    )
