"""Eigenmodes against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve

import nls_fem
from helpers import MESHES, discretised
from nls_fem.discrete.box_modes import box_modes
from nls_fem.discrete.eigenmodes import eigenmodes
from nls_fem.discrete.phase_error import corrected
from nls_fem.linalg.lanczos import TOLERANCE, Window
from nls_fem.linalg.supernodes import Supernodes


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
    assert np.allclose(gram, np.eye(len(gram)), atol=5e-5)


@pytest.mark.slow
def test_the_clustered_modes_of_a_cube_of_tetrahedra_are_orthonormal():
    cube = nls_fem.Geometry(MESHES / "cube.geo").domain(0.4)
    discrete = discretised(cube)
    modes = eigenmodes(discrete, 170).vectors
    gram = modes.T @ discrete.pattern.multiply(discrete.mass, modes)
    assert np.allclose(gram, np.eye(len(gram)), atol=5e-5)


def test_a_box_in_a_trap_has_the_oscillators_modes():
    bounds = np.array([[-1.0, -1], [1, 1]])
    modes = box_modes(bounds, ("DD", "NN"), lambda x: 30**2 * np.sum(x**2, axis=1), 0.0, 1500.0)
    assert modes.frequencies[:6] == pytest.approx(60 * np.array([1, 2, 2, 3, 3, 3]), rel=1e-4)
    values = modes.on_grid().full
    assert np.allclose(values.T @ values * 4 / len(values), np.eye(values.shape[1]), atol=1e-3)


def strings(copies, nodes):
    """K and M of so many equal strings that do not touch, and each one's eigenvalues."""
    k, m = (
        sparse.block_diag(
            [sparse.diags_array(band, offsets=[-1, 0, 1], shape=(nodes,) * 2)] * copies
        )
        for band in ([-1.0, 2.0, -1.0], [1 / 6, 4 / 6, 1 / 6])
    )
    cosines = np.cos(np.pi * np.arange(1, nodes + 1) / (nodes + 1))
    return sparse.csr_array(k), sparse.csr_array(m), 6 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize(
    ("copies", "nodes", "first", "last", "off_centre"),
    [
        (1, 2000, 30, 90, 0.3),
        (1, 2000, 30, 31, 1e-9),  # an eigenvalue all but at the centre
        (1, 2000, 30, 30, 0.3),  # none inside
        (19, 300, 3, 6, 0.3),  # more copies than two blocks have columns
        (1, 200, 10, 150, 0.3),  # most of the spectrum
    ],
)
def test_a_window_has_every_eigenpair_between_its_ends(copies, nodes, first, last, off_centre):
    k, m, exact = strings(copies, nodes)
    gap = exact[first] - exact[first - 1]
    low = exact[first] - 0.4 * gap
    high = exact[max(last - 1, first)] + (0.4 + off_centre if last > first else -0.3) * gap
    window = Window(Supernodes(m.indptr, m.indices), k, m, low, high)
    values, vectors = window.solve(lambda seed: np.random.default_rng(seed).normal(size=m.shape[0]))
    assert np.sort(values) == pytest.approx(np.repeat(exact[first:last], copies), rel=1e-7)
    assert np.allclose(vectors.T @ (m @ vectors), np.eye(len(values)), atol=1e-6)
    iterated = spsolve(sparse.csc_array(k), m @ vectors * values) if len(values) else vectors
    errors = iterated.reshape(vectors.shape) - vectors
    assert np.all(np.sum(errors * (m @ errors), axis=0) < (10 * TOLERANCE) ** 2)  # K⁻¹ magnifies


@pytest.mark.parametrize("nearness", [1e-3, 1e-5, 1e-7, 1e-10])
def test_an_eigenvalue_at_the_centre_of_a_window_does_not_spoil_the_others(nearness):
    k, m, exact = strings(1, 2000)
    reach = (exact[80] + exact[81]) / 2 - exact[60]
    low, high = exact[60] + reach * (nearness + np.array([-1, 1]))
    window = Window(Supernodes(m.indptr, m.indices), k, m, low, high)
    values, vectors = window.solve(lambda seed: np.random.default_rng(seed).normal(size=2000))
    assert np.sort(values) == pytest.approx(exact[(exact > low) & (exact <= high)], rel=1e-6)
    assert np.allclose(vectors.T @ (k @ vectors), np.diag(values), atol=1e-4 * reach)


@pytest.mark.parametrize("potential", [0.0, -300.0])
def test_richer_elements_take_most_of_the_error_off_the_eigenvalues(potential):
    domain = nls_fem.Geometry(MESHES / "square.geo").domain(0.2)
    discrete = discretised(domain, potential=potential)
    modes = eigenmodes(discrete, 700)
    exact = np.sort(((np.indices([30, 30]) + 1) ** 2).sum(0).ravel()) * np.pi**2 / 4 + potential
    before, after = (
        values - exact[: len(values)]
        for values in (modes.values, corrected(discrete, modes.values, modes.vectors))
    )
    assert before.max() > 1
    assert abs(after.mean()) < 0.15 * before.mean()
    assert np.linalg.norm(after) < 0.5 * np.linalg.norm(before)
