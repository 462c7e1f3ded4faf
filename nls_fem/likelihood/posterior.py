"""A finished fit, and what its information says of the field's uncertainty."""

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

# The share of the discretisation's error that looks like a change of any one unknown: the study
# `causes`.
ALIGNED = 0.3


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable parameters, and the Gaussian that approximates the posterior about them."""

    readings: Readings
    evaluation: Evaluation
    prior: np.ndarray  # each mode's variance
    covariance: np.ndarray  # of the model's real unknowns
    variance: np.ndarray  # of each reading's noise
    weights: np.ndarray
    misfit: Misfit
    changes: list[float]  # of the field in each round, relative
    misfits: list[float]
    settled: bool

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
        """The same in the modes of the stated equation, in which fits can be compared."""
        return self.readings.basis.as_stated(self.field)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.readings.residual(self.evaluation)

    def deviations(self, name: str) -> np.ndarray:
        """The standard deviation of each of an unknown block's entries."""
        variances = self.readings.unknowns.unpacked(self.covariance.diagonal().copy())[name]
        return np.sqrt(variances.real + variances.imag) * (
            1 if name in OF_INSTRUMENT else self.inflation
        )

    @cached_property
    def inflation(self) -> float:
        """The factor on a deviation for the discretisation's error, which does not average out."""
        signal = np.sum(self.weights * np.abs(self.predicted) ** 2)
        return float(np.sqrt(1 + (ALIGNED * NUMERICAL_ERROR) ** 2 * signal))

    @property
    def phase_known(self) -> bool:
        return self.readings.part != "intensity" and "gains" not in self.readings.unknown

    @cached_property
    def field_covariance(self) -> np.ndarray:
        """That of c's real and imaginary parts, without an overall phase that cannot be known."""
        covariance = self.covariance[self.readings.field, self.readings.field]
        if not self.phase_known:
            turn = (1j * self.field).view(float) / np.linalg.norm(self.field)
            covariance = covariance - np.outer(turn, turn @ covariance)
            covariance = covariance - np.outer(covariance @ turn, turn)
        if self.misfit.colour:  # the weights hold the noise's mean over the band
            frequency, level = self.misfit.colour
            own = np.interp(self.readings.basis.frequencies, frequency, level)
            scale = np.repeat(np.sqrt(np.maximum(own / level.mean(), 0.3)), 2)
            covariance = covariance * np.outer(scale, scale)
        return covariance

    @property
    def spread(self) -> float:
        """The relative error to expect from the noise and from what the sensors miss."""
        variance = max(np.trace(self.field_covariance), 0)
        return float(np.sqrt(variance / (variance + np.sum(np.abs(self.field) ** 2))))

    @cached_property
    def responses(self) -> np.ndarray:
        """The share of its predicted signal that each sensor reads: 0 if dead, −1 if reversed."""
        predicted, readings = self.predicted, self.readings
        changing = (predicted - predicted.mean(0)) * readings.present
        read = np.sum(changing.conj() * np.nan_to_num(readings.data), 0).real
        return read / (np.sum(np.abs(changing) ** 2, 0) + 1e-300)

    @cached_property
    def nonlinear_phase(self) -> float:
        """The radians by which the medium turns the field's peak."""
        return float(self.trajectory.turns.sum())

    @property
    def squares(self) -> float:
        """A measure of the residual by which fits of one record can be compared."""
        return float(np.mean(np.abs(self.residual)) ** 2)
