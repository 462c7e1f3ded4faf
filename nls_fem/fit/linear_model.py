"""Starts for a fit in eigenmodes from the linear equation, with or without phases and gains."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from nls_fem.fit.information import linear_information
from nls_fem.fit.posterior import distance
from nls_fem.fit.problem import Problem
from nls_fem.fit.readings import Readings
from nls_fem.forward.split_step import exponentials
from nls_fem.instrument.faults import SERIES
from nls_fem.linalg.dense import real_columns, times_real
from nls_fem.priors import spectral
from nls_fem.settings.thresholds import DIFFERENT

NONLINEAR_SHARE = 0.1  # of the readings: what the linear equation is taken to miss
RELAXATION = 0.85  # Luke's β
REFLECTIONS, PROJECTIONS = 200, 40
MOST_TIMES, MOST_SENSORS = 200, 96  # of a series, for phase retrieval


class LinearModel:
    """The first so many samples of one set, as the linear equation would give them."""

    def __init__(self, problem: Problem, readings: Readings, samples: int) -> None:
        space = problem.space
        self.sensors = readings.matrix * problem.amplitude(readings, {})
        self.part = readings.part
        self.frequencies = space.squares
        self.times = readings.times[:samples]
        self.phases = exponentials(self.times, space.rates(space.centre)[readings.component])
        self.present = readings.present[:samples]
        levels = readings.own(problem.neutral(np.zeros(0)))
        values = readings.data[:samples] - levels.get("offsets", 0.0)
        if "background" in levels:
            values = values - levels["background"][:samples, :1]
        self.values = values * self.present
        size = float(np.sqrt(np.mean(np.abs(self.values) ** 2)))
        self.weights = 1 / (readings.noise**2 + (NONLINEAR_SHARE * size) ** 2)
        self.weights[readings.suspected | self._silent(readings.noise)] *= 1e-4
        # A real part is half the signal, and half its conjugate, which lies outside the band.
        self._doubling = 2 if self.part == "real" else 1
        power = size**2 * self._doubling
        if self.part == "intensity":
            power = float(np.mean(np.abs(self.values)))
        shares = spectral.falling(space.squares)
        of_sensors = np.mean(np.abs(self.sensors) ** 2 @ shares)
        of_unit_mass = of_sensors * np.mean(np.abs(self.phases[:, 0]) ** 2)
        self.prior = shares * power / of_unit_mass

    def _silent(self, noise: np.ndarray) -> np.ndarray:
        """Sensors that read noise alone. The fit admits them again if that is all they should."""
        power = np.mean(np.abs(self.values) ** 2, axis=0)
        return (power < 1.5 * noise**2) & (np.median(power) > 10 * noise**2)

    def temper(self) -> None:
        """Lower the weights to suit a model that may be far off.

        What it misses lies in the band, so it does not average out over samples as noise does.
        """
        beats = np.ptp(self.frequencies) * np.ptp(self.times) / (2 * np.pi) + 1
        patterns = np.linalg.matrix_rank(self.sensors, 0.01 * np.abs(self.sensors).max())
        repeats = max(self.present.sum() / (beats * patterns), 1)
        noise_only = self.weights
        for _ in range(2):
            c = self.field(np.ones(len(noise_only)))
            signal = real_columns(self.sensors, self.phases * c)
            predicted = signal.real if self.part == "real" else signal
            residual = (predicted - self.values) * self.present
            excess = max(np.mean(np.abs(residual) ** 2 * noise_only) - 1, 0)
            self.weights = noise_only / (1 + repeats * excess)
            del self._loads, self._solve  # which were cached under the old weights

    def field(self, gains: np.ndarray) -> np.ndarray:
        """The most probable coefficients, from complex readings or real parts."""
        return self._solve(self._loads @ (gains.conj() / (np.abs(gains) ** 2 + 1e-100)))

    def gains(self) -> np.ndarray:
        """Those that make the readings most like a wave's, whatever their phases."""
        agreement, power = self._agreement
        top = len(power) - 1
        _, vectors = linalg.eigh(agreement, np.diag(power), subset_by_index=[top, top])
        inverse = vectors[:, 0]
        size = np.clip(np.abs(inverse) / np.median(np.abs(inverse)), 0.3, 3)
        gains = np.exp(-1j * np.angle(inverse)) / size
        return gains / np.abs(gains).mean() / np.exp(1j * np.angle(gains.sum()))

    def reversed(self) -> np.ndarray:
        """Signs, with −1 for the minority of sensors that oppose what the others predict."""
        agreement = self._agreement[0].real
        agreement = agreement - np.diag(agreement.diagonal())
        signs = np.ones(len(agreement))
        while (support := signs * (agreement @ signs)).min() < -0.05 * np.median(np.abs(support)):
            signs[support.argmin()] *= -1
        return signs if signs.sum() >= 0 else -signs

    @cached_property
    def _loads(self) -> np.ndarray:
        """What each sensor adds to the normal equations' right-hand side: modes × sensors."""
        projected = self.phases.conj().T @ self.values
        return projected * self.sensors.conj().T * self.weights * self._doubling

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        information = linear_information(self.sensors, self.phases, self.weights * self.present)
        return partial(linalg.cho_solve, linalg.cho_factor(information + np.diag(1 / self.prior)))

    @cached_property
    def _agreement(self) -> tuple[np.ndarray, np.ndarray]:
        """The quadratic forms, in one over the gains, of what a wave explains and of all."""
        power = self.weights * np.sum(np.abs(self.values) ** 2, axis=0) * self._doubling
        return self._loads.conj().T @ self._solve(self._loads), power + 1e-9 * power.mean()

    def retrieve(self, seeds: range) -> list[tuple[float, np.ndarray]]:
        """Coefficients from intensities, by relaxed averaged reflections from seeded starts.

        They alternate between the signals of the measured modulus and those that a wave can give.
        They end early once all starts have met.
        Each comes with its relative misfit, and the best first.
        """
        times = slice(None, None, len(self.phases) // MOST_TIMES + 1)
        some = np.flatnonzero(self.weights > 0.2 * np.median(self.weights))
        if len(self.phases) >= SERIES:
            some = some[:: len(some) // MOST_SENSORS + 1]
        light = np.maximum(self.values[times][:, some].T, 0)  # a background may be negative
        modulus = np.sqrt(light, dtype=float)
        size = np.sqrt(np.mean(modulus**2))
        missing = ~self.present[times][:, some].T
        phases = self.phases[times]
        sensors = self.sensors[some] / size
        root = np.sqrt(self.prior)
        information = linear_information(sensors * root, phases, np.ones(modulus.shape[::-1]))
        solve = linalg.inv(information + 0.05 * np.eye(len(root))).astype("c8")
        scaled = (sensors.real * root).astype("f4")
        waves = phases.T.astype("c8")[:, None]
        modulus = (modulus / size).astype("f4")[:, None]
        gaps = missing[:, None] if missing.any() else None

        def signal_of(c: np.ndarray) -> np.ndarray:
            """[sensor, start, time], from [mode, start]."""
            return times_real(scaled, c[..., None] * waves)

        def nearest(signal: np.ndarray) -> np.ndarray:
            return solve @ np.einsum("kst,kt->ks", times_real(scaled.T, signal), waves[:, 0].conj())

        def measured(signal: np.ndarray) -> np.ndarray:
            fitted = signal * (modulus / (np.abs(signal) + np.float32(1e-12)))
            return fitted if gaps is None else np.where(gaps, signal, fitted)

        draws = [np.random.default_rng(seed).normal(size=2 * len(root)) for seed in seeds]
        signal = signal_of(np.array(draws).view(complex).T.astype("c8") * np.float32(0.7))
        for count in range(REFLECTIONS):
            right = measured(signal)
            if count % 10 == 9 and _have_met(nearest(right).T * root):
                break
            signal += signal_of(nearest(2 * right - signal))
            signal *= RELAXATION
            signal += (1 - 2 * RELAXATION) * right
        for _ in range(PROJECTIONS):
            c = nearest(measured(signal))
            signal = signal_of(c)
        misfits = np.sqrt(np.mean(np.abs(measured(signal) - signal) ** 2, axis=(0, 2)))
        return [(float(misfits[k]), c[:, k] * root) for k in np.argsort(misfits)]


def _have_met(fields: np.ndarray) -> bool:
    return all(distance(fields[0], other) < DIFFERENT / 2 for other in fields[1:])
