"""Explanations of a residual: would one more unknown account for it?"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.instrument.faults import SERIES
from nls_fem.likelihood.fit import Effort, prior_precision, step_penalty, with_prior
from nls_fem.likelihood.identification import identify
from nls_fem.likelihood.information import information, sampled_information
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Readings
from nls_fem.likelihood.search import GENTLE, Search, fails, off_sensors
from nls_fem.likelihood.starts import distance
from nls_fem.priors import spectral
from nls_fem.settings.thresholds import ALLOWANCE, DOUBTFUL

TELLING = 6.0  # standard deviations by which a fall of the loss must exceed chance
HINT = 2.0  # those of an excess misfit that fails no test, but is worth a search for its cause
WORTH_TRYING = 0.3  # the share of a small excess misfit that a Newton step must promise to remove
WILD = 0.3  # an excess misfit of which a Newton step tells nothing
HOPELESS = 0.06  # an excess misfit on a part of the record that the rest will not mend
HARMLESS = 0.01  # a change of the field that is not worth a second fit
AS_WELL = 0.9  # the share of one unknown's fall of the loss with which another rivals it
MOST_SENSORS = 600  # whose gains or offsets are tried
MOST_MODES = 450  # in which the equation's terms are tried, which then takes some seconds
TERMS = ("dispersion", "loss", "potential")  # in the order of their cost


@dataclass(frozen=True, eq=False)
class Explanation:
    """The outcome of a search for the cause of a misfit."""

    tried: tuple[str, ...] = ()  # the unknowns that were considered
    unknown: str = ""  # the one that mends the fit, if any does
    fit: Fit | None = None  # with that unknown fitted too
    change: float = 0.0  # of the field, relative


def explain(search: Search, fit: Fit, unresolved: float, excused: float) -> Explanation:
    """The simplest unknown that brings the misfit down to the noise, if any does.

    One unknown has few degrees of freedom, so this notices what the test of fit cannot.
    `unresolved` and `excused` are the misfits that the band's edge allows this fit and a new one.
    """
    failed = fails(fit, unresolved)
    allowance = ALLOWANCE[fit.readings.basis.terms.coefficients.dim] + unresolved
    hinted = fit.misfit.significance > HINT and fit.misfit.excess > allowance
    if failed and fit.readings.part == "complex" and _fits_conjugated(search, unresolved):
        return Explanation(unknown="conjugate", change=1.0)
    considered = _candidates(fit, failed, hinted)
    changing, telling = dict[str, Fit](), list[Fit]()
    for name in _promising(fit, considered, failed):
        other = _with_unknown(search, fit, name)
        if other is None or not _mends(other, fit, failed, excused):
            continue
        change = _change(fit, other)
        if not failed and change <= max(HARMLESS, fit.spread):
            continue
        changing[name] = other
        # More unknowns let the noise move the field more, which is no sign of a fault.
        by_chance = np.sqrt(max(other.spread**2 - fit.spread**2, 0))
        if failed or change > 2 * by_chance or _is_likelier(other, fit):
            telling.append(other)
            # An unknown that leaves the field open can fit anything, so the search then goes on.
            if other.spread < DOUBTFUL:
                break
    if not telling:
        return Explanation(considered)
    name = _simplest(fit, changing, min(telling, key=lambda other: other.spread))
    return Explanation(considered, name, changing[name], _change(fit, changing[name]))


def _simplest(fit: Fit, others: dict[str, Fit], telling: Fit) -> str:
    """The unknown that leaves the field least open, of those that fit as well as a telling one."""
    enough = fit.robust_square - AS_WELL * (fit.robust_square - telling.robust_square)
    as_good = [name for name, other in others.items() if other.robust_square <= enough]
    return min(as_good, key=lambda name: others[name].spread)


def _fits_conjugated(search: Search, unresolved: float) -> bool:
    """Whether a few frames fit with their conjugates. A series shows that by its spectrum."""
    if len(search.record.times) >= SERIES:
        return False
    record = replace(search.record, values=search.record.values.conj())
    other = Search(replace(search.fitter, record=record, effort=Effort()), search.unknown)
    return not fails(other.optimise(other.starts()[0], rounds=4), unresolved)


def _candidates(fit: Fit, failed: bool, hinted: bool) -> tuple[str, ...]:
    base = fit.readings
    series, names = len(base.data) >= SERIES, ["q"]
    # In a strong field the linear Jacobian would promise falls that a sound fit does not have.
    doubted = failed or hinted or fit.misfit.colour is not None
    if (doubted or fit.nonlinear_phase < GENTLE) and series and len(base.sensors) <= MOST_SENSORS:
        names += ["gains", "offsets"]
    if failed and not series and base.part == "intensity":
        names += ["background", "exposure"]
    if (failed or hinted) and base.basis.size <= MOST_MODES:
        names += TERMS
    return tuple(name for name in names if name not in base.unknown)


def _with_unknown(search: Search, fit: Fit, name: str) -> Fit | None:
    """The fit with one more unknown, or None if that was given up."""
    wider = Search(replace(search.fitter, effort=Effort()), (*search.unknown, name))
    if name in TERMS:
        found = identify(wider, HOPELESS)
        return found and found[1]
    wild = name == "gains" and fit.readings.part != "intensity" and fit.misfit.excess > WILD
    afresh = wild or name == "background"  # a false start has taken that for light
    return wider.optimise(wider.starts()[0] if afresh else fit.parameters, rounds=6)


def _mends(other: Fit, fit: Fit, failed: bool, unresolved: float) -> bool:
    """Whether the other fit leaves only noise, and less than the first."""
    # A wrong fit can pass for one with strongly coloured noise, but it leaves as much.
    lower = not failed or other.misfit.band_total < 0.9 * fit.misfit.band_total
    quiet = other.misfit.colour is None or (other.settled and other.misfit.band_total < 0.15)
    return (
        not fails(other, unresolved) and other.robust_square < fit.robust_square and lower and quiet
    )


def _is_likelier(other: Fit, fit: Fit) -> bool:
    """The likelihood-ratio test of a further unknown, against a fit that does not fail."""
    squares = np.abs(fit.residual) ** 2 - np.abs(other.residual) ** 2
    fall = np.sum(_trusted_weights(fit, failed=False) * squares) / _peak_over_mean_noise(fit)
    return bool(fall > _chance_fall(other.readings.unknowns.size - fit.readings.unknowns.size))


def _chance_fall(counts: np.ndarray | int) -> np.ndarray:
    """The most by which `counts` further real unknowns lower the loss by fitting noise."""
    return counts + TELLING * np.sqrt(2 * counts) + 15


def _peak_over_mean_noise(fit: Fit) -> float:
    """The noise's power at its loudest frequencies, over its mean power.

    The weights assume the mean, but the signal may lie where the noise is loudest.
    """
    levels = np.ones(1) if fit.misfit.colour is None else fit.misfit.colour[1]
    return float(np.quantile(levels, 0.9) / levels.mean())


def _trusted_weights(fit: Fit, failed: bool) -> np.ndarray:
    """The weights without the sensors of zero gain, nor the outlying ones if the fit passes.

    A sensor that is already known to be at fault would account for any fall of the loss.
    """
    return fit.weights * (~off_sensors(fit) | failed) * (fit.gains != 0)


def _change(fit: Fit, other: Fit) -> float:
    before, after = fit.stated_field, other.stated_field
    if fit.phase_known and other.phase_known:
        return float(np.linalg.norm(after - before) / np.linalg.norm(after))
    return distance(after, before)


def _promising(fit: Fit, names: Collection[str], failed: bool) -> list[str]:
    """The unknowns that are worth a fit, the likeliest first.

    This is the score test: a Newton step must promise a fall of the loss that chance cannot give.
    A potential has no cheap score, and comes last.
    """
    scored = [name for name in names if name != "potential"]
    if not scored:
        return list(names)
    falls, counts, changes = _newton_steps(fit, scored, failed)

    falls /= _peak_over_mean_noise(fit)
    telling = falls > _chance_fall(counts)
    gentle = fit.nonlinear_phase < GENTLE
    if not failed:
        telling &= changes > HARMLESS / 2
    elif fit.misfit.excess > WILD:
        telling |= np.isin(scored, TERMS)
    elif gentle:
        loss = np.sum(fit.weights * np.abs(fit.residual) ** 2)
        telling &= falls > WORTH_TRYING * loss * (fit.misfit.excess / fit.misfit.total) ** 2
    # In a strong field the promises are too rough to compare, so the simplest cause comes first.
    order = np.lexsort((-falls / counts, counts * (not gentle)))
    return [scored[k] for k in order if telling[k]] + ["potential"] * ("potential" in names)


def _newton_steps(fit: Fit, names: list[str], failed: bool) -> tuple[np.ndarray, ...]:
    """For each further unknown: the promised fall of the loss, its size, and the field's change."""
    base, blocks = fit.readings, fit.readings.basis.terms.blocks
    unknown = (*base.unknown, *names)
    readings = Readings(
        base.basis, base.propagator, base.sensors, base.record, unknown, base.own_detector
    )
    terms = {name: blocks[name].neutral for name in names if name in blocks}
    run = readings.model(fit.parameters | terms, None if terms else fit.evaluation.motion)
    places = readings.unknowns.places
    kinds = np.repeat(list(places), [place.stop - place.start for place in places.values()])
    precision = prior_precision(readings, fit.prior, run.parameters)

    weights = _trusted_weights(fit, failed)
    # A misfit makes the weights too uneven for the closed form, which would understate each fall.
    curvature = (sampled_information if failed else information)(readings, run, weights)
    curvature += step_penalty(readings, run.parameters, curvature) + np.diag(precision)
    gradient = readings.gradient(run, weights * fit.residual)
    gradient += precision * readings.unknowns.packed(with_prior(run.parameters))

    # Each step is that of the present unknowns, corrected through a Schur complement.
    old = np.isin(kinds, ["field", *base.unknown])
    covariance = spectral.inverse(curvature[np.ix_(old, old)])
    rows = []
    for name in names:
        new = kinds == name
        following = covariance @ curvature[np.ix_(old, new)]
        schur = curvature[np.ix_(new, new)] - curvature[np.ix_(new, old)] @ following
        score = gradient[new] - following.T @ gradient[old]
        step = np.linalg.solve(schur, score)
        change = np.linalg.norm((following @ step)[readings.field]) / np.linalg.norm(fit.field)
        rows.append((step @ score, new.sum(), change))
    return tuple(np.transpose(rows))
