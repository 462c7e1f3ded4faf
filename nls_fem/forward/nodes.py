"""A series may be sampled far more densely than its band needs. It is then read at fewer times."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nls_fem.forward.model import Part, linear
from nls_fem.linalg.pattern import sparse_product

STENCIL = 8  # nodes to interpolate from
RADIANS = 0.7  # that a wave may gain on the carrier between two nodes; it is then off by 1e-4
SPARE = 0.2  # of the band's own turning, which a medium may add
WORTHWHILE = 2  # times for each node


@dataclass(frozen=True, eq=False)
class Nodes:
    """Evenly spaced times from 0, between which a signal over its carrier is interpolated."""

    times: np.ndarray
    carrier: float

    @classmethod
    def among(cls, times: np.ndarray, rates: np.ndarray) -> Nodes | None:
        """Those for the waves exp(rates t), if they are far fewer than these times."""
        carrier = -(rates.imag.min() + rates.imag.max()) / 2
        reach = (1 + SPARE) * np.abs(rates + 1j * carrier).max() * times[-1]
        count = max(math.ceil(reach / RADIANS), 4 * STENCIL)
        if WORTHWHILE * count > len(times):
            return None
        return cls(np.linspace(0, times[-1], count + 1), carrier)

    def follow(self, radians: float) -> bool:
        """Whether they still serve if a medium turns the field by so much in all."""
        return radians < SPARE * RADIANS * len(self.times)

    def to(self, times: np.ndarray) -> Part:
        """The part from a signal at the nodes to that at some times."""
        weights = lagrange(times / self.times[1], len(self.times) - 1).astype("f4")
        transposed = weights.T.tocsr()
        still = np.exp(1j * self.carrier * self.times).astype("c8")[:, None]
        turning = np.exp(-1j * self.carrier * times).astype("c8")[:, None]

        def product(matrix: sparse.csr_array, rows: np.ndarray, turn: np.ndarray) -> np.ndarray:
            return sparse_product(matrix, np.multiply(rows, turn, dtype="c8", order="C"))

        return linear(
            lambda signal: turning * product(weights, signal, still),
            lambda given: still.conj() * product(transposed, given, turning.conj()),
        )


def lagrange(places: np.ndarray, last: int) -> sparse.csr_array:
    """The weights, as places × nodes, that interpolate between the nodes 0 … last."""
    others = ~np.eye(STENCIL, dtype=bool)
    first = np.clip(np.ceil(places).astype("i4") - STENCIL // 2, 0, last + 1 - STENCIL)
    nodes = first[:, None] + np.arange(STENCIL, dtype="i4")
    spans = np.subtract.outer(np.arange(STENCIL), np.arange(STENCIL)).prod(1, where=others)
    weights = np.where(others, (places[:, None] - nodes)[:, None], 1).prod(2) / spans
    start = np.arange(len(places) + 1, dtype="i4") * STENCIL
    return sparse.csr_array((weights.ravel(), nodes.ravel(), start), shape=(len(places), last + 1))
