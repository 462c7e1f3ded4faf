"""The time basis against quadrature and closed forms."""

import numpy as np
import pytest
from numpy.polynomial import Legendre

from nls_fem.discrete.basis import TimeBasis

T = 0.7
NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)
TIMES = (NODES + 1) * T / 2
MEASURE = WEIGHTS * T / 2 * np.exp(-2 * TIMES)
POLYNOMIALS = [Legendre.basis(n, [0, T]) * np.sqrt((2 * n + 1) / T) for n in range(13)]


def test_the_functions_are_orthonormal_under_their_weight():
    values = TimeBasis(12, T, carrier=30.0).values(TIMES)
    assert np.allclose(values.conj().T @ (MEASURE[:, None] * values), np.eye(13), atol=1e-12)


def test_s_holds_the_inner_products_with_the_derivatives():
    psi = np.array([np.exp(TIMES) * q(TIMES) for q in POLYNOMIALS])
    slopes = np.array([np.exp(TIMES) * (q + q.deriv())(TIMES) for q in POLYNOMIALS])
    assert np.allclose(TimeBasis(12, T).envelope(TIMES), psi.T)
    assert np.allclose(TimeBasis(12, T).s, (psi * MEASURE) @ slopes.T, atol=1e-10)


def test_z_differentiates_a_wave_inside_the_band():
    basis, times = TimeBasis(30, T, carrier=200.0), np.linspace(0, T, 2000)
    wave = basis.project(times, np.exp(-220j * times)[:, None])[0]
    assert np.allclose(basis.values(TIMES) @ wave, np.exp(-220j * TIMES), atol=1e-4)
    assert np.allclose(basis.values(TIMES) @ basis.z @ wave, 220 * np.exp(-220j * TIMES), atol=0.05)


def test_uneven_times_with_gaps_give_the_same_coefficients():
    basis, random = TimeBasis(15, T), np.random.default_rng(0)
    even, uneven = np.linspace(0, T, 900), np.sort(random.random(900)) * T
    samples = np.exp(-20j * uneven)[:, None]
    samples[random.random(900) < 0.2] = np.nan
    expected = basis.project(even, np.exp(-20j * even)[:, None])
    assert np.allclose(basis.project(uneven, samples), expected, atol=1e-5)


@pytest.mark.parametrize("count", [1000, 16000])
def test_every_sample_counts_so_noise_averages_out(count):
    noise = np.random.default_rng(1).normal(size=(count, 200)) + 0j
    coefficients = TimeBasis(10, T, growth=0.0).project(np.linspace(0, T, count), noise)
    assert coefficients.std() == pytest.approx(np.sqrt(T / count), rel=0.06)
