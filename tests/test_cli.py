"""The command line: its files, its exit statuses, and what it must never lose."""

import json
import os

import numpy as np
import pytest

import nls_fem
from helpers import MESHES, PACKET, cli, line_data, packet, python, summary_of, write_case

SIMULATED = {"equation": "p = 3\nfinal_time = 0.3", "extra": f'[initial]\nu0 = "{PACKET}"\n'}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_simulate_then_reconstruct_then_plot(tmp_path):
    case = write_case(tmp_path, **SIMULATED)
    case.write_text(case.read_text().replace('file = "flux.npz"', ""))
    cli("simulate", case)
    assert (tmp_path / "case-simulation/report.png").exists()
    done, folder = cli("reconstruct", case, "--no-plots"), tmp_path / "case-results"
    summary = summary_of(folder)
    assert summary["converged"] and summary["error"] < 0.01 and summary["format_version"] == 1
    assert {"setup", "solve", "total"} <= set(summary["seconds"])
    assert [summary["mesh"][key] for key in ("dim", "volume", "boundary")] == pytest.approx(
        [1, 2, 2]
    )
    assert summary["reasons"]["cutoff"] in done.stdout and "Picard" in done.stderr
    assert not (folder / "report.png").exists()
    cli("plot", folder, "--animate")
    assert (folder / "report.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "field.gif").read_bytes().startswith(b"GIF")


def test_run_on_a_given_mesh_simulates_on_a_finer_one(tmp_path):
    nodes = "".join(f"{k + 1} {k / 8 - 1} 0 0\n" for k in range(17))
    cells = "".join(f"{k} 1 0 {k} {k + 1}\n" for k in range(1, 17))
    case = write_case(tmp_path, **SIMULATED)
    case.write_text(case.read_text().replace(".geo", ".msh"))
    (tmp_path / "domain.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        f"$Nodes\n17\n{nodes}$EndNodes\n$Elements\n16\n{cells}$EndElements\n"
    )
    cli("run", case, "--no-plots")
    summary = summary_of(tmp_path / "case-results")
    assert summary["mesh"]["cells"] == 16 and summary["simulation"]["mesh"]["cells"] >= 32
    assert summary["error"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("[data]", "[method]\ncutof = 9\n[data]"), "case.toml: [method] cutof is unknown"),
        (("p = 3", "p = 1"), "case.toml: [equation] p must be greater than 1"),
        (("[data]", "[carleman]\nx0 = [0.5]\n[data]"), "case.toml: x0 = [0.5] lies inside"),
        (("flux.npz", "absent.npz"), "absent.npz: no such file"),
        (("flux.npz", "blank.npz"), "blank.npz: the flux has no finite value"),
    ],
)
def test_bad_input_gives_status_2_and_its_cause_once(tmp_path, ranks, change, cause):
    case, data = write_case(tmp_path), line_data()
    np.savez(tmp_path / "blank.npz", points=data.points, times=data.times, flux=data.flux * np.nan)
    case.write_text(case.read_text().replace(*change))
    assert cli("reconstruct", case, ranks=ranks, status=2).stderr.count(cause) == 1
    assert not (tmp_path / "case-results").exists()


@pytest.mark.slow
def test_divergence_gives_status_3_advice_and_a_marked_result(tmp_path):
    case = write_case(tmp_path, '[method]\nacceleration = "none"', equation="p = 5\nq = 1000")
    assert "diverged" in cli("reconstruct", case, status=3).stderr
    summary = summary_of(tmp_path / "case-results")
    assert not summary["converged"] and "Check p, q" in " ".join(summary["warnings"])


@pytest.mark.slow
def test_a_result_survives_a_second_run_a_failed_one_and_a_full_disk(tmp_path):
    case, folder = write_case(tmp_path), tmp_path / "out <&> 'dir'"
    arguments = "reconstruct", case, "-o", folder, "--no-plots"
    cli(*arguments)
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    assert "--overwrite" in cli(*arguments, status=2).stderr

    limited = (
        "import resource, sys, nls_fem.cli.cases, nls_fem.cli.main as cli\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))\n"
        "sys.exit(cli.main())"
    )
    assert "unchanged" in python("-c", limited, *arguments, "--overwrite", status=1).stderr
    write_case(tmp_path, "[carleman]\nx0 = [0]")
    cli(*arguments, "--overwrite", status=2)
    assert contents(folder) == before

    write_case(tmp_path, "[output]\nframes = 3")
    cli(*arguments, "--overwrite")
    assert len(list((folder / "field").iterdir())) == 3 and (folder / "notes.txt").exists()


def test_several_shots_share_one_set_up(tmp_path):
    case, gains = write_case(tmp_path), {"a": 1.0, "b": 0.5j}
    for name, gain in gains.items():
        nls_fem.write_measurements(tmp_path / f"{name}.npz", line_data(gain))
    done = cli("reconstruct", case, "--no-plots", "--data", "a.npz", "b.npz", cwd=tmp_path)
    assert done.stderr.count("Factoring") == 1
    for name, gain in gains.items():
        found = nls_fem.load_result(tmp_path / "case-results" / name).initial
        assert nls_fem.relative_error(found, lambda x, gain=gain: gain * packet(x)) < 0.01


def test_mesh_tells_what_was_read():
    facts = json.loads(cli("mesh", MESHES / "annulus.geo", "--json").stdout)
    assert facts["groups"] == pytest.approx({"outer": 2.4 * np.pi, "inner": 0.6 * np.pi}, 1e-3)
    assert "[-1, 1] × [-1, 1]" in cli("mesh", MESHES / "square.geo").stdout


def test_init_replaces_nothing(tmp_path):
    (tmp_path / "domain.geo").write_text("mine")
    assert "exists" in cli("init", tmp_path, status=2).stderr
    assert contents(tmp_path) == {tmp_path / "domain.geo": b"mine"}


def test_version_and_a_missing_dolfinx(tmp_path):
    said = cli("--version").stdout
    assert "with MUMPS" in said and "These fit." in said
    (tmp_path / "dolfinx.py").write_text("raise ImportError('no dolfinx')")
    without = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert "DOLFINx: not found" in cli("--version", env=without).stdout
    assert ".[solver]" in cli("mesh", MESHES / "disc.geo", env=without, status=2).stderr


@pytest.mark.slow
def test_an_unfinished_shot_keeps_its_checkpoint_and_its_status(tmp_path):
    case = write_case(tmp_path, "[method]\nmax_iterations = 6")
    for name, gain in {"a": 2.0, "b": 0.1}.items():
        nls_fem.write_measurements(tmp_path / f"{name}.npz", line_data(gain))
    arguments = "reconstruct", case, "--no-plots", "--data", "a.npz", "b.npz"
    cli(*arguments, cwd=tmp_path, status=3)
    assert [path.parent.name for path in tmp_path.rglob("checkpoint.npz")] == ["a"]
    assert "--overwrite" in cli(*arguments, "--resume", cwd=tmp_path, status=2).stderr


def test_a_simulation_never_replaces_measurements(tmp_path):
    case = write_case(tmp_path, **SIMULATED)
    assert (
        "the case reads this file"
        in cli("run", case, "-o", tmp_path, "--overwrite", status=2).stderr
    )
