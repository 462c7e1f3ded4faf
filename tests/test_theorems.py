"""Small versions of the contraction and stability studies in benchmarks/."""

import numpy as np
import pytest

import nls_fem
from benchmarks.contraction import contraction_factor, wrong_starts
from helpers import MESHES, distance, line_data, solve

SETTINGS = {"size": 0.15, "degree": 4, "cutoff": 35, "carrier": 150.0, "epsilon": 1e-7}


def problem(gain, **settings):
    method = nls_fem.Method(**SETTINGS, checks=False, acceleration="none", **settings)
    return nls_fem.InverseProblem(
        MESHES / "interval.geo", nls_fem.Equation(), line_data(gain), method
    )


def test_the_map_contracts_by_a_factor_like_the_squared_amplitude():
    weak, strong = (contraction_factor(problem(gain, lam=3.0, x0=[2.5])) for gain in (0.25, 0.5))
    assert weak < strong < 1
    assert strong / weak == pytest.approx(4, rel=0.3)


def test_wrong_starts_reach_the_same_fixed_point():
    one = problem(1.0, tolerance=1e-7)
    expected = one.solve().initial
    for start in wrong_starts(size=2.0).values():
        assert distance(one.solve(start=start).initial, expected) < 1e-5


def test_the_deviation_is_proportional_to_the_noise():
    clean, *noisy = (
        solve("interval", line_data().with_noise(level), **SETTINGS, tolerance=1e-6).initial
        for level in (0, 0.01, 0.1)
    )
    assert distance(noisy[1], clean) / distance(noisy[0], clean) == pytest.approx(10, rel=0.05)


def test_the_bias_falls_at_least_like_the_root_of_epsilon():
    least, *others = (
        solve("interval", line_data(), **SETTINGS | {"epsilon": epsilon}, tolerance=1e-6).initial
        for epsilon in (0.0, 1e-4, 1e-2)
    )
    assert 0.5 <= np.log(distance(others[1], least) / distance(others[0], least)) / np.log(100) <= 1


def test_the_error_falls_with_the_cutoff():
    fields = [
        solve("interval", line_data(), size=0.1, degree=4, cutoff=n).initial
        for n in (15, 25, 35, 60)
    ]
    errors = [distance(field, fields[-1]) for field in fields[:-1]]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
