"""Coefficients by material, from files, and as matrices, against closed forms."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import pyvista
import tifffile
from dolfinx import fem, mesh
from scipy import io, optimize

import nls_fem
from helpers import (
    MESHES,
    cli,
    distance,
    error_of,
    interval,
    line_data,
    packet,
    solve,
    square_data,
    write_case,
)

HALVES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 1, 2}; Rectangle(2) = {0, -1, 0, 1, 2}; Coherence;
Physical Surface("core") = {1}; Physical Surface("cladding") = {2};
"""


def across_a_jump(x, t, a=0.4):
    """A mode of (A u′)′ with A = 1 for x < 0 and `a` beyond: u and A u′ are continuous."""
    k = optimize.brentq(
        lambda k: np.cos(k) * np.sin(k / a**0.5) + a**0.5 * np.sin(k) * np.cos(k / a**0.5), 2, 3
    )
    right = np.sin(k) / np.sin(k / a**0.5) * np.sin(k / a**0.5 * (1 - x[0]))
    return np.where(x[0] < 0, np.sin(k * (x[0] + 1)), right) * np.exp(-1j * k**2 * t)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_jump_in_the_dispersion_costs_no_order(degree):
    errors = []
    for cells in (12, 24):
        line = interval(cells)
        numbers = np.arange(cells, dtype=np.int32)
        sides = (mesh.compute_midpoints(line, 1, numbers)[:, 0] > 0).astype(np.int32)
        domain = nls_fem.Domain(line, materials=mesh.meshtags(line, 1, numbers, sides))
        equation = nls_fem.Equation(q=0, dispersion={0: 1, 1: 0.4})
        run = nls_fem.simulate(
            domain, equation, lambda x: across_a_jump(x, 0), 0.01, degree=degree, time_step=2e-5
        )
        errors.append(nls_fem.relative_error(run.fields[-1], lambda x: across_a_jump(x, 0.01)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.35)


def test_materials_by_gmsh_groups(tmp_path):
    def exact(x, t):
        return across_a_jump(x, t) * np.exp(-3j * t)

    (geometry := tmp_path / "halves.geo").write_text(HALVES + "Physical Curve(1) = {1, 3, 5, 7};")
    equation = nls_fem.Equation(
        q=0, dispersion={"Core": 1, "cladding": "2 / 5"}, potential=3, neumann=["1"]
    )
    run = nls_fem.simulate(geometry, equation, lambda x: exact(x, 0), 0.05, size=0.4)
    assert nls_fem.relative_error(run.fields[-1], lambda x: exact(x, 0.05)) < 1e-3
    nls_fem.save_result(run, tmp_path / "run")
    grid = pyvista.read(tmp_path / "run/initial.vtu")
    assert np.array_equal(grid["material"], grid.cell_centers().points[:, 0] > 0)
    assert nls_fem.plot(tmp_path / "run")[0].exists()
    assert "core (2), cladding (2)" in cli("mesh", geometry).stdout


@pytest.mark.parametrize(
    ("q", "cause"),
    [
        ({"core": 1, "clading": 2}, "Did you mean 'cladding'"),
        ({"core": 1}, r"no value in \['cladding'\]"),
    ],
)
def test_a_misspelt_or_missing_group_lists_the_real_ones(tmp_path, q, cause):
    (tmp_path / "halves.geo").write_text(HALVES)
    with pytest.raises(nls_fem.InputError, match=cause) as refusal:
        nls_fem.simulate(tmp_path / "halves.geo", nls_fem.Equation(q=q), packet, 0.01)
    assert "'core', 'cladding'" in str(refusal.value)


@pytest.mark.parametrize("matrix", [[[1.0, 0.3], [0.3, 0.6]], [-1.0, -0.5], -0.7])
def test_a_plane_wave_under_any_definite_dispersion(matrix):
    k = np.array([np.pi, -np.pi])
    frequency = k @ (matrix if np.ndim(matrix) == 2 else np.eye(2) * matrix) @ k - 2

    def exact(x, t):
        return np.exp(1j * (k @ x[:2] - frequency * t))

    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [6, 6])
    equation = nls_fem.Equation(q=2, dispersion=matrix, periodic=True)
    run = nls_fem.simulate(square, equation, lambda x: exact(x, 0), 0.1)
    assert nls_fem.relative_error(run.fields[-1], lambda x: exact(x, 0.1)) < 1e-3


def test_an_indefinite_dispersion_is_refused():
    with pytest.raises(nls_fem.InputError, match="must keep one sign"):
        nls_fem.simulate(MESHES / "square.geo", nls_fem.Equation(dispersion=[1, -1]), packet, 0.01)


@pytest.mark.parametrize("refine", [False, True])
def test_a_negative_dispersion_has_the_conjugate_field(refine):
    data = line_data()
    mirrored = nls_fem.Measurements(data.points, data.times, data.flux.conj())
    result = solve("interval", mirrored, nls_fem.Equation(q=-1, dispersion=-1), refine=refine)
    assert error_of(result, lambda x: packet(x).conj()) < 0.01
    assert distance(result.predict().flux, mirrored.flux) < 0.02


def test_the_dispersion_may_be_a_function_on_the_mesh():
    line = interval(30)
    dispersion = fem.Function(fem.functionspace(line, ("Lagrange", 1)), dtype=float)
    dispersion.x.array[:] = 1
    result = nls_fem.reconstruct(line, nls_fem.Equation(dispersion=dispersion), line_data())
    assert error_of(result, packet) < 0.01


X, Y = np.linspace(-1.2, 1.2, 49), np.linspace(-1.05, 1.05, 43)
VALUES = np.sin(2 * X[:, None]) + Y**2


def as_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(x=X, y=Y, values=VALUES)


def as_vtk(path):
    grid = pyvista.RectilinearGrid(X, Y, [0.0])
    grid["trap"] = VALUES.ravel("F")
    grid.save(path)


GRIDS = {
    "a.npz": lambda path: np.savez(path, x=X, y=Y, values=VALUES),
    "transposed.npz": lambda path: np.savez(path, x=X, y=Y[::-1], values=VALUES.T[::-1]),
    "a.mat": lambda path: io.savemat(path, {"x": X, "y": Y, "values": VALUES}),
    "a.h5": as_hdf5,
    "a.vtr": as_vtk,
    "a.tif": lambda path: tifffile.imwrite(path, VALUES.T.astype("f4")),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_coefficient_from_a_file(tmp_path, name):
    GRIDS[name](tmp_path / name)
    table = {"file": tmp_path / name, "scale": 2, "offset": 1} | (
        {"pixel": 0.05} if "tif" in name else {}
    )
    x = np.pad(np.random.default_rng(0).uniform(-1, 1, (2, 50)), ((0, 1), (0, 0)))
    found = nls_fem.Equation(potential=table).potential(x)
    assert found == pytest.approx(2 * (np.sin(2 * x[0]) + x[1] ** 2) + 1, abs=5e-3)


def test_a_grid_must_cover_the_domain(tmp_path):
    np.savez(tmp_path / "a.npz", x=X / 2, y=Y, values=VALUES)
    equation = nls_fem.Equation(potential={"file": tmp_path / "a.npz"})
    with pytest.raises(nls_fem.InputError, match=r"a\.npz must cover the domain"):
        nls_fem.simulate(MESHES / "square.geo", equation, packet, 0.01)


def test_a_dry_run_finds_a_misspelt_material(tmp_path):
    case = write_case(tmp_path, data=square_data(), equation="p = 3\nq = {core = 3, claddin = 1}")
    done = cli(
        "reconstruct", case, "--dry-run", "--set", f"mesh.file={MESHES / 'fibre.geo'}", status=2
    )
    assert "Did you mean 'cladding'" in done.stderr
