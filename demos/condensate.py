"""A flat rubidium-87 condensate with a vortex, in a round box with a harmonic trap, in SI units.

mpiexec -n 2 python demos/condensate.py

The Gross–Pitaevskii equation iħ ψ_t = −ħ²/2m Δψ + V ψ + g |ψ|² ψ is divided by ħ.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.constants import atomic_mass, hbar

import nls_fem

mass, scattering_length, atoms = 86.909 * atomic_mass, 5.3e-9, 200
radius, width = 10e-6, 2.6e-6
trap, squeeze = 2 * np.pi * 5, 2 * np.pi * 1000  # in the plane and across it, in rad/s
g = np.sqrt(8 * np.pi) * hbar**2 / mass * scattering_length / np.sqrt(hbar / (mass * squeeze))

box = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/disc.geo", scale=radius)
equation = nls_fem.Equation(
    dispersion=hbar / (2 * mass),
    potential=lambda x: mass * trap**2 * (x[0] ** 2 + x[1] ** 2) / (2 * hbar),
    q=-g / hbar,
)


def vortex(x):
    z = (x[0] - 1e-6 + 1j * x[1]) / width
    return np.sqrt(4 * atoms / np.pi) / width * z * np.exp(-(np.abs(z) ** 2))


shot = nls_fem.simulate(box, equation, vortex, final_time=50e-3)
result = nls_fem.reconstruct(box, equation, shot.measurements.with_noise(0.1))

nls_fem.save_result(result, "condensate-results", overwrite=True)
error = nls_fem.relative_error(result.initial, vortex)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", *result.warnings, sep="\n")
    print(*nls_fem.plot("condensate-results"))
