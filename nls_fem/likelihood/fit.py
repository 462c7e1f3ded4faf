"""Rounds of L-BFGS on the field and the unknowns, with the noise and the prior found in between."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from nls_fem.instrument.record import Record
from nls_fem.instrument.residuals import FitTest, Misfit
from nls_fem.likelihood import noise, spectral_prior
from nls_fem.likelihood.flow import MOST_STEPS, Modal, flow_for
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Guess, Readings, Trial

STEPS = 12  # of L-BFGS in a round
# The fit has settled when a step would move it by less than this share of the posterior's
# variance; for a whole round, ten times that.
SETTLED = 0.004
STALE = 0.02  # a change of the field after which the Jacobian is formed anew
# Work is steps × dofs × modes, about a billion a second. Further tries get eight times the first
# fit's, within these bounds.
PATIENCE = 3e9, 4e10
STEP_WORK = 200_000  # what a step costs whatever its size
EXACT_WORK = 6e11  # floating-point operations that an exact Jacobian may take: a few seconds


class Fitter:
    """Fits one record in one band. `watch` sees each round's guess. Every method is collective."""

    def __init__(
        self, modal: Modal, sensors: np.ndarray, record: Record, watch: Callable[[Guess, str], None]
    ) -> None:
        self.modal, self.sensors, self.record, self.watch = modal, sensors, record, watch
        self.gradients, self._work, self._patience = 0, 0.0, PATIENCE[1]

    def model(
        self, guess: Guess, unknown: Collection[str], samples: int | None = None
    ) -> tuple[Readings, Trial]:
        """The model of the first so many samples, with steps that suit a guess, and its trial."""
        times = self.record.times[:samples]
        end = self.record.duration if samples is None else times[-1]
        flow, path = flow_for(self.modal, times, end, guess.c, guess.q)
        model = Readings(flow, self.sensors, self.record, unknown)
        return model, model.trial(guess, path)

    def fit(
        self,
        guess: Guess,
        unknown: Collection[str],
        prior: np.ndarray,
        samples: int | None = None,
        rounds: int = 12,
    ) -> Fit:
        (model, trial), frequencies = self.model(guess, unknown, samples), self.modal.frequencies
        changes: list[float] = []
        misfits, fitted, settled, slow, exact = [], 0.0, False, 0, False
        for number in range(rounds + 1):
            variance, weights, misfit = _weigh(model, trial, fitted, first=not number)
            last = settled or number == rounds or (number > 3 and self._work > 3 * self._patience)
            if self._wants_exact(model, number, slow, last):
                kept, exact = model.information(trial, weights, exact=True) / weights.mean(), True
            elif not number or (not exact and (changes[-1] > STALE or number == 1)):
                kept = model.information(trial, weights) / weights.mean()
            information = kept * weights.mean()
            hold = step_penalty(model, trial, information)
            information = information + hold
            if number:
                of_field = _of_field(model, information)
                prior = spectral_prior.updated(prior, frequencies, of_field, trial.guess.c)
            precision = np.pad(2 / np.repeat(prior, 2), (0, model.size - model.field.stop))
            covariance = spectral_prior.inverse(information + np.diag(precision))
            fitted = model.size - float(covariance.diagonal() @ precision)
            if last:
                break
            before = trial.guess.c
            trial, gain, done = self._descend(
                model, trial, weights, hold, precision, covariance, SETTLED * fitted + 0.1
            )
            settled = number > 0 and done and gain < 25 * SETTLED * fitted + 1
            slow = slow + (not done)
            moved, size = np.linalg.norm(trial.guess.c - before), np.linalg.norm(trial.guess.c)
            changes.append(float(moved / (size + 1e-300)))
            misfits.append(misfit.total)
            guess = _gauged(model, trial.guess)
            self.watch(guess, f"change {changes[-1]:.1e}, {self.gradients} gradients")
            if changes[-1] and _steps_too_long(model, trial):
                (model, trial), settled = self.model(guess, unknown, samples), False
            elif guess is not trial.guess:
                trial = model.trial(guess)
        self._patience = min(self._patience, max(8 * self._work, PATIENCE[0]))
        return Fit(
            model, trial, prior, covariance, variance, weights, misfit, changes, misfits, settled
        )

    @property
    def exhausted(self) -> bool:
        """Whether so much has been spent that no further fit should be tried on the off chance."""
        return self._work > self._patience

    def _wants_exact(self, model: Readings, number: int, slow: int, last: bool) -> bool:
        """Whether to pay for the exact Jacobian now: where the linear one is far from it."""
        modal = self.modal
        work = 16.0 * len(model.flow.steps) * modal.discrete.dofs * modal.size**2
        if not modal.complete:
            return work < 10 * EXACT_WORK and (number == 0 or (slow and number in (2, 5)) > 0)
        return work < EXACT_WORK and slow == number == 5 and not last

    def _descend(
        self,
        model: Readings,
        trial: Trial,
        weights: np.ndarray,
        hold: np.ndarray,
        precision: np.ndarray,
        covariance: np.ndarray,
        enough: float,
    ) -> tuple[Trial, float, bool]:
        """L-BFGS from the posterior's covariance. Also gives twice the fall, and if it is done."""
        origin = trial.guess
        run = len(model.flow.steps) * (self.modal.discrete.dofs * self.modal.size + STEP_WORK)
        offset = np.pad(origin.c.view(float), (0, model.size - model.field.stop))

        def loss(trial: Trial, x: np.ndarray) -> float:
            self._work += run
            fit = np.vdot(trial.residual, weights * trial.residual).real
            return float(fit + precision @ (offset + x) ** 2 + x @ hold @ x)

        def slope(trial: Trial, x: np.ndarray) -> np.ndarray:
            self.gradients += 1
            return model.gradient(trial, weights) + precision * (offset + x) + hold @ x

        x = np.zeros(model.size)
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        first = value = loss(trial, x)
        gradient = slope(trial, x)
        for _ in range(STEPS):
            step = -_two_loop(gradient, pairs, covariance)
            if (promise := -step @ gradient) < enough:
                return trial, first - value, True
            for _ in range(8):
                with np.errstate(all="ignore"):  # too long a step may overflow, and is shortened
                    tried = model.trial(model.moved(origin, x + step))
                    if (lower := loss(tried, x + step)) < value:
                        break
                shrink = np.clip(np.nan_to_num(promise / (lower - value + 2 * promise)), 0.1, 0.5)
                step, promise = shrink * step, shrink * promise
            else:
                return trial, first - value, True  # rounding hides whatever is left
            x, trial, value = x + step, tried, lower
            before, gradient = gradient, slope(trial, x)
            if step @ (gradient - before) > 0:
                pairs.append((step, gradient - before))
        return trial, first - value, False


def _steps_too_long(model: Readings, trial: Trial) -> bool:
    flow = model.flow
    return np.max(flow.demand(trial.path) * flow.steps) > 1.6 and len(flow.steps) < MOST_STEPS


def _two_loop(
    gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]], covariance: np.ndarray
) -> np.ndarray:
    direction, weights = gradient.copy(), []
    for s, y in reversed(pairs):
        weights.append(s @ direction / (s @ y))
        direction -= weights[-1] * y
    direction = covariance @ direction
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - y @ direction / (s @ y)) * s
    return direction


def _weigh(
    model: Readings, trial: Trial, fitted: float, first: bool
) -> tuple[np.ndarray, np.ndarray, Misfit]:
    """The noise's variances, the weights, and the test of fit under them."""
    variance = noise.variances(model.record, trial.residual, trial.predicted, model.present)
    weights = noise.weights_of(variance, trial.residual, model.present, model.part)
    root = np.sqrt(weights / (1 + (model.part == "complex")))
    signal = trial.predicted - trial.guess.offsets - trial.residual
    flow, modal = model.flow, model.flow.modal
    # A focusing field sinks below the potential, by up to twice the rate at which it turns.
    sunk = 2 * max(np.max(np.diff(flow.drift(trial.path)) / flow.steps), 0)
    band = modal.discrete.lowest - min(sunk, modal.height / 2), modal.frequencies[-1]
    test = FitTest(flow.times, model.record.points, model.part, band)
    misfit = test(root * trial.residual, np.where(model.present, root * signal, np.nan), fitted)
    # What lies in the band disturbs more than white noise. At first it is only the start's error.
    return variance, weights / (1 if first else max(misfit.level, 1)), misfit


def step_penalty(model: Readings, trial: Trial, information: np.ndarray) -> np.ndarray:
    """A quadratic penalty on a round's step: light on q and the gains, and stiff on their mean."""
    hold, start, count = np.zeros_like(information), model.sensor_start, len(model.sensors)
    others = np.arange(model.field.stop, model.size)
    offsets = np.repeat([name == "offsets" for name, _ in model.calibration], count)
    hold[others, others] = (
        np.r_[[0.1] * ("q" in model.unknown), np.where(offsets, 0, 1.0)]
        + 1e-9 * information[others, others]
        + 1e-300
    )
    if "gains" in model.unknown:
        units = np.array([unit for name, unit in model.calibration if name == "gains"])
        mean = np.outer(units, np.exp(-1j * np.angle(trial.guess.gains))).ravel() / count
        block = slice(start, start + len(mean))
        hold[block, block] += np.trace(information[block, block]) * np.outer(mean, mean.conj()).real
    return hold


def _of_field(model: Readings, information: np.ndarray) -> np.ndarray:
    """The information on the field, once the other unknowns have had their share."""
    field, rest = model.field, slice(model.field.stop, None)
    if model.size == field.stop:
        return information
    cross, inverse = information[field, rest], spectral_prior.inverse(information[rest, rest])
    return information[field, field] - cross @ inverse @ cross.T


def _gauged(model: Readings, guess: Guess) -> Guess:
    """Fitted gains have a mean modulus of 1, and their mean has no phase."""
    if "gains" not in model.unknown:
        return guess
    mean = np.abs(guess.gains).mean() * np.exp(1j * np.angle(guess.gains.sum()))
    return replace(guess, c=guess.c * mean, gains=guess.gains / mean)
