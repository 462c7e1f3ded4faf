"""The engine for a wide band on a box, and for open space: sines, cosines or plane waves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy  # which loads ndimage on first use
from dolfinx import fem
from scipy import fft, sparse

from nls_fem.discrete.evolution import Waves
from nls_fem.discrete.probes import BoxProbes, probes_of
from nls_fem.discrete.solving import Shot
from nls_fem.discrete.waves import Axis, Interpolation, grid_points, squared_wavenumbers
from nls_fem.fit.box import box_for
from nls_fem.fit.canvas import canvas
from nls_fem.fit.cost import Cost, Workload
from nls_fem.fit.space import Engine, Probes, Shown, Space, through
from nls_fem.forward.basis import WIDE_BEAT, Basis, Transform
from nls_fem.forward.model import Linearisation, Parameters, Part, chained, composed, linear
from nls_fem.forward.pixels import pixels
from nls_fem.forward.split_step import MOST_STEPS, split_step_for
from nls_fem.forward.terms import Coefficients, Terms, Values
from nls_fem.forward.unknowns import Block
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.points import in_3d
from nls_fem.linalg.dense import Kronecker
from nls_fem.model.coefficients import real_and_finite
from nls_fem.model.physics import Physics
from nls_fem.runtime.memory import LIBRARIES
from nls_fem.runtime.parallel import Crew
from nls_fem.settings.values import Choice

FEW_MODES = 320  # along all axes together, up to which matrices beat fast transforms
OVERSAMPLING = 1.25  # points for each mode; the band's edge holds too little of a field to alias
SMOOTHING = 2.0  # modes, over which the squared moduli of coefficients are averaged
SHOWN = 0.02  # of the field may be too fine for the mesh that shows it
CACHED_VALUES = 2e7  # of the coefficients that vary in time


@dataclass(frozen=True, eq=False)
class Portrait:
    """Arrays have a first axis of components."""

    axes: Sequence[Axis]
    motion: Any
    variance: np.ndarray  # on the even grid of the box


@dataclass(frozen=True, eq=False)
class Motion:
    """The motion of a box's modes, as `Waves` takes it, and the finest wave for a mesh."""

    rates: np.ndarray
    knots: np.ndarray
    envelopes: np.ndarray
    wavenumber: float


class Transforms(Engine):
    name = "transforms"

    def __init__(self, shot: Shot, on_mesh: bool = False) -> None:
        super().__init__(shot)
        self.box = box_for(shot, on_mesh)

    def cost(self, limit: float) -> Cost:
        modes = math.prod(axis.modes for axis in self.box.axes(limit))
        work, physics = Workload.of(self.shot, modes), self.task.physics
        steps = min(max(limit * self.shot.duration / WIDE_BEAT, 8), MOST_STEPS) * work.runs
        if physics.is_uniform and physics.is_linear and not self.box.absorbs:
            steps = 0
        elif physics.is_coupled:
            steps *= 4
        gradient = 1e-7 * (work.samples * modes + work.readings) + 2e-7 * steps * modes
        gradient += 2e-10 * work.scattered * modes
        sensing = 150 * work.samples + 24 * work.scattered / work.samples
        memory = LIBRARIES + 200 * work.readings + 8 * work.stored
        memory += modes * (500 + sensing + 400 * steps)
        return Cost(0, modes, memory, self.usual_gradients * gradient)

    def space(self, limit: float, crew: Crew, narrower: Space | None) -> Space:
        return BoxSpace(self, crew, limit)

    def inside(self, x: np.ndarray) -> np.ndarray:
        return np.ones(len(x), bool)

    def placed(self, probes: Probes) -> BoxProbes:
        return probes_of(self.task, probes.points, probes.quantity, probes.name)

    def mesh(self, key: float) -> tuple[Domain, fem.FunctionSpace]:
        length = self.shot.scales.length
        return canvas(self.task, self.box.window * length, math.sqrt(key) / length)[:2]

    def shown(self, portrait: Portrait) -> tuple[list[Shown], dict[str, Choice]]:
        length, motion = self.shot.scales.length, portrait.motion
        window = self.box.window * length
        domain, space, size = canvas(self.task, window, motion.wavenumber / length)
        axes = [replace(a, low=a.low * length, length=a.length * length) for a in portrait.axes]
        components = []
        parts = zip(motion.rates, motion.envelopes, self._std(portrait, space), strict=True)
        for rates, envelopes, std in parts:
            waves = Waves(axes, rates, motion.knots, envelopes, self.shot.duration, window, space)
            components.append(Shown(domain, space, waves, None, std))
        return components, self._choices(space, size, "shows")

    def _std(self, portrait: Portrait, space: fem.FunctionSpace) -> list[np.ndarray]:
        """Each component's standard deviation at a space's dofs."""
        axes, window = portrait.axes, self.box.window
        x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, : len(axes)]
        x = x / self.shot.scales.length
        within = np.all((x >= window[0] - 1e-9) & (x <= window[1] + 1e-9), axis=1)
        shape = portrait.variance.shape[1:]
        nearest = [
            np.clip(np.rint((along - axis.grid(n)[0]) / axis.length * n), 0, n - 1).astype(int)
            for along, axis, n in zip(x.T, axes, shape, strict=True)
        ]
        return [within * np.sqrt(variance[tuple(nearest)]) for variance in portrait.variance]

    def _choices(self, space: fem.FunctionSpace, size: float, use: str) -> dict[str, Choice]:
        reason = f"of the mesh that {use} the field"
        degree = space.element.basix_element.degree
        return {"degree": Choice(degree, reason), "size": Choice(size, reason)}


class BoxSpace(Space):
    """The modes of a box whose wavenumbers lie in a ball. A state has all products of the axes'.

    Where the modes are few, the compiled sweeps carry the state. They need real modes, so on a
    periodic axis a state is then in Hartley's, cos kx + sin kx.
    """

    engine: Transforms
    displaces = True

    def __init__(self, engine: Transforms, crew: Crew, limit: float) -> None:
        super().__init__(engine, crew, limit)
        self.key = limit
        self.box = engine.box
        self.axes = engine.box.axes(limit)
        self.bounds, self.is_confined = self.box.bounds, self.box.confines
        self.shape = tuple(axis.modes for axis in self.axes)
        self.grid = tuple(fft.next_fast_len(math.ceil(OVERSAMPLING * n)) for n in self.shape)
        self._all_squares = squared_wavenumbers(self.axes).ravel()
        order = np.argsort(self._all_squares, kind="stable")
        self.chosen = order[self._all_squares[order] <= limit]
        self.squares = self._all_squares[self.chosen]
        self._lines = [axis.grid(n) for axis, n in zip(self.axes, self.grid, strict=True)]
        self.points = grid_points(self._lines)
        self.weights = float(np.prod(np.ptp(self.bounds, axis=0)) / len(self.points))
        self.inside = self.box.inside(self.points)
        self._is_real = sum(self.shape) <= FEW_MODES

    @property
    def blocks(self) -> dict[str, Block]:  # type: ignore[override]
        return self.basis.terms.blocks

    @property
    def modes(self) -> int:
        """A field that is confined to the domain has its share of the box's modes."""
        return round(self.size * (1.0 if self.box.mask is None else self.inside.mean()))

    @cached_property
    def matrices(self) -> tuple[Transform, Transform]:
        return self._transforms(self.chosen)

    def _transforms(self, columns: np.ndarray | None) -> tuple[Transform, Transform]:
        values, duals = (
            Transform(self.axes, self.grid, factor / math.sqrt(self.volume), columns)
            for factor in (1.0, float(self.weights))
        )
        return values, duals

    @cached_property
    def basis(self) -> Basis:
        components = [self._coefficients(own) for own in self.engine.task.physics.system]
        top = max(axis.wavenumbers[-1] for axis in self.axes) ** 2
        terms = Terms(components, top, self._all_squares, 1.0, np.zeros(()))
        beat = WIDE_BEAT / 2 if self.box.absorbs else WIDE_BEAT  # a layer is no weak term
        if not self._is_real:
            return Basis(terms, *self._transforms(None), beat, np.complex64)
        pairs = zip(self.axes, self._lines, strict=True)
        waves = [axis.values(x) / math.sqrt(axis.length) for axis, x in pairs]
        values = Kronecker([w.real + w.imag for w in waves], np.arange(len(self._all_squares)))
        return Basis(terms, values, values.times(float(self.weights)), beat, np.complex64)

    def _coefficients(self, physics: Physics) -> Coefficients:
        """Beyond an open wall, a coefficient keeps the value that it has at the window's edge."""
        shot, box = self.engine.shot, self.box
        x = np.clip(self.points, *box.window) if box.confines else self.points
        known = self.inside | (not box.confines)

        def sample(name: str, t: float, values: Values) -> np.ndarray:
            with physics.with_values(dict(values)) as own:
                found = own.at(name, x, t, shot.scales)
            found = real_and_finite(name, np.where(np.isfinite(found) | known, found, 0))
            if name == "loss" and box.absorbs:
                layer = np.minimum(box.layer(self.points), 2 * self.limit)
                found += physics.pace(shot.scales) * layer
            return found

        kept = int(CACHED_VALUES / len(x)) + 8 if physics.varies_in_time else 16
        points = in_3d(x * shot.scales.length)
        bounds = shot.task.geometry.coarse.bounds
        cached = lru_cache(kept)(sample)
        return Coefficients(
            physics, shot.scales, shot.duration, shot.lowest, points, bounds, cached
        )

    def filled(self, c: np.ndarray) -> np.ndarray:
        """The coefficients in the last axis, as [..., component, product of the axes' modes]."""
        every = np.zeros((*c.shape[:-1], self.components, len(self._all_squares)), c.dtype)
        every[..., self.chosen] = c.reshape(*c.shape[:-1], self.components, -1)
        return every

    def _waves(self, states: np.ndarray, sign: int = 1) -> np.ndarray:
        """States as coefficients of the axes' own modes, or with the other sign the reverse."""
        boxed = states.reshape(-1, *self.shape)
        for number, axis in enumerate(self.axes, 1):
            if self._is_real and axis.ends == "periodic":
                boxed = (0.5 - 0.5j * sign) * boxed + (0.5 + 0.5j * sign) * np.flip(boxed, number)
        return boxed.reshape(states.shape)

    def at(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        series = Interpolation(self.axes, x)
        within = (x >= self.bounds[0]) & (x <= self.bounds[1])
        return np.array([series(own) for own in self.filled(c)]) * within.all(1) / self.volume**0.5

    def rates(self, parameters: Parameters) -> np.ndarray:
        return self.basis.terms.motion(parameters)[0].reshape(self.components, -1)[:, self.chosen]

    def smoothed(self, energies: np.ndarray) -> np.ndarray:
        boxed = self.filled(energies).reshape(-1, *self.shape)
        axes = range(1, boxed.ndim)
        smooth = scipy.ndimage.gaussian_filter(boxed, SMOOTHING, mode="nearest", axes=axes)
        return smooth.reshape(self.components, -1)[:, self.chosen].ravel()

    def propagator(self, times: np.ndarray, parameters: Parameters) -> tuple[Part, Linearisation]:
        def embedded(c: np.ndarray) -> np.ndarray:
            return self._waves(self.filled(c.astype("c8")), -1).reshape(*c.shape[:-1], -1)

        def gathered(state: np.ndarray) -> np.ndarray:
            return self._waves(state).reshape(self.components, -1)[:, self.chosen].ravel()

        embed = linear(embedded, gathered)
        start = embed(parameters["field"], {})
        schedule = self.schedule(parameters, times[-1])
        given = parameters | {"field": start.value}
        step, motion = split_step_for(self.basis, times, times[-1], given, schedule)
        return chained(embed, step), composed(motion.value, [start, motion])

    def sensors(self, probes: Probes, weights: sparse.csr_array | None = None) -> Part:
        placed = self.crew.remote(self.engine).placed(probes)
        matrix = self._waves(placed.matrix(self.axes)) / math.sqrt(self.volume)
        return through(matrix if weights is None else (weights @ matrix).astype("c8"), self.shares)

    def on_grid(self, lines: Sequence[np.ndarray], component: int, drifting: bool) -> Part:
        size = self.volume**-0.5
        waves = linear(lambda c: size * self._waves(c), lambda c: size * self._waves(c, -1))
        return chained(waves, pixels(self.axes, lines, drifting))

    def portrait(
        self, parameters: Parameters, deviations: np.ndarray, shift: np.ndarray
    ) -> Portrait:
        squares = np.zeros((self.components, len(self.points)))
        for some in np.array_split(deviations, len(deviations) // 16 + 1):
            if len(some):
                squares += np.sum(np.abs(self.synthesise(some)) ** 2, axis=0, dtype=float)
        # The square of a few draws is erratic, so it is averaged over its neighbours in the domain.
        inside = np.broadcast_to(1.0 * self.inside, squares.shape)
        sums, counts = (self.blurred(values, 6.0) for values in (squares * inside, inside))
        variance = (sums / np.maximum(counts, 1e-3)).reshape(-1, *self.grid)
        axes = [replace(a, low=a.low + float(by)) for a, by in zip(self.axes, shift, strict=True)]
        return Portrait(axes, self._motion(parameters), variance)

    def _motion(self, parameters: Parameters) -> Any:
        path = self.propagator(np.array([self.engine.shot.duration]), parameters)[1].trajectory
        knots, count = path.propagator.knots, self.components
        envelopes = self._waves(path.sweep.envelopes.astype("c8")) / math.sqrt(self.volume)
        energy = self.energies(parameters["field"])[::-1]
        outer = np.searchsorted(np.cumsum(energy), SHOWN**2 * energy.sum())
        return Motion(
            path.propagator.rates.reshape(count, -1),
            knots,
            envelopes.reshape(len(knots), count, -1).swapaxes(0, 1),
            math.sqrt(max(self.squares[::-1][outer], self.limit / 16)),
        )
