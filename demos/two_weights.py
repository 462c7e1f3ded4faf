"""Compare two Carleman weights on a domain with a hole, and plot the contraction of each.

mpiexec -n 2 python demos/two_weights.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure

import nls_fem

geometry = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/annulus.geo")
equation = nls_fem.Equation(p=3, q=1)


def initial(x):
    return 6 * np.exp(-((x[0] - 0.72) ** 2 + x[1] ** 2) / 0.04 + 3j * x[1])


shot = nls_fem.simulate(geometry, equation, initial, final_time=0.1)
data = shot.measurements.with_noise(0.05)

weights = {
    "the paper's, about a point outside": {"x0": (0, 3), "beta": 2},
    "one that falls away from the hole": {"weight": lambda x: ufl.exp(-2 * ufl.dot(x, x))},
}
figure = Figure(layout="constrained")
axes = figure.subplots()
for label, weight in weights.items():
    # With exact steps and no acceleration, the changes are those of the Picard map itself.
    method = nls_fem.Method(lam=4, acceleration="none", tolerance=1e-4, refine=False, **weight)
    problem = nls_fem.InverseProblem(geometry, equation, data, method)
    problem.ksp.rtol = 1e-2
    result = problem.solve()
    changes = result.relative_change
    axes.semilogy(range(1, len(changes) + 1), changes, "o-", label=label)
    error = nls_fem.relative_error(result.initial, initial)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Relative error {error:.4f} after {result.krylov_iterations} CG steps: {label}")

if MPI.COMM_WORLD.rank == 0:
    axes.set(xlabel="Picard step", ylabel="relative change")
    axes.legend(title="Carleman weight")
    figure.savefig("two-weights.png")
