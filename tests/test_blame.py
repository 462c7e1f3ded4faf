"""A warning names a cause only if the figures point to it."""

from types import SimpleNamespace

import numpy as np
import pytest

import nls_fem
from helpers import interval, line_data, solve
from nls_fem.discrete.outcome import Errors
from nls_fem.model.extensions import Extensions
from nls_fem.reconstruction import frame_symptoms, judge, symptoms
from nls_fem.reconstruction.posing import posed


def prediction(error, labels):
    return {
        "error": error,
        "training": error,
        "strict": False,
        "label": labels[0],
        "frames": dict.fromkeys(labels, error),
        "sine": 0.0,
        "spreading": 1.0,
        "saturated": 0.0,
        "unknown": (),
    }


@pytest.mark.parametrize(("error", "blamed"), [(0.01, False), (0.5, True)])
def test_a_prior_of_ones_own_is_blamed_only_for_frames_that_do_not_fit(error, blamed):
    extensions = Extensions(prior=SimpleNamespace(deviation=lambda x: 1.0))
    task = SimpleNamespace(method=nls_fem.Method(), extensions=extensions)
    found = {"prediction": prediction(error, "abc"), "frames spread": {"error": 0.2}}
    outcome = SimpleNamespace(
        estimate=SimpleNamespace(fitted={"gradients": 1}, status="converged"),
        diagnostics=SimpleNamespace(errors=Errors(spread=0.2), symptoms=found),
    )
    warnings = judge._about_field(SimpleNamespace(task=task, is_series=False), outcome)
    assert ("your own prior" in warnings[0]) == blamed


def test_frames_of_several_runs_may_share_one_label():
    (warning,) = frame_symptoms.about_prediction(**prediction(0.5, "aaa"))
    assert "does not fit the frames" in warning


@pytest.mark.parametrize(("slower", "blamed"), [(1, False), (1000, True)])
def test_a_constant_potential_says_nothing_of_the_units_of_intensities(slower, blamed):
    times = np.linspace(0, 1, 400)
    beats = np.abs(np.exp(-10j * times) + np.exp(-90j * times)) ** 2
    data = nls_fem.Measurements([-1, 1], slower * times, np.outer(beats, [1, 2]), part="intensity")
    equation = nls_fem.Equation(potential=3e4)
    shot = posed(nls_fem.Geometry(interval(10)), equation, nls_fem.Method(), data)
    assert any(symptoms.about_units(shot)) == blamed


@pytest.mark.parametrize(("slower", "blamed"), [(1, False), (1000, True)])
def test_a_mode_that_stands_still_says_nothing_of_the_units(slower, blamed):
    times = np.linspace(0, 4, 400)
    u = 1 + 0.2 * np.outer(np.exp(-1j * np.pi**2 * times), [-1, -1])
    data = nls_fem.Measurements([-1, 1], slower * times, u, quantity="field")
    equation = nls_fem.Equation(q=0, neumann=True)
    shot = posed(nls_fem.Geometry(interval(10)), equation, nls_fem.Method(), data)
    assert any(symptoms.about_units(shot)) == blamed


@pytest.mark.parametrize(("walls", "is_open"), [({}, True), ({"periodic": True}, False)])
def test_a_cameras_window_is_open_unless_a_wall_is_stated(walls, is_open):
    x = np.linspace(-1, 1, 24)
    light = np.exp(-9 * (x[:, None] ** 2 + x**2))
    data = nls_fem.Measurements.from_frames(x, x, [0, 0.01, 0.02], [light] * 3)
    shot = posed(None, nls_fem.Equation(q=0, **walls), nls_fem.Method(), data)
    assert shot.task.in_open_space == is_open


def test_a_soliton_that_defeats_the_iteration_is_not_taken_for_a_conjugate():
    result = solve("interval", line_data(gain=5), acceleration="none", refine=False, checks=True)
    assert not result.converged and "conjugate" not in " ".join(result.warnings)


def test_no_frame_is_singled_out_while_the_others_fit_badly_too():
    figures = prediction(0.3, "abc") | {"frames": {"a": 0.2, "b": 0.2, "c": 0.6}}
    assert "far worse" not in next(frame_symptoms.about_prediction(**figures))
    figures["frames"] = {"a": 0.02, "b": 0.02, "c": 0.6}
    assert "c fits far worse" in next(frame_symptoms.about_prediction(**figures))


def test_a_weight_in_numpy_is_refused_in_words():
    with pytest.raises(nls_fem.InputError, match="UFL expression"):
        solve("interval", line_data(), weight=lambda x: np.exp(x[0]))
