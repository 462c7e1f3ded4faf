"""Run by test_parallel.py under MPI: saves, in a folder, results to compare between rank counts."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import nls_fem
from helpers import MESHES, blob, line_data, square_data
from helpers import few as few_of
from nls_fem.io import saving
from nls_fem.linalg.pattern import owned

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
found = {}


def keep(name, function):
    x = function.function_space.tabulate_dof_coordinates()[: len(owned(function))]
    x, values = (np.concatenate(comm.allgather(a)) for a in (x, owned(function)))
    found[name] = values[np.argsort(x @ [1, np.pi, 0])]


def problem(geometry, data, **settings):
    method = nls_fem.Method(**{"tolerance": 1e-9, "checks": False, "refine": False, **settings})
    return nls_fem.InverseProblem(geometry, nls_fem.Equation(), data, method)


square, data = nls_fem.Geometry(MESHES / "square.geo"), square_data().with_noise(0.1)
small = {"size": 0.5, "degree": 3, "cutoff": 14}

kernel = problem(square, data, **small, lam=3.0, x0=(0.3, 2.4))
result = kernel.solve()
keep("kernel", result.initial)
keep("later", result.field(0.125))
nls_fem.save_result(result, folder / "result", frames=3)
found["rows"] = comm.allgather(len(result._evolution.coefficients))
found["factor_bytes"] = comm.allgather(
    kernel._stages.solver.components[0].factored.preconditioner.factors.nbytes
)

keep("partial", problem(square, data, **small, boundary=["left", "top", "right"]).solve().initial)
keep("teams", problem(square, data, **small, ranks_per_factor=2).solve().initial)
rough = small | {"cutoff": 6}  # so that the prior has something to add
checked = problem(square, data, **rough, prior="edges", checks=True, std=True, std_draws=2).solve()
assert checked.initial is not checked.plain
keep("edges", checked.initial)
found["misfit"] = checked.trust["misfit"]

few = problem(
    MESHES / "interval.geo", line_data(), size=1.0, cutoff=1, carrier=0.0, final_time=0.02, degree=2
)
keep("few", few.solve().initial)
found["slices"] = len(few._stages.solver.components[0].factored.preconditioner.slices)

keep("line", problem(MESHES / "interval.geo", line_data()).solve().initial)

sparse = problem(square, few_of(square_data(), 12), refine=True, unknown=["q"], size=0.3).solve()
keep("refined", sparse.initial)
keep("deviation", sparse.std)
found["sampled"] = sparse.sample([[0.3, -0.2], [-1, 0.1], [-0.7, 0.6]], 0.1)
keep(
    "neumann",
    nls_fem.simulate(
        square, nls_fem.Equation(neumann=["left"], loss=1.0), blob, 0.01, size=0.5, time_step=1e-3
    ).fields[-1],
)

run = nls_fem.simulate(square, nls_fem.Equation(), blob, 0.05, size=0.4, time_step=1e-3)
found["flux"] = run.measurements.with_noise(0.1, seed=5).flux

alone = nls_fem.Geometry(MESHES / "interval.geo", comm=MPI.COMM_SELF)
own = problem(alone, line_data(gain=1j**comm.rank)).solve().initial.x.array / 1j**comm.rank
found["alone"] = comm.allgather(own)[-1]

try:
    failing = nls_fem.Equation(q=lambda x: 1 / (comm.size - 1 - comm.rank) + 0 * x[0])
    nls_fem.reconstruct(MESHES / "interval.geo", failing, line_data())
except ZeroDivisionError:
    found["failed_together"] = comm.allreduce(1)

saving.IN_PIECES, square._most_cells = 0, 30
ring = nls_fem.Equation(periodic=["x"], robin={"top": 2 - 1j}, open=["bottom"])
walled = nls_fem.simulate(square, ring, blob, 0.02, size=0.35, degree=2, time_step=1e-3, frames=2)
keep("walls", walled.fields[-1])
nls_fem.save_result(walled, folder / "pieces")

if comm.rank == 0:
    np.savez(folder / "found.npz", **found)
