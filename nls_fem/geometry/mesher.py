"""Drive Gmsh, on one rank, and leave a caller's own Gmsh session as it was."""

from __future__ import annotations

import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from nls_fem.errors import InputError
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.elements import extract_cells
from nls_fem.geometry.staging import CAD_SUFFIXES, Stage
from nls_fem.runtime.text import require_file

SUFFIXES = (".geo", ".geo_unrolled", ".msh", *CAD_SUFFIXES)
CELLS_PER_CIRCLE = 14  # quadratic arcs then miss the radius by about 1e-4
SURVEY_CELLS_ACROSS = {1: 16, 2: 12, 3: 6}
CORNER_REFINEMENT = 6  # at re-entrant corners, where the field goes like r^(2/3)


def read_file(path: Path, size: float | None, corners: np.ndarray) -> tuple[Cells, bool]:
    """The file's cells, and whether it is a mesh already. Lengths are in the file's units."""
    require_file(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the geometry must be a .geo, .msh, .step or .brep file.")
    with tempfile.TemporaryDirectory() as scratch, _own_model():
        stage = Stage(Path(scratch))
        staged = stage.add(path)
        try:
            with _quiet():
                gmsh.merge(str(staged))
                if suffix in CAD_SUFFIXES:
                    return _read_cad(suffix, size, corners), False
                if suffix == ".msh":
                    return extract_cells(gmsh.model), True
                return read_model(gmsh.model, size, corners, follow_groups=True)
        except Exception as error:
            if type(error) not in (Exception, InputError):  # Gmsh raises the base class
                raise
            cause = stage.translate(str(error)).rstrip(".") or "no reason given"
            blame = "" if isinstance(error, InputError) else "Gmsh cannot read or mesh it: "
            raise InputError(f"{path}: {blame}{cause}.") from None


def read_model(
    model: Any, size: float | None, corners: np.ndarray, follow_groups: bool = False
) -> tuple[Cells, bool]:
    """The current model's own mesh if it has one, else a new one, which is not kept."""
    dim = model.getDimension()
    if dim < 1:
        raise InputError(
            "it holds no curve, surface or volume (a live model must be synchronised)."
        )
    if len(model.mesh.getElementTypes(dim)):
        return extract_cells(model), True
    named = {
        (dim, abs(entity))
        for group in model.getPhysicalGroups(dim)
        for entity in model.getEntitiesForPhysicalGroup(*group)
    }
    # As when Gmsh saves a mesh, physical groups of cells say which parts make the domain.
    partial = follow_groups and 0 < len(named) < len(model.getEntities(dim))
    partial = partial and not gmsh.option.getNumber("Mesh.SaveAll")
    try:
        _generate(model, dim, size, corners)
        cells = extract_cells(model, sorted(named) if partial else None)
    finally:
        model.mesh.clear()
    note = "Parts that are in no physical group were left out of the domain."
    return replace(cells, notes=cells.notes + (note,) * partial), False


def _read_cad(suffix: str, size: float | None, corners: np.ndarray) -> Cells:
    model = gmsh.model
    if len(model.getEntities(max(model.getDimension(), 1))) > 1:
        model.occ.removeAllDuplicates()  # the parts of an assembly each have their own faces
        model.occ.synchronize()
    cells = read_model(model, size, corners)[0]
    note = "Lengths are in millimetres, to which Gmsh converts STEP and IGES files."
    return replace(cells, notes=cells.notes + (note,) * (suffix != ".brep"))


def _generate(model: Any, dim: int, size: float | None, corners: np.ndarray) -> None:
    boxes = np.array([model.getBoundingBox(*entity) for entity in model.getEntities(dim)])
    longest = float((boxes[:, 3:].max(0) - boxes[:, :3].min(0)).max())
    size = size or longest / SURVEY_CELLS_ACROSS[dim]
    settings = {
        "Mesh.MeshSizeMax": size,
        "Mesh.MeshSizeMin": size / 40,
        "Mesh.MeshSizeFactor": 1,
        "Mesh.MeshSizeFromPoints": 0,  # they are chosen for linear elements, and far too small
        "Mesh.MeshSizeFromCurvature": CELLS_PER_CIRCLE,
        "Mesh.MeshSizeExtendFromBoundary": 1,
        "Mesh.ElementOrder": 1,
        "Mesh.SecondOrderLinear": 0,
        "Mesh.SecondOrderIncomplete": 0,
    }
    with _options(settings), ExitStack() as cleanup:
        if len(corners):
            model.mesh.setSizeCallback(_graded(size, corners))
            cleanup.callback(model.mesh.removeSizeCallback)
        model.mesh.generate(dim)
        if not len(model.mesh.getElementTypes(dim)):
            raise InputError(f"Gmsh made no cells of dimension {dim}.")
        model.mesh.setOrder(2)
        tags = np.concatenate(model.mesh.getElements(dim)[1])
        if dim > 1 and model.mesh.getElementQualities(tags, "minSJ").min() <= 0.05:
            model.mesh.optimize("HighOrder")


def _graded(size: float, corners: np.ndarray) -> Callable[..., float]:
    points = corners.tolist()

    def local_size(dim: int, tag: int, x: float, y: float, z: float, proposed: float) -> float:
        distance = min(math.dist((x, y, z), corner) for corner in points)
        return min(proposed, size / CORNER_REFINEMENT + 0.7 * distance)

    return local_size


@contextmanager
def _options(settings: dict[str, float]) -> Iterator[None]:
    before = {name: gmsh.option.getNumber(name) for name in settings}
    try:
        for name, value in settings.items():
            gmsh.option.setNumber(name, value)
        yield
    finally:
        for name, value in before.items():
            gmsh.option.setNumber(name, value)


@contextmanager
def _own_model() -> Iterator[None]:
    with ExitStack() as cleanup:
        if gmsh.isInitialized():
            cleanup.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
            cleanup.callback(gmsh.parser.clear)
            cleanup.callback(gmsh.model.remove)
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            cleanup.callback(gmsh.finalize)
        cleanup.enter_context(_options({"General.Terminal": 0, "General.AbortOnError": 2}))
        gmsh.model.add("nls-fem")
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    """OpenCASCADE prints to the process's standard output, whatever Gmsh is told."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
