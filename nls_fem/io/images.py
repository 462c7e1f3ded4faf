"""Read a camera's frames from image files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.instrument.frames import Pixel, from_images
from nls_fem.instrument.measurements import Measurements, numbers
from nls_fem.io.developing import Developed, develop, joined
from nls_fem.io.image_formats import BYTES_PER_PIXEL
from nls_fem.io.ordering import File, for_times, matching
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Comm, from_root
from nls_fem.settings.values import checked

SQUARE = 1e-3  # by which a file's two pixel sizes may differ through rounding


def read_images(
    files: File | Sequence[File],
    pixel: float | tuple[float, float],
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
        pixel: The pixels' width, with the shape that the files state; or their width and height.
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
        paths, warnings = for_times(files, np.ravel(numbers("times", times, float)))
        stack, labels = _stacked(paths, room)
        name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
        size = checked("pixel", Pixel, pixel)
        if isinstance(size, float) and abs(stack.aspect - 1) > SQUARE:
            size = size, size * stack.aspect
            stack.remarks.append(
                f"{paths[0].name} states pixels that are not square, so they were taken to be "
                f"{size[0]:.4g} wide and {size[1]:.4g} high."
            )

        def calibration(given: File | Sequence[File] | None) -> np.ndarray | None:
            return _stacked(matching(given), room, (paths[0], stack))[0].frames if given else None

        data = from_images(
            stack.frames,
            size,
            times,
            name,
            centre=centre,
            flip=flip,
            dark=calibration(dark),
            flat=calibration(flat),
            mask=calibration(mask),
            labels=labels,
            notes=stack.remarks,
            clipped=stack.saturated,
        )
        return data._changed(notes=(*warnings, *stack.warnings))

    return from_root(comm, read)


def _stacked(
    paths: Sequence[Path], room: float, like: tuple[Path, Developed] | None = None
) -> tuple[Developed, list[str]]:
    """All the files' frames, and a label for each. They must be as large as those of `like`."""
    parts: list[Developed] = []
    labels: list[str] = []
    first_file: dict[str, str] = {}  # that each remark or warning is about
    for path in paths:
        part = develop(path, room - BYTES_PER_PIXEL * sum(p.frames.size for p in parts))
        like = like or (path, part)
        like_path, like_part = like
        if part.frames.shape[1:] != like_part.frames.shape[1:]:
            own, other = (f"{p.frames.shape[2]} × {p.frames.shape[1]}" for p in (part, like_part))
            raise InputError(f"{path}: has {own} pixels, but {like_path.name} has {other}.")
        if parts and abs(part.aspect / parts[0].aspect - 1) > SQUARE:
            raise InputError(f"{path}: its pixels have another aspect than {paths[0].name}'s.")
        parts.append(part)
        pages = [f"{path.name}, page {k + 1}" for k in range(len(part.frames))]
        labels += pages if len(pages) > 1 else [path.name]
        first_file = dict.fromkeys(part.remarks + part.warnings, path.name) | first_file
    stack = joined(parts)
    remarks = [f"{first_file[text]} {text}" for text in stack.remarks]
    warnings = [f"{first_file[text]} {text}" for text in stack.warnings]
    return replace(stack, remarks=remarks, warnings=warnings), labels
