"""The sliced preconditioner: one real spatial problem for each slice of the frequency axis.

    P⁻¹ r = Σ_j A_j⁻¹ (r conj(E_j)) E_jᵀ,        A_j = H_jᵀ C⁻¹ H_j + D_j,

with H_j = ω_j M − K and D_j = c_j M_w + ε (1 + ω_j + ω_j²) M. A_j⁻¹ comes from the quasi-definite
matrix [[−C, H_j], [H_jᵀ, D_j]].
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import get_blas_funcs

from nls_fem.carleman.functional import Functional
from nls_fem.discrete.basis import TimeBasis
from nls_fem.linalg.groups import AnyFactor
from nls_fem.linalg.ldl import PACKED, SINGLE, Precision
from nls_fem.runtime.parallel import Progress, allreduce, silent, together

FEWEST_COLUMNS = 2  # that are worth a rank of their own; the kernel takes so many at once
PASS, READING = 8, 4  # columns in one pass over a factor, and those that cost as much as reading it
# A slice at the height μ above the potential is WIDTH √μ wide, like the resonances that the wall
# broadens. With 3 there are a sixth more slices for as many CG steps; with 5, a sixth more steps.
WIDTH = 4.0
# Beyond the band, signals resonate ever less. The slices there are this much wider than the
# sharpest resonance, and end where that is so large a share of the height. At 0.1 CG steps double.
BEYOND, BLUNT = 1.3, 0.3
SLOW = 0.1  # of the band limit; slower signals share a slice. With 0.3 there are more CG steps
# The mesh's top eigenvalue over the root of a slice's damping, up to which 16 bits hold its factor.
# At 8,000 CG stalls.
PACKED_REACH = 4000.0
FAST_WEIGHT = 0.5  # the other slices hold the signals within the band too


@dataclass(frozen=True, eq=False)
class Slice:
    shift: float  # ω_j
    damping: float  # c_j
    signals: np.ndarray  # E_j: modes × the time signals that resonate near ω_j


@lru_cache(maxsize=8)
def frequency_slices(
    basis: TimeBasis, lowest: float = 0.0, widening: float = 1.0
) -> tuple[Slice, ...]:
    """Slices from the potential's least value to beyond the band, then some for fast signals."""
    floor, slices, shift = np.pi / basis.duration, [], lowest
    while True:
        sigma, signals = _singular(basis, shift)
        height = shift - lowest
        if sigma[0] > BLUNT * height and shift > basis.carrier + basis.cutoff / basis.duration:
            break
        width = max(widening * floor, BEYOND * sigma[0], widening * WIDTH * np.sqrt(height))
        weight = 2 * width**4 / (sigma**2 + width**2) ** 2
        keep = weight > 0.2 * weight.max()
        slices.append(Slice(shift, width**2 / 6, signals[:, keep] * np.sqrt(weight[keep])))
        shift += 2 * width
    sigma, signals = _singular(basis, lowest)
    slowest = max(floor, SLOW * (basis.band[1] - lowest))
    octave = np.round(np.log(np.maximum(sigma / slowest, 1)) / np.log(4))
    slices += [
        Slice(lowest, slowest**2 * 16**k, FAST_WEIGHT**0.5 * signals[:, octave == k])
        for k in np.unique(octave)
    ]
    return tuple(slices)


def _singular(basis: TimeBasis, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising singular values of Z − shift I, and its right singular vectors."""
    shifted = basis.z - shift * np.eye(basis.size)
    squares, vectors = np.linalg.eigh(shifted.conj().T @ shifted)  # twice as fast as an SVD
    return np.sqrt(np.maximum(squares, 0)), vectors


def share_out(slices: tuple[Slice, ...], groups: int) -> list[list[Slice]]:
    """Give the costliest slice that is left to the least loaded group.

    Groups beyond the slices share the widest ones' columns. The rest get no share, and only apply
    the operator.
    """
    pieces = sorted(slices, key=lambda s: -s.signals.shape[1])
    while len(pieces) < groups and pieces[0].signals.shape[1] > FEWEST_COLUMNS:
        halves = [
            replace(pieces[0], signals=half)
            for half in np.array_split(pieces[0].signals, 2, axis=1)
        ]
        pieces = sorted([*pieces[1:], *halves], key=lambda s: -s.signals.shape[1])
    shares: list[list[Slice]] = [[] for _ in pieces[:groups]]
    loads = np.zeros(len(shares))
    for piece in pieces:
        shares[loads.argmin()].append(piece)
        columns = piece.signals.shape[1]
        loads[loads.argmin()] += columns + READING * math.ceil(columns / PASS)
    return shares


class SlicedPreconditioner:
    """Each group of ranks factors and applies its own slices only. Collective."""

    def __init__(
        self,
        functional: Functional,
        slices: tuple[Slice, ...],
        precision: Precision,
        progress: Progress = silent,
    ) -> None:
        f, discrete, self.groups = functional, functional.discrete, functional.discrete.groups
        self.slices, self.dtype = slices, precision.of_columns
        shares = share_out(slices, self.groups.count)
        self._signals = [
            np.hstack([s.signals for s in share]).astype(self.dtype) for share in shares
        ]
        mine = shares[self.groups.index] if self.groups.index < len(shares) else []
        ends = np.cumsum([0, *(s.signals.shape[1] for s in mine)])
        self._columns = [slice(a, b) for a, b in itertools.pairwise(ends)]

        factorise = self.groups.factoriser(len(shares))
        gram, m, k, m_t, k_t, weighted, plain, on_wall = (
            self.groups.collect(matrix.astype(precision.computed), len(shares))
            for matrix in _matrices(f)
        )
        sums = allreduce(discrete.comm, np.array([f.weighted_mass.sum(), f.gram.sum()]))
        ratio, highest = math.sqrt(sums[0] / sums[1]), discrete.highest
        self.factors: list[AnyFactor] = []
        with together(discrete.comm):
            for piece in mine:
                assert factorise is not None
                progress("Factoring", len(self.factors), len(mine), "")
                shift = float(piece.shift)
                damping = float(piece.damping)
                height = shift - slices[0].shift
                corner = damping * weighted + float(f.epsilon * (1 + height + height**2)) * plain
                s = ratio * damping**0.5  # gives both unknowns one size, for the rows' scales
                blocks = [
                    [-s * s * gram, s * (shift * m - k)],
                    [s * (shift * m_t - k_t), corner + on_wall],
                ]
                delicate = precision is PACKED and highest > PACKED_REACH * damping**0.5
                self.factors.append(factorise(blocks, SINGLE if delicate else precision))
        progress("Factoring", len(mine), len(mine), "")

    def __call__(self, r: np.ndarray, out: np.ndarray) -> None:
        r = r.astype(self.dtype, copy=False)
        parts = [r @ signals.conj() for signals in self._signals]
        self.groups.apply(parts, self._solve)
        result = parts[0] @ self._signals[0].T
        gemm = get_blas_funcs("gemm", dtype=self.dtype)
        for part, signals in zip(parts[1:], self._signals[1:], strict=True):
            if len(part):  # a sum in place, on the transposes, which are in Fortran's order
                gemm(1, signals.T, part.T, 1, result.T, trans_a=1, overwrite_c=True)
        out[:] = result

    def _solve(self, block: np.ndarray) -> None:
        for factor, columns in zip(self.factors, self._columns, strict=True):
            factor.solve(block[:, columns])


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
