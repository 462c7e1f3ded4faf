"""Meshes in other programs' formats. Each reader gives a `Listing`, which Gmsh then takes in."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

from nls_fem.geometry.cells import Cells
from nls_fem.geometry.foreign import abaqus, vtk, xdmf
from nls_fem.geometry.foreign.listing import cells_of
from nls_fem.runtime.errors import InputError

_FORMATS = {".xdmf": xdmf, ".xmf": xdmf, ".vtk": vtk, ".vtu": vtk, ".pvtu": vtk, ".inp": abaqus}
SUFFIXES = tuple(_FORMATS)


def read(path: Path) -> Cells:
    try:
        listing = _FORMATS[path.suffix.lower()].read(path)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, OSError, ElementTree.ParseError) as error:
        raise InputError(f"damaged, or not a mesh in that format ({error})") from None
    return cells_of(listing)


def companions(path: Path) -> list[Path]:
    """The other files that hold parts of the mesh."""
    try:
        return sorted(set(filter(Path.is_file, _FORMATS[path.suffix.lower()].companions(path))))
    except (ValueError, OSError, ElementTree.ParseError):
        return []  # `read` says what is wrong
