"""The sliced preconditioner: one real spatial problem for each slice of the frequency axis.

    P⁻¹ r = Σ_j A_j⁻¹ (r conj(E_j)) E_jᵀ,        A_j = H_jᵀ C⁻¹ H_j + D_j,

with H_j = ω_j M − K and D_j = c_j M_w + ε (1 + ω_j + ω_j²) M. A_j⁻¹ comes from the quasi-definite
matrix [[−C, H_j], [H_jᵀ, D_j]].
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nls_fem.carleman.functional import Functional
from nls_fem.discrete.basis import TimeBasis
from nls_fem.linalg.ldl import Factor, SuperLU
from nls_fem.linalg.mumps import MumpsFactor
from nls_fem.runtime.parallel import Progress, silent, together

SINGLE_PRECISION_RANGE = 3e5  # of the mesh's top eigenvalue over the narrowest slice's width
# A slice at the height μ above the potential is WIDTH √μ wide, like the resonances that the wall
# broadens. With 2 there are a fifth more slices for as many CG steps; with 4, a third more steps.
WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class Slice:
    shift: float  # ω_j
    damping: float  # c_j
    signals: np.ndarray  # E_j: modes × the time signals that resonate near ω_j


@lru_cache(maxsize=8)
def frequency_slices(basis: TimeBasis, lowest: float = 0.0) -> tuple[Slice, ...]:
    """Slices from the potential's least value to beyond the band, then some for fast signals."""
    floor, slices, shift = np.pi / basis.duration, [], lowest
    while True:
        sigma, signals = _singular(basis, shift)
        height = shift - lowest
        if sigma[0] > height / 2 and shift > basis.carrier + basis.cutoff / basis.duration:
            break
        width = max(floor, sigma[0], WIDTH * np.sqrt(height))
        weight = 2 * width**4 / (sigma**2 + width**2) ** 2
        keep = weight > 0.2 * weight.max()
        slices.append(Slice(shift, width**2 / 3, signals[:, keep] * np.sqrt(weight[keep])))
        shift += 2 * width
    sigma, signals = _singular(basis, lowest)
    octave = np.round(np.log(np.maximum(sigma, floor)) / np.log(4))
    slices += [Slice(lowest, 16.0**k, signals[:, octave == k]) for k in np.unique(octave)]
    return tuple(slices)


def _singular(basis: TimeBasis, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The rising singular values of Z − shift I, and its right singular vectors."""
    shifted = basis.z - shift * np.eye(basis.size)
    squares, vectors = np.linalg.eigh(shifted.conj().T @ shifted)  # twice as fast as an SVD
    return np.sqrt(np.maximum(squares, 0)), vectors


def share_out(slices: tuple[Slice, ...], teams: int) -> list[list[Slice]]:
    """Give the costliest slice that is left to the least loaded team."""
    shares: list[list[Slice]] = [[] for _ in range(teams)]
    loads = np.zeros(teams)
    for piece in sorted(slices, key=lambda s: -s.signals.shape[1]):
        shares[loads.argmin()].append(piece)
        loads[loads.argmin()] += 16 + piece.signals.shape[1]  # reading a factor costs 16 columns
    return shares


class SlicedPreconditioner:
    """Each team of ranks factors and applies its own slices only. Collective."""

    def __init__(self, functional: Functional, lowest: float, progress: Progress = silent) -> None:
        discrete, self.teams = functional.discrete, functional.discrete.teams
        self.slices = frequency_slices(functional.basis, lowest)
        spread = discrete.highest * functional.basis.duration / np.pi
        single = spread < SINGLE_PRECISION_RANGE and not self.teams.mumps
        real = np.float32 if single else np.float64
        self.dtype = np.result_type(real, np.complex64)
        shares = share_out(self.slices, self.teams.count)
        self._signals = [
            np.hstack([s.signals for s in share]).astype(self.dtype) for share in shares
        ]
        mine = shares[self.teams.index]
        ends = np.cumsum([0, *(s.signals.shape[1] for s in mine)])
        self._columns = [slice(a, b) for a, b in itertools.pairwise(ends)]

        f, pattern = functional, discrete.pattern
        matrices = [f.gram, f.mass, f.minus_stiffness, f.mass_t, f.minus_stiffness_t]
        matrices += [
            pattern.principal(f.weighted_mass, discrete.free),
            pattern.principal(discrete.mass, discrete.free),
        ]
        gram, m, minus_k, m_t, minus_k_t, weighted, plain = map(self.teams.collect, matrices)
        on_wall = 0.0 if f.values is None else self.teams.collect(f.values)
        self.factors: list[Factor | SuperLU | MumpsFactor] = []
        with together(discrete.comm):
            for piece in mine:
                progress("Factoring", len(self.factors), len(mine), "")
                shift, height = piece.shift, piece.shift - lowest
                corner = piece.damping * weighted + f.epsilon * (1 + height + height**2) * plain
                blocks = [[-gram, shift * m + minus_k], [shift * m_t + minus_k_t, corner + on_wall]]
                self.factors.append(self.teams.factor(blocks, real))
        progress("Factoring", len(mine), len(mine), "")

    def __call__(self, r: np.ndarray, out: np.ndarray) -> None:
        r = r.astype(self.dtype, copy=False)
        parts = [r @ signals.conj() for signals in self._signals]
        self.teams.apply(parts, self._solve)
        result = parts[0] @ self._signals[0].T
        for part, signals in zip(parts[1:], self._signals[1:], strict=True):
            result += part @ signals.T
        out[:] = result

    def _solve(self, block: np.ndarray) -> None:
        for factor, columns in zip(self.factors, self._columns, strict=True):
            factor.solve(block[:, columns])
