"""Time one contender in a process of its own, so that its peak memory is its own too."""

from __future__ import annotations

import gc
import json
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

import nls_fem
from benchmarks import contenders
from benchmarks.output import ROOT
from benchmarks.problems import Problem


@dataclass(frozen=True)
class Timing:
    seconds: list[float]  # of each repeat
    error: float
    steps: int
    dofs: int
    peak: float  # gigabytes on the fullest rank
    solver: float  # the same, above what the libraries, the mesh and the data take
    path: list[tuple[float, float]]  # seconds and error of every field on the way

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    def __str__(self) -> str:
        spread = f" ({min(self.seconds):.3g}–{max(self.seconds):.3g})"
        return f"{self.median:.3g}" + spread * (len(self.seconds) > 1)


def measure(
    name: str,
    problem: Problem,
    settings: dict[str, Any],
    *,
    ranks: int = 1,
    repeats: int = 5,
    target: float = 0.0,
) -> Timing | None:
    """None if it does not fit in memory. A contender stops at the first error under `target`."""
    problem.data()  # fills the cache
    job = json.dumps([name, asdict(problem), settings, repeats, target])
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    printed = subprocess.check_output([*launcher, "-m", __name__, job], cwd=ROOT, timeout=3600)
    fields = json.loads(printed.splitlines()[-1])
    return fields and Timing(**fields)


def race(
    run: contenders.Contender, problem: Problem, target: float
) -> tuple[list[tuple[float, float]], int, int]:
    """Seconds and error of each field until the target is met; the steps; the dofs."""
    path, seconds = [], 0.0
    MPI.COMM_WORLD.Barrier()
    began = perf_counter()
    for field, steps in run():
        seconds += perf_counter() - began
        path.append((seconds, nls_fem.relative_error(field, problem.truth)))
        outcome = path, steps, field.function_space.dofmap.index_map.size_global
        errors = [error for _, error in path]  # they do not fall steadily
        stalled = min(errors) > 0.995 * min(errors[:-5], default=np.inf)
        if path[-1][1] <= target or stalled:
            break
        began = perf_counter()
    return outcome


def prepared(name: str, problem: Problem, settings: dict[str, Any]) -> contenders.Contender:
    rest = {key: value for key, value in settings.items() if key != "size"}
    domain = nls_fem.Geometry(problem.geometry).domain(settings.get("size"))
    return getattr(contenders, name)(problem, domain, **rest)


def _gigabytes(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e9


def _work(name: str, fields: dict, settings: dict[str, Any], repeats: int, target: float) -> Timing:
    problem, comm = Problem(**fields), MPI.COMM_WORLD
    small = (
        {"steps": 10} if "steps" in settings else {"cutoff": 4, "carrier": 0.0, "max_iterations": 2}
    )
    race(prepared(name, problem, settings | small | {"size": 1.0}), problem, np.inf)  # compiles
    run = prepared(name, problem, settings)
    before, seconds = _gigabytes("VmRSS"), []
    for repeat in range(repeats):
        gc.collect()
        path, steps, dofs = race(run, problem, target)
        seconds.append(path[-1][0])
        if not repeat:
            peak = _gigabytes("VmHWM")
    peak, solver = (comm.allreduce(value, MPI.MAX) for value in (peak, peak - before))
    return Timing(seconds, path[-1][1], steps, dofs, peak, solver, path)


if __name__ == "__main__":
    try:
        answer = asdict(_work(*json.loads(sys.argv[1])))
    except (MemoryError, nls_fem.InputError):  # the latter from the memory guard
        answer = None
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
