"""A field over time, in the two forms in which results hold it. Times are scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.waves import Axis, Interpolation


@dataclass(frozen=True, eq=False)
class Polynomials:
    """A polynomial in time at each dof."""

    basis: TimeBasis
    coefficients: np.ndarray  # owned dofs × time modes

    @property
    def duration(self) -> float:
        return self.basis.duration

    def at(self, t: float) -> np.ndarray:
        """The values at the owned dofs."""
        return self.basis.at(self.coefficients, t)

    def conjugated(self) -> Polynomials:
        basis = replace(self.basis, carrier=-self.basis.carrier)
        return Polynomials(basis, self.coefficients.conj())


@dataclass(frozen=True, eq=False)
class Waves:
    """A series in a box's modes, whole on every rank. Lengths are the case's.

    The coefficients are exp(rates t) a(t), where a is linear between the knots. The field is zero
    outside `window`.
    """

    axes: Sequence[Axis]
    rates: np.ndarray
    knots: np.ndarray
    envelopes: np.ndarray  # a: knots × modes
    duration: float
    window: np.ndarray  # [low or high, axis]
    space: fem.FunctionSpace

    def at(self, t: float) -> np.ndarray:
        """The values at the owned dofs."""
        return self._values(self._at_dofs, t)

    def conjugated(self) -> Waves:
        """A plane wave's conjugate is the wave that goes the other way."""
        numbers = np.arange(len(self.rates)).reshape([axis.modes for axis in self.axes])
        periodic = tuple(k for k, axis in enumerate(self.axes) if axis.ends == "periodic")
        order = np.flip(numbers, periodic).ravel()
        rates, envelopes = self.rates[order], self.envelopes[:, order]
        return replace(self, rates=rates.conj(), envelopes=envelopes.conj())

    def sample(self, x: np.ndarray, t: float) -> np.ndarray:
        """The values at any points [n, xyz]."""
        return self._values(self._located(x), t)

    @cached_property
    def _at_dofs(self) -> tuple[np.ndarray, Interpolation]:
        owned = self.space.dofmap.index_map.size_local
        return self._located(self.space.tabulate_dof_coordinates()[:owned])

    def _located(self, x: np.ndarray) -> tuple[np.ndarray, Interpolation]:
        x = x[:, : len(self.axes)]
        slack = 1e-9 * np.ptp(self.window, axis=0)
        inside = np.all((x >= self.window[0] - slack) & (x <= self.window[1] + slack), axis=1)
        return inside, Interpolation(self.axes, x[inside])

    def _values(self, located: tuple[np.ndarray, Interpolation], t: float) -> np.ndarray:
        place = float(np.interp(t, self.knots, np.arange(len(self.knots))))
        before = self.envelopes[int(place)]
        after = self.envelopes[int(np.ceil(place))]
        c = (before + place % 1 * (after - before)) * np.exp(self.rates * t)
        inside, interpolation = located
        values = np.zeros(len(inside), complex)
        values[inside] = interpolation(c)
        return values


type Evolution = Polynomials | Waves
