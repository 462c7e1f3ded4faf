"""A finished fit, and what its Fisher information says of the field's uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.forward.model import Evaluation, Parameters
from nls_fem.forward.split_step import Trajectory
from nls_fem.instrument.residuals import Misfit
from nls_fem.likelihood.readings import Readings
from nls_fem.settings.thresholds import NUMERICAL_ERROR
from nls_fem.settings.values import OF_INSTRUMENT

# The share of the discretisation error's norm that looks like a change of any one unknown.
# The study `causes` measures the coverage that this gives.
ALIGNED = 0.3
QUIETEST = 0.3  # of a coloured noise's mean power; lower estimates at one frequency are chance


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable parameters, and the Gaussian that approximates the posterior about them."""

    readings: Readings
    evaluation: Evaluation
    prior: np.ndarray  # each mode's variance
    covariance: np.ndarray  # of the model's real unknowns
    variance: np.ndarray  # of each reading's noise, times × sensors
    weights: np.ndarray  # of each reading in the loss; outliers and gaps have less
    misfit: Misfit  # the test of fit
    changes: list[float]  # of the field in each round, relative
    misfits: list[float]  # the relative residual in each round
    settled: bool  # whether the rounds converged

    @property
    def parameters(self) -> Parameters:
        return self.evaluation.parameters

    @property
    def field(self) -> np.ndarray:
        """The initial field's eigen-coefficients."""
        return self.parameters["field"]

    @property
    def gains(self) -> np.ndarray:
        return self.parameters["gains"]

    @property
    def trajectory(self) -> Trajectory:
        return self.evaluation.motion.trajectory

    @property
    def predicted(self) -> np.ndarray:
        return self.evaluation.readings

    @property
    def stated_field(self) -> np.ndarray:
        """`field` in the modes of the equation as the user stated it, which all fits share."""
        return self.readings.basis.as_stated(self.field)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.readings.residual(self.evaluation)

    def deviations(self, name: str) -> np.ndarray:
        """The standard deviation of each of an unknown block's entries."""
        variances = self.readings.unknowns.unpacked(self.covariance.diagonal().copy())[name]
        deviations = np.sqrt(variances.real + variances.imag)  # Var(Re) + Var(Im)
        return deviations if name in OF_INSTRUMENT else self.inflation * deviations

    @cached_property
    def inflation(self) -> float:
        """The factor on a deviation for the discretisation's error, which does not average out.

        That bias, over the noise's deviation, is ALIGNED × the error × the signal's weighted norm.
        """
        signal = np.sum(self.weights * np.abs(self.predicted) ** 2)
        return float(np.sqrt(1 + (ALIGNED * NUMERICAL_ERROR) ** 2 * signal))

    @property
    def phase_known(self) -> bool:
        return self.readings.part != "intensity" and "gains" not in self.readings.unknown

    @cached_property
    def field_covariance(self) -> np.ndarray:
        """That of `field`'s real and imaginary parts, less an overall phase that is unknown."""
        covariance = self.covariance[self.readings.field, self.readings.field]
        if not self.phase_known:
            along_phase = (1j * self.field).view(float) / np.linalg.norm(self.field)
            covariance = covariance - np.outer(along_phase, along_phase @ covariance)
            covariance = covariance - np.outer(covariance @ along_phase, along_phase)
        if self.misfit.colour:
            # The weights assume the band's mean noise, but each mode meets that at its frequency.
            frequency, level = self.misfit.colour
            own = np.interp(self.readings.basis.frequencies, frequency, level)
            scale = np.repeat(np.sqrt(np.maximum(own / level.mean(), QUIETEST)), 2)
            covariance = covariance * np.outer(scale, scale)
        return covariance

    @property
    def spread(self) -> float:
        """The relative error to expect from the noise and from what the sensors miss.

        It is √(tr C / (tr C + ‖field‖²)), whose denominator is the true field's expected mass.
        """
        variance = max(np.trace(self.field_covariance), 0)
        return float(np.sqrt(variance / (variance + np.sum(np.abs(self.field) ** 2))))

    @cached_property
    def responses(self) -> np.ndarray:
        """The share of its predicted signal that each sensor reads: 0 if dead, −1 if reversed."""
        predicted, readings = self.predicted, self.readings
        present = readings.present
        mean = np.sum(predicted * present, 0) / np.maximum(present.sum(0), 1)
        changing = (predicted - mean) * present
        read = np.sum(changing.conj() * np.nan_to_num(readings.data), 0).real
        return read / (np.sum(np.abs(changing) ** 2, 0) + 1e-300)

    @cached_property
    def nonlinear_phase(self) -> float:
        """The radians by which the medium turns the field's peak."""
        return float(self.trajectory.turns.sum())

    @property
    def robust_square(self) -> float:
        """The square of the residual's mean modulus, which compares fits in spite of outliers."""
        return float(np.mean(np.abs(self.residual)) ** 2)
