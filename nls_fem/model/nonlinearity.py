"""The law f in the equation's term q f(|u|²) u. Every solver takes it from `Equation.law`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PowerLaw:
    """f(s) = s^((p − 1) / 2), for NumPy's arrays and for JAX's."""

    p: float

    def __call__(self, s: Any) -> Any:
        return s if self.p == 3 else s ** ((self.p - 1) / 2)

    def slope(self, s: Any) -> Any:
        """s f′(s), which is finite at zero where f′ is not."""
        return (self.p - 1) / 2 * self(s)
