"""Result files, as VTK, ParaView and `load_result` read them."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import pyvista
from write_polynomials import DIMS, polynomial

import nls_fem
from helpers import ROOT, blob, distance, python, solve, square_data
from nls_fem.plotting import animation, sections


@pytest.fixture(scope="module", params=[1, 2])
def polynomials(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("polynomials")
    python(ROOT / "tests/write_polynomials.py", folder, ranks=request.param)
    return folder


def points_in(kind):
    return np.pad(np.random.default_rng(0).random((30, DIMS[kind])), ((0, 0), (0, 3 - DIMS[kind])))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", DIMS)
def test_vtk_and_load_result_see_the_same_polynomial(polynomials, kind, degree):
    folder, x = polynomials / f"{kind}-{degree}", points_in(kind)
    grid = pyvista.read(folder / "initial.vtu")
    assert np.allclose(grid["abs"] * np.exp(1j * grid["phase"]), polynomial(grid.points.T, degree))
    probe = pyvista.PolyData(x).sample(grid)
    assert distance(probe["real"] + 1j * probe["imag"], polynomial(x.T, degree)) < 1e-5
    last = nls_fem.load_result(folder).field(3.0)
    assert nls_fem.relative_error(last, lambda x: -1j * polynomial(x, degree)) < 1e-12


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
@pytest.mark.parametrize("kind", ["triangle", "tetrahedron", "hexahedron"])
def test_paraview_sees_the_values_and_the_times(polynomials, kind):
    x = points_in(kind)[:5]
    for name, times, turn in [("initial.vtu", [0], 1), ("field.pvd", [2, 2.5, 3], -1j)]:
        arguments = (
            ROOT / "tests/paraview_probe.py",
            polynomials / f"{kind}-3" / name,
            json.dumps(x.tolist()),
        )
        line = [shutil.which("pvpython"), *arguments]
        # Debian's ParaView takes the first Python on the path for its own.
        printed = subprocess.check_output(
            line, timeout=120, env={"PATH": "/usr/bin:/bin", "HOME": str(polynomials)}
        )
        seen = json.loads(printed.splitlines()[-1])
        assert seen["times"] == times
        assert distance(np.array(seen["values"]) @ [1, 1j], turn * polynomial(x.T, 3)) < 1e-5


def test_a_slice_of_a_solid_holds_its_values(polynomials):
    grid = pyvista.read(polynomials / "tetrahedron-1/initial.vtu")
    cut = sections.section(grid, np.full(3, 0.3), axis=1)
    x = np.meshgrid(*(np.linspace(0, 1, 2 * n + 1)[1::2] for n in cut["abs"].shape[::-1]))
    x = [x[0], 0.3, x[1]]
    assert cut.labels == ("x", "z") and np.allclose(cut["abs"], np.abs(polynomial(x, 1)), atol=1e-5)


def test_a_window_needs_a_screen(polynomials, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(nls_fem.InputError, match="needs a screen"):
        animation.show(polynomials / "triangle-2")


def test_a_whole_result_comes_back(tmp_path):
    settings = {"size": 0.5, "boundary": ["left", "top", "right"], "std": True, "std_draws": 2}
    saved = solve(
        "square", square_data().with_noise(0.1), prior="edges", cutoff=6, refine=False, **settings
    )
    assert saved.initial is not saved.plain
    nls_fem.save_result(saved, tmp_path, truth=blob, frames=2)
    loaded = nls_fem.load_result(tmp_path)
    assert (loaded.parameters, loaded.residual) == (saved.parameters, saved.residual)
    for name in ("initial", "plain", "std"):
        errors = [nls_fem.relative_error(getattr(result, name), blob) for result in (saved, loaded)]
        assert errors[1] == pytest.approx(errors[0], rel=1e-3)
    for name in ("initial.vtu", "initial-plain.vtu"):
        assert {"std", "true_real", "error"} <= set(pyvista.read(tmp_path / name).point_data)
    wall = pyvista.read(tmp_path / "wall.vtu")
    assert np.array_equal(wall["observed"], wall.cell_centers().points[:, 1] > -0.999)
    assert pyvista.read(tmp_path / "sensors.vtu").n_points == 72
    nls_fem.save_result(loaded, tmp_path / "again", frames=2)
    assert (tmp_path / "again/wall.vtu").read_bytes() == (tmp_path / "wall.vtu").read_bytes()
    with pytest.raises(nls_fem.InputError, match="overwrite"):
        nls_fem.save_result(loaded, tmp_path)
