"""Independent solves shared among teams of ranks.

Blocks are distributed by rows, but a solve needs whole columns. Each team takes all the rows of
some columns, in one all-to-all exchange. A team is a single rank with the compiled kernel, or any
number of ranks with MUMPS on their own communicator.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from nls_fem.linalg.ldl import Factor, Factoriser, SuperLU, factoriser
from nls_fem.linalg.mumps import MumpsFactor
from nls_fem.linalg.pattern import Pattern
from nls_fem.runtime.parallel import lasting, together, unlimited


class Teams:
    """`count` teams of consecutive ranks with MUMPS, or else every rank alone. Collective."""

    def __init__(self, pattern: Pattern, count: int | None = None) -> None:
        self.pattern, self.mumps, world = pattern, count is not None, pattern.comm
        self.count = count = count or world.size
        ranks = np.arange(world.size)
        team_of = ranks * count // world.size
        self.index = int(team_of[world.rank])
        self.comm = lasting(world, count) if self.mumps else None
        # A team's members divide the ranks, in order, and take the rows that their ranks own.
        members = [np.flatnonzero(team_of == team) for team in range(count)]
        takers = np.array([team[ranks * len(team) // world.size] for team in members])
        self._takers, self._givers = takers[:, world.rank], takers[self.index] == world.rank
        self._start = np.concatenate([[0], np.cumsum(self.collect(np.diff(pattern.start)))])
        self._column = self.collect(pattern.global_column)

    def collect(self, local: np.ndarray) -> np.ndarray:
        """This member's share of an array that is distributed like the rows."""
        world = self.pattern.comm
        parts = [local if rank in self._takers else local[:0] for rank in range(world.size)]
        return np.concatenate(unlimited(world).alltoall(parts))

    @cached_property
    def _factorise(self) -> Factoriser:
        return factoriser(self._start, self._column)

    def factor(
        self, blocks: list[list[np.ndarray]], dtype: type = float
    ) -> Factor | SuperLU | MumpsFactor:
        """Factor a matrix made of collected ones. Collective in the team alone."""
        if self.comm is not None:
            return MumpsFactor(self.comm, self._start, self._column, blocks)
        return self._factorise(blocks, dtype)

    def apply(self, parts: Sequence[np.ndarray], work: Callable[[np.ndarray], None]) -> None:
        """Let team k overwrite whole columns of the block `parts[k]` through `work`."""
        world, dtype = self.pattern.comm, parts[0].dtype
        if world.size == 1:
            work(parts[0])
            return
        ends = np.cumsum(self.pattern.sizes * self._givers)
        columns = np.empty((ends[-1], parts[self.index].shape[1]), dtype)
        shares = np.split(columns, ends[:-1])
        near = dict(zip(self._takers.tolist(), parts, strict=True))
        far = {rank: shares[rank] for rank in np.flatnonzero(self._givers).tolist()}
        self._exchange(near, far)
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


_TAG = 1729


class Inverse:
    """The inverse of one real positive-definite matrix. The teams divide a block's columns."""

    def __init__(self, teams: Teams, matrix: np.ndarray) -> None:
        self.teams, share = teams, teams.collect(matrix)
        with together(teams.pattern.comm):
            self.factor = teams.factor([[share]])

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Overwrite a complex block with the solution, and return it."""
        assert block.flags.c_contiguous
        self.teams.apply(np.array_split(block, self.teams.count, axis=1), self._solve)
        return block

    def _solve(self, columns: np.ndarray) -> None:
        if columns.shape[1]:
            self.factor.solve(columns)
