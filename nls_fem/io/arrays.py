"""Find measurements among the named arrays of an .npz, HDF5 or MATLAB file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.io import containers
from nls_fem.io.names import SPELLINGS, meaning, unit_of, with_parts
from nls_fem.io.versions import require_known
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE

CONTAINERS = {
    ".npz": containers.npz,
    ".mat": containers.matlab,
    **dict.fromkeys(containers.HDF5_SUFFIXES, containers.hdf5),
}
BYTES_PER_NUMBER = 16  # as a complex number
LARGEST_RADIANS = 2 * np.pi + 1e-3  # a larger phase without a unit may be in degrees
_READINGS = "(?:flux|values)"
_OF_READINGS = f"(?:{_READINGS}[_./ -]?)?"
_PHASE = "phase[_ -]?(?:deg|rad)?(?:rees|ians)?"
_OPTIONAL = ("points", "wall_values")
_DESCRIBING = ("sigma", "quantity", "part")  # these count only if they lie beside the readings


def require_room(path: Path, size: float, room: float) -> None:
    if size > room:
        raise InputError(
            f"{path}: holds {size / GIGABYTE:.3g} GB; memory allows {room / GIGABYTE:.3g} GB on "
            "each rank. Average neighbouring samples or sensors, or use fewer ranks on a node."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any library's error about a damaged file into an `InputError` that names the file."""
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
        file = _NamedArrays(path, entries, room)
        source = file.find(name, re.escape(name))
        values = np.squeeze(file.load(source))
        axes = file.axes("xyz")
        spatial = "".join(axes)
        if values.ndim > len(axes):
            axes |= file.axes("t")
    if not source or not axes or not "xyz".startswith(spatial):
        raise InputError(
            f"{path}: needs the arrays x, [y, [z,]] and {name}, and has {list(entries)[:12]}."
        )
    sizes = {k: len(axis) for k, axis in axes.items()}
    values, notes = _in_order(path, values, sizes, file.entries[source].labels)
    return axes, values, notes


def read_arrays(path: Path, room: float, sensors: np.ndarray | None) -> dict[str, Any]:
    """The arguments of `Measurements`, or with `axes` instead of `points` for frames."""
    with CONTAINERS[path.suffix.lower()](path) as entries:
        file = _NamedArrays(path, entries, room)
        ours = False
        if path.suffix.lower() == ".npz" and "format_version" in entries:
            version = entries["format_version"].load()
            ours = version.dtype.kind in "iu"  # another program may have a version too
            if ours:
                require_known(version.item(), path)
        flux, source = file.readings()
        found = {"times": file.load(file.find("times", SPELLINGS["t"]))}
        if found["times"] is None:
            raise file.lacking("times")
        found |= {key: file.load(name) for key in _OPTIONAL if (name := file.find(key))}
        for key in (*_DESCRIBING, "saturated") if ours else _DESCRIBING:
            if name := file.find_beside(source, key):
                values = file.load(name)
                found[key] = _word(values) if key in ("quantity", "part") else values
        axes = {} if "points" in found else file.axes(["kx", "ky", "kz"]) or file.axes("xyz")
    if sensors is not None:
        if "points" in found:
            raise InputError(f"{path}: has its own `points`, so it needs no file of sensors.")
        found["points"] = sensors
        axes = {}

    labels = file.entries[source].labels
    sizes = {"t": np.size(found["times"])} | {name: len(axis) for name, axis in axes.items()}
    found["remarks"] = file.remarks
    if axes and not _are_sensors(sizes, flux):
        flux = _paired(flux, len(sizes))
        if flux.ndim == len(axes) and sizes["t"] == 1:
            flux = flux[None]
        if np.shape(found.get("sigma", 0)) == flux.shape:
            found["sigma"], _ = _in_order(path, found["sigma"], sizes, labels)
        flux, notes = _in_order(path, flux, sizes, labels)
        found["axes"] = axes
        if not ours:
            found["remarks"] = notes + file.remarks
    else:
        flux = _paired(flux, 2)
        if axes:
            found["points"] = np.column_stack(list(axes.values()))
        if "points" not in found:
            raise file.lacking("points")
        if flux.ndim == 2 and len(labels) == 2 and re.fullmatch(SPELLINGS["t"], labels[1].lower()):
            flux = flux.T
    return _as_far_as_written(path, found | {"flux": flux})


def _are_sensors(sizes: dict[str, int], flux: np.ndarray) -> bool:
    """Whether equally long x, y and z are the coordinates of sensors, and not a grid's axes."""
    times, *lengths = sizes.values()
    if len(set(lengths)) > 1 or "k" in "".join(sizes):
        return False
    return flux.ndim <= 2 or _paired(flux, 2).shape in ((times, lengths[0]), (lengths[0], times))


def _in_order(
    path: Path, array: np.ndarray, sizes: Mapping[str, int], labels: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """The array with its axes in the order of `sizes`, and a note if that order was assumed.

    The file's `labels` of the axes decide first, and then their lengths. Of the orders that are
    left, the one nearest to that of `sizes` is taken.
    """
    names = list(sizes)
    meanings = [meaning(label.lower()) for label in labels] if len(labels) == array.ndim else []
    labelled = {axis: name for axis, name in enumerate(meanings) if name in names}
    orders = [
        order
        for order in itertools.permutations(range(array.ndim))
        if [array.shape[axis] for axis in order] == list(sizes.values())
        and all(names[order.index(axis)] == name for axis, name in labelled.items())
    ]
    if not orders:
        stated = f" and the axes {list(labels)}" if any(labels) else ""
        raise InputError(
            f"{path}: the values have the shape {array.shape}{stated}, which is not "
            f"{' × '.join(names)}, {tuple(sizes.values())}, in any order."
        )
    assumed = " × ".join(names[k] for k in np.argsort(orders[0]))
    note = (
        f"{path.name}: some axes are equally long, so the values were taken as {assumed}. If they "
        "are stored in another order, transpose them, or the result is a mirror image."
    )
    return array.transpose(orders[0]), [note] if len(orders) > 1 else []


def _as_far_as_written(path: Path, found: dict[str, Any]) -> dict[str, Any]:
    """Without the room that a logger has left at the end, where its times are zero or missing."""
    times, flux = np.ravel(found["times"]), found["flux"]
    if times.dtype.kind not in "iuf" or flux.shape[:1] != times.shape:
        return found
    count = len(np.trim_zeros(np.nan_to_num(times), "b"))
    written = times[:count]
    if not (2 <= count < len(times) and np.all(np.diff(written) > 0) and written[-1] >= 0):
        return found
    for key in ("flux", "sigma", "wall_values"):
        if np.shape(found.get(key, 0)) == flux.shape:
            found[key] = found[key][:count]
    note = f"{path.name}: its last {len(times) - count} rows have no time, and were left out."
    return found | {"times": written, "remarks": [*found["remarks"], note]}


class _NamedArrays:
    """A file's arrays, known by the ends of their paths in any letter case."""

    def __init__(self, path: Path, entries: dict[str, containers.Entry], room: float) -> None:
        self.path, self.room = path, room
        self.remarks: list[str] = []
        self.entries: dict[str, containers.Entry] = {}
        renamed = with_parts([name.lower() for name in entries])
        for name, new_name in zip(entries, renamed, strict=True):
            self.entries[name if new_name == name.lower() else new_name] = entries[name]

    def find(self, key: str, pattern: str = "") -> str:
        """The path of the array of that name, or else of one that fits the pattern, or else ""."""
        arrays = [name for name, entry in self.entries.items() if not entry.is_attribute]
        if key in arrays:
            return key
        names = _ending(arrays, key) or _ending(arrays, pattern)
        if not names and key in ("points", "times"):  # these may also be attributes
            names = _ending(self.entries, key)
        if len({self.entries[name].identity for name in names}) > 1:
            raise InputError(f"{self.path}: it is unclear which of {names} is `{key}`.")
        return names[0] if names else ""

    def find_beside(self, readings: str, key: str) -> str:
        """What describes the readings: their attribute, or an array in their group or above it."""
        names = _ending(self.entries, key)
        near = [name for name in names if f"{readings}/".startswith(name[: -len(key)])]
        if far := [name for name in names if name not in near]:
            self.remarks.append(
                f"{self.path.name}: {far[0]} is not beside the readings, and was ignored."
            )
        return max(reversed(near), key=len, default="")

    def load(self, name: str) -> Any:
        """The array at a path that was found, or None if none was."""
        if not name:
            return None
        require_room(self.path, BYTES_PER_NUMBER * self.entries[name].size, self.room)
        return self.entries[name].load()

    def axes(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Those of some axes that the file has."""
        found = {axis: self.find(axis, SPELLINGS.get(axis, "")) for axis in names}
        return {axis: np.ravel(self.load(name)) for axis, name in found.items() if name}

    def readings(self) -> tuple[np.ndarray, str]:
        """The readings, from one array or from two parts, and the path of their last array."""
        whole = self.find("flux", _READINGS)
        values = self.load(whole)
        if whole and self._unit(whole) == "db":
            raise InputError(f"{self.path}: {whole} is in decibels. Convert it to be linear.")
        real = self._find_part("real")
        imaginary = self._find_part("imag")
        if whole and (not imaginary or np.iscomplexobj(values)):
            return values, whole
        real = real or whole
        if real and imaginary:
            first, second = self._load_parts(real, imaginary)
            return first + 1j * second, imaginary
        amplitude = self.find("amplitude", _OF_READINGS + SPELLINGS["amplitude"])
        if amplitude and (phase := self.find("phase", _OF_READINGS + _PHASE)):
            units = [self._unit(amplitude), self._unit(phase)]
            return from_polar(self.path, units, *self._load_parts(amplitude, phase)), phase
        if not real:
            raise self.lacking("flux")
        return self.load(real), real

    def _find_part(self, part: str) -> str:
        """The real or the imaginary part, called for example re, flux_r or real_flux."""
        alone = SPELLINGS[part]
        word = f"(?:{alone}|{part[0]})"
        pattern = f"{_READINGS}[_./ -]?{word}|{word}[_ -]?{_READINGS}|{alone}"
        return self.find(f"flux_{part}", pattern)

    def _load_parts(self, *names: str) -> tuple[np.ndarray, np.ndarray]:
        first, second = map(self.load, names)
        if first.shape != second.shape or {first.dtype.kind, second.dtype.kind} - set("iuf"):
            raise InputError(
                f"{self.path}: the readings' two parts must be real and of one shape, not "
                f"{first.shape} and {second.shape}."
            )
        return first.astype(float), second.astype(float)

    def _unit(self, name: str) -> str:
        """An array's unit, from its attribute or else from its name."""
        stated = _ending(self.entries, f"{re.escape(name)}/units?")
        return unit_of(_word(self.entries[stated[0]].load()) if stated else name)

    def lacking(self, key: str) -> InputError:
        return InputError(
            f"{self.path}: has no array `{key}`. It needs `points`, `times` and `flux` or "
            f"`values`, and has {list(self.entries)[:12]}."
        )


def _ending(names: Iterable[str], pattern: str) -> list[str]:
    ending = re.compile(rf"(?:.*/)?(?:{pattern})", re.IGNORECASE)
    return [name for name in names if pattern and ending.fullmatch(name)]


def from_polar(
    path: Path, units: list[str], amplitude: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """Complex readings from two parts with their units. A phase without one must fit radians."""
    amplitude_unit, phase_unit = units
    if amplitude_unit == "db":
        amplitude = 10 ** (amplitude / 20)
    if not phase_unit and np.nanmax(np.abs(phase), initial=0) > LARGEST_RADIANS:
        raise InputError(
            f"{path}: the phase goes beyond 2π, so it may be in degrees. Call it phase_deg or "
            "phase_rad."
        )
    if np.nanmedian(amplitude) < 0:
        raise InputError(
            f"{path}: the amplitude is mostly negative. If it is in decibels, convert it."
        )
    return amplitude * np.exp(1j * (np.radians(phase) if phase_unit == "deg" else phase))


def _paired(flux: np.ndarray, axes: int) -> np.ndarray:
    """Complex readings, if there is one axis more, for the real and the imaginary part."""
    if flux.ndim == axes + 1 and flux.dtype.kind in "iuf":
        for axis in (-1, 0):  # a column-major program's last axis is the first
            if flux.shape[axis] == 2:
                return flux.take(0, axis) + 1j * flux.take(1, axis)
    return flux


def _word(values: np.ndarray) -> str:
    """A short text, which a format may store as character codes, bytes or strings."""
    text = ""
    for item in np.ravel(values).tolist():
        if isinstance(item, int):
            item = chr(item)
        text += item.decode() if isinstance(item, bytes) else str(item)
    return text.strip().lower()
