"""Direct solves with distributed matrices on one pattern, whatever factors them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from nls_fem.linalg import native
from nls_fem.linalg.groups import SolverGroups
from nls_fem.linalg.ldl import DOUBLE, Blocks, Precision
from nls_fem.linalg.pattern import Pattern
from nls_fem.linalg.substructures import Substructures


class Factors(Protocol):
    """The factors of some matrices, and the bytes that they take on this rank."""

    nbytes: int

    def solve(self, blocks: Sequence[np.ndarray]) -> None:
        """Replace each matrix's block of complex columns by the solution. Collective."""


class DirectSolver(Protocol):
    def factor(self, matrices: Iterable[tuple[Blocks, Precision]]) -> Factors:
        """Factor matrices whose columns have one precision. Collective."""


def direct_solver(pattern: Pattern, mumps_groups: int | None) -> DirectSolver:
    """MUMPS on so many groups of ranks, or else the compiled kernel on all of them. Collective."""
    if mumps_groups is None and pattern.comm.allreduce(not native.available()) == 0:
        return Substructures(pattern)
    return SolverGroups(pattern, mumps_groups)


class Inverse:
    """The inverse of one real positive-definite matrix. Collective."""

    def __init__(
        self, solver: DirectSolver, matrix: np.ndarray, precision: Precision = DOUBLE
    ) -> None:
        self._dtype = precision.of_columns
        self._factors = solver.factor([([[matrix]], precision)])

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The solution for a complex block."""
        columns = np.array(block, self._dtype, order="C")
        self._factors.solve([columns])
        return columns.astype(complex, copy=False)
