"""The memory that a reconstruction takes, whether it fits, and what would if it does not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.resolution import dofs_for
from nls_fem.geometry.domain import Domain
from nls_fem.linalg.ldl import DOUBLE, PACKED, ROUNDED, SINGLE, Precision
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE, LIBRARIES, memory_per_rank
from nls_fem.settings.method import Method

BLOCKS = 28  # of dofs × modes alive at once, with CG's directions and a part of Anderson's history
MATRICES = 16  # on the shared pattern, alive at once
USABLE = 0.85  # of the memory, which leaves room for a mesh that comes out finer than expected
WIDENINGS = (1.0, 2.0, 4.0)  # of the slices; each saves a quarter of them, for more CG steps
DEAR_ENTRIES = 380  # of a factor, for each dof, which a solid reaches at 75,000 dofs
SECONDS_AN_ENTRY = 6e-8  # of one core, for each entry of the factors
SECONDS_AN_UNKNOWN = 2.5e-6  # and for each dof and mode
PACKED_SPREAD, SINGLE_SPREAD, ROUNDED_SPREAD = 5e3, 5e4, 3e5  # up to which each precision holds


def precision_for(dim: int, spread: float) -> Precision:
    """The cheapest that costs no CG steps.

    The spread is the mesh's top eigenvalue over the narrowest slice's width. Packing saves memory
    and no time, so it is for 3D alone.
    """
    if spread < SINGLE_SPREAD:
        return PACKED if dim == 3 and spread < PACKED_SPREAD else SINGLE
    return ROUNDED if spread < ROUNDED_SPREAD else DOUBLE


@dataclass(frozen=True)
class Footprint:
    """The sizes from which the memory follows."""

    dim: int
    degree: int
    dofs: float
    modes: int
    slices: int
    ranks: int
    spread: float

    @property
    def is_dear(self) -> bool:
        """Whether a rank's turns at factoring take longer than the CG steps that they save."""
        is_dense = factor_entries(self.dim, self.dofs) > DEAR_ENTRIES * self.dofs
        return is_dense and self.share_of(self.slices) > 2

    def bytes_per_rank(self, groups: int | None) -> float:
        """With that many MUMPS groups, or with the compiled kernel."""
        entries = factor_entries(self.dim, self.dofs)
        couplings = self.dofs * {1: 6, 2: 6 * self.degree, 3: 8 + 7 * self.degree**1.7}[self.dim]
        shared = (16 * BLOCKS * self.dofs * self.modes + 8 * MATRICES * couplings) / self.ranks
        if groups is None:  # the slices, one in the making, and the check's two factors
            computed, kept = (np.dtype(t).itemsize for t in precision_for(self.dim, self.spread))
            slices = 4 * kept * self.share_of(self.slices)
            others = 4 * computed * self.share_of(1) + 8 * self.share_of(2)
            return LIBRARIES + shared + entries * (slices + others) + 100 * couplings
        slices = math.ceil(self.slices / groups)
        per_group = entries * (90 * slices + 50) + 300 * couplings * slices
        return LIBRARIES + shared + per_group * groups / self.ranks

    def bytes_when_assembled(self) -> float:
        """On each rank, for the LU factors of the whole mixed system."""
        entries = 2 * factor_entries(self.dim, self.dofs) * (3 * self.modes) ** 2
        return LIBRARIES + 16 * entries / self.ranks

    def share_of(self, factors: int) -> float:
        """How many of the kernel's factors the busiest rank holds, in all."""
        return math.ceil(factors / self.ranks)

    def layouts(self, method: Method) -> list[int | None]:
        """The numbers of groups to try, the fastest first. None is the compiled kernel."""
        most = min(self.slices, max(self.ranks // (method.ranks_per_factor or 1), 1))
        if method.ranks_per_factor and method.ranks_per_factor > 1:
            return [most]
        kernel = [None] if method.factorisation == "auto" else []
        return [*kernel, *range(most, 0, -1)]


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
        return self._need(layout, WIDENINGS[0]) <= USABLE * self._memory

    def require(self, layout: Layout) -> None:
        if self._need(layout) > self._memory:
            ranks = self.coarse.comm.size
            raise InputError(
                f"About {layout.dofs:.3g} dofs × {layout.cutoff + 1} time modes would need "
                f"{self._need(layout) * ranks / GIGABYTE:.3g} GB of memory, but there are "
                f"{self._memory * ranks / GIGABYTE:.3g} GB. {self._what_fits(layout)}"
            )

    def arrange(self, layout: Layout, slices: Callable[[float], int]) -> tuple[int | None, float]:
        """The number of MUMPS groups, or None for the kernel, and the slices' widening.

        The kernel with fewer slices is still faster than MUMPS. If nothing fits, the arrangement
        that exceeds the memory least is taken.
        """
        self.require(layout)
        options = []
        for widening in WIDENINGS[-1:] if self.footprint(layout).is_dear else WIDENINGS:
            footprint = replace(self.footprint(layout), slices=slices(widening))
            for groups in footprint.layouts(self.method):
                excess = max(footprint.bytes_per_rank(groups) - self._memory, 0)
                if groups is None and not excess:
                    return None, widening
                options.append((excess, groups is not None, groups, widening))
        _, _, groups, widening = min(options, key=lambda option: option[:2])
        return groups, widening

    def seconds(self, layout: Layout) -> float:
        """Roughly what the first stage takes on a workstation's cores."""
        sizes = self.footprint(layout)
        entries = 4 * factor_entries(sizes.dim, sizes.dofs) * sizes.share_of(sizes.slices)
        return SECONDS_AN_ENTRY * entries + SECONDS_AN_UNKNOWN * layout.work / sizes.ranks

    def footprint(self, layout: Layout, widening: float = 1.0) -> Footprint:
        coarse, duration = self.coarse, self.duration
        band_limit = max(layout.carrier + 2 * layout.cutoff / duration - self.lowest, 1)
        # About as many slices as `frequency_slices` makes, within the band and outside it.
        within = min(math.sqrt(band_limit) / 4, band_limit * duration / 6)
        outside = 0.74 * math.sqrt(band_limit * duration)
        slices = max(round((within + outside) / math.sqrt(widening)), 4)
        density = layout.dofs * coarse.length**coarse.dim / coarse.volume
        # The top eigenvalue is twice what even meshes show, since the smallest cells decide.
        highest = {1: 30, 2: 50, 3: 130}[coarse.dim] * density ** (2 / coarse.dim)
        spread = highest * duration / np.pi
        modes, ranks = layout.cutoff + 1, coarse.comm.size
        return Footprint(coarse.dim, layout.degree, layout.dofs, modes, slices, ranks, spread)

    def _need(self, layout: Layout, widening: float = WIDENINGS[-1]) -> float:
        footprint = self.footprint(layout, widening)
        if self.method.solver == "assembled":
            return footprint.bytes_when_assembled()
        return min(map(footprint.bytes_per_rank, footprint.layouts(self.method)))

    def _what_fits(self, layout: Layout) -> str:
        coarse = self.coarse
        options = []
        size = layout.size or coarse.cell_size / coarse.length
        sizes = size * 1.1 ** np.arange(1, 400)
        for coarser in sizes[sizes < 2]:
            if self.fits(replace(layout, dofs=dofs_for(coarse, coarser, layout.degree))):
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
