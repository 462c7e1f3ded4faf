"""Fit the equation's unknown terms together with the field.

A wrong frequency builds up a wrong phase, and a whole record then has many false minima. So the fit
starts on the record's beginning and takes in ever more. In between, the modes follow the terms.
"""

from __future__ import annotations

import numpy as np

from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import HIGHER_ORDERS, NAMED
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.search import Search, fails
from nls_fem.settings.thresholds import SECOND_STAGE_LOSS

SHARES = (0.25, 0.5)  # of the record, before all of it
SUPPORTED = 4.0  # standard deviations by which a higher order must differ from zero
NOTICEABLE = 0.02  # radians by which it must change the field, which the mesh's own error does not
UNDETERMINED = 0.05  # of a term's scale: a deviation of half the first guess of a parameter


def identify(search: Search, hopeless: float | None = None) -> tuple[Search, Fit] | None:
    """The fit from the stated equation, and the search in the modes that it ends in.

    Returns None if a part of the record leaves an excess misfit above `hopeless`.
    """
    blocks = search.fitter.basis.terms.blocks
    count = len(search.record.times)
    first = {name: blocks[name].neutral for name in search.unknown if name in blocks}
    windows = sorted({max(int(share * count), 3) for share in SHARES})
    windows = [samples for samples in windows if samples < count]
    parameters = search.starts(windows[0] if windows else None)[0] | first
    if hopeless is None and (stated := _as_stated(search, windows)):
        parameters, windows = stated.parameters | first, []

    for samples in windows:
        early = search.optimise(parameters, samples, rounds=3)
        if hopeless is not None and early.misfit.exceeds(hopeless):
            return None
        search, parameters = centred(search, early.parameters)
    search, parameters = centred(search, search.optimise(parameters, rounds=2).parameters)
    return search, search.optimise(parameters)


def _as_stated(search: Search, windows: list[int]) -> Fit | None:
    """The fit with the stated terms, if they fit the whole record. No start is better than that.

    A part of a record may leave the terms open, and so lead them away from the right values.
    """
    terms = search.fitter.basis.terms.blocks
    plain = Search(search.fitter, [name for name in search.unknown if name not in terms])
    parameters = plain.starts(windows[0] if windows else None)[0]
    for samples in (*windows, None):
        fit = plain.optimise(parameters, samples, rounds=2)
        if fails(fit, SECOND_STAGE_LOSS):
            return None
        parameters = fit.parameters
    return fit


def centred(search: Search, parameters: Parameters) -> tuple[Search, Parameters]:
    """The search in the modes of the equation with these terms, and the parameters in those."""
    fitter, parameters = search.fitter.centred(parameters)
    return Search(fitter, search.unknown), parameters


def pruned(search: Search, fit: Fit) -> tuple[Search, Fit]:
    """The fit without the higher orders of dispersion and damping that the data do not support.

    The weakest goes first, and the others are judged under the Gaussian posterior without it.
    """
    unknowns, basis = fit.readings.unknowns, fit.readings.basis
    mean = unknowns.packed(fit.parameters)
    covariance = fit.covariance
    left = {name: unknowns.places[name].start for name in HIGHER_ORDERS if name in unknowns}
    dropped = []

    def support(name: str) -> float:
        shape, value = basis.terms.higher_orders[name], mean[left[name]]
        if np.iscomplexobj(shape) and value < 0:  # a damping cannot amplify
            return value / np.sqrt(covariance[left[name], left[name]])
        energy = np.abs(fit.trajectory.amplitudes) ** 2
        phases = np.outer(fit.trajectory.knots, value * np.abs(shape))
        effect = np.sqrt(np.sum(energy * phases**2) / energy.sum())
        deviations = abs(value) / np.sqrt(covariance[left[name], left[name]])
        return float(min(deviations / SUPPORTED, effect / NOTICEABLE))

    while left and support(weakest := min(left, key=support)) < 1:
        column = covariance[:, (place := left.pop(weakest))]
        mean = mean - column * mean[place] / column[place]
        covariance = covariance - np.outer(column, column) / column[place]
        dropped.append(weakest)
    if not dropped:
        return search, fit

    parameters = fit.parameters | unknowns.unpacked(mean)
    parameters = {name: value for name, value in parameters.items() if name not in dropped}
    kept = [name for name in search.unknown if name not in dropped]
    search, parameters = centred(Search(search.fitter, kept), parameters)
    return search, search.optimise(parameters)


def undetermined(fit: Fit) -> list[list[str]]:
    """The labels of the terms in each combination that the data leave open."""
    unknowns = fit.readings.unknowns
    names = [k for k in unknowns.blocks if k in ("q", "dispersion", "loss") or k.startswith(NAMED)]
    places = [unknowns.places[name].start for name in names]
    covariance = fit.covariance[np.ix_(places, places)]
    if not names:
        return []
    # A term without a scale is measured by how well it would be known if the others were.
    alone = np.linalg.inv(covariance).diagonal() ** -0.5
    scales = np.array([unknowns.blocks[name].scale for name in names])
    scales = np.where(scales > 0, scales, 1e4 * alone)
    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    return [
        [unknowns.blocks[k].label for k, share in zip(names, np.abs(d), strict=True) if share > 0.1]
        for d in directions.T[variances > UNDETERMINED**2]
    ]
