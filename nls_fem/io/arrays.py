"""Find measurements among the named arrays of an .npz, HDF5 or MATLAB file."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.io import containers
from nls_fem.io.axes import in_order
from nls_fem.io.names import SPELLINGS, unit_of, with_parts
from nls_fem.io.versions import require_known
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE

CONTAINERS = {
    ".npz": containers.npz,
    ".mat": containers.matlab,
    **dict.fromkeys(containers.HDF5_SUFFIXES, containers.hdf5),
}
_READINGS = "(?:flux|values)"
_REAL, _IMAGINARY = f"(?:{SPELLINGS['real']}|r)", f"(?:{SPELLINGS['imag']}|i)"


def require_room(path: Path, size: float, room: float) -> None:
    if size > room:
        raise InputError(
            f"{path}: holds {size / GIGABYTE:.3g} GB; memory allows {room / GIGABYTE:.3g} GB on "
            "each rank. Average neighbouring samples or sensors, or use fewer ranks on a node."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a library raises of it. Each has its own errors for damage."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path}: damaged, or not a {path.suffix} file of numbers ({error})."
        ) from None


def read_grid(
    path: Path, name: str, room: float
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The axes x, [y, [z]] and perhaps t, an array with its axes in that order, and notes."""
    with CONTAINERS[path.suffix.lower()](path) as entries:
        shelf = _Shelf(path, entries, room)
        values, labels = shelf.take(name, re.escape(name)), shelf.labels
        axes = shelf.axes("xyz")
        spatial = "".join(axes)
        if np.ndim(np.squeeze(values)) > len(axes):
            axes |= shelf.axes("t")
    if values is None or not axes or not "xyz".startswith(spatial):
        raise InputError(
            f"{path}: needs the arrays x, [y, [z,]] and {name}, and has {list(entries)[:12]}."
        )
    sizes = {k: len(axis) for k, axis in axes.items()}
    return axes, *in_order(path, np.squeeze(values), sizes, labels)


def read_arrays(path: Path, room: float, sensors: np.ndarray | None) -> dict[str, Any]:
    """The arguments of `Measurements`, or with `axes` instead of `points` for frames."""
    with CONTAINERS[path.suffix.lower()](path) as entries:
        shelf = _Shelf(path, entries, room)
        if ours := path.suffix.lower() == ".npz" and "format_version" in entries:
            version = entries["format_version"].load()
            if ours := version.dtype.kind in "iu":  # another program may have a version too
                require_known(version.item(), path)
        flux, labels, home = shelf.readings(), shelf.labels, shelf.taken
        found = {"times": shelf.take("times", SPELLINGS["t"], required=True)}
        found |= {k: a for k in ("points", "wall_values") if (a := shelf.take(k)) is not None}
        for key in ("sigma", "quantity", "part", *["saturated"] * ours):
            if (values := shelf.take_beside(home, key)) is not None:
                found[key] = _word(values) if key in ("quantity", "part") else values
        axes = {} if "points" in found else shelf.axes(["kx", "ky", "kz"]) or shelf.axes("xyz")
    if sensors is not None:
        if "points" in found:
            raise InputError(f"{path}: has its own `points`, so it needs no file of sensors.")
        found["points"], axes = sensors, {}

    sizes = {"t": np.size(found["times"])} | {name: len(axis) for name, axis in axes.items()}
    # Equally long x and y may be the coordinates of sensors, and not the axes of a grid.
    table, spectral = tuple(sizes.values())[:2], "k" in "".join(axes)
    as_table = flux.ndim <= 2 or _paired(flux, 2).shape in (table, table[::-1])
    of_points = len({len(axis) for axis in axes.values()}) == 1 and as_table and not spectral
    if axes and not of_points:
        flux = _paired(flux, len(sizes))
        flux = flux[None] if flux.ndim == len(axes) and sizes["t"] == 1 else flux
        if np.shape(found.get("sigma", 0)) == flux.shape:
            found["sigma"] = in_order(path, found["sigma"], sizes, labels)[0]
        flux, notes = in_order(path, flux, sizes, labels)
        found |= {"axes": axes, "remarks": [] if ours else notes}
    else:
        flux = _paired(flux, 2)
        if of_points:
            found["points"] = np.column_stack(list(axes.values()))
        if "points" not in found:
            raise shelf.lacking("points")
        if flux.ndim == len(labels) == 2 and re.fullmatch(SPELLINGS["t"], labels[1].lower()):
            flux = flux.T
    found["remarks"] = [*found.get("remarks", []), *shelf.remarks]
    return _as_far_as_written(path, found | {"flux": flux})


def _as_far_as_written(path: Path, found: dict[str, Any]) -> dict[str, Any]:
    """Without the room that a logger has left at the end, where its times are zero or missing."""
    times, flux = np.ravel(found["times"]), found["flux"]
    if times.dtype.kind not in "iuf" or flux.shape[:1] != times.shape:
        return found
    count = len(np.trim_zeros(np.nan_to_num(times), "b"))
    if (
        count == len(times)
        or count < 2
        or not np.all(np.diff(times[:count]) > 0)
        or times[count - 1] < 0
    ):
        return found
    cut = {
        k: a[:count]
        for k in ("flux", "sigma", "wall_values")
        if np.shape(a := found.get(k, 0)) == flux.shape
    }
    note = f"{path.name}: its last {len(times) - count} rows have no time, and were left out."
    return found | cut | {"times": times[:count], "remarks": [*found["remarks"], note]}


class _Shelf:
    """A file's arrays, known by the ends of their paths in any letter case."""

    def __init__(self, path: Path, entries: dict[str, containers.Entry], room: float) -> None:
        self.path = path
        self.room = room
        self.remarks = list[str]()
        self.taken = ""
        lowered = [name.lower() for name in entries]
        self.entries = {
            name if new == old else new: entry
            for (name, entry), old, new in zip(
                entries.items(), lowered, with_parts(lowered), strict=True
            )
        }

    @property
    def labels(self) -> tuple[str, ...]:
        """Those of the axes of the array that was taken last."""
        return self.entries[self.taken].labels if self.taken else ()

    def take(self, key: str, pattern: str = "", required: bool = False) -> Any:
        """The array of that name, or else the one that fits the pattern, or None."""
        arrays = [name for name, entry in self.entries.items() if not entry.is_attribute]
        names = (
            [name for name in arrays if name == key]
            or _ending(arrays, key)
            or _ending(arrays, pattern)
        )
        if not names and key in ("points", "times"):
            names = _ending(self.entries, key)
        if not names and required:
            raise self.lacking(key)
        return self._load(key, names)

    def axes(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Those of some axes that the file has."""
        found = {name: self.take(name, SPELLINGS.get(name, "")) for name in names}
        return {name: np.ravel(axis) for name, axis in found.items() if axis is not None}

    def take_beside(self, readings: str, key: str) -> Any:
        """What describes the readings: their attribute, or an array in their group or above it."""
        names = _ending(self.entries, key)
        homes = {name: name[: -len(key)] for name in names}
        near = [name for name in names if f"{readings}/".startswith(homes[name])]
        if far := [name for name in names if name not in near]:
            self.remarks.append(
                f"{self.path.name}: {far[0]} is not beside the readings, and was ignored."
            )
        return self._load(key, sorted(near, key=len)[-1:])

    def _load(self, key: str, names: list[str]) -> Any:
        if len({self.entries[name].identity for name in names}) > 1:
            raise InputError(f"{self.path}: it is unclear which of {names} is `{key}`.")
        if not names:
            return None
        self.taken = names[0]
        require_room(self.path, 16 * self.entries[names[0]].size, self.room)
        return self.entries[names[0]].load()

    def readings(self) -> np.ndarray:
        """One array, or two for the real and the imaginary parts, or for amplitude and phase."""
        whole = self.take("flux", _READINGS)
        if whole is not None and self._unit() == "db":
            raise InputError(f"{self.path}: {self.taken} is in decibels. Convert it to be linear.")
        real, imaginary = (
            self.take(f"flux_{key}", f"{_READINGS}[_./ -]?{word}|{word}[_ -]?{_READINGS}|{alone}")
            for key, word, alone in [
                ("real", _REAL, SPELLINGS["real"]),
                ("imag", _IMAGINARY, SPELLINGS["imag"]),
            ]
        )
        if whole is not None and (imaginary is None or np.iscomplexobj(whole)):
            return whole
        real = whole if real is None else real
        if real is not None and imaginary is not None:
            return self._combined(real, imaginary, lambda a, b: a + 1j * b)
        of_readings = f"(?:{_READINGS}[_./ -]?)?"
        amplitude = self.take("amplitude", of_readings + SPELLINGS["amplitude"])
        if amplitude is not None:
            units = [self._unit()]
            phase = self.take("phase", of_readings + r"phase[_ -]?(?:deg|rad)?(?:rees|ians)?")
            if phase is not None:
                units.append(self._unit())
                return self._combined(amplitude, phase, partial(from_polar, self.path, units))
        if real is None:
            raise self.lacking("flux")
        return real

    def _unit(self) -> str:
        """That of the array that was taken last, from its attribute or else from its name."""
        stated = _ending(self.entries, f"{re.escape(self.taken)}/units?")
        return unit_of(_word(self.entries[stated[0]].load()) if stated else self.taken)

    def lacking(self, key: str) -> InputError:
        return InputError(
            f"{self.path}: has no array `{key}`. It needs `points`, `times` and `flux` or "
            f"`values`, and has {list(self.entries)[:12]}."
        )

    def _combined(
        self, first: np.ndarray, second: np.ndarray, combine: Callable[..., np.ndarray]
    ) -> np.ndarray:
        if first.shape != second.shape or {first.dtype.kind, second.dtype.kind} - set("iuf"):
            raise InputError(
                f"{self.path}: the readings' two parts must be real and of one shape, not "
                f"{first.shape} and {second.shape}."
            )
        return combine(first.astype(float), second.astype(float))


def _ending(names: Iterable[str], pattern: str) -> list[str]:
    ending = re.compile(rf"(?:.*/)?(?:{pattern})", re.IGNORECASE)
    return [name for name in names if pattern and ending.fullmatch(name)]


def from_polar(
    path: Path, units: list[str], amplitude: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """Complex readings from two parts with their units. A phase without one must fit radians."""
    unit = units[1]
    if units[0] == "db":
        amplitude = 10 ** (amplitude / 20)
    if not unit and np.nanmax(np.abs(phase), initial=0) > 2 * np.pi + 1e-3:
        raise InputError(
            f"{path}: the phase goes beyond 2π, so it may be in degrees. Call it phase_deg or "
            "phase_rad."
        )
    if np.nanmedian(amplitude) < 0:
        raise InputError(
            f"{path}: the amplitude is mostly negative. If it is in decibels, convert it."
        )
    return amplitude * np.exp(1j * (np.radians(phase) if unit == "deg" else phase))


def _paired(flux: np.ndarray, axes: int) -> np.ndarray:
    """Complex readings, if there is one axis more, for the real and the imaginary part."""
    if flux.ndim == axes + 1 and flux.dtype.kind in "iuf":
        for axis in (-1, 0):  # a column-major program's last axis is the first
            if flux.shape[axis] == 2:
                return flux.take(0, axis) + 1j * flux.take(1, axis)
    return flux


def _word(values: np.ndarray) -> str:
    """A short text, as any of the formats stores one."""
    items: Iterable[Any] = np.ravel(values).tolist()
    parts = (
        chr(i) if isinstance(i, int) else i.decode() if isinstance(i, bytes) else i for i in items
    )
    return "".join(map(str, parts)).strip().lower()
