"""The library as one meets it in a notebook: samples, predictions, printouts and mistakes."""

import inspect
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import nls_fem
from helpers import (
    MESHES,
    altered,
    blob,
    distance,
    line_data,
    packet,
    solve,
    square_data,
    summary_of,
)

LINE, CUBIC = MESHES / "interval.geo", nls_fem.Equation()


@pytest.fixture(scope="module")
def result():
    return solve("square", square_data().with_noise(0.05), checks=True)


@pytest.fixture(scope="module")
def shot():
    return nls_fem.simulate(LINE, CUBIC, packet, times=line_data().times[5::97])


def test_samples_are_the_field_inside_and_nan_outside(result):
    points = np.random.default_rng(0).uniform(-1.2, 1.2, (500, 2))
    inside, values = np.abs(points).max(1) < 1, result.sample(points)
    assert np.array_equal(np.isfinite(values), inside)
    assert distance(values[inside], blob(points[inside].T)) < 0.01
    later = result.field(0.1)
    assert np.allclose(
        result.sample(later.function_space.tabulate_dof_coordinates(), 0.1), later.x.array
    )


def test_samples_follow_a_curved_wall():
    times, k = np.linspace(0, 0.3, 100), 2.404825557695773
    rim = np.exp(2j * np.pi * np.arange(64) / 64)[:, None].view(float)
    data = nls_fem.Measurements(rim, times, np.outer(np.exp(-1j * k**2 * times), np.ones(64)))
    found = solve("disc", data, nls_fem.Equation(q=0))
    assert found.sample(0.995 * rim) == pytest.approx(-0.005, abs=3e-4)
    assert np.isnan(found.sample(1.002 * rim)).all()


def test_the_prediction_is_the_flux_without_its_noise(result, tmp_path):
    assert distance(result.predict().flux, square_data().flux) < 0.01
    nls_fem.save_result(result, tmp_path, frames=2)
    assert np.array_equal(nls_fem.load_result(tmp_path).predict().flux, result.predict().flux)


def test_the_prediction_covers_sensors_that_were_left_out():
    flux = square_data().flux * (np.arange(96) != 7)
    predicted = solve("square", altered(square_data(), flux), final_time=0.2).predict()
    assert distance(predicted.flux[:240, 7], square_data().flux[:240, 7]) < 0.03
    assert np.isnan(predicted.flux[242:]).all()


def test_a_simulation_is_read_at_the_users_times(shot):
    assert np.array_equal(shot.measurements.times, line_data().times[5::97])
    order = np.argsort(shot.measurements.points[:, 0])
    assert distance(shot.measurements.flux[:, order], line_data().flux[5::97]) < 0.01
    arguments, between = (LINE, CUBIC, packet, 0.03), (np.arange(300) + 0.5) * 1e-4
    coarse = nls_fem.simulate(*arguments, time_step=1e-4, times=between).measurements
    fine = nls_fem.simulate(*arguments, time_step=5e-5).measurements
    assert distance(coarse.flux, fine.flux[1::2]) < 1e-3


def test_every_public_object_prints_a_few_lines(result, shot):
    problem = nls_fem.InverseProblem(LINE, CUBIC, line_data())
    others = nls_fem.Geometry(LINE), nls_fem.Equation(q=lambda x: x[0]), nls_fem.Method(cutoff=9)
    for thing in (result, shot, shot.measurements, shot.domain, problem, *others):
        text = repr(thing)
        assert text.startswith(type(thing).__name__) and len(text) < 600 and " at 0x" not in text


def test_results_and_simulations_are_plotted_and_saved(result, shot, tmp_path):
    figure = nls_fem.plot(result, truth=blob)
    assert {"Modulus", "Error", "Each sensor"} <= {axes.get_title() for axes in figure.axes}
    assert isinstance(nls_fem.plot(shot), Figure) and figure._repr_png_().startswith(b"\x89PNG")
    nls_fem.save_result(shot, tmp_path)
    assert summary_of(tmp_path)["mass"] == shot.mass.tolist()
    assert np.array_equal(
        nls_fem.read_measurements(tmp_path / "flux.npz").flux, shot.measurements.flux
    )


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda _: nls_fem.Equation(p=[3]), "p must be a valid number"),
        (lambda _: nls_fem.Equation(q=None), "q must be a number, a function"),
        (lambda _: nls_fem.Method(size="fine"), "size must be"),
        (lambda _: solve("interval", line_data(), unknown=["p"]), "'q', .*'gains', 'offsets'"),
        (lambda _: nls_fem.Geometry(LINE, scale=None), "scale must be"),
        (lambda _: nls_fem.Domain(LINE), "mesh must be Mesh"),
        (lambda _: nls_fem.reconstruct(LINE, CUBIC, line_data(), {"cutoff": 9}), "must be Method"),
        (lambda _: nls_fem.reconstruct(LINE, {"p": 3}, line_data()), "must be Equation"),
        (lambda _: nls_fem.simulate(LINE, CUBIC, lambda x, y: x + y, 0.1), r"one array x\[3, n\]"),
        (lambda _: nls_fem.simulate(LINE, CUBIC, lambda x: x, 0.1), "a number for each point"),
        (lambda _: nls_fem.simulate(LINE, CUBIC, packet, 0.1, times=[0.2]), "times must lie"),
        (lambda result: nls_fem.relative_error(result, blob), "result.initial"),
        (lambda result: nls_fem.save_result(result.initial, "x"), "must be Reconstruction"),
        (lambda result: nls_fem.plot(result.initial), "plot takes"),
        (lambda result: result.field("0"[:0]), "t must be"),
        (lambda result: result.sample([[0.0]]), "2 coordinates"),
    ],
)
def test_a_wrong_type_is_an_input_error(result, mistake, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        mistake(result)


def test_a_second_argument_that_is_not_the_time_is_pointed_out():
    with pytest.warns(UserWarning, match="gets the time in its second argument, `u`"):
        equation = nls_fem.Equation(q=lambda x, u: 1 + 0 * u)
    assert "second argument" in solve("interval", line_data(), equation).warnings[0]


def test_advice_names_the_python_argument():
    (warning,) = solve("interval", line_data(), max_iterations=2).warnings
    assert "Method(max_iterations=...)" in warning and "--" not in warning


def test_every_public_name_has_a_docstring():
    for name in nls_fem.__all__:
        thing = getattr(nls_fem, name)
        assert thing.__doc__ and not thing.__doc__.startswith(f"{name}("), name
    for kind in (
        nls_fem.Reconstruction,
        nls_fem.InverseProblem,
        nls_fem.Measurements,
        nls_fem.Equation,
    ):
        members = inspect.getmembers(
            kind, lambda m: inspect.isfunction(m) or isinstance(m, property)
        )
        assert not [
            name for name, member in members if re.match("[a-z]", name) and not member.__doc__
        ]
