"""The eigenmodes of −Δ + V under the wall's condition.

Lanczos's cost grows with the square of the modes that it seeks, so the band is cut into windows.
Each is one rank's own problem.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import mode_count
from nls_fem.linalg.lanczos import Window
from nls_fem.linalg.supernodes import Supernodes, factor_entries
from nls_fem.model.walls import Kind
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Progress, allgather, allreduce, silent, unlimited

# Modes in a window: at least so many, and so many for each entry that a factor has for a dof. Fewer
# pay for more factors, and more for longer Krylov bases.
WINDOW, PER_ENTRY = 60, 0.45
DENSE = 500  # free dofs up to which LAPACK is quicker
# By dimension: the wall's share of Weyl's law is this, times its area, over the volume and k.
WEYL_WALL = {1: np.pi / 4, 2: 1, 3: 3 * np.pi / 8}


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    values: np.ndarray  # rising, and scaled
    vectors: np.ndarray  # owned dofs × modes, real and orthonormal under M


_KEPT: WeakKeyDictionary[Discretisation, tuple[float, Eigenmodes]] = WeakKeyDictionary()


def eigenmodes(
    discrete: Discretisation, band_limit: float, progress: Progress = silent
) -> Eigenmodes:
    """All modes up to `band_limit` above the potential's least value. Collective, and cached."""
    if discrete not in _KEPT or _KEPT[discrete][0] < band_limit:
        _KEPT[discrete] = band_limit, _solve(discrete, band_limit, progress)
    modes = _KEPT[discrete][1]
    count = np.searchsorted(modes.values, discrete.lowest + band_limit, "right")
    return Eigenmodes(modes.values[:count], modes.vectors[:, :count])


def window_for(dim: int, dofs: float) -> float:
    """How many modes a window should hold."""
    return max(WINDOW, PER_ENTRY * factor_entries(dim, dofs) / dofs)


def _solve(discrete: Discretisation, band_limit: float, progress: Progress) -> Eigenmodes:
    comm = discrete.comm
    x = discrete.x / discrete.domain.length
    ends, expected = _windows(discrete, band_limit)
    mass = _whole(discrete, discrete.mass)
    stiffness = _whole(discrete, discrete.stiffness - discrete.lowest * discrete.mass)
    draw = partial(_pseudorandom, allgather(comm, x[discrete.free]))
    is_small = mass.shape[0] <= max(DENSE, 8 * expected)
    supernodes = None if is_small else Supernodes(mass.indptr, mass.indices)

    def within(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        if supernodes is None:
            return linalg.eigh(stiffness.toarray(), mass.toarray(), subset_by_value=(low, high))
        return Window(supernodes, stiffness, mass, low, high).solve(draw, expected)

    windows = [(-np.inf, band_limit)] if is_small else list(itertools.pairwise(ends))
    rank_starts = np.cumsum(comm.allgather(discrete.free.sum()))[:-1]
    values, blocks = [], []
    for turn, some in enumerate(itertools.batched(windows, comm.size)):
        progress("Finding the modes", turn * comm.size, len(windows), "")
        own, vectors = np.zeros(0), np.zeros((mass.shape[0], 0))
        with together(comm):
            if comm.rank < len(some) and len(vectors):
                own, vectors = within(*some[comm.rank])
        values.append(allgather(comm, np.sort(own)))
        blocks += unlimited(comm).alltoall(np.split(vectors[:, np.argsort(own)], rank_starts))

    # Each window's block is let go once it is copied, so the modes are never held twice.
    block = np.zeros((discrete.size, sum(map(len, values))), order="F")
    filled = 0
    while blocks:
        part = blocks.pop(0)
        block[discrete.free, filled : filled + part.shape[1]] = part
        filled += part.shape[1]
    # A mode's sign is arbitrary. This choice does not depend on the ranks.
    block *= np.where(allreduce(comm, _pseudorandom(x, 0) @ block) < 0, -1, 1)
    return Eigenmodes(np.concatenate(values) + discrete.lowest, block)


def _whole(discrete: Discretisation, matrix: np.ndarray) -> sparse.csr_array:
    """A matrix between the free dofs of all ranks, on each rank."""
    comm, pattern = discrete.comm, discrete.pattern
    start = np.r_[0, allgather(comm, np.diff(pattern.start)).cumsum()].astype("i4")
    column = allgather(comm, pattern.global_column).astype("i4")
    free = allgather(comm, discrete.free)
    return sparse.csr_array((allgather(comm, matrix), column, start))[free][:, free]


def _windows(discrete: Discretisation, band_limit: float) -> tuple[np.ndarray, int]:
    """Their ends, and about how many modes each holds, by Weyl's law with its term for the wall."""
    domain = discrete.domain
    limits = np.linspace(band_limit / 100, band_limit, 100)
    counts = np.array([mode_count(domain, discrete.potential_quantiles, own) for own in limits])
    if discrete.potential_quantiles[-1] < band_limit / 2:  # the potential is low everywhere
        signs = np.where(discrete.walls.where(Kind.DIRICHLET), -1, 1)
        wall = domain.wall.measures @ signs / domain.volume * domain.length
        counts *= np.clip(1 + wall * WEYL_WALL[domain.dim] / np.sqrt(limits), 0.2, 3)
    counts = np.maximum.accumulate(counts)
    windows = 2 * math.ceil(counts[-1] / window_for(domain.dim, discrete.dofs) / 2) or 1
    ends = np.interp(np.linspace(0, counts[-1], windows + 1)[1:-1], counts, limits)
    # A negative α binds waves to the wall, at about −α² for each side that they cling to.
    binding = min(discrete.walls.robin.real.min(initial=0), 0) * domain.length
    bottom = -1 + 20 * binding - 10 * binding**2
    return np.r_[bottom, ends, band_limit], math.ceil(counts[-1] / windows) + 3


def _pseudorandom(x: np.ndarray, seed: int) -> np.ndarray:
    """Numbers that depend only on the points, and so not on the ranks."""
    return np.sin(1e3 * np.sin(x @ [12.9, 78.2, 37.7] + seed))
