"""The sliced preconditioner: one real spatial problem for each slice of the frequency axis.

    P⁻¹ r = Σ_j A_j⁻¹ (r conj(E_j)) E_jᵀ,        A_j = H_jᵀ C⁻¹ H_j + D_j,

with H_j = ω_j M − K and D_j = c_j M_w + ε (1 + ω_j + ω_j²) M. A_j⁻¹ comes from the quasi-definite
matrix [[−C, H_j], [H_jᵀ, D_j]]. Row n of E_j is iⁿ times a real one, which halves the products.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nls_fem.carleman.functional import Functional
from nls_fem.discrete.basis import TimeBasis
from nls_fem.linalg.ldl import PACKED, SINGLE, Blocks, Precision
from nls_fem.runtime.parallel import Progress, allreduce, silent

ROWS_AT_ONCE = 512  # of a block, whose transpose then stays in the cache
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
    signals: np.ndarray  # E_j without its phases: modes × the signals that resonate near ω_j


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


def _phases(basis: TimeBasis) -> np.ndarray:
    """iⁿ. With these factors on the modes, Z is real, but for the small part that growth adds."""
    return np.array([1, 1j, -1, -1j])[np.arange(basis.size) % 4]


def _singular(basis: TimeBasis, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising singular values of Z − shift I, and its right singular vectors without phases."""
    shifted = (basis.z - shift * np.eye(basis.size)) * _phases(basis)
    squares, vectors = np.linalg.eigh((shifted.conj().T @ shifted).real)  # faster than an SVD
    return np.sqrt(np.maximum(squares, 0)), vectors


class SlicedPreconditioner:
    """Factors the slices, and applies P⁻¹. Collective."""

    def __init__(
        self,
        functional: Functional,
        slices: tuple[Slice, ...],
        precision: Precision,
        progress: Progress = silent,
    ) -> None:
        discrete, dtype = functional.discrete, precision.of_columns
        self.slices = slices
        self._signals = np.hstack([s.signals for s in slices]).astype(np.finfo(dtype).dtype)
        self._phases = _phases(functional.basis).astype(dtype)
        self._columns = np.empty((self._signals.shape[1], discrete.size), dtype)
        ends = np.cumsum([0, *(s.signals.shape[1] for s in slices)])
        self._blocks = [self._columns[a:b].T for a, b in itertools.pairwise(ends)]
        self.factors = discrete.direct.factor(_sliced(functional, slices, precision, progress))
        progress("Factoring", len(slices), len(slices), "")

    def __call__(self, r: np.ndarray, out: np.ndarray) -> None:
        signals, columns, real = self._signals, self._columns, self._signals.dtype
        chunks = [slice(k, k + ROWS_AT_ONCE) for k in range(0, len(r), ROWS_AT_ONCE)]
        # With the modes as the first axis, real matrices act on real and imaginary parts at once.
        for rows in chunks:
            turned = r[rows].T.astype(columns.dtype, order="C")
            turned *= self._phases.conj()[:, None]
            np.matmul(signals.T, turned.view(real), out=columns[:, rows].view(real))
        self.factors.solve(self._blocks)
        for rows in chunks:
            turned = (signals @ columns[:, rows].view(real)).view(columns.dtype)
            turned *= self._phases[:, None]
            out[rows] = turned.T


def _sliced(
    f: Functional, slices: tuple[Slice, ...], precision: Precision, progress: Progress
) -> Iterator[tuple[Blocks, Precision]]:
    """Each slice's quasi-definite matrix, and the precision that it needs."""
    gram, m, k, m_t, k_t, weighted, plain, on_wall = (
        matrix.astype(precision.computed) for matrix in _matrices(f)
    )
    sums = allreduce(f.discrete.comm, np.array([f.weighted_mass.sum(), f.gram.sum()]))
    ratio, highest = math.sqrt(sums[0] / sums[1]), f.discrete.highest
    for done, piece in enumerate(slices):
        progress("Factoring", done, len(slices), "")
        shift, damping = float(piece.shift), float(piece.damping)
        height = shift - float(slices[0].shift)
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
