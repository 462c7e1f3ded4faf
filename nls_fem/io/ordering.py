"""The order of the files that a pattern matches."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsort_keygen, ns

from nls_fem.runtime.errors import InputError

ROUNDING = 5e-3  # of the largest, by which the numbers in names may be off the times

type File = str | os.PathLike[str]


def matching(files: File | Sequence[File]) -> list[Path]:
    """The files themselves, with each pattern replaced by its matches in their natural order."""
    names = [files] if isinstance(files, str | os.PathLike) else files
    listed = isinstance(names, Sequence) and all(isinstance(n, str | os.PathLike) for n in names)
    if not (listed and names):
        raise InputError("Give the images as a file's name, a pattern, or a list of either.")
    paths = []
    for name in (os.fspath(name) for name in names):
        if os.path.exists(name) or not glob.has_magic(name):
            paths.append(Path(name))
        elif matches := glob.glob(name):
            signed = _has_signs(matches)
            paths += map(Path, sorted(matches, key=lambda match: _pieces(match, signed)))
        else:
            raise InputError(f"{name}: no file matches this pattern.")
    return paths


def for_times(files: File | Sequence[File], times: np.ndarray) -> tuple[list[Path], list[str]]:
    """The same files in the order of their frames' times, and a warning if that is in doubt.

    The hyphen in z-30, z-24 and z-18 may be a minus, or only join. The times tell which.
    """
    paths = matching(files)
    patterns = [files] if isinstance(files, str | os.PathLike) else files
    if len(patterns) > 1 or len(paths) < 2 or _has_signs(list(map(str, paths))):
        return paths, []
    _, numbers = _varying([_pieces(str(path), signed=True) for path in paths])
    if numbers is None or numbers.max() > 0:
        return paths, []
    consecutive = np.all(np.diff(numbers) == -1)
    sizes = -numbers
    if _in_proportion(numbers[::-1], times):
        if consecutive:
            raise InputError(
                f"{paths[0]}: the order of the frames is unclear, for the hyphen in this name may "
                "be a minus. List the files in the order of their times."
            )
        return paths[::-1], []
    forwards = _in_proportion(np.diff(sizes), np.diff(times))
    backwards = _in_proportion(np.diff(sizes)[::-1], np.diff(times))
    if backwards and not forwards:
        return paths[::-1], []
    if consecutive or _in_proportion(sizes, abs(times)) or (forwards and not backwards):
        return paths, []
    return paths, [
        f"The frames were taken in the order {paths[0].name} to {paths[-1].name}. If the hyphen in "
        "these names is a minus, that is backwards: list the files in the order of their times."
    ]


def _pieces(name: str, signed: bool) -> Any:
    """Text and numbers in turn. The dot in frame.10 is no decimal point."""
    rule = ns.FLOAT | ns.IGNORECASE | (ns.SIGNED if signed else 0)
    return natsort_keygen(alg=rule)(re.sub(r"(?<![\d_-])\.", ":", name))


def _varying(pieces: list[Any]) -> tuple[str, np.ndarray | None]:
    """The text before the first piece in which names differ, and that piece if it is a number."""
    columns = list(zip(*pieces, strict=False))
    k = next((k for k, column in enumerate(columns) if len(set(column)) > 1), 0)
    is_number = k % 2 == 1
    return (columns[k - 1][0], np.array(columns[k])) if is_number else ("", None)


def _has_signs(names: list[str]) -> bool:
    """Whether a hyphen is surely a minus: some names lack it, or it follows a separator."""
    signed = [_pieces(name, signed=True) for name in names]
    unsigned = [_pieces(name, signed=False) for name in names]
    if len({pieces[::2] for pieces in signed}) < len({pieces[::2] for pieces in unsigned}):
        return True
    before, numbers = _varying(signed)
    return numbers is not None and before.endswith(("_", "=", " ", "(", "-", "/"))


def _in_proportion(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one is a positive multiple of the other, to the digits that a name may have."""
    if first.shape != second.shape or not first @ second > 0:
        return False
    return np.allclose(first / np.abs(first).max(), second / np.abs(second).max(), atol=ROUNDING)
