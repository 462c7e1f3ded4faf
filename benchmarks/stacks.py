"""Measured stacks: our whole command against a plain FFT fit on frames that were prepared for it.

NLS_FEM_STACKS names a folder with `hene`, `tem10` and `psf`; docs/accuracy.md gives their sources.
Each fit gets some frames, and is scored on the others after a shift, a scale and an offset.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import ndimage, optimize

import nls_fem
from benchmarks import cameras, output

# The frames that are given, the pixel, the wavelength, whether it is paraxial; and for the plain
# fit the window, the bin and the modes, which were tuned for its error.
STACKS = {
    "hene": ([0, 2, 4, 7, 10, 11], 3.75, 0.6328, True, 440, 8, 100),
    "tem10": ([0, 2, 3, 5], 3.75, 0.6328, True, 192, 3, 700),
    "psf": (list(range(0, 25, 4)), 0.13, 0.52, False, 96, 1, 1400),
}
REPEATS = 3


def _whole_process(*command: object) -> tuple[float, float]:
    """The median seconds, and the peak memory in GB."""
    seconds = []
    for _ in range(REPEATS):
        began, quiet = perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen([sys.executable, *map(str, command)], **quiet)
        _, status, usage = os.wait4(child.pid, 0)
        seconds.append(perf_counter() - began)
        assert status == 0, command
    return float(np.median(seconds)), usage.ru_maxrss / 1e6


def _ours(
    folder: Path, images: np.ndarray, times: np.ndarray, pixel: float, optics: str
) -> tuple[float, float]:
    np.save(folder / "frames.npy", images.astype(np.uint16))
    data = f'frames = "frames.npy"\npixel = {pixel}\ntimes = {json.dumps(times.tolist())}'
    (folder / "case.toml").write_text(f"[equation]\nq = 0\nopen = true\n{optics}\n[data]\n{data}")
    return _whole_process(
        "-m", "nls_fem", "reconstruct", folder / "case.toml", "--no-plots", "--overwrite"
    )


def _prepared(frame: np.ndarray, window: int, size: int) -> np.ndarray:
    """The bins of a window about the brightest spot, less the level at its edge."""
    spot = ndimage.gaussian_filter(frame, 3) - ndimage.uniform_filter(frame, window, mode="nearest")
    lit = np.maximum(spot - spot.max() / 4, 0)
    spots = ndimage.label(ndimage.maximum_filter(lit, window // 4))[0]
    centre = ndimage.center_of_mass(
        lit * (spots == np.argmax(np.bincount(spots.ravel(), lit.ravel())))
    )
    i, j = np.rint(np.add(centre, window / 2)).astype(int)
    bins = np.pad(frame, window, "edge")[i : i + window, j : j + window]
    bins = bins.reshape(window // size, size, -1, size).mean((1, 3))
    return bins - np.median(np.r_[bins[[0, -1]], bins.T[[0, -1]]])


def _score(measured: np.ndarray, predicted: np.ndarray) -> float:
    def left(shift: np.ndarray) -> float:
        moved = ndimage.shift(predicted, shift, mode="nearest").ravel()
        return np.linalg.lstsq(np.c_[moved / moved.max(), np.ones(moved.size)], measured.ravel())[
            1
        ][0]

    best = optimize.minimize(
        left,
        [0.3, 0.3],
        method="Nelder-Mead",
        options={"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.02, "fatol": np.inf},
    )
    return float(np.sqrt(best.fun) / np.linalg.norm(measured))


def _rows(root: Path, folder: Path) -> Iterator[list[object]]:
    for name, (given, pixel, wavelength, paraxial, window, size, modes) in STACKS.items():
        files = sorted(f for f in (root / name).iterdir() if f.suffix in (".pgm", ".tif"))
        millimetres = [re.search(r"(\d+)mm", file.name) for file in files]
        times = (
            1000.0 * np.array([int(m[1]) for m in millimetres]) if paraxial else 0.3 * np.arange(25)
        )
        images = nls_fem.read_images(files, pixel, times).stack.swapaxes(1, 2)
        hidden, bins = (
            np.setdiff1d(range(len(times)), given),
            np.array([_prepared(f, window, size) for f in images]),
        )

        optics = f"wavelength = {wavelength}\nparaxial = {json.dumps(paraxial)}"
        whole_seconds, memory = _ours(folder, images, times, pixel, optics)
        seconds = _ours(folder, images[given], times[given], pixel, optics)[0]
        result = nls_fem.load_result(folder / "case-results")
        y, x = ((np.arange(n) - (n - 1) / 2) * pixel for n in images.shape[1:])
        points = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
        ours = (
            np.abs(result.sample(points, t).reshape(images.shape[1:])) ** 2 for t in times[hidden]
        )
        error = np.mean(
            [_score(b, _prepared(f, window, size)) for b, f in zip(bins[hidden], ours, strict=True)]
        )

        known = {
            "pitch": pixel * size,
            "wavelength": wavelength,
            "paraxial": paraxial,
            "modes": modes,
        }
        np.savez(
            folder / "in.npz", frames=bins[given], times=times[given], wanted=times[hidden], **known
        )
        script = output.ROOT / "benchmarks/reference/multiplane.py"
        plain_seconds = _whole_process(script, folder / "in.npz", folder / "out.npy")[0]
        plain = np.mean(list(map(_score, bins[hidden], np.load(folder / "out.npy"))))
        yield [
            name,
            float(error),
            float(plain),
            seconds,
            seconds / plain_seconds,
            whole_seconds,
            memory,
        ]


def _pixels(folder: Path) -> Iterator[list[object]]:
    """The same beam on ten times the pixels, and a hologram with ten times the field of view."""
    for kind, magnified in [("speckle", True), ("hologram", False)]:
        seconds = []
        for factor in (1, 10**0.5):
            zoom = factor if magnified else 1
            stack = cameras.stack(kind, 0, size=round(200 * factor), radius=14 * zoom)
            seconds.append(
                _ours(
                    folder,
                    stack.images,
                    stack.times,
                    cameras.PIXEL,
                    f"wavelength = {cameras.WAVELENGTH}",
                )[0]
            )
        yield [kind, *seconds, seconds[1] / seconds[0]]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Light", "Seconds", "For ten times the pixels", "Ratio"]
        output.table("stacks-pixels", header, _pixels(Path(scratch)))
        if root := os.environ.get("NLS_FEM_STACKS"):
            header = [
                "Stack",
                "Error",
                "Plain fit's",
                "Seconds",
                "Over the plain fit's",
                "Seconds for all frames",
                "Peak GB",
            ]
            output.table("stacks", header, _rows(Path(root), Path(scratch)))
