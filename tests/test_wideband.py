"""Fields with more detail than eigenmodes hold, and what time and memory do to the band."""

import re
from functools import cache

import numpy as np
import pytest

import nls_fem
from benchmarks import draws, wideband
from benchmarks.reference import spectral
from helpers import MESHES, error_of, line_data, python, solve, summary_of, white, write_case
from nls_fem.reconstruction import routing
from nls_fem.settings import thresholds
from nls_fem.settings.values import Choice

TRUTH = draws.speckle(np.random.default_rng(0), 42.0)


@cache
def holograms():
    box, times = spectral.Box((2.0, 2.0), 56, 1), np.linspace(0, 0.03, 61)
    x = (np.arange(64) + 0.5) / 32 - 1
    sines = np.sin(np.outer(x + 1, box.k[0]))
    u = spectral.simulate(box, TRUTH, times, 3, lambda *_: 1, read=lambda c: sines @ c @ sines.T)[
        10::15
    ]
    return nls_fem.Measurements.from_frames(x, x, times[10::15], u + white(u, 0.03), part="complex")


def test_detailed_frames_go_by_transforms():
    result = solve("square", holograms(), start_time=0, checks=True)
    error = error_of(result, TRUTH)
    assert result.parameters["propagator"] == "transforms" and result.fitted["modes"] > 560
    assert (
        error < 0.015 and 0.5 < result.trust["expected_error"] / error < 2 and not result.warnings
    )
    assert np.median(result.std.x.array) == pytest.approx(error * 0.6, rel=0.8)


def test_the_time_limit_is_named_and_its_advice_works():
    limit, errors = 0.02, []
    for _ in range(5):
        result = solve("square", holograms(), start_time=0, checks=True, time_limit=limit)
        errors.append(error_of(result, TRUTH))
        assert result.trust["expected_error"] > errors[-1] / 3
        if not result.warnings:
            break
        (warning,) = (text for text in result.warnings if "because of the time limit" in text)
        limit = float(re.search(r"time_limit=([\d.e-]+\d)", warning)[1])
    assert np.all(np.diff(errors) < 0) and errors[0] > 0.5 and errors[-1] < 0.015


def test_too_little_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("NLS_FEM_MEMORY_GB", "0.2")
    with pytest.raises(nls_fem.InputError, match=r"would need 0.[23]\d* GB .* Use fewer"):
        solve("square", holograms(), start_time=0)


@pytest.mark.parametrize(
    ("shape", "propagator"),
    [("square", "transforms"), ("disc", "many eigenmodes")],
)
def test_a_series_without_a_matrix(shape, propagator, monkeypatch):
    monkeypatch.setattr(thresholds, "FINE_SERIES", 10)
    truth, domain = draws.smooth_field(shape, np.random.default_rng(3), 2.0), draws.solver(shape)
    times, kept = np.linspace(0, 0.2, 301), np.random.default_rng(0).permutation(128)[:20]
    flux = spectral.simulate(domain, truth, times, 3, lambda *_: 1.3)[:, kept]
    data = nls_fem.Measurements(domain.sensors[kept], times, flux + white(flux, 0.03))
    result = solve(shape, data, unknown=["q"], checks=True)
    error = error_of(result, truth)
    assert result.parameters["propagator"] == propagator and not result.warnings
    assert error < 0.015 and 1 / 3 < result.trust["expected_error"] / error < 3
    assert result.fitted["q_factor"] == pytest.approx(1.3, abs=0.06)


def test_a_rough_fit_by_steps_takes_a_coarser_mesh_and_few_gradients(monkeypatch):
    monkeypatch.setattr(routing, "_engine", lambda *_, **__: Choice("steps", ""))
    truth, domain = draws.smooth_field("disc", np.random.default_rng(3), 1.0), draws.solver("disc")
    times, kept = np.linspace(0, 0.2, 301), np.random.default_rng(0).permutation(128)[:20]
    flux = spectral.simulate(domain, truth, times, 3, lambda *_: 1.0)[:, kept]
    data = nls_fem.Measurements(domain.sensors[kept], times, flux + white(flux, 0.03))
    rough, rougher = (solve("disc", data, accuracy=k) for k in (0.02, 0.1))
    assert error_of(rough, truth) < 0.02 and error_of(rougher, truth) < 0.1
    assert not rough.warnings and not rougher.warnings
    assert len(rougher.initial.x.array) < len(rough.initial.x.array)
    assert rougher.fitted["gradients"] < rough.fitted["gradients"]


@pytest.mark.slow
def test_design_places_sensors_for_a_wide_band():
    arguments = (
        MESHES / "square.geo",
        nls_fem.Equation(),
        draws.speckle(np.random.default_rng(0), 60.0),
        0.3,
    )
    few, many = (nls_fem.design(*arguments, count, samples=2000) for count in (3, 24))
    assert (
        many.expected_error < 0.03
        and few.expected_error > 0.3
        and len(np.unique(many.points, axis=0)) == 24
    )


def test_a_flat_spectrum_is_not_taken_for_noise():
    result, error = wideband.drawn(103).solve()
    assert error < 0.01 and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("first", ["steps", "many eigenmodes"])
def test_a_checkpoint_is_taken_up_by_the_engine_that_wrote_it(first, monkeypatch, tmp_path):
    (other,) = {"steps", "many eigenmodes"} - {first}
    settings = "[method]\nchecks = false\naccuracy = 0.05\n[output]\ncheckpoint_seconds = 0\n"
    data = line_data(final_time=0.1)
    real = nls_fem.Measurements(data.points, data.times, data.flux.real, part="real")
    arguments = ["reconstruct", str(write_case(tmp_path, settings, data=real)), "--no-plots"]
    script = f"""
import sys
from mpi4py import MPI
from nls_fem.cli.main import main
from nls_fem.fit import stage
from nls_fem.reconstruction import routing
from nls_fem.settings.values import Choice
routing._engine = lambda *_, **__: Choice(sys.argv[1], "")
if sys.argv[1] == {first!r}:
    stage.answer_of = lambda *_: sys.exit(7)
sys.exit(main({arguments} + ["--resume"]))
"""
    python("-c", script, first, status=7)
    python("-c", script, other)
    assert summary_of(tmp_path / "case-results")["parameters"]["propagator"] == first
