"""Run by test_parallel.py under MPI: prints the residuals of solves with shared factors."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from nls_fem.linalg.direct import DirectSolver
from nls_fem.linalg.ldl import DOUBLE, PACKED, Precision
from nls_fem.linalg.pattern import Pattern

comm = MPI.COMM_WORLD
random = np.random.default_rng(comm.rank)
# These meshes have ghost cells, and the first has fewer cells than there are ranks.
SPACES = {
    "interval": (dmesh.create_unit_interval(comm, 3), 2),
    "linear": (dmesh.create_unit_square(comm, 9, 7), 1),
    "square": (dmesh.create_unit_square(comm, 20, 20), 3),
    "cube": (dmesh.create_unit_cube(comm, 4, 4, 4), 2),
}


def residual(pattern, solver, matrices, applied, precision):
    """The worst relative one, with other columns for each matrix."""
    widths = [1, 9, 20, 2, 3, 1, 4]
    right = [random.normal(size=(pattern.size, 2 * k)).view(complex) for k in widths]
    blocks = [r.astype(precision.of_columns, order="F") for r in right]
    solver.factor([]).solve([])
    solver.factor((matrices(k), precision) for k in range(len(widths))).solve(blocks)
    left = [
        applied(k, x.astype(complex)) - r
        for k, (x, r) in enumerate(zip(blocks, right, strict=True))
    ]
    one = pattern.identity.astype(float)
    return (
        max(
            pattern.energy(one, a) / pattern.energy(one, b)
            for a, b in zip(left, right, strict=True)
        )
        ** 0.5
    )


def residuals(mesh, degree):
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = fem.form(ufl.inner(u, v) * ufl.dx, dtype=float)
    pattern = Pattern(form)
    one, times = pattern.identity.astype(float), pattern.multiply
    m = pattern.assemble(form)
    m /= comm.allreduce(m.max(initial=0), MPI.MAX)
    skew = pattern.assemble(fem.form(ufl.inner(u.dx(0), v) * ufl.dx, dtype=float))
    back = pattern.assemble(fem.form(ufl.inner(u, v.dx(0)) * ufl.dx, dtype=float))

    def plain(shift):
        return (lambda k: [[m + (k + shift) * one]], lambda k, x: times(m + (k + shift) * one, x))

    mixed = (
        lambda k: [[-one, skew], [back, m + (k + 1) * one]],
        lambda k, x: times(back, times(skew, x)) + times(m + (k + 1) * one, x),
    )
    shared = DirectSolver(pattern)
    return {
        "real": residual(pattern, shared, *plain(1), DOUBLE),
        "complex": residual(pattern, shared, *plain(1 + 2j), Precision(complex, complex)),
        "mixed": residual(pattern, shared, *mixed, DOUBLE),
        "packed": residual(pattern, shared, *mixed, PACKED),
        "mumps": residual(pattern, DirectSolver(pattern, 2), *mixed, DOUBLE),
    }


found = {name: residuals(*space) for name, space in SPACES.items()}
if comm.rank == 0:
    print(json.dumps(found))
