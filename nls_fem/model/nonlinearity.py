"""The law f in the equation's term q f(|u|²) u. Every solver takes it from `Equation.law`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nls_fem.model.expressions import Expression
from nls_fem.runtime.errors import InputError

TINY = 1e-100  # stands in for s = 0, where a logarithm has no value but f(s) u has
STEP = 1e-5  # relative, of the central difference that gives a user's law its slope


class Law(Protocol):
    def __call__(self, s: Any) -> Any: ...

    def slope(self, s: Any) -> Any:
        """s f′(s), which is finite at zero where f′ is not."""


@dataclass(frozen=True)
class PowerLaw:
    """f(s) = s^((p − 1) / 2), for NumPy's arrays and for JAX's."""

    p: float

    def __call__(self, s: Any) -> Any:
        return s if self.p == 3 else s ** ((self.p - 1) / 2)

    def slope(self, s: Any) -> Any:
        return (self.p - 1) / 2 * self(s)


class GivenLaw:
    """A user's f, as an expression in s or as a function of an array."""

    def __init__(self, f: Any) -> None:
        try:
            self._f = (lambda s: f.of(s=s)) if isinstance(f, Expression) else f
            trial = self(np.array([0.0, 0.5]))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"nonlinearity must be an expression in s, or a function of an array s: {error}."
            ) from None
        if np.iscomplexobj(trial):
            raise InputError("nonlinearity must be real; what absorbs is the loss.")
        if not np.isfinite(trial[0]):
            raise InputError("nonlinearity must be finite for small s.")

    def __call__(self, s: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._f(np.maximum(s, TINY, dtype=float)), np.shape(s))

    def slope(self, s: np.ndarray) -> np.ndarray:
        s = np.asarray(s, float)
        return (self(s * (1 + STEP)) - self(s * (1 - STEP))) / (2 * STEP)
