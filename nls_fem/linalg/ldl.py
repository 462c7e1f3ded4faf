"""LDLᵀ factors on one rank that share their supernodes. See factor.c for the layout."""

from __future__ import annotations

import ctypes
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nls_fem.linalg import native
from nls_fem.linalg.supernodes import WIDEST, Supernodes

type Blocks = list[list[np.ndarray]]

VECTOR = 32  # bytes, as in vectors.h; the solves may read so far past an array's end
MOST_VECTORS = 4  # of a node, in one pass over a factor
CACHE_LINE = 64  # bytes


class Precision(NamedTuple):
    """The types in which a factor is computed and kept. Integers have a scale for each row."""

    computed: DTypeLike = np.float64
    kept: DTypeLike = np.float64

    @property
    def of_columns(self) -> np.dtype:
        return np.result_type(self.kept, np.complex64)


DOUBLE, ROUNDED = Precision(), Precision(np.float64, np.float32)
SINGLE, PACKED = Precision(np.float32, np.float32), Precision(np.float32, np.int16)


class Factor:
    """The factor of [[A]] or of [[A, B], [Bᵀ, D]], whose blocks all have the analysed pattern.

    A complex A is symmetric, not Hermitian, and has no other blocks.
    """

    def __init__(self, shape: Supernodes, blocks: Blocks, precision: Precision = DOUBLE) -> None:
        self.shape, self.unknowns = shape, len(blocks)
        self.real = np.finfo(precision.of_columns).dtype
        panels = _factored(shape, blocks, np.dtype(precision.computed))
        self._scales = None
        if precision.kept is np.int16:
            assert self.unknowns == 2, "The kernel packs only factors with two unknowns a node."
            self._kernels = native.kernels("apply", self.real, np.int16)
            self._panels = np.empty(len(panels), np.int16)
            self._scales = np.empty(2 * (shape.size + len(shape.rows)), np.float32)
            native.call(self._kernels, "pack", shape.pointer, 2, panels, self._panels, self._scales)
        else:
            self._kernels = native.kernels("apply", self.real)
            self._panels = panels.astype(precision.kept, copy=False)
        self._complex = np.iscomplexobj(self._panels)
        self.nbytes = self._panels.nbytes

    def solve(self, block: np.ndarray, power: int = 1) -> None:
        """Replace complex columns r by x, where A x = r or [[A, B], [Bᵀ, D]] (y, x) = (0, r).

        In the first case, A may have a `power`.
        """
        for columns in self._passes(block):
            nodes = self._room(columns.shape[1])
            self._copy("load_strided", columns, nodes)
            for half in ("lower", "upper") * power:
                self._sweep(half, nodes)
            self._copy("store_strided", columns, nodes)

    def _passes(self, block: np.ndarray) -> list[np.ndarray]:
        """Views of the block, each of as many columns as one pass over the factor takes."""
        count = block.shape[1]
        if self._complex:
            return [block[:, k : k + 1] for k in range(count)]
        in_vector = VECTOR // (2 * self.unknowns * self.real.itemsize)
        vectors = math.ceil(count / in_vector)
        passes = math.ceil(vectors / MOST_VECTORS)
        width = in_vector * math.ceil(vectors / passes) if count else 1
        return [block[:, k : k + width] for k in range(0, count, width)]

    def _room(self, columns: int) -> np.ndarray:
        """An empty array with a row of real numbers for each node, which starts on a cache line."""
        lanes = 2 * self.unknowns * columns
        if not self._complex:
            in_vector = VECTOR // self.real.itemsize
            lanes = in_vector * math.ceil(lanes / in_vector)
        size = self.shape.size * lanes * self.real.itemsize
        memory = np.empty(size + CACHE_LINE + VECTOR, np.uint8)
        start = -memory.ctypes.data % CACHE_LINE
        return memory[start : start + size].view(self.real).reshape(self.shape.size, lanes)

    def _sweep(self, half: str, nodes: np.ndarray) -> None:
        if self._complex:
            native.call(self._kernels, f"{half}_complex", self.shape.pointer, self._panels, nodes)
        else:
            factor = self.shape.pointer, self.unknowns, self._panels, self._scales
            native.call(self._kernels, f"{half}_real", *factor, nodes.shape[1], nodes)

    def _copy(self, name: str, columns: np.ndarray, nodes: np.ndarray) -> None:
        strides = [stride // self.real.itemsize for stride in columns.strides]
        block = columns, *columns.shape, *strides
        factor = self.shape.pointer, self.unknowns
        native.call(self._kernels, name, *factor, *block, nodes.shape[1], nodes)


def _factored(shape: Supernodes, blocks: Blocks, dtype: np.dtype) -> np.ndarray:
    bs = len(blocks)  # unknowns a node, as in factor.c
    kernels = native.kernels("factor", dtype)
    panels = np.zeros(bs * bs * shape.panel_start[-1] + VECTOR // 8, dtype)
    values = [np.ascontiguousarray(block, dtype) for row in blocks for block in row]
    assert all(len(array) == len(shape.matrix_rows[-1]) for array in values)
    pointers = (ctypes.c_void_p * len(values))(*(array.ctypes.data for array in values))
    line = np.empty(shape.size, np.int32)
    native.call(kernels, "fill", shape.pointer, *shape.matrix_rows, bs, pointers, line, panels)
    room = bs * bs * WIDEST * max(shape.tallest, WIDEST)
    scratch = np.empty(2 * room, dtype)
    routines = native.dense_routines(dtype)
    if native.call(kernels, "factorise", shape.pointer, bs, panels, scratch, room, *routines):
        raise FloatingPointError("A matrix is singular. Look for flat cells in the mesh.")
    return panels
