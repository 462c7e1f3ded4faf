"""The prior for fields that jump."""

import numpy as np
import pytest

import nls_fem
from benchmarks.problems import Problem
from benchmarks.reference import spectral
from helpers import distance, line_data, packet, solve


def steps(x):
    return 1.0 * (np.abs(x[0] + 0.3) < 0.25) + 1.5j * (np.abs(x[0] - 0.1) < 0.3)


def sharpened(phase=1.0):
    box, times = spectral.Box((2.0,), 256, 1), np.linspace(0, 0.2, 1601)
    flux = spectral.add_noise(spectral.simulate(box, steps, times, 3, lambda x, t: 1), 0.05, 0)
    data = nls_fem.Measurements(box.sensors, times, phase * flux)
    return solve("interval", data, prior="edges", cutoff=70, degree=4, size=0.1)


def test_it_lowers_the_error_and_removes_the_overshoot():
    result = sharpened()
    sharp, plain = (nls_fem.relative_error(u, steps) for u in (result.initial, result.plain))
    assert sharp < 0.7 * plain
    assert result.plain.x.array.imag.max() > 1.6
    assert result.initial.x.array.imag.max() == pytest.approx(1.5, rel=0.03)


def test_a_constant_phase_passes_through():
    phase = np.exp(0.7j)
    assert distance(sharpened(phase).initial.x.array / phase, sharpened().initial) < 1e-4


def test_a_smooth_field_is_held_to_its_data():
    result = solve("interval", line_data().with_noise(0.1), prior="edges")
    error = nls_fem.relative_error(result.initial, packet)
    assert error < 0.05 and error < 2 * result.trust["expected_error"]
    assert "A smooth field is better without it" in " ".join(result.warnings)


def test_a_tilted_beam_is_sharpened_too():
    problem = Problem(field="tilted_top_hat", samples=401)
    result = problem.solve(prior="edges", cutoff=32)
    assert problem.error(result) < 0.85 * nls_fem.relative_error(result.plain, problem.truth)
