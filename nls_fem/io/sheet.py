"""A text table as people and spreadsheets save one: its header, and its columns as numbers."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.io import cells as cell_text
from nls_fem.io import names
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import read_text

_COMMENT = re.compile(rf"(?i)\s*(?!{cell_text.SPREADSHEET_ERROR})#")
_OTHER_UNIT = re.compile(r"\s+[(\[].*[)\]]|(?<![a-z_])[(\[].*[)\]]|\[.*\]")
_SEPARATORS = (",", ";", "\t", "|", None)  # None is any run of blanks
_NOT_OF_A_NUMBER = re.compile(r"[^\d\s.,;|+\-eEij()\"]")
_NUMBER_IN_LINE = re.compile(r"(?:^|[\s,;|\"])[-+−]?[.,]?\d+(?![/\d])")  # but not the 1 of 1/s
_NUMBER_IN_CELL = re.compile(r"[\s(\"]*[-+−]?[.,]?\d")
HEADER_LINES = 200  # that are searched for the header
SAMPLE = 100_000  # characters that are searched for complex numbers


def label(cell: str) -> str:
    """A column's heading in small letters, with a unit only if it is an angle's or decibels."""
    text = unicodedata.normalize("NFKC", cell).strip(" \t#'\"\ufeff\u200b").lower()
    text = text.replace("°", " deg")
    text = names.UNIT.sub(f"_{names.unit_of(text)}", text)
    return re.sub(r"[\s-]+", "_", _OTHER_UNIT.sub("", text).strip())


class Sheet:
    """A line whose labels satisfy `is_header`, and the rows under it.

    An instrument's own header may have such a line too, so one with numbers under it comes first.
    """

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool]) -> None:
        self.path = path
        self.remarks: list[str] = []
        lines = read_text(path).split("\n")
        self.tried: list[tuple[int, str | None, list[str]]] = []  # line, separator and labels
        for number, line in enumerate(lines[:HEADER_LINES]):
            if _NOT_OF_A_NUMBER.search(line):
                for separator in _SEPARATORS:
                    labels = [label(cell) for cell in _split(line.lstrip("# "), separator)]
                    self.tried.append((number, separator, names.with_parts(labels)))
        headers = [tried for tried in self.tried if is_header(tried[2])]
        above_numbers = (h for h in headers if _starts_with_numbers(lines[h[0] + 1 :], h[1]))
        fallback = headers[0] if headers else (0, None, [])
        self.line, self.separator, self.labels = next(above_numbers, fallback)
        self._body = lines[self.line + 1 :]
        below = next(filter(str.strip, self._body), "")  # it may be a row of units
        for k, cell in enumerate(_split(below, self.separator)[: len(self.labels)]):
            if names.UNIT.fullmatch(label(cell)) and not names.unit_of(self.labels[k]):
                self.labels[k] += label(cell)

    def numbers(self, exact: list[int], readings: list[int], dtype: type = float) -> np.ndarray:
        """Those columns, row by row. Only the `readings` may have gaps, or be complex."""
        rows = self._read_plain(exact + readings, dtype)
        if rows is None or not _finite_and_real(rows[:, : len(exact)]):
            rows = self._read_untidy(exact, readings, dtype)
        if not len(rows):
            raise InputError(f"{self.path}: there are no rows under the header.")
        return rows

    def texts(self, exact: list[int], column: int) -> list[str]:
        """One column's labels, for the rows that `numbers` gives."""
        return [
            label(cells[column]) if column < len(cells) else "" for _, cells in self._rows(exact)
        ]

    def _read_plain(self, columns: list[int], dtype: type) -> np.ndarray | None:
        """By NumPy's parser, if the table has nothing in it but numbers of one spelling."""
        text = "\n".join(self._body)
        if self.separator != "," and "," in text:
            if "." in text or self._mark(columns) != ",":
                return None
            text = text.replace(",", ".")
        if dtype is complex and not re.search(r"\d *[ij]", text[:SAMPLE]):
            dtype = float
        if dtype is complex:
            text = text.replace("i", "j").replace("+-", "-")
            if re.search(r"\([^j)]*\)", text):  # NumPy would drop the brackets of a real number
                return None
        try:
            with warnings.catch_warnings(action="ignore"):
                rows: Any = np.loadtxt(text.split("\n"), dtype, None, self.separator, ndmin=2)
        except ValueError:
            return None
        widths = [len(self.labels)]
        if names.meaning(self.labels[-1]) == "remark":  # such a column is often left empty
            widths.append(len(self.labels) - 1)
        return rows[:, columns] if rows.shape[1] in widths else None

    def _read_untidy(self, exact: list[int], readings: list[int], dtype: type) -> np.ndarray:
        columns = exact + readings
        mark = self._mark(columns)
        values = []
        reach = max(columns) + 1
        parse = cell_text.complex_number if dtype is complex else cell_text.real_number
        clock = cell_text.Clock()
        for number, cells in self._rows(exact):
            if len(cells) < reach or "".join(cells[len(self.labels) :]).strip():
                fault = f"{len(cells)} values under {len(self.labels)} columns."
                if len(cells) > len(self.labels) and self.separator == ",":
                    fault += " With decimal commas, separate the columns by semicolons."
                raise InputError(f"{self.path}, line {number}: {fault}")
            row: list[complex | None] = []
            for k in exact:
                is_stamp = ":" in cells[k] and names.meaning(self.labels[k]) == "t"
                value = clock.read(cells[k]) if is_stamp else cell_text.real_number(cells[k], mark)
                row.append(value if value is not None and np.isfinite(value) else None)
            row += [parse(cells[k], mark) for k in readings]
            if None in row:
                column = columns[row.index(None)]
                raise InputError(
                    f"{self.path}, line {number}: {self.labels[column]} is "
                    f"{cells[column].strip()[:40]!r}, which is not a number with the file's "
                    f"decimal {'comma' if mark == ',' else 'point'}."
                )
            values.append(row)
        if clock.first:
            self.remarks = [
                f"{self.path.name}: times are in seconds from the first stamp, {clock.first}."
            ]
        return np.array(values, dtype).reshape(-1, len(columns))

    def _rows(self, exact: list[int]) -> Iterator[tuple[int, list[str]]]:
        """Each line's number and cells, without blanks, comments, units and repeated headers."""
        first = True
        for number, line in self._records():
            cells = _split(line, self.separator)
            if not "".join(cells).strip() or _COMMENT.match(line):
                continue
            is_units = first and not _NUMBER_IN_LINE.search(line)
            first = False
            cell = cells[exact[0]] if exact[0] < len(cells) else "0"
            is_header = not cell[-1:].isdigit() and label(cell) == self.labels[exact[0]]
            if not (is_units or is_header):
                yield number, cells

    def _records(self) -> Iterator[tuple[int, str]]:
        """Each row with the number of its first line. A quoted cell may hold line breaks."""
        reader = csv.reader(self._body, delimiter=self.separator or " ", skipinitialspace=True)
        start = 0
        for _ in reader:
            lines = self._body[start : reader.line_num]
            # A stray quotation mark must not swallow rows of numbers.
            if any(_starts_with_numbers([line], self.separator) for line in lines[1:-1]):
                yield from enumerate(lines, self.line + 2 + start)
            else:
                yield self.line + 2 + start, " ".join(lines)
            start = reader.line_num

    def _mark(self, columns: list[int]) -> str:
        return cell_text.decimal_mark(
            cells[k]
            for _, cells in self._rows(columns)
            for k in columns
            if k < len(cells) and ":" not in cells[k]
        )


def _finite_and_real(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and not values.imag.any())


def _starts_with_numbers(lines: list[str], separator: str | None) -> bool:
    """Whether the first line or, after one of units, the second is mostly numbers."""
    rows = (_split(line, separator) for line in lines if line.strip() and not _COMMENT.match(line))
    for cells in itertools.islice(rows, 2):
        filled = [cell for cell in cells if cell.strip()]
        if len(list(filter(_NUMBER_IN_CELL.match, filled))) > len(filled) / 2:
            return True
    return False


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' not in line:
        return line.split(separator)
    text = io.StringIO(line[: csv.field_size_limit()])
    return next(csv.reader(text, delimiter=separator, skipinitialspace=True))
