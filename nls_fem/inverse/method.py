"""The settings of a reconstruction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np

from nls_fem.errors import InputError

_COUNTS = {
    "degree": (1, 4),
    "cutoff": (1, 1000),
    "max_iterations": (1, 10**6),
    "std_draws": (2, 10**4),
    "ranks_per_factor": (1, 10**6),
}
_WORDS = {
    "acceleration": ("auto", "none"),
    "prior": ("none", "edges"),
    "factorisation": ("auto", "mumps"),
}


@dataclass(frozen=True, kw_only=True)
class Method:
    """Every setting that is None is chosen from the data and the geometry.

    Lengths, times and the carrier are in the case's units. The rest have none.
    """

    size: float | None = None  # of the cells, where the geometry is not a mesh already
    degree: int | None = None
    cutoff: int | None = None  # N: time modes 0..N
    carrier: float | None = None  # ω₀
    growth: float | None = None  # the basis is exp(growth t) Q_n(t), in scaled time
    epsilon: float | None = None
    lam: float | None = None  # λ; the wall term has the weight λ³
    beta: float | None = None
    x0: Sequence[float] | None = None

    boundary: Sequence[str] | None = None  # observed groups; by default, wherever sensors are
    start_time: float | None = None  # of the field to recover; by default the first sample's
    final_time: float | None = None

    max_iterations: int = 80  # Picard steps
    tolerance: float = 1e-3
    acceleration: Literal["auto", "none"] = "auto"  # "none" is the paper's plain Picard iteration
    prior: Literal["none", "edges"] = "none"
    checks: bool = True  # run the forward solver and the probe, and warn
    std: bool = False  # also estimate the pointwise standard deviation due to noise
    std_draws: int = 16

    factorisation: Literal["auto", "mumps"] = "auto"
    ranks_per_factor: int | None = None  # above 1, MUMPS spreads each factor over this many ranks

    def __post_init__(self) -> None:
        for name, (least, most) in _COUNTS.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Integral) and least <= int(value) <= most
            ):
                raise InputError(
                    f"{name} must be a whole number from {least} to {most}, not {value}."
                )
        for name, words in _WORDS.items():
            if getattr(self, name) not in words:
                raise InputError(
                    f"{name} must be one of {list(words)}, not {getattr(self, name)!r}."
                )
        for name in ("size", "lam", "beta", "tolerance"):
            if (value := getattr(self, name)) is not None and not 0 < value < 1e100:
                raise InputError(
                    f"{'lambda' if name == 'lam' else name} must be positive, not {value}."
                )
        if self.epsilon is not None and not 0 <= self.epsilon < math.inf:
            raise InputError(f"epsilon must not be negative, but is {self.epsilon}.")
        if self.x0 is not None:
            object.__setattr__(self, "x0", tuple(np.ravel(self.x0).tolist()))
            if not 1 <= len(self.x0) <= 3:
                raise InputError(f"x0 must have one to three coordinates, not {len(self.x0)}.")
        numbers = {n: [getattr(self, n)] for n in ("carrier", "growth", "start_time", "final_time")}
        for name, values in (numbers | {"x0": [] if self.x0 is None else list(self.x0)}).items():
            if not all(value is None or math.isfinite(value) for value in values):
                raise InputError(f"{name} must be finite.")
        if self.boundary is not None:  # a group without a name is known by its number
            object.__setattr__(self, "boundary", [str(name) for name in np.ravel(self.boundary)])
