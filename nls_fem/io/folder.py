"""A result folder, whose files change all together or not at all. For one rank, without MPI."""

from __future__ import annotations

import json
import math
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nls_fem.io import ownership
from nls_fem.io.ownership import LEDGER, READINGS_FILE
from nls_fem.io.versions import require_known
from nls_fem.runtime import advice, stopping
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import read_text

DRAFT, READY = ".nls-fem-draft", ".nls-fem-ready"
EARLIER_READY = (".ready", ".moving")  # the names of READY in releases without a ledger
FLUSHES_AT_ONCE = 8  # each mostly waits for the disk


def claim(
    folder: Path, overwrite: bool, with_readings: bool = False, inputs: Collection[Path] = ()
) -> list[Path]:
    """The files that a new result would replace. If it may not, this refuses before any work."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(f"{folder}: cannot write here, since {existing} is not a writable folder.")
    recover(folder)
    frames = folder / "field"
    if frames.is_symlink() or frames.is_file():
        ownership.require_replaceable([frames], own=())
    taken = ownership.result_files(folder)
    if with_readings and os.path.lexists(folder / READINGS_FILE):
        taken.append(folder / READINGS_FILE)
    ownership.require_replaceable(taken, ownership.own_among(folder, taken), inputs)
    if taken and not overwrite:
        flag = advice.either(
            "overwrite=True to replace it", "--overwrite to replace it (also when resuming)"
        )
        raise InputError(
            f"{folder}: holds a result already ({taken[0].name}). Pass {flag}, or choose another "
            f"folder{advice.either('', ' with -o')}."
        )
    return taken


def open_draft(folder: Path) -> None:
    shutil.rmtree(folder / DRAFT, ignore_errors=True)
    (folder / DRAFT).mkdir(parents=True)


def commit(folder: Path) -> None:
    """Replace the folder's result by the draft. One rename decides; `recover` does the rest."""
    draft = folder / DRAFT
    files = [file for file in draft.rglob("*") if file.is_file()]
    with ThreadPoolExecutor(FLUSHES_AT_ONCE) as pool:
        flushes = pool.map(ownership.flush, files)
        new = {str(file.relative_to(draft)): ownership.checksum(file) for file in files}
        list(flushes)
    # The folder is claimed again, since a user may have added files meanwhile.
    old = claim(folder, overwrite=True, with_readings=READINGS_FILE in new)
    kept = {k: v for k, v in ownership.read_ledger(folder).items() if folder / k not in old}
    ownership.write_ledger(draft, kept | new)
    with stopping.deferred(math.inf), _uninterrupted():
        shutil.rmtree(folder / READY, ignore_errors=True)  # a kill may have left it empty
        draft.rename(folder / READY)
        recover(folder)


def recover(folder: Path) -> None:
    """Finish a commit that was cut short. Repeating any part of this is harmless.

    The old summary goes first and the new one comes last, so a folder with a summary is whole.
    """
    for ready in (folder / name for name in (READY, *EARLIER_READY)):
        if not ownership.summary_in(ready):
            continue
        if (ready / LEDGER).exists():
            for file in ownership.own_among(folder, ownership.result_files(folder)):
                file.unlink()
            (ready / LEDGER).replace(folder / LEDGER)
        files = [file for file in ready.rglob("*") if file.is_file()]
        for file in sorted(files, key=lambda file: file.name == "summary.json"):
            target = folder / file.relative_to(ready)
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        shutil.rmtree(ready)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a request to stop. A mask would not do: any of MPI's threads may get the signal."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set handlers, and `recover` mends what a kill leaves
        return
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if caught:
            signal.raise_signal(caught[0])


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
