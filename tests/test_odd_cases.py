"""Valid input of an unusual shape: stray arrays, a system of one component, a tilted line."""

import h5py
import numpy as np
import pytest
import pyvista

import nls_fem
from helpers import MESHES, PACKET, cli, summary_of
from nls_fem.plotting.sections import section


def test_an_unrelated_array_does_not_hide_what_describes_the_readings(tmp_path):
    flux = np.random.default_rng(0).normal(size=(10, 10, 2)) @ [1, 1j]
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(points=np.arange(10.0), times=np.arange(10.0), flux=flux.T, Re=1e3)
        file["flux"].dims[1].label = "time"
        file["flux"].attrs["sigma"] = 0.5
    data = nls_fem.read_measurements(tmp_path / "data.h5")
    assert np.array_equal(data.flux, flux) and np.all(data.sigma == 0.5)


@pytest.mark.parametrize("commands", [["run"], ["simulate", "reconstruct"]])
def test_a_system_may_have_one_component(tmp_path, commands):
    case = tmp_path / "case.toml"
    case.write_text(
        f'[mesh]\nfile = "{MESHES / "interval.geo"}"\n[equation]\np = 3\nfinal_time = 0.3\n'
        f'[components.a]\nu0 = "{PACKET}"\n[output]\nframes = 2\n'
    )
    for command in commands:
        cli(command, case, "--no-plots")
    assert summary_of(tmp_path / "case-results")["error"] < 0.05


def test_a_line_that_is_tilted_against_the_axes_is_drawn_as_a_line():
    grid = pyvista.lines_from_points(np.outer(range(5), [3.0, 4.0, 0])).cast_to_unstructured_grid()
    cut = section(grid)
    assert cut.is_line and np.isclose(np.nanmax(cut.x) - np.nanmin(cut.x), 20)
