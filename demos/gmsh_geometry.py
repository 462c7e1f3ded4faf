"""Draw your own geometry with Gmsh's Python API, simulate a shot in it, and recover the field.

mpiexec -n 2 python demos/gmsh_geometry.py
"""

from mpi4py import MPI

import gmsh
import numpy as np

import nls_fem

# A keyhole: a disc with a channel. Only rank 0 needs the model.
if MPI.COMM_WORLD.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    disc = gmsh.model.occ.addDisk(0, 0, 0, 0.8, 0.8)
    channel = gmsh.model.occ.addRectangle(0, -0.4, 0, 1.2, 0.8)
    gmsh.model.occ.fuse([(2, disc)], [(2, channel)])
    gmsh.model.occ.synchronize()
geometry = nls_fem.Geometry(gmsh.model)
equation = nls_fem.Equation(p=3, q=1)


def initial(x):
    return 2 * np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.08 + 3j * x[0])


shot = nls_fem.simulate(geometry, equation, initial, final_time=0.2)
result = nls_fem.reconstruct(geometry, equation, shot.measurements.with_noise(0.1))

nls_fem.save_result(result, "keyhole-results", truth=initial, overwrite=True)
error = nls_fem.relative_error(result.initial, initial)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", *result.warnings, sep="\n")
    print(*nls_fem.plot("keyhole-results"))
