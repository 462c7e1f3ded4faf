"""SLEPc's modes against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import nls_fem
from helpers import MESHES
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.eigenmodes import eigenmodes


@pytest.mark.parametrize(("dim", "cells", "height"), [(1, 30, 900), (2, 12, 400), (3, 5, 60)])
def test_no_copy_of_a_repeated_eigenvalue_is_missed(dim, cells, height):
    corners, kind = [[-1] * dim, [1] * dim], mesh.CellType.quadrilateral
    if dim == 1:
        box = mesh.create_interval(MPI.COMM_WORLD, cells, [-1, 1])
    elif dim == 2:
        box = mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells] * 2, kind)
    else:
        box = mesh.create_box(MPI.COMM_WORLD, corners, [cells] * 3, mesh.CellType.hexahedron)
    discrete = Discretisation(nls_fem.Domain(box), nls_fem.Equation(potential=-7.0), 4)
    modes = eigenmodes(discrete, height)
    exact = np.sort(((np.indices([30] * dim) + 1) ** 2).sum(0).ravel()) * np.pi**2 / 4
    assert modes.values + 7 == pytest.approx(exact[exact < height], rel=2e-3)
    gram = modes.vectors.T @ discrete.pattern.multiply(discrete.mass, modes.vectors)
    assert np.allclose(gram, np.eye(len(gram)), atol=1e-6)


def test_the_clustered_modes_of_a_cube_of_tetrahedra_are_orthonormal():
    cube = nls_fem.Geometry(MESHES / "cube.geo").domain(0.4)
    discrete = Discretisation(cube, nls_fem.Equation(), 4)
    modes = eigenmodes(discrete, 170).vectors
    gram = modes.T @ discrete.pattern.multiply(discrete.mass, modes)
    assert np.allclose(gram, np.eye(len(gram)), atol=1e-5)
