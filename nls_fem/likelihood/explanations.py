"""Cheap explanations of a residual: would another q, other gains or offsets account for it?"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nls_fem.instrument.faults import SERIES
from nls_fem.likelihood import spectral_prior
from nls_fem.likelihood.fit import step_penalty
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Readings
from nls_fem.likelihood.search import GENTLE, Search, distance, fails, off_sensors
from nls_fem.trust import verdict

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
    allowance = verdict.ALLOWANCE[fit.model.flow.modal.discrete.domain.dim] + unresolved
    hinted = fit.misfit.significance > HINT and fit.misfit.excess > allowance
    for name in _promising(search, fit, failed, hinted):
        unknown = (*search.unknown, name)
        wider = Search(search.fitter, unknown)
        wild = name == "gains" and fit.model.part != "intensity" and fit.misfit.excess > WILD
        other = wider.polish(wider.starts()[0] if wild else fit.guess, rounds=6)
        change = distance(other.guess.c, fit.guess.c)
        if fit.phase_known and other.phase_known:
            change = float(
                np.linalg.norm(other.guess.c - fit.guess.c) / np.linalg.norm(other.guess.c)
            )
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
    base = fit.model
    # In a strong field the linear Jacobian would promise falls that a sound fit does not have.
    sound = failed or hinted or fit.turning < GENTLE or fit.misfit.colour is not None
    names = ["q"] + ["gains", "offsets"] * (
        sound and len(base.sensors) <= MOST_SENSORS and len(base.data) >= SERIES
    )
    if not (names := [name for name in names if name not in base.unknown]):
        return
    model = Readings(base.flow, base.sensors, base.record, (*base.unknown, *names))
    kinds = np.array(
        ["field"] * model.field.stop
        + ["q"]
        + [name for name, _ in model.calibration for _ in model.sensors]
    )
    precision = np.pad(2 / np.repeat(fit.prior, 2), (0, model.size - model.field.stop))
    # A sensor that is already known to be at fault would account for any score.
    weights = fit.weights * (~off_sensors(fit) | failed) * (fit.guess.gains != 0)
    information = model.information(fit.trial, weights)
    information += step_penalty(model, fit.trial, information) + np.diag(precision)
    gradient, scores = model.gradient(fit.trial, weights), {}
    gradient[model.field] += precision[model.field] * fit.guess.c.view(float)

    def newton(*unknown: str) -> tuple[float, np.ndarray]:
        kept = np.isin(kinds, ["field", *base.unknown, *unknown])
        step = spectral_prior.inverse(information[np.ix_(kept, kept)]) @ gradient[kept]
        return step @ gradient[kept], step[model.field]

    left, unfinished = newton()
    # The weights hold the mean of a coloured noise, but the signal may lie where it is loudest.
    peak = (
        1.0
        if fit.misfit.colour is None
        else np.quantile(fit.misfit.colour[1], 0.9) / fit.misfit.colour[1].mean()
    )
    for name in names:
        (fall, step), count = newton(name), np.sum(kinds == name)
        change = np.linalg.norm(step - unfinished) / np.linalg.norm(fit.guess.c)
        if (fall - left) / peak > count + TELLING * np.sqrt(2 * count) + 15 and (
            failed or change > HARMLESS / 2
        ):
            scores[name] = (fall - left) / count
    yield from sorted(scores, key=lambda name: (name != "q", -scores[name]))  # q is the cheapest
