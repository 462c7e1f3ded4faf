"""Read and write measurements. Nothing is ever unpickled."""

from __future__ import annotations

import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from nls_fem.errors import InputError
from nls_fem.instrument.measurements import Measurements
from nls_fem.io.table import read_table
from nls_fem.io.versions import FORMAT_VERSION, require_known
from nls_fem.runtime.memory import GIGABYTE, memory_per_rank
from nls_fem.runtime.parallel import Comm, from_root, on_root
from nls_fem.runtime.text import require_file

type Arrays = dict[str, np.ndarray]
_KEYS = ("points", "times", "flux")
_COPIES = 6  # of the flux that a rank holds while it works on it


def read_measurements(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Measurements:
    """Read an .npz, .h5, .mat or .csv file on rank 0, and share it. Collective."""
    room = memory_per_rank(comm) / _COPIES
    return from_root(comm, lambda: _read(Path(path), room))


def write_measurements(
    path: str | os.PathLike[str], data: Measurements, comm: Comm = MPI.COMM_WORLD
) -> None:
    """Write an .npz file from rank 0. Collective."""
    if Path(path).suffix != ".npz":
        raise InputError(f"{path}: measurements are written as .npz.")
    arrays = {key: getattr(data, key) for key in _KEYS}
    on_root(comm, lambda: np.savez(path, format_version=FORMAT_VERSION, **arrays))


def _read(path: Path, room: float) -> Measurements:
    require_file(path)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: measurements must be an .npz, .h5, .mat or .csv file.")
    try:
        arrays = reader(path, room)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{path}: damaged, or not a {path.suffix} file of numbers ({error})."
        ) from None
    require_known(np.ravel(arrays.pop("format_version", 1)).tolist()[0], path)
    return Measurements(**arrays, name=str(path))


def _names(path: Path, present: Iterable[str]) -> dict[str, str]:
    """The file's own name for each array."""
    present, found = list(present), {}
    for key in (*_KEYS, "format_version"):
        matches = [n for n in present if n == key] or [
            n for n in present if n.rsplit("/", 1)[-1].lower() == key
        ]
        if len(matches) > 1:
            raise InputError(f"{path}: it is unclear which of {matches} is `{key}`.")
        if matches:
            found[key] = matches[0]
        elif key in _KEYS:
            raise InputError(
                f"{path}: has no array `{key}`. It needs {_KEYS} and has {present[:12]}."
            )
    return found


def _require_room(path: Path, size: float, room: float) -> None:
    if size > room:
        raise InputError(
            f"{path}: holds {size / GIGABYTE:.3g} GB; memory allows {room / GIGABYTE:.3g} GB on "
            "each rank. Average neighbouring samples or sensors, or use fewer ranks on a node."
        )


def _read_npz(path: Path, room: float) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        _require_room(path, max((m.file_size for m in archive.infolist()), default=0), room)
    with np.load(path, allow_pickle=False) as file:
        return {key: file[name] for key, name in _names(path, file.files).items()}


def _read_hdf5(path: Path, room: float) -> Arrays:
    import h5py

    arrays = {}
    with h5py.File(path, "r") as file:
        present: list[str] = []
        file.visititems(
            lambda n, item: present.append(n) if isinstance(item, h5py.Dataset) else None
        )
        for key, name in _names(path, present).items():
            _require_room(path, 16 * file[name].size, room)
            values = np.asarray(file[name][()])
            parts = {part[0].lower(): part for part in values.dtype.names or ()}
            if sorted(parts) == ["i", "r"]:
                values = values[parts["r"]] + 1j * values[parts["i"]]
            column_major = path.suffix.lower() == ".mat" or "MATLAB_class" in file[name].attrs
            arrays[key] = values.T if column_major else values
    return arrays


def _read_mat(path: Path, room: float) -> Arrays:
    import h5py
    from scipy.io import loadmat, whosmat

    if h5py.is_hdf5(path):
        return _read_hdf5(path, room)
    listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
    names = _names(path, listed)
    for name in names.values():
        if listed[name][1] in ("cell", "struct", "sparse", "char", "object", "opaque"):
            raise InputError(
                f"{path}: `{name}` must be a plain array of numbers, not {listed[name][1]}."
            )
        _require_room(path, 16 * math.prod(listed[name][0]), room)
    with warnings.catch_warnings(action="error"):
        file = loadmat(path, variable_names=list(names.values()))
    return {key: file[name] for key, name in names.items()}


def _read_csv(path: Path, room: float) -> Arrays:
    _require_room(path, path.stat().st_size / 2, room)
    return read_table(path)


_READERS: dict[str, Callable[[Path, float], Arrays]] = {
    ".npz": _read_npz,
    ".mat": _read_mat,
    **dict.fromkeys((".h5", ".hdf5"), _read_hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt"), _read_csv),
}
