"""Runs that are stopped or killed go on to the same result."""

import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
import pyvista

from helpers import PACKET, cli, command, distance, line_data, summary_of, write_case

SLOW = """
[method]
tolerance = 1e-9
acceleration = "none"
max_iterations = 400
checks = false
[petsc]
ksp_max_it = 50
ksp_rtol = 1e-7
[output]
checkpoint_seconds = 0
frames = 2
"""


def stopped(arguments, checkpoint, how, ranks):
    """Start a run, and signal its ranks once it has saved a checkpoint."""
    line = command("-m", "nls_fem", *arguments, ranks=ranks)
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        deadline = time.monotonic() + 120
        while not checkpoint.exists() and run.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        for process in [member for member in family if "python" in member.name()]:
            process.send_signal(how)
        run.communicate(timeout=60)
    assert run.returncode and not (checkpoint.parent / "summary.json").exists()


def values(path):
    grid = pyvista.read(path)
    return (grid["real"] + 1j * grid["imag"])[np.argsort(grid.points[:, 0])]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "before", "after"), [(signal.SIGTERM, 2, 1), (signal.SIGKILL, 1, 2)]
)
def test_a_reconstruction_resumes_on_other_ranks(tmp_path, how, before, after):
    case, folder = write_case(tmp_path, SLOW, data=line_data(gain=2.0)), tmp_path / "case-results"
    arguments = "reconstruct", case, "--no-plots"
    stopped(arguments, folder / "checkpoint.npz", how, before)

    write_case(tmp_path, SLOW, data=line_data(gain=1.0))
    assert "different case: the data" in cli(*arguments, "--resume", status=2).stderr
    write_case(tmp_path, SLOW, data=line_data(gain=2.0))
    assert "Picard iteration 1:" not in cli(*arguments, "--resume", ranks=after).stderr
    cli(*arguments, "-o", tmp_path / "whole")
    assert distance(values(folder / "initial.vtu"), values(tmp_path / "whole/initial.vtu")) < 1e-7
    assert summary_of(folder)["reasons"] == summary_of(tmp_path / "whole")["reasons"]
    assert not (folder / "checkpoint.npz").exists()


@pytest.mark.slow
def test_a_simulation_resumes(tmp_path):
    extra = f'[initial]\nu0 = "{PACKET}"\n[simulate]\ntime_step = 2e-4\n'
    extra += "[output]\ncheckpoint_seconds = 0"
    case = write_case(tmp_path, extra, equation="p = 3\nfinal_time = 0.3")
    arguments, folder = ("simulate", case, "--no-plots"), tmp_path / "case-simulation"
    stopped(arguments, folder / "checkpoint-simulation.npz", signal.SIGTERM, 1)
    assert "Resuming" in cli(*arguments, "--resume", ranks=2).stderr
    cli(*arguments, "-o", tmp_path / "whole")
    assert distance(*(np.load(f / "flux.npz")["flux"] for f in (folder, tmp_path / "whole"))) < 1e-9
    frame = "field/frame-0001.vtu"
    assert distance(values(folder / frame), values(tmp_path / "whole" / frame)) < 1e-9
