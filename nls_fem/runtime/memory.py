"""How much memory a run may count on."""

from __future__ import annotations

import math
import os
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import Comm

LIBRARIES = 0.25e9  # bytes on each rank before there is a problem
GIGABYTE = 1e9


def memory_per_rank(comm: Comm) -> float:
    """Bytes for each rank of the most crowded node. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    node.Free()
    return comm.allreduce(min(_node_memory() / ranks, _address_space()), MPI.MIN)


def _address_space() -> float:
    """What `ulimit -v` leaves, which also counts what libraries have mapped and never use."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    usage = psutil.Process().memory_info()
    return limit - (usage.vms - usage.rss)


def _node_memory() -> float:
    if stated := os.environ.get("NLS_FEM_MEMORY_GB"):
        try:
            return float(stated) * GIGABYTE
        except ValueError:
            raise InputError(f"NLS_FEM_MEMORY_GB must be a number, not {stated!r}.") from None
    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _control_group_limits() -> list[int]:
    """Containers and schedulers limit memory through this process's group or one above it."""
    root = Path("/sys/fs/cgroup")
    membership = Path("/proc/self/cgroup")
    groups = {Path()}
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        groups |= {group, *group.parents}
    files = [root / group / "memory.max" for group in groups]
    files += [root / "memory" / group / "memory.limit_in_bytes" for group in groups]  # version 1
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]
