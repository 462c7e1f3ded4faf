"""The sliced preconditioner: one real spatial problem for each slice of the frequency axis.

    P⁻¹ r = Σ_j A_j⁻¹ (r conj(E_j)) E_jᵀ,        A_j = H_jᵀ C⁻¹ H_j + D_j,

with H_j = ω_j M − K and D_j = c_j M_w + ε (1 + ω_j + ω_j²) M. A_j⁻¹ comes from the quasi-definite
matrix [[−C, H_j], [H_jᵀ, D_j]]. Row n of E_j is iⁿ times a real one, which halves the products.

Nothing resonates at the potential's least value. If a slice there is damped more by c_j than by
the wall, A_j is nearly G C⁻¹ G with the definite G = √c_j M − H_j, whose factor is far smaller.
With R = C^(−1/2), its inverse is R (R G R)⁻² R. So one rank makes both solves in a row.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from nls_fem.carleman.forms import SpaceMatrices
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.slices import Slice, phases
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.linalg.ldl import PACKED, SINGLE, Blocks, Precision
from nls_fem.runtime.parallel import Progress, allreduce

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
        space: SpaceMatrices,
        equation: ReducedEquation,
        slices: tuple[Slice, ...],
        precision: Precision,
        prefix: str,
        progress: Progress,
    ) -> None:
        discrete, dtype = equation.discrete, precision.of_columns
        real = np.finfo(dtype).dtype
        lowest = slices[0].shift
        definite = [s for s in slices if s.shift == lowest and _has_weak_wall(space, s)]
        resonant = [s for s in slices if s not in definite]
        self.slices = (*resonant, *definite)
        self._signals = np.hstack([s.signals for s in self.slices]).astype(real)
        self._phases = phases(equation.basis).astype(dtype)
        self._columns = np.empty((self._signals.shape[1], discrete.size), dtype)
        ends = np.cumsum([0, *(s.signals.shape[1] for s in self.slices)])
        self._blocks = [self._columns[a:b].T for a, b in itertools.pairwise(ends)]
        self._powers = [1] * len(resonant) + [2] * len(definite)
        self._definite = self._columns[ends[len(resonant)] :]
        root = (OVERSHOOT * space.gram) ** -0.5
        self._root = root.astype(real)
        done = itertools.count()

        def reported(matrices: Matrices) -> Matrices:
            for matrix in matrices:
                progress("Factoring", next(done), len(slices), "")
                yield matrix

        matrices = itertools.chain(
            _quasi_definite(space, discrete, resonant, precision),
            _definite(discrete, root, definite, precision),
        )
        self.factors = discrete.direct.factor(reported(matrices), prefix)
        progress("Factoring", len(slices), len(slices), "")

    def __call__(self, r: np.ndarray) -> np.ndarray:
        out = np.empty(r.shape, self._columns.dtype)
        signals, columns, real = self._signals, self._columns, self._signals.dtype
        chunks = [slice(k, k + ROWS_AT_ONCE) for k in range(0, len(r), ROWS_AT_ONCE)]
        # With the modes as the first axis, real matrices act on real and imaginary parts at once.
        for rows in chunks:
            turned = r[rows].T.astype(columns.dtype, order="C")
            turned *= self._phases.conj()[:, None]
            np.matmul(signals.T, turned.view(real), out=columns[:, rows].view(real))
        self._definite *= self._root
        self.factors.solve(self._blocks, self._powers)
        self._definite *= self._root
        for rows in chunks:
            turned = (signals @ columns[:, rows].view(real)).view(columns.dtype)
            turned *= self._phases[:, None]
            out[rows] = turned.T
        return out


def _has_weak_wall(space: SpaceMatrices, piece: Slice) -> bool:
    plain = space.values is None and space.penalty is None
    return plain and space.wall_weight < WEAK_WALL * piece.damping**0.25


def _definite(
    discrete: Discretisation, root: np.ndarray, slices: Iterable[Slice], precision: Precision
) -> Matrices:
    """Each slice's R G R."""
    pattern = discrete.pattern
    scales = root[pattern.row] * pattern.at_columns(root)
    for piece in slices:
        matrix = discrete.stiffness + (piece.damping**0.5 - piece.shift) * discrete.mass
        blocks = [[pattern.principal(scales * matrix, discrete.free).astype(precision.computed)]]
        yield blocks, SINGLE if precision is PACKED else precision


def _quasi_definite(
    space: SpaceMatrices, discrete: Discretisation, slices: Iterable[Slice], precision: Precision
) -> Matrices:
    """Each slice's matrix with two unknowns a node, and the precision that it needs."""
    pattern, free = space.pattern, space.free

    def rounded(matrix: np.ndarray) -> np.ndarray:
        return matrix.astype(precision.computed)

    mass_and_stiffness = space.mass, discrete.stiffness
    m, k = (rounded(pattern.restrict(a, space.tested, free)) for a in mass_and_stiffness)
    m_t, k_t = (rounded(pattern.restrict(a, free, space.tested)) for a in mass_and_stiffness)
    gram = rounded(pattern.identity * space.gram[pattern.row])
    weighted = rounded(pattern.principal(space.weighted_mass, free))
    plain = rounded(pattern.principal(space.mass, free))
    of_w = [part.real for part in (space.values, space.penalty) if part is not None]
    on_wall = rounded(sum(of_w, 0 * space.mass))
    sums = allreduce(discrete.comm, np.array([space.weighted_mass.sum(), space.gram.sum()]))
    for piece in slices:
        shift, damping = float(piece.shift), float(piece.damping)
        height = shift - float(discrete.lowest)
        corner = damping * weighted + float(space.epsilon * (1 + height + height**2)) * plain
        # This gives both unknowns one size, for the rows' scales.
        s = math.sqrt(sums[0] / sums[1]) * damping**0.5
        blocks = [
            [-s * s * gram, s * (shift * m - k)],
            [s * (shift * m_t - k_t), corner + on_wall],
        ]
        delicate = precision is PACKED and discrete.highest > PACKED_REACH * damping**0.5
        yield blocks, SINGLE if delicate else precision
