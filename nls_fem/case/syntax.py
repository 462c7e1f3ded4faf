"""TOML as people type it. What is not valid but has only one meaning is mended."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import read_text

_TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\xa0": " ", "−": "-", "\u200b": ""}
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_END = r"(?=[ \t]*(?:#.*)?$)"
_MENDS: dict[str, Any] = {  # for 1,5 (but not 1,500), for .5, for 5. and for True
    rf"(=[ \t]*[-+]?(?:0|\d+(?!,\d{{3}}\b))),(\d+{_EXPONENT}){_END}": r"\1.\2",
    rf"(=[ \t]*[-+]?)(\.\d+{_EXPONENT}){_END}": r"\g<1>0\2",
    rf"(=[ \t]*[-+]?\d+\.){_END}": r"\g<1>0",
    rf"(?i)(=[ \t]*(?:true|false)){_END}": lambda match: match[1].lower(),
}
# In "data\flux.npz" TOML reads a form feed. No file name is meant to hold one.
_WINDOWS_PATH = re.compile(r"(?im)\b(?:file|sensors|frames|dark|flat|mask)[ \t]*=.*$")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with keys in lower case."""
    text = _WINDOWS_PATH.sub(
        lambda m: re.sub(r"\\+(?!u[0-9a-fA-F]{4})", "/", m[0]), read_text(path)
    )
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        return _lowered(tomllib.loads(text), path)
    text = _mended(text)
    try:
        return _lowered(tomllib.loads(text), path)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = " Write numbers without commas, and text in quotes." if "=" in line else ""
        if line.lower() == "[data]":
            hint = " Each of several sets of data is headed [[data]]."
        raise InputError(f"{path}: not valid TOML: {error}: {line!r}.{hint}") from None


def overridden(tables: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """The tables with each `table.key=value` applied. What is no TOML value is taken as text."""
    for override in overrides:
        name, equals, text = override.partition("=")
        table, dot, key = name.strip().lower().partition(".")
        home = tables.setdefault(table, {})
        if table == "components" and isinstance(home, dict):
            component, dot, key = key.partition(".")
            home = home.setdefault(component, {})
        if not (equals and dot and key and isinstance(home, dict)):
            raise InputError(f"--set takes table.key=value, as in equation.q=2, not {override!r}.")
        try:
            home[key] = tomllib.loads(_mended(f"value = {text}"))["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            listed = re.fullmatch(r"\[(.*)\]", text.strip())  # a shell has eaten the quotes
            home[key] = re.split(r"\s*,\s*", listed[1].strip()) if listed else text.strip()
        if key in ("p", "nonlinearity"):
            home.pop("nonlinearity" if key == "p" else "p", None)
    return tables


def _mended(text: str) -> str:
    lines = text.translate(_TYPOGRAPHY).split("\n")
    for number, line in enumerate(lines):
        if "=" in line.split("#")[0] or line.lstrip().startswith("["):
            break
        lines[number] = ""  # a title above the first table
    text = "\n".join(lines)
    for pattern, mend in _MENDS.items():
        text = re.sub(pattern, mend, text, flags=re.MULTILINE)
    return text


def _lowered(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name in lowered:
            raise InputError(f"{path}: {name} is given twice, in different letter case.")
        lowered[name] = _lowered(value, path) if isinstance(value, dict) else value
    return lowered
