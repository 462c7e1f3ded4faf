"""SLEPc's modes against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import nls_fem
from helpers import MESHES, discretised
from nls_fem.discrete.box_modes import box_modes
from nls_fem.discrete.eigenmodes import eigenmodes


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "cells", "height"), [(1, 30, 900), (2, 12, 400), (3, 5, 60)])
def test_no_copy_of_a_repeated_eigenvalue_is_missed(dim, cells, height):
    corners, kind = [[-1] * dim, [1] * dim], mesh.CellType.quadrilateral
    if dim == 1:
        box = mesh.create_interval(MPI.COMM_WORLD, cells, [-1, 1])
    elif dim == 2:
        box = mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells] * 2, kind)
    else:
        box = mesh.create_box(MPI.COMM_WORLD, corners, [cells] * 3, mesh.CellType.hexahedron)
    discrete = discretised(nls_fem.Domain(box), potential=-7.0)
    modes = eigenmodes(discrete, height)
    exact = np.sort(((np.indices([30] * dim) + 1) ** 2).sum(0).ravel()) * np.pi**2 / 4
    assert modes.values + 7 == pytest.approx(exact[exact < height], rel=2e-3)
    gram = modes.vectors.T @ discrete.pattern.multiply(discrete.mass, modes.vectors)
    assert np.allclose(gram, np.eye(len(gram)), atol=1e-6)


@pytest.mark.slow
def test_the_clustered_modes_of_a_cube_of_tetrahedra_are_orthonormal():
    cube = nls_fem.Geometry(MESHES / "cube.geo").domain(0.4)
    discrete = discretised(cube)
    modes = eigenmodes(discrete, 170).vectors
    gram = modes.T @ discrete.pattern.multiply(discrete.mass, modes)
    assert np.allclose(gram, np.eye(len(gram)), atol=1e-5)


def test_a_box_in_a_trap_has_the_oscillators_modes():
    bounds = np.array([[-1.0, -1], [1, 1]])
    modes = box_modes(bounds, ("DD", "NN"), lambda x: 30**2 * np.sum(x**2, axis=1), 0.0, 1500.0)
    assert modes.frequencies[:6] == pytest.approx(60 * np.array([1, 2, 2, 3, 3, 3]), rel=1e-4)
    values = modes.on_grid().full()
    assert np.allclose(values.T @ values * 4 / len(values), np.eye(values.shape[1]), atol=1e-3)
