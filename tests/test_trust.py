"""Warnings and the standard deviation."""

import numpy as np
import pytest

import nls_fem
from benchmarks import causes, draws, roughness
from benchmarks.reference import spectral
from benchmarks.scaling import CUBE
from helpers import (
    MESHES,
    altered,
    blob,
    error_of,
    few,
    line_data,
    packet,
    solve,
    square_data,
    white,
)
from nls_fem.reconstruction import symptoms


def warnings(*arguments, **settings):
    return " ".join(solve(*arguments, checks=True, **settings).warnings)


@pytest.mark.parametrize(
    ("wrong", "refine"),  # the second stage's vain search takes 20 s for each of the first three
    [({"q": -3.0}, False), ({"p": 5.0}, False), ({"dispersion": 1.5}, False), ({"q": 0.0}, "auto")],
)
def test_a_wrong_model_is_noticed(wrong, refine):
    data = line_data(gain=2.0).with_noise(0.05)
    assert "does not fit" in warnings("interval", data, nls_fem.Equation(**wrong), refine=refine)


def test_the_right_model_is_not():
    assert not warnings("interval", line_data(gain=2.0).with_noise(0.05))


def test_conjugate_data_are_named():
    data = line_data()
    conjugate = nls_fem.Measurements(data.points, data.times, data.flux.conj())
    assert "conjugate" in warnings("interval", conjugate)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"boundary": ["left"], "final_time": 0.1}, {"final_time": 0.006}]
)
def test_too_little_wall_or_time(settings):
    assert "cannot determine" in warnings(
        "square", square_data().with_noise(0.1), size=0.4, **settings
    )


def test_too_few_modes_and_too_coarse_a_mesh():
    assert "cutoff cannot resolve" in warnings("interval", line_data(), cutoff=10)
    assert "mesh cannot resolve" in warnings("interval", line_data(), size=0.2, degree=1, cutoff=40)


@pytest.mark.slow
def test_the_standard_deviation_matches_the_scatter_over_noise_draws():
    data, settings = line_data(), {"size": 0.15, "cutoff": 40, "carrier": 170.0, "epsilon": 1e-7}
    std = solve("interval", data.with_noise(0.2), **settings, std=True, std_draws=40).std.x.array
    method = nls_fem.Method(**settings, checks=False)
    problem = nls_fem.InverseProblem(MESHES / "interval.geo", nls_fem.Equation(), data, method)
    clean = problem.solve().initial.x.array
    draws = [problem.solve(data.with_noise(0.2, seed)).initial.x.array for seed in range(1, 41)]
    deviations = np.abs(draws - clean)[:, std > 0]
    assert np.sqrt(np.mean(deviations**2) / np.mean(std[std > 0] ** 2)) == pytest.approx(
        1, abs=0.15
    )
    assert 0.9 < np.mean(deviations <= 2 * std[std > 0]) < 0.995


def test_times_in_other_units_get_their_factor():
    data = square_data()
    slow = nls_fem.Measurements(data.points, 1e3 * data.times, data.flux)
    assert "Multiplying them by 0.001" in solve("square", slow, checks=True).warnings[-1]


@pytest.mark.slow
def test_the_tips_of_a_thin_hole_raise_no_alarm(tmp_path):
    (tmp_path / "thin.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n'
        "Rectangle(2) = {-0.55, -0.3, 0, 0.03, 0.6};\n"
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
    )

    def field(x):
        return np.exp(-16 * ((x[0] - 0.2) ** 2 + x[1] ** 2))

    problem = tmp_path / "thin.geo", nls_fem.Equation()
    result = nls_fem.reconstruct(*problem, nls_fem.simulate(*problem, field, 0.35).measurements)
    assert nls_fem.relative_error(result.initial, field) < 0.01 and not result.warnings


@pytest.mark.slow
def test_offsets_are_noticed_under_much_noise_in_a_strong_field():
    result, error = draws.instrument(3061).solve()
    assert "an offset for each sensor would fit" in " ".join(result.warnings)
    assert 0.5 < error / result.trust["expected_error"] < 2


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "fault"), [(485, "loss"), (488, "gains"), (490, "q")])
def test_the_cause_is_named_when_a_misfit_makes_the_weights_uneven(seed, fault):
    result, _ = causes.drawn(seed, fault)[0].solve()
    assert f'unknown=["{fault}"]' in result.warnings[0]


@pytest.mark.parametrize("refine", [False, True])
def test_a_rougher_accuracy_takes_less_and_is_met_without_a_warning(refine):
    data = few(square_data(), 24) if refine else square_data().with_noise(0.05)
    fine, rough = (solve("square", data, checks=True, accuracy=k) for k in (None, 0.06))
    assert error_of(fine, blob) < error_of(rough, blob) * 1.1 < 0.066 and not rough.warnings
    assert len(rough.initial.x.array) <= len(fine.initial.x.array)
    assert refine or rough.krylov_iterations < fine.krylov_iterations


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [0.1, 0.03])
def test_a_rough_mesh_of_tetrahedra_is_not_taken_for_a_wrong_model(accuracy):
    result = CUBE.solve(accuracy=accuracy)
    assert CUBE.error(result) < accuracy and not result.warnings


def test_a_wrong_model_is_noticed_in_a_rough_answer_too():
    data, wrong = square_data().with_noise(0.05), nls_fem.Equation(dispersion=1.1)
    result = solve("square", data, wrong, checks=True, accuracy=0.05)
    assert error_of(result, blob) > 0.05 and "does not fit" in result.warnings[0]


@pytest.mark.parametrize("seed", [33, 66])  # a wrong q, and a wrong potential under jumps
def test_the_band_that_is_spared_does_not_excuse_a_wrong_term(seed):
    problem = roughness.draw(seed)
    problem.settings["refine"] = False
    result, error = problem.solve()
    assert error > 2 * problem.settings["accuracy"]
    assert "does not fit" in " ".join(result.warnings)


def test_data_that_leave_a_large_error_end_early_and_no_worse():
    problem = roughness.draw(5)
    band = {key: problem.solve()[0].parameters[key] for key in ("cutoff", "carrier")}
    early = solve(problem.shape, problem.data, refine=False, **band)
    thorough = solve(problem.shape, problem.data, refine=False, accuracy=1e-3, **band)
    assert len(early.initial.x.array) < len(thorough.initial.x.array)
    assert early.krylov_iterations < 0.8 * thorough.krylov_iterations
    errors = [nls_fem.relative_error(own.initial, problem.truth) for own in (early, thorough)]
    assert errors[0] < 1.02 * errors[1]


def test_a_rough_answer_takes_a_coarser_mesh_than_its_band_would():
    problem = roughness.draw(5)
    rough, error = problem.solve()
    band = {key: rough.parameters[key] for key in ("cutoff", "carrier")}
    usual = solve(problem.shape, problem.data, refine=False, accuracy=1e-3, **band)
    assert len(rough.initial.x.array) < 0.7 * len(usual.initial.x.array)
    assert error < 1.1 * error_of(usual, problem.truth) and not rough.warnings


def test_a_rough_test_of_fit_reaches_a_field_at_the_top_of_its_band():
    def beam(x):
        return np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.35**2 + 22j * x[0])

    box, times = spectral.Box((2.0, 2.0), 48, 48), np.linspace(0, 0.2, 601)
    flux = spectral.simulate(box, beam, times, 3, lambda x, t: 1.0)
    data = nls_fem.Measurements(box.sensors, times, flux + white(flux, 0.02))
    wrong = nls_fem.Equation(dispersion=1.05)
    assert not warnings("square", data, accuracy=0.1, refine=False)
    assert "does not fit" in warnings("square", data, wrong, accuracy=0.1, refine=False)


@pytest.mark.parametrize(("spread", "advised"), [(0.05, True), (0.4, False)])
def test_an_unknown_is_proposed_only_if_fitting_it_would_help(spread, advised):
    (warning,) = symptoms.about_explanation("potential", (), {}, change=0.5, spread=spread)
    assert ('unknown=["potential"]' in warning) == advised


def test_a_few_conjugated_frames_are_named():
    box, times = spectral.Box((2.0,), 64, 1), np.linspace(0, 0.05, 51)
    points = np.linspace(-0.95, 0.95, 40)[:, None]
    u = spectral.simulate(box, packet, times, 3, lambda *_: 1, read=box.probe(points))[::10]
    data = nls_fem.Measurements(points, times[::10], u.conj() + white(u, 0.01), quantity="field")
    assert "fits their conjugates" in solve("interval", data, checks=True).warnings[0]


def test_a_fast_carrier_that_is_known_costs_nothing():
    data = line_data()
    turned = altered(data, data.flux * np.exp(1e6j * data.times)[:, None])
    result = solve("interval", turned, nls_fem.Equation(potential=-1e6), checks=True)
    assert error_of(result, packet) < 0.01 and not result.warnings
