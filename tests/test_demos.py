"""Every demo runs at its full size as its docstring says, and recovers its field."""

import re

import numpy as np
import pytest
from scipy import special

import nls_fem
from helpers import ROOT, cli, python, summary_of

DEMOS = ROOT / "demos"
pytestmark = pytest.mark.slow


def errors(output):
    return [float(text) for text in re.findall(r"Relative error (\S+)", output)]


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("camera", 0.04),
        ("dozen_sensors", 0.008),
        ("gmsh_geometry", 0.008),
        ("condensate", 0.008),
        ("solid", 0.01),
        ("two_weights", 0.02),
        ("inside_dolfinx", 0.008),
        ("stirred_condensate", 0.02),
    ],
)
def test_round_trips(tmp_path, name, limit):
    output = python(DEMOS / f"{name}.py", ranks=2, cwd=tmp_path).stdout
    assert max(errors(output)) < limit and "cannot" not in output
    assert "does not fit" not in output
    assert name != "stirred_condensate" or "Winding number 1" in output


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("fibre_spectra", 0.02),
        ("power_scan", 0.025),
        ("time_of_flight", 0.04),
    ],
)
def test_the_recipes_for_several_runs(tmp_path, name, limit):
    output = python(DEMOS / f"{name}.py", cwd=tmp_path).stdout
    assert max(errors(output)) < limit and not summary_of(next(tmp_path.glob("*")))["warnings"]
    if name == "power_scan":
        assert float(re.search(r"n2 = (\S+)", output)[1]) == pytest.approx(-1e-4, rel=0.01)


def test_the_waveguide(tmp_path):
    cli("run", DEMOS / "waveguide.toml", "-o", tmp_path, "--no-plots")
    summary = summary_of(tmp_path)
    assert summary["error"] < 0.005 and not summary["warnings"] and not summary["phase_known"]


def test_partial_wall(tmp_path):
    three, one = python(DEMOS / "partial_wall.py", ranks=2, cwd=tmp_path).stdout.split("\n", 1)
    assert errors(three)[0] < 0.006 and errors(one)[0] > 0.02 and "Observe more of the wall" in one


def test_own_readings(tmp_path):
    assert (
        "noise alone) were left out, 1 of 40"
        in python(DEMOS / "own_readings.py", cwd=tmp_path).stdout
    )
    result, k = nls_fem.load_result(tmp_path / "readings-results"), special.jn_zeros(1, 2)[1]

    def vortex(x):
        return 0.1 * special.j1(k * np.hypot(x[0], x[1])) * np.exp(1j * np.arctan2(x[1], x[0]))

    assert nls_fem.relative_error(result.initial, vortex) < 0.01
    assert 0 < result.std.x.array.max() < 1e-3


def test_the_domain_with_a_hole(tmp_path):
    cli("run", DEMOS / "hole.toml", "-o", tmp_path, "--no-plots", ranks=2)
    summary = summary_of(tmp_path)
    assert summary["error"] < 0.01 and not summary["warnings"]
    assert summary["simulation"]["parameters"]["size"] < 0.9 * summary["parameters"]["size"]


@pytest.mark.parametrize("name", ["step_index", "ring_current"])
def test_materials_and_a_ring(tmp_path, name):
    cli("init", tmp_path, "--demo", name)
    cli("run", tmp_path / f"{name}.toml")
    summary = summary_of(tmp_path / f"{name}-results")
    assert summary["error"] < 0.015 and not summary["warnings"]
    assert (tmp_path / f"{name}-results/report.png").exists()


def test_a_fit_of_ones_own(tmp_path):
    assert errors(python(DEMOS / "scipy_fit.py", cwd=tmp_path).stdout)[0] < 0.02


def test_parts_of_ones_own(tmp_path):
    without, with_prior = errors(python(DEMOS / "own_parts.py", cwd=tmp_path).stdout)
    assert with_prior < min(0.7 * without, 0.03)


def test_two_components(tmp_path):
    cli("run", DEMOS / "two_components.toml", "-o", tmp_path / "out", "--no-plots", ranks=2)
    summary = summary_of(tmp_path / "out")
    assert max(own["error"] for own in summary["components"].values()) < 0.005
    assert not summary["warnings"] and not summary["parameters"]["refine"]
