"""Measurements in a table: a row for each reading, or a column for each sensor."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted

from nls_fem.io.arrays import from_polar
from nls_fem.io.names import meaning, sensor_and_part, unit_of
from nls_fem.io.sheet import Sheet
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError

_PAIRS = (("real", "imag"), ("flux", "imag"), ("amplitude", "phase"))
_LAYOUTS = (*_PAIRS, ("flux",), ("intensity",), ("real",))
_SPARSEST = 20  # times × sensors over rows, beyond which the sensors evidently share no clock
_ROAMING = 4e6  # times × sensors, up to which probes of the field need share none


def read_table(
    path: Path, points: np.ndarray | None, names: list[str] | None, roaming: bool
) -> dict[str, Any]:
    """The arguments of `Measurements`. Given `points`, each sensor has its own column.

    If the sensors may be `roaming`, each time may have others.
    """
    if points is not None:
        return _by_sensor(path, points, names)
    sheet = Sheet(path, lambda labels: not _lacking([meaning(label) for label in labels]))
    if not sheet.labels:
        tried = ([meaning(label) for label in labels] for *_, labels in sheet.tried)
        best = max(tried, key=lambda meanings: sum(map(bool, meanings)), default=[])
        sensors = advice.setting("read_measurements", "data", "sensors")
        raise InputError(
            f"{path}: no header line names the columns x, [y, [z,]] t, real, imag. Missing: "
            f"{', '.join(_lacking(best))}. A table with a column for each sensor needs {sensors}."
        )
    columns = _columns(sheet)
    layout = next(layout for layout in _LAYOUTS if set(layout) <= set(columns))
    place = [columns[name] for name in ("x", "y", "z", "t") if name in columns]
    others = [columns[name] for name in (*layout, "sigma") if name in columns]
    rows = sheet.numbers(place, others, complex if layout == ("flux",) else float)
    labels = [sheet.labels[columns[name]] for name in layout]
    values = _combined(path, labels, layout, rows[:, len(place) :].T)
    sigma = rows[:, -1].real if "sigma" in columns else None
    found = _pivot(path, rows[:, : len(place)].real, values, sigma, roaming)
    found["remarks"] = _remarks(sheet)
    return found | {"part": "intensity"} if layout == ("intensity",) else found


def read_positions(path: Path) -> tuple[np.ndarray, list[str] | None, np.ndarray | None]:
    """A table of sensors: their coordinates, and their names and sigma if it has such columns."""
    sheet = Sheet(path, lambda labels: "x" in map(meaning, labels))
    if not sheet.labels:
        raise InputError(f"{path}: no header line names the columns x, [y, [z]].")
    columns = _columns(sheet)
    axes = [columns[name] for name in "xyz" if name in columns]
    rows = sheet.numbers(axes, [columns["sigma"]] if "sigma" in columns else [])
    names = sheet.texts(axes, columns["name"]) if "name" in columns else None
    return rows[:, : len(axes)], names, rows[:, -1] if "sigma" in columns else None


def _lacking(meanings: list[str | None]) -> list[str]:
    """A lone real part will do, but not beside a column that seems meant for the other part."""
    lacking = [name for name in ("x", "t") if name not in meanings]
    layouts: Sequence[tuple[str, ...]] = _LAYOUTS
    if "imag" in meanings:
        layouts = _PAIRS
    elif "phase" in meanings:
        layouts = (*_PAIRS, ("flux",))
    if any(set(layout) <= set(meanings) for layout in layouts):
        return lacking
    meant = ("amplitude", "phase") if "amplitude" in meanings else ("real", "imag")
    return lacking + [name for name in meant if name not in meanings]


def _columns(sheet: Sheet) -> dict[str, int]:
    found = [meaning(label) for label in sheet.labels]
    place = f"{sheet.path}, line {sheet.line + 1}"
    may_repeat = {None, "name", "remark"}
    if {"real", "imag"} <= set(found):
        may_repeat |= {"flux", "amplitude", "phase", "intensity"}
    if twice := [name for name in found if name not in may_repeat and found.count(name) > 1]:
        raise InputError(f"{place}: two columns are named {twice[0]}.")
    if "z" in found and "y" not in found:
        raise InputError(f"{place}: there is a column z but no y.")
    return {name: found.index(name) for name in found if name}


def _combined(
    path: Path, labels: list[str], layout: tuple[str, ...], columns: np.ndarray
) -> np.ndarray:
    units = list(map(unit_of, labels))
    if layout == ("amplitude", "phase"):
        return from_polar(path, units, columns[0].real, columns[1].real)
    if "db" not in units:
        parts = [column.real for column in columns]
        return columns[0] if len(layout) == 1 else np.stack(parts, -1).view(complex)[..., 0]
    if layout == ("intensity",):
        return 10 ** (columns[0] / 10)
    raise InputError(
        f"{path}: {labels[units.index('db')]} is in decibels, which only an amplitude or an "
        "intensity can be. Call it so, or convert it."
    )


def _remarks(sheet: Sheet) -> list[str]:
    if "db" not in map(unit_of, sheet.labels):
        return sheet.remarks
    return [*sheet.remarks, f"{sheet.path.name}: decibels were made linear, with 0 dB as 1."]


def _pivot(
    path: Path, places: np.ndarray, values: np.ndarray, sigma: np.ndarray | None, roaming: bool
) -> dict[str, Any]:
    """From rows of coordinates and a time, to arrays with NaN where a row is missing."""
    times, time = np.unique(places[:, -1], return_inverse=True)
    sensor = np.zeros(len(places), int)
    for coordinate in places[:, :-1].T:  # sorting whole rows is ten times slower
        distinct, index = np.unique(coordinate, return_inverse=True)
        _, first, sensor = np.unique(
            sensor * len(distinct) + index, return_index=True, return_inverse=True
        )
    if len(times) * len(first) > max(_SPARSEST * len(places), _ROAMING if roaming else 0):
        raise InputError(
            f"{path}: {len(places)} rows hold {len(first)} positions and {len(times)} times. "
            "Sensors must keep their coordinates from row to row, and share their times."
        )
    flux = np.full((len(times), len(first)), np.nan, complex)
    flux[time, sensor] = values
    overwritten = (flux[time, sensor] != values) & np.isfinite(values)
    if overwritten.any():
        *place, t = places[overwritten.argmax()].tolist()
        raise InputError(
            f"{path}: the sensor at {place} has two different readings at t = {t:g}. Were the "
            "times or coordinates saved with too few digits?"
        )
    found = {"points": places[first, :-1], "times": times, "flux": flux}
    if sigma is not None:
        found["sigma"] = np.full(flux.shape, np.nan)
        found["sigma"][time, sensor] = sigma
    return found


def _by_sensor(path: Path, points: np.ndarray, names: list[str] | None) -> dict[str, Any]:
    """Columns are matched to the sensors by name if those have names, and else by order."""
    sheet = Sheet(path, lambda labels: "t" in map(meaning, labels) and len(labels) > 1)
    if not sheet.labels:
        raise InputError(f"{path}: no header line names a column t, and one for each sensor.")
    meanings = [meaning(label) for label in sheet.labels]
    if "x" in meanings:
        raise InputError(f"{path}: has its own column x, so it needs no file of sensors.")
    chosen, notes = _matched(path, _grouped(sheet), len(points), names)
    layouts = (*_PAIRS, ("flux",), ("real",))
    layout = next((parts for parts in layouts if all(set(g) == set(parts) for g in chosen)), None)
    if layout is None:
        raise InputError(
            f"{path}: every sensor needs one column, or two such as a_real and a_imag, or "
            "a_amplitude and a_phase."
        )
    readings = [group[part] for part in layout for group in chosen]
    rows = sheet.numbers([meanings.index("t")], readings, complex if len(layout) == 1 else float)
    parts = rows[:, 1:].reshape(len(rows), len(layout), -1).swapaxes(0, 1)
    flux = [
        _combined(path, [sheet.labels[g[part]] for part in layout], layout, parts[..., k])
        for k, g in enumerate(chosen)
    ]
    return {
        "points": points,
        "times": rows[:, 0].real,
        "flux": np.transpose(flux),
        "notes": notes,
        "remarks": _remarks(sheet),
    }


def _matched(
    path: Path, groups: dict[str, dict[str, int]], sensors: int, names: list[str] | None
) -> tuple[list[dict[str, int]], list[str]]:
    """Each sensor's columns, and notes on how they were matched."""
    if names is not None and set(names) <= set(groups) and len(set(names)) == len(names):
        spare = sorted(set(groups) - set(names))
        note = f"{path.name}: the columns {spare} name no sensor, and were ignored."
        return [groups[name] for name in names], [note] if spare else []
    if len(groups) != sensors or set(names or ()) & set(groups):
        raise InputError(
            f"{path}: has columns for {len(groups)} sensors, {list(groups)[:6]}, but there are "
            f"{sensors} positions" + (f", named {names[:6]}." if names else ".")
        )
    columns = list(groups)
    notes = [f"{path.name}: no column has a sensor's name, so they were taken in order."]
    numbered = len({re.sub(r"\d+", "", name) for name in columns}) == 1
    if not numbered or columns == natsorted(columns):
        return list(groups.values()), notes if names else []
    if columns == sorted(columns):  # as a program sorts ch1, ch10, ch2
        columns = natsorted(columns)
    return [groups[name] for name in columns], [
        f"{path.name}: the columns are not in the order of their numbers. They were matched to the "
        f"sensors in the order {', '.join(columns[:3])}… Give the sensors names, to be sure."
    ]


def _grouped(sheet: Sheet) -> dict[str, dict[str, int]]:
    """For each sensor's name, the column of each of its parts."""
    groups: dict[str, dict[str, int]] = {}
    for column, label in enumerate(sheet.labels):
        if not label or meaning(label) in ("t", "remark"):
            continue
        name, part = sensor_and_part(label)
        if part in groups.setdefault(name, {}):
            raise InputError(f"{sheet.path}, line {sheet.line + 1}: two columns are named {label}.")
        groups[name][part] = column
    return groups
