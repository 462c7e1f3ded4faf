"""An error on any rank stops them all, with its message."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from nls_fem.runtime.errors import printable

PATIENCE = 10.0  # seconds for which a rank that has failed waits for the others

_SIDE_CHANNELS: dict[tuple[int, ...], MPI.Intracomm] = {}


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    _raise_first(comm, failure)


@contextmanager
def guarded(comm: MPI.Intracomm) -> Iterator[None]:
    """The same for a block that communicates.

    The other ranks may then be waiting for the one that failed. If they do not reach the end of
    the block in time, it prints its error and ends the whole job.
    """
    if comm.size == 1:
        yield
        return
    ranks = world_ranks(comm)
    if ranks not in _SIDE_CHANNELS:  # its messages cannot be mistaken for the block's own
        _SIDE_CHANNELS[ranks] = comm.Dup()
    channel = _SIDE_CHANNELS[ranks]
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = np.array([failure is not None], int)
    request = channel.Iallreduce(MPI.IN_PLACE, failures)
    deadline = time.monotonic() + PATIENCE
    while failure is not None and not request.Test():
        if time.monotonic() > deadline:
            report = "".join(traceback.format_exception(failure))
            print(printable(f"Rank {comm.rank}: {report}"), file=sys.stderr, flush=True)
            time.sleep(0.1)  # or the launcher may drop the message
            comm.Abort(1)
        time.sleep(0.001)
    request.Wait()
    if failures[0]:
        _raise_first(channel, failure)


def world_ranks(comm: MPI.Intracomm) -> tuple[int, ...]:
    own = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(own.Translate_ranks(None, world))
    own.Free()
    world.Free()
    return ranks


def _raise_first(comm: MPI.Intracomm, failure: Exception | None) -> None:
    failures = comm.allgather(_portable(failure))
    first = failure or next((f for f in failures if f is not None), None)
    if first is not None:
        raise first


def _portable(error: Exception | None) -> Exception | None:
    """Libraries' own exceptions need not survive pickling."""
    if error is None or type(error).__module__.split(".")[0] in ("builtins", "nls_fem"):
        return error
    for kind in (MemoryError, FloatingPointError, OSError):
        if isinstance(error, kind):
            return kind(str(error))
    return RuntimeError(f"{type(error).__name__}: {error}")
