"""Measurements in a CSV file, as people and spreadsheets save one."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nls_fem.errors import InputError
from nls_fem.runtime.text import read_text

_NAMES = {name: name for name in ("x", "y", "z", "t", "real", "imag")}
_NAMES |= {"time": "t", "re": "real", "im": "imag", "imaginary": "imag"}
_REQUIRED = ("x", "t", "real", "imag")
_MISSING = {"", "-", "–", "—", "na", "n/a", "null", "none", "missing"}
_SPREADSHEET_ERROR = r"#(?:n/a|[a-z/0]+[!?])"
_COMMENT = re.compile(rf"(?i)\s*(?!{_SPREADSHEET_ERROR})#")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_SPARSEST = 20  # times × sensors over rows, beyond which the sensors evidently share no clock


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str | None  # None is any run of blanks
    width: int
    columns: dict[str, int]


def read_table(path: Path) -> dict[str, np.ndarray]:
    """The arrays `points`, `times` and `flux`, with NaN where a row is missing."""
    lines = read_text(path).split("\n")
    header = _find_header(lines, path)
    body = lines[header.line + 1 :]
    if not any(line.strip() for line in body):
        raise InputError(f"{path}: there are no rows under the header.")
    try:
        rows = np.loadtxt(body, delimiter=header.separator, comments=None, ndmin=2)
        if rows.shape[1] != header.width or not np.isfinite(rows).all():
            raise ValueError
        rows = rows[:, list(header.columns.values())]
    except ValueError:
        rows = _read_untidy(body, header, path)
    return _pivot(rows, path)


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' not in line:
        return line.split(separator)
    return next(
        csv.reader(
            io.StringIO(line[: csv.field_size_limit()]), delimiter=separator, skipinitialspace=True
        )
    )


def _name(cell: str) -> str | None:
    bare = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", cell))  # without a unit
    return _NAMES.get(bare.strip(" \t#'\"\ufeff\u200b").lower())


def _find_header(lines: list[str], path: Path) -> _Header:
    best: list[str] = []
    for number, line in enumerate(lines[:200]):
        for separator in (",", ";", "\t", "|", None):
            names = [_name(cell) for cell in _split(line.lstrip("# "), separator)]
            found = [name for name in names if name]
            if all(name in found for name in _REQUIRED):
                if twice := [name for name in found if found.count(name) > 1]:
                    raise InputError(
                        f"{path}, line {number + 1}: two columns are named {twice[0]}."
                    )
                if "z" in found and "y" not in found:
                    raise InputError(f"{path}, line {number + 1}: there is a column z but no y.")
                order = [name for name in ("x", "y", "z", "t", "real", "imag") if name in found]
                return _Header(number, separator, len(names), {n: names.index(n) for n in order})
            best = max(best, found, key=len)
    lacking = ", ".join(name for name in _REQUIRED if name not in best)
    raise InputError(
        f"{path}: no header line names the columns x, [y, [z,]] t, real, imag. Missing: {lacking}."
    )


def _read_untidy(body: list[str], header: _Header, path: Path) -> np.ndarray:
    values, wanted = array("d"), list(header.columns.items())
    mark, reach = _decimal_mark(body, header), max(header.columns.values()) + 1
    for number, line in enumerate(body, header.line + 2):
        cells = _split(line, header.separator)
        if not "".join(cells).strip() or _COMMENT.match(line):
            continue
        if len(cells) < reach or "".join(cells[header.width :]).strip():
            hint = " With decimal commas, separate the columns by semicolons."
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {header.width} columns."
                + hint * (len(cells) > header.width and header.separator == ",")
            )
        if _name(cells[wanted[0][1]]) == "x":
            continue  # the header again, where files were joined
        if number == header.line + 2 and _has_no_number(cells, mark):
            continue  # units, under the header
        for name, column in wanted:
            value = _number(cells[column], mark)
            if value is None or not (np.isfinite(value) or name in ("real", "imag")):
                raise InputError(
                    f"{path}, line {number}: {name} is {cells[column].strip()[:40]!r}, which is "
                    f"not a number with the file's decimal {'comma' if mark == ',' else 'point'}."
                )
            values.append(value)
    if not values:
        raise InputError(f"{path}: there are no rows under the header.")
    return np.reshape(values, (-1, len(wanted)))


def _has_no_number(cells: list[str], mark: str) -> bool:
    return all(value is None or np.isnan(value) for value in (_number(c, mark) for c in cells))


def _decimal_mark(body: list[str], header: _Header) -> str:
    """The mark in the first number in which it cannot be a thousands separator."""
    unsure = "."
    for line in body:
        cells = [] if _COMMENT.match(line) else _split(line, header.separator)
        for cell in (cells[k].strip() for k in header.columns.values() if k < len(cells)):
            if marks := re.findall(r"[.,]", cell):
                unsure = marks[-1]
                if not re.fullmatch(_GROUPED % re.escape(unsure), cell):
                    return unsure
    return unsure


def _number(cell: str, mark: str) -> float | None:
    other = "," if mark == "." else "."
    if other not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", cell).strip().strip("'").lower()
    if text in _MISSING or re.fullmatch(_SPREADSHEET_ERROR, text):
        return np.nan
    text = text.replace("−", "-")
    if grouped := re.match(_GROUPED % f"[{other} '’]" + rf"(?=$|[{mark}])", text):
        text = re.sub(r"[^-+\d]", "", grouped[0]) + text[grouped.end() :]
    if not re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([ed][-+]?\d+)?", text):
        return None
    return float(text.replace(",", ".").replace("d", "e"))


def _pivot(rows: np.ndarray, path: Path) -> dict[str, np.ndarray]:
    times, time = np.unique(rows[:, -3], return_inverse=True)
    sensor = np.zeros(len(rows), int)
    for coordinate in rows[:, :-3].T:  # sorting whole rows is ten times slower
        distinct, index = np.unique(coordinate, return_inverse=True)
        _, first, sensor = np.unique(
            sensor * len(distinct) + index, return_index=True, return_inverse=True
        )
    if len(times) * len(first) > _SPARSEST * len(rows):
        raise InputError(
            f"{path}: {len(rows)} rows hold {len(first)} positions and {len(times)} times. Sensors "
            "must keep their coordinates from row to row, and share their times."
        )
    values = np.ascontiguousarray(rows[:, -2:]).view(complex)[:, 0]
    flux = np.full((len(times), len(first)), np.nan, complex)
    flux[time, sensor] = values
    if len(clash := np.flatnonzero((flux[time, sensor] != values) & np.isfinite(values))):
        *place, t = rows[clash[0], :-2].tolist()
        raise InputError(
            f"{path}: the sensor at {place} has two different readings at t = {t:g}. Were the "
            "times or coordinates saved with too few digits?"
        )
    return {"points": rows[first, :-3], "times": times, "flux": flux}
