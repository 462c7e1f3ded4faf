"""Read and write measurements. Nothing is ever unpickled."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from nls_fem.instrument.frames import Frames
from nls_fem.instrument.measurements import Conditions, Measurements, numbers
from nls_fem.io import arrays, ownership
from nls_fem.io.table import read_positions, read_table
from nls_fem.io.versions import CAMERA_VERSION, FIRST_VERSION, PARTS_VERSION, SYSTEMS_VERSION
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import Comm, from_root, on_root
from nls_fem.runtime.text import require_file
from nls_fem.settings.values import Measured, Part, checked, require_type

_COPIES = 6  # of the readings that a rank holds while it works on them
TABLES = (".csv", ".tsv", ".txt", ".dat", ".lvm")


def read_measurements(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    *,
    quantity: str | None = None,
    part: str | None = None,
    sensors: str | os.PathLike[str] | ArrayLike | None = None,
) -> Measurements:
    """Read an .npz, .h5, .mat or .csv file on rank 0, and share it. Collective.

    Args:
        path: The file.
        comm: The ranks that get the data.
        quantity: "flux", "field" or "spectrum", if the file does not say. Frames are of the
            field, unless their axes are kx, ky and kz.
        part: "complex", "real" or "intensity", if the file does not say.
        sensors: The positions, or a table of them, for a file that has none.
    """
    file = checked("path", Path, path)
    room = memory_per_rank(comm) / _COPIES
    kind = {
        "quantity": checked("quantity", Measured | None, quantity),
        "part": checked("part", Part | None, part),
    }
    return from_root(comm, lambda: _read(file, room, kind, sensors))


def write_measurements(
    path: str | os.PathLike[str], data: Measurements, comm: Comm = MPI.COMM_WORLD
) -> None:
    """Write an .npz file from rank 0. It replaces only one that it wrote. Collective."""
    require_type("data", data, Measurements, "Of a simulation, take `simulation.measurements`.")
    if checked("path", Path, path).suffix != ".npz":
        raise InputError(f"{path}: measurements are written as .npz.")
    if data.conditions != Conditions():
        raise InputError(f"{path}: a file holds readings alone. Write them before `taken_with`.")
    content = {} if isinstance(data, Frames) and data.are_images else arrays_of(data)
    version = FIRST_VERSION if len(content) == 3 else PARTS_VERSION
    version = CAMERA_VERSION if "wall_values" in content else version
    version = SYSTEMS_VERSION if data.quantity == "spectrum" else version
    if isinstance(data, Frames) and data.are_images:
        content = {"x": data.x, "y": data.y, "times": data.times, "values": data.stack}
        content = content | {"saturated": data.saturated}
        version = CAMERA_VERSION

    def write(file: Path) -> None:
        stamped = ownership.has_members(file, "times")
        ownership.require_replaceable([file], own=[file] if stamped else [])
        with ownership.drafted(file) as draft:
            np.savez(draft, format_version=version, **content)

    on_root(comm, lambda: write(Path(path)))


def arrays_of(data: Measurements) -> dict[str, Any]:
    """`Measurements`' arguments, without those that have their defaults."""
    content: dict[str, Any] = {"points": data.points, "times": data.times, "flux": data.flux}
    if (data.quantity, data.part) != ("flux", "complex"):
        content |= {"quantity": data.quantity, "part": data.part}
    return content | {k: v for k in ("sigma", "wall_values") if (v := getattr(data, k)) is not None}


def _read(path: Path, room: float, kind: dict[str, Any], sensors: Any) -> Measurements:
    require_file(path)
    suffix, names = path.suffix.lower(), None
    if suffix not in (*TABLES, *arrays.CONTAINERS):
        images = advice.either("nls_fem.read_images", "[data] frames")
        raise InputError(
            f"{path}: measurements must be an .npz, .h5, .mat or .csv file. Images go in {images}."
        )
    if isinstance(sensors, str | os.PathLike):
        sensors, names, sigma = read_positions(Path(sensors))
    else:
        sensors = None if sensors is None else numbers("sensors", sensors, float)
        sigma = None
    with arrays.reading(path):
        if suffix in TABLES:
            arrays.require_room(path, path.stat().st_size / 2, room)
            found = read_table(path, sensors, names, kind["quantity"] in ("field", "spectrum"))
        else:
            found = arrays.read_arrays(path, room, sensors)
    for key, given in kind.items():
        if given and found.setdefault(key, given) != given:
            setting = advice.setting("read_measurements", "data", key, given)
            raise InputError(f"{path}: its {key} is {found[key]!r}, against {setting}.")
    if sigma is not None:
        found.setdefault("sigma", sigma)
    notes = found.pop("notes", [])
    remarks = found.pop("remarks", [])
    data = _frames(path, found) if "axes" in found else Measurements(**found, name=str(path))
    return data._changed(notes=(*notes, *data.notes), remarks=(*remarks, *data.remarks))


def _frames(path: Path, found: dict[str, Any]) -> Measurements:
    axes = found.pop("axes")
    shown = "spectrum" if "k" in "".join(axes) else "field"
    quantity = found.pop("quantity", shown)
    if quantity == "spectrum":
        axes = {f"k{name[-1]}": axis for name, axis in axes.items()}
    elif quantity != shown:
        raise InputError(f"{path}: holds frames, which show the {shown}, not a {quantity}.")
    found.setdefault("part", "complex" if np.iscomplexobj(found["flux"]) else "intensity")
    return Frames(axes, values=found.pop("flux"), name=str(path), **found)
