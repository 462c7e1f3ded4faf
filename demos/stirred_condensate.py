"""A stirred rubidium-87 condensate with a vortex, from eight images of its density, in SI units.

mpiexec -n 2 python demos/stirred_condensate.py

The images hold no phase. How the density moves tells it, and so which way the vortex turns.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.constants import atomic_mass, hbar

import nls_fem

mass, scattering_length, atoms = 86.909 * atomic_mass, 5.3e-9, 60
trap, squeeze, stirring = 2 * np.pi * np.array([20, 1000, 12])  # in the plane, across it; rad/s
g = np.sqrt(8 * np.pi) * hbar**2 / mass * scattering_length / np.sqrt(hbar / (mass * squeeze))


def potential(x, t):
    """A slightly oval trap, and a laser spoon that circles in it. Both are divided by ħ."""
    spoon = np.abs(x[0] + 1j * x[1] - 3e-6 * np.exp(1j * stirring * t)) / 2e-6
    return mass * trap**2 * (x[0] ** 2 + 1.4 * x[1] ** 2) / (2 * hbar) + 60 * np.exp(-(spoon**2))


def vortex(x):
    z = (x[0] - 0.8e-6 + 1j * x[1]) / 3e-6
    return np.sqrt(4 * atoms / np.pi) / 3e-6 * z * np.exp(-(np.abs(z) ** 2))


box = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/disc.geo", scale=10e-6)
equation = nls_fem.Equation(dispersion=hbar / (2 * mass), potential=potential, q=-g / hbar)
axis, times = np.linspace(-7e-6, 7e-6, 40), np.array([1, 3, 6, 10, 15, 21, 28, 36]) * 1e-3
pixels = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)

shot = nls_fem.simulate(
    box, equation, vortex, sensors=pixels, times=times, quantity="field", part="intensity"
)
images = shot.measurements.with_noise(0.1).values.reshape(8, 40, 40)
images += 0.01 * images.max() * np.random.default_rng(0).normal(size=images.shape)
frames = nls_fem.Measurements.from_frames(axis, axis, times, images)
result = nls_fem.reconstruct(box, equation, frames, nls_fem.Method(start_time=0))

turn = np.linspace(0, 2 * np.pi, 60)
ring = result.sample(2.5e-6 * np.c_[np.cos(turn), np.sin(turn)])
nls_fem.save_result(result, "stirred-results", truth=vortex, overwrite=True)
error = nls_fem.relative_error(result.initial, vortex, up_to_phase=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"Winding number {np.angle(ring[1:] / ring[:-1]).sum() / (2 * np.pi):.0f}")
    print(f"Relative error {error:.4f}", *result.warnings, sep="\n")
    print(*nls_fem.plot("stirred-results"))
