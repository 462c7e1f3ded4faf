"""Three walls of a square determine the field. One does not, and the result says so.

mpiexec -n 2 python demos/partial_wall.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

import nls_fem

square = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/square.geo")
equation = nls_fem.Equation(p=3, q=1)


def initial(x):
    return 2 * np.exp(-((x[0] - 0.1) ** 2 + x[1] ** 2) / 0.1 + 3j * x[1])


data = nls_fem.simulate(square, equation, initial, final_time=0.2).measurements.with_noise(0.1)

for walls in (["left", "top", "right"], ["left"]):  # physical groups of square.geo
    result = nls_fem.reconstruct(square, equation, data, nls_fem.Method(boundary=walls))
    nls_fem.save_result(result, f"{len(walls)}-walls-results", truth=initial, overwrite=True)
    error = nls_fem.relative_error(result.initial, initial)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Relative error {error:.4f} from {walls}", *result.warnings, sep="\n")
