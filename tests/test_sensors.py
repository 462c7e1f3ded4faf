"""Readings reach the wall that they were taken on, and no other."""

import numpy as np
import pytest
from dolfinx import fem

import nls_fem
from helpers import MESHES, altered, blob, distance, line_data, packet, solve, square_data
from nls_fem.geometry.trace import Trace
from nls_fem.instrument.sensors import Sensors


def place(path, points, boundary=None, size=0.2):
    domain = nls_fem.Geometry(path).domain(size)
    trace = Trace(domain, fem.functionspace(domain.mesh, ("Lagrange", 3)))
    return Sensors(domain, trace, points, boundary), trace


def circle(radius, count):
    angles = np.arange(count) * 2 * np.pi / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def test_sparse_sensors_are_interpolated_along_a_curve():
    points = circle(1, 24)
    sensors, trace = place(MESHES / "disc.geo", points)
    wave = (points @ [1, 1j])[:, None] ** 3
    assert distance(sensors.spread(wave)[:, 0], (trace.x @ [1, 1j, 0]) ** 3) < 0.005


def test_many_sensors_are_averaged():
    sensors, _ = place(MESHES / "disc.geo", circle(1, 20_000))
    assert sensors.spread(np.random.default_rng(0).normal(size=(20_000, 5))).std() < 0.1


def test_nothing_crosses_a_corner():
    points = square_data().points
    sensors, trace = place(MESHES / "square.geo", points)
    values = sensors.spread(1.0 * (points[:, :1] == 1))[trace.nodes, 0]
    assert np.allclose(values, np.isclose(trace.wall.centres[:, :1], 1), atol=1e-9)


def test_nothing_crosses_a_thin_gap(tmp_path):
    (tmp_path / "slit.geo").write_text(
        'SetFactory("OpenCASCADE");\n'
        "Rectangle(1) = {-1, -1, 0, 0.995, 2};\nRectangle(2) = {0.005, -1, 0, 0.995, 2};"
    )
    y = np.linspace(-0.95, 0.95, 12)
    points = np.vstack([np.c_[-0.005 + 0 * y, y], np.c_[0.005 + 0 * y, y + 0.04]])
    sensors, trace = place(tmp_path / "slit.geo", points)
    on = trace.nodes_on(sensors.observed)
    assert np.allclose(sensors.spread(np.sign(points[:, :1]))[on, 0], np.sign(trace.x[on, 0]))


def test_the_observed_wall_follows_the_sensors_or_the_named_groups():
    both = np.vstack([circle(1.2, 80), circle(0.3, 30)])
    assert place(MESHES / "annulus.geo", both)[0].observed_fraction == pytest.approx(1)
    assert place(MESHES / "annulus.geo", both, ["inner"])[0].observed_fraction == pytest.approx(
        0.2, abs=1e-3
    )
    assert place(MESHES / "annulus.geo", both[:41])[0].observed_fraction == pytest.approx(
        0.4, abs=0.03
    )
    with pytest.raises(nls_fem.InputError, match="Did you mean 'outer'"):
        place(MESHES / "annulus.geo", both, ["outter"])


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (circle(1000, 30), "units"),
        (circle(1, 30) + np.array([1, 0]), "offset"),
        (circle(1, 30) * [1, 0.5], "not on the wall"),
    ],
)
def test_sensors_off_the_wall_are_refused_with_the_likely_cause(points, cause):
    with pytest.raises(nls_fem.InputError, match=cause):
        place(MESHES / "disc.geo", points)


def test_untidy_readings_give_the_field_and_warnings():
    data, random = square_data(), np.random.default_rng(0)
    order = random.permutation(len(data.points))
    kept = np.r_[0, np.sort(random.choice(np.arange(1, 300), 220, replace=False)), 300]
    flux = data.flux[kept][:, order]
    flux[:, :3], flux[random.random(flux.shape) < 0.02] = np.nan, np.nan
    result = solve("square", nls_fem.Measurements(data.points[order], data.times[kept] + 7, flux))
    assert nls_fem.relative_error(result.initial, blob) < 0.01
    for news in ("Sensors that are dead", "missing samples", "start at t = 7"):
        assert news in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("silent", "news"),
    [
        (np.s_[700:, 0], "have a long gap were left out, 1 of 2"),
        (np.s_[800:], "break off"),
        (np.s_[750:900], "break off"),
    ],
)
def test_long_gaps_are_not_bridged(silent, news):
    data = line_data()
    flux = data.flux.copy()
    flux[silent] = np.nan
    result = solve("interval", nls_fem.Measurements(data.points, data.times, flux), refine=False)
    assert nls_fem.relative_error(result.initial, packet) < 0.03 and news in " ".join(
        result.warnings
    )


def test_a_long_gap_that_cannot_be_avoided_is_named():
    data, kept = line_data(), np.r_[:100, 300:1201]
    data = nls_fem.Measurements(data.points, data.times[kept], data.flux[kept])
    assert "too long to bridge" in " ".join(solve("interval", data, refine=False).warnings)
    assert nls_fem.relative_error(solve("interval", data).initial, packet) < 0.002


def test_a_sensor_with_a_long_gap_keeps_the_rest_of_its_record():
    data, errors = line_data().with_noise(0.1), []
    for first in (600, 0):
        flux = data.flux.copy()
        flux[first:, 0] = np.nan
        errors.append(solve("interval", altered(data, flux)).trust["expected_error"])
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.slow
def test_the_infinite_flux_at_a_reentrant_corner_does_no_harm():
    def field(x):
        return 2 * np.exp(-((x[0] + 0.35) ** 2 + (x[1] + 0.4) ** 2) / 0.05 + 3j * x[1])

    run = nls_fem.simulate(MESHES / "l-shape.geo", nls_fem.Equation(), field, 0.2, size=0.17)
    result = solve("l-shape", run.measurements.with_noise(0.1))
    assert nls_fem.relative_error(result.initial, field) < 0.015
