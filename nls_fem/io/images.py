"""Read a camera's image files, through tifffile, Pillow, Astropy and NumPy."""

from __future__ import annotations

import glob
import logging
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.errors import InputError
from nls_fem.instrument.frames import from_images
from nls_fem.instrument.measurements import Measurements
from nls_fem.io.arrays import require_room
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Comm, from_root
from nls_fem.runtime.text import require_file

BYTES_PER_PIXEL = 24  # that a rank holds while it works on the frames

type File = str | os.PathLike[str]
type Admit = Callable[[Sequence[int]], None]
"""Refuses an array of that shape if it would not fit in memory."""


def read_images(
    files: File | Sequence[File],
    pixel: float,
    times: ArrayLike,
    comm: Comm = MPI.COMM_WORLD,
    *,
    centre: tuple[float, float] | None = None,
    flip: str = "",
    dark: File | Sequence[File] | None = None,
    flat: File | Sequence[File] | None = None,
    mask: File | None = None,
) -> Measurements:
    """Read a camera's frames on rank 0, and share them. Collective.

    Args:
        files: TIFF, PNG, PGM, BMP, JPEG, FITS or .npy files, each with one frame or many. A pattern
            such as "run/*.png" stands for its matches, with numbers in their natural order.
        pixel: The distance between pixels.
        times: When each frame was taken. For light, the distance along the beam.
        comm: The ranks that get the data.
        centre: The column and the row at which x = y = 0; by default, the image's middle.
        flip: "x", "y" or "xy": the axes that run against the columns and rows.
        dark: Images without light. Their mean is subtracted.
        flat: Images of even light. Their mean gives each pixel's sensitivity.
        mask: An image that is nonzero at the pixels to leave out.
    """
    room = memory_per_rank(comm)

    def read() -> Measurements:
        paths = matching(files)
        stack, labels, notes = _stacked(paths, room)
        name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
        extras = [
            f and _stacked(matching(f), room, like=(paths[0], stack))[0] for f in (dark, flat, mask)
        ]
        return from_images(stack, pixel, times, name, centre, flip, *extras, labels, notes)  # type: ignore[arg-type, call-arg]

    return from_root(comm, read)


def matching(files: File | Sequence[File]) -> list[Path]:
    """The files themselves, with each pattern replaced by its matches."""
    names = [files] if isinstance(files, str | os.PathLike) else files
    if (
        not isinstance(names, Sequence)
        or not names
        or not all(isinstance(n, str | os.PathLike) for n in names)
    ):
        raise InputError("Give the images as a file's name, a pattern, or a list of either.")
    paths = []
    for name in (os.fspath(name) for name in names):
        if os.path.exists(name) or not glob.has_magic(name):
            paths.append(Path(name))
        elif matches := glob.glob(name):
            paths += map(Path, _in_natural_order(matches))
        else:
            raise InputError(f"{name}: no file matches this pattern.")
    return paths


def _in_natural_order(names: list[str]) -> list[str]:
    """Sorted with 2 before 10, and 1.25 before 1.5.

    The hyphen in z-10 is a minus if other names, such as z10, lack it. Otherwise it only joins.
    """

    def pieces(name: str, sign: str) -> list[str]:
        return re.split(rf"({sign}\d+(?:\.\d+)?)", name.lower())

    stems = {sign: {tuple(pieces(name, sign)[::2]) for name in names} for sign in ("", "[-+]?")}
    sign = min(stems, key=lambda sign: len(stems[sign]))
    return sorted(
        names,
        key=lambda name: [float(p) if k % 2 else p for k, p in enumerate(pieces(name, sign))],
    )


def _stacked(
    paths: Sequence[Path], room: float, like: tuple[Path, np.ndarray] | None = None
) -> tuple[np.ndarray, list[str], list[str]]:
    """All frames as frames × rows × columns, a label for each, and notes."""
    parts: list[np.ndarray] = []
    labels: list[str] = []
    notes: dict[str, str] = {}
    for path in paths:
        frames, remarks = read_file(path, room - BYTES_PER_PIXEL * sum(part.size for part in parts))
        like = like or (path, frames)
        if frames.shape[1:] != like[1].shape[1:]:
            own, other = (" × ".join(map(str, a.shape[:0:-1])) for a in (frames, like[1]))
            raise InputError(f"{path}: has {own} pixels, but {like[0].name} has {other}.")
        parts.append(frames)
        pages = [f"{path.name}, page {k + 1}" for k in range(len(frames))]
        labels += pages if len(frames) > 1 else [path.name]
        notes |= {remark: f"{path.name} {remark}" for remark in remarks if remark not in notes}
    return np.concatenate(parts), labels, list(notes.values())


def read_file(path: Path, room: float) -> tuple[np.ndarray, list[str]]:
    """One file's frames in single precision, and remarks that go after its name."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(16)
    reader = next((read for magic, read in _READERS.items() if start.startswith(magic)), _pillow)

    def admit(shape: Sequence[int]) -> None:
        require_room(path, BYTES_PER_PIXEL * math.prod(shape), room)

    try:
        images, remarks = reader(path, admit)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path}: damaged, or not a TIFF, PNG, PGM, BMP, JPEG, FITS or .npy image ({error})."
        ) from None
    if len({image.shape[-2:] for image in images}) > 1:
        raise InputError(f"{path}: its pages are of unequal size.")
    for image in images:
        if image.dtype.kind not in "biuf" or image.ndim < 2:
            raise InputError(f"{path}: holds {image.dtype} of the shape {image.shape}, not images.")
        if sum(n > 1 for n in image.shape[:-2]) > 1:
            raise InputError(
                f"{path}: has the shape {image.shape}, so it holds several stacks, such as "
                "channels or times. Save the one to use by itself."
            )
    if not images:
        raise InputError(f"{path}: holds no image.")
    return np.concatenate([a.reshape(-1, *a.shape[-2:]) for a in images], dtype="f4"), remarks


_COLOUR = "is in colour, and was made grey by the mean of its channels."
_LOSSY = (
    "is compressed as JPEG, which blurs fine fringes and usually bends the scale of intensities. "
    "Prefer the camera's raw format."
)


def _grey(image: np.ndarray, remarks: list[str]) -> np.ndarray:
    """The mean of the colours in the last axis, without any opacity."""
    colours = image[..., : 3 if image.shape[-1] > 2 else 1]
    if np.any(colours != colours[..., :1]):
        remarks.append(_COLOUR)
    return colours.mean(-1, dtype="f4")


def _tiff(path: Path, admit: Admit) -> tuple[list[np.ndarray], list[str]]:
    import tifffile

    images, remarks = [], list[str]()
    with _logs_as_errors("tifffile"), tifffile.TiffFile(path) as file:
        for series in file.series:
            if (page := series.keyframe).is_reduced and len(file.series) > 1:
                continue  # a thumbnail
            admit(series.shape)
            image = series.asarray()
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
                image = _grey(page.colormap.T[image], remarks)
            elif "S" in series.axes:
                image = _grey(np.moveaxis(image, series.axes.index("S"), -1), remarks)
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not file.is_imagej:
                image = (2**page.bitspersample - 1.0) - image
            if "JPEG" in getattr(page.compression, "name", "").split("_"):
                remarks.append(_LOSSY)
            images.append(image)
    return images, remarks


def _png(path: Path, admit: Admit) -> tuple[list[np.ndarray], list[str]]:
    """Pillow would cut 16-bit colours down to 8 bits."""
    import imagecodecs

    content = path.read_bytes()
    admit([int.from_bytes(content[k : k + 4]) for k in (16, 20)])
    if content[24] != 16:
        return _pillow(path, admit)
    image = imagecodecs.png_decode(content)
    remarks = list[str]()
    return [_grey(image, remarks) if image.ndim == 3 else image], remarks


def _pillow(path: Path, admit: Admit) -> tuple[list[np.ndarray], list[str]]:
    from PIL import Image, ImageSequence

    images, remarks = [], list[str]()
    with Image.open(path, formats=("PNG", "PPM", "BMP", "JPEG")) as file:
        admit([*file.size, getattr(file, "n_frames", 1)])
        # Pillow stretches a PGM's counts from their stated maximum to that of 8 or 16 bits.
        arguments = file.tile[0][3] if file.format == "PPM" and file.mode != "F" else None
        maximum = (
            arguments[-1] if isinstance(arguments, tuple) and file.tile[0][0] != "raw" else None
        )
        for page in ImageSequence.Iterator(file):
            plain = page.mode in ("1", "L", "I", "F") or page.mode.startswith("I;16")
            image = np.array(page) if plain else _grey(np.array(page.convert("RGB")), remarks)
            if isinstance(maximum, int):
                image = np.rint(image * (maximum / (65535 if page.mode == "I" else 255)))
            images.append(image)
        return images, remarks + [_LOSSY] * (file.format in ("JPEG", "MPO"))


def _fits(path: Path, admit: Admit) -> tuple[list[np.ndarray], list[str]]:
    from astropy.io import fits

    images = []
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
        for unit in file:
            if unit.is_image and len(unit.shape) >= 2:
                admit(unit.shape)
                images.append(np.array(unit.data))
    return images, []


def _npy(path: Path, admit: Admit) -> tuple[list[np.ndarray], list[str]]:
    image = np.load(path, mmap_mode="r", allow_pickle=False)
    remarks = list[str]()
    admit(image.shape)
    coloured = image.ndim > 2 and image.shape[-1] in (3, 4) and image.dtype.kind in "iuf"
    return [_grey(image, remarks) if coloured else image], remarks


@contextmanager
def _logs_as_errors(name: str) -> Iterator[None]:
    """tifffile only logs that a file is cut short, and goes on with the pages that it has."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger(name)

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    for record in records:
        if record.levelno >= logging.ERROR or re.search(
            "invalid|missing|failed|corrupt", record.getMessage()
        ):
            raise ValueError(record.getMessage())


# By a file's first bytes, since cameras' programs give many suffixes.
_READERS = {
    b"II*\0": _tiff,
    b"MM\0*": _tiff,
    b"II+\0": _tiff,
    b"MM\0+": _tiff,
    b"\x89PNG": _png,
    b"SIMPLE  =": _fits,
    b"\x93NUMPY": _npy,
}
