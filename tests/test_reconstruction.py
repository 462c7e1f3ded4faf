"""Whole reconstructions from the library, on data from spectral solvers."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nls_fem
from benchmarks.reference import spectral
from helpers import MESHES, blob, distance, line_data, packet, solve, square_data


def test_a_square_with_noise_and_nothing_chosen():
    result = solve("square", square_data().with_noise(0.1), checks=True)
    assert result.converged and not result.warnings
    assert nls_fem.relative_error(result.initial, blob) < 0.01
    assert result.trust["noise"] == pytest.approx(0.1 / np.sqrt(2), rel=0.05)
    assert result.trust["misfit"] == pytest.approx(result.trust["noise"], rel=0.05)
    assert len(result.residual) == len(result.relative_change) and result.residual[-1] < 0.05


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_every_degree_and_the_field_at_a_later_time(degree):
    def wave(x, t):
        return np.sin(np.pi * x[0]) * np.exp(-1j * np.pi**2 * t)

    times = np.linspace(0, 0.5, 200)
    data = nls_fem.Measurements(
        [-1, 1], times, np.pi * np.outer(np.exp(-1j * np.pi**2 * times), [1, -1])
    )
    result = solve("interval", data, nls_fem.Equation(q=0), degree=degree)
    assert result.initial.function_space.element.basix_element.degree == degree
    assert nls_fem.relative_error(result.field(0.3), lambda x: wave(x, 0.3)) < 0.005


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron", "tetrahedron"])
def test_other_cells(kind):
    dim, cell = 2 if kind == "quadrilateral" else 3, mesh.CellType[kind]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    domain = create(MPI.COMM_WORLD, [[-1] * dim, [1] * dim], [3] * dim, cell)

    def field(x):
        return np.prod(np.cos(np.pi * x[:dim] / 2), axis=0) * (1 + 1j * np.sin(np.pi * x[0] / 2))

    box, times = spectral.Box((2.0,) * dim, 12, 10), np.linspace(0, 0.4, 150)
    data = nls_fem.Measurements(
        box.sensors, times, spectral.simulate(box, field, times, 3, lambda x, t: 1)
    )
    method = nls_fem.Method(degree=4 if kind == "tetrahedron" else 3, checks=False)
    result = nls_fem.reconstruct(domain, nls_fem.Equation(), data, method)
    assert nls_fem.relative_error(result.initial, field) < 0.02


def test_a_domain_in_a_tilted_plane(tmp_path):
    turn = "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 6} {Surface{1};}"
    (tmp_path / "tilted.geo").write_text((MESHES / "square.geo").read_text() + turn)
    axes, data = np.array([[1, 0, 0], [0, 3**0.5 / 2, 0.5]]), square_data()
    data = nls_fem.Measurements(data.points @ axes, data.times, data.flux)
    result = nls_fem.reconstruct(tmp_path / "tilted.geo", nls_fem.Equation(), data)
    assert nls_fem.relative_error(result.initial, lambda x: blob(axes @ x)) < 0.01


@pytest.mark.parametrize("form", ["function", "ufl", "interpolated"])
def test_coefficients_in_space_and_time(form):
    box, times = spectral.Box((2.0,), 128, 1), np.linspace(0, 0.3, 1201)

    def q(x, t):
        return -6 * (1 + x[0]) * (1 - 8 * t)

    flux = spectral.simulate(box, packet, times, 2.5, q, 40 * box.x[0] ** 2 - 10)
    domain = mesh.create_interval(MPI.COMM_WORLD, 24, [-1, 1])
    x, time = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    trap = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    trap.interpolate(lambda x: 40 * x[0] ** 2 - 10)
    coefficients = {
        "function": {"q": q, "potential": lambda x: 40 * x[0] ** 2 - 10},
        "ufl": {"q": q(x, time), "time": time, "potential": 40 * x[0] ** 2 - 10},
        "interpolated": {"q": q, "potential": trap},
    }
    equation = nls_fem.Equation(p=2.5, **coefficients[form])
    result = nls_fem.reconstruct(domain, equation, nls_fem.Measurements(box.sensors, times, flux))
    assert nls_fem.relative_error(result.initial, packet) < 0.01 and not result.warnings


def test_the_field_does_not_depend_on_the_units():
    metre, second, size, data = 1e-6, 3e-3, 1e9, line_data().with_noise(0.1)
    geometry = nls_fem.Geometry(MESHES / "interval.geo", scale=metre)
    equation = nls_fem.Equation(q=1 / second / size**2, dispersion=metre**2 / second)
    scaled = nls_fem.Measurements(
        data.points * metre, data.times * second, data.flux * size / metre
    )
    result = nls_fem.reconstruct(geometry, equation, scaled)
    assert distance(result.initial.x.array / size, solve("interval", data).initial) < 1e-5
    assert not result.warnings


def test_given_settings_win_and_the_rest_adapt():
    free, coarse = (
        solve("interval", line_data(), **given) for given in ({}, {"degree": 2, "cutoff": 20})
    )
    assert (coarse.parameters["degree"], coarse.parameters["cutoff"]) == (2, 20)
    assert coarse.choices["cutoff"].reason == "given" != free.choices["cutoff"].reason
    assert coarse.parameters["size"] < free.parameters["size"]
    assert coarse.parameters["carrier"] < free.parameters["carrier"]


def test_many_shots_share_one_set_up():
    tasks, first, second = [], line_data().with_noise(0.1), line_data(gain=0.5j)
    arguments = MESHES / "interval.geo", nls_fem.Equation(), first, nls_fem.Method(checks=False)
    problem = nls_fem.InverseProblem(*arguments, progress=lambda task, *_: tasks.append(task))
    assert "Factoring" in tasks
    tasks.clear()
    assert nls_fem.relative_error(problem.solve(second).initial, lambda x: 0.5j * packet(x)) < 0.01
    assert nls_fem.relative_error(problem.solve().initial, packet) < 0.02
    assert set(tasks) == {"Picard iteration"}


def test_acceleration_goes_on_where_plain_picard_fails():
    gain, data = 3.0, line_data(gain=3.0)
    assert not solve("interval", data, acceleration="none").converged
    result = solve("interval", data)
    assert result.converged
    assert nls_fem.relative_error(result.initial, lambda x: gain * packet(x)) < 0.02


def test_acceleration_reaches_plain_picards_fixed_point():
    plain, mixed = (
        solve(
            "interval", line_data(gain=2.0), acceleration=word, tolerance=1e-7, max_iterations=300
        )
        for word in ("none", "auto")
    )
    assert plain.converged and distance(mixed.initial, plain.initial) < 1e-5


def test_a_problem_too_large_for_memory_is_refused_before_meshing(monkeypatch):
    monkeypatch.setenv("NLS_FEM_MEMORY_GB", "4")
    with pytest.raises(nls_fem.InputError, match=r"GB of memory.* would fit with size = "):
        solve("square", square_data(), size=1e-4, degree=3, cutoff=40)
    with pytest.raises(nls_fem.InputError, match=r"GB of memory.* would fit with size = "):
        nls_fem.simulate(MESHES / "square.geo", nls_fem.Equation(), blob, 0.1, size=1e-4)


@pytest.mark.parametrize("offset", [-3000.0, 1e5])
def test_a_constant_potential_only_turns_the_phase(offset):
    data = line_data()
    turned = data.flux * np.exp(-1j * offset * data.times)[:, None]
    data = nls_fem.Measurements(data.points, data.times, turned)
    result = solve("interval", data, nls_fem.Equation(potential=offset), checks=True)
    assert nls_fem.relative_error(result.initial, packet) < 0.01 and not result.warnings
