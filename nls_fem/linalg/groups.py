"""Independent solves shared among groups of ranks.

Blocks are distributed by rows, but a solve needs whole columns. Each group takes all the rows of
some columns, in one all-to-all exchange. A group is a single rank with the compiled kernel, or any
number of ranks with MUMPS on their own communicator.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from nls_fem.linalg.ldl import DOUBLE, Blocks, Factor, Precision, SuperLU, factoriser
from nls_fem.linalg.mumps import MumpsFactor
from nls_fem.linalg.pattern import Pattern
from nls_fem.runtime.parallel import cached_communicator, together, unlimited

type AnyFactor = Factor | SuperLU | MumpsFactor

MOST_FOR_ONE_MATRIX = (
    4  # groups; each needs a factor, and a dozen columns cost little more than one
)
_TAG = 1729


class SolverGroups:
    """`count` groups of consecutive ranks with MUMPS, or else every rank alone. Collective."""

    def __init__(self, pattern: Pattern, count: int | None = None) -> None:
        self.pattern = pattern
        self.mumps = count is not None
        world = pattern.comm
        self.count = count = count or world.size
        ranks = np.arange(world.size)
        team_of = ranks * count // world.size
        self.index = int(team_of[world.rank])
        self.comm = cached_communicator(world, count) if self.mumps else None
        # A group's members divide the ranks, in order, and take the rows that their ranks own.
        members = [np.flatnonzero(team_of == group) for group in range(count)]
        takers = np.array([group[ranks * len(group) // world.size] for group in members])
        self._takers, self._givers = takers[:, world.rank], takers[self.index] == world.rank
        self._factorise: Callable[[Blocks, Precision], AnyFactor] | None = None
        self._busiest = 0

    def collect(self, local: np.ndarray, busy: int) -> np.ndarray:
        """This member's share of an array that is distributed like the rows.

        Only the first `busy` groups get theirs.
        """
        world, takers = self.pattern.comm, self._takers[:busy]
        parts = [local if rank in takers else local[:0] for rank in range(world.size)]
        return np.concatenate(unlimited(world).alltoall(parts))

    def factoriser(self, busy: int) -> Callable[[Blocks, Precision], AnyFactor] | None:
        """What factors collected matrices, collectively in the group, if this is a busy one."""
        if busy > self._busiest:
            lengths = self.collect(np.diff(self.pattern.start), busy)
            rows = np.r_[0, lengths.cumsum()], self.collect(self.pattern.global_column, busy)
            with together(self.pattern.comm):
                if self._busiest <= self.index < busy:
                    self._factorise = (
                        factoriser(*rows)
                        if self.comm is None
                        else partial(MumpsFactor, self.comm, *rows)
                    )
            self._busiest = busy
        return self._factorise if self.index < busy else None

    def apply(self, parts: Sequence[np.ndarray], work: Callable[[np.ndarray], None]) -> None:
        """Let group k overwrite whole columns of `parts[k]`, if there is one, through `work`."""
        world, dtype = self.pattern.comm, parts[0].dtype
        if world.size == 1:
            work(parts[0])
            return
        near = dict(zip(self._takers.tolist(), parts, strict=False))
        far = {}
        if busy := self.index < len(parts):
            ends = np.cumsum(self.pattern.sizes * self._givers)
            columns = np.empty((ends[-1], parts[self.index].shape[1]), dtype)
            shares = np.split(columns, ends[:-1])
            far = {rank: shares[rank] for rank in np.flatnonzero(self._givers).tolist()}
        self._exchange(near, far)
        if busy:
            work(columns)
        self._exchange(far, near)

    def _exchange(self, sent: dict[int, np.ndarray], received: dict[int, np.ndarray]) -> None:
        world, me = self.pattern.comm, self.pattern.comm.rank
        leaving = {rank: np.ascontiguousarray(part) for rank, part in sent.items() if rank != me}
        requests = [world.Isend(part, rank, tag=_TAG) for rank, part in leaving.items()]
        arriving = {
            rank: part if part.flags.c_contiguous else np.empty(part.shape, part.dtype)
            for rank, part in received.items()
            if rank != me
        }
        requests += [world.Irecv(part, rank, tag=_TAG) for rank, part in arriving.items()]
        if me in sent:
            received[me][:] = sent[me]
        MPI.Request.Waitall(requests)
        for rank, part in arriving.items():
            if part is not received[rank]:
                received[rank][:] = part


class Inverse:
    """The inverse of one real positive-definite matrix. A few groups divide a block's columns."""

    def __init__(
        self, groups: SolverGroups, matrix: np.ndarray, precision: Precision = DOUBLE
    ) -> None:
        self.groups = groups
        self._busy = min(groups.count, MOST_FOR_ONE_MATRIX)
        self._dtype = complex if groups.mumps else precision.of_columns
        factorise = groups.factoriser(self._busy)
        share = groups.collect(matrix, self._busy)
        with together(groups.pattern.comm):
            self.factor = factorise and factorise([[share]], precision)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The solution for a complex block."""
        columns = np.array(block, self._dtype, order="C")
        self.groups.apply(np.array_split(columns, self._busy, axis=1), self._solve)
        return columns.astype(complex, copy=False)

    def _solve(self, columns: np.ndarray) -> None:
        if self.factor and columns.shape[1]:
            self.factor.solve(columns)
