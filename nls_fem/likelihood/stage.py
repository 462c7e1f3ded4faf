"""The second stage as a solver: it widens its band until the field fits, and keeps its modes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.observation import observation
from nls_fem.discrete.resolution import rounded
from nls_fem.discrete.solving import Checkpoint, Estimate, Evidence, Shot, Snapshot, Start, Task
from nls_fem.errors import InputError
from nls_fem.geometry.points import transfer
from nls_fem.instrument.selection import usable
from nls_fem.likelihood import band
from nls_fem.likelihood.explanations import Explanation, explain
from nls_fem.likelihood.fit import Fitter
from nls_fem.likelihood.flow import Modal
from nls_fem.likelihood.outcome import estimate_of, evidence_of
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import MOST_CALIBRATED, Guess
from nls_fem.likelihood.search import Search, suspect
from nls_fem.linalg.dense import times_real
from nls_fem.settings.method import named
from nls_fem.settings.values import Choice

NEGLIGIBLE = 0.003  # a share of the field beyond the band that never calls for a wider one
PLAUSIBLE = 0.04  # a misfit in the band that is too small for a false minimum's


@dataclass(frozen=True, eq=False)
class _Band:
    """A search within one band, and where it got to."""

    search: Search
    fit: Fit
    unresolved: float


class SecondStage:
    """`discrete` is another solver's mesh, which is used if it carries the band. Collective."""

    def __init__(self, task: Task, shot: Shot, discrete: Discretisation | None = None) -> None:
        self.task = task
        self._modal: Modal | None = None
        self._height = min(band.first_height(task, shot), band.ceiling(task, shot))
        self._meshed_for = 0.0  # the height for which this stage made its mesh, if it did
        if discrete is None or not band.carries(discrete, self._height, shot.record.duration):
            self._mesh(shot, self._height)
        else:
            self.discrete = discrete

    def _mesh(self, shot: Shot, height: float) -> None:
        record, self._meshed_for, self._modal = shot.record, height, None
        self.discrete = band.discretise(
            self.task, record.scales, record.duration, shot.depths, height
        )

    @property
    def choices(self) -> dict[str, Choice]:
        top = (self.discrete.lowest + self._height) / self.discrete.scales.time
        reason = f"resolves the modes up to {top:.4g}"
        return {
            "degree": Choice(self.discrete.degree, "resolves the band with the fewest dofs"),
            "size": Choice(self.discrete.domain.cell_size, reason),
        }

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Estimate:
        ceiling, saved = band.ceiling(self.task, shot), checkpoint.arrays()
        wanted = max(self._height, min(band.first_height(self.task, shot), ceiling))
        height = float(saved.get("height", wanted))
        if saved and saved["meshed_for"] != self._meshed_for:
            self._mesh(shot, float(saved["meshed_for"]))
        self._height = height if saved else self._height
        with checkpoint.guarding():
            found = self._fit(shot, height, start, None, checkpoint)
            found = self._widened(shot, found, ceiling, checkpoint)
            fit = found.search.with_signs(found.fit, found.unresolved)
            # After the first stage, which has no false minima, a wrong q or gain is far likelier.
            early = (
                start is not None
                or not suspect(fit, found.unresolved)
                or fit.misfit.band_total < PLAUSIBLE
            )
            self._explanation = self._explain(found, fit) if early else None
            if self._explanation is None and (start is None or not fit.settled):
                before, fit = fit, found.search.best(fit, found.unresolved)
                if fit is not before:
                    found = _Band(found.search, fit, _unresolved(shot, fit))
                    found = self._widened(shot, found, ceiling, checkpoint)
                    fit = found.fit
                if fit is not before or not early:
                    self._explanation = self._explain(found, fit)
        self._found = _Band(found.search, fit, _unresolved(shot, fit))
        return estimate_of(fit, found.search.fitter.gradients)

    def examine(self, shot: Shot, estimate: Estimate) -> Evidence:
        found = self._found
        rival = found.search.rival(found.fit) if self.task.method.checks else 0.0
        return evidence_of(shot, found.fit, found.unresolved, self._explanation, rival)

    def _widened(self, shot: Shot, found: _Band, ceiling: float, checkpoint: Checkpoint) -> _Band:
        """Widen the band for as long as what lies beyond it adds to the error."""
        while found.unresolved > max(NEGLIGIBLE, 0.4 * found.fit.spread) and self._height < ceiling:
            height = min(rounded(band.WIDER[self.discrete.domain.dim] * self._height), ceiling)
            before, found = found, self._fit(shot, height, None, found.fit, checkpoint)
            if found.unresolved > 0.8 * before.unresolved:
                break  # what fills the band's top is a misfit, not the field
        return found

    def _explain(self, found: _Band, fit: Fit) -> Explanation | None:
        return explain(found.search, fit, found.unresolved) if self.task.method.checks else None

    def _fit(
        self, shot: Shot, height: float, start: Start, narrower: Fit | None, checkpoint: Checkpoint
    ) -> _Band:
        task, modal = self.task, self._modes(shot, height)
        discrete, pixel, named_wall = self.discrete, band.PIXEL / height**0.5, task.method.boundary
        record = usable(shot.record, discrete.domain, discrete.dirichlet, named_wall, pixel)
        if {"gains", "offsets"} & set(task.method.unknown) and len(record.points) > MOST_CALIBRATED:
            raise InputError(
                f"{named('unknown')} takes the gains and offsets of up to {MOST_CALIBRATED} "
                f"sensors, not {len(record.points)}."
            )
        observe = observation(discrete, record.points, record.data.quantity, record.data.name)
        sensors = modal.read_by(observe)

        def watch(guess: Guess, remark: str) -> None:
            task.progress("Refining", fitter.gradients, None, remark)
            checkpoint.offer(discrete, lambda: self._pack(modal, guess))

        fitter = Fitter(modal, sensors, record, watch)
        search = Search(fitter, task.method.unknown)
        if narrower is not None:
            fit = search.widened(self._carried(narrower, modal, len(sensors)))
        elif saved := checkpoint.restore(discrete):
            block, arrays = saved
            unknowns = float(arrays["q"]), arrays["gains"], arrays["offsets"]
            fit = search.widened(Guess(modal.analyse(block[:, 0]), *unknowns))
        else:
            near = None if start is None else modal.analyse(start(discrete, np.zeros(1))[:, 0])
            fit = search.first(near)
        return _Band(search, fit, _unresolved(shot, fit))

    def _pack(self, modal: Modal, guess: Guess) -> Snapshot:
        state = {"height": modal.height, "meshed_for": self._meshed_for, "q": guess.q}
        arrays = {name: np.asarray(value) for name, value in state.items()}
        field = times_real(modal.vectors, guess.c)[:, None]
        return field, arrays | {"gains": guess.gains, "offsets": guess.offsets}

    def _modes(self, shot: Shot, height: float) -> Modal:
        if self._modal is None or self._modal.height != height:
            self.task.progress("Finding the modes", 0, None, "")
            finer = height > max(self._height, self._meshed_for)
            if finer and not band.carries(self.discrete, height, shot.record.duration):
                self._mesh(shot, height)
            self._modal, self._height = Modal(self.discrete, height), height
            if self._modal.size < 2:
                raise InputError(f"The mesh or {named('cutoff')} leaves the second stage no modes.")
        return self._modal

    def _carried(self, fit: Fit, modal: Modal, sensors: int) -> Guess:
        """A narrower band's answer, in this one."""
        old, new, guess = fit.model.flow.modal, self.discrete, fit.guess
        u = times_real(old.vectors, guess.c)
        if old.discrete is not new:
            u = transfer(old.discrete.domain, old.discrete.space, u[:, None], new.x)[:, 0]
        if sensors != len(guess.gains):  # the pixels are in other bins
            guess = replace(
                guess,
                gains=np.ones(sensors, complex),
                offsets=np.zeros(sensors, guess.offsets.dtype),
            )
        return replace(guess, c=modal.analyse(new.constrained(u)))


def _unresolved(shot: Shot, fit: Fit) -> float:
    """The share of the field beyond the band, by its own top modes or by the spectrum."""
    modal, slow = fit.model.flow.modal, np.abs(fit.trial.path.slow) ** 2
    heights = modal.frequencies - modal.discrete.lowest
    tails = [band.tail(heights, energy, modal.height) for energy in (slow[0], slow.mean(0))]
    # What the nonlinearity sends beyond the band later on does less harm than what starts there.
    return max(tails[0], tails[1] / 2, band.beyond(shot, modal.height))
