"""An image file's pages with what it says of them, through each format's own library."""

from __future__ import annotations

import io
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nls_fem.io.arrays import require_room
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file

BYTES_PER_PIXEL = 24  # that a rank holds while it works on the frames
ORIENTATION = 274  # the tag's number, in TIFF and in Exif
# The names that FITS files give to units that hold no frame.
_MASKS = ("MASK", "DQ", "BPM", "FLAGS")
_OTHER_UNITS = (*_MASKS, "UNCERT", "ERR", "ERROR", "SIGMA", "VAR", "VARIANCE", "IVAR", "WEIGHT",
                "WHT", "PSFIMAGE")  # fmt: skip

type Admit = Callable[[Sequence[int]], None]
"""Refuses an array of that shape if it would not fit in memory."""


@dataclass(frozen=True)
class Page:
    samples: np.ndarray  # [..., row, column, channel]
    palette: np.ndarray | None = None  # [index, colour]
    gamma: float = 1.0  # a sample is the light to this power
    profile: bytes | None = None  # an ICC profile, whose tone curve goes before the gamma
    orientation: int = 1
    aspect: float = 1.0  # a pixel's height over its width
    lossy: bool = False


def read_pages(path: Path, room: float) -> list[Page]:
    require_file(path)
    with path.open("rb") as file:
        start = file.read(16)
    reader = next((read for magic, read in _READERS.items() if re.match(magic, start)), _pillow)

    def admit(shape: Sequence[int]) -> None:
        require_room(path, BYTES_PER_PIXEL * math.prod(shape), room)

    try:
        pages = list(reader(path, admit))
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path}: damaged, or not a TIFF, PNG, PGM, BMP, JPEG, FITS or .npy image ({error})."
        ) from None
    for page in pages:
        kind, shape = page.samples.dtype, page.samples.shape[:-1]
        if kind.kind not in "biuf" or len(shape) < 2:
            raise InputError(f"{path}: holds {kind} of the shape {shape}, not images.")
        if sum(n > 1 for n in shape[:-2]) > 1:
            raise InputError(
                f"{path}: has the shape {shape}, so it holds several stacks, such as channels or "
                "times. Save the one to use by itself."
            )
    if not pages:
        raise InputError(f"{path}: holds no image.")
    return pages


def _ratio(first: Any, second: Any) -> float:
    """Of two sizes that a file may leave out, or give as zero."""
    return abs(float(first) / float(second)) if first and second else 1.0


def _tiff(path: Path, admit: Admit) -> Iterator[Page]:
    import tifffile

    with _damage_as_error(), tifffile.TiffFile(path) as file:
        # A series may group the pages by their kind, or go on in other files.
        series = file.series[0]
        is_whole = len(series) == len(file.pages) or series.is_truncated
        parts: list[Any] = [series]
        if not is_whole:
            pages = [page.aspage() for page in file.pages]
            parts = [page for page in pages if not page.is_reduced]
        for part in parts:
            admit(part.shape)
            page, samples = part.keyframe, part.asarray()
            # ImageJ's palettes are only for display, and its pixels are counts.
            stated = "PhotometricInterpretation" in page.tags and not file.is_imagej
            kind = page.photometric if stated else None
            if kind == tifffile.PHOTOMETRIC.MINISWHITE and samples.dtype.kind in "bu":
                samples = (2**page.bitspersample - 1.0) - samples
            aspect = _ratio(*page.resolution)
            if file.is_ome:
                size: Any = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
                if size is not None and size.get("PhysicalSizeX"):
                    aspect = _ratio(size.get("PhysicalSizeY"), size.get("PhysicalSizeX"))
            channels = part.axes.find("S")
            yield Page(
                samples[..., None] if channels < 0 else np.moveaxis(samples, channels, -1),
                palette=page.colormap.T if kind == tifffile.PHOTOMETRIC.PALETTE else None,
                profile=page.tags.valueof("InterColorProfile"),
                orientation=page.tags.valueof(ORIENTATION, 1),
                aspect=aspect,
                lossy="JPEG" in getattr(page.compression, "name", "").split("_"),
            )


@contextmanager
def _damage_as_error() -> Iterator[None]:
    """tifffile only logs that a file is cut short, and goes on with the pages that it has.

    It also logs a tag that it cannot read and a sibling file that it misses, which do no harm.
    """
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    for record in records:
        message = record.getMessage()
        grave = record.levelno >= logging.ERROR or re.search("invalid|missing|failed", message)
        if grave and not re.search("TiffTag|OME series", message):
            raise ValueError(message)


def _pillow(path: Path, admit: Admit) -> Iterator[Page]:
    import imagecodecs
    from PIL import Image, ImageSequence

    with Image.open(path, formats=("PNG", "PPM", "BMP", "JPEG")) as file:
        admit([*file.size, getattr(file, "n_frames", 1)])
        is_deep = file.format == "PNG" and ";16" in str(file.tile[0][3])
        for page in ImageSequence.Iterator(file):
            palette = np.reshape(page.getpalette() or [], (-1, 3)) if page.mode == "P" else None
            if is_deep:  # Pillow would cut colours down to 8 bits
                samples = imagecodecs.png_decode(path.read_bytes())
            else:
                samples = np.array(page if len(page.getbands()) == 1 else page.convert("RGB"))
            info = page.info
            srgb = imagecodecs.cms_profile("srgb") if "srgb" in info else None
            density = info.get("aspect") or info.get("jfif_density") or info.get("dpi", (1, 1))
            yield Page(
                np.atleast_3d(samples),
                palette,
                gamma=info.get("gamma") or 1.0,
                profile=info.get("icc_profile") or srgb,
                orientation=page.getexif().get(ORIENTATION, 1),
                aspect=_ratio(*density),
                lossy=file.format in ("JPEG", "MPO"),
            )


def _netpbm(path: Path, admit: Admit) -> Iterator[Page]:
    """A binary file may hold one image after another, each with its header."""
    from netpbmfile import NetpbmFile

    admit([path.stat().st_size // 2])
    with path.open("rb") as file:
        while start := file.read(4096).lstrip():
            header = NetpbmFile(io.BytesIO(start))
            shape = header.height, header.width, header.depth
            size = header.dataoffset + math.prod(shape) * header.dtype.itemsize
            file.seek(-len(start), io.SEEK_CUR)
            content = file.read(-1 if header.magicnumber in ("P2", "P3") else size)
            yield Page(NetpbmFile(io.BytesIO(content)).asarray().reshape(shape))


def _fits(path: Path, admit: Admit) -> Iterator[Page]:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
        units = [unit for unit in file if unit.is_image and len(unit.shape) >= 2]
        frames = [unit for unit in units if unit.name not in _OTHER_UNITS] or units
        for unit in frames:
            admit(unit.shape)
            samples = np.array(unit.data)
            for mask in units:
                if mask.name in _MASKS and mask not in frames and mask.ver == unit.ver:
                    samples = np.where(mask.data, np.nan, samples)
            keys = ("YPIXSZ", "XPIXSZ"), ("CDELT2", "CDELT1"), ("YBINNING", "XBINNING")
            sizes = [(unit.header[y], unit.header.get(x)) for y, x in keys if y in unit.header]
            yield Page(samples[..., None], aspect=_ratio(*sizes[0]) if sizes else 1.0)


def _npy(path: Path, admit: Admit) -> Iterator[Page]:
    image = np.load(path, mmap_mode="r", allow_pickle=False)
    admit(image.shape)
    coloured = image.ndim > 2 and image.shape[-1] in (3, 4)
    yield Page(image if coloured else image[..., None])


# By a file's first bytes, since cameras' programs give many suffixes. Pillow takes the rest.
_READERS = {
    rb"II[*+]\0|MM\0[*+]": _tiff,
    rb"P[23567]\s": _netpbm,
    rb"SIMPLE  =|\x1f\x8b": _fits,
    rb"\x93NUMPY": _npy,
}
