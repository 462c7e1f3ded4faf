"""A power scan that finds a beam's wavefront and the n₂ of a vapour cell.

python demos/power_scan.py

Two cameras see the cell's exit and the far field, at four powers. Lengths are in mm and powers in
W, so |u|² is the intensity of a beam of 1 W. The script first makes its own images.
"""

from mpi4py import MPI

import numpy as np
from scipy import fft

import nls_fem

WAVELENGTH, CELL, N2 = 780e-6, 25.0, -1e-4
POWERS = 0.1e-3, 0.5e-3, 1e-3, 2e-3
K0 = 2 * np.pi / WAVELENGTH


def beam(x, width=0.07):
    """An astigmatic one, with some coma."""
    a, b = x[0] / width, x[1] / width
    shape = np.exp(-(a**2 + 1.2 * b**2) / 2 + 0.3j * a * b + 0.05j * b**3) * (1 + 0.3 * a)
    return shape / (width * np.sqrt(np.pi))


x = (np.arange(128) - 64) * 0.0125
k = 2 * np.pi * fft.fftshift(fft.fftfreq(128, 0.0125))
seen, random = slice(32, 97), np.random.default_rng(0)


def at_exit(power, steps=100):
    u = np.sqrt(power) * beam(np.meshgrid(x, x, indexing="ij"))
    half_step = fft.ifftshift(np.exp(-0.25j * CELL / steps * (k[:, None] ** 2 + k**2) / K0))
    for _ in range(steps):
        u = fft.ifft2(half_step * fft.fft2(u))
        u = u * np.exp(1j * CELL / steps * K0 * N2 * np.abs(u) ** 2)
        u = fft.ifft2(half_step * fft.fft2(u))
    return u


def photographed(u):
    light = np.abs(u[seen, seen]) ** 2
    return [light + 0.002 * light.max() * random.normal(size=light.shape)]


data = []
for power in POWERS:
    u = at_exit(power)
    far = fft.fftshift(fft.fft2(u)) * 0.0125**2 / (2 * np.pi)
    for name, axes, field in (("exit", ("x", "y"), u), ("far field", ("kx", "ky"), far)):
        lines = dict.fromkeys(axes, (x if name == "exit" else k)[seen])
        label = f"{name} at {1e3 * power:g} mW"
        frame = nls_fem.Measurements.from_grid(lines, [CELL], photographed(field), label)
        data.append(frame.taken_with(amplitude=np.sqrt(power)))

equation = nls_fem.Equation(
    q="k0 * n2", wavelength=WAVELENGTH, open=True, parameters={"k0": K0, "n2": -0.6e-4}
)
method = nls_fem.Method(start_time=0, unknown=["n2"])
result = nls_fem.reconstruct(None, equation, data, method, guess="8 * exp(-(x**2 + y**2) / 0.012)")

nls_fem.save_result(result, "scan-results", truth=beam, overwrite=True)
error = nls_fem.relative_error(result.initial, beam, up_to_phase=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", f"Expected {result.trust['expected_error']:.4f}", sep="\n")
    print(f"n2 = {result.fitted['n2']:.3e} ± {result.fitted['n2_std']:.1e} mm²/W")
    print(*result.warnings, *nls_fem.plot("scan-results"), sep="\n")
