"""Many ranks on few cores cannot be timed, but counted: the busiest rank's work, bytes and memory.

Work is the processor time of a rank's own thread outside MPI, sampled by `perf`, for one whole
reconstruction after the imports. Bytes are those that the solver's exchanges send.
"""

from __future__ import annotations

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import nls_fem
from benchmarks import output
from benchmarks.problems import SMOOTH
from benchmarks.scaling import FLAT, footprint
from nls_fem.linalg.direct import DirectSolver
from nls_fem.linalg.pattern import Pattern

RANKS, SIZE = (1, 2, 8, 32), 0.035
SAMPLES_A_SECOND = 250
WAITING = re.compile(r"libmpi|libuc[pstm]|libfabric|kernel|vdso|libc\.so|libpthread|yield")
# A rank that waits must give its core away, and MPICH polls. This yields in the poll's clock.
SHIM = """#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
unsigned ucp_worker_progress(void *worker) {
  static unsigned (*next)(void *);
  if (!next) next = dlsym(dlopen(LIBRARY, RTLD_LAZY), "ucp_worker_progress");
  unsigned events = next(worker);
  if (!events) sched_yield();
  return events;
}
"""


def _count_bytes() -> Counter:
    sent, exchange, halo = Counter(), DirectSolver.apply, Pattern.halo

    def counted_exchange(solver, parts, work):
        others = [part for group, part in enumerate(parts) if group != solver.index]
        sent["bytes"] += 2 * sum(part.nbytes for part in others)
        exchange(solver, parts, work)

    def counted_halo(pattern, block):
        sent["bytes"] += len(pattern._shared) * block[:1].nbytes
        return halo(pattern, block)

    DirectSolver.apply, Pattern.halo = counted_exchange, counted_halo
    return sent


def _first_stage(size: float, data: nls_fem.Measurements) -> fem.FunctionSpace:
    method = nls_fem.Method(**FLAT, size=size)
    return nls_fem.reconstruct(
        SMOOTH.geometry, SMOOTH.equation, data, method
    ).initial.function_space


def _gradient(size: float, data: nls_fem.Measurements) -> fem.FunctionSpace:
    """What the matrix-free second stage repeats, with its mesh and factors."""
    space = nls_fem.Geometry(SMOOTH.geometry).domain(size).space(4)
    u = fem.Function(space, dtype=complex)
    u.interpolate(SMOOTH.truth)
    model = nls_fem.ForwardModel(
        space, SMOOTH.equation, data.points, data.times[:100], time_step=1e-3
    )
    model.adjoint(u, model(u))
    return space


JOBS = {"first stage": _first_stage, "gradient by steps": _gradient}


def _rank(job: str, size: float) -> None:
    data, sent, comm = SMOOTH.data(), _count_bytes(), MPI.COMM_WORLD
    _ = nls_fem.reconstruct, nls_fem.ForwardModel  # their imports are not counted
    comm.Barrier()
    began = time.monotonic()
    space = JOBS[job](size, data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    every = comm.gather([os.getpid(), sent["bytes"], peak])
    if comm.rank == 0:
        dofs = space.dofmap.index_map.size_global
        print(json.dumps([every, began, time.monotonic(), dofs]))


def _row(ranks: int, size: float, folder: Path, job: str = "first stage") -> list[object]:
    maps = Path("/proc/self/maps").read_text()
    environment, samples = dict(os.environ), folder / "samples"
    if library := re.search(r"/\S*libucp\S*", maps):
        compile_shim = ["cc", "-shared", "-fPIC", f'-DLIBRARY="{library[0]}"', "-xc", "-", "-o"]
        subprocess.run([*compile_shim, folder / "yield.so"], input=SHIM.encode(), check=True)
        environment["LD_PRELOAD"] = str(folder / "yield.so")
    sample = [*f"perf record -q -e cpu-clock -k mono -F {SAMPLES_A_SECOND} -o".split(), samples]
    launch = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    printed = subprocess.check_output(
        [*sample, *launch, "-m", __name__, job, str(size)], env=environment, timeout=900
    )
    every, began, ended, dofs = json.loads(printed.splitlines()[-1])
    script = [*f"perf script -F tid,time,ip,dso --time {began},{ended} -i".split(), samples]
    lines = subprocess.check_output(script, text=True).splitlines()
    work = Counter(int(line.split()[0]) for line in lines if not WAITING.search(line))
    pids, sent, peak = np.transpose(every)
    seconds = np.array([work[int(pid)] for pid in pids]) / SAMPLES_A_SECOND
    return [ranks, dofs, seconds.max(), seconds.min(), seconds.sum(), sent.max() / 1e6, peak.max()]


def main() -> None:
    SMOOTH.solve(**FLAT, size=0.5)  # fills the caches
    header = ["Ranks", "Dofs", "Busiest: seconds", "Least busy", "All", "MB sent", "Peak GB"]
    with tempfile.TemporaryDirectory() as folder:
        rows = output.table("ranks", header, (_row(ranks, SIZE, Path(folder)) for ranks in RANKS))
        stepped = (_row(ranks, SIZE, Path(folder), "gradient by steps") for ranks in RANKS)
        output.table("ranks-steps", header, stepped)
    one, (ranks, _, busiest, least, total, *_) = rows[0][2], rows[-1]
    shares = {
        "The busiest rank": busiest / one,
        "The least busy rank": least / one,
        "What each further rank adds to the sum": (total - one) / (ranks - 1) / one,
    }
    output.table("ranks-shares", [f"Of {ranks} ranks", "Share of one rank's work"], shares.items())
    dofs, seconds = rows[-1][1:3]
    figures = {
        "Seconds, without the network": seconds * 1e6 / dofs * np.log(1e6) / np.log(dofs),
        "GB a rank": footprint(SMOOTH, FLAT, 1e6, 64).bytes_per_rank(None) / 1e9,
    }
    output.table("prediction", ["For 10⁶ dofs on 64 ranks", "Predicted"], figures.items())


if __name__ == "__main__":
    _rank(sys.argv[1], float(sys.argv[2]))
