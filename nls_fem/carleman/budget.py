"""The memory that a reconstruction takes, whether it fits, and what would if it does not."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.resolution import dofs_for
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.linalg.ldl import factor_entries
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.settings.method import Method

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


@dataclass(frozen=True)
class Layout:
    """What a band asks for. Lengths and frequencies are scaled."""

    top: float
    cutoff: int
    carrier: float
    degree: int
    size: float | None
    dofs: float

    @property
    def work(self) -> float:
        return self.dofs * (self.cutoff + 1)


class Budget:
    """The ranks' memory, for a record of this scaled duration. The constructor is collective."""

    def __init__(self, coarse: Domain, method: Method, duration: float, lowest: float) -> None:
        self.coarse, self.method, self.duration, self.lowest = coarse, method, duration, lowest
        self._memory = memory_per_rank(coarse.comm)

    def fits(self, layout: Layout) -> bool:
        """With room for a mesh that comes out finer than expected."""
        return self._need(layout) <= 0.85 * self._memory

    def require(self, layout: Layout) -> None:
        if self._need(layout) > self._memory:
            ranks = self.coarse.comm.size
            raise InputError(
                f"About {layout.dofs:.3g} dofs × {layout.cutoff + 1} time modes would need "
                f"{self._need(layout) * ranks / GIGABYTE:.3g} GB of memory, but there are "
                f"{self._memory * ranks / GIGABYTE:.3g} GB. {self._what_fits(layout)}"
            )

    def teams(self, layout: Layout, slices: int) -> int | None:
        """The fastest number of MUMPS teams that fits, or None for the compiled kernel."""
        self.require(layout)
        footprint = self._footprint(layout, slices)
        options = footprint.layouts(self.method)
        fitting = (teams for teams in options if footprint.bytes_per_rank(teams) <= self._memory)
        return next(fitting, options[0])

    def _footprint(self, layout: Layout, slices: int | None = None) -> Footprint:
        height = max(layout.carrier + 2 * layout.cutoff / self.duration - self.lowest, 1)
        size = layout.dofs, layout.cutoff + 1, slices or expected_slices(height, self.duration)
        return Footprint(self.coarse.dim, layout.degree, *size, self.coarse.comm.size)

    def _need(self, layout: Layout) -> float:
        footprint = self._footprint(layout)
        return min(map(footprint.bytes_per_rank, footprint.layouts(self.method)))

    def _what_fits(self, layout: Layout) -> str:
        coarse, options = self.coarse, []
        size = layout.size or coarse.cell_size / coarse.length
        for coarser in size * 1.1 ** np.arange(1, 400):
            if coarser < 2 and self.fits(
                replace(layout, dofs=dofs_for(coarse, coarser, layout.degree))
            ):
                name = "size =" if layout.size else "cells of size"
                options.append(f"{name} {1.05 * coarser * coarse.length:.2g}")
                break
        for degree in range(layout.degree - 1, 0, -1):
            dofs = layout.dofs * (degree / layout.degree) ** coarse.dim
            if self.fits(replace(layout, degree=degree, dofs=dofs)):
                options.append(f"degree = {degree}")
                break
        for cutoff in range(layout.cutoff - 1, 9, -1):
            if self.fits(replace(layout, cutoff=cutoff)):
                options.append(f"cutoff = {cutoff}")
                break
        return f"It would fit with {', or with '.join(options)}." if options else "Use more memory."
