"""The version of each stored format. A reader takes every version up to its own."""

from __future__ import annotations

from pathlib import Path

from nls_fem.runtime.errors import InputError

# A file is written with the lowest version whose readers get it right. Version 2 is for
# measurements with a quantity, a part or a sigma, which version 1 would take for a complex flux.
# Version 3 is for a camera's images, for a flux with its wall values, and
# for results that hold a series of waves. Version 4 is for spectra, and for results that have
# components or a dispersion that varies in time.
FIRST_VERSION, PARTS_VERSION, CAMERA_VERSION, SYSTEMS_VERSION = 1, 2, 3, 4
FORMAT_VERSION = SYSTEMS_VERSION


def require_known(version: object, path: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: has format version {version}, but this nls-fem reads up to {FORMAT_VERSION}. "
            "Upgrade nls-fem."
        )
