"""Find the best fit within one band: the obvious start first, and others while the fit fails."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from nls_fem.likelihood import spectral_prior
from nls_fem.likelihood.fit import Fitter
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Guess
from nls_fem.likelihood.starts import LinearModel
from nls_fem.trust import verdict

MOST_OFF = 0.2  # of the sensors may disagree with a fit before the fit itself is in doubt
STARTS = 4  # of phase retrieval, at a time
FIRST_WINDOW, GROWTH = 0.15, 1.6  # of a record that is fitted by stages
GENTLE = 1.5  # radians of the peak's nonlinear phase under which a record has no false minima
HOPELESS = 0.08  # an excess misfit on a part of the record that the rest will not mend
DIFFERENT = 0.1  # the distance at which two fields are two answers


def fails(fit: Fit, unresolved: float = 0.0) -> bool:
    """Whether the residual is more than noise, the discretisation and the band's edge leave."""
    dim, flux = fit.model.flow.modal.discrete.domain.dim, fit.model.record.data.quantity == "flux"
    # Half the first stage's, since time is not truncated.
    allowance = verdict.ALLOWANCE[dim if flux else 2] - verdict.ALLOWANCE[2] / 2
    return fit.misfit.exceeds(allowance + unresolved) or off_sensors(fit).mean() > MOST_OFF


def suspect(fit: Fit, unresolved: float) -> bool:
    """Whether it may be a false minimum, whose misfit can pass for strongly coloured noise."""
    coloured = fit.misfit.colour is not None and fit.misfit.band_noise > 0.03
    return fails(fit, unresolved) or not fit.settled or (coloured and fit.turning > GENTLE)


class Search:
    """Every method is collective."""

    def __init__(self, fitter: Fitter, unknown: Collection[str]) -> None:
        self.fitter, self.unknown, self.record = fitter, unknown, fitter.record
        self._rivals: list[Guess] = []  # other starts of phase retrieval
        self._tried: list[Fit] = []

    def linear(self, samples: int | None = None) -> LinearModel:
        return LinearModel(
            self.fitter.modal, self.fitter.sensors, self.record, samples, "offsets" in self.unknown
        )

    def starts(
        self, samples: int | None = None, batch: int = 0, signs: np.ndarray | None = None
    ) -> list[Guess]:
        """Distinct guesses from the linear equation, the best first."""
        linear = self.linear(samples)
        gains = np.ones(len(linear.sensors), complex) * (1 if signs is None else signs)
        if linear.part != "intensity":
            gains = linear.gains() if "gains" in self.unknown else gains
            return [Guess(linear.field(gains), 1.0, gains, linear.offsets)]
        found = linear.retrieve(range(batch * STARTS, (batch + 1) * STARTS))
        distinct: list[np.ndarray] = []
        for misfit, c in found:
            if misfit < 1.15 * found[0][0] + 0.01 and all(
                distance(c, other) > 3 * DIFFERENT for other in distinct
            ):
                distinct.append(c)
        return [Guess(c, 1.0, gains, linear.offsets) for c in distinct]

    def first(self, c: np.ndarray | None) -> Fit:
        """The fit from a field that is known to be near, or else from the linear equation's."""
        if c is None or "gains" in self.unknown:
            guess, *self._rivals = self.starts()
        else:
            guess = Guess(c, 1.0, np.ones(len(self.fitter.sensors), complex), self.linear().offsets)
        return self.polish(guess)

    def widened(self, guess: Guess) -> Fit:
        """The fit from an earlier one's answer. Intensities get their rivals all the same."""
        self._rivals = self.starts() if self.record.data.part == "intensity" else []
        return self.polish(guess)

    def polish(
        self,
        guess: Guess,
        unknown: Collection[str] | None = None,
        samples: int | None = None,
        rounds: int = 10,
    ) -> Fit:
        prior = spectral_prior.smoother(self.fitter.modal.frequencies) @ np.abs(guess.c) ** 2
        prior = prior + 0.02 * self.linear(samples).prior
        return self.fitter.fit(
            guess, self.unknown if unknown is None else unknown, prior, samples, rounds
        )

    def with_signs(self, fit: Fit, unresolved: float) -> Fit:
        """This fit, or a better one in which some sensors have the gain −1, or 0."""
        if "gains" in self.unknown:
            return fit
        phases = self.record.data.part != "intensity"
        if phases and len(self.record.points) > 2 and fails(fit, unresolved):
            strong = fit.turning > 2 * GENTLE
            signs = self.linear(max(len(self.record.times) // 4, 2) if strong else None).reversed()
            if signs.min() < 0:
                guess = (
                    replace(fit.guess, gains=signs + 0j) if strong else self.starts(signs=signs)[0]
                )
                fit = _better(fit, self.polish(guess, rounds=5), 0.7)
        off, whole = off_sensors(fit), np.rint(np.clip(fit.responses, -1 * phases, 1))
        factors = np.where(off & (np.abs(fit.responses - whole) < 0.25), whole, 1)
        if np.any(factors != 1) and off.mean() <= 0.5:
            other = self.polish(replace(fit.guess, gains=fit.guess.gains * factors), rounds=5)
            if off_sensors(other).sum() < off.sum() and not fails(other, unresolved):
                return other
        return fit

    def best(self, fit: Fit, unresolved: float) -> Fit:
        """This fit, or a better one from other starts if it fails."""
        others = self._others(fit)
        while (
            suspect(fit, unresolved) and not self.fitter.exhausted and (other := next(others, None))
        ):
            self._tried += [fit, other]
            fit = _better(fit, other, 1.0 if other.settled and not fit.settled else 0.95)
            if not fails(fit, unresolved) and self._apart(fit):
                break
        return fit

    def _apart(self, fit: Fit) -> float:
        """The distance of the farthest field that was tried and fits as well, if it is another."""
        floor = 1e-4 * np.mean(np.abs(fit.trial.predicted)) ** 2
        limit = (1 + 5 / np.sqrt(fit.trial.residual.size)) * fit.squares + floor
        distances = [
            distance(other.guess.c, fit.guess.c) for other in self._tried if other.squares < limit
        ]
        return max((apart for apart in distances if apart > DIFFERENT), default=0.0)

    def rival(self, fit: Fit) -> float:
        """The distance of another field that fits as well, or 0 if none was found."""
        for guess in self._rivals[:2]:
            if not self._apart(fit) and distance(guess.c, fit.guess.c) > DIFFERENT:
                self._tried.append(self.polish(guess, rounds=5))
        return self._apart(fit)

    def _others(self, fit: Fit) -> Iterator[Fit]:
        signs = np.sign(fit.guess.gains.real)
        if self.record.data.part == "intensity":
            if self._rivals and distance(self._rivals[0].c, fit.guess.c) > DIFFERENT:
                yield self.polish(self._rivals[0], rounds=6)
            for batch in range(1, 4):
                if fit.turning > GENTLE or batch == 2:
                    yield from self._by_stages(batch, None)
                yield self.polish(self.starts(batch=batch)[0], rounds=6)
        elif fit.turning > GENTLE / 2 or not fit.settled:
            yield from self._by_stages(0, None if "gains" in self.unknown else signs)

    def _by_stages(self, batch: int, signs: np.ndarray | None) -> Iterator[Fit]:
        """Fit the record's beginning, where the phase has not yet run away, and then ever more."""
        count = len(self.record.times)
        samples = max(int(FIRST_WINDOW * count * (1 + batch / 2)), min(3, count))
        guess = self.starts(samples, batch, signs)[0]
        while samples < count:
            early = self.polish(guess, samples=samples, rounds=3)
            if early.misfit.exceeds(HOPELESS):
                return
            guess, samples = early.guess, math.ceil(GROWTH * samples)
        yield self.polish(guess)


def off_sensors(fit: Fit) -> np.ndarray:
    """A mask of those whose residual is far more than their own noise, and than the others'."""
    record, present = fit.model.record, fit.model.present
    if not record.noise.any():
        return np.zeros(len(record.noise), bool)
    left = np.sqrt(
        np.median(np.abs(fit.trial.residual) ** 2 + np.where(present, 0, fit.variance), axis=0)
    )
    size = np.sqrt(np.mean(np.abs(fit.trial.predicted) ** 2, axis=0)) + 1e-100
    usual = np.quantile(left / size, 0.5, method="lower")
    return (
        (fit.guess.gains != 0)
        & (left > 2.5 * record.noise)
        & (left > 3 * usual * size)
        & (left > 3 * np.median(left))
        & (left > 0.05 * np.median(size))
    )


def distance(c: np.ndarray, other: np.ndarray) -> float:
    """The relative one, up to the overall phase."""
    sizes = np.linalg.norm(c) ** 2, np.linalg.norm(other) ** 2
    return float(np.sqrt(max(sum(sizes) - 2 * abs(np.vdot(c, other)), 0) / max(*sizes, 1e-300)))


def _better(fit: Fit, other: Fit, margin: float) -> Fit:
    return other if other.squares < margin * fit.squares else fit
