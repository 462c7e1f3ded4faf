"""Each kind of wall against closed forms: the order of convergence, and then a reconstruction."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy import optimize, special

import nls_fem
from helpers import MESHES, distance, error_of, interval, white

PROBES = np.array([-0.83, -0.31, 0.12, 0.57])


def robin_mode(alpha):
    """The even mode with u′ + α u = 0 at x = 1. A complex α makes it decay."""
    k = optimize.newton(lambda k: k * np.sin(k) - alpha * np.cos(k), 3.6 + 0j, tol=1e-13)
    return lambda x, t: np.cos(k * x[0]) * np.exp(-1j * k**2 * t)


def current(x, t):
    """A plane wave of the cubic equation with q = 1, which has the period 2."""
    return 1.5 * np.exp(2j * np.pi * x[0] - 1j * (4 * np.pi**2 - 2.25) * t)


def leaving(x, t, dim=1, speed=8.0, width=0.22):
    """A moving Gaussian of the linear equation in open space."""
    spread = width**2 + 4j * t
    squares = (x[0] - 2 * speed * t) ** 2 + np.sum(x[1:dim] ** 2, axis=0)
    return (width**2 / spread) ** (dim / 2) * np.exp(
        -squares / spread + 1j * speed * (x[0] - speed * t)
    )


def soliton(x, t):
    """It solves the cubic equation with q = 1, and crosses the wall."""
    return 2**0.5 * 2 / np.cosh(2 * (x[0] - 6 * t)) * np.exp(3j * x[0] - 5j * t)


WALLS = {
    "robin": (robin_mode(3.0), {"q": 0, "robin": 3.0}),
    "negative robin": (robin_mode(-0.7), {"q": 0, "robin": -0.7}),
    "absorbing robin": (robin_mode(2 - 1j), {"q": 0, "robin": 2 - 1j}),
    "periodic": (current, {"periodic": True}),
    "driven": (soliton, {"wall_values": soliton}),
}


def final_error(domain, exact, equation, final=0.05, **settings):
    run = nls_fem.simulate(
        domain, nls_fem.Equation(**equation), lambda x: exact(x, 0), final, **settings
    )
    return nls_fem.relative_error(run.fields[-1], lambda x: exact(x, final))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("wall", WALLS)
def test_order_in_space(wall, degree):
    coarse, fine = (
        final_error(interval(cells), *WALLS[wall], 0.005, degree=degree, time_step=1e-5)
        for cells in (16, 32)
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.4)


def test_a_driven_wall_keeps_the_second_order_in_time():
    coarse, fine = (
        final_error(interval(30), *WALLS["driven"], 0.2, time_step=h) for h in (4e-3, 2e-3)
    )
    assert np.log2(coarse / fine) > 1.7 and fine < 1e-3


@pytest.mark.slow
def test_an_open_wall_converges_until_its_layer_limits_it():
    errors = [
        final_error(interval(cells), leaving, {"q": 0, "open": True}, 0.08, degree=2)
        for cells in (8, 16, 120)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.5 and errors[2] < 0.001
    assert final_error(interval(30), leaving, {"q": 0, "open": True}, 0.08) < 0.003


@pytest.mark.slow
def test_a_packet_leaves_a_disc():
    def exact(x, t):
        return leaving(x, t, 2, 6.0, 0.3)

    run = nls_fem.simulate(
        MESHES / "disc.geo", nls_fem.Equation(q=0, open=True), lambda x: exact(x, 0), 0.08
    )
    assert nls_fem.relative_error(run.fields[-1], lambda x: exact(x, 0.08)) < 0.01
    assert run.domain.describe()["volume"] == pytest.approx(np.pi, rel=1e-4)
    assert run.mass[-1] < 0.5 * run.mass[0]


def test_a_mixture_of_walls_on_a_square():
    k = optimize.brentq(lambda k: k * np.tan(2 * k) - 3, 0.1, 0.78)

    def exact(x, t):
        along = np.exp(1j * np.pi * x[1] - 1j * (k**2 + np.pi**2) * t)
        return np.cos(k * (x[0] + 1)) * along

    walls = {"q": 0, "periodic": ["y"], "neumann": ["left"], "robin": {"right": 3}}
    assert final_error(MESHES / "square.geo", exact, walls, size=0.4) < 1e-3


def test_a_periodic_solid():
    def exact(x, t):
        return np.exp(1j * np.pi * (x[0] + x[2]) - 1j * (2 * np.pi**2 - 1) * t)

    box = mesh.create_box(MPI.COMM_WORLD, [[-1] * 3, [1] * 3], [4] * 3, mesh.CellType.hexahedron)
    assert final_error(box, exact, {"periodic": True}, degree=3, time_step=2e-3) < 0.005


SECTOR = """
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0}; Point(3) = {1, 0, 0};
Point(4) = {0, 1, 0}; Point(5) = {0, 0.5, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4}; Circle(4) = {2, 1, 5};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
Periodic Curve{3} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};
"""


def test_sides_that_a_rotation_joins(tmp_path):
    def radial(k, r):
        return special.jv(4, k * r) * special.yv(4, k / 2) - special.yv(4, k * r) * special.jv(
            4, k / 2
        )

    k = optimize.brentq(radial, 6, 10, (1.0,))

    def exact(x, t):
        return radial(k, np.hypot(x[0], x[1])) * np.exp(4j * np.arctan2(x[1], x[0]) - 1j * k**2 * t)

    (tmp_path / "sector.geo").write_text(SECTOR)
    assert final_error(tmp_path / "sector.geo", exact, {"q": 0, "periodic": True}, size=0.15) < 2e-3
    run = nls_fem.simulate(
        tmp_path / "sector.geo", nls_fem.Equation(), lambda x: exact(x, 0), 1e-3, size=0.3
    )
    assert "Periodic is not imposed" in run.warnings[0]


def test_a_tight_arc_of_gmshs_own_kernel_is_meshed(tmp_path):
    (tmp_path / "sector.geo").write_text(SECTOR)
    domain = nls_fem.Geometry(tmp_path / "sector.geo").domain(0.3)
    assert domain.describe()["volume"] == pytest.approx(3 * np.pi / 16, rel=1e-3)


def two_waves(x, t):
    return sum(
        a * np.exp(1j * np.pi * n * x[0] - 1j * (np.pi * n) ** 2 * t)
        for n, a in [(1, 1), (-3, 0.5j)]
    )


@pytest.mark.parametrize(
    ("exact", "equation", "final"),
    [
        (two_waves, {"periodic": True}, 0.4),
        (robin_mode(3.0), {"robin": 3.0}, 0.4),
        pytest.param(robin_mode(2 - 1j), {"robin": 2 - 1j}, 0.4, marks=pytest.mark.slow),
        (leaving, {"open": True}, 0.1),
    ],
    ids=["periodic", "robin", "absorbing", "open"],
)
def test_the_field_comes_back_from_probes(exact, equation, final):
    points = np.linspace(-0.9, 0.9, 12) if "open" in equation else PROBES
    times = np.linspace(0, final, 400)
    values = np.array([exact(points[None], t) for t in times])
    data = nls_fem.Measurements(points, times, values + white(values, 0.01), quantity="field")
    result = nls_fem.reconstruct(MESHES / "interval.geo", nls_fem.Equation(q=0, **equation), data)
    assert error_of(result, lambda x: exact(x, 0)) < 0.02 and not result.warnings


def cauchy_data(dispersion=1.0):
    """Both u and its flux on a circle that a packet crosses."""
    angles, times = np.linspace(0, 2 * np.pi, 96, endpoint=False), np.linspace(0, 0.25, 400)
    x = np.array([np.cos(angles), np.sin(angles)])
    outer, inner = (
        np.array([leaving(r * x, dispersion * t, 2, 3.0, 0.3) for t in times])
        for r in (1 + 1e-5, 1 - 1e-5)
    )
    flux, values = (outer - inner) / 2e-5, (outer + inner) / 2
    return nls_fem.Measurements(x.T, times, flux, wall_values=values).with_noise(0.05)


def test_any_closed_curve_can_be_the_wall_if_its_values_are_known():
    result = nls_fem.reconstruct(MESHES / "disc.geo", nls_fem.Equation(q=0), cauchy_data())
    error = error_of(result, lambda x: leaving(x, 0, 2, 3.0, 0.3))
    assert error < 0.02 and not result.warnings and result.krylov_iterations
    assert 1 / 3 < result.trust["expected_error"] / error < 3


def test_a_wrong_equation_is_noticed_in_cauchy_data():
    equation = nls_fem.Equation(q=0, potential=lambda x: 25 * x[0])
    result = nls_fem.reconstruct(MESHES / "disc.geo", equation, cauchy_data())
    assert "does not fit" in result.warnings[0]


def test_a_driven_wall_is_simulated_with_its_values(tmp_path):
    equation = nls_fem.Equation(wall_values=soliton)
    data = nls_fem.simulate(interval(30), equation, lambda x: soliton(x, 0), 0.1).measurements
    assert distance(data.wall_values, [soliton(data.points.T, t) for t in data.times]) < 1e-3
    nls_fem.write_measurements(tmp_path / "a.npz", data)
    assert np.array_equal(
        nls_fem.read_measurements(tmp_path / "a.npz").wall_values, data.wall_values
    )


@pytest.mark.parametrize(
    ("shape", "walls", "cause"),
    [
        ("square", {"neumann": True, "open": True}, "both claim the whole wall"),
        ("square", {"neumann": ["left"], "robin": {"left": 1}}, "the same part of the wall"),
        ("square", {"robin": {"lfet": 1}}, "Did you mean 'left'"),
        ("disc", {"periodic": True}, "pairs of sides"),
    ],
)
def test_walls_that_cannot_be_are_refused(shape, walls, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        nls_fem.simulate(MESHES / f"{shape}.geo", nls_fem.Equation(**walls), lambda x: x[0], 0.01)
