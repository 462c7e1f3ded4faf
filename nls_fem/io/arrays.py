"""Find measurements among the named arrays of an .npz, HDF5 or MATLAB file."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.errors import InputError
from nls_fem.io import containers
from nls_fem.runtime.memory import GIGABYTE

CONTAINERS = {
    ".npz": containers.npz,
    ".mat": containers.matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), containers.hdf5),
}
_READINGS = "(?:flux|values)"
_REAL, _IMAGINARY = "(?:real|re|r)", "(?:imaginary|imag|im|i)"


def require_room(path: Path, size: float, room: float) -> None:
    if size > room:
        raise InputError(
            f"{path}: holds {size / GIGABYTE:.3g} GB; memory allows {room / GIGABYTE:.3g} GB on "
            "each rank. Average neighbouring samples or sensors, or use fewer ranks on a node."
        )


def read_arrays(path: Path, room: float, sensors: np.ndarray | None) -> dict[str, Any]:
    """The arguments of `Measurements`, or with `x` and `y` instead of `points` for frames."""
    with CONTAINERS[path.suffix.lower()](path) as entries:
        shelf = _Shelf(path, entries, room)
        found = {
            "times": shelf.take("times", "(?:times?|t)", required=True),
            "flux": shelf.readings(),
        }
        for key in ("points", "sigma", "format_version", "quantity", "part"):
            if (values := shelf.take(key)) is not None:
                found[key] = values
        if "format_version" in found and "saturated" in entries:  # a camera's images
            found["saturated"] = shelf.take("saturated")
        axes = [] if "points" in found else [a for k in "xyz" if (a := shelf.take(k)) is not None]
    for key in ("quantity", "part"):
        if key in found:
            found[key] = _word(found[key])
    if sensors is not None:
        if "points" in found:
            raise InputError(f"{path}: has its own `points`, so it needs no file of sensors.")
        found["points"], axes = sensors, []
    flux, sizes = found["flux"], [np.size(a) for a in (found["times"], *axes)]
    if (
        len(axes) == 2
        and flux.shape[:3] == tuple(sizes)
        and not (flux.ndim == 3 and sizes[1:] == [2, 2])
    ):
        return found | {"flux": _paired(flux, 3), "x": axes[0], "y": axes[1]}
    if axes and len(set(sizes[1:])) == 1 and _paired(flux, 2).ndim <= 2:
        found["points"] = np.column_stack([np.ravel(a) for a in axes])
    elif len(axes) == 2:
        raise InputError(
            f"{path}: the frames have the shape {flux.shape}, not times × x × y, {tuple(sizes)}."
        )
    if "points" not in found:
        raise shelf.lacking("points")
    return found | {"flux": _paired(flux, 2)}


class _Shelf:
    """A file's arrays, known by the ends of their paths in any letter case."""

    def __init__(self, path: Path, entries: dict[str, containers.Entry], room: float) -> None:
        self.path, self.entries, self.room = path, entries, room

    def take(self, key: str, pattern: str = "", required: bool = False) -> Any:
        """The array of that name, or else the one that fits the pattern, or None."""
        names = (
            [name for name in self.entries if name == key]
            or self._ending(key)
            or self._ending(pattern)
        )
        if len({self.entries[name].identity for name in names}) > 1:
            raise InputError(f"{self.path}: it is unclear which of {names} is `{key}`.")
        if not names:
            if required:
                raise self.lacking(key)
            return None
        require_room(self.path, 16 * self.entries[names[0]].size, self.room)
        return self.entries[names[0]].load()

    def readings(self) -> np.ndarray:
        """One array, or two for the real and the imaginary parts, or for amplitude and phase."""
        whole = self.take("flux", _READINGS)
        real, imaginary = (
            self.take(f"flux_{key}", f"{_READINGS}[_./ -]?{word}|{word}[_ -]?{_READINGS}|{alone}")
            for key, word, alone in [
                ("real", _REAL, "real|re"),
                ("imag", _IMAGINARY, "imaginary|imag|im"),
            ]
        )
        if whole is not None and (imaginary is None or np.iscomplexobj(whole)):
            return whole
        real = whole if real is None else real
        if real is not None and imaginary is not None:
            return self._combined(real, imaginary, lambda a, b: a + 1j * b)
        amplitude = self.take(
            "amplitude", f"(?:{_READINGS}[_./ -]?)?(?:amplitude|abs|magnitude|modulus)"
        )
        if amplitude is not None:
            for unit in ("deg", "rad", ""):
                phase = self.take(
                    f"phase_{unit}", f"(?:{_READINGS}[_./ -]?)?phase[_ -]?{unit}(?:rees|ians)?"
                )
                if phase is not None:
                    return self._combined(amplitude, phase, partial(from_polar, self.path, unit))
        if real is None:
            raise self.lacking("flux")
        return real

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
        return combine(first, second)

    def _ending(self, pattern: str) -> list[str]:
        ending = re.compile(rf"(?:.*/)?(?:{pattern})", re.IGNORECASE)
        return [name for name in self.entries if pattern and ending.fullmatch(name)]


def from_polar(path: Path, unit: str, amplitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Complex readings. A phase without a `unit`, "deg" or "rad", must be able to be in radians."""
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
