"""Overrides, export and design, from the command line."""

import re
import subprocess
import sys
from argparse import Namespace

import h5py
import numpy as np
import pytest
from scipy import io

from helpers import MESHES, PACKET, ROOT, cli, packet, square_data, summary_of, write_case
from nls_fem.cli.starting import RUNNERS, init


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    place = tmp_path_factory.mktemp("commands")
    case = write_case(place, f'[initial]\nu0 = "{PACKET}"\n')
    changes = "--set", "method.refine=true", "--set", "equation.loss=0 * z"
    cli("reconstruct", case, "--no-plots", *changes)
    return place / "case-results"


@pytest.mark.slow
def test_an_override_is_used_and_recorded(folder):
    summary = summary_of(folder)
    assert summary["parameters"]["refine"] and "method.refine" in str(summary["overrides"])
    done = cli("reconstruct", folder.parent / "case.toml", "--set", "method.cutof=3", status=2)
    assert "Did you mean cutoff?" in done.stderr


def test_a_coordinate_that_the_domain_lacks_is_warned_of(folder):
    (warning,) = summary_of(folder)["warnings"]
    assert " z" in warning


@pytest.mark.parametrize(
    ("suffix", "read"), [(".npz", np.load), (".mat", io.loadmat), (".h5", h5py.File)]
)
def test_export(folder, tmp_path, suffix, read):
    path = tmp_path / f"field{suffix}"
    cli("export", folder, "--grid", "31", "-o", path)
    x, u = (np.ravel(read(path)[name]) for name in ("x", "u0"))
    assert np.allclose(x, np.linspace(-1, 1, 31)) and np.allclose(u, packet(x[None]), atol=0.01)


@pytest.mark.slow
def test_designed_sensors_give_the_error_that_is_promised(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        f'[mesh]\nfile = "{MESHES}/disc.geo"\n[equation]\np = 3\nfinal_time = 0.4\n'
        '[initial]\nu0 = "exp(-((x - 0.1)**2 + y**2) / 0.12 + 1j * y)"\n[simulate]\nnoise = 0.1\n'
    )
    promised = float(cli("design", case, "--sensors", "8").stdout.split()[-1])
    points = np.loadtxt(tmp_path / "case-sensors.csv", delimiter=",", skiprows=1)
    assert np.allclose(np.hypot(*points.T), 1, atol=1e-3) and len(points) == 8
    cli("run", case, "--no-plots", "--set", "simulate.sensors=case-sensors.csv")
    assert 1 / 3 < summary_of(tmp_path / "case-results")["error"] / promised < 3


@pytest.mark.slow
def test_a_dry_run_foresees_the_run_and_writes_nothing(tmp_path):
    case = write_case(tmp_path, shape="square", data=square_data())
    told = cli("reconstruct", case, "--dry-run").stdout
    assert not (tmp_path / "case-results").exists()
    assert all(
        word in told for word in ("Carleman–Picard", "GB on each rank", "roughly", "useful ranks")
    )
    cli("reconstruct", case, "--no-plots")
    dofs = summary_of(tmp_path / "case-results")["mesh"]["dofs"]
    assert float(re.search(r"about (\d+)", told)[1]) == pytest.approx(dofs, rel=0.35)


def test_every_demo_can_be_written_out_with_its_geometry(tmp_path):
    for demo in (path for path in (ROOT / "demos").iterdir() if path.suffix in RUNNERS):
        folder = tmp_path / demo.stem
        init(Namespace(demo=demo.stem, path=folder))
        text = (folder / demo.name).read_text()
        assert "meshes/" not in text and "parents[1]" not in text
        assert all((folder / mesh).exists() for mesh in re.findall(r'"([\w-]+\.geo)', text))
    assert "hole, " in cli("init", "--demo", "whole", status=2).stderr


@pytest.mark.slow
def test_a_mesh_that_an_exception_frees_leaves_no_lock_behind():
    script = (
        "import helpers, nls_fem\n"
        "line = lambda: nls_fem.Domain(helpers.interval(4)).mesh._cpp_object\n"
        "try: line(), 1 / 0\n"
        "except ZeroDivisionError: line()\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", check=True, timeout=60)
