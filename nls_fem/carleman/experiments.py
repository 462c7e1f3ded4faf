"""Experiments on a finished reconstruction: a forward run, a probe, and draws of the noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.carleman.solver import Factored
from nls_fem.discrete.observation import WallFlux
from nls_fem.forward.planning import nonlinear_potential
from nls_fem.forward.schemes import Splitting, march
from nls_fem.instrument.sensors import Sensors
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.instrument.splines import TimeSplines
from nls_fem.runtime.parallel import Progress, largest

PROBE_WAVES = 60
# Of the data's typical frequency. The probe's error then follows the true one from 0.003 to 0.2;
# a slower probe misses the waves that circle past an observed hole.
PROBE_FREQUENCY = 1.5
PROBE_ENOUGH = 0.03  # an error that needs no further steps to be harmless


@dataclass(frozen=True, eq=False)
class Fit:
    """The flux that the recovered field would send, against the measured one."""

    predicted: np.ndarray  # times × used sensors, scaled
    misfit: float  # root mean square, relative to the data's
    band_misfit: float  # the same within the resolved band, where most noise has averaged out


class Experiments:
    """Experiments with one record, on its factored problem. Every method is collective."""

    def __init__(
        self, solver: Factored, sensors: Sensors, spectrum: Spectrum, progress: Progress
    ) -> None:
        self.solver, self.sensors, self.spectrum = solver, sensors, spectrum
        self.progress = progress
        self.discrete, self.basis, self.times = solver.discrete, solver.basis, spectrum.record.times
        self._steppers: dict[int, Splitting] = {}

    @cached_property
    def measured(self) -> np.ndarray:
        return self.spectrum.record.flux[:, self.sensors.used]

    def fit(self, initial: np.ndarray) -> Fit:
        predicted = self._predict(initial, "Checking the fit", linear=False)
        gap = predicted - self.measured
        return Fit(predicted, _rms(gap) / _rms(self.measured), self._in_band(gap))

    @cached_property
    def band_noise(self) -> float:
        """The misfit within the band that noise alone would leave."""
        return self._in_band(self._noise(0))

    def _in_band(self, readings: np.ndarray) -> float:
        sizes = [
            np.linalg.norm(self.basis.project(self.times, f)) for f in (readings, self.measured)
        ]
        return float(sizes[0] / sizes[1])

    @property
    def ample(self) -> bool:
        """Whether the observations are of a kind for which the probe has nothing to find."""
        depth = largest(self.discrete.comm, self.discrete.potential) - self.discrete.lowest
        closely = self.sensors.observed_fraction > 0.999 and self.sensors.spacing < 0.15
        return closely and self.basis.duration >= 0.15 and depth < 20 and self.band_noise < 0.2

    def probe_error(self) -> float:
        """The relative error with which these sensors recover a known field that fills the domain.

        It is smooth and random, obeys the linear equation, and gets the data's noise.
        """
        probe = self._probe()
        flux = self._predict(probe, "Probing what the sensors can see", linear=True)
        gain = _rms(self.measured) / _rms(flux)
        readings = np.where(np.isnan(self.measured), np.nan, gain * flux + self._noise(0))
        for u in self.solver.linear_iterates(self._load(readings)):
            error = self.discrete.norm(self.basis.at(u, 0.0) / gain - probe) / self.discrete.norm(
                probe
            )
            if error < PROBE_ENOUGH:
                break
        return error

    def deviation(self, u: np.ndarray, draws: int) -> np.ndarray:
        """The root mean square change of the initial field under fresh noise."""
        respond = self.solver.responses(u, self._load(self.measured), 0.1)
        squares = np.zeros(self.discrete.size)
        for draw in range(draws):
            self.progress("Drawing noise", draw, draws, "")
            squares += np.abs(self.basis.at(respond(self._load(self._noise(draw))), 0.0)) ** 2
        self.progress("Drawing noise", draws, draws, "")
        return np.sqrt(squares / draws)

    def _load(self, readings: np.ndarray) -> np.ndarray:
        return self.sensors.load(self.basis.project(self.times, readings))

    def _noise(self, seed: int) -> np.ndarray:
        """The record's own noise with new phases, which keeps its size at each time and sensor."""
        samples = self.spectrum.noise_samples[:, self.sensors.used]
        quarter_turns = np.random.default_rng(seed).integers(4, size=samples.shape)
        noise = samples * np.array([1, 1j, -1, -1j])[quarter_turns]
        return np.where(np.isnan(self.measured), np.nan, noise)

    @cached_property
    def _flux(self) -> WallFlux:
        return WallFlux(self.discrete, self.sensors.facets, self.sensors.local)

    def _predict(self, initial: np.ndarray, task: str, linear: bool) -> np.ndarray:
        basis = self.basis
        reach = 2 * basis.cutoff  # radians by which the band's edge turns against the carrier
        steps = max(1.5 * reach, (reach**5 / 720 / 0.03) ** 0.25, 60)
        if not linear:
            turning = nonlinear_potential(self.discrete, initial, basis.duration) * basis.duration
            steps = float(np.clip(turning / 0.04, steps, 8 * steps))
        count = math.ceil(steps)
        if count not in self._steppers:
            self._steppers[count] = Splitting(
                self.discrete, basis.duration / count, basis.carrier, "nls_fem_check_", None
            )
        stepper = self._steppers[count]
        stepper.linear = linear
        batches = []
        for n, _, readings in march(stepper, self._flux, stepper.prepare(initial, passes=1), count):
            self.progress(task, n, count, "")
            batches += [] if readings is None else [readings]
        flux = np.concatenate(batches)
        splines = TimeSplines(basis.duration, 2 * count)
        coefficients = splines.fit(
            np.arange(count + 1) * stepper.step, np.nan_to_num(flux), basis.carrier
        )
        return (
            splines.values(self.times)
            @ coefficients
            * np.exp(-1j * basis.carrier * self.times)[:, None]
        )

    def _probe(self) -> np.ndarray:
        discrete, random = self.discrete, np.random.default_rng(0)
        wanted = PROBE_FREQUENCY * (self.spectrum.top(0.6) - discrete.lowest)
        frequency = max(min(wanted, (self.basis.band[1] - discrete.lowest) / 5), 10)
        waves = random.normal(size=(3, PROBE_WAVES)) * np.sqrt(2 * frequency / discrete.domain.dim)
        x = (discrete.x - discrete.domain.bounds.mean(0)) / discrete.domain.length
        field = np.exp(1j * x @ waves) @ np.exp(2j * np.pi * random.random((PROBE_WAVES, 1)))
        # Steps of the heat equation make it vanish smoothly at the wall and where V is high.
        smooth = discrete.inverse(
            discrete.mass + (discrete.stiffness - discrete.lowest * discrete.mass) / (8 * frequency)
        )
        for _ in range(8):
            field = smooth(discrete.constrained(discrete.pattern.multiply(discrete.mass, field)))
        return field[:, 0]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values.real**2 + values.imag**2)))
