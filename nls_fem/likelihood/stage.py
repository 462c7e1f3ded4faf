"""The second stage in eigenmodes: it widens its band until the field fits.

The fit is small, and full of decisions. So one rank makes it, and ranks that round differently
cannot take different turns. All ranks find the modes, and serve that one through `Service`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

from nls_fem.discrete import band
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.outcome import Outcome
from nls_fem.discrete.resolution import rounded
from nls_fem.discrete.solving import Checkpoint, Shot, Start, Task
from nls_fem.forward.eigenbasis import Eigenbasis
from nls_fem.forward.model import Parameters
from nls_fem.forward.modes import ClosedFormModes
from nls_fem.forward.terms import HIGHER_ORDERS
from nls_fem.likelihood import identification
from nls_fem.likelihood.explanations import Explanation, explain
from nls_fem.likelihood.fit import POTENTIAL_PRIOR, Fitter
from nls_fem.likelihood.outcome import Answer, answer_of, outcome_of, unresolved_in
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import neutral
from nls_fem.likelihood.search import Search, suspect
from nls_fem.likelihood.service import Band, Meshes, Service
from nls_fem.runtime.parallel import Crew, agreed
from nls_fem.settings.thresholds import UNRESOLVED
from nls_fem.settings.values import Choice

LEAST_WIDENING = 1.05  # the factor on the band limit that is worth another fit
FADING = 2.0  # e-foldings that a damped wave may lose on its way from the middle to the wall
PLAUSIBLE = 0.04  # a misfit in the band that is too small for a false minimum's


class SecondStage:
    """The solver. Every method is collective."""

    def __init__(self, task: Task, shot: Shot, inherited: Discretisation | None = None) -> None:
        self.task, self._meshes = task, Meshes(task, shot, inherited)
        self._first_band = self._meshes.band(self._first_limit(shot))
        self.domain = self._meshes.mesh(self._first_band.meshed_for)[0]
        self._lowest, self._time = shot.lowest, shot.record.scales.time
        self.choices = self._choices(self._first_band)

    @property
    def discrete(self) -> Discretisation:
        return self._meshes.discrete(self._first_band.meshed_for)

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        first = self._meshes.band(self._first_limit(shot), self._first_band)
        if saved := checkpoint.arrays():
            first = Band(float(saved["height"]), float(saved["meshed_for"]))
        service = Service(self._meshes, shot, start, checkpoint)
        leader = Leader(Crew(self.domain.comm, service), service, band.ceiling(self.task, shot))

        with checkpoint.guarding():
            chosen, answer = leader.crew.lead(partial(leader.solve, first, start is not None))

        modes = self._meshes.modes(chosen)
        choices = self._choices(chosen)
        if isinstance(modes, ClosedFormModes):
            choices["propagator"] = Choice("eigenmodes", "a box has them in closed form")
        estimate, diagnostics = outcome_of(shot, service.records[chosen], modes, answer)
        return Outcome(estimate, diagnostics, choices, perf_counter() - began)

    def _first_limit(self, shot: Shot) -> float:
        limit = min(band.first_band_limit(self.task, shot), band.ceiling(self.task, shot))
        return agreed(self.task.geometry.comm, limit)

    def _choices(self, chosen: Band) -> dict[str, Choice]:
        """Those of the mesh, if it is this stage's own."""
        domain, degree = self._meshes.mesh(chosen.meshed_for)
        top = (self._lowest + chosen.limit) / self._time
        own = {
            "degree": Choice(degree, "resolves the band with the fewest dofs"),
            "size": Choice(domain.cell_size, f"resolves the modes up to {top:.4g}"),
        }
        cheapest = Choice("eigenmodes", "the cheapest for a narrow band")
        return (own if chosen.meshed_for else {}) | {"propagator": cheapest}


@dataclass(frozen=True, eq=False)
class Found:
    """A search within one band, and where it got to."""

    band: Band
    search: Search
    fit: Fit
    unresolved: float


class Leader:
    """The part of the solver that runs on rank 0. `ceiling` is the greatest band limit."""

    def __init__(self, crew: Crew, service: Service, ceiling: float) -> None:
        self.crew, self.service, self.ceiling = crew, service, ceiling
        self.shot, self.task = service.shot, service.task

    def solve(self, first: Band, started: bool) -> tuple[Band, Answer]:
        """The final band and the answer in it. `started` tells whether there is a first guess."""
        found = self._widened(self._first(first))
        found = self._with(found, found.search.with_signs(found.fit, self._excused(found)))
        search, fit = identification.pruned(found.search, found.fit)
        found = replace(found, search=search, fit=fit)

        # After the first stage, which has no false minima, a wrong q or gain is far likelier.
        fit = found.fit
        early = started or not suspect(fit, found.unresolved) or fit.misfit.band_total < PLAUSIBLE
        explanation = self._explain(found) if early else Explanation()
        if not explanation.unknown and not (started and fit.settled):
            best = found.search.best(fit, found.unresolved)
            if best is not fit:
                found = self._widened(self._with(found, best))
            if best is not fit or not early:
                explanation = self._explain(found)

        search, fit = found.search, found.fit
        ambiguity = search.ambiguity(fit) if self.task.method.checks else 0.0
        gradients = search.fitter.effort.gradients
        return found.band, answer_of(self.shot, fit, gradients, explanation, ambiguity)

    def _with(self, found: Found, fit: Fit) -> Found:
        return replace(found, fit=fit, unresolved=unresolved_in(self.shot, fit))

    def _explain(self, found: Found) -> Explanation:
        if not self.task.method.checks:
            return Explanation()
        return explain(found.search, found.fit, found.unresolved, self._excused(found))

    def _excused(self, found: Found) -> float:
        """The misfit that the band's edge excuses in a fit which is to mend this one.

        A misfit fills the band's top too, so the data's own spectrum must show the detail.
        """
        return min(found.unresolved, band.beyond(self.shot, found.band.limit) + UNRESOLVED)

    def _search(self, chosen: Band) -> Search:
        matrices, sensors = self.crew.call("prepare", chosen)
        modes = self.service.meshes.modes(chosen)
        basis = modes.basis(matrices, partial(self.crew.call, "of_modes", chosen))

        def watch(basis: Eigenbasis, parameters: Parameters, remark: str) -> None:
            stated = parameters | {"field": basis.as_stated(parameters["field"])}
            self.crew.call("report", chosen, stated, fitter.effort.gradients, remark)

        fitter = Fitter(basis, sensors, self.service.records[chosen], self.task.extensions, watch)
        return Search(fitter, basis.terms.block_names(self.shot.unknown))

    def _first(self, chosen: Band) -> Found:
        """The fit from a checkpoint, from the stated terms, or from the first guess."""
        search = self._search(chosen)
        if saved := self.crew.call("restored", chosen):
            return self._continued(chosen, search, saved)
        if self.task.unknown_terms:
            search, fit = identification.identify(search)  # type: ignore[misc]
        else:
            fit = search.first(self.crew.call("given_start", chosen))
        return Found(chosen, search, fit, unresolved_in(self.shot, fit))

    def _widened(self, found: Found) -> Found:
        """Widen the band for as long as what lies beyond it adds to the error."""
        factor = band.WIDER[self.task.geometry.coarse.dim]
        while found.unresolved > max(band.tolerated_loss(self.task), 0.4 * found.fit.spread):
            limit = min(rounded(factor * found.band.limit), self.ceiling, _visible_limit(found))
            if limit < LEAST_WIDENING * found.band.limit:
                break
            before = found
            wider = self.crew.call("wider", found.band, limit)
            search = self._search(wider)
            c = self.crew.call("carried", found.fit.stated_field, found.band, wider)
            found = self._continued(wider, search, found.fit.parameters | {"field": c})
            misfits = (np.sqrt(one.fit.robust_square) for one in (found, before))
            # More modes always fit more of the noise, which is no gain.
            gained = np.divide(*misfits) < 0.95 and before.fit.misfit.exceeds(0.0)
            if found.unresolved > 0.8 * before.unresolved and not gained:
                break  # what fills the band's top is noise or a misfit, and not the field
        return found

    def _continued(self, chosen: Band, search: Search, earlier: Parameters) -> Found:
        """The fit from earlier parameters. The pixels may be in other bins by now."""
        parameters = neutral(search.record, earlier["field"])
        for name, value in earlier.items():
            if name in parameters and value.size == parameters[name].size:
                parameters[name] = value.reshape(parameters[name].shape)
            elif name in (*search.unknown, POTENTIAL_PRIOR):
                parameters[name] = value
        unknown = [k for k in search.unknown if k in parameters or k not in HIGHER_ORDERS]
        search, parameters = identification.centred(Search(search.fitter, unknown), parameters)
        fit = search.widened(parameters)
        return Found(chosen, search, fit, unresolved_in(self.shot, fit))


def _visible_limit(found: Found) -> float:
    """The band limit above which a fitted damping hides the waves from the wall.

    A wave's speed is 2 k, and the damping is taken to grow like k⁴.
    """
    decay, limit = -found.fit.trajectory.propagator.rates.real, found.band.limit
    fading = np.ptp(decay) / (2 * limit**0.5) + 1e-30
    return rounded(limit * (FADING / fading) ** (2 / 3))
