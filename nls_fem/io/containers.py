"""Files of named arrays, each as a flat mapping from paths to arrays that are loaded on demand."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.errors import InputError

DEEPEST = 8  # groups or structs within each other
_OPAQUE, _MATRIX, _COMPRESSED = 17, 14, 15  # a class of array and two types of element, in MAT 5


@dataclass(frozen=True)
class Entry:
    size: int  # in numbers
    load: Callable[[], np.ndarray]
    identity: Hashable  # the same for two links to one array


@contextmanager
def npz(path: Path) -> Iterator[dict[str, Entry]]:
    with zipfile.ZipFile(path) as archive:
        sizes = {
            member.filename.removesuffix(".npy"): member.file_size for member in archive.infolist()
        }
    with np.load(path, allow_pickle=False) as file:
        yield {
            name: Entry(sizes[name] // 16, partial(file.__getitem__, name), name)
            for name in file.files
        }


@contextmanager
def hdf5(path: Path) -> Iterator[dict[str, Entry]]:
    """Links are followed. A file that a logger still has open is read as it stands."""
    import h5py

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Entry]]:
        for name in group:
            item = group.get(name)  # None at the end of a broken link
            if isinstance(item, h5py.Dataset):
                column_major = path.suffix.lower() == ".mat" or "MATLAB_class" in item.attrs
                yield (
                    prefix + name,
                    Entry(item.size or 0, partial(_dataset, item, column_major), item.id),
                )
            elif (
                isinstance(item, h5py.Group)
                and item not in above
                and len(above) < DEEPEST
                and name[0] != "#"
            ):
                yield from walk(item, f"{prefix}{name}/", (*above, item))

    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:
        try:
            file = h5py.File(path, "r")  # if this process has it open, the locking must agree
        except OSError:
            file = h5py.File(path, "r", locking=False, swmr=True)
    with file:
        yield dict(walk(file, "", (file,)))


def _dataset(dataset: Any, column_major: bool) -> np.ndarray:
    values = np.asarray(dataset[()])
    parts = {part[0].lower(): part for part in values.dtype.names or ()}
    if sorted(parts) == ["i", "r"]:
        values = values[parts["r"]] + 1j * values[parts["i"]]
    return values.T if column_major else values


@contextmanager
def matlab(path: Path) -> Iterator[dict[str, Entry]]:
    """Structs are opened, however nested. Strings, dates and tables beside them are passed over."""
    import h5py
    from scipy.io import loadmat, whosmat

    if h5py.is_hdf5(path):
        with hdf5(path) as entries:
            yield entries
        return
    raw = path.read_bytes()
    if raw.lstrip().startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise InputError(f"{path}: this is Octave's own format. Save it with `save -v7`.")

    def plain(variable: bytes, name: str) -> np.ndarray:
        return _plain(path, name, load(variable, name))

    def load(variable: bytes, name: str) -> Any:
        with warnings.catch_warnings(action="error"):
            return loadmat(io.BytesIO(variable), variable_names=[name])[name]

    entries = {}
    for variable in _variables(raw):
        for name, shape, kind in whosmat(io.BytesIO(variable)):
            if kind == "struct":
                entries |= dict(_fields(path, name, load(variable, name), 0))
            else:
                entries[name] = Entry(math.prod(shape), partial(plain, variable, name), name)
    yield entries


def _variables(raw: bytes) -> Iterator[bytes]:
    """Each variable as a file of its own, but for the opaque ones, at which SciPy gives up."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[126:128])
    if order is None:  # format 4, which has nothing opaque
        yield raw
        return
    at = 128
    while at < len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, at)
        element, at = raw[at : at + 8 + size], at + 8 + size
        head = (
            zlib.decompressobj().decompress(element[8:4096], 64)
            if kind == _COMPRESSED
            else element[:64]
        )
        kind, *_, flags = struct.unpack_from(f"{order}5I", head)
        if kind == _MATRIX and flags & 0xFF != _OPAQUE:
            yield raw[:128] + element


def _fields(path: Path, prefix: str, value: Any, depth: int) -> Iterator[tuple[str, Entry]]:
    names = getattr(getattr(value, "dtype", None), "names", None)
    if not names or depth > DEEPEST:
        yield prefix, Entry(np.size(value), partial(_plain, path, prefix, value), prefix)
        return
    for number, struct_ in enumerate(value.flat, 1):
        for name in names:
            place = f"{prefix}({number})" if value.size > 1 else prefix
            yield from _fields(path, f"{place}/{name}", struct_[name], depth + 1)


def _plain(path: Path, name: str, value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.dtype.kind in "OV":
        raise InputError(
            f"{path}: `{name}` must be a plain array of numbers, not a cell, sparse or other kind."
        )
    return value
