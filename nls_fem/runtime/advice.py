"""Name a setting as its user would type it: as an argument in Python, or as a key or a flag."""

from __future__ import annotations

import json
from contextvars import ContextVar

COMMAND_LINE = ContextVar("command_line", default=False)


def either(python: str, command_line: str) -> str:
    return command_line if COMMAND_LINE.get() else python


def setting(owner: str, table: str, name: str, value: object = None, key: str = "") -> str:
    """`Owner(name=value)` for a Python caller, and `[table] name = value` for a case file."""
    if value is None:
        return either(f"{owner}({name}=...)", f"[{table}] {key or name}")
    # TOML has no surrogates, so only control codes are escaped.
    typed = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    python = repr(value) if isinstance(value, bool) else typed
    return either(f"{owner}({name}={python})", f"[{table}] {key or name} = {typed}")
