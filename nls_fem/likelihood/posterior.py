"""A finished fit, and what its information says of the field's uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.instrument.residuals import Misfit
from nls_fem.likelihood.flow import ANGLE
from nls_fem.likelihood.readings import Guess, Readings, Trial


@dataclass(frozen=True, eq=False)
class Fit:
    """The most probable guess, and the Gaussian that approximates the posterior about it."""

    model: Readings
    trial: Trial
    prior: np.ndarray  # each mode's variance
    covariance: np.ndarray  # of the model's real unknowns
    variance: np.ndarray  # of each reading's noise
    weights: np.ndarray
    misfit: Misfit
    changes: list[float]  # of the field in each round, relative
    misfits: list[float]
    settled: bool

    @property
    def guess(self) -> Guess:
        return self.trial.guess

    @property
    def phase_known(self) -> bool:
        return self.model.part != "intensity" and "gains" not in self.model.unknown

    @cached_property
    def field_covariance(self) -> np.ndarray:
        """That of c's real and imaginary parts, without an overall phase that cannot be known."""
        covariance = self.covariance[self.model.field, self.model.field]
        if not self.phase_known:
            turn = (1j * self.guess.c).view(float) / np.linalg.norm(self.guess.c)
            covariance = covariance - np.outer(turn, turn @ covariance)
            covariance = covariance - np.outer(covariance @ turn, turn)
        if self.misfit.colour:  # the weights hold the noise's mean over the band
            frequency, level = self.misfit.colour
            own = np.interp(self.model.flow.modal.frequencies, frequency, level)
            scale = np.repeat(np.sqrt(np.maximum(own / level.mean(), 0.3)), 2)
            covariance = covariance * np.outer(scale, scale)
        return covariance

    @property
    def spread(self) -> float:
        """The relative error to expect from the noise and from what the sensors miss."""
        variance = max(np.trace(self.field_covariance), 0)
        return float(np.sqrt(variance / (variance + np.sum(np.abs(self.guess.c) ** 2))))

    @cached_property
    def responses(self) -> np.ndarray:
        """The share of its predicted signal that each sensor reads: 0 if dead, −1 if reversed."""
        predicted, model = self.trial.predicted, self.model
        changing = (predicted - predicted.mean(0)) * model.present
        read = np.sum(changing.conj() * np.nan_to_num(model.data), 0).real
        return read / (np.sum(np.abs(changing) ** 2, 0) + 1e-300)

    @cached_property
    def turning(self) -> float:
        """The radians by which the nonlinear term and the stirring turn the field's peak."""
        flow = self.model.flow
        return float(ANGLE * flow.demand(self.trial.path) @ flow.steps)

    @property
    def squares(self) -> float:
        """A measure of the residual by which fits of one record can be compared."""
        return float(np.mean(np.abs(self.trial.residual)) ** 2)
