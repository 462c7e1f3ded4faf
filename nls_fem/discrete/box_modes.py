"""The eigenmodes of −Δ + V on a box, from products of sines and cosines. Lengths are scaled.

Under an even potential the products are the modes. Under a smooth one, a small dense eigenproblem
combines them. Either is much quicker than the same on a mesh, and has no error from the elements.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from nls_fem.discrete.probes import BoxProbes
from nls_fem.discrete.waves import Axis, Ends, grid_points, squared_wavenumbers
from nls_fem.linalg.dense import Compact, Kronecker

# Grid points for each product along an axis. With 3/2, a cubic term aliases only where two of its
# three waves are near the band's edge.
OVERSAMPLING = 1.5
SPARE = 1.4  # times the band limit, up to which products are combined under a potential
MOST_PRODUCTS = 1600  # whose dense eigenproblem takes about a second
ROUGH = 3e-4  # a low mode's amplitude beyond the band limit, which shows too rough a potential


@dataclass(frozen=True, eq=False)
class BoxModes:
    """Real, orthonormal modes."""

    axes: Sequence[Axis]
    products: np.ndarray  # the numbers of those that are used, among all products of the axes
    frequencies: np.ndarray  # rising
    combination: np.ndarray | None = None  # products × modes, if the potential is not even

    @property
    def volume(self) -> float:
        return math.prod(axis.length for axis in self.axes)

    @property
    def lattice(self) -> np.ndarray | None:
        """Each mode's Σ kᵢ⁴ − k⁴. None if the modes are not plain products of two axes or three."""
        if self.combination is not None or len(self.axes) == 1:
            return None
        pairs = zip(self.axes, self._numbers, strict=True)
        squares = np.array([axis.wavenumbers[numbers] ** 2 for axis, numbers in pairs])
        return np.sum(squares**2, axis=0) - squares.sum(0) ** 2

    @cached_property
    def grid(self) -> np.ndarray:
        """Points [n, axis] on which the modes are orthogonal under equal weights."""
        return grid_points(self._lines)

    @property
    def _numbers(self) -> tuple[np.ndarray, ...]:
        """For each axis, which of its modes each product has."""
        return np.unravel_index(self.products, [axis.modes for axis in self.axes])

    @property
    def _lines(self) -> list[np.ndarray]:
        return [axis.grid(math.ceil(OVERSAMPLING * axis.modes)) for axis in self.axes]

    def at(self, x: np.ndarray) -> np.ndarray:
        """The modes' values at some points: points × modes."""
        values = np.full((len(x), len(self.products)), self.volume**-0.5)
        for axis, coordinates, numbers in zip(self.axes, x.T, self._numbers, strict=False):
            values *= axis.values(coordinates).take(numbers, axis=1)
        return self._combined(values)

    def on_grid(self) -> Compact | Kronecker:
        """The modes at the points of `grid`."""
        if self.combination is not None:
            return Compact.of(self.at(self.grid))
        pairs = zip(self.axes, self._lines, strict=True)
        tables = [axis.values(x) / math.sqrt(axis.length) for axis, x in pairs]
        return Kronecker(tables, self.products)

    def read_by(self, probes: BoxProbes) -> np.ndarray:
        """What each sensor reads of each mode."""
        table = probes.matrix(self.axes).real[:, self.products].astype(float)
        return self._combined(table / math.sqrt(self.volume))

    def _combined(self, of_products: np.ndarray) -> np.ndarray:
        return of_products if self.combination is None else of_products @ self.combination


def box_modes(
    bounds: np.ndarray,
    ends: Sequence[Ends],
    potential: Callable[[np.ndarray], np.ndarray],
    lowest: float,
    band_limit: float,
) -> BoxModes | None:
    """The modes up to `band_limit` above `lowest`, or None if the potential is too rough or deep.

    `bounds` is the box, as [low or high, axis], and none of its `ends` is periodic. `potential`
    gives V at points [n, axis], and `lowest` is V's least value.
    """
    plain = _products(bounds, ends, band_limit)
    if not np.ptp(potential(plain.grid)):
        return replace(plain, frequencies=plain.frequencies + lowest)

    wider = _products(bounds, ends, SPARE * band_limit)
    if len(wider.products) > MOST_PRODUCTS:
        return None
    values = wider.at(wider.grid)
    weights = potential(wider.grid) * wider.volume / len(values)
    hamiltonian = np.diag(wider.frequencies) + (values.T * weights) @ values
    frequencies, vectors = linalg.eigh(hamiltonian, driver="evd")

    beyond = np.sum(vectors[wider.frequencies > band_limit] ** 2, axis=0)
    low = frequencies <= lowest + band_limit / 2
    if not low.any() or math.sqrt(beyond[low].mean()) > ROUGH:
        return None
    kept = frequencies <= lowest + band_limit
    return replace(wider, frequencies=frequencies[kept], combination=vectors[:, kept])


def _products(bounds: np.ndarray, ends: Sequence[Ends], band_limit: float) -> BoxModes:
    """The modes of the empty box."""
    axes = [
        Axis.up_to(math.sqrt(band_limit), low, high - low, kinds)
        for (low, high), kinds in zip(bounds.T.tolist(), ends, strict=True)
    ]
    squares = squared_wavenumbers(axes).ravel()
    order = np.argsort(squares.round(6), kind="stable")
    products = order[squares[order] <= band_limit]
    return BoxModes(axes, products, squares[products])
