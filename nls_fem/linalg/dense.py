"""Real matrices of modes at points, times complex vectors."""

from __future__ import annotations

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nls_fem.linalg import native

MANY_VECTORS = 8  # from which the BLAS multiplies a dense matrix faster than the kernel does
GROUP = 16  # entries that dense.c reads at once; zeros fill the last group of a row
# Under so many rows or columns, splitting real and imaginary parts saves nothing.
FEW_ROWS = 80

type AtPoints = Sequence[np.ndarray | None]


def times_real(matrix: Any, z: np.ndarray) -> np.ndarray:
    """matrix @ z, quickly for a real matrix, dense or sparse, and a complex vector or block."""
    if np.iscomplexobj(matrix):
        return np.tensordot(matrix, z, 1)
    z = np.ascontiguousarray(z)
    product = matrix @ z.view(z.real.dtype).reshape(len(z), 2 * math.prod(z.shape[1:]))
    return np.ascontiguousarray(product).view(np.result_type(product, 1j)).reshape(-1, *z.shape[1:])


def real_columns(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """rows @ matrix.T for a real matrix and complex rows, in half the work of a complex product."""
    if min(matrix.shape) < FEW_ROWS or np.iscomplexobj(matrix):
        return rows @ matrix.T
    product = np.empty((len(rows), len(matrix)), np.result_type(matrix, rows, 1j))
    product.real, product.imag = np.split(np.vstack([rows.real, rows.imag]) @ matrix.T, 2)
    return product


class _Layout(ctypes.Structure):
    """The type `Matrix` of dense.c."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("points", "modes", "axes")),
        *((name, ctypes.c_void_p) for name in ("entries", "scales", "sizes", "columns", "tables")),
        ("work", ctypes.c_void_p),
        ("room", ctypes.c_int),
        ("gemm", ctypes.c_void_p),
    )


class Matrix(ABC):
    """A real matrix of points × modes, whose products with complex vectors are in single precision.

    Attributes:
        shape: Its rows and columns.
        work: About the multiplications that one product takes.
    """

    shape: tuple[int, int]
    work: int

    @property
    @abstractmethod
    def full(self) -> np.ndarray:
        """The matrix as an array."""

    @abstractmethod
    def _layout(self) -> tuple[dict[str, np.ndarray], int, int]:
        """The arrays of its type in dense.c, its number of axes, and the work space it needs."""

    @cached_property
    def _compiled(self) -> tuple[_Layout, dict[str, np.ndarray]]:
        """The C structure, and the arrays that it points to, which must stay alive."""
        arrays, axes, room = self._layout()
        arrays["work"] = np.empty(2 * room, "f4")
        pointers = {name: array.ctypes.data for name, array in arrays.items()}
        gemm = native.dense_routines(np.dtype("f4"))[0]
        return _Layout(*self.shape, axes, room=room, gemm=gemm, **pointers), arrays

    @property
    def pointer(self) -> Any:
        """What the kernels take for this matrix."""
        return ctypes.byref(self._compiled[0])

    def expand(self, c: np.ndarray) -> np.ndarray:
        """The matrix times the last axis."""
        return self._product("expand", c, self.shape[0])

    def contract(self, u: np.ndarray) -> np.ndarray:
        """Its transpose times the last axis."""
        return self._product("contract", u, self.shape[1])

    def _product(self, name: str, vectors: np.ndarray, size: int) -> np.ndarray:
        rows = np.ascontiguousarray(vectors, "c8").reshape(-1, vectors.shape[-1])
        if len(rows) > MANY_VECTORS and self.work > math.prod(self.shape) / 4:
            out = real_columns(self.full if name == "expand" else self.full.T, rows)
        else:
            out = np.empty((len(rows), size), "c8")
            for row, product in zip(rows, out, strict=True):
                native.call(native.kernels("dense"), name, self.pointer, row, product)
        return out.reshape(*vectors.shape[:-1], size)


class Compact(Matrix):
    """A dense one in 16-bit integers, with a scale for each row: good to 2e-5 of a row's peak.

    Its products with one vector wait for memory, so this makes them twice as fast as in single
    precision. The BLAS is several times slower still at two columns.
    """

    def __init__(self, entries: np.ndarray, scales: np.ndarray, columns: int) -> None:
        self.entries, self.scales = entries, scales.astype("f4")
        self.shape, self.work = (len(entries), columns), len(entries) * columns

    @classmethod
    def of(cls, matrix: np.ndarray) -> Compact:
        scales = np.abs(matrix).max(1, initial=1e-30) / np.iinfo("i2").max
        rows, columns = matrix.shape
        entries = np.zeros((rows, GROUP * math.ceil(columns / GROUP)), "i2")
        entries[:, :columns] = np.rint(matrix / scales[:, None])
        return cls(entries, scales, columns)

    @classmethod
    def stacked(cls, parts: list[Compact]) -> Compact:
        """The matrix with the rows of some others."""
        entries = np.concatenate([part.entries for part in parts])
        return cls(entries, np.concatenate([part.scales for part in parts]), parts[0].shape[1])

    def times(self, factor: float) -> Compact:
        """A multiple of this matrix, which shares its entries."""
        return Compact(self.entries, self.scales * factor, self.shape[1])

    @cached_property
    def full(self) -> np.ndarray:
        return self.entries[:, : self.shape[1]] * self.scales[:, None]

    def _layout(self) -> tuple[dict[str, np.ndarray], int, int]:
        return {"entries": self.entries, "scales": self.scales}, 0, self.entries.shape[1]


class Kronecker(Matrix):
    """Some columns of the Kronecker product of one table, points × modes, for each axis."""

    def __init__(self, tables: Sequence[np.ndarray], columns: np.ndarray) -> None:
        self._tables = [table.astype("f4") for table in tables]
        self._columns = columns
        self.shape = math.prod(map(len, tables)), len(columns)
        self.work = self.shape[0] * sum(table.shape[1] for table in tables)

    def times(self, factor: float) -> Kronecker:
        """A multiple of this matrix."""
        return Kronecker([factor * self._tables[0], *self._tables[1:]], self._columns)

    @cached_property
    def full(self) -> np.ndarray:
        numbers = np.unravel_index(self._columns, [table.shape[1] for table in self._tables])
        matrix = np.ones((1, self.shape[1]), "f4")
        for table, number in zip(self._tables, numbers, strict=True):
            matrix = (matrix[:, None] * table[:, number]).reshape(-1, self.shape[1])
        return matrix

    def _layout(self) -> tuple[dict[str, np.ndarray], int, int]:
        tables = self._tables
        points, modes = zip(*(table.shape for table in tables), strict=True)
        by_columns_and_rows = [t.ravel("F") for t in tables] + [t.ravel("C") for t in tables]
        arrays = {
            "sizes": np.array(modes + points, "i4"),
            "columns": self._columns.astype("i4"),
            "tables": np.concatenate(by_columns_and_rows),
        }
        return arrays, len(tables), 2 * math.prod(max(table.shape) for table in tables)


def looped(
    loop: str,
    matrices: Sequence[Matrix],
    turns: np.ndarray,
    rows: np.ndarray,
    at_points: AtPoints,
    constants: np.ndarray,
) -> None:
    """Run one of the sweeps of dense.c, with the values and the duals as its `matrices`.

    It changes `rows`, which are knots × modes, and some of the arrays of steps × points.
    """
    points, modes = matrices[0].shape
    work = np.empty(modes, "c8"), np.empty(points, "c8")
    of_kicks = (constants, np.empty(2 * points)) if loop == "forward" else ()
    pointers = [matrix.pointer for matrix in matrices]
    arguments = *pointers, len(turns), turns, rows, *work, *at_points, *of_kicks
    native.call(native.kernels("dense"), loop, *arguments)
