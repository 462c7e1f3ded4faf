"""Run by test_core.py under MPI: prints how far the fast solver is from the assembled system."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import nls_fem

comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
TIMES = np.linspace(0, 0.1, 60)
SETTINGS = {"degree": 2, "cutoff": 3, "carrier": 10, "lam": 2, "epsilon": 1e-3, "tolerance": 1e-9}


def twisted(u, v):
    """A Hermitian form that is not real."""
    du, dv = (w.dx(0) + 2j * w for w in (u, v))
    return ufl.inner(du, dv) * ufl.dx


PROBLEMS = {
    "interval": (mesh.create_unit_interval(comm, 9), {"loss": "3 * x"}, {"penalty": twisted}),
    "square": (mesh.create_unit_square(comm, 3, 3), {"potential": "9 * y + 2"}, {"x0": (0.5, 2.2)}),
    "cube": (mesh.create_unit_cube(comm, 2, 2, 2), {"potential": 5}, {"weight": "1 + x * z"}),
    "neumann": (mesh.create_unit_square(comm, 3, 3), {"neumann": True}, {}),
}


def gap(domain, terms, settings):
    dim = domain.topology.dim
    points = random.random((40 ** (dim - 1) * dim // 4 + 2, dim))
    sides = np.arange(len(points)) % (2 * dim)
    points[np.arange(len(points)), sides // 2] = sides % 2
    values = 3 * np.exp(1j * points.sum(1) - 12j * TIMES[:, None])
    data = nls_fem.Measurements(
        points, TIMES, values, quantity="field" if "neumann" in terms else "flux"
    )
    inside, fields = random.random((50, dim)), []
    for solver in ("carleman", "assembled"):
        method = nls_fem.Method(solver=solver, refine=False, checks=False, **SETTINGS, **settings)
        result = nls_fem.reconstruct(domain, nls_fem.Equation(**terms), data, method)
        assert result.converged
        fields.append(result.sample(inside, 0.03))
    return np.linalg.norm(fields[0] - fields[1]) / np.linalg.norm(fields[1])


found = {name: gap(*problem) for name, problem in PROBLEMS.items()}
if comm.rank == 0:
    print(json.dumps(found))
