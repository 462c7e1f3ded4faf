"""Inside a DOLFINx script: your mesh and UFL coefficients go in, and a Function comes out.

mpiexec -n 2 python demos/inside_dolfinx.py
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import nls_fem

corners, kind = [[0, 0], [2, 1]], mesh.CellType.quadrilateral
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [16, 8], kind)
x = ufl.SpatialCoordinate(domain)
equation = nls_fem.Equation(p=3, q=1 + x[1], potential=10 * (x[0] - 1) ** 2)
initial = (ufl.sin(ufl.pi * x[0] / 2) * ufl.sin(ufl.pi * x[1])) ** 3 * ufl.exp(2j * x[0])

clean = nls_fem.simulate(domain, equation, initial, final_time=0.2).measurements
shots = [clean.with_noise(0.1, seed) for seed in range(3)]

# The problem is factored once, and each shot then costs only its iteration.
problem = nls_fem.InverseProblem(domain, equation, shots[0], petsc_options={"ksp_rtol": 0.05})


def norm(u):
    square = fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx(degree=8)))
    return domain.comm.allreduce(square).real ** 0.5


for shot in shots:
    u = problem.solve(shot).initial
    error = norm(u - initial) / norm(initial)
    if domain.comm.rank == 0:
        print(f"Relative error {error:.4f}")
