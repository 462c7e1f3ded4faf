"""Communicator helpers. Every call here is collective, and so is every error that it raises."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

from nls_fem.runtime.failure import guarded, together, world_ranks

type Comm = MPI.Intracomm
type Progress = Callable[[str, int, int | None, str], None]
"""Called on every rank with the task, the steps done, their total if known, and a remark."""


def silent(task: str, done: int, total: int | None, remark: str) -> None:
    """The progress callback that shows nothing."""


def unlimited(comm: Comm) -> Comm:
    """The same ranks, for pickles of any size. MPI-3 libraries stop at 2 GiB."""
    return pkl5.Intracomm(comm)


_COMMUNICATORS: dict[tuple[int, ...], dict[int, Comm]] = {}


def cached_communicator(comm: Comm, groups: int = 1) -> Comm:
    """A communicator of this rank's group among so many, which is made once and never freed.

    PETSc frees an object on several ranks only through its communicator, and a mesh's own goes
    with the mesh.
    """
    made = cached_communicators(comm)
    if groups not in made:
        made[groups] = MPI.Intracomm(comm.Split(comm.rank * groups // comm.size))
    return made[groups]


def ranks_of(mesh: Any) -> Comm:
    """The communicator on which to talk about a mesh. Collective.

    A mesh's own must not carry Python objects. If it has, and an exception then frees the mesh,
    mpi4py 4.1 keeps a lock, and the next such message on any communicator waits for ever.
    """
    return cached_communicator(mesh.comm)


def cached_communicators(comm: Comm) -> dict[int, Comm]:
    """Those made so far for the ranks of a communicator. Not collective."""
    return _COMMUNICATORS.setdefault(world_ranks(comm), {})


def on_root[T](comm: Comm, work: Callable[[], T]) -> T | None:
    """Do `work` on rank 0, which alone gets the result."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return result


def from_root[T](comm: Comm, work: Callable[[], T], shared: Sequence[object] = ()) -> T:
    """Do `work` on rank 0, and give every rank the result.

    `shared` are objects that every rank has. Where the result holds them, each rank gets its own.
    """
    result: Any = on_root(comm, work)
    if comm.size == 1:
        return result
    message = io.BytesIO()
    pickler = pickle.Pickler(message, pickle.HIGHEST_PROTOCOL)
    numbers = {id(item): number for number, item in enumerate(shared)}
    if shared:
        pickler.persistent_id = lambda item: numbers.get(id(item))  # type: ignore[method-assign]
    pickler.dump(result)
    unpickler = pickle.Unpickler(io.BytesIO(unlimited(comm).bcast(message.getvalue())))
    unpickler.persistent_load = shared.__getitem__  # type: ignore[method-assign]
    return result if comm.rank == 0 else unpickler.load()


def agreed[T](comm: Comm, value: T) -> T:
    """The first rank's value, where all have computed it.

    Processors of different kinds round differently. So whatever decides which collective call comes
    next, or is fed back into an iteration, must come from one rank or from a reduction.
    """
    return value if comm.size == 1 else unlimited(comm).bcast(value)


def allreduce(comm: Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: Comm, local: np.ndarray) -> float:
    """The largest entry on any rank. Some ranks may have none."""
    return float(np.max(comm.allgather(np.max(local, initial=-np.inf))))


def allgather(comm: Comm, local: np.ndarray) -> np.ndarray:
    """The ranks' arrays one after another, on every rank."""
    return np.concatenate(unlimited(comm).allgather(local))


def share_of(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """A view of this rank's share of the rows. Not collective."""
    return rows[len(rows) * comm.rank // comm.size : len(rows) * (comm.rank + 1) // comm.size]


def divided(
    comm: Comm, work: Callable[[np.ndarray], tuple[np.ndarray, ...]], rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The arrays that `work` makes of some rows, row by row. Each rank does a share of them."""
    share = np.array_split(rows, min(comm.size, len(rows) or 1))[comm.rank : comm.rank + 1]
    with together(comm):
        done = [work(part) for part in share]
    parts = [arrays for some in unlimited(comm).allgather(done) for arrays in some]
    return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def quantiles(comm: Comm, local: np.ndarray) -> np.ndarray:
    """A thousand values, from the least to the largest, that stand for all the ranks' entries."""
    values = np.sort(allgather(comm, local))  # np.quantile is far slower for so many
    return np.interp(np.linspace(0, len(values) - 1, 1000), np.arange(len(values)), values)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. The ranks fill the cores, and the dense blocks are small."""
    return _thread_pools().limit(limits=1)


class Crew:
    """Lets rank 0 alone run an algorithm, while all ranks carry out the collective calls it makes.

    Ranks that round differently then cannot take different turns.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.services: dict[Hashable, object] = {}  # every rank puts its own under the same keys

    def lead[T](self, work: Callable[[], T], shared: Sequence[object] = ()) -> T:
        """Do `work` on rank 0, and give every rank the result, as `from_root` does. Collective."""

        def led() -> T:
            try:
                return work()
            finally:
                unlimited(self.comm).bcast(None)

        # The other ranks carry out its orders, until it sends None.
        while self.comm.rank != 0 and (order := unlimited(self.comm).bcast(None)):
            with suppress(Exception):  # rank 0 gets the error, and passes it on
                self._carry_out(*order)
        return from_root(self.comm, led, shared)

    def remote[T](self, service: T) -> T:
        """A stand-in for a service, whose methods run on all ranks. For rank 0, within `lead`."""
        key = next(key for key, known in self.services.items() if known is service)
        return cast(T, _Remote(partial(self._order, key)))

    def _order(self, key: Hashable, method: str, *arguments: object) -> Any:
        if self.comm.size > 1:
            unlimited(self.comm).bcast((key, method, arguments))
        return self._carry_out(key, method, arguments)

    def _carry_out(self, key: Hashable, method: str, arguments: Sequence[object]) -> Any:
        with guarded(self.comm):
            return getattr(self.services[key], method)(*arguments)


class _Remote:
    def __init__(self, order: Callable[..., Any]) -> None:
        self._order = order

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._order, method)
