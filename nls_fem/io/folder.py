"""A result folder, whose files change all together or not at all. For one rank, without MPI."""

from __future__ import annotations

import json
import math
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nls_fem.errors import InputError
from nls_fem.io.versions import require_known
from nls_fem.runtime import advice, stopping
from nls_fem.runtime.text import read_text

RESULT_FILES = (
    "summary.json", "result.npz", "initial.vtu", "initial-plain.vtu", "field.pvd", "field",
    "sensors.vtu", "wall.vtu", "report.png", "slices.png", "field.gif",
)  # fmt: skip
FLUSHES_AT_ONCE = 8  # each mostly waits for the disk


def claim(folder: Path, overwrite: bool, also: tuple[str, ...] = ()) -> None:
    """Refuse, before any work is done, a folder that holds a result or cannot be written."""
    recover(folder)
    taken = [name for name in (*RESULT_FILES, *also) if os.path.lexists(folder / name)]
    with_flag = advice.either("", " with -o")
    if (own := [name for name in also if name in taken]) and "summary.json" not in taken:
        raise InputError(
            f"{folder / own[0]}: may be your own data. Choose another folder{with_flag}."
        )
    if taken and not overwrite:
        flag = advice.either(
            "overwrite=True to replace it", "--overwrite to replace it (also when resuming)"
        )
        raise InputError(
            f"{folder}: holds a result already ({taken[0]}). Pass {flag}, or choose another "
            f"folder{with_flag}."
        )
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(f"{folder}: cannot write here, since {existing} is not a writable folder.")


def claim_file(path: Path, overwrite: bool) -> None:
    """The same for a single file."""
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: exists already. Pass --overwrite to replace it.")
    if path.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write a file here.")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A draft with the same suffix, which takes the place of one file if the block ends well."""
    claim_file(path, overwrite)
    draft = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def open_draft(folder: Path) -> Path:
    draft = folder / ".draft"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    return draft


def commit(folder: Path) -> None:
    """Replace the folder's result by the draft. One rename decides; `recover` does the rest."""
    draft = folder / ".draft"
    with ThreadPoolExecutor(FLUSHES_AT_ONCE) as pool:
        list(pool.map(flush, filter(Path.is_file, draft.rglob("*"))))
    with stopping.deferred(math.inf), _uninterrupted():
        draft.rename(folder / ".ready")
        recover(folder)


def recover(folder: Path) -> None:
    """Finish a commit that was cut short. Repeating any part of this is harmless."""
    ready = folder / ".ready"
    moving = folder / ".moving"
    if ready.is_dir():
        for name in RESULT_FILES:
            if name == "field":  # a user's own files in a folder of that name stay
                for frame in (folder / name).glob("frame-*.*vtu"):
                    frame.unlink()
            else:
                (folder / name).unlink(missing_ok=True)
        ready.rename(moving)
    if moving.is_dir():
        files = [file for file in moving.rglob("*") if file.is_file()]
        for file in sorted(files, key=lambda file: file.name == "summary.json"):
            target = folder / file.relative_to(moving)
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        shutil.rmtree(moving)


def flush(file: Path) -> None:
    """Have the disk take the file now, so that a lack of room shows before anything is replaced."""
    with file.open("rb") as handle:
        os.fsync(handle.fileno())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a request to stop. A mask would not do: any of MPI's threads may get the signal."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set handlers, and `recover` mends what a kill leaves
        return
    caught: list[int] = []
    before = {
        s: signal.signal(s, lambda n, _: caught.append(n)) for s in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for pending in caught[:1]:
            signal.raise_signal(pending)


def read_summary(folder: Path) -> dict[str, Any]:
    recover(folder)
    path = folder / "summary.json"
    if not path.is_file():
        raise InputError(f"{folder}: not a result folder, since it has no summary.json.")
    try:
        summary = json.loads(read_text(path))
        version = summary["format_version"]
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged, or not written by nls-fem ({error}).") from None
    require_known(version, path)
    return summary
