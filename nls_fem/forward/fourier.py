"""A box's waves as the basis of a split step. Best for a wide band, and for open space."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from nls_fem.discrete.waves import Axis, squared_wavenumbers
from nls_fem.forward.medium import Medium, absorbing_loss
from nls_fem.forward.terms import Terms
from nls_fem.geometry.scales import Scales
from nls_fem.linalg.dense import Kronecker
from nls_fem.model.nonlinearity import Rescaled
from nls_fem.model.physics import Physics

FEW_MODES = 160  # along an axis, up to which a matrix beats a sine transform
OVERSAMPLING = 1.25  # points for each mode; the band's edge holds too little of a field to alias
# Radians by which the band's two ends may part in a step. 2π would alias. An absorbing layer is no
# weak term, and gets steps that are half as long.
WIDE_BEAT = 4.0

type Coefficients = Callable[[str, np.ndarray, float], np.ndarray]
"""The scaled q, potential or loss, by name, at scaled points [n, d] and a scaled time."""


class FourierBasis:
    """The products of some axes' modes, in single precision, on one rank. Lengths are scaled.

    Args:
        axes: The box and its modes.
        physics: The equation. Its coefficients must be numbers or functions.
        scales: The units of length and time.
        coefficients: Its coefficients in those units, or None for an empty medium.
        unit: The |u|² that a squared modulus of 1 stands for here.
        interior: Bounds [low or high, axis] outside which a layer absorbs the waves, if any.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        physics: Physics,
        scales: Scales,
        coefficients: Coefficients | None,
        unit: float = 1.0,
        interior: np.ndarray | None = None,
    ) -> None:
        self.axes = tuple(axes)
        self.terms: Terms | None = None
        self.shape = tuple(axis.modes for axis in axes)
        self.grid_shape = tuple(fft.next_fast_len(math.ceil(OVERSAMPLING * n)) for n in self.shape)
        self._root = math.sqrt(math.prod(self.grid_shape))
        self.wavenumbers = np.sqrt(squared_wavenumbers(axes)).ravel()
        top = max(axis.wavenumbers[-1] for axis in axes)
        self.band_limit = float(physics.frequency(np.array(top), scales))
        self.longest_step = WIDE_BEAT / self.band_limit / (1 if interior is None else 2)
        self.rates = -1j * physics.frequency(self.wavenumbers, scales)
        self.medium: Medium | None = None
        if coefficients is None:
            self.rates = self.rates.astype("c8")
            return
        self.rates = self.rates - 1j * physics.correction(self.wavenumbers, scales)
        uniform = physics.is_uniform
        x = np.zeros((1, len(axes))) if uniform and interior is None else self.points
        potential, loss = (coefficients(name, x, 0.0) for name in ("potential", "loss"))
        self.rates = (self.rates - 1j * potential.min() - loss.min()).astype("c8")
        if uniform and interior is None and not physics.q:
            return

        def sampled(name: str, less: float = 0.0) -> Callable[[float], np.ndarray]:
            steady = coefficients(name, x, 0.0) - less
            return (
                (lambda t: coefficients(name, x, t) - less)
                if physics.moves(name)
                else (lambda t: steady)
            )

        absorption = loss - loss.min() + (0 if interior is None else self._layer(interior))
        self.medium = Medium(
            Rescaled(physics.law, unit),
            sampled("q"),
            sampled("potential", potential.min()) if callable(physics.potential) else None,
            absorption if absorption.any() else None,
            lambda end: 200 * physics.varies_in_time,
            steady=not physics.varies_in_time,
        )

    @property
    def points(self) -> np.ndarray:
        """Where the medium acts: points × coordinates."""
        grids = (axis.grid(n) for axis, n in zip(self.axes, self.grid_shape, strict=True))
        return np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, len(self.axes))

    @cached_property
    def matrices(self) -> tuple[Kronecker, Kronecker] | None:
        """Between walls the modes are real, and a few of them are summed faster by matrices."""
        if max(self.shape) > FEW_MODES or any(axis.ends == "periodic" for axis in self.axes):
            return None
        tables = [a.values(a.grid(n)) for a, n in zip(self.axes, self.grid_shape, strict=True)]
        values = Kronecker(tables, np.arange(math.prod(self.shape)))
        return values, values.times(self._root**-2)

    def _layer(self, interior: np.ndarray) -> np.ndarray:
        """The loss in the margins of the periodic box."""
        x, loss = self.points, np.zeros(())
        for k, axis in enumerate(self.axes):
            width = (axis.length - np.ptp(interior[:, k])) / 2
            depth = np.maximum(np.maximum(interior[0, k] - x[:, k], x[:, k] - interior[1, k]), 0)
            loss = loss + absorbing_loss(depth, width)
        return np.minimum(loss, 2 * self.band_limit)

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        return self.analyse_adjoint(c * self._root**2)

    def analyse(self, u: np.ndarray) -> np.ndarray:
        c = u.reshape(self.grid_shape)
        for k in reversed(range(len(self.axes))):
            c = self.axes[k].analyse(c, k)
        return (c / self._root).ravel()

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray:
        return self.analyse(u) * self._root**2

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray:
        u = c.reshape(self.shape) / self._root
        for k, axis in enumerate(self.axes):
            u = axis.synthesise(u, self.grid_shape[k], k)
        return u.ravel()
