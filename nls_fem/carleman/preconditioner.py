"""The sliced preconditioner: one real spatial problem for each slice of the frequency axis.

    P⁻¹ r = Σ_j A_j⁻¹ (r conj(E_j)) E_jᵀ,        A_j = H_jᵀ C⁻¹ H_j + D_j,

with H_j = ω_j M − K and D_j = c_j M_w + ε (1 + ω_j + ω_j²) M. A_j⁻¹ comes from the quasi-definite
matrix [[−C, H_j], [H_jᵀ, D_j]]. Row n of E_j is iⁿ times a real one, which halves the products.

Nothing resonates at the potential's least value. If a slice there is damped more by c_j than by
the wall, A_j is nearly G C⁻¹ G with the definite G = √c_j M − H_j, whose factor is far smaller.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from nls_fem.carleman.functional import Functional
from nls_fem.carleman.slices import Slice, phases
from nls_fem.linalg.ldl import PACKED, SINGLE, Blocks, Precision
from nls_fem.runtime.parallel import Progress, allreduce, silent

ROWS_AT_ONCE = 512  # of a block, whose transpose then stays in the cache
# The mesh's top eigenvalue over the root of a slice's damping, up to which 16 bits hold its factor.
# At 8,000 CG stalls.
PACKED_REACH = 4000.0
# The wall's weight λ³ over the wavenumber c^(1/4), up to which G costs at most one CG step in 20.
WEAK_WALL = 8.0
OVERSHOOT = 1.2  # of G C⁻¹ G over A, on average

type Matrices = Iterator[tuple[Blocks, Precision]]


class SlicedPreconditioner:
    """Factors the slices, and applies P⁻¹. Collective."""

    def __init__(
        self,
        functional: Functional,
        slices: tuple[Slice, ...],
        precision: Precision,
        progress: Progress = silent,
    ) -> None:
        f, discrete, dtype = functional, functional.discrete, precision.of_columns
        lowest, real = slices[0].shift, np.finfo(dtype).dtype
        definite = [s for s in slices if s.shift == lowest and _has_weak_wall(f, s)]
        resonant = [s for s in slices if s not in definite]
        self.slices = (*resonant, *definite)
        self._signals = np.hstack([s.signals for s in self.slices]).astype(real)
        self._phases = phases(f.basis).astype(dtype)
        self._columns = np.empty((self._signals.shape[1], discrete.size), dtype)
        ends = np.cumsum([0, *(s.signals.shape[1] for s in self.slices)])
        blocks = [self._columns[a:b].T for a, b in itertools.pairwise(ends)]
        self._blocks = blocks[: len(resonant)], blocks[len(resonant) :]
        self._gram = (OVERSHOOT * f.gram).astype(real)[:, None]
        done = itertools.count()

        def reported(matrices: Matrices) -> Matrices:
            for matrix in matrices:
                progress("Factoring", next(done), len(slices), "")
                yield matrix

        self.factors = [
            discrete.direct.factor(reported(_quasi_definite(f, resonant, lowest, precision))),
            discrete.direct.factor(reported(_definite(f, definite, precision))),
        ]
        progress("Factoring", len(slices), len(slices), "")

    def __call__(self, r: np.ndarray, out: np.ndarray) -> None:
        signals, columns, real = self._signals, self._columns, self._signals.dtype
        chunks = [slice(k, k + ROWS_AT_ONCE) for k in range(0, len(r), ROWS_AT_ONCE)]
        # With the modes as the first axis, real matrices act on real and imaginary parts at once.
        for rows in chunks:
            turned = r[rows].T.astype(columns.dtype, order="C")
            turned *= self._phases.conj()[:, None]
            np.matmul(signals.T, turned.view(real), out=columns[:, rows].view(real))
        self._solve()
        for rows in chunks:
            turned = (signals @ columns[:, rows].view(real)).view(columns.dtype)
            turned *= self._phases[:, None]
            out[rows] = turned.T

    def _solve(self) -> None:
        resonant, definite = self._blocks
        self.factors[0].solve(resonant)
        self.factors[1].solve(definite)
        for block in definite:
            block *= self._gram
        self.factors[1].solve(definite)


def _has_weak_wall(f: Functional, piece: Slice) -> bool:
    return f.values is None and f.weight.lam**3 < WEAK_WALL * piece.damping**0.25


def _definite(f: Functional, slices: Iterable[Slice], precision: Precision) -> Matrices:
    """Each slice's G."""
    discrete = f.discrete
    for piece in slices:
        matrix = discrete.stiffness + (piece.damping**0.5 - piece.shift) * discrete.mass
        blocks = [[discrete.pattern.principal(matrix, discrete.free)]]
        yield blocks, SINGLE if precision is PACKED else precision


def _quasi_definite(
    f: Functional, slices: Iterable[Slice], lowest: float, precision: Precision
) -> Matrices:
    """Each slice's matrix with two unknowns a node, and the precision that it needs."""
    gram, m, k, m_t, k_t, weighted, plain, on_wall = (
        matrix.astype(precision.computed) for matrix in _matrices(f)
    )
    sums = allreduce(f.discrete.comm, np.array([f.weighted_mass.sum(), f.gram.sum()]))
    ratio, highest = math.sqrt(sums[0] / sums[1]), f.discrete.highest
    for piece in slices:
        shift, damping = float(piece.shift), float(piece.damping)
        height = shift - float(lowest)
        corner = damping * weighted + float(f.epsilon * (1 + height + height**2)) * plain
        s = ratio * damping**0.5  # gives both unknowns one size, for the rows' scales
        blocks = [
            [-s * s * gram, s * (shift * m - k)],
            [s * (shift * m_t - k_t), corner + on_wall],
        ]
        delicate = precision is PACKED and highest > PACKED_REACH * damping**0.5
        yield blocks, SINGLE if delicate else precision


def _matrices(f: Functional) -> Iterator[np.ndarray]:
    """C; M and K from free to tested dofs, and back; M_w and M on the free dofs; W."""
    discrete, pattern, free = f.discrete, f.discrete.pattern, f.discrete.free
    yield pattern.identity * f.gram[pattern.row]
    for masks in ((f.tested, free), (free, f.tested)):
        yield pattern.restrict(discrete.mass, *masks)
        yield pattern.restrict(discrete.stiffness, *masks)
    yield pattern.principal(f.weighted_mass, free)
    yield pattern.principal(discrete.mass, free)
    yield 0 * discrete.mass if f.values is None else f.values
