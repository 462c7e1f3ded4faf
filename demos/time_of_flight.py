"""A vortex in a flat cloud of rubidium, from one image after each of four hold times.

python demos/time_of_flight.py

Each run holds the cloud in its trap, releases it, and takes an image 1.5 ms later. Lengths are in
µm and times in ms, and |u|² is the atoms' density. The script first makes its own images.
"""

from mpi4py import MPI

import numpy as np
from scipy import fft

import nls_fem

DISPERSION = 0.365  # ħ / 2m
TRAP = (2 * np.pi * 0.1) ** 2 / (4 * DISPERSION)  # for 100 Hz
INTERACTION, FLIGHT, HOLDS = -0.012, 1.5, (0.0, 0.6, 1.2, 1.8)


def cloud(x):
    return 9 * (x[0] - 0.4 + 1j * x[1]) * np.exp(-(x[0] ** 2 + 1.2 * x[1] ** 2) / 2.6)


x = (np.arange(96) - 48) / 3
k = 2 * np.pi * fft.fftfreq(96, 1 / 3)
seen, random = slice(24, 73), np.random.default_rng(0)


def image(hold, step=0.01):
    grid = np.array(np.meshgrid(x, x, indexing="ij"))
    u, half_step = cloud(grid), np.exp(-0.5j * step * DISPERSION * (k[:, None] ** 2 + k**2))
    for t in np.arange(step / 2, hold + FLIGHT, step):
        u = fft.ifft2(half_step * fft.fft2(u))
        trap = TRAP * np.sum(grid**2, axis=0) * (t < hold)
        u = u * np.exp(1j * step * (INTERACTION * np.abs(u) ** 2 - trap))
        u = fft.ifft2(half_step * fft.fft2(u))
    density = np.abs(u[seen, seen]) ** 2
    return density + 0.005 * density.max() * random.normal(size=density.shape)


data = [
    nls_fem.Measurements.from_frames(
        x[seen], x[seen], [hold + FLIGHT], [image(hold)], f"held for {hold} ms"
    ).taken_with(parameters={"hold": hold})
    for hold in HOLDS
]

equation = nls_fem.Equation(
    q=INTERACTION,
    dispersion=DISPERSION,
    potential="trap * (x**2 + y**2) * (t < hold)",
    open=True,
    parameters={"trap": TRAP, "hold": 0},
)
method = nls_fem.Method(start_time=0)
result = nls_fem.reconstruct(None, equation, data, method, guess="7 * exp(-(x**2 + y**2) / 5)")

nls_fem.save_result(result, "flight-results", truth=cloud, overwrite=True)
error = nls_fem.relative_error(result.initial, cloud, up_to_phase=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", f"Expected {result.trust['expected_error']:.4f}", sep="\n")
    print(*result.warnings, *nls_fem.plot("flight-results"), sep="\n")
