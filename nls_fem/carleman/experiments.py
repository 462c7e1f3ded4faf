"""Experiments on a finished reconstruction: a forward run, a probe, and draws of the noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from nls_fem.carleman.functional import Load
from nls_fem.carleman.solver import Factored
from nls_fem.discrete import band
from nls_fem.discrete.coverage import close
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.observation import Observation, WallFlux, flux_at
from nls_fem.discrete.resolution import mode_count
from nls_fem.discrete.solving import Task
from nls_fem.forward.model import Parameters
from nls_fem.forward.modes import Modes, modes_for
from nls_fem.forward.prediction import Predictor
from nls_fem.forward.split_step import split_step_for
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import OFF_WALL, Sensors
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.dense import real_columns
from nls_fem.linalg.ldl import SINGLE
from nls_fem.model.coefficients import is_there
from nls_fem.model.variation import Variation
from nls_fem.runtime.parallel import Crew

PROBE_WAVES = 60
# Of the data's typical frequency. The probe's error then follows the true one from 0.003 to 0.2;
# a slower probe misses the waves that circle past an observed hole.
PROBE_FREQUENCY = 1.5
# With a closely observed wall, a record this long in a potential this flat holds every wave.
AMPLE_DURATION, AMPLE_DEPTH = 0.15, 20.0
HIDING = 0.5  # e-foldings on the way from the middle to the wall, by which a damping hides a wave
SHORTER = 2.0  # the wavenumber of an error over that of the field, which is what a flux weighs
UNSEEN_OF_STAYING = 0.1  # the error for each share of the mass that stays; see the study `walls`


def readings_of(record: ScreenedData) -> np.ndarray:
    """Times × columns, as the functional's load takes them."""
    if record.data.wall_values is None:
        return record.values
    return np.hstack([record.values, record.wall_values().values])


class Experiments:
    """Experiments with one record, on its factored problem. Every method is collective."""

    def __init__(
        self,
        solver: Factored,
        sensors: Sensors,
        spectrum: Spectrum,
        predictor: Predictor,
        task: Task,
    ) -> None:
        self.solver, self.sensors, self.spectrum = solver, sensors, spectrum
        self.discrete, self.basis = solver.discrete, solver.basis
        self.record = spectrum.record.of(sensors.used)
        self._predictor, self._task = predictor, task

    def predict(
        self,
        initial: np.ndarray,
        task: str = "Checking the fit",
        q_factor: float = 1.0,
        drive: Callable[[float], np.ndarray] | None = None,
    ) -> np.ndarray:
        """What the sensors would read of a field: times × sensors."""
        parameters = self.solver.functional.equation.parameters
        q_factor *= float(parameters.get("q", 1.0))
        watch = partial(self._report, task)
        if set(parameters) - {"q"}:  # time steps on the mesh would not know these terms
            watch(0, 1)
            return self._in_modes(initial, parameters | {"q": np.array(q_factor)})
        return self._predictor(initial, self.observe, self.record.times, q_factor, watch, drive)

    def hidden_by_damping(self, initial: np.ndarray) -> float:
        """The share of a field beyond the band, if a fitted damping keeps that from the wall."""
        speed = 2 * math.sqrt(self.basis.band[1] - self.discrete.lowest)
        if self.solver.functional.equation.damping / speed < HIDING:
            return 0.0
        modes = self._modes
        energies = np.abs(modes.coefficients_of(initial)) ** 2
        return band.tail(modes.frequencies - modes.lowest, energies, modes.band_limit, band.OCTAVES)

    def _in_modes(self, initial: np.ndarray, parameters: Parameters) -> np.ndarray:
        modes, record = self._modes, self.record
        c = modes.coefficients_of(initial)
        sensors = modes.read_at(record.points, record.data.quantity, record.data.name)
        crew, duration = Crew(self.discrete.comm), self.basis.duration
        crew.services["modes"] = modes
        variation = Variation(self.discrete.domain, self.discrete.physics, modes.scales, duration)
        schedule, given = variation.schedule(), parameters | {"field": c}

        def run() -> np.ndarray:
            motion = split_step_for(modes.basis(crew), record.times, duration, given, schedule)[1]
            return real_columns(sensors, motion.value)

        return crew.lead(run)

    @cached_property
    def _modes(self) -> Modes:
        discrete, basis = self.discrete, self.basis
        band_limit = basis.band[1] - discrete.lowest
        return modes_for(self._task, discrete.scales, basis.duration, band_limit, lambda: discrete)

    @property
    def ample(self) -> bool:
        """Whether the observations are of a kind for which the probe has nothing to find."""
        lasting = (
            self.basis.duration >= AMPLE_DURATION
            and self.discrete.potential_quantiles[-1] < AMPLE_DEPTH
        )
        plain = self.record.data.quantity == "flux" and not is_there(self.discrete.physics.loss)
        plain &= (
            self.discrete.physics.is_isotropic
            and not self.solver.functional.equation.damping
            and self.discrete.domain is self.discrete.users_domain
        )
        return (
            lasting
            and plain
            and self.sensors.observed_fraction > 0.999
            and close(self.sensors, self.spectrum)
        )

    def noise_error(self, band_noise: float) -> float:
        """The relative error that noise leaves where the wall is amply observed.

        By Rellich's identity a mode's squared flux is in proportion to its eigenvalue. So each
        mode takes the noise of one degree of freedom, divided by that.
        """
        spectrum, domain, lowest = self.spectrum, self.discrete.domain, self.discrete.lowest
        frequencies = np.linspace(0, max(self.basis.band[1] - lowest, 10), 40)
        quantiles = self.discrete.potential_quantiles
        modes = np.diff([mode_count(domain, quantiles, limit) for limit in frequencies])
        mean = spectrum.mass_shares @ np.maximum(
            np.abs(spectrum.frequency - lowest), spectrum.resolution
        )
        freedoms = (frequencies[-1] / spectrum.resolution + 1) * len(self.record.points)
        return band_noise * float(
            np.sqrt(mean * np.sum(modes / np.maximum(frequencies[1:], 3)) / freedoms)
        )

    def probe_error(self, enough: float) -> float:
        """The relative error with which these sensors recover a known field that fills the domain.

        It is smooth and random, obeys the linear equation, and gets the data's noise. The solver
        stops once the error is under `enough`.
        """
        probe = self._probe()
        measured = self.record.values
        norm = self.discrete.norm
        signal = self.predict(probe, "Probing what the sensors can see", q_factor=0.0)
        gain = np.sqrt(np.nanmean(np.abs(measured) ** 2) / np.mean(np.abs(signal) ** 2))
        for u in self.solver.linear_iterates(self._load(gain * signal + self._noise(0))):
            error = norm(self.basis.at(u, 0.0) / gain - probe) / norm(probe)
            if error < enough:
                break
        return error

    def cauchy_error(self, u: np.ndarray) -> float:
        """The relative error that the noise leaves, and what stays unseen in the domain.

        A wave crosses this wall once. What has not left by the end was only seen from afar.
        """
        norm = self.discrete.norm
        size = norm(self.basis.at(u, 0.0))
        deviation = norm(self.deviation(u, 2))
        staying = norm(self.basis.at(u, self.basis.duration)) / size
        unseen = 1 - self.sensors.observed_fraction
        return math.hypot(
            deviation / size, UNSEEN_OF_STAYING * staying**2, math.sqrt(max(unseen, 0)) / 2
        )

    def echo(self, evolution: Polynomials) -> float:
        """The relative misfit of a run within a closed wall, over the relative error of its start.

        The error stays in the domain while the wave leaves, and its waves are the shorter ones.
        """
        times = np.linspace(0, evolution.duration, 30)
        norms = np.array([self.discrete.norm(evolution.at(t)) for t in times])
        return SHORTER * float(norms[0] / np.sqrt(np.mean(norms**2) + 1e-300))

    def deviation(self, u: np.ndarray, draws: int) -> np.ndarray:
        """The root mean square change of the initial field under fresh noise."""
        respond = self.solver.responses(u, self.load(), 0.1)
        squares = np.zeros(self.discrete.size)
        for draw in range(draws):
            self._report("Drawing noise", draw, draws)
            squares += np.abs(self.basis.at(respond(self.load(draw)), 0.0)) ** 2
        self._report("Drawing noise", draws, draws)
        return np.sqrt(squares / draws)

    def _report(self, task: str, done: int, total: int) -> None:
        self._task.progress(task, done, total, "")

    def load(self, draw: int | None = None) -> Load:
        """That of the record, perhaps with a numbered draw of fresh noise."""
        return self._load(readings_of(self.record) + (0 if draw is None else self._noise(draw)))

    def _load(self, readings: np.ndarray) -> Load:
        return self.solver.load(self.sensors, self.record.times, readings)

    def _noise(self, seed: int) -> np.ndarray:
        """The record's own noise with new phases, which keeps its size at each time and sensor."""
        samples = self.spectrum.noise_samples[:, self.sensors.used]
        if self.record.data.wall_values is not None:
            samples = np.hstack(
                [samples, Spectrum(self.record.wall_values(), self.spectrum.lowest).noise_samples]
            )
        quarter_turns = np.random.default_rng(seed).integers(4, size=samples.shape)
        noise = samples * np.array([1, 1j, -1, -1j])[quarter_turns]
        return np.where(np.isnan(readings_of(self.record)), np.nan, noise)

    @cached_property
    def observe(self) -> Observation:
        if self.discrete.physics.cauchy:
            return flux_at(
                self.discrete, *self.discrete.users_domain.wall.nearest(self.sensors.x)[:2]
            )
        if self.record.data.quantity == "flux":
            return WallFlux(self.discrete, self.sensors.facets, self.sensors.local, SINGLE)
        return PointValues(self.discrete.domain, self.discrete.space, self.sensors.x, OFF_WALL)

    def _probe(self) -> np.ndarray:
        discrete, random = self.discrete, np.random.default_rng(0)
        domain, lowest = discrete.domain, discrete.lowest
        wanted = PROBE_FREQUENCY * (self.spectrum.top(0.6) - lowest)
        frequency = max(min(wanted, (self.basis.band[1] - lowest) / 5), 10)
        waves = random.normal(size=(3, PROBE_WAVES)) * np.sqrt(2 * frequency / domain.dim)
        x = (discrete.x - domain.bounds.mean(0)) / domain.length
        field = np.exp(1j * x @ waves) @ np.exp(2j * np.pi * random.random((PROBE_WAVES, 1)))
        # Steps of the heat equation make it vanish smoothly at the wall and where V is high.
        smooth = discrete.inverse(
            discrete.mass + (discrete.stiffness - lowest * discrete.mass) / (8 * frequency)
        )
        for _ in range(8):
            field = smooth(discrete.constrained(discrete.pattern.multiply(discrete.mass, field)))
        return field[:, 0]
