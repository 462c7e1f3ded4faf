"""Experiments on a finished reconstruction: a forward run, a probe, and draws of the noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from nls_fem.carleman.component import Component
from nls_fem.carleman.functional import Load
from nls_fem.carleman.picard import TIGHT, Iterate
from nls_fem.discrete import band
from nls_fem.discrete.coverage import close
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.observation import Observation, WallFlux, flux_at
from nls_fem.forward.model import Parameters
from nls_fem.forward.modes import Modes, modes_for
from nls_fem.forward.split_step import split_step_for
from nls_fem.geometry.points import PointValues
from nls_fem.instrument.sensors import OFF_WALL
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.linalg.dense import real_columns
from nls_fem.linalg.ldl import SINGLE
from nls_fem.model.coefficients import is_there
from nls_fem.model.variation import Variation
from nls_fem.runtime.parallel import Crew

DRAW_TOLERANCE, DRAW_STEPS = 0.1, 20  # of the Picard iteration for a draw of the noise
PROBE_WAVES = 60
PROBE_SOLVES = 3  # at most
# Of the data's typical frequency. The probe's error then follows the true one from 0.003 to 0.2;
# a slower probe misses the waves that circle past an observed hole.
PROBE_FREQUENCY = 1.5
# With a closely observed wall, a record this long in a potential this flat holds every wave.
AMPLE_DURATION, AMPLE_DEPTH = 0.15, 20.0
HIDING = 0.5  # e-foldings on the way from the middle to the wall, by which a damping hides a wave
SHORTER = 2.0  # the wavenumber of an error over that of the field, which is what a flux weighs
UNSEEN_OF_STAYING = 0.1  # the error for each share of the mass that stays; see the study `walls`


class Experiments:
    """Experiments with one record, on its factored problem. Every method is collective."""

    def __init__(self, component: Component, spectrum: Spectrum) -> None:
        self.plan, self.solver, self.sensors = component.plan, component.factored, component.sensors
        self.discrete, self.basis = self.solver.discrete, self.solver.basis
        self.spectrum = spectrum
        self.record = spectrum.record.of(self.sensors.used)
        self._predictor = component.predictor
        self._band_limit = self.basis.band[1] - self.discrete.lowest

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
        speed = 2 * math.sqrt(self._band_limit)
        if self.solver.functional.equation.damping / speed < HIDING:
            return 0.0
        modes = self._modes
        energies = np.abs(modes.coefficients_of(initial)) ** 2
        return band.tail(modes.frequencies - modes.lowest, energies, modes.band_limit, band.OCTAVES)

    def _in_modes(self, initial: np.ndarray, parameters: Parameters) -> np.ndarray:
        discrete, modes, record = self.discrete, self._modes, self.record
        duration = self.basis.duration
        given = parameters | {"field": modes.coefficients_of(initial)}
        sensors = modes.read_at(record.points, record.data.quantity, record.data.name)
        schedule = Variation(discrete.domain, discrete.physics, modes.scales, duration).schedule()
        crew = Crew(discrete.comm)
        crew.services["modes"] = modes

        def run() -> np.ndarray:
            motion = split_step_for(modes.basis(crew), record.times, duration, given, schedule)[1]
            return real_columns(sensors, motion.value)

        return crew.lead(run)

    @cached_property
    def _modes(self) -> Modes:
        task, discrete, duration = self.plan.task, self.discrete, self.basis.duration
        return modes_for(task, discrete.scales, duration, self._band_limit, lambda: discrete)

    @property
    def ample(self) -> bool:
        """Whether the observations are of a kind for which the probe has nothing to find."""
        discrete = self.discrete
        return (
            self.basis.duration >= AMPLE_DURATION
            and discrete.potential_quantiles[-1] < AMPLE_DEPTH
            and self.record.data.quantity == "flux"
            and not is_there(discrete.physics.loss)
            and discrete.physics.is_isotropic
            and not self.solver.functional.equation.damping
            and discrete.domain is discrete.users_domain
            and self.sensors.observed_fraction > 0.999
            and close(self.sensors, self.spectrum)
        )

    def probe_error(self, enough: float) -> float:
        """The relative error with which these sensors recover a known field that fills the domain.

        It is smooth and random, obeys the linear equation, and gets the data's noise. The solver
        stops once the error is under `enough`.
        """
        probe = self._probe()
        solver, norm = self.solver, self.discrete.norm
        signal = self.predict(probe, "Probing what the sensors can see", q_factor=0.0)
        gain = np.sqrt(np.nanmean(np.abs(self.record.values) ** 2) / np.mean(np.abs(signal) ** 2))
        load = solver.load(self.sensors, self.record.times, gain * signal + self._noise(0))
        u = solver.zeros()
        solver.krylov.forget()
        for _ in range(PROBE_SOLVES):
            step = solver.krylov.solve(-solver.gradient(u, load, 0.0)[0], TIGHT)
            u = u + step.x
            error = norm(self.basis.at(u, 0.0) / gain - probe) / norm(probe)
            if error < enough or step.exhausted:
                break
        return error

    def cauchy_error(self, u: np.ndarray) -> float:
        """The relative error that the noise leaves, and what stays unseen in the domain.

        A wave crosses this wall once. What has not left by the end was only seen from afar.
        """
        norm = self.discrete.norm
        size = norm(self.basis.at(u, 0.0))
        from_noise = norm(self.deviation(u, 2)) / size
        staying = norm(self.basis.at(u, self.basis.duration)) / size
        unobserved = max(1 - self.sensors.observed_fraction, 0)
        return math.hypot(from_noise, UNSEEN_OF_STAYING * staying**2, math.sqrt(unobserved) / 2)

    def echo(self, evolution: Polynomials) -> float:
        """The relative misfit of a run within a closed wall, over the relative error of its start.

        The error stays in the domain while the wave leaves, and its waves are the shorter ones.
        """
        times = np.linspace(0, evolution.duration, 30)
        norms = np.array([self.discrete.norm(evolution.at(t)) for t in times])
        return SHORTER * float(norms[0] / np.sqrt(np.mean(norms**2) + 1e-300))

    def deviation(self, u: np.ndarray, draws: int) -> np.ndarray:
        """The root mean square change of the initial field under fresh noise."""
        solver = self.solver
        # This is subtracted, so that U's own error does not count as a change.
        left_at_u = solver.gradient(u, self.load(), 1.0)[0]

        def gradient(noisy: Load, change: np.ndarray, _: float) -> tuple[np.ndarray, float]:
            g, residual = solver.gradient(u + change, noisy, 1.0)
            return g - left_at_u, residual

        squares = np.zeros(self.discrete.size)
        for draw in range(draws):
            self._report("Drawing noise", draw, draws)
            change = Iterate(np.zeros_like(u))
            noisy_gradient = partial(gradient, self.load(draw))
            solver.picard.run(noisy_gradient, change, DRAW_TOLERANCE, DRAW_STEPS)
            squares += np.abs(self.basis.at(change.u, 0.0)) ** 2
        self._report("Drawing noise", draws, draws)
        return np.sqrt(squares / draws)

    def _report(self, task: str, done: int, total: int) -> None:
        self.plan.task.progress(task, done, total, "")

    def load(self, draw: int | None = None) -> Load:
        """That of the record, perhaps with a numbered draw of fresh noise."""
        noise = 0 if draw is None else self._noise(draw)
        return self.solver.load(self.sensors, self.record.times, self._readings() + noise)

    def _readings(self) -> np.ndarray:
        """Times × columns, as the functional's load takes them."""
        if self.record.data.wall_values is None:
            return self.record.values
        return np.hstack([self.record.values, self.record.wall_values().values])

    def _noise(self, seed: int) -> np.ndarray:
        """The record's own noise with new phases, which keeps its size at each time and sensor."""
        samples = self.spectrum.noise_samples[:, self.sensors.used]
        if self.record.data.wall_values is not None:
            of_values = Spectrum(self.record.wall_values(), self.spectrum.lowest)
            samples = np.hstack([samples, of_values.noise_samples])
        quarter_turns = np.random.default_rng(seed).integers(4, size=samples.shape)
        noise = samples * np.array([1, 1j, -1, -1j])[quarter_turns]
        return np.where(np.isnan(self._readings()), np.nan, noise)

    @cached_property
    def observe(self) -> Observation:
        if self.discrete.physics.cauchy:
            facets, local, _ = self.discrete.users_domain.wall.nearest(self.sensors.x)
            return flux_at(self.discrete, facets, local)
        if self.record.data.quantity == "flux":
            return WallFlux(self.discrete, self.sensors.facets, self.sensors.local, SINGLE)
        return PointValues(self.discrete.domain, self.discrete.space, self.sensors.x, OFF_WALL)

    def _probe(self) -> np.ndarray:
        discrete, domain, lowest = self.discrete, self.discrete.domain, self.discrete.lowest
        random = np.random.default_rng(0)
        wanted = PROBE_FREQUENCY * (self.spectrum.top(0.6) - lowest)
        frequency = max(min(wanted, self._band_limit / 5), 10)
        waves = random.normal(size=(3, PROBE_WAVES)) * np.sqrt(2 * frequency / domain.dim)
        x = (discrete.x - domain.bounds.mean(0)) / domain.length
        field = np.exp(1j * x @ waves) @ np.exp(2j * np.pi * random.random((PROBE_WAVES, 1)))
        # Steps of the heat equation make it vanish smoothly at the wall and where V is high.
        heat = (discrete.stiffness - lowest * discrete.mass) / (8 * frequency)
        smooth = discrete.inverse(discrete.mass + heat)
        for _ in range(8):
            field = smooth(discrete.constrained(discrete.pattern.multiply(discrete.mass, field)))
        return field[:, 0]
