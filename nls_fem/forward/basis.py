"""Modes as the basis of a split step: a domain's eigenmodes, or the waves of a box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import linalg

from nls_fem.discrete.waves import Axis
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import Terms
from nls_fem.linalg.dense import Compact, Matrix
from nls_fem.linalg.shares import Shares

# Radians by which the band's two ends may part in a step. 2π would alias. The ends of a wide band
# hold less of a field.
BEAT, WIDE_BEAT = 2.0, 4.0
NEGLIGIBLE = 0.02  # radians over the record, for which an uneven potential is not worth new modes


class Transform:
    """The matrix of a box's modes on an even grid, times a factor, applied by fast transforms.

    It has the given `columns` of all the products of the axes' modes, by default all.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        grid: tuple[int, ...],
        factor: float,
        columns: np.ndarray | None = None,
    ) -> None:
        self._grid, self._columns = grid, columns
        self._axes = dict(enumerate(axes, -len(axes)))  # by their place from an array's end
        self.shape = math.prod(grid), math.prod(axis.modes for axis in axes)
        self.work = 20 * self.shape[0] * len(axes)
        # The transforms of a periodic axis leave out its first mode, as a factor.
        firsts = [
            axis.values(axis.grid(n))[:, 0] if axis.ends == "periodic" else np.ones(n)
            for axis, n in zip(axes, grid, strict=True)
        ]
        factors = factor * math.sqrt(self.shape[0]) * reduce(np.multiply.outer, firsts)
        self._factors = factors.astype("c8" if np.iscomplexobj(factors) else "f4")

    def expand(self, c: np.ndarray) -> np.ndarray:
        """The matrix times the last axis."""
        if self._columns is not None:
            filled = np.zeros((*c.shape[:-1], self.shape[1]), "c8")
            filled[..., self._columns] = c
            c = filled
        modes = [axis.modes for axis in self._axes.values()]
        u = c.astype("c8", copy=False).reshape(*c.shape[:-1], *modes)
        for number, axis in self._axes.items():
            u = axis.synthesise(u, self._grid[number], number)
        return (u * self._factors).reshape(*c.shape[:-1], -1)

    def contract(self, u: np.ndarray) -> np.ndarray:
        """Its conjugate transpose times the last axis."""
        c = u.astype("c8", copy=False).reshape(*u.shape[:-1], *self._grid) * self._factors.conj()
        for number, axis in reversed(self._axes.items()):
            c = axis.analyse(c, number)
        c = c.reshape(*u.shape[:-1], -1)
        return c if self._columns is None else c[..., self._columns]


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal modes at some points, on one rank. A state has them for each component.

    Attributes:
        terms: The equation in these modes.
        values: The modes at the points: points × modes. A low precision is enough, since a step
            only projects a small change.
        duals: The same times the mass matrix, whose transpose projects onto the modes.
        beat: The radians by which the band's two ends may part in a step.
        precision: That of the coefficients.
        shares: The ranks that help with the steps, if any do.
    """

    terms: Terms
    values: Matrix | Transform
    duals: Matrix | Transform
    beat: float = BEAT
    precision: type = np.complex128
    shares: Shares | None = None

    @property
    def points(self) -> int:
        """The number of values in a state."""
        return len(self.terms.components) * self.values.shape[0]

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        """The values at the points, for the coefficients in the last axis."""
        return self._for_each(self.values.expand, c)

    def analyse(self, u: np.ndarray) -> np.ndarray:
        """The coefficients of the projection of such values."""
        return self._for_each(self.duals.contract, u)

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray:
        return self._for_each(self.values.contract, u)

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray:
        return self._for_each(self.duals.expand, c)

    def _for_each(self, apply: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        each = rows.reshape(-1, rows.shape[-1] // len(self.terms.components))
        return apply(each).reshape(*rows.shape[:-1], -1)

    def centred(self, parameters: Parameters) -> tuple[Basis, np.ndarray | None]:
        """The eigenmodes of the equation with these terms, and the rotation that gives them.

        Their linear motion is exact again, which allows long steps and a cheap Jacobian. The
        rotation is None if the present modes will do.
        """
        terms, first = self.terms, self.terms.components[0]
        ratio = first.ratio(parameters).real
        departure = first.steady_potential(parameters) - first.lowest - ratio * terms.potential
        if np.ptp(departure) * first.duration < NEGLIGIBLE:
            return self, None

        values, duals = self.values.full, self.duals.full  # type: ignore[union-attr]
        coupling = (duals.T * departure.astype("f4")) @ values
        hamiltonian = np.diag(ratio * terms.frequencies) + (coupling + coupling.T) / 2
        frequencies, rotation = linalg.eigh(hamiltonian, driver="evd")
        terms = replace(
            terms,
            frequencies=frequencies,
            factor=ratio * terms.factor,
            potential=departure + ratio * terms.potential,
            lattice=None if terms.lattice is None else terms.lattice @ rotation**2,
        )
        single = rotation.astype("f4")
        values, duals = Compact.of(values @ single), Compact.of(duals @ single)
        return replace(self, terms=terms, values=values, duals=duals), rotation
