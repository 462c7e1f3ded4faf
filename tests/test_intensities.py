"""Readings without a phase: photodiodes on the wall, and cameras."""

import numpy as np
import pytest

import nls_fem
from benchmarks.reference import spectral
from helpers import altered, blob, error_of, few, solve, square_data, white

CLEAN = few(square_data(), 40, level=0)
POWER = np.abs(CLEAN.flux) ** 2
TRAP = nls_fem.Equation(q=-2.0, potential=lambda x: 20 * x[0] ** 2 + 35 * x[1] ** 2)


def test_real_parts_determine_the_phase_too():
    values = CLEAN.flux.real + white(CLEAN.flux.real, 0.03)
    result = solve("square", altered(CLEAN, values, part="real"), checks=True)
    assert result.phase_known and error_of(result, blob) < 0.008 and not result.warnings


def test_intensities_with_shot_noise_and_a_subtracted_background():
    values = POWER + white(POWER, 0.05) * np.sqrt(0.05 + POWER / POWER.mean()) / 2
    result = solve("square", altered(CLEAN, values, part="intensity"), checks=True)
    assert values.min() < 0 and not result.phase_known and not result.warnings
    assert 0.4 < error_of(result, blob) / result.trust["expected_error"] < 2.5
    assert error_of(result, blob) < 0.01
    assert np.linalg.norm(result.predict().values - POWER) < 0.01 * np.linalg.norm(POWER)


def frames(pixels, kept):
    """The density in a trap, on a sensor that is larger than the square and has junk outside."""
    box, times = spectral.Box((2.0, 2.0), 32, 1), np.linspace(0, 0.25, 251)
    potential, axis = TRAP.potential(box.x), np.linspace(-1.2, 1.2, pixels)
    c = spectral.simulate(box, blob, times, 3, lambda x, t: -2.0, potential, read=lambda c: c)[kept]
    waves = np.sin(np.outer(axis + 1, box.k[0]))
    density = np.abs(waves @ c @ waves.T) ** 2
    density = density + white(density, 0.03)
    density[:, np.maximum.outer(abs(axis), abs(axis)) > 1.002] = 50
    return nls_fem.Measurements.from_frames(axis, axis, times[kept], density)


@pytest.mark.slow
@pytest.mark.parametrize("pixels", [36, 700])
def test_a_few_frames_give_the_field(pixels):
    result = solve(
        "square", frames(pixels, [10, 35, 70, 120, 180, 250]), TRAP, start_time=0, checks=True
    )
    assert error_of(result, blob) < 0.025 and not result.warnings
    assert len(result._observations["sensors"]) < 10_000


@pytest.mark.slow
def test_one_frame_does_not_determine_the_field():
    result = solve("square", frames(36, [100]), TRAP, start_time=0, checks=True)
    assert (
        "determine the field" in " ".join(result.warnings) and result.trust["expected_error"] > 0.1
    )


def test_a_complex_flux_without_an_imaginary_part_is_refused():
    with pytest.raises(nls_fem.InputError, match=r'no imaginary part.*part="real"'):
        solve("square", altered(CLEAN, CLEAN.flux.real))


@pytest.mark.parametrize("settings", [{"refine": False}, {"solver": "pinn"}])
def test_a_solver_that_needs_phases_says_so(settings):
    with pytest.raises(nls_fem.InputError, match="only the second stage can take intensities"):
        solve("square", altered(CLEAN, POWER, part="intensity"), **settings)
