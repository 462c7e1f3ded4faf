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
    file = checked("path", Path, path)
    if file.suffix != ".npz":
        raise InputError(f"{path}: measurements are written as .npz.")
    if data.conditions != Conditions():
        raise InputError(f"{path}: a file holds readings alone. Write them before `taken_with`.")
    content: dict[str, Any]
    if isinstance(data, Frames) and data.are_images:
        content = {"x": data.x, "y": data.y, "times": data.times, "values": data.stack}
        content["saturated"] = data.saturated
    else:
        content = arrays_of(data)

    def write() -> None:
        stamped = ownership.has_members(file, "times")
        ownership.require_replaceable([file], own=[file] if stamped else [])
        with ownership.drafted(file) as draft:
            np.savez(draft, format_version=_version_of(content), **content)

    on_root(comm, write)


def _version_of(content: dict[str, Any]) -> int:
    """The lowest format version whose readers get these arrays right."""
    if content.get("quantity") == "spectrum":
        return SYSTEMS_VERSION
    if "saturated" in content or "wall_values" in content:
        return CAMERA_VERSION
    return PARTS_VERSION if "quantity" in content or "sigma" in content else FIRST_VERSION


def arrays_of(data: Measurements) -> dict[str, Any]:
    """`Measurements`' arguments, without those that have their defaults."""
    content: dict[str, Any] = {"points": data.points, "times": data.times, "flux": data.flux}
    if (data.quantity, data.part) != ("flux", "complex"):
        content |= {"quantity": data.quantity, "part": data.part}
    optional = {"sigma": data.sigma, "wall_values": data.wall_values}
    return content | {key: array for key, array in optional.items() if array is not None}


def _read(path: Path, room: float, kind: dict[str, Any], sensors: Any) -> Measurements:
    require_file(path)
    suffix = path.suffix.lower()
    if suffix not in (*TABLES, *arrays.CONTAINERS):
        images = advice.either("nls_fem.read_images", "[data] frames")
        raise InputError(
            f"{path}: measurements must be an .npz, .h5, .mat or .csv file. Images go in {images}."
        )
    names = sigma = None
    if isinstance(sensors, str | os.PathLike):
        sensors, names, sigma = read_positions(Path(sensors))
    elif sensors is not None:
        sensors = numbers("sensors", sensors, float)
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
