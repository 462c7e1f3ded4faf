"""A plain multi-plane fit by FFT, as a script: `multiplane.py PREPARED.npz PREDICTED.npy`.

The frames are cropped, centred, binned and free of background already. It fits the Fourier
coefficients in a disc and each frame's exposure, by L-BFGS on the roots of the intensities.
"""

import sys

import numpy as np
from scipy import fft, optimize

STARTS, STEPS, FLOOR = 3, 150, 0.02


def fit(frames, times, wanted, pitch, wavelength, paraxial, modes):
    """The intensities at the wanted times."""
    n, k0 = frames.shape[1], 2 * np.pi / wavelength
    x, k = (np.arange(n) - (n - 1) / 2) * pitch, 2 * np.pi * fft.fftfreq(n, pitch)
    r2, k2 = np.add.outer(x**2, x**2), np.add.outer(k**2, k**2)
    disc = k2 <= np.sort(k2.ravel())[modes]
    omega = k2[disc] / (2 * k0) if paraxial else k0 - np.sqrt(np.maximum(k0**2 - k2[disc], 0))
    frames = np.maximum(frames, 0) / frames.sum((1, 2), keepdims=True)
    floors = FLOOR * frames.max((1, 2), keepdims=True)
    target, phases = np.sqrt(frames + floors), np.exp(-1j * np.outer(times, omega))

    def fields(c, phases):
        spectra = np.zeros((len(phases), n, n), complex)
        spectra[:, disc] = c * phases
        return fft.ifft2(spectra, norm="ortho")

    def loss(vector):
        u = fields(vector[len(times) :].view(complex), phases)
        light = np.exp(vector[: len(times), None, None]) * np.abs(u) ** 2
        root = np.sqrt(light + floors)
        pull = (root - target) / root
        back = fft.fft2(2 * pull * np.exp(vector[: len(times), None, None]) * u, norm="ortho")
        by_c = np.sum(back[:, disc] * phases.conj(), axis=0)
        return np.sum((root - target) ** 2), np.r_[
            np.sum(pull * light, axis=(1, 2)), by_c.view(float)
        ]

    nearest, random, found = (
        int(np.sum(frames * r2, axis=(1, 2)).argmin()),
        np.random.default_rng(0),
        [],
    )
    for start in range(STARTS):
        noise = fft.ifft2(random.normal(size=(n, n)) * disc * np.exp(-8 * k2 / k2[disc].max())).real
        focus = np.sqrt(frames[nearest]) * np.exp(0.7j * start * noise / noise.std())
        c = fft.fft2(focus, norm="ortho")[disc] * phases[nearest].conj()
        first, options = np.r_[np.zeros(len(times)), c.view(float)], {"maxiter": STEPS}
        found.append(optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options))
    c = min(found, key=lambda result: result.fun).x[len(times) :].view(complex)
    return np.abs(fields(c, np.exp(-1j * np.outer(wanted, omega)))) ** 2


if __name__ == "__main__":
    with np.load(sys.argv[1]) as prepared:
        np.save(sys.argv[2], fit(**prepared))
