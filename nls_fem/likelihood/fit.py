"""Rounds of L-BFGS on the field and the unknowns, with the noise and the prior found in between."""

from __future__ import annotations

from collections.abc import Callable, Collection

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
from nls_fem.model.extensions import Extensions
from nls_fem.priors import spectral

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
    """Fits one record in one band. `watch` sees each round's result. Every method is collective."""

    def __init__(
        self,
        basis: Eigenbasis,
        sensors: np.ndarray,
        record: ScreenedData,
        extensions: Extensions,
        watch: Callable[[Parameters, str], None],
    ) -> None:
        self.extensions = extensions
        self.basis, self.sensors, self.record, self.watch = basis, sensors, record, watch
        self.gradients, self._work, self._patience = 0, 0.0, PATIENCE[1]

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
        changes: list[float] = []
        misfits, fitted, settled, slow, exact = [], 0.0, False, 0, False
        for number in range(rounds + 1):
            variance, weights, misfit = _weigh(readings, run, fitted, first=not number)
            last = settled or number == rounds or (number > 3 and self._work > 3 * self._patience)
            if self._wants_exact(readings, number, slow, last):
                kept, exact = information(readings, run, weights, exact=True) / weights.mean(), True
            elif not number or (not exact and (changes[-1] > STALE or number == 1)):
                kept = information(readings, run, weights) / weights.mean()
            curvature = kept * weights.mean()
            damping = step_penalty(readings, run.parameters, curvature)
            confinement = self._confinement(readings, run)
            curvature, before = curvature + damping + confinement, run.parameters["field"]
            if number:
                of_field = _of_field(readings, curvature)
                prior = spectral.updated(prior, self.basis.frequencies, of_field, before)
            precision = prior_precision(readings, prior)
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
            field = run.parameters["field"]
            changes.append(float(np.linalg.norm(field - before) / (np.linalg.norm(field) + 1e-300)))
            misfits.append(misfit.total)
            parameters = _gauged(readings, run.parameters)
            self.watch(parameters, f"change {changes[-1]:.1e}, {self.gradients} gradients")
            if changes[-1] and readings.propagator.too_coarse(run.motion.trajectory):
                (readings, run), settled = self.model(parameters, unknown, samples), False
            elif parameters is not run.parameters:
                run = readings.model(parameters)
        self._patience = min(self._patience, max(8 * self._work, PATIENCE[0]))
        return Fit(
            readings, run, prior, covariance, variance, weights, misfit, changes, misfits, settled
        )

    @property
    def exhausted(self) -> bool:
        """Whether so much has been spent that no further fit should be tried on the off chance."""
        return self._work > self._patience

    def _confinement(self, readings: Readings, run: Evaluation) -> np.ndarray | float:
        """The precision that a user's prior adds, for all the real unknowns."""
        if self.extensions.prior is None:
            return 0.0
        of_field = spectral.confinement(
            self.basis.discrete, self.basis.vectors, self.extensions.prior, run.parameters["field"]
        )
        return np.pad(np.kron(of_field, np.eye(2)), (0, readings.unknowns.size - 2 * len(of_field)))

    def _wants_exact(self, readings: Readings, number: int, slow: int, last: bool) -> bool:
        """Whether to pay for the exact Jacobian now: where the linear one is far from it."""
        basis = self.basis
        work = 16.0 * len(readings.propagator.steps) * basis.discrete.dofs * basis.size**2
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
        offset = readings.unknowns.packed({"field": origin.parameters["field"]})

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
        step_work = self.basis.discrete.dofs * self.basis.size + STEP_WORK
        self._work += descent.evaluations * len(readings.propagator.steps) * step_work
        self.gradients += descent.gradients
        return descent


def prior_precision(readings: Readings, prior: np.ndarray) -> np.ndarray:
    """One over the prior variance of each real unknown. Only the field has a prior."""
    return readings.unknowns.packed({"field": (2 + 2j) / prior})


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
    band = basis.discrete.lowest - min(sunk, basis.band_limit / 2), basis.frequencies[-1]
    test = FitTest(propagator.times, readings.record.points, readings.part, band)
    residual, offsets = readings.residual(run), run.parameters["offsets"]
    found = noise.weigh(readings.record, residual, run.readings, test, fitted, offsets)
    # What lies in the band disturbs more than white noise. At first it is only the start's error.
    return (
        found.variance,
        found.weights / (1 if first else max(found.misfit.level, 1)),
        found.misfit,
    )


def _of_field(readings: Readings, curvature: np.ndarray) -> np.ndarray:
    """The information on the field, once the other unknowns have had their share."""
    field, rest = readings.field, slice(readings.field.stop, None)
    if len(curvature) == field.stop:
        return curvature
    cross, inverse = curvature[field, rest], spectral.inverse(curvature[rest, rest])
    return curvature[field, field] - cross @ inverse @ cross.T


def _gauged(readings: Readings, parameters: Parameters) -> Parameters:
    """Fitted gains have a mean modulus of 1, and their mean has no phase."""
    if "gains" not in readings.unknown:
        return parameters
    gains = parameters["gains"]
    mean = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum()))
    return parameters | {"field": parameters["field"] * mean, "gains": gains / mean}
