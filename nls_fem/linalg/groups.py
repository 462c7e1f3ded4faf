"""Whole factors on groups of ranks, where the compiled kernel is missing or not wanted.

Blocks are distributed by rows, but a solve needs whole columns. Each group takes all the rows of
its matrices' columns, in one all-to-all exchange. A group is any number of ranks with MUMPS on
their own communicator, or a single rank with SuperLU.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from nls_fem.linalg.ldl import Blocks, Precision, SuperLU
from nls_fem.linalg.mumps import MumpsFactor
from nls_fem.linalg.pattern import Pattern
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import cached_communicator, unlimited

_TAG = 1729


class SolverGroups:
    """`count` groups of consecutive ranks with MUMPS, or else every rank alone. Collective."""

    def __init__(self, pattern: Pattern, count: int | None = None) -> None:
        self.pattern, world = pattern, pattern.comm
        self.count = count or world.size
        ranks = np.arange(world.size)
        team_of = ranks * self.count // world.size
        self.index = int(team_of[world.rank])
        # A group's members divide the ranks, in order, and take the rows that their ranks own.
        members = [np.flatnonzero(team_of == group) for group in range(self.count)]
        takers = np.array([group[ranks * len(group) // world.size] for group in members])
        self._takers, self._givers = takers[:, world.rank], takers[self.index] == world.rank
        lengths = self.collect([np.diff(pattern.start)] * self.count)
        rows = np.r_[0, lengths.cumsum()], self.collect([pattern.global_column] * self.count)
        self.factorise: Callable[[Blocks, Precision], MumpsFactor | SuperLU] = (
            partial(MumpsFactor, cached_communicator(world, count), *rows)
            if count
            else partial(SuperLU, *rows)
        )

    def factor(self, matrices: Iterable[tuple[Blocks, Precision]]) -> GroupFactors:
        return GroupFactors(self, matrices)

    def collect(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """This member's share of its group's array, whose last axis is distributed like the rows.

        Groups beyond the arrays get an empty one.
        """
        world = self.pattern.comm
        taken = dict(zip(self._takers.tolist(), arrays, strict=False))
        parts = [taken.get(rank, arrays[0][..., :0]) for rank in range(world.size)]
        return np.concatenate(unlimited(world).alltoall(parts), axis=-1)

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


class GroupFactors:
    """The factors of some matrices, which the groups take in turn. Every method is collective."""

    def __init__(self, groups: SolverGroups, matrices: Iterable[tuple[Blocks, Precision]]) -> None:
        self._groups = groups
        self._factors: list[MumpsFactor | SuperLU] = []
        for batch in itertools.batched(matrices, groups.count):
            blocks = groups.collect([np.array(blocks) for blocks, _ in batch])
            with together(groups.pattern.comm):
                if groups.index < len(batch):
                    self._factors.append(groups.factorise(list(blocks), batch[groups.index][1]))
        self.nbytes = sum(factor.nbytes for factor in self._factors)

    def solve(self, blocks: Sequence[np.ndarray]) -> None:
        """Replace each matrix's block of complex columns, as `Factor.solve` does."""
        if not blocks:
            return
        groups = self._groups
        shares = [blocks[k :: groups.count] for k in range(min(groups.count, len(blocks)))]

        def each(side_by_side: np.ndarray, share: Sequence[np.ndarray]) -> list[np.ndarray]:
            return np.split(side_by_side, np.cumsum([b.shape[1] for b in share[:-1]], dtype=int), 1)

        def work(columns: np.ndarray) -> None:
            for factor, own in zip(self._factors, each(columns, shares[groups.index]), strict=True):
                factor.solve(own)

        parts = [np.hstack(share) for share in shares]
        groups.apply(parts, work)
        for part, share in zip(parts, shares, strict=True):
            for block, solution in zip(share, each(part, share), strict=True):
                block[:] = solution
