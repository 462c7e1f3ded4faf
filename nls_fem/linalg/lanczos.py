"""The eigenpairs of K x = λ M x between two values, on one rank, by block Lanczos.

The operator is (K − pole M)⁻¹ M, with the pole amid the values. Its largest eigenvalues are those
that are sought. A pass over its factor takes a block of real columns in little more time than one.
SLEPc's Krylov–Schur applies it to one column, in PETSc's own scalars. Orthogonalising waits for
memory, so the basis is kept in single precision.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse

from nls_fem.linalg.ldl import DOUBLE, Factor
from nls_fem.linalg.pattern import sparse_product
from nls_fem.linalg.supernodes import Supernodes

BLOCK, WIDE_BLOCK = 8, 16  # columns
MANY = 90  # eigenpairs, from which the wide block is quicker
TOLERANCE = 1e-4  # of the eigenvectors; the eigenvalues are then right to single precision
GLANCE = 0.03  # the tolerance of the nearest eigenvalue outside, which shows that none is to come
REPEATED = 10 * TOLERANCE  # the relative distance under which eigenvalues count as one
COLUMNS_A_PAIR = 3  # of the Krylov space, before which it seldom pays to test for convergence
NEAREST = 1e-4  # of the reach; an eigenvalue nearer to the pole drowns the others in rounding


class Window:
    """The eigenvalues in (low, high]. K and M are symmetric, and `shape` is their factors'."""

    def __init__(
        self, shape: Supernodes, k: sparse.csr_array, m: sparse.csr_array, low: float, high: float
    ) -> None:
        self._shape, self._k, self._m = shape, k, m
        self._unit = m.data.max()  # single precision must not meet the size of a cell
        self._single_m = sparse.csr_array(((m.data / self._unit).astype("f4"), m.indices, m.indptr))
        self._centre, self._reach = (low + high) / 2, (high - low) / 2
        self._factor_at(self._centre)

    def _factor_at(self, pole: float) -> None:
        """The factor is in double precision. In single, eigenvalues can be several per cent off."""
        self._pole = pole
        self._factor = Factor(self._shape, [[self._k.data - pole * self._m.data]], DOUBLE)

    def solve(
        self, draw: Callable[[int], np.ndarray], expected: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and vectors that are orthonormal under M. `draw` makes a numbered start.

        A block finds no more copies of an eigenvalue than it has columns. If it has found so many,
        there may be more, and a wider block is tried.
        """
        width = BLOCK if expected < MANY else WIDE_BLOCK
        while found := self._iterate(np.column_stack([draw(k) for k in range(width)])):
            inverses, vectors = found
            first, last = inverses[: 1 - width], inverses[width - 1 :]
            if np.all(last - first > REPEATED * np.abs(first)):
                return self._pole + self._reach / inverses, vectors
            width *= 2
        # The Krylov space has grown to half of all, so dense matrices cost no more.
        ends = self._centre - self._reach, self._centre + self._reach
        return linalg.eigh(self._k.toarray(), self._m.toarray(), subset_by_value=ends)

    def _iterate(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The operator's rising eigenvalues in the window, times its reach, and their vectors."""
        size, width = start.shape
        basis = np.zeros((0, size), "f4")
        rows = []  # of the operator in that basis
        due = 0  # the columns from which convergence is tested
        block, weighted, _ = self._orthonormal(start.astype("f4"), basis, [])
        recent: deque[np.ndarray] = deque(maxlen=2)
        for known in range(width, size // 2, width):
            if len(basis) < known:
                basis = np.pad(basis, ((0, 30 * width + known), (0, 0)), "empty")
            basis[known - width : known] = block.T
            recent.append(weighted)
            image = np.multiply(weighted, self._unit * self._reach, dtype=float)
            self._factor.solve(image.view(complex))
            block, weighted, coordinates = self._orthonormal(
                image.astype("f4"), basis[:known], recent
            )
            rows.append(coordinates[:known].T)
            if known < due:
                continue
            values, pairs = _ritz_pairs(rows)
            residuals = np.linalg.norm(coordinates[known:] @ pairs[-width:], axis=0)
            if np.abs(values).max() * NEAREST > 1:
                self._factor_at(self._pole + 30 * NEAREST * self._reach)
                return self._iterate(start)
            inside = np.abs(values) > np.abs(1 + values * (self._pole - self._centre) / self._reach)
            if self._converged(np.abs(values), residuals, inside):
                vectors = basis[:known].T @ (pairs[:, inside] / self._unit**0.5).astype("f4")
                return values[inside], vectors
            due = COLUMNS_A_PAIR * int(inside.sum())
        return None

    def _converged(self, sizes: np.ndarray, residuals: np.ndarray, inside: np.ndarray) -> bool:
        if inside.all() or np.any(residuals[inside] > TOLERANCE * sizes[inside]):
            return False
        nearest = np.argmax(sizes * ~inside)
        return residuals[nearest] < GLANCE * sizes[nearest]

    def _orthonormal(
        self, block: np.ndarray, basis: np.ndarray, recent: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New columns Q, M Q, and the block's coordinates in the basis's rows and then in Q.

        Lanczos's recurrence has the last two blocks, whose products with M are `recent`. A second
        pass takes out what rounding leaves.
        """
        width = block.shape[1]
        along, across = np.zeros((len(basis), width)), np.eye(width)
        shares = np.vstack([np.zeros((0, width), "f4"), *(own.T @ block for own in recent)])
        for is_first, rows in ((True, slice(-2 * width, None)), (False, slice(None))):
            block -= (shares.T @ basis[rows]).T  # twice as fast as the plain order
            weighted = sparse_product(self._single_m, block)
            squares, turn = np.linalg.eigh(block.T.astype(float) @ weighted)
            norms = np.sqrt(np.maximum(squares, 1e-12 * squares[-1]))
            block, weighted = (own @ (turn / norms).astype("f4") for own in (block, weighted))
            along[rows] += shares @ across
            across = (turn * norms).T @ across
            if is_first:
                shares = basis @ weighted
        return block, weighted, np.concatenate([along, across])


def _ritz_pairs(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Those of the symmetric matrix whose lower triangle has these blocks of rows."""
    width, size = rows[-1].shape
    matrix = np.zeros((size, size))
    for row in rows:
        end = row.shape[1]
        matrix[end - width : end, :end] = row
    return linalg.eigh(matrix, driver="evd")
