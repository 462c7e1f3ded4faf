"""Whether a discretisation fits in memory, and what would if it does not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.inverse.cost import Footprint, expected_slices
from nls_fem.inverse.method import Method
from nls_fem.memory import GIGABYTE, memory_per_rank
from nls_fem.resolution import dofs_for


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

    def __init__(self, survey: Domain, method: Method, duration: float, lowest: float) -> None:
        self.survey, self.method, self.duration, self.lowest = survey, method, duration, lowest
        self._memory = memory_per_rank(survey.comm)

    def fits(self, layout: Layout) -> bool:
        """With room for a mesh that comes out finer than expected."""
        return self._need(layout) <= 0.85 * self._memory

    def require(self, layout: Layout) -> None:
        if self._need(layout) > self._memory:
            ranks = self.survey.comm.size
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
        return Footprint(self.survey.dim, layout.degree, *size, self.survey.comm.size)

    def _need(self, layout: Layout) -> float:
        footprint = self._footprint(layout)
        return min(map(footprint.bytes_per_rank, footprint.layouts(self.method)))

    def _what_fits(self, layout: Layout) -> str:
        survey, options = self.survey, []
        size = layout.size or survey.cell_size / survey.length
        for coarser in size * 1.1 ** np.arange(1, 400):
            if coarser < 2 and self.fits(
                replace(layout, dofs=dofs_for(survey, coarser, layout.degree))
            ):
                name = "size =" if layout.size else "cells of size"
                options.append(f"{name} {1.05 * coarser * survey.length:.2g}")
                break
        for degree in range(layout.degree - 1, 0, -1):
            dofs = layout.dofs * (degree / layout.degree) ** survey.dim
            if self.fits(replace(layout, degree=degree, dofs=dofs)):
                options.append(f"degree = {degree}")
                break
        for cutoff in range(layout.cutoff - 1, 9, -1):
            if self.fits(replace(layout, cutoff=cutoff)):
                options.append(f"cutoff = {cutoff}")
                break
        return f"It would fit with {', or with '.join(options)}." if options else "Use more memory."
