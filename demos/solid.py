"""A field in a ball, on coarse meshes so that it is quick. Leave the sizes out for a finer result.

mpiexec -n 2 python demos/solid.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import nls_fem

ball = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/ball.geo")  # or a .step file
equation = nls_fem.Equation(p=3, q=1)


def initial(x):
    return 2 * np.clip(1 - (x**2).sum(0), 0, None) ** 3 * np.exp(1.5j * x[0])


shot = nls_fem.simulate(ball, equation, initial, 0.2, size=0.35, time_step=2e-3)
result = nls_fem.reconstruct(ball, equation, shot.measurements.with_noise(0.1))

nls_fem.save_result(result, "ball-results", truth=initial, frames=11, overwrite=True)
error = nls_fem.relative_error(result.initial, initial)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", *result.warnings, sep="\n")
    print(*nls_fem.plot("ball-results"))
