"""A pulse's shape and chirp, from its spectra behind 20 m of fibre at five powers.

python demos/fibre_spectra.py

The coordinate x is the pulse's own time in ps, and t is the distance along the fibre in m. |u|² is
a power in W. The script first makes its own spectra.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import fft

import nls_fem

BETA2, GAMMA, LENGTH = -0.0217, 1.3e-3, 20.0
SHARES = 0.02, 0.25, 0.5, 0.75, 1.0  # of the full power


def pulse(x):
    """A chirped one, with a satellite."""
    shape = np.exp(-(x[0] ** 2)) + 0.3j * np.exp(-2 * (x[0] - 1.6) ** 2)
    return 11 * shape * np.exp(0.25j * x[0] ** 2)


x = (np.arange(512) - 256) * 0.0625
k = 2 * np.pi * fft.fftshift(fft.fftfreq(512, 0.0625))
seen, random = np.abs(k) < 16, np.random.default_rng(0)


def spectrum(share, steps=200):
    u = np.sqrt(share) * pulse([x])
    half_step = fft.ifftshift(np.exp(0.25j * LENGTH / steps * BETA2 * k**2))
    for _ in range(steps):
        u = fft.ifft(half_step * fft.fft(u))
        u = u * np.exp(1j * LENGTH / steps * GAMMA * np.abs(u) ** 2)
        u = fft.ifft(half_step * fft.fft(u))
    power = np.abs(fft.fftshift(fft.fft(u))[seen] * 0.0625) ** 2 / (2 * np.pi)
    return power * (1 + 0.01 * random.normal(size=power.shape))


data = [
    nls_fem.Measurements.from_grid(
        {"kx": k[seen]}, [LENGTH], [spectrum(share)], f"{share:.0%} of the power"
    ).taken_with(amplitude=np.sqrt(share))
    for share in SHARES
]

window = nls_fem.Geometry(Path(__file__).parents[1] / "meshes/interval.geo", scale=8)
equation = nls_fem.Equation(q=GAMMA, dispersion=-BETA2 / 2, open=True)
method = nls_fem.Method(start_time=0)
result = nls_fem.reconstruct(window, equation, data, method, guess="10 * exp(-x**2)")

# Spectra cannot tell when the pulse arrives. The result has the guess's centre, which is 0.
centre = np.average(x, weights=np.abs(pulse([x])) ** 2)


def centred(x):
    return pulse(x + centre)


nls_fem.save_result(result, "fibre-results", truth=centred, overwrite=True)
error = nls_fem.relative_error(result.initial, centred, up_to_phase=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"Relative error {error:.4f}", f"Expected {result.trust['expected_error']:.4f}", sep="\n")
    print(*result.warnings, *nls_fem.plot("fibre-results"), sep="\n")
