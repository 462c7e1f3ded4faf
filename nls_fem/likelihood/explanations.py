"""Cheap explanations of a residual: would another unknown account for it?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nls_fem.instrument.faults import SERIES
from nls_fem.likelihood.fit import prior_precision, step_penalty
from nls_fem.likelihood.information import information
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Readings
from nls_fem.likelihood.search import GENTLE, Search, distance, fails, off_sensors
from nls_fem.priors import spectral
from nls_fem.settings.thresholds import ALLOWANCE

TELLING = 6.0  # standard deviations by which the promised fall of the loss must exceed chance
HINT = 2.0  # those of an excess misfit that fails no test, but is worth a search for its cause
MENDED = 6.0  # times by which an explanation must lower an excess that it does not remove
WILD = 0.3  # an excess misfit from which gains are sought afresh, not near 1
HARMLESS = 0.01  # a change of the field that is not worth a second fit
MOST_SENSORS = 600  # whose gains or offsets are tried


@dataclass(frozen=True, eq=False)
class Explanation:
    unknown: str
    fit: Fit  # with that unknown fitted too
    change: float  # of the field, relative


def explain(search: Search, fit: Fit, unresolved: float) -> Explanation | None:
    """The unknown that mends a fit best, if any does. Collective.

    One unknown has few degrees of freedom, so this notices what the test of fit cannot.
    """
    failed, found = fails(fit, unresolved), None
    allowance = ALLOWANCE[fit.readings.basis.discrete.domain.dim] + unresolved
    hinted = fit.misfit.significance > HINT and fit.misfit.excess > allowance
    for name in _promising(search, fit, failed, hinted):
        unknown = (*search.unknown, name)
        wider = Search(search.fitter, unknown)
        wild = name == "gains" and fit.readings.part != "intensity" and fit.misfit.excess > WILD
        afresh = wild or name == "background"  # a false start has taken it for light
        other = wider.optimise(wider.starts()[0] if afresh else fit.parameters, rounds=6)
        change = distance(other.field, fit.field)
        if fit.phase_known and other.phase_known:
            change = float(np.linalg.norm(other.field - fit.field) / np.linalg.norm(other.field))
        mended = not fails(other, unresolved) or other.misfit.excess < fit.misfit.excess / MENDED
        # A wrong fit can pass for one with strongly coloured noise, but it leaves as much.
        mended &= other.squares < fit.squares and (
            not failed or other.misfit.band_total < 0.9 * fit.misfit.band_total
        )
        mended &= other.misfit.colour is None or other.misfit.band_total < 0.15
        if mended and (failed or change > max(HARMLESS, fit.spread)):
            found = Explanation(name, other, change)
        if found or search.fitter.exhausted:
            break
    return found


def _promising(search: Search, fit: Fit, failed: bool, hinted: bool) -> Iterator[str]:
    """The score test: the unknowns for which a Newton step promises more than chance."""
    base = fit.readings
    # In a strong field the linear Jacobian would promise falls that a sound fit does not have.
    sound = failed or hinted or fit.nonlinear_phase < GENTLE or fit.misfit.colour is not None
    series = len(base.data) >= SERIES
    names = ["q", *["gains", "offsets"] * (sound and series and len(base.sensors) <= MOST_SENSORS)]
    if failed and not series and base.part == "intensity":
        names += ["background", "exposure"]
    if not (names := [name for name in names if name not in base.unknown]):
        return
    unknown = (*base.unknown, *names)
    readings = Readings(
        base.basis, base.propagator, base.sensors, base.record, unknown, base.own_detector
    )
    run, scores = readings.model(fit.parameters, fit.evaluation.motion), {}
    places = readings.unknowns.places
    kinds = np.repeat(list(places), [place.stop - place.start for place in places.values()])
    precision = prior_precision(readings, fit.prior)
    # A sensor that is already known to be at fault would account for any score.
    weights = fit.weights * (~off_sensors(fit) | failed) * (fit.gains != 0)
    curvature = information(readings, run, weights)
    curvature += step_penalty(readings, fit.parameters, curvature) + np.diag(precision)
    gradient = readings.gradient(run, weights * fit.residual)
    gradient += precision * readings.unknowns.packed({"field": fit.field})

    def newton(*unknown: str) -> tuple[float, np.ndarray]:
        kept = np.isin(kinds, ["field", *base.unknown, *unknown])
        step = spectral.inverse(curvature[np.ix_(kept, kept)]) @ gradient[kept]
        return step @ gradient[kept], step[readings.field]

    left, unfinished = newton()
    # The weights hold the mean of a coloured noise, but the signal may lie where it is loudest.
    peak = (
        1.0
        if fit.misfit.colour is None
        else np.quantile(fit.misfit.colour[1], 0.9) / fit.misfit.colour[1].mean()
    )
    for name in names:
        (fall, step), count = newton(name), np.sum(kinds == name)
        change = np.linalg.norm(step - unfinished) / np.linalg.norm(fit.field)
        if (fall - left) / peak > count + TELLING * np.sqrt(2 * count) + 15 and (
            failed or change > HARMLESS / 2
        ):
            scores[name] = (fall - left) / count
    yield from sorted(scores, key=lambda name: (name != "q", -scores[name]))  # q is the cheapest
