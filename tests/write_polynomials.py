"""Run by test_results.py under MPI: writes a known polynomial on cells of each kind and degree."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import nls_fem
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.evolution import Polynomials
from nls_fem.linalg.pattern import owned

DIMS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def polynomial(x, degree):
    return (0.3 + x[0] + 0.7j * x[1] - 0.4 * x[2]) ** degree


def unit_cube(kind):
    if kind == "interval":
        return mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    create = mesh.create_unit_square if DIMS[kind] == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *[2] * DIMS[kind], mesh.CellType[kind])


if __name__ == "__main__":
    for kind, degree in [(kind, degree) for kind in DIMS for degree in (1, 2, 3, 4)]:
        u = fem.Function(fem.functionspace(unit_cube(kind), ("Lagrange", degree)))
        u.interpolate(lambda x, degree=degree: polynomial(x, degree))
        result = nls_fem.Reconstruction(
            initial=u,
            plain=u,
            domain=nls_fem.Domain(u.function_space.mesh),
            start_time=2.0,
            final_time=3.0,
            converged=True,
            krylov_iterations=0,
            relative_change=[],
            residual=[],
            choices={},
            warnings=[],
            seconds={"total": 0.0},
            # so u(3) = −i u(2)
            _evolution=Polynomials(TimeBasis(0, 1.0, np.pi / 2, growth=0.0), owned(u)[:, None]),
        )
        nls_fem.save_result(result, Path(sys.argv[1]) / f"{kind}-{degree}", frames=3)
