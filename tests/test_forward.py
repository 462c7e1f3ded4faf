"""The forward solver against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy import special

import nls_fem
from helpers import MESHES, blob, discretised, distance, interval, line_data, packet, square_data
from nls_fem.forward.pade import PadeStep

LINEAR = nls_fem.Equation(q=0)


def standing_wave(m=0.6):
    """u = A cn(K x | m) exp(i (2m − 1) K² t) solves the cubic equation and vanishes at ±1."""
    k = special.ellipk(m)
    amplitude, rate = k * np.sqrt(2 * m), (2 * m - 1) * k**2

    def field(x, t=0.0):
        return amplitude * special.ellipj(k * x[0], m)[1] * np.exp(1j * rate * t)

    return field, lambda t: -amplitude * k * np.sqrt(1 - m) * np.exp(1j * rate * t)


def final_error(cells, **settings):
    field = standing_wave()[0]
    run = nls_fem.simulate(interval(cells), nls_fem.Equation(), lambda x: field(x), 0.2, **settings)
    return nls_fem.relative_error(run.fields[-1], lambda x: field(x, 0.2))


@pytest.mark.parametrize(("scheme", "order"), [("splitting", 2), ("semi-implicit-euler", 1)])
def test_order_in_time(scheme, order):
    coarse, fine = (final_error(40, scheme=scheme, time_step=step) for step in (2e-3, 1e-3))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_in_space(degree):
    def mode(x, t=0.0):
        return np.cos(np.pi * x[0] / 2) * np.sin(np.pi * x[1]) * np.exp(-1.25j * np.pi**2 * t)

    errors = []
    for n in (6, 12):
        square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
        run = nls_fem.simulate(
            square, LINEAR, lambda x: mode(x), 0.01, degree=degree, time_step=1e-4
        )
        errors.append(nls_fem.relative_error(run.fields[-1], lambda x: mode(x, 0.01)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.35)


def test_flux_of_a_nonlinear_standing_wave():
    field, flux = standing_wave()
    data = nls_fem.simulate(interval(30), nls_fem.Equation(), lambda x: field(x), 0.2).measurements
    assert np.allclose(data.flux, flux(data.times)[:, None], atol=1e-3)


def test_flux_through_a_curved_wall_with_dispersion_and_potential():
    k = special.jn_zeros(0, 1)[0]
    equation = nls_fem.Equation(q=0, dispersion=0.5, potential=3.0)
    run = nls_fem.simulate(
        MESHES / "disc.geo", equation, lambda x: special.j0(k * np.hypot(x[0], x[1])), 0.2, size=0.2
    )
    expected = -k * special.j1(k) * np.exp(-1j * (0.5 * k**2 + 3) * run.measurements.times)
    assert np.allclose(run.measurements.flux, expected[:, None], atol=5e-3)


def test_mass_is_conserved_and_the_papers_scheme_loses_it():
    equation = nls_fem.Equation(p=2.5, q=lambda x, t: 4 * np.cos(x[0] + 9 * t))
    kept, lost = (
        nls_fem.simulate(interval(40), equation, packet, 0.2, scheme=scheme).mass
        for scheme in ("splitting", "semi-implicit-euler")
    )
    assert np.allclose(kept, kept[0], rtol=1e-11)
    assert kept[0] == pytest.approx(np.sqrt(np.pi / 2), rel=1e-4)
    assert lost[-1] < 0.9 * lost[0]


@pytest.mark.parametrize(
    ("shape", "field", "data"), [("interval", packet, line_data), ("square", blob, square_data)]
)
def test_automatic_settings_agree_with_a_spectral_solver(shape, field, data):
    data = data()
    arguments = MESHES / f"{shape}.geo", nls_fem.Equation(), field, data.times[-1]
    found = nls_fem.simulate(*arguments, sensors=data.points).measurements
    flux = [np.interp(found.times, data.times, column) for column in data.flux.T]
    assert distance(found.flux, np.transpose(flux)) < 0.01


def test_noise_is_uniform_in_the_unit_disc_and_seeded():
    clean = nls_fem.Measurements(np.arange(50), np.arange(2000), np.full((2000, 50), 2j))
    z = (clean.with_noise(0.1, seed=3).flux / 2j - 1) / 0.1
    assert np.abs(z).max() <= 1 and abs(z.mean()) < 0.01
    assert np.mean(np.abs(z) < 0.5) == pytest.approx(0.25, abs=0.01)
    assert np.array_equal(clean.with_noise(0.1, 3).flux, clean.with_noise(0.1, 3).flux)
    assert not np.array_equal(clean.with_noise(0.1, 3).flux, clean.with_noise(0.1, 4).flux)


def test_a_time_step_too_long_for_the_field_is_named():
    run = nls_fem.simulate(interval(30), nls_fem.Equation(), packet, 0.3, time_step=0.01)
    assert "too fast for the time step" in run.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "coefficient",
    [
        {"potential": lambda x: 300 * np.exp(-((x[0] - 0.5) ** 2) / 5e-4)},
        {"q": lambda x, t: 20 * np.sin(8000 * t)},
    ],
)
def test_automatic_settings_follow_fine_coefficients(coefficient):
    arguments = MESHES / "interval.geo", nls_fem.Equation(**coefficient), packet, 0.3
    fine = nls_fem.simulate(*arguments, size=0.015, time_step=1e-4).measurements
    found = nls_fem.simulate(*arguments).measurements
    flux = [np.interp(found.times, fine.times, column) for column in fine.flux.T]
    assert distance(found.flux, np.transpose(flux)) < 0.02
    assert nls_fem.relative_error(nls_fem.reconstruct(*arguments[:2], fine).initial, packet) < 0.02


def test_the_mesh_follows_a_field_that_its_own_repulsion_speeds_up():
    def flux(**settings):
        return nls_fem.simulate(
            MESHES / "interval.geo",
            nls_fem.Equation(q=-150),
            lambda x: np.exp(-((x[0] / 0.26) ** 2)),
            times=np.linspace(0, 0.15, 200),
            **settings,
        ).measurements.flux

    chosen, fine = flux(), flux(size=0.03)
    assert np.linalg.norm(chosen - fine) < 0.01 * np.linalg.norm(fine)


def test_a_small_mesh_takes_the_same_steps_once_it_has_their_matrix():
    discrete = discretised(nls_fem.Geometry(MESHES / "interval.geo").domain(0.2), open=["right"])
    step = PadeStep(discrete, 1e-3, 100.0, exact=True)
    u = discrete.constrained(np.random.default_rng(0).normal(size=2 * discrete.size).view(complex))
    by_solves = step(u), step.adjoint(u)
    for _ in range(discrete.dofs):
        step(u)
    assert step._matrices
    assert np.allclose((step(u), step.adjoint(u)), by_solves, rtol=0, atol=1e-12)
