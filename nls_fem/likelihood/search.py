"""Find the best fit within one band: the obvious start first, and others while the fit fails."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import numpy as np

from nls_fem.forward.model import Parameters
from nls_fem.instrument.residuals import allowance
from nls_fem.likelihood.fit import Fitter
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import neutral
from nls_fem.likelihood.starts import DIFFERENT, LinearModel, distance
from nls_fem.priors import spectral

MOST_OFF = 0.2  # of the sensors may disagree with a fit before the fit itself is in doubt
STARTS = 4  # of phase retrieval, at a time
FIRST_WINDOW, GROWTH = 0.15, 1.6  # of a record that is fitted by stages
GENTLE = 1.5  # radians of the peak's nonlinear phase under which a record has no false minima
HOPELESS = 0.08  # an excess misfit on a part of the record that the rest will not mend


def fails(fit: Fit, unresolved: float = 0.0) -> bool:
    """Whether the residual is more than noise, the discretisation and the band's edge leave."""
    dim, quantity = fit.readings.basis.terms.coefficients.dim, fit.readings.record.data.quantity
    allowed = allowance(dim, quantity, truncated_in_time=False) + unresolved
    return fit.misfit.exceeds(allowed) or off_sensors(fit).mean() > MOST_OFF


def suspect(fit: Fit, unresolved: float) -> bool:
    """Whether it may be a false minimum, whose misfit can pass for strongly coloured noise."""
    coloured = fit.misfit.colour is not None and fit.misfit.band_noise > 0.03
    return fails(fit, unresolved) or not fit.settled or (coloured and fit.nonlinear_phase > GENTLE)


class Search:
    """Fits of one record with the named blocks unknown."""

    def __init__(self, fitter: Fitter, unknown: Collection[str]) -> None:
        self.fitter, self.unknown, self.record = fitter, unknown, fitter.record
        self._alternatives: list[Parameters] = []  # other starts of phase retrieval
        self._tried: list[Fit] = []

    @property
    def fits_terms(self) -> bool:
        """Whether any term of the linear equation is unknown."""
        return any(name in self.fitter.basis.terms.blocks for name in self.unknown)

    def linear(self, samples: int | None = None) -> LinearModel:
        return LinearModel(
            self.fitter.basis, self.fitter.sensors, self.record, samples, self.unknown
        )

    def starts(
        self, samples: int | None = None, batch: int = 0, signs: np.ndarray | None = None
    ) -> list[Parameters]:
        """Distinct starts from the linear equation, the best first."""
        linear = self.linear(samples)
        gains = np.ones(len(linear.sensors), complex) * (1 if signs is None else signs)
        if linear.part != "intensity":
            gains = linear.gains() if "gains" in self.unknown else gains
            if self.fits_terms and np.all(gains == 1):
                linear.temper()
            return [self._parameters(linear.field(gains), gains, linear)]
        found = linear.retrieve(range(batch * STARTS, (batch + 1) * STARTS))
        distinct: list[np.ndarray] = []
        for misfit, c in found:
            if misfit < 1.15 * found[0][0] + 0.01 and all(
                distance(c, other) > 3 * DIFFERENT for other in distinct
            ):
                distinct.append(c)
        return [self._parameters(c, gains, linear) for c in distinct]

    def _parameters(self, c: np.ndarray, gains: np.ndarray, linear: LinearModel) -> Parameters:
        return neutral(self.record, c, gains=gains, **linear.levels) | self.fitter.basis.centre

    def first(self, c: np.ndarray | None) -> Fit:
        """The fit from a field that is known to be near, or else from the linear equation's."""
        if c is None or "gains" in self.unknown:
            start, *self._alternatives = self.starts()
        else:
            start = neutral(self.record, c, **self.linear().levels) | self.fitter.basis.centre
        return self.optimise(start)

    def widened(self, start: Parameters) -> Fit:
        """The fit from an earlier one's answer. Intensities get their alternatives all the same."""
        self._alternatives = self.starts() if self.record.data.part == "intensity" else []
        return self.optimise(start)

    def optimise(self, start: Parameters, samples: int | None = None, rounds: int = 10) -> Fit:
        """The fit of the first so many samples, from a start."""
        prior = spectral.smoother(self.fitter.basis.frequencies) @ np.abs(start["field"]) ** 2
        prior = prior + 0.02 * self.linear(samples).prior
        return self.fitter.fit(start, self.unknown, prior, samples, rounds)

    def with_signs(self, fit: Fit, unresolved: float) -> Fit:
        """This fit, or a better one in which some sensors have the gain −1, or 0."""
        if "gains" in self.unknown:
            return fit
        phases = self.record.data.part != "intensity"
        if phases and len(self.record.points) > 2 and fails(fit, unresolved):
            strong = fit.nonlinear_phase > 2 * GENTLE
            signs = self.linear(max(len(self.record.times) // 4, 2) if strong else None).reversed()
            if signs.min() < 0:
                start = (
                    fit.parameters | {"gains": signs + 0j}
                    if strong
                    else self.starts(signs=signs)[0]
                )
                fit = _better(fit, self.optimise(start, rounds=5), 0.7)
        off = off_sensors(fit)
        whole = np.rint(np.clip(fit.responses, -1 * phases, 1))
        factors = np.where(off & (np.abs(fit.responses - whole) < 0.25), whole, 1)
        if np.any(factors != 1) and off.mean() <= 0.5:
            other = self.optimise(fit.parameters | {"gains": fit.gains * factors}, rounds=5)
            if off_sensors(other).sum() < off.sum() and not fails(other, unresolved):
                return other
        return fit

    def best(self, fit: Fit, unresolved: float) -> Fit:
        """This fit, or a better one from other starts if it fails."""
        others = self._others(fit)
        while (
            suspect(fit, unresolved)
            and not self.fitter.effort.exhausted
            and (other := next(others, None))
        ):
            self._tried += [fit, other]
            fit = _better(fit, other, 1.0 if other.settled and not fit.settled else 0.95)
            if not fails(fit, unresolved) and self._apart(fit):
                break
        return fit

    def _apart(self, fit: Fit) -> float:
        """The distance of the farthest field that was tried and fits as well, if it is another."""
        floor = 1e-4 * np.mean(np.abs(fit.predicted)) ** 2
        limit = (1 + 5 / np.sqrt(fit.residual.size)) * fit.robust_square + floor
        distances = [
            distance(other.field, fit.field) for other in self._tried if other.robust_square < limit
        ]
        return max((apart for apart in distances if apart > DIFFERENT), default=0.0)

    def ambiguity(self, fit: Fit) -> float:
        """The distance of another field that fits as well, or 0 if none was found."""
        for start in self._alternatives[:2]:
            if not self._apart(fit) and distance(start["field"], fit.field) > DIFFERENT:
                self._tried.append(self.optimise(start, rounds=5))
        return self._apart(fit)

    def _others(self, fit: Fit) -> Iterator[Fit]:
        signs = np.sign(fit.gains.real)
        if self.record.data.part == "intensity":
            if (
                self._alternatives
                and distance(self._alternatives[0]["field"], fit.field) > DIFFERENT
            ):
                yield self.optimise(self._alternatives[0], rounds=6)
            for batch in range(1, 4):
                if fit.nonlinear_phase > GENTLE or batch == 2:
                    yield from self._by_stages(batch, None)
                yield self.optimise(self.starts(batch=batch)[0], rounds=6)
        elif fit.nonlinear_phase > GENTLE / 2 or not fit.settled:
            yield from self._by_stages(0, None if "gains" in self.unknown else signs)

    def _by_stages(self, batch: int, signs: np.ndarray | None) -> Iterator[Fit]:
        """Fit the record's beginning, where the phase has not yet run away, and then ever more."""
        count = len(self.record.times)
        samples = max(int(FIRST_WINDOW * count * (1 + batch / 2)), min(3, count))
        start = self.starts(samples, batch, signs)[0]
        while samples < count:
            early = self.optimise(start, samples=samples, rounds=3)
            if early.misfit.exceeds(HOPELESS):
                return
            start, samples = early.parameters, math.ceil(GROWTH * samples)
        yield self.optimise(start)


def off_sensors(fit: Fit) -> np.ndarray:
    """A mask of those whose residual is far more than their own noise, and than the others'."""
    record, present = fit.readings.record, fit.readings.present
    if not record.noise.any():
        return np.zeros(len(record.noise), bool)
    left = np.sqrt(
        np.median(np.abs(fit.residual) ** 2 + np.where(present, 0, fit.variance), axis=0)
    )
    size = np.sqrt(np.mean(np.abs(fit.predicted) ** 2, axis=0)) + 1e-100
    usual = np.quantile(left / size, 0.5, method="lower")
    return (
        (fit.gains != 0)
        & (left > 2.5 * record.noise)
        & (left > 3 * usual * size)
        & (left > 3 * np.median(left))
        & (left > 0.05 * np.median(size))
    )


def _better(fit: Fit, other: Fit, margin: float) -> Fit:
    return other if other.robust_square < margin * fit.robust_square else fit
