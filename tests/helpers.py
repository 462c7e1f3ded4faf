"""Small problems with independent answers, and ways to run the product as a user would."""

import json
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import mesh

import nls_fem
from benchmarks import draws
from benchmarks.reference import spectral
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.model.physics import Physics

ROOT = Path(__file__).resolve().parents[1]
MESHES = ROOT / "meshes"
BIN = Path(sys.executable).parent


def command(*arguments, ranks=1):
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    return [str(part) for part in (*launcher, sys.executable, *arguments)]


def python(*arguments, ranks=1, status=0, **options):
    line = command(*arguments, ranks=ranks)
    done = subprocess.run(line, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*arguments, **options):
    done = python("-m", "nls_fem", *arguments, **options)
    assert "Traceback" not in done.stderr
    return done


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def packet(x):
    """A moving Gaussian in one dimension."""
    return 2 * np.exp(-(((x[0] + 0.1) / 0.25) ** 2) + 4j * x[0])


def blob(x):
    """A broad field on the square, which a coarse mesh resolves."""
    envelope = (np.cos(np.pi * x[0] / 2) * np.cos(np.pi * x[1] / 2)) ** 3
    return 2 * envelope * np.exp(2j * x[0] + x[1])


PACKET = "2 * exp(-((x + 0.1) / 0.25)**2 + 4j * x)"
BLOB = "2 * (cos(pi * x / 2) * cos(pi * y / 2))**3 * exp(2j * x + y)"


@cache
def line_data(gain=1.0, p=3.0, q=1.0, final_time=0.3):
    """The flux of `packet` on (−1, 1), by sine series."""
    box, times = spectral.Box((2.0,), 128, 1), np.linspace(0, final_time, 1201)
    flux = spectral.simulate(box, lambda x: gain * packet(x), times, p, lambda x, t: q)
    return nls_fem.Measurements(box.sensors, times, flux)


@cache
def square_data(final_time=0.25):
    """The flux of `blob` on the square, by sine series."""
    box, times = spectral.Box((2.0, 2.0), 32, 24), np.linspace(0, final_time, 301)
    flux = spectral.simulate(box, blob, times, 3, lambda x, t: 1.0)
    return nls_fem.Measurements(box.sensors, times, flux)


def discretised(domain, degree=4, duration=1.0, **equation):
    physics = Physics(nls_fem.Equation(**equation), domain)
    return Discretisation(domain, physics, degree, 0.0, duration)


def interval(cells, end=1.0):
    return mesh.create_interval(MPI.COMM_WORLD, cells, [-end, end])


def white(like, level, seed=0):
    return level * draws.white(like, np.random.default_rng(seed))


def few(data, count, level=0.02, seed=0):
    """So many of the sensors, drawn at random, with Gaussian noise."""
    kept = np.sort(np.random.default_rng(seed).choice(len(data.points), count, replace=False))
    flux = data.flux[:, kept]
    return nls_fem.Measurements(data.points[kept], data.times, flux + white(flux, level, seed))


def altered(data, values, **kind):
    return nls_fem.Measurements(data.points, data.times, values, **kind)


def error_of(result, truth):
    return nls_fem.relative_error(result.initial, truth, up_to_phase=not result.phase_known)


def solve(shape, data, equation=None, **settings):
    method = nls_fem.Method(**{"checks": False, **settings})
    equation = equation or nls_fem.Equation()
    return nls_fem.reconstruct(MESHES / f"{shape}.geo", equation, data, method)


def distance(found, expected):
    found, expected = (getattr(getattr(u, "x", 0), "array", u) for u in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def write_case(folder, extra="", shape="interval", data=None, equation="p = 3"):
    folder.mkdir(exist_ok=True)
    (folder / "domain.geo").write_text((MESHES / f"{shape}.geo").read_text())
    nls_fem.write_measurements(folder / "flux.npz", data or line_data())
    text = f'[mesh]\nfile = "domain.geo"\n[equation]\n{equation}\n[data]\nfile = "flux.npz"\n'
    (folder / "case.toml").write_text(text + extra)
    return folder / "case.toml"


@contextmanager
def gmsh_model(**options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()
