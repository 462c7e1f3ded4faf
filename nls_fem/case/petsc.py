"""A case's `[petsc]` table, made safe: it loads no code, and writes only beside the result."""

from __future__ import annotations

import itertools
import os
import re
from pathlib import Path

from nls_fem.io import checkpoint
from nls_fem.io.ownership import READINGS_FILE, RESULT_FILES
from nls_fem.linalg.options import VIEWER
from nls_fem.runtime.errors import InputError

_ON, _OFF = ("", "true", "1", "yes", "on"), ("false", "0", "no", "off")
_PLAIN_KEY = re.compile(r"[a-z0-9_]+")
_UNSAFE_KEY = re.compile(
    r"python|matlab|dll|file|dir|path|load|save|draw|socket|saws|debugger|viewer_|options_|_lg(?:_|$)"
)
_PLAIN_VALUE = re.compile(r"(?!python|matlab)[\w.+,-]*", re.IGNORECASE)


def require_safe(options: dict[str, object]) -> None:
    for key, value in options.items():
        if not _PLAIN_KEY.fullmatch(key.lstrip("-")) or _UNSAFE_KEY.search(key):
            raise InputError(
                f"[petsc] {key} could load code or touch files, so a case may not set it."
            )
        if VIEWER.search(key):
            _viewer(key, value)
        elif not _PLAIN_VALUE.fullmatch(str(value)):
            raise InputError(
                f"[petsc] {key} may not be {value!r}: a case gives numbers and plain names only."
            )


def confined(options: dict[str, object], folder: Path) -> dict[str, object]:
    """The options, with each viewer's file in the folder under a free name. For one rank."""
    safe = dict(options)
    taken = {*RESULT_FILES, READINGS_FILE, "field", *checkpoint.FILES}
    for key, value in options.items():
        if not VIEWER.search(key):
            continue
        parts = _viewer(key, value)
        if isinstance(parts, bool):
            safe[key] = parts
            continue
        kind, file, style = parts
        if file not in ("", "stdout", "stderr"):
            if re.search("[:,]", str(folder)):
                raise InputError(
                    f"[petsc] {key}: PETSc cannot write into {folder}, with its colon or comma."
                )
            name = re.sub(r"[^\w.-]", "_", Path(file).name).lstrip(".") or "petsc"
            names = itertools.chain([name], (f"{n}-{name}" for n in itertools.count(2)))
            name = next(n for n in names if n not in taken and _is_free(folder / n))
            taken.add(name)
            folder.mkdir(parents=True, exist_ok=True)
            file = str(folder / name)
        safe[key] = ":".join([kind, file, style]).rstrip(":")
    return safe


def _is_free(file: Path) -> bool:
    """PETSc writes a second file beside a binary one."""
    return not (os.path.lexists(file) or os.path.lexists(f"{file}.info"))


def _viewer(key: str, value: object) -> bool | tuple[str, str, str]:
    """Whether it is on; or its kind, file and format, from PETSc's `kind:file:format:mode`."""
    text = str(value)
    if text.lower() in _ON + _OFF:
        return text.lower() in _ON
    named_kind = ":" in text or text in ("ascii", "binary", "draw", "socket")
    kind, file, style, *_ = (f"{text}::" if named_kind else f":{text}:").split(":")
    plain_style = re.fullmatch(r"(?!draw)\w*", style)
    if kind not in ("", "ascii", "binary") or "," in text or not plain_style:
        raise InputError(f"[petsc] {key} may only write ascii or binary files, not {text!r}.")
    if kind == "binary":
        return kind, file or "binaryoutput", style
    return "ascii", file, style
