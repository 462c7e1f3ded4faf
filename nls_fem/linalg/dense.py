"""Real dense matrices times complex vectors, in one pass over the matrix."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np

from nls_fem.linalg import native


def times_real(matrix: Any, z: np.ndarray) -> np.ndarray:
    """matrix @ z for a real matrix, dense or sparse, and a complex vector or block."""
    z = np.ascontiguousarray(z)
    product = matrix @ z.view(z.real.dtype).reshape(len(z), 2 * int(np.prod(z.shape[1:])))
    return np.ascontiguousarray(product).view(np.result_type(product, 1j)).reshape(-1, *z.shape[1:])


def real_columns(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """rows @ matrix.T for a real matrix and complex rows, in half the work of a complex product."""
    if len(matrix) < 16:  # then splitting the parts would cost more than it saves
        return rows @ matrix.T
    product = np.empty((len(rows), len(matrix)), np.result_type(matrix, rows, 1j))
    product.real, product.imag = np.array([rows.real, rows.imag]) @ matrix.T
    return product


class Compact:
    """A real matrix in 16-bit integers, with a scale for each row: good to 2e-5 of a row's peak.

    Its products with one vector wait for memory, so this makes them twice as fast as in single
    precision. The BLAS is several times slower still at two columns.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        scales = np.abs(matrix).max(1, initial=1e-30) / 32767
        self._entries = np.rint(matrix / scales[:, None]).astype("i2", order="C")
        self._scales = scales.astype("f4")

    @classmethod
    def stacked(cls, parts: list[Compact]) -> Compact:
        """The matrix with the rows of some others."""
        whole = copy(parts[0])
        whole._entries = np.concatenate([part._entries for part in parts])
        whole._scales = np.concatenate([part._scales for part in parts])
        return whole

    def times(self, factor: float) -> Compact:
        """A multiple of this matrix, which shares its entries."""
        other = copy(self)
        other._scales = self._scales * np.float32(factor)
        return other

    @property
    def size(self) -> int:
        return self._entries.size

    @property
    def _kernel(self) -> native.Library | None:
        return native.kernels("dense") if native.available() else None

    def expand(self, c: np.ndarray) -> np.ndarray:
        """matrix @ c, in single precision."""
        if not self._kernel:
            return times_real(self._entries, c.astype("c8")) * self._scales
        out, parts = np.empty(len(self._entries), "c8"), np.array([c.real, c.imag], "f4")
        native.call(self._kernel, "expand", *self._entries.shape, self._entries, parts, out)
        return out * self._scales

    def contract(self, u: np.ndarray) -> np.ndarray:
        """matrix.T @ u, in single precision."""
        if not self._kernel:
            return times_real(self._entries.T, u * self._scales)
        out = np.zeros((2, self._entries.shape[1]), "f4")
        native.call(
            self._kernel, "contract", *self._entries.shape, self._entries, u * self._scales, out
        )
        return out[0] + 1j * out[1]

    def full(self) -> np.ndarray:
        return self._entries * self._scales[:, None]
