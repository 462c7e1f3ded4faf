"""Where compiled code is kept. It gets run, so nobody else may be able to write there."""

from __future__ import annotations

import atexit
import grp
import os
import pwd
import shlex
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from nls_fem.runtime.errors import ToolchainError

LONGEST_COMPILATION = 120  # seconds, of one form


def compiler() -> list[str]:
    """The C compiler's command."""
    return shlex.split(os.environ.get("CC") or "cc")


@cache
def cache_folder(name: str) -> Path:
    """That folder in the user's cache; or else in a private temporary one, kept if it can be."""
    bases = [Path(tempfile.gettempdir()) / f"nls-fem-{os.getuid()}"]
    with suppress(RuntimeError):  # a container's user may have no home
        bases.insert(0, Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
    for base in bases:
        with suppress(OSError):
            base.mkdir(0o700, parents=True, exist_ok=True)
            (base / name).mkdir(0o700, exist_ok=True)
            if _is_private((base / name).resolve()):
                return base / name
    folder = Path(tempfile.mkdtemp(prefix="nls-fem-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_private(folder: Path) -> bool:
    """Whether only this user and root can change the folder, or put another in its place."""
    for place in (folder, *folder.parents):
        status = place.stat()
        shared = status.st_mode & stat.S_IWOTH or (
            status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
        )
        # In a sticky folder such as /tmp, nobody can move another's files.
        guarded = place != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.getuid()) or (shared and not guarded):
            return False
    return os.access(folder, os.W_OK | os.X_OK)


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of the same name, and let it write."""
    try:
        entry = grp.getgrgid(group)
        return entry.gr_name == pwd.getpwuid(os.getuid()).pw_name and not entry.gr_mem
    except KeyError:
        return False


@cache
def _folder_of_forms() -> Path:
    """FFCx's cache, without what killed jobs left half compiled: it would wait for that in vain."""
    folder = cache_folder("fenics")
    names = set(os.listdir(folder))
    for source in (folder / n for n in names if n.endswith(".c") and f"{n}.cached" not in names):
        with suppress(OSError):  # another process may be tidying too
            if time.time() - source.stat().st_mtime > LONGEST_COMPILATION:
                source.unlink()
    return folder


@contextmanager
def compiling() -> Iterator[dict[str, Path]]:
    """DOLFINx's options for compiling forms, and words for its failure to."""
    try:
        yield {"cache_dir": _folder_of_forms()}
    except TimeoutError:
        raise ToolchainError(
            "Another job is compiling the same form, or was stopped while it did. Run again in "
            "two minutes."
        ) from None
    except Exception as error:
        if shutil.which(compiler()[0]):
            raise
        raise ToolchainError(
            f"DOLFINx has to compile a form, but there is no C compiler ({type(error).__name__}). "
            "Install gcc, or run the case once where there is one, with the same cache folder."
        ) from None
