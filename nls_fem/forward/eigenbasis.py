"""Eigenmodes as the basis of a split step. Best for a narrow band and a long record."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from nls_fem.forward.medium import Medium
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import Terms
from nls_fem.linalg.dense import Compact, Matrix

BEAT = 2.0  # radians by which the band's two ends may part in a step; 2π would alias
NEGLIGIBLE = 0.02  # radians over the record, for which an uneven potential is not worth new modes


@dataclass(eq=False)
class Eigenbasis:
    """Real modes at some points, on one rank.

    Attributes:
        terms: The equation in these modes.
        values: The modes at the points: points × modes. A low precision is enough, since a step
            only projects a small change.
        duals: The same times the mass matrix, whose transpose projects onto the modes.
        centre: The values of the unknown terms at which `rates` and `medium` are taken.
        rotation: The modes in those of the stated equation, if they are others.
    """

    terms: Terms
    values: Matrix
    duals: Matrix
    centre: Parameters = field(default_factory=dict)
    rotation: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.lowest, self.band_limit = self.terms.coefficients.lowest, self.terms.band_limit
        self.frequencies = self.lowest + self.terms.frequencies
        self.size, self.longest_step = len(self.frequencies), BEAT / self.band_limit
        self.rates, medium = self.terms.motion(self.centre)
        self.medium: Medium | None = medium
        stirred = self.terms.coefficients.physics.moves("potential")
        self.tells_weak_motion = not stirred and medium.absorption is None

    @property
    def matrices(self) -> tuple[Matrix, Matrix]:
        return self.values, self.duals

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        return self.values.expand(c)

    def analyse(self, u: np.ndarray) -> np.ndarray:
        return self.duals.contract(u)

    def synthesise_adjoint(self, u: np.ndarray) -> np.ndarray:
        return self.values.contract(u)

    def analyse_adjoint(self, c: np.ndarray) -> np.ndarray:
        return self.duals.expand(c)

    def as_stated(self, rows: np.ndarray) -> np.ndarray:
        """Coefficients, with a row for each mode, in the modes of the stated equation."""
        return rows if self.rotation is None else self.rotation @ rows

    def from_stated(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `as_stated`."""
        return rows if self.rotation is None else self.rotation.T @ rows

    def centred(self, parameters: Parameters) -> Eigenbasis:
        """The eigenmodes of the equation with these terms, within the span of the present ones.

        Their linear motion is exact again, which allows long steps and a cheap Jacobian.
        """
        terms, centre = self.terms, self.terms.among(parameters)
        ratio, departure = terms.departure(parameters)
        if np.ptp(departure) * terms.coefficients.duration < NEGLIGIBLE:
            return replace(self, centre=centre)

        values = self.values.full()
        duals = self.duals.full()
        coupling = (duals.T * departure.astype("f4")) @ values
        hamiltonian = np.diag(ratio * terms.frequencies) + (coupling + coupling.T) / 2
        frequencies, turn = linalg.eigh(hamiltonian, driver="evd")
        terms = replace(
            terms,
            frequencies=frequencies,
            factor=ratio * terms.factor,
            potential=departure + ratio * terms.potential,
            lattice=None if terms.lattice is None else terms.lattice @ turn**2,
        )
        values, duals = (matrix @ turn.astype("f4") for matrix in (values, duals))
        return Eigenbasis(
            terms, Compact.of(values), Compact.of(duals), centre, self.as_stated(turn)
        )
