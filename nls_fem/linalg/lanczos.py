"""The eigenpairs of K x = λ M x between two values, on one rank, by block Lanczos.

The operator is (K − centre M)⁻¹ M, whose largest eigenvalues are those that are sought. A pass over
its factor takes a block of real columns in little more time than one. SLEPc's Krylov–Schur applies
it to one column, in PETSc's own scalars.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from nls_fem.linalg.ldl import DOUBLE, Factor
from nls_fem.linalg.pattern import sparse_product
from nls_fem.linalg.supernodes import Supernodes

BLOCK = 8  # columns
TOLERANCE = 1e-5  # of the eigenvectors; the eigenvalues are then right to rounding
GLANCE = 0.03  # the tolerance of the nearest eigenvalue outside, which shows that none is to come
REPEATED = 100 * TOLERANCE  # the relative distance under which eigenvalues count as one
COLUMNS_A_PAIR = 4  # of the Krylov space, before which it seldom pays to test for convergence


class Window:
    """The eigenvalues in (low, high]. K and M are symmetric, and `shape` is their factors'."""

    def __init__(
        self, shape: Supernodes, k: sparse.csr_array, m: sparse.csr_array, low: float, high: float
    ) -> None:
        self._k, self._m = k, m
        self._centre, self._reach = (low + high) / 2, (high - low) / 2
        # In single precision, an eigenvalue near the centre spoils the others by several per cent.
        self._factor = Factor(shape, [[k.data - self._centre * m.data]], DOUBLE)

    def solve(self, draw: Callable[[int], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The values, and vectors that are orthonormal under M. `draw` makes a numbered start.

        A block finds no more copies of an eigenvalue than it has columns. If it has found so many,
        there may be more, and a wider block is tried.
        """
        width = BLOCK
        while found := self._iterate(np.column_stack([draw(k) for k in range(width)])):
            inverses, vectors = found
            first, last = inverses[: 1 - width], inverses[width - 1 :]
            if np.all(last - first > REPEATED * np.abs(first)):
                return self._centre + 1 / inverses, vectors
            width *= 2
        # The Krylov space has grown to half of all, so dense matrices cost no more.
        ends = self._centre - self._reach, self._centre + self._reach
        return linalg.eigh(self._k.toarray(), self._m.toarray(), subset_by_value=ends)

    def _iterate(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The operator's rising eigenvalues in the window, and their vectors, or None."""
        size, width = block.shape
        basis = np.zeros((0, size))
        rows = []  # of the operator in that basis
        due = 0  # the columns from which convergence is tested
        block, weighted, _ = self._orthonormal(block, basis)
        for known in range(width, size // 2, width):
            if len(basis) < known:
                basis = np.pad(basis, ((0, 3 * known - len(basis)), (0, 0)), "empty")
            basis[known - width : known] = block.T
            self._factor.solve(weighted.view(complex))
            block, weighted, coordinates = self._orthonormal(weighted, basis[:known])
            rows.append(coordinates[:known].T)
            if known < due:
                continue
            values, pairs = _ritz_pairs(rows)
            residuals = np.linalg.norm(coordinates[known:] @ pairs[-width:], axis=0)
            inside = np.abs(values) * self._reach > 1
            if self._converged(np.abs(values), residuals, inside):
                return values[inside], basis[:known].T @ pairs[:, inside]
            due = COLUMNS_A_PAIR * int(inside.sum())
        return None

    def _converged(self, sizes: np.ndarray, residuals: np.ndarray, inside: np.ndarray) -> bool:
        if inside.all() or np.any(residuals[inside] > TOLERANCE * sizes[inside]):
            return False
        nearest = np.argmax(sizes * ~inside)
        return residuals[nearest] < GLANCE * sizes[nearest]

    def _orthonormal(
        self, block: np.ndarray, basis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New columns Q, M Q, and the block's coordinates in the basis's rows and then in Q.

        Lanczos's recurrence has the last two blocks. A second pass takes out what rounding leaves.
        """
        width = block.shape[1]
        along, across = np.zeros((len(basis), width)), np.eye(width)
        weighted = sparse_product(self._m, block)
        for rows in (slice(-2 * width, None), slice(None)):
            shares = basis[rows] @ weighted
            block = block - (shares.T @ basis[rows]).T  # twice as fast as the plain order
            weighted = sparse_product(self._m, block)
            squares, turn = np.linalg.eigh(block.T @ weighted)
            norms = np.sqrt(np.maximum(squares, 1e-15 * squares[-1]))
            block, weighted = block @ (turn / norms), weighted @ (turn / norms)
            along[rows] += shares @ across
            across = (turn * norms).T @ across
        return block, weighted, np.concatenate([along, across])


def _ritz_pairs(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Those of the symmetric matrix whose lower triangle has these blocks of rows."""
    width, size = rows[-1].shape
    matrix = np.zeros((size, size))
    for row in rows:
        end = row.shape[1]
        matrix[end - width : end, :end] = row
    return linalg.eigh(matrix, driver="evd")
