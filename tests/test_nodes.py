"""A dense series that is read at fewer times."""

import numpy as np
import pytest

from nls_fem.forward.nodes import Nodes


@pytest.mark.parametrize("seed", range(5))
def test_waves_in_the_band_are_right_at_every_time_and_the_adjoint_is_exact(seed):
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(0.02, 0.3, 1500))
    low = random.uniform(-3000, 3000)
    rates = -1j * (low + np.linspace(0, 1000, 20)) - random.uniform(0, 5, 20)
    nodes = Nodes.among(times, rates)
    assert len(nodes.times) < len(times) / 4
    read = nodes.to(times)(np.exp(np.outer(nodes.times, rates)), {})
    assert np.abs(read.value - np.exp(np.outer(times, rates))).max() < 3e-4

    change = random.normal(size=(len(nodes.times), 40)).view(complex)
    weights = random.normal(size=(len(times), 40)).view(complex)
    forth, back = read.tangent(change, {}), read.adjoint(weights, ())[0]
    assert np.vdot(weights, forth) == pytest.approx(np.vdot(back, change), rel=1e-4)


def test_a_series_with_no_samples_to_spare_is_read_as_it_is():
    assert Nodes.among(np.linspace(0, 0.3, 400), -1j * np.array([0, 1000])) is None


def test_a_medium_that_turns_the_field_faster_than_the_band_rules_them_out():
    nodes = Nodes.among(np.linspace(0, 0.3, 2000), -1j * np.array([0, 1000]))
    assert nodes.follow(10.0)
    assert not nodes.follow(100.0)
