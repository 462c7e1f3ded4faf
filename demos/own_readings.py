"""Recover a field from a CSV file of readings, with the standard deviation due to their noise.

python demos/own_readings.py [READINGS.csv GEOMETRY]

With no arguments it first writes readings.csv, to show the layout.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import special

import nls_fem

readings, geometry = sys.argv[1:] or ("readings.csv", Path(__file__).parents[1] / "meshes/disc.geo")

if not sys.argv[1:] and MPI.COMM_WORLD.rank == 0 and not Path(readings).exists():
    # A weak vortex on the unit disc, 0.1 J₁(k r) exp(iθ), at 40 sensors. One of them is dead.
    k = special.jn_zeros(1, 2)[1]
    t, angle = (
        a.ravel() for a in np.meshgrid(np.linspace(0, 0.3, 200), np.arange(40) * np.pi / 20)
    )
    flux = 0.1 * k * special.jvp(1, k) * np.exp(1j * (angle - k**2 * t))
    flux *= 1 + 0.05 * np.random.default_rng(0).normal(size=len(t))
    flux[angle == 0] = np.nan
    rows = np.c_[np.cos(angle), np.sin(angle), t, flux.real, flux.imag]
    np.savetxt(readings, rows, delimiter=",", header="x,y,t,real,imag", comments="")

data = nls_fem.read_measurements(readings)
result = nls_fem.reconstruct(geometry, nls_fem.Equation(p=3, q=1), data, nls_fem.Method(std=True))

nls_fem.save_result(result, "readings-results", overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    print(
        "Misfit {misfit:.3f}, noise {noise:.3f}".format(**result.trust), *result.warnings, sep="\n"
    )
    print(f"Expected error {result.trust['expected_error']:.4f}")
    print(*nls_fem.plot("readings-results"))
