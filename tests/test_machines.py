"""Other people's case files, and machines that lack things: clusters, containers, odd locales."""

import os
import shutil
import signal
import threading
import time

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import nls_fem
from helpers import MESHES, PACKET, cli, python, summary_of, write_case
from nls_fem.case.petsc import require_safe
from nls_fem.io import folder as folders
from nls_fem.linalg.mumps import mend
from nls_fem.runtime import toolchain
from nls_fem.runtime.cache import _folder_of_forms, cache_folder

KNOWN = f'[initial]\nu0 = "{PACKET}"\n'


@pytest.mark.parametrize(
    "option",
    [
        {"pc_python_type": "hook.py:P"},
        {"ksp_type": "python"},
        {"ksp_monitor_python": "hook.py"},
        {"options_file": "more"},
        {"dll_append": "x.so"},
        {"ksp_view": "socket:localhost"},
        {"ksp_view": "ascii:a.txt,ascii:b.txt"},
        {"mat_mumps_ooc_tmpdir": "."},
        {"ksp_type": "cg -ksp_view ascii:a.txt"},
    ],
    ids=str,
)
def test_a_case_cannot_load_code_or_reach_out(option):
    with pytest.raises(nls_fem.InputError, match=next(iter(option))):
        require_safe(option)


def test_viewers_write_beside_the_result_and_misspelt_options_are_named(tmp_path):
    options = 'ksp_view = "ascii:../notes.txt"\nksp_converged_reason = "notes.txt"\n'
    options += "ksp_monitor = true\nksp_rtoll = 0.1"
    case = write_case(tmp_path, f"[petsc]\n{options}")
    (tmp_path / "notes.txt").write_text("mine")
    done = cli("reconstruct", case, "-o", ".", "--no-plots", cwd=tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine" and "KSP Residual norm" in done.stdout
    assert (
        "KSP Object" in (tmp_path / "2-notes.txt").read_text()
        and (tmp_path / "3-notes.txt").exists()
    )
    (warning,) = summary_of(tmp_path)["warnings"]
    assert "ksp_rtoll" in warning


@pytest.mark.slow
def test_an_ascii_locale_and_a_cache_that_cannot_be_written(tmp_path):
    bare = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "XDG_CACHE_HOME": "/dev/null/x",
    }
    cli("reconstruct", write_case(tmp_path, KNOWN), "--no-plots", env=os.environ | bare)
    assert summary_of(tmp_path / "case-results")["error"] < 0.01


def test_what_a_killed_job_left_half_compiled_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("nls_fem.runtime.cache.cache_folder", lambda name: tmp_path)
    for name in ("left.c", "done.c", "done.c.cached"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    (tmp_path / "running.c").touch()
    kept = {path.name for path in _folder_of_forms.__wrapped__().iterdir()}
    assert kept == {"done.c", "done.c.cached", "running.c"}


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder.__wrapped__("code") == tmp_path / "code"
    for opened in (tmp_path / "code", tmp_path):
        opened.chmod(0o777)
        assert tmp_path not in cache_folder.__wrapped__("code").parents
        opened.chmod(0o700)


@pytest.mark.slow
def test_a_node_without_a_compiler(tmp_path):
    case = write_case(tmp_path, KNOWN + "[method]\nrefine = true")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "CC": "no-such-compiler"}
    assert "no C compiler" in cli("reconstruct", case, env=environment, status=2).stderr
    cli("reconstruct", case, "--no-plots", "-o", tmp_path / "warm")  # fills the usual cache
    shutil.rmtree(tmp_path / "cache/fenics")
    (tmp_path / "cache/fenics").symlink_to(cache_folder("fenics"))
    assert (
        "A kernel has to be compiled" in cli("reconstruct", case, env=environment, status=2).stderr
    )
    (tmp_path / "cache/nls-fem").rmdir()
    (tmp_path / "cache/nls-fem").symlink_to(cache_folder("nls-fem"))
    cli("reconstruct", case, "--no-plots", env=environment)
    assert summary_of(tmp_path / "case-results")["error"] < 0.001


@pytest.mark.parametrize(
    ("variables", "launched"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}, (2, 4)),
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, (0, 1)),  # a batch script
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, (0, 1)),
        ({"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"}, (0, 1)),  # mpiexec, by way of srun
    ],
)
def test_srun_is_told_from_a_batch_script(monkeypatch, variables, launched):
    monkeypatch.setattr(os, "environ", variables)
    assert toolchain.launch() == launched


def test_copies_that_do_not_see_each_other_stop(tmp_path):
    environment = os.environ | {"SLURM_STEP_NUM_TASKS": "4"}
    assert (
        "do not see each other"
        in cli("reconstruct", write_case(tmp_path), env=environment, status=2).stderr
    )


def test_the_memory_guard_heeds_the_address_space():
    code = (
        "from nls_fem.runtime.memory import *\nresource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, "
        "-1))\nassert 0 < memory_per_rank(MPI.COMM_WORLD) < 3e9"
    )
    python("-c", code)


@pytest.mark.slow
def test_problems_leak_no_communicators():
    code = (
        "import contextlib, gc\nfrom helpers import *\nfrom mpi4py import MPI\n"
        "def left(solves):\n"
        "    for _ in range(solves):\n"
        "        solve('interval', line_data(), factorisation='mumps'); gc.collect()\n"
        "    spare = []\n"
        "    with contextlib.suppress(MPI.Exception):\n"
        "        while len(spare) < 70000: spare.append(MPI.COMM_WORLD.Dup())\n"
        "    return len([comm.Free() for comm in spare])\n"
        "before, after = max(left(1) for _ in range(3)), max(left(n) for n in (20, 1, 1))\n"
        "assert after > before - 20, (before, after)"
    )
    python(
        "-c",
        code,
        ranks=2,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join(map(str, [MESHES.parent, MESHES.parent / "tests"]))},
    )


def factored(matrix, spare):
    rows = sparse.csr_array(matrix.astype(PETSc.ScalarType))
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(
        PETSc.Mat().createAIJ(
            rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF
        )
    )
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(14, spare)
    pc.getFactorMatrix().setMumpsIcntl(6, 0)  # so that it cannot foresee its pivots
    pc.setUp()
    return pc


def test_mumps_gets_more_workspace_or_words():
    random = np.random.default_rng(0)
    links = (
        sparse.random_array((1500, 1500), density=0.002, rng=random)
        + sparse.eye_array(1500, k=1)
        + sparse.eye_array(1500, k=-1)
    )
    pc = factored(links + 1e-12 * sparse.eye_array(1500), 0)
    assert pc.getFailedReason()
    mend(pc)
    assert not pc.getFailedReason()
    with pytest.raises(FloatingPointError, match="singular"):
        mend(factored(np.ones((3, 3)), 20))


def test_a_signal_to_any_thread_waits_for_the_commit():
    events, other = [], threading.Thread(target=time.sleep, args=(0.3,))
    before = signal.signal(signal.SIGTERM, lambda *_: events.append("signal"))
    other.start()
    with folders._uninterrupted():
        signal.pthread_kill(other.ident, signal.SIGTERM)
        other.join()
        events.append("committed")
    signal.signal(signal.SIGTERM, before)
    assert events == ["committed", "signal"]
