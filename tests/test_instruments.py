"""Few and imperfect sensors, on data from a spectral solver."""

import numpy as np
import pytest
from scipy import signal

import nls_fem
from benchmarks.reference import spectral
from helpers import (
    MESHES,
    altered,
    blob,
    distance,
    error_of,
    few,
    line_data,
    packet,
    solve,
    square_data,
    white,
)

DENSE, TWELVE = few(square_data(), 96), few(square_data(), 12)


def checked(data, shape="square", equation=None, **settings):
    return solve(shape, data, equation, checks=True, **settings)


def assert_believable(result, limit, truth=blob):
    error = error_of(result, truth)
    assert error < limit and 0.4 < error / result.trust["expected_error"] < 2.5


def test_a_dozen_sensors_give_the_field_its_error_and_its_deviation():
    result = checked(TWELVE)
    assert_believable(result, 0.01)
    assert result.parameters["refine"] is True and not result.warnings
    assert distance(result.field(0.0), result.initial) < 1e-9
    assert result.fitted["noise"] == pytest.approx(
        0.02 * np.sqrt(np.mean(np.abs(TWELVE.flux) ** 2)), 0.15
    )
    x = result.std.function_space.tabulate_dof_coordinates()
    deviation = result.initial.x.array - blob(x.T)
    assert np.linalg.norm(deviation) == pytest.approx(np.linalg.norm(result.std.x.array), rel=0.5)
    assert error_of(solve("square", TWELVE, refine=False, max_iterations=3), blob) > 0.03


def test_clean_dense_data_are_left_to_the_first_stage():
    result = checked(DENSE)
    assert result.parameters["refine"] is False and not result.fitted and not result.warnings
    assert_believable(result, 0.006)
    assert error_of(checked(DENSE, refine=True), blob) < error_of(result, blob)


def spoilt(data, fault):
    flux, size = data.flux.copy(), np.abs(data.flux).mean()
    if fault == "spike":
        flux[100, 5] += 30 * size
    elif fault == "marker":
        flux[100:140, 5], flux[7, 2] = -999, 9.9e37
    elif fault == "clipped":
        parts = np.ascontiguousarray(flux[:, 5]).view(float)
        flux[:, 5] = np.clip(parts, *np.quantile(parts, [0.1, 0.9])).view(complex)
    else:
        noise = white(flux, 3.0 if fault == "loud" else 0.02, 1)[:, 5]
        flux[:, 5] = {"loud": 1, "dead": 0, "reversed": -1}[fault] * flux[:, 5] + noise
    return altered(data, flux)


@pytest.mark.parametrize("data", [DENSE, TWELVE], ids=["dense", "twelve"])
@pytest.mark.parametrize("fault", ["spike", "marker", "clipped", "loud", "dead", "reversed"])
def test_a_fault_is_named_and_does_no_harm(data, fault):
    result = checked(spoilt(data, fault))
    assert_believable(result, 0.015)
    assert {found["kind"] for found in result.screened} == {fault}
    assert len(result.warnings) == 1 and "sensor 5 at" in result.warnings[0]
    assert fault != "spike" or f"t = {data.times[100]:.6g}" in result.warnings[0]


@pytest.mark.parametrize("fault", ["spike", "loud", "dead", "reversed"])
def test_the_first_stage_alone_gets_screened_data(fault):
    result = checked(spoilt(DENSE, fault), refine=False)
    assert error_of(result, blob) < 0.01 and [found["sensor"] for found in result.screened] == [5]


def test_the_users_sigma_weighs_the_sensors():
    sigma = np.abs(DENSE.flux).mean() * np.where(np.arange(96) % 3, 0.02, 1.0)
    noise = white(np.ones_like(DENSE.flux), 1.0) * sigma
    result = checked(altered(DENSE, square_data().flux + noise, sigma=sigma))
    assert_believable(result, 0.006)
    assert result.fitted["noise"] == pytest.approx(sigma, rel=0.3)


@pytest.mark.parametrize("data", [DENSE, TWELVE], ids=["dense", "twelve"])
def test_coloured_noise_widens_the_error_bar(data):
    noise = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white(data.flux, 0.15, 2), axis=0)
    result = checked(altered(data, data.flux + noise))
    assert_believable(result, 0.15)
    assert result.trust["expected_error"] > 2 * checked(data).trust["expected_error"]
    assert "does not fit" not in " ".join(result.warnings)


def test_gains_and_offsets_come_back_within_their_deviations():
    random, data = np.random.default_rng(1), few(square_data(), 24)
    gains = random.uniform(0.8, 1.2, 24) * np.exp(1j * random.uniform(-3, 3, 24))
    gains, offsets = gains / np.abs(gains).mean(), white(data.flux, 0.1, 3)[0]
    result = checked(altered(data, gains * data.flux + offsets), unknown=["gains", "offsets"])
    assert_believable(result, 0.03)
    assert not result.phase_known and "overall phase" in result.notes[0]
    turn = np.exp(1j * np.angle(np.vdot(gains, result.fitted["gains"])))
    for name, true in {"gains": turn * gains, "offsets": offsets}.items():
        assert (
            0.3
            < np.linalg.norm((result.fitted[name] - true) / result.fitted[f"{name}_std"]) / 24**0.5
            < 2.5
        )


def test_a_wrong_q_is_explained_and_then_fitted():
    data, believed = few(line_data(gain=2.0), 2), nls_fem.Equation(q=1.25)
    (warning,) = checked(data, "interval", believed).warnings
    assert "q × 0.80 would fit" in warning and 'Method(unknown=["q"])' in warning
    result = checked(data, "interval", believed, unknown=["q"])
    assert result.fitted["q_factor"] == pytest.approx(0.8, abs=0.01)
    assert result.fitted["q_factor_std"] < 0.01 and not result.warnings


def test_undeclared_gains_are_explained():
    gains = np.exp(1j * np.random.default_rng(0).uniform(-0.4, 0.4, 96))
    assert "a gain for each sensor" in checked(altered(DENSE, gains * DENSE.flux)).warnings[-1]


def test_data_that_are_mostly_noise_are_not_passed_nor_blamed_on_the_wall():
    result = checked(square_data().with_noise(10))
    told = " ".join(result.warnings)
    assert "noise, by their power" in told and "more of the wall" not in told
    assert_believable(result, 1.0)


def test_a_record_that_starts_late():
    late = nls_fem.Measurements(DENSE.points, DENSE.times[60:], DENSE.flux[60:])
    assert_believable(checked(late, start_time=0), 0.01)
    with pytest.raises(nls_fem.InputError, match="starts after start_time"):
        checked(late, start_time=0, refine=False)


def test_probes_inside_the_domain():
    box, times = spectral.Box((2.0, 2.0), 32, 1), np.linspace(0, 0.25, 301)
    probes = np.random.default_rng(0).uniform(-0.9, 0.9, (16, 2))
    values = spectral.simulate(box, blob, times, 3, lambda x, t: 1.0, read=box.probe(probes))
    data = nls_fem.Measurements(
        probes, times, values=values + white(values, 0.02), quantity="field"
    )
    assert_believable(checked(data), 0.01)
    with pytest.raises(nls_fem.InputError, match="outside the domain"):
        checked(nls_fem.Measurements(2 * probes, times, values, quantity="field"))


def test_the_modes_are_kept_across_shots(monkeypatch):
    monkeypatch.setattr("nls_fem.forward.modes.ClosedFormModes.find", lambda _: None)
    tasks, arguments = [], (MESHES / "square.geo", nls_fem.Equation(), TWELVE)
    problem = nls_fem.InverseProblem(*arguments, progress=lambda task, *_: tasks.append(task))
    problem.solve()
    assert "Finding the modes" in tasks
    tasks.clear()
    turned = problem.solve(altered(TWELVE, 1j * TWELVE.flux))
    assert "Finding the modes" not in tasks and error_of(turned, lambda x: 1j * blob(x)) < 0.01


def test_modes_that_would_not_fit_leave_the_first_stages_answer(monkeypatch):
    monkeypatch.setattr("nls_fem.settings.thresholds.MOST_EIGENMODES", 6)
    result = checked(spoilt(DENSE, "loud"))
    assert "more modes than" in result.choices["refine"].reason and error_of(result, blob) < 0.01


def test_the_second_stage_does_not_depend_on_the_units():
    metre, second, size, data = 1e-6, 3e-3, 1e9, few(line_data(), 2)
    equation = nls_fem.Equation(q=1 / second / size**2, dispersion=metre**2 / second)
    scaled = nls_fem.Measurements(
        data.points * metre, data.times * second, data.flux * size / metre
    )
    geometry = nls_fem.Geometry(MESHES / "interval.geo", scale=metre)
    result = nls_fem.reconstruct(geometry, equation, scaled, nls_fem.Method(refine=True))
    plain = checked(data, "interval", refine=True)
    assert distance(result.initial.x.array / size, plain.initial) < 1e-3
    assert result.fitted["noise"] == pytest.approx(plain.fitted["noise"] * size / metre, rel=0.01)
    assert_believable(plain, 0.006, packet)


def test_designed_sensors_beat_random_ones_and_keep_their_promise():
    box, times = spectral.Box((2.0, 2.0), 32, 400), square_data().times
    flux = spectral.simulate(box, blob, times, 3, lambda x, t: 1.0)
    design = nls_fem.design(MESHES / "square.geo", nls_fem.Equation(), blob, 0.25, 6, samples=301)
    nearest = np.linalg.norm(box.sensors - design.points[:, None], axis=2).argmin(1)
    layouts = [nearest, *(np.random.default_rng(seed).choice(1600, 6, False) for seed in range(3))]
    noisy = flux + white(flux, 0.05)
    results = [
        solve("square", nls_fem.Measurements(box.sensors[k], times, noisy[:, k])) for k in layouts
    ]
    designed, *others = (result.trust["expected_error"] for result in results)
    assert designed < min(others) and designed == pytest.approx(design.expected_error, rel=0.5)
    assert_believable(results[0], 0.05)


def test_a_first_stage_that_runs_out_of_its_default_steps_hands_over(monkeypatch):
    data = line_data(gain=2.0)
    assert not solve("interval", data, max_iterations=2).converged
    monkeypatch.setattr(nls_fem.Method, "max_iterations", 2)
    result = solve("interval", data, max_iterations=2)
    assert result.converged and result.parameters["refine"] is True
    assert error_of(result, lambda x: 2 * packet(x)) < 0.02
