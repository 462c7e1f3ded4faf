"""Rounds of L-BFGS on the field and the unknowns, with the noise and the prior found in between."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nls_fem.forward.eigenbasis import Eigenbasis
from nls_fem.forward.model import Evaluation, Parameters
from nls_fem.forward.split_step import split_step_for
from nls_fem.instrument import noise
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.residuals import FitTest, Misfit
from nls_fem.likelihood.information import information
from nls_fem.likelihood.posterior import Fit
from nls_fem.likelihood.readings import Readings
from nls_fem.linalg.lbfgs import Descent, Point, minimise
from nls_fem.model.extensions import Extensions, variance_of
from nls_fem.priors import smooth_potential, spectral

POTENTIAL_PRIOR = "potential_prior"  # the key under which parameters keep those variances
STEPS = 12  # of L-BFGS in a round
# The fit has settled when a step would move it by less than this share of the posterior's
# variance; for a whole round, ten times that.
SETTLED = 0.004
STALE = 0.02  # a change of the field after which the Jacobian is formed anew
# Work is steps × dofs × modes, about a billion a second. Further tries get eight times the first
# fit's, within these bounds.
PATIENCE = 3e9, 4e10
STEP_WORK = 100_000  # what a step costs whatever its size
EXACT_WORK = 6e11  # floating-point operations that an exact Jacobian may take: a few seconds


@dataclass(eq=False)
class Effort:
    """What the fits of one record in one band have cost so far."""

    gradients: int = 0
    work: float = 0.0
    patience: float = PATIENCE[1]

    @property
    def exhausted(self) -> bool:
        """Whether so much has been spent that no further fit should be tried on the off chance."""
        return self.work > self.patience


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits one record in one basis.

    Attributes:
        basis: The modes.
        stated_sensors: What each sensor reads of each mode of the stated equation.
        record: The data.
        extensions: The user's own detector and prior.
        watch: Is shown each round's basis, its parameters and a remark.
        effort: Counts the work. Fitters in other bases of the same band share it.
    """

    basis: Eigenbasis
    stated_sensors: np.ndarray
    record: ScreenedData
    extensions: Extensions
    watch: Callable[[Eigenbasis, Parameters, str], None]
    effort: Effort = field(default_factory=Effort)

    @cached_property
    def sensors(self) -> np.ndarray:
        """What each sensor reads of each of the basis's modes."""
        return np.ascontiguousarray(self.basis.from_stated(self.stated_sensors.T).T)

    def centred(self, parameters: Parameters) -> tuple[Fitter, Parameters]:
        """The fitter in the modes of the equation with these terms, and the parameters in those."""
        basis = self.basis.centred(parameters)
        c = basis.from_stated(self.basis.as_stated(parameters["field"]))
        return replace(self, basis=basis), parameters | {"field": c}

    def model(
        self, parameters: Parameters, unknown: Collection[str], samples: int | None = None
    ) -> tuple[Readings, Evaluation]:
        """The model of the first so many samples, with steps that suit a field, and its run."""
        times = self.record.times[:samples]
        end = self.record.duration if samples is None else times[-1]
        propagator, motion = split_step_for(self.basis, times, end, parameters)
        readings = Readings(
            self.basis, propagator, self.sensors, self.record, unknown, self.extensions.detector
        )
        return readings, readings.model(parameters, motion)

    def fit(
        self,
        parameters: Parameters,
        unknown: Collection[str],
        prior: np.ndarray,
        samples: int | None = None,
        rounds: int = 12,
    ) -> Fit:
        """The most probable parameters near these. `prior` holds each mode's first variance."""
        readings, run = self.model(parameters, unknown, samples)
        effort, covariance = self.effort, np.zeros(0)
        changes: list[float] = []
        first_mass = float(prior.sum())
        misfits, fitted, settled, slow, exact = [], 0.0, False, 0, False
        for number in range(rounds + 1):
            variance, weights, misfit = _weigh(readings, run, fitted, first=not number)
            spent = number > 3 and effort.work > 3 * effort.patience
            last = settled or number == rounds or spent
            if self._wants_exact(readings, number, slow, last):
                kept = information(readings, run, weights, exact=True) / weights.mean()
                exact = True
            elif not number or (not exact and (changes[-1] > STALE or number == 1)):
                kept = information(readings, run, weights) / weights.mean()
            curvature = kept * weights.mean()
            damping = step_penalty(readings, run.parameters, curvature)
            confinement = self._confinement(readings, run, first_mass)
            curvature = curvature + damping + confinement
            before = run.parameters["field"]
            if number:
                others = prior_precision(readings, np.inf * prior, run.parameters)
                of_field = _of_field(readings, curvature + np.diag(others))
                # Later rounds only have to follow a field that hardly changes.
                steps = 5 if number == 1 else 2
                prior = spectral.updated(prior, self.basis.frequencies, of_field, before, steps)
            if "potential" in unknown and (number == 0 or samples is None):
                smoothness = self._potential_prior(readings, run, covariance)
                run = replace(run, parameters=run.parameters | {POTENTIAL_PRIOR: smoothness})
            precision = prior_precision(readings, prior, run.parameters)
            covariance = spectral.inverse(curvature + np.diag(precision))
            fitted = len(precision) - float(covariance.diagonal() @ precision)
            if last:
                break
            descent = self._descend(
                readings,
                run,
                weights,
                damping,
                np.diag(precision) + confinement,
                covariance,
                SETTLED * fitted + 0.1,
            )
            run, slow = descent.point.state, slow + (not descent.converged)
            settled = number > 0 and descent.converged and descent.fall < 25 * SETTLED * fitted + 1
            c = run.parameters["field"]
            changes.append(float(np.linalg.norm(c - before) / (np.linalg.norm(c) + 1e-300)))
            misfits.append(misfit.total)
            parameters = _gauged(readings, run.parameters)
            remark = f"change {changes[-1]:.1e}, {effort.gradients} gradients"
            self.watch(self.basis, parameters, remark)
            if changes[-1] and run.motion.trajectory.too_coarse():
                readings, run = self.model(parameters, unknown, samples)
                settled = False
            elif parameters is not run.parameters:
                run = readings.model(parameters)
        if samples is None:
            effort.patience = min(effort.patience, max(8 * effort.work, PATIENCE[0]))
        return Fit(
            readings, run, prior, covariance, variance, weights, misfit, changes, misfits, settled
        )

    def _potential_prior(
        self, readings: Readings, run: Evaluation, covariance: np.ndarray
    ) -> np.ndarray:
        """The variances of an unknown potential's coefficients, from the last round's posterior."""
        given, place = self.basis.terms.coefficients, readings.unknowns.places["potential"]
        variances = run.parameters.get(POTENTIAL_PRIOR)
        if variances is None:
            return smooth_potential.wide(given.bounds, given.duration)
        if not covariance.size:
            return variances
        fitted = run.parameters["potential"], covariance[place, place]
        return smooth_potential.updated(given.bounds, given.duration, variances, *fitted)

    def _confinement(
        self, readings: Readings, run: Evaluation, first_mass: float
    ) -> np.ndarray | float:
        """The precision that a user's prior adds, for all the real unknowns."""
        if self.extensions.prior is None:
            return 0.0
        of_field = spectral.confinement(
            self.basis.values.full(),
            self.basis.duals.full(),
            variance_of(self.extensions.prior, self.basis.terms.coefficients.x),
            # A prior that the data contradict would shrink the field, and then tighten further.
            max(np.linalg.norm(run.parameters["field"]) ** 2, first_mass / 2),
        )
        return np.pad(np.kron(of_field, np.eye(2)), (0, readings.unknowns.size - 2 * len(of_field)))

    def _wants_exact(self, readings: Readings, number: int, slow: int, last: bool) -> bool:
        """Whether to pay for the exact Jacobian now: where the linear one is far from it."""
        basis = self.basis
        work = 16.0 * len(readings.propagator.steps) * math.prod(basis.values.shape) * basis.size
        if not basis.tells_weak_motion:
            return work < 10 * EXACT_WORK and (number == 0 or (slow > 0 and number in (2, 5)))
        return work < EXACT_WORK and slow == number == 5 and not last

    def _descend(
        self,
        readings: Readings,
        origin: Evaluation,
        weights: np.ndarray,
        damping: np.ndarray,
        precision: np.ndarray,
        covariance: np.ndarray,
        enough: float,
    ) -> Descent[Evaluation]:
        """L-BFGS on twice the negative log-posterior, from the posterior's covariance."""
        offset = readings.unknowns.packed(with_prior(origin.parameters))

        def point(x: np.ndarray, run: Evaluation) -> Point[Evaluation]:
            weighted = weights * (residual := readings.residual(run))
            pull = precision @ (offset + x)
            value = np.vdot(residual, weighted).real + pull @ (offset + x) + x @ damping @ x
            return Point(
                float(value), lambda: readings.gradient(run, weighted) + pull + damping @ x, run
            )

        descent = minimise(
            lambda x: point(x, readings.model(readings.unknowns.moved(origin.parameters, x))),
            point(np.zeros(len(offset)), origin),
            lambda gradient: covariance @ gradient,
            STEPS,
            lambda _, promise: promise < enough,
        )
        step_work = self.basis.values.work + STEP_WORK
        self.effort.work += descent.evaluations * len(readings.propagator.steps) * step_work
        self.effort.gradients += descent.gradients
        return descent


def with_prior(parameters: Parameters) -> Parameters:
    """The blocks that have a prior, which is centred on zero."""
    return {name: parameters[name] for name in ("field", "potential") if name in parameters}


def prior_precision(readings: Readings, prior: np.ndarray, parameters: Parameters) -> np.ndarray:
    """One over the prior variance of each real unknown, or 0 if it has no prior."""
    of_potential = 1 / parameters.get(POTENTIAL_PRIOR, np.ones(()))
    return readings.unknowns.packed({"field": 2 / prior * (1 + 1j), "potential": of_potential})


def step_penalty(readings: Readings, parameters: Parameters, curvature: np.ndarray) -> np.ndarray:
    """A quadratic penalty on a round's step: light on each block, and stiff along its gauge."""
    unknowns, penalty = readings.unknowns, np.zeros_like(curvature)
    for name, block in list(unknowns.blocks.items())[1:]:
        place = unknowns.places[name]
        own = curvature[place, place].diagonal()
        penalty[place, place] = np.diag(block.damping + 1e-9 * own + 1e-300)
        for unit in block.units if block.gauge else ():
            direction = unknowns.packed({name: unit * block.gauge(parameters)})[place]  # type: ignore[misc]
            penalty[place, place] += own.sum() * np.outer(direction, direction)
    return penalty


def _weigh(
    readings: Readings, run: Evaluation, fitted: float, first: bool
) -> tuple[np.ndarray, np.ndarray, Misfit]:
    """The noise's variances, the weights, and the test of fit under them."""
    propagator, basis = readings.propagator, readings.basis
    # A focusing field sinks below the potential, by up to twice the rate at which it turns.
    sunk = 2 * np.max(np.diff(run.motion.trajectory.global_phase) / propagator.steps, initial=0)
    frequencies = -run.motion.trajectory.propagator.rates.imag
    low = min(basis.lowest, frequencies.min()) - min(sunk, basis.band_limit / 2)
    band = low, max(frequencies.max(), basis.frequencies[-1])
    test = FitTest(propagator.times, readings.record.points, readings.part, band)
    residual = readings.residual(run)
    offsets = run.parameters["offsets"]
    found = noise.weigh(readings.record, residual, run.readings, test, fitted, offsets)
    # What lies in the band disturbs more than white noise does.
    level: np.ndarray | float = max(found.misfit.level, 1)
    if basis.terms.among(run.parameters):
        level = 1 + (level - 1) * noise.coherent_profile(np.sqrt(found.weights) * residual)[:, None]
    elif first:  # it is then only the start's error
        level = 1.0
    return found.variance, found.weights / level, found.misfit


def _of_field(readings: Readings, curvature: np.ndarray) -> np.ndarray:
    """The information on the field, once the other unknowns have had their share."""
    field, rest = readings.field, slice(readings.field.stop, None)
    if len(curvature) == field.stop:
        return curvature
    cross = curvature[field, rest]
    inverse = spectral.inverse(curvature[rest, rest])
    return curvature[field, field] - cross @ inverse @ cross.T


def _gauged(readings: Readings, parameters: Parameters) -> Parameters:
    """Fitted gains have a mean modulus of 1, and their mean has no phase."""
    if "gains" not in readings.unknown:
        return parameters
    gains = parameters["gains"]
    mean = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    return parameters | {"field": parameters["field"] * mean, "gains": gains / mean}
