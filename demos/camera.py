"""From a folder of images to a wavefront. Run: python demos/camera.py

It first makes the images: an astigmatic beam with a vortex, photographed through its focus by a
12-bit camera. The beam wanders, the exposure varies, and there are room light and hot pixels.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from PIL import Image

import nls_fem

wavelength, pixel, waist = 0.633, 5.0, 60.0  # micrometres
distances = [-30e3, -17e3, -6e3, 5e3, 16e3, 32e3]
y, x = (np.indices((300, 400)) - np.array([149.5, 199.5])[:, None, None]) * pixel


def beam(x, y, z):
    """It solves the paraxial equation. Its two foci lie 8 mm apart."""
    wx, wy = (waist**2 + 1j * wavelength * (z + dz) / np.pi for dz in (-4e3, 4e3))
    return waist**3 * (x / wx + 1j * y / wy) * np.exp(-(x**2) / wx - y**2 / wy) / np.sqrt(wx * wy)


if MPI.COMM_WORLD.rank == 0:
    random, folder = np.random.default_rng(0), Path("camera-images")
    folder.mkdir(exist_ok=True)
    for number, z in enumerate(distances):
        dx, dy = random.uniform(-200, 200, 2) * (number > 0)
        light = np.abs(beam(x - dx, y - dy, z)) ** 2
        room = 80 + random.uniform(0, 0.05) * (y - y.min())
        counts = random.poisson(random.uniform(2000, 4000) * light / light.max() + room)
        counts[[20, 160, 250], [310, 190, 45]] = 4095
        Image.fromarray(counts.clip(0, 4095).astype(np.uint16)).save(folder / f"z{number}.png")

data = nls_fem.read_images("camera-images/*.png", pixel, distances)
equation = nls_fem.Equation(q=0, open=True, wavelength=wavelength)
result = nls_fem.reconstruct(None, equation, data)
nls_fem.save_result(result, "camera-results", frames=11, overwrite=True)

found, truth = result.sample(np.c_[x.ravel(), y.ravel()]), beam(x, y, distances[0]).ravel()
overlap = abs(np.vdot(found, truth)) / np.linalg.norm(found) / np.linalg.norm(truth)
if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(f"Relative error {np.sqrt(1 - overlap**2):.4f} up to a factor")
    print(*nls_fem.plot("camera-results"))
