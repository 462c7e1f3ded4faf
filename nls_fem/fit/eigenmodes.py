"""The engine for a narrow band: the domain's eigenmodes, in which a long record costs little."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from nls_fem.discrete import band
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.eigenmodes import window_for
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.resolution import dofs_for, mode_count, spare_misfit
from nls_fem.discrete.solving import Shot
from nls_fem.fit.cost import Ceiling, Cost, Workload
from nls_fem.fit.space import Engine, Probes, Shown, Space, through
from nls_fem.forward.basis import BEAT, WIDE_BEAT, Transform
from nls_fem.forward.model import Linearisation, Parameters, Part
from nls_fem.forward.modes import Modes, has_grid, modes_for
from nls_fem.forward.split_step import hats, split_step_for
from nls_fem.forward.terms import is_term
from nls_fem.geometry.domain import Domain
from nls_fem.linalg.dense import Matrix, times_real
from nls_fem.linalg.shares import LARGE
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.priors import spectral
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import LIBRARIES
from nls_fem.runtime.parallel import Crew, agreed
from nls_fem.settings.method import named
from nls_fem.settings.values import Choice

# Seconds for each product of the named sizes.
PER_DOF, PER_MODE_AND_DOF, PER_MODE_AND_FACTOR_ENTRY = 5e-5, 1.4e-7, 1e-9
PER_STEP_AND_ENTRY, PER_READING_AND_MODE, PER_CUBED_MODE = 4e-10, 2e-10, 6e-9
MOST_SHARING = 8  # ranks that speed up a product; more wait for their messages
DOFS_PER_POINT = 5  # of a grid on which the medium acts
GRIDDED_BYTES_PER_ENTRY = 16  # of the modes at the dofs, with a narrower band's beside them


@dataclass(frozen=True)
class Band:
    """A band limit, and the one that its mesh is made for. That is 0 for another solver's mesh."""

    limit: float
    meshed_for: float


@dataclass(frozen=True, eq=False)
class Portrait:
    """Coefficients are those of the stated equation's modes, with a first axis of components."""

    band: Band
    in_time: TimeBasis
    coefficients: np.ndarray  # modes × time modes
    covariance: np.ndarray  # summed over real and imaginary parts; or its diagonal


class Eigenmodes(Engine):
    """Keeps the latest meshes and modes, for later shots too.

    `inherited` is another solver's mesh, which is used for as long as it carries the band.
    """

    name = "eigenmodes"
    is_modal = True
    beat = BEAT
    gradients, blind_gradients = 30, 120

    def __init__(self, shot: Shot, inherited: Discretisation | None = None) -> None:
        super().__init__(shot)
        self._inherited = inherited
        self._scales, self._duration = shot.scales, shot.duration
        self._mesh = lru_cache(3)(self._new_mesh)
        self.modes = lru_cache(3)(self._new_modes)
        self.discrete = lru_cache(3)(self._new_discrete)
        self._first: Band | None = None

    def set_up(self, limit: float) -> tuple[Domain, dict[str, Choice]]:
        """Choose the first band and its mesh. Later shots keep it, if it is wide enough."""
        self._first = self.band(limit)
        return self._mesh(self._first.meshed_for)[0], self.choices(self._first)

    @property
    def first_discrete(self) -> Discretisation | None:
        return self.discrete(self._first.meshed_for) if self._first else None

    def for_shot(self, shot: Shot) -> Engine:
        same_clock = (shot.scales, shot.duration) == (self._scales, self._duration)
        if self.task.physics.varies_in_time and not same_clock:
            return type(self)(shot)
        self.shot = shot
        return self

    def cost(self, limit: float) -> Cost:
        task, coarse, duration = self.task, self.task.geometry.coarse, self._duration
        dofs = dofs_for(coarse, *band.mesh(task, limit, duration))
        modes = mode_count(coarse, self.shot.potential_quantiles, limit)
        work, ranks = Workload.of(self.shot, modes), coarse.comm.size
        unknown = modes * len(task.physics.system)
        windows = 0 if task.has_closed_modes else math.ceil(modes / window_for(coarse.dim, dofs))
        factor = factor_entries(coarse.dim, dofs) if windows else 0
        on_grid = task.has_closed_modes or has_grid(task)

        points = dofs / DOFS_PER_POINT if on_grid else dofs
        moves_freely = task.physics.is_linear and task.physics.is_uniform
        steps = 0 if moves_freely else work.runs * limit * duration / self.beat
        read = min(work.readings, 1000 * work.samples) if self.is_modal else work.readings
        gradient = modes * (PER_STEP_AND_ENTRY * steps * points + PER_READING_AND_MODE * read)
        gradient /= min(ranks, MOST_SHARING) if modes * points > LARGE else 1
        seconds = PER_DOF * dofs + self.usual_gradients * gradient
        if windows:
            per_mode = PER_MODE_AND_DOF * dofs + PER_MODE_AND_FACTOR_ENTRY * factor
            seconds += per_mode * modes * math.ceil(windows / ranks) / windows
        seconds += PER_CUBED_MODE * unknown**3 if self.is_modal else 0

        per_entry = GRIDDED_BYTES_PER_ENTRY if on_grid else band.BYTES_PER_ENTRY
        memory = LIBRARIES + (per_entry * modes + 8000) * dofs / ranks + 12 * factor + 5000 * dofs
        memory += (200 if self.is_modal else 120) * unknown**2 + 8 * work.stored
        memory += 200 * (work.samples * unknown + work.readings)
        memory += 24 * modes * work.readings / work.samples
        return Cost(dofs, modes, memory, seconds, max(windows, 1))

    def ceiling(self) -> Ceiling:
        limit = band.ceiling(self.task, self.shot)
        if limit > 0.99 * band.stated_limit(self.shot):
            return Ceiling(limit, "the given cutoff", f"Raise {named('cutoff')}.")
        if limit > 0.99 * band.carried_limit(self.shot):
            return _of_given_mesh(limit)
        return Ceiling(limit, "the time that more eigenmodes would take")

    def space(self, limit: float, crew: Crew, narrower: Space | None) -> Space:
        present = narrower.key if narrower else self._first
        if narrower is None and present is not None and limit <= present.limit:
            return self.space_in(present, crew)
        return self.space_in(crew.remote(self).band(limit, present), crew)

    def space_in(self, chosen: Band, crew: Crew) -> ModalSpace:
        crew.remote(self).hire(chosen)
        return ModalSpace(self, crew, chosen)

    def band(self, limit: float, narrower: Band | None = None) -> Band:
        """A band with this limit, on the mesh that there is if that carries it."""
        if narrower is None and self._inherited is None:
            return Band(limit, limit)
        present = narrower.meshed_for if narrower else 0.0
        carried = band.carries(*self._mesh(present), limit, self._duration)
        return Band(limit, present if agreed(self.task.geometry.comm, carried) else limit)

    def hire(self, chosen: Band) -> None:
        """Find a band's modes, and let them serve the crew."""
        assert self.crew is not None
        self.crew.services[chosen] = self.modes(chosen)

    def mesh(self, key: Band) -> tuple[Domain, fem.FunctionSpace]:
        discrete = self.discrete(key.meshed_for)
        return discrete.domain, discrete.space

    def choices(self, chosen: Band) -> dict[str, Choice]:
        """Those of the mesh, if it is this engine's own."""
        if not chosen.meshed_for:
            return {}
        domain, degree = self._mesh(chosen.meshed_for)
        top = (self.shot.lowest + chosen.limit) / self._scales.time
        return {
            "degree": Choice(degree, "resolves the band with the fewest dofs"),
            "size": Choice(domain.cell_size, f"resolves the modes up to {top:.4g}"),
        }

    def shown(self, portrait: Portrait) -> tuple[list[Shown], dict[str, Choice]]:
        modes = self.modes(portrait.band)
        discrete = modes.discrete
        components = []
        pairs = zip(portrait.coefficients, portrait.covariance, strict=True)
        for coefficients, covariance in pairs:
            evolution = Polynomials(portrait.in_time, times_real(modes.vectors, coefficients))
            std = _deviation(modes.vectors, covariance)
            components.append(Shown(discrete.domain, discrete.space, evolution, discrete, std))
        return components, self.choices(portrait.band)

    def _new_mesh(self, meshed_for: float) -> tuple[Domain, int]:
        if not meshed_for and self._inherited is not None:
            return self._inherited.users_domain, self._inherited.degree
        quantiles = self.shot.potential_quantiles
        return band.meshed(self.task, self._scales, self._duration, quantiles, meshed_for)

    def _new_discrete(self, meshed_for: float) -> Discretisation:
        if not meshed_for and self._inherited is not None:
            return self._inherited
        domain, degree = self._mesh(meshed_for)
        return Discretisation(domain, self.task.physics, degree, self._scales.start, self._duration)

    def _new_modes(self, chosen: Band) -> Modes:
        mesh = partial(self.discrete, chosen.meshed_for)
        modes = modes_for(self.task, self._scales, self._duration, chosen.limit, mesh)
        if len(modes.frequencies) < 2:
            raise InputError(f"The mesh or {named('cutoff')} leaves the second stage no modes.")
        return modes


class ManyEigenmodes(Eigenmodes):
    """The same for a wide band. The fit forms no matrix, so only time and memory end the band."""

    name = "many eigenmodes"
    is_modal = False
    beat = WIDE_BEAT
    plenty = 0.5
    gradients, blind_gradients = Engine.gradients, Engine.blind_gradients

    @property
    def error(self) -> float:
        return spare_misfit(self.task.method, self.task.geometry.coarse.dim)

    def ceiling(self) -> Ceiling:
        return _of_given_mesh(band.carried_limit(self.shot))


class ModalSpace(Space):
    """The eigenmodes of the equation with the terms `centre`.

    If those are not the stated equation's modes, `rotation` expands them in the stated ones.
    """

    def __init__(self, engine: Eigenmodes, crew: Crew, chosen: Band) -> None:
        super().__init__(engine, crew, chosen.limit)
        modes, coarse = engine.modes(chosen), engine.task.geometry.coarse
        self.key = chosen
        self._modes = crew.remote(modes)
        self.basis = replace(modes.basis(crew), beat=engine.beat, shares=self.shares)
        self.rotation: np.ndarray | None = None
        self.blocks, self.squares = self.basis.terms.blocks, self.basis.terms.frequencies
        axes = slice(coarse.dim) if coarse.is_flat else slice(None)
        self.bounds = coarse.bounds[:, axes] / coarse.length
        self.points = modes.x[:, axes] / coarse.length
        self.inside = np.ones(len(self.points), bool)
        self._read: dict[bytes, np.ndarray] = {}  # what sensors read of the stated modes

    @property
    def matrices(self) -> tuple[Matrix | Transform, Matrix | Transform]:
        return self.basis.values, self.basis.duals

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        values, duals = (matrix.full for matrix in self.matrices)  # type: ignore[union-attr]
        squares = np.einsum("nk,nk->n", values, values) + 1e-30
        return np.maximum(np.einsum("nk,nk->n", values, duals) / squares, 0).astype(float)

    def as_stated(self, rows: np.ndarray) -> np.ndarray:
        """Coefficients in the last axis, as [..., component, mode] of the stated equation."""
        each = rows.reshape(*rows.shape[:-1], self.components, -1)
        return each if self.rotation is None else each @ self.rotation.T

    def at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._modes.values_at(self.as_stated(c), x)

    def rates(self, parameters: Parameters) -> np.ndarray:
        return self.basis.terms.motion(parameters)[0].reshape(self.components, -1)

    def smoothed(self, energies: np.ndarray) -> np.ndarray:
        return (energies.reshape(self.components, -1) @ self._smoother.T).ravel()

    @cached_property
    def _smoother(self) -> np.ndarray:
        return spectral.smoother(self.squares)

    def propagator(self, times: np.ndarray, parameters: Parameters) -> tuple[Part, Linearisation]:
        schedule = self.schedule(parameters, times[-1])
        return split_step_for(self.basis, times, times[-1], parameters, schedule)

    def sensors(self, probes: Probes, weights: sparse.csr_array | None = None) -> Part:
        if (key := probes.points.tobytes() + probes.quantity.encode()) not in self._read:
            self._read[key] = self._modes.read_at(probes.points, probes.quantity, probes.name)
        matrix = _single(self._read[key])
        if weights is not None:
            matrix = _single(weights) @ matrix
        if self.rotation is not None:
            matrix = matrix @ _single(self.rotation)
        return through(matrix, self.shares)

    def centred(self, parameters: Parameters) -> tuple[Space, Parameters]:
        other = copy(self)
        other.centre = {name: value for name, value in parameters.items() if is_term(name)}
        if not other.centre:
            return other, parameters
        other.basis, turn = self.basis.centred(parameters)
        if turn is None:
            return other, parameters
        vars(other).pop("_smoother", None)  # the copy's cached one is for the old frequencies
        other.squares = other.basis.terms.frequencies
        other.rotation = turn if self.rotation is None else self.rotation @ turn
        c = parameters["field"].reshape(self.components, -1) @ turn
        return other, parameters | {"field": c.ravel()}

    def portrait(
        self, parameters: Parameters, deviations: np.ndarray, shift: np.ndarray
    ) -> Portrait:
        duration = self.engine.shot.duration
        path = self.propagator(np.array([duration]), parameters)[1].trajectory
        rates, knots = path.propagator.rates, path.propagator.knots
        turning = np.diff(path.global_phase) / np.diff(knots)
        low = -rates.imag.max() - 3 * turning.max(initial=0)
        high = -rates.imag.min() - turning.min(initial=0)
        if self.engine.task.physics.is_coupled:  # a general term may drive any frequency
            low -= (high - low) / 2
        basis = TimeBasis.covering(low, high, duration)
        times, project = basis.rule(2 * basis.size)
        phases = np.exp(np.outer(times, rates + 1j * basis.carrier))
        envelope = (hats(knots, times) @ path.sweep.envelopes) * phases
        coefficients = basis.starting_at(times_real(project.T, envelope).T, parameters["field"])
        if len(deviations) < self.size:  # a few draws tell only a smooth diagonal
            variances = self.smoothed(np.sum(np.abs(deviations) ** 2, axis=0))
            covariance = variances.reshape(self.components, -1)
        else:
            parts = self.as_stated(np.vstack([deviations.real, deviations.imag])).swapaxes(0, 1)
            covariance = np.array([own.T @ own for own in parts])
        stated = self.as_stated(coefficients.T).transpose(1, 2, 0)
        return Portrait(self.key, basis, stated, covariance)


def _single(matrix: Any) -> Any:
    return matrix.astype("c8" if np.iscomplexobj(matrix) else "f4", copy=False)


def _of_given_mesh(limit: float) -> Ceiling:
    return Ceiling(limit, "the given mesh", f"Take a smaller {named('size')}.")


def _deviation(vectors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard deviation at the dofs, from the modes' covariance or from its diagonal."""
    if covariance.ndim == 1:
        return np.sqrt(np.einsum("nk,nk,k->n", vectors, vectors, covariance))
    single = vectors.astype("f4")
    scale = covariance.max() or 1.0
    variance = np.einsum("nk,nk->n", single @ (covariance / scale).astype("f4"), single)
    return np.sqrt(scale * np.maximum(variance, 0, dtype=float))
