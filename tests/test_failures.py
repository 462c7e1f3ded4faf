"""An error on one rank stops them all, and a damaged cache mends itself."""

import os
import subprocess

import pytest

from helpers import ROOT, command, python

SCRIPT = """
from mpi4py import MPI
import nls_fem
from helpers import few, interval, line_data
from nls_fem.runtime import failure
failure.PATIENCE = 1.0

def fail(*_):
    if MPI.COMM_WORLD.rank in {ranks}:
        raise MemoryError("my own words")

class Sensor:
    def footprint(self, point):
        return fail() or ([point], [1.0])

try:
    nls_fem.reconstruct(interval(20), nls_fem.Equation(), line_data(), {option})
except MemoryError as error:
    print("caught", error)
"""


@pytest.mark.parametrize(
    ("option", "ranks", "raised_on_all"),
    [
        ("sensor=Sensor()", [0], True),
        ("progress=fail", [0, 1], True),
        ("progress=fail", [1], False),
    ],
)
def test_an_error_in_a_script_ends_every_rank_with_its_message(option, ranks, raised_on_all):
    line = command("-c", SCRIPT.format(option=option, ranks=ranks), ranks=2)
    paths = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, env=paths, cwd=ROOT)
    if raised_on_all:
        assert done.stdout.count("my own words") == 2 and not done.returncode
    else:
        assert "MemoryError: my own words" in done.stderr and done.returncode


def test_a_damaged_kernel_is_built_again(tmp_path):
    load = "from nls_fem.linalg import native; native.kernels('sparse')"
    cache = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    python("-c", load, env=cache)
    (kernel,) = tmp_path.glob("nls-fem/*.so")
    whole = kernel.read_bytes()
    kernel.write_bytes(whole[: len(whole) // 3])
    python("-c", load, env=cache)
    assert max(file.stat().st_size for file in tmp_path.glob("nls-fem/*.so")) == len(whole)
