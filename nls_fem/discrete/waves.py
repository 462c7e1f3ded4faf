"""The modes of a box: sines, cosines or plane waves along each axis, and their fast transforms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy import fft

from nls_fem.geometry.domain import Domain
from nls_fem.model.walls import Kind, Walls

type Ends = Literal["periodic", "DD", "DN", "ND", "NN"]
"""The conditions at an axis's lower and upper end: D for Dirichlet's, and N for Neumann's."""

ENTRIES_AT_ONCE = 2_000_000  # of the partial sums, while a series is summed at scattered points
SPARSEST_GRID = 8  # nodes of a grid for each point, up to which it is summed on the whole grid

# The first wavenumber in units of π / length, the forward transform, and its inverse.
_WALLS = {
    "DD": (1.0, partial(fft.dst, type=2), partial(fft.idst, type=2)),
    "NN": (0.0, partial(fft.dct, type=2), partial(fft.idct, type=2)),
    "DN": (0.5, partial(fft.dst, type=4), partial(fft.idst, type=4)),
    "ND": (0.5, partial(fft.dct, type=4), partial(fft.idct, type=4)),
}
_ENDS: dict[tuple[Kind, ...], Ends] = {
    (Kind.DIRICHLET, Kind.DIRICHLET): "DD",
    (Kind.DIRICHLET, Kind.NEUMANN): "DN",
    (Kind.NEUMANN, Kind.DIRICHLET): "ND",
    (Kind.NEUMANN, Kind.NEUMANN): "NN",
    (Kind.PERIODIC, Kind.PERIODIC): "periodic",
}


@dataclass(frozen=True)
class Axis:
    """So many modes on an interval. Each has the mean square 1 there."""

    low: float
    length: float
    ends: Ends
    modes: int

    @classmethod
    def up_to(cls, wavenumber: float, low: float, length: float, ends: Ends) -> Axis:
        """The axis with every mode up to a wavenumber."""
        if ends == "periodic":
            return cls(low, length, ends, 2 * math.ceil(wavenumber * length / 2 / np.pi) + 1)
        return cls(low, length, ends, math.ceil(wavenumber * length / np.pi) + 1)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Rising, and on a periodic axis of either sign."""
        if self.ends == "periodic":
            return 2 * np.pi / self.length * (np.arange(self.modes) - self.modes // 2)
        return np.pi / self.length * (np.arange(self.modes) + _WALLS[self.ends][0])

    @cached_property
    def plane_waves(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers k, and the matrix from the modes to the waves exp(i k (x − low))."""
        k = self.wavenumbers
        if self.ends == "periodic":
            return k, np.eye(self.modes)
        half = np.diag(np.where(k > 0, 0.5**0.5, 0.5) * (-1j if self.ends[0] == "D" else 1))
        return np.r_[k, -k], np.vstack([half, half.conj()])

    def values(self, x: np.ndarray) -> np.ndarray:
        """The modes at some points: points × modes."""
        k = self.wavenumbers
        angles = np.multiply.outer(x - self.low, k)
        if self.ends == "periodic":
            return np.exp(1j * angles)
        waves = np.sin(angles) if self.ends[0] == "D" else np.cos(angles)
        return np.where(k > 0, 2**0.5, 1) * waves

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Their derivatives."""
        k, to_waves = self.plane_waves
        return (1j * k * np.exp(1j * np.multiply.outer(x - self.low, k))) @ to_waves

    def grid(self, points: int) -> np.ndarray:
        """Where the transforms of that length have their values."""
        offset = 0.0 if self.ends == "periodic" else 0.5
        return self.low + (np.arange(points) + offset) * self.length / points

    def synthesise(self, c: np.ndarray, points: int, axis: int) -> np.ndarray:
        """A unitary transform from coefficients to values on the grid, over √points.

        On a periodic axis the values lack the factor exp(i k₀ (x − low)), where k₀ is the first
        wavenumber. That spares a shuffle, and changes no modulus.
        """
        inverse = fft.ifft if self.ends == "periodic" else _WALLS[self.ends][2]
        return inverse(c, n=points, axis=axis, norm="ortho")

    def analyse(self, u: np.ndarray, axis: int) -> np.ndarray:
        """The adjoint of `synthesise`."""
        forward = fft.fft if self.ends == "periodic" else _WALLS[self.ends][1]
        c = forward(u, axis=axis, norm="ortho")
        return c.swapaxes(0, axis)[: self.modes].swapaxes(0, axis)


def squared_wavenumbers(axes: Sequence[Axis]) -> np.ndarray:
    """|k|² of each product of the axes' modes."""
    return sum(np.ix_(*(axis.wavenumbers**2 for axis in axes)), np.zeros(()))


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix along one axis of an array, which counts from the end."""
    if axis == -1:
        return (array.reshape(-1, array.shape[-1]) @ matrix.T).reshape(*array.shape[:-1], -1)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    return (matrix @ array.reshape(*before, array.shape[axis], -1)).reshape(*before, -1, *after)


def grid_points(lines: Sequence[np.ndarray]) -> np.ndarray:
    """The points [n, axis] of a grid."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))


class Interpolation:
    """The values of a series at any points [n, axis], and the adjoint of that map.

    Each mode is tabulated once for each distinct coordinate. Points that fill a grid then cost one
    small matrix product for each axis.
    """

    def __init__(self, axes: Sequence[Axis], x: np.ndarray) -> None:
        self._shape = tuple(axis.modes for axis in axes)
        self._tables = []
        self._rows = []
        for axis, coordinates in zip(axes, x.T, strict=True):
            rounded = np.round((coordinates - axis.low) / axis.length, 9)
            distinct, rows = np.unique(rounded, return_inverse=True)
            self._tables.append(axis.values(axis.low + axis.length * distinct).astype("c8"))
            self._rows.append(rows)
        self._grid = tuple(map(len, self._tables))
        self._on_grid = math.prod(self._grid) <= SPARSEST_GRID * len(x)
        at_once = max(ENTRIES_AT_ONCE // math.prod(self._shape[1:]), 1)
        self._chunks = [slice(k, k + at_once) for k in range(0, len(x), at_once)]

    def __call__(self, c: np.ndarray) -> np.ndarray:
        c = c.reshape(self._shape).astype("c8")
        if self._on_grid:
            for table in self._tables:
                c = np.tensordot(c, table, (0, 1))
            return c[tuple(self._rows)]
        values = np.empty(len(self._rows[0]), "c8")
        for chunk in self._chunks:
            first, *others = self._factors(chunk)
            partial_sums = np.tensordot(first, c, 1)
            for factor in others:
                partial_sums = np.einsum("nk,nk...->n...", factor, partial_sums)
            values[chunk] = partial_sums
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        if self._on_grid:
            c = np.zeros(self._grid, "c8")
            np.add.at(c, tuple(self._rows), values.astype("c8"))
            for table in self._tables:
                c = np.tensordot(c, table.conj(), (0, 0))
            return c.ravel()
        c = np.zeros(self._shape, "c8")
        for chunk in self._chunks:
            first, *others = self._factors(chunk)
            products = values[chunk].astype("c8").conj()
            for factor in reversed(others):
                products = np.einsum("nk,n...->nk...", factor, products)
            c += np.tensordot(first, products, (0, 0))
        return c.conj().ravel()

    def _factors(self, chunk: slice) -> list[np.ndarray]:
        return [table[rows[chunk]] for table, rows in zip(self._tables, self._rows, strict=True)]


def is_box(domain: Domain) -> bool:
    """Whether a domain is its own bounding box."""
    extent = np.ptp(domain.bounds, axis=0)[: domain.dim]
    area = 2 * sum(np.prod(np.delete(extent, k)) for k in range(domain.dim))
    return np.allclose([domain.volume, domain.boundary], [extent.prod(), area], rtol=1e-6, atol=0)


def sides_of(domain: Domain, walls: Walls) -> tuple[Ends, ...] | None:
    """The conditions on a box's sides. None for another shape, or for walls without such modes."""
    if not is_box(domain) or any(not np.allclose(join[:, :3], np.eye(3)) for join in walls.joins):
        return None
    extent = np.ptp(domain.bounds, axis=0)
    ends = []
    for k in range(domain.dim):
        low, high = np.abs(domain.wall.centres[:, k] - domain.bounds[:, [k]]) < 1e-6 * extent[k]
        kinds = (*np.unique(walls.kinds[low]), *np.unique(walls.kinds[high]))
        ends.append(_ENDS.get(kinds))
    return None if None in ends else tuple(ends)  # type: ignore[arg-type]
