"""Direct solves with distributed matrices on one pattern.

Blocks are distributed by rows, but a solve needs whole columns. So the ranks form groups, which
take the matrices in turn, and a PETSc star forest brings each group the rows of its columns. A
group is one rank with the compiled kernel, or any number of ranks with MUMPS.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from nls_fem.linalg.ldl import DOUBLE, Blocks, Factor, Precision
from nls_fem.linalg.mumps import MumpsFactor
from nls_fem.linalg.pattern import Pattern
from nls_fem.linalg.supernodes import Supernodes
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import cached_communicator, unlimited


class DirectSolver:
    """So many groups of consecutive ranks with MUMPS, or else every rank alone. Collective."""

    def __init__(self, pattern: Pattern, mumps_groups: int | None = None) -> None:
        self.pattern = pattern
        world = pattern.comm
        self.count = mumps_groups or world.size
        ranks = np.arange(world.size)
        group_of = ranks * self.count // world.size
        self.index = int(group_of[world.rank])
        # A group's members divide the ranks, in order, and take the rows that their ranks own.
        members = [np.flatnonzero(group_of == group) for group in range(self.count)]
        takers = np.array([group[ranks * len(group) // world.size] for group in members])
        self._takers = takers[:, world.rank]
        givers = np.flatnonzero(takers[self.index] == world.rank)
        # A leaf is a row that this rank takes: its owner, and its number there.
        leaves = [np.c_[np.full(pattern.sizes[k], k), np.arange(pattern.sizes[k])] for k in givers]
        self._leaves = np.concatenate(leaves).astype(PETSc.IntType)
        self._forests = [self._forest(group) for group in range(self.count)]

        lengths = self.collect([np.diff(pattern.start)] * self.count)
        self._start = np.r_[0, lengths.cumsum()]
        self._column = self.collect([pattern.global_column.astype("i4")] * self.count)
        self._group = cached_communicator(world, mumps_groups) if mumps_groups else None
        self._shape: Supernodes | None = None

    def _forest(self, group: int) -> PETSc.SF:
        """Its roots are the owned rows, and its leaves are their copies in one group."""
        forest = PETSc.SF().create(cached_communicator(self.pattern.comm))
        leaves = self._leaves if group == self.index else self._leaves[:0]
        forest.setGraph(self.pattern.size, None, leaves.ravel())
        return forest

    def factor(self, matrices: Iterable[tuple[Blocks, Precision]], prefix: str = "") -> Factors:
        """Factor matrices whose columns have one precision. MUMPS's options have the prefix."""
        own = []
        for batch in itertools.batched(matrices, self.count):
            blocks = self.collect([np.array(blocks) for blocks, _ in batch])
            with together(self.pattern.comm):
                if self.index < len(batch):
                    own.append(self._factored(list(blocks), batch[self.index][1], prefix))
        return Factors(self, own)

    def _factored(self, blocks: Blocks, precision: Precision, prefix: str) -> Factor | MumpsFactor:
        if self._group:
            return MumpsFactor(self._group, self._start, self._column, blocks, prefix)
        self._shape = self._shape or Supernodes(self._start, self._column)
        return Factor(self._shape, blocks, precision)

    def collect(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """This member's share of its group's array, whose last axis is distributed like the rows.

        Groups beyond the arrays get an empty one.
        """
        world = self.pattern.comm
        if world.size == 1:
            return arrays[0]
        taken = dict(zip(self._takers.tolist(), arrays, strict=False))
        parts = unlimited(world).alltoall([taken.get(rank) for rank in range(world.size)])
        return np.concatenate([part for part in parts if part is not None] or [[]], axis=-1)

    def apply(self, parts: Sequence[np.ndarray], work: Callable[[np.ndarray], None]) -> None:
        """Let group k overwrite whole columns of `parts[k]`, if there is one, through `work`."""
        transfers = []
        for group, (forest, part) in enumerate(zip(self._forests, parts, strict=False)):
            height = len(self._leaves) if group == self.index else 0
            row = MPI.BYTE.Create_contiguous(part.shape[1] * part.itemsize).Commit()
            transfers.append((forest, row, part, np.empty((height, part.shape[1]), part.dtype)))
        for half in (PETSc.SF.bcastBegin, PETSc.SF.bcastEnd):
            for forest, row, part, whole in transfers:
                half(forest, row, part, whole, MPI.REPLACE)
        if self.index < len(parts):
            work(transfers[self.index][-1])
        for half in (PETSc.SF.reduceBegin, PETSc.SF.reduceEnd):
            for forest, row, part, whole in transfers:
                half(forest, row, whole, part, MPI.REPLACE)
        for _, row, *_ in transfers:
            row.Free()


class Factors:
    """The factors of some matrices, and the bytes that they take on this rank."""

    def __init__(self, solver: DirectSolver, own: Sequence[Factor | MumpsFactor]) -> None:
        self._solver, self._own = solver, own
        self.nbytes = sum(factor.nbytes for factor in own)

    def solve(self, blocks: Sequence[np.ndarray], powers: Sequence[int] = ()) -> None:
        """Replace each matrix's block of complex columns, as `Factor.solve` does. Collective."""
        solver = self._solver
        own_powers = (powers or [1] * len(blocks))[solver.index :: solver.count]

        def solve_own(columns: Sequence[np.ndarray]) -> None:
            for factor, block, power in zip(self._own, columns, own_powers, strict=True):
                factor.solve(block, power)

        if solver.pattern.comm.size == 1:
            return solve_own(blocks)
        shares = [blocks[k :: solver.count] for k in range(min(solver.count, len(blocks)))]
        parts = [np.ascontiguousarray(np.hstack(share)) for share in shares]
        solver.apply(parts, lambda whole: solve_own(_apart(whole, shares[solver.index])))
        for part, share in zip(parts, shares, strict=True):
            for block, solution in zip(share, _apart(part, share), strict=True):
                block[:] = solution


def _apart(side_by_side: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Views that undo `np.hstack(like)`."""
    return np.split(side_by_side, np.cumsum([block.shape[1] for block in like[:-1]], dtype=int), 1)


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
