"""The version of each stored format. A reader takes every version up to its own."""

from __future__ import annotations

from pathlib import Path

from nls_fem.errors import InputError

FORMAT_VERSION = 1


def require_known(version: object, path: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: has format version {version}, but this nls-fem reads up to {FORMAT_VERSION}. "
            "Upgrade nls-fem."
        )
