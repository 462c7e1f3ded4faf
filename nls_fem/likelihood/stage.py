"""The second stage in a mesh's eigenmodes: it widens its band until the field fits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from time import perf_counter

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import observation
from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.resolution import rounded
from nls_fem.discrete.solving import Checkpoint, Shot, Snapshot, Start, Task
from nls_fem.errors import InputError
from nls_fem.forward.eigenbasis import Eigenbasis
from nls_fem.forward.model import Parameters
from nls_fem.geometry.points import transfer
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.selection import usable
from nls_fem.likelihood.explanations import Explanation, explain
from nls_fem.likelihood.fit import Fitter
from nls_fem.likelihood.outcome import diagnostics_of, estimate_of
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import neutral
from nls_fem.likelihood.search import Search, suspect
from nls_fem.linalg.dense import times_real
from nls_fem.settings.method import named
from nls_fem.settings.thresholds import MOST_CALIBRATED, SECOND_STAGE_LOSS
from nls_fem.settings.values import Choice

PLAUSIBLE = 0.04  # a misfit in the band that is too small for a false minimum's


@dataclass(frozen=True)
class Band:
    """A band limit, and the one that its mesh was made for. That is 0 for another solver's mesh."""

    limit: float
    meshed_for: float


@dataclass(frozen=True, eq=False)
class Found:
    """A search within one band, and where it got to."""

    band: Band
    search: Search
    fit: Fit
    unresolved: float


class SecondStage:
    """Meshes and modes are cached for later shots. Every method is collective.

    `inherited` is another solver's mesh, which is used if it carries the band.
    """

    def __init__(self, task: Task, shot: Shot, inherited: Discretisation | None = None) -> None:
        self.task, self._shot, self._inherited = task, shot, inherited
        self._mesh, self._basis = lru_cache(3)(self._new_mesh), lru_cache(3)(self._new_basis)
        limit = min(band.first_band_limit(task, shot), band.ceiling(task, shot))
        carried = inherited is not None and band.carries(inherited, limit, shot.record.duration)
        self._first_band = Band(limit, 0.0 if carried else limit)
        self.discrete = self._mesh(self._first_band.meshed_for)
        self.domain, self.choices = self.discrete.domain, self._choices(self._first_band)

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began, ceiling, saved = perf_counter(), band.ceiling(self.task, shot), checkpoint.arrays()
        wanted = min(band.first_band_limit(self.task, shot), ceiling)
        first = self._wider(self._first_band, wanted)
        if saved:
            first = Band(float(saved["height"]), float(saved["meshed_for"]))
        with checkpoint.guarding():
            found = self._fit(shot, first, start, None, checkpoint)
            found = self._widened(shot, found, ceiling, checkpoint)
            fit = found.search.with_signs(found.fit, found.unresolved)
            # After the first stage, which has no false minima, a wrong q or gain is far likelier.
            early = (
                start is not None
                or not suspect(fit, found.unresolved)
                or fit.misfit.band_total < PLAUSIBLE
            )
            explanation = self._explain(found, fit) if early else None
            if explanation is None and (start is None or not fit.settled):
                before, fit = fit, found.search.best(fit, found.unresolved)
                if fit is not before:
                    found = replace(found, fit=fit, unresolved=_unresolved(shot, fit))
                    found = self._widened(shot, found, ceiling, checkpoint)
                    fit = found.fit
                if fit is not before or not early:
                    explanation = self._explain(found, fit)
        estimate, seconds = estimate_of(fit, found.search.fitter.gradients), perf_counter() - began
        ambiguity = found.search.ambiguity(fit) if self.task.method.checks else 0.0
        diagnostics = diagnostics_of(shot, fit, _unresolved(shot, fit), explanation, ambiguity)
        return Outcome(estimate, diagnostics, self._choices(found.band), seconds)

    def _new_mesh(self, meshed_for: float) -> Discretisation:
        if not meshed_for and self._inherited is not None:
            return self._inherited
        record, quantiles = self._shot.record, self._shot.potential_quantiles
        return band.discretise(self.task, record.scales, record.duration, quantiles, meshed_for)

    def _new_basis(self, chosen: Band) -> Eigenbasis:
        self.task.progress("Finding the modes", 0, None, "")
        basis = Eigenbasis(self._mesh(chosen.meshed_for), chosen.limit)
        if basis.size < 2:
            raise InputError(f"The mesh or {named('cutoff')} leaves the second stage no modes.")
        return basis

    def _choices(self, chosen: Band) -> dict[str, Choice]:
        """Those of the mesh, if it is this stage's own."""
        discrete = self._mesh(chosen.meshed_for)
        top = (discrete.lowest + chosen.limit) / discrete.scales.time
        own = {
            "degree": Choice(discrete.degree, "resolves the band with the fewest dofs"),
            "size": Choice(discrete.domain.cell_size, f"resolves the modes up to {top:.4g}"),
        }
        cheapest = Choice("eigenmodes", "the cheapest for a narrow band")
        return (own if chosen.meshed_for else {}) | {"propagator": cheapest}

    def _wider(self, narrower: Band, limit: float) -> Band:
        """A band with at least this limit, on the same mesh if that carries it."""
        if limit <= narrower.limit:
            return narrower
        carried = band.carries(self._mesh(narrower.meshed_for), limit, self._shot.record.duration)
        return Band(limit, narrower.meshed_for if carried else limit)

    def _widened(self, shot: Shot, found: Found, ceiling: float, checkpoint: Checkpoint) -> Found:
        """Widen the band for as long as what lies beyond it adds to the error."""
        while (
            found.unresolved > max(SECOND_STAGE_LOSS, 0.4 * found.fit.spread)
            and found.band.limit < ceiling
        ):
            limit = min(rounded(band.WIDER[self.domain.dim] * found.band.limit), ceiling)
            before = found
            found = self._fit(shot, self._wider(found.band, limit), None, found.fit, checkpoint)
            if found.unresolved > 0.8 * before.unresolved:
                break  # what fills the band's top is a misfit, not the field
        return found

    def _explain(self, found: Found, fit: Fit) -> Explanation | None:
        return explain(found.search, fit, found.unresolved) if self.task.method.checks else None

    def _fit(
        self, shot: Shot, chosen: Band, start: Start, narrower: Fit | None, checkpoint: Checkpoint
    ) -> Found:
        task, basis, unknown = self.task, self._basis(chosen), shot.unknown
        discrete, pixel = (
            basis.discrete,
            band.PIXEL / chosen.limit**0.5 * (task.extensions.sensor is None),
        )
        users = discrete.users_domain
        with_flux = task.physics.walls(users).shows("flux")
        record = usable(shot.record, users, with_flux, task.method.boundary, pixel)
        if {"gains", "offsets"} & set(unknown) and len(record.points) > MOST_CALIBRATED:
            raise InputError(
                f"{named('unknown')} takes the gains and offsets of up to {MOST_CALIBRATED} "
                f"sensors in eigenmodes, not of {len(record.points)}."
            )
        observe = observation(
            discrete, record.points, record.data.quantity, record.data.name, task.extensions.sensor
        )

        def watch(parameters: Parameters, remark: str) -> None:
            task.progress("Refining", fitter.gradients, None, remark)
            checkpoint.offer(discrete, lambda: _snapshot(chosen, basis, parameters))

        fitter = Fitter(basis, basis.read_by(observe), record, task.extensions, watch)
        search = Search(fitter, unknown)
        if narrower is not None:
            fit = search.widened(_carried(narrower, basis, record))
        elif saved := checkpoint.restore(discrete):
            parameters = neutral(record, basis.coefficients(saved[0][:, 0]))
            kept = {
                k: np.reshape(v, parameters[k].shape)
                for k, v in saved[1].items()
                if k in parameters
            }
            fit = search.widened(parameters | kept)
        else:
            near = start and basis.coefficients(
                start(discrete.domain, discrete.space, np.zeros(1))[:, 0]
            )
            fit = search.first(near)
        return Found(chosen, search, fit, _unresolved(shot, fit))


def _snapshot(chosen: Band, basis: Eigenbasis, parameters: Parameters) -> Snapshot:
    arrays = {"height": np.array(chosen.limit), "meshed_for": np.array(chosen.meshed_for)}
    others = {name: value for name, value in parameters.items() if name != "field"}
    return times_real(basis.vectors, parameters["field"])[:, None], arrays | others


def _carried(fit: Fit, basis: Eigenbasis, record: ScreenedData) -> Parameters:
    """A narrower band's answer, in this one. The pixels may be in other bins."""
    old, new = fit.readings.basis.discrete, basis.discrete
    u = times_real(fit.readings.basis.vectors, fit.field)
    if old is not new:
        u = transfer(old.domain, old.space, u[:, None], new.x)[:, 0]
    fresh = neutral(record, basis.coefficients(new.constrained(u)))
    kept = {k: v for k, v in fit.parameters.items() if k != "field" and v.shape == fresh[k].shape}
    return fresh | kept


def _unresolved(shot: Shot, fit: Fit) -> float:
    """The share of the field beyond the band, by its own top modes or by the spectrum."""
    basis, energies = fit.readings.basis, np.abs(fit.trajectory.envelopes) ** 2
    frequencies = basis.frequencies - basis.discrete.lowest
    at_first, later = (
        band.tail(frequencies, energy, basis.band_limit)
        for energy in (energies[0], energies.mean(0))
    )
    # What the nonlinearity sends beyond the band later on does less harm than what starts there.
    return max(at_first, later / 2, band.beyond(shot, basis.band_limit))
