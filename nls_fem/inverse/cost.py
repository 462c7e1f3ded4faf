"""The memory that a reconstruction takes, and how its factors are laid out over the ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass

from nls_fem.inverse.method import Method
from nls_fem.linalg.cost import factor_entries

LIBRARIES = 0.35e9  # bytes on each rank before there is a problem
BLOCKS = 36  # of dofs × modes alive at once, with Anderson's history
MATRICES = 16


@dataclass(frozen=True)
class Footprint:
    dim: int
    degree: int
    dofs: float
    modes: int
    slices: int
    ranks: int

    def bytes_per_rank(self, teams: int | None) -> float:
        """With that many MUMPS teams, or with the compiled kernel on each rank."""
        entries = factor_entries(self.dim, self.dofs)
        couplings = self.dofs * {1: 6, 2: 6 * self.degree, 3: 8 + 7 * self.degree**1.7}[self.dim]
        spread = (16 * BLOCKS * self.dofs * self.modes + 8 * MATRICES * couplings) / self.ranks
        if teams is None:
            # Single-precision slices, one in the making, and C and M in double precision.
            factors = (
                entries * (16 * math.ceil(self.slices / self.ranks) + 32 + 16) + 160 * couplings
            )
        else:
            per_team = entries * (90 * math.ceil(self.slices / teams) + 50)
            factors = (
                (per_team + 300 * couplings * math.ceil(self.slices / teams)) * teams / self.ranks
            )
        return LIBRARIES + spread + factors

    def layouts(self, method: Method) -> list[int | None]:
        """The numbers of teams to try, the fastest first. None is the compiled kernel."""
        most = min(self.slices, max(self.ranks // (method.ranks_per_factor or 1), 1))
        if method.ranks_per_factor and method.ranks_per_factor > 1:
            return [most]
        kernel = method.factorisation == "auto" and self.ranks <= self.slices
        return [*([None] * kernel), *range(most, 0, -1)]


def expected_slices(top: float, duration: float) -> int:
    """About as many as `frequency_slices` makes for a band that ends at `top`."""
    return round(min(math.sqrt(2 * top) / 3, top * duration / 3)) + 8
