"""Files of named arrays, each as a flat mapping from paths to arrays that are loaded on demand."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.runtime.errors import InputError

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
DEEPEST = 8  # groups or structs within each other
_MATRIX, _COMPRESSED = 14, 15  # two types of element in a MAT 5 file
_OPAQUE = 17  # its class of array for objects
_HEADER = 128  # the bytes before its first element


@dataclass(frozen=True)
class Entry:
    size: int  # in numbers
    load: Callable[[], np.ndarray]
    identity: Hashable  # the same for two links to one array
    labels: tuple[str, ...] = ()  # of its axes
    is_attribute: bool = False
    files: Sequence[Path] = ()  # that hold its numbers, if they may be others


@contextmanager
def npz(path: Path) -> Iterator[dict[str, Entry]]:
    with zipfile.ZipFile(path) as archive:
        sizes = {
            name.removesuffix(".npy"): _numbers_in(archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    with np.load(path, allow_pickle=False) as file:
        yield {name: Entry(n, partial(file.__getitem__, name), name) for name, n in sizes.items()}


def _numbers_in(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            return math.prod(np.lib.format.read_array_header_1_0(member)[0])
        return math.prod(np.lib.format.read_array_header_2_0(member)[0])


@contextmanager
def hdf5(path: Path) -> Iterator[dict[str, Entry]]:
    """Links are followed. A file that a logger still has open is read as it stands."""
    import h5py

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Entry]]:
        yield from _attributes(group, prefix)
        for name in group:
            item = group.get(name)  # None at the end of a broken link
            if isinstance(item, h5py.Dataset):
                column_major = path.suffix.lower() == ".mat" or "MATLAB_class" in item.attrs
                labels = _labels(item)[::-1] if column_major else _labels(item)
                load = partial(_dataset, item, column_major)
                if item.attrs.get("MATLAB_class") == b"string":
                    load = partial(_refuse_object, path, name)
                yield from _attributes(item, f"{prefix}{name}/")
                files = [Path(item.file.filename), *(file for file, _ in _sources(item))]
                yield prefix + name, Entry(item.size or 0, load, item.id, labels, files=files)
            elif isinstance(item, h5py.Group) and item not in above:
                is_matlabs_own = name.startswith("#")
                if len(above) < DEEPEST and not is_matlabs_own:
                    yield from walk(item, f"{prefix}{name}/", (*above, item))

    with _opened(path) as file:
        yield dict(walk(file, "", (file,)))


def _opened(path: Path) -> Any:
    import h5py

    with suppress(OSError):
        return h5py.File(path, "r", locking=False)
    with suppress(OSError):
        return h5py.File(path, "r")  # if this process has it open, the locking must agree
    return h5py.File(path, "r", locking=False, swmr=True)


def _attributes(item: Any, prefix: str) -> Iterator[tuple[str, Entry]]:
    for name in item.attrs:
        load = partial(lambda key: np.asarray(item.attrs[key]), name)
        yield prefix + name, Entry(1, load, prefix + name, is_attribute=True)


def _labels(dataset: Any) -> tuple[str, ...]:
    """Each axis's label, or else the name of the dimension scale that is attached to it."""
    return tuple(
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
        for axis in dataset.dims
    )


def _dataset(dataset: Any, column_major: bool) -> np.ndarray:
    _require_sources(dataset)
    values = np.asarray(dataset[()])
    gaps = _gaps(dataset, values)
    parts = {part[0].lower(): part for part in values.dtype.names or ()}
    if sorted(parts) == ["i", "r"]:
        values = values[parts["r"]] + 1j * values[parts["i"]]
    if values.dtype.kind in "iufc":
        stated = dataset.attrs
        if {"scale_factor", "add_offset"} & set(stated):  # netCDF's packing
            values = values * stated.get("scale_factor", 1.0) + stated.get("add_offset", 0.0)
        values = np.where(gaps, np.nan, values) if gaps.any() else values
    return values.T if column_major else values


def _gaps(dataset: Any, values: np.ndarray) -> np.ndarray:
    """A mask of the entries that were never written, or that the file marks as missing."""
    gaps = np.zeros(dataset.shape, bool)
    if dataset.chunks:
        corners: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        gaps[...] = True
        for corner in corners:
            gaps[tuple(map(slice, corner, np.add(corner, dataset.chunks)))] = False
    if values.dtype.kind not in "iufc":
        return gaps
    stated = dataset.attrs
    marks = [stated[key] for key in ("_FillValue", "missing_value") if key in stated]
    if dataset.fillvalue:  # by default it is 0, which is also a reading
        marks.append(dataset.fillvalue)
    for mark in marks:
        gaps |= np.isin(values, np.asarray(mark).astype(values.dtype))
    valid = stated.get("valid_min", -np.inf), stated.get("valid_max", np.inf)
    low, high = stated.get("valid_range", valid)
    return gaps | (values.real < low) | (values.real > high)


def _sources(dataset: Any) -> list[tuple[Path, str]]:
    """The file and the name of each part of a virtual dataset."""
    own = Path(dataset.file.filename)
    found = []
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = Path(own.name if source.file_name == "." else source.file_name)
        places = own.parent / name, own.parent / name.name, name  # as HDF5 searches
        found.append((next(filter(Path.is_file, places), name), source.dset_name))
    return found


def _require_sources(dataset: Any) -> None:
    """HDF5 would read a part whose source is lost as the fill value."""
    for file, name in _sources(dataset):
        if file.is_file():
            with _opened(file) as source:
                if name in source:
                    continue
        raise InputError(
            f"{dataset.file.filename}: a part of {dataset.name} is {name} in {file}, which is lost."
        )


def linked_files(path: Path) -> list[Path]:
    """The other files that hold arrays of an HDF5 file. A file of another kind has none."""
    if path.suffix.lower() in (".mat", *HDF5_SUFFIXES):
        with suppress(OSError), hdf5(path) as entries:
            return sorted({file for entry in entries.values() for file in entry.files} - {path})
    return []


def _refuse_object(path: Path, name: str) -> np.ndarray:
    raise InputError(
        f"{path}: `{name}` is a MATLAB object, such as a string in double quotes, which only "
        "MATLAB can read. Save text in single quotes, and numbers as a plain array."
    )


@contextmanager
def matlab(path: Path) -> Iterator[dict[str, Entry]]:
    """Structs are opened, however nested. Objects, such as dates, are an error only if needed."""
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
        if isinstance(variable, str):
            entries[variable] = Entry(1, partial(_refuse_object, path, variable), variable)
            continue
        for name, shape, kind in whosmat(io.BytesIO(variable)):
            if kind == "struct":
                entries |= dict(_fields(path, name, load(variable, name), 0))
            else:
                entries[name] = Entry(math.prod(shape), partial(plain, variable, name), name)
    yield entries


def _variables(raw: bytes) -> Iterator[bytes | str]:
    """Each variable as a file of its own. Of an object, at which SciPy gives up, the name."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[_HEADER - 2 : _HEADER])
    if order is None:  # format 4, which has nothing opaque
        yield raw
        return
    at = _HEADER
    while at < len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, at)
        head = element = raw[at : at + 8 + size]
        at += 8 + size
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(element[8:4096], 128)
        kind, *_, flags = struct.unpack_from(f"{order}5I", head)
        if kind == _MATRIX and flags & 0xFF != _OPAQUE:
            yield raw[:_HEADER] + element
        elif kind == _MATRIX and len(head) >= 32:
            tag, length = struct.unpack_from(f"{order}II", head, 24)
            short = tag >> 16  # a short name has its length within the tag
            name = head[28 : 28 + short] if short else head[32:128][:length]
            yield name.decode(errors="replace")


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
