"""The Carleman weight w = exp(2 λ |x − x₀|^(−β))."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl

from nls_fem.discrete import forms
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain

STEEPEST = 1e12  # ratio across the domain, beyond which its far side is lost in rounding


@dataclass(frozen=True, eq=False)
class CarlemanWeight:
    """The weight divided by its least value, exp(`floor`), so that it cannot overflow."""

    domain: Domain
    lam: float
    beta: float
    x0: np.ndarray  # three coordinates, in the case's units

    def __post_init__(self) -> None:
        place = self.x0[: self.domain.mesh.geometry.dim].tolist()
        if self.domain.wall.encloses(self.x0):
            raise InputError(
                f"x0 = {place} lies inside the domain or on its wall; it must be outside."
            )
        if not np.ptp(self._on_wall) <= np.log(STEEPEST):
            raise InputError(
                f"With x0 = {place}, lambda = {self.lam:g} and beta = {self.beta:g} the weight "
                f"varies by more than {STEEPEST:g}. Move x0 away, or lower lambda."
            )

    def _exponent(self, x: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(x - self.x0, axis=-1) / self.domain.length
        with np.errstate(over="ignore"):
            return 2 * self.lam * distance**-self.beta

    @property
    def _on_wall(self) -> np.ndarray:
        return self._exponent(self.domain.wall.nodes)

    @property
    def floor(self) -> float:
        return float(self._on_wall.min())

    @property
    def ratio(self) -> float:
        return float(np.exp(np.ptp(self._on_wall)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._exponent(x) - self.floor)

    def expression(self, discrete: Discretisation) -> ufl.core.expr.Expr:
        mesh = discrete.domain.mesh
        x = ufl.as_vector([*ufl.SpatialCoordinate(mesh), 0, 0][:3])
        constants = (
            discrete.assemble.constant(c)
            for c in (self.x0, self.domain.length, self.lam, self.beta)
        )
        return ufl.exp(
            forms.carleman_exponent(x, *constants) - discrete.assemble.constant(self.floor)
        )
