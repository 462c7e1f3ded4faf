"""Archives of named arrays: .npz files that are written and read one array at a time."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.io.versions import FIRST_VERSION, require_known
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file


def create(path: Path, version: int = FIRST_VERSION) -> None:
    path.unlink(missing_ok=True)
    append(path, {"format_version": version})


def append(path: Path, arrays: dict[str, Any], prefix: str = "") -> None:
    with zipfile.ZipFile(path, "a") as archive:
        for name, values in arrays.items():
            with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The archive as a mapping. Whatever is damaged or lacking in it becomes an `InputError`."""
    require_file(path)
    try:
        with np.load(path, allow_pickle=False) as archive:
            require_known(archive["format_version"].item(), path)
            yield archive
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged, or not written by nls-fem ({error}).") from None


def section(archive: Any, prefix: str) -> dict[str, np.ndarray]:
    return {n.removeprefix(prefix): archive[n] for n in archive.files if n.startswith(prefix)}


def columns(archive: Any, prefix: str, rows: np.ndarray) -> np.ndarray:
    """Some rows of a block that is stored a few columns at a time."""
    names = sorted(name for name in archive.files if name.startswith(prefix))
    return np.hstack([archive[name][rows] for name in names])
