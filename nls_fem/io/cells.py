"""The cells of a table, as real or complex numbers, however people and programs spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

SPREADSHEET_ERROR = r"#(?:n/a|[a-z/0]+[!?])"
_MISSING = {"", "-", "–", "—", "na", "n/a", "null", "none", "missing"}
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"  # digits in threes, as in 1,234,567
# Splits 1e-3+2e-3 at the last sign that is not an exponent's.
_LAST_SIGN = re.compile(r"(.*[^ed+-])?((?:\+?-|\+|^)[^+-]*(?:[ed][+-]\d+)?)")
# A date that starts with its day or month is ambiguous, and is passed over.
_STAMP = re.compile(r"(?:\d\d?[/.-]\d\d?[/.-]\d+ +)?(.*?\d:\d\d:\d\d)([.,]\d+)?(.*)")


class Clock:
    """Reads a column of stamps, such as 10:11:12.5 or 2025-01-02T10:11:12.5Z, as seconds.

    They count from the first. Without a date, a clock that falls back by most of a day has passed
    midnight.
    """

    def __init__(self) -> None:
        self.first = ""
        self._origin = self._latest = datetime(2000, 1, 1, tzinfo=UTC)
        self._fraction = 0.0  # of the first stamp's second; a datetime keeps only microseconds

    def read(self, cell: str) -> float | None:
        if not (stamp := _STAMP.fullmatch(_normal(cell).strip('"').replace("_", " "))):
            return None
        to_seconds, decimals, zone = stamp.groups()
        try:
            moment = parser.parse((to_seconds + zone).upper(), default=self._latest)
        except (ValueError, OverflowError):
            return None
        fraction = float((decimals or "0").replace(",", "."))
        if not self.first:
            self.first = cell.strip()
            self._origin, self._fraction = moment, fraction
        elif not re.search(r"\d{4}", to_seconds):  # it has no year, and so no date
            moment += timedelta(days=round((self._latest - moment) / timedelta(days=1)))
        self._latest = moment
        return (moment - self._origin).total_seconds() + (fraction - self._fraction)


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark in the first number in which it cannot be a thousands separator."""
    mark = "."
    for cell in map(str.strip, cells):
        if marks := re.findall(r"[.,]", cell):
            mark = marks[-1]
            if not re.fullmatch(_GROUPED % re.escape(mark), cell):
                break
    return mark


def real_number(cell: str, mark: str) -> float | None:
    """NaN for a cell that says that it is empty, and None for one that is no number."""
    other = "," if mark == "." else "."
    if other not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    text = _normal(cell)
    if text in _MISSING or re.fullmatch(SPREADSHEET_ERROR, text):
        return np.nan
    if grouped := re.match(_GROUPED % f"[{other} '’]" + rf"(?=$|[{mark}])", text):
        text = re.sub(r"[^-+\d]", "", grouped[0]) + text[grouped.end() :]
    if not re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([ed][-+]?\d+)?", text):
        return None
    return float(text.replace(",", ".").replace("d", "e"))


def complex_number(cell: str, mark: str) -> complex | None:
    """Also MATLAB's `1 + 2i`, Python's `(1+2j)`, NumPy's `(1+-2j)` and Julia's `1 + 2im`."""
    text = _normal(cell).removeprefix("np.complex128").strip("() ")
    bare = re.fullmatch(r"(.*?)\s*\*?\s*(?:[ij]|im)", text)
    if bare is None or text in _MISSING:
        return real_number(cell, mark)  # with its brackets, which a spreadsheet means as a minus
    parts = _LAST_SIGN.fullmatch(re.sub(r"\s*([+-])\s*", r"\1", bare[1]))
    if parts is None:
        return None
    imaginary = parts[2].replace("+-", "-")
    if imaginary in ("", "+", "-"):  # as in 2+i
        imaginary += "1"
    real, imag = real_number(parts[1] or "0", mark), real_number(imaginary, mark)
    return None if real is None or imag is None else complex(real, imag)


def _normal(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().strip("'").lower().replace("−", "-")
