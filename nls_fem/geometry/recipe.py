"""A shape as it was when it was given, which can be meshed again at any size. For one rank."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import basix
import numpy as np

from nls_fem.geometry import foreign, joins, snapshot
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.elements import extract_cells
from nls_fem.geometry.session import GmshError, session
from nls_fem.geometry.staging import CAD_SUFFIXES, MESH_SUFFIXES, Stage
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.text import require_file

SUFFIXES = (".geo", ".geo_unrolled", *MESH_SUFFIXES, *CAD_SUFFIXES, *foreign.SUFFIXES)
CELLS_PER_CIRCLE = 14  # quadratic arcs then miss the radius by about 1e-4
# Gmsh places nodes on a curve by integrating 1 / size. Its own kernel finds curvature by
# differences, whose rounding errors keep that integral from ever reaching the default precision.
NODE_PRECISION = 1e-5
COARSE_CELLS_ACROSS = {1: 16, 2: 12, 3: 6}
CORNER_REFINEMENT = 6  # at re-entrant corners, where the field goes like r^(2/3)
GRADING = 0.7  # the growth of the cell size with the distance from such a corner
SIZE_RANGE = 40  # the size that Gmsh is given, over the least that it may take
POOR_QUALITY = 0.05  # a scaled Jacobian at which Gmsh is asked to untangle the curved cells
# The longest edges of cells that Gmsh makes freely, over the size that it is given.
LONGEST_EDGE = {1: 1.05, 2: 1.45, 3: 2.2}
SET_ASIDE = "Transfinite and Layers fix other sizes than are needed, and were set aside."
LEFT_OUT = "Parts that are in no physical group were left out of the domain."


def companions(path: Path) -> list[Path]:
    """The other files that a geometry file draws on."""
    if path.suffix.lower() in foreign.SUFFIXES:
        return foreign.companions(path)
    if not path.suffix.lower().startswith(".geo"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        stage = Stage(Path(folder))
        stage.add(path)
    return sorted(set(stage.originals.values()) - {path})


class Recipe:
    """Copies of a geometry's files, or a snapshot of a live model. Lengths are its own."""

    def __init__(self, source: Any, scale: float) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="nls-fem-")
        self._scale = scale
        self._stage = Stage(Path(self._folder.name))
        self._snapshot = None
        self._mesh: Cells | None = None
        self.node_precision = NODE_PRECISION
        self._path = Path(source) if isinstance(source, str | os.PathLike) else None
        self.name = str(self._path or "The Gmsh model")
        if self._path is None:
            if not hasattr(source, "getPhysicalGroups"):
                raise InputError(
                    "A geometry is a file, a Gmsh model or a DOLFINx mesh, not "
                    f"{type(source).__name__}."
                )
            with self.blamed():
                self._mesh, self._snapshot = snapshot.take(source, self._stage.folder)
            self._file = self._stage.folder / snapshot.SCRIPT
            return
        require_file(self._path)
        if (suffix := self._path.suffix.lower()) not in SUFFIXES:
            raise InputError(
                f"{self._path}: the geometry must be a file of one of the kinds "
                f"{', '.join(SUFFIXES)}."
            )
        if suffix in foreign.SUFFIXES:
            with self.blamed():
                self._mesh = foreign.read(self._path)
        else:
            self._file = self._stage.add(self._path)

    def cells(
        self, size: float | None, corners: np.ndarray, alike: Sequence[np.ndarray] = ()
    ) -> tuple[Cells, bool]:
        """The cells, at a coarse size unless one is given, and whether they are a mesh already.

        They get finer towards the `corners`, and match across the joins `alike`.
        """
        if self._mesh is not None:
            return self._mesh, True
        cells, size = self._read(size, corners, alike)
        if size is not None and self._stage.structured and not _follows(cells, size):
            with self._stage.unstructured():
                cells = self._read(size, corners, alike)[0].remarked([SET_ASIDE])
        return cells, size is None

    def _read(
        self, size: float | None, corners: np.ndarray, alike: Sequence[np.ndarray]
    ) -> tuple[Cells, float | None]:
        """The cells, and the size that Gmsh was given, unless they were there already."""
        with self.blamed(), session() as gmsh:
            gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)  # in format 2.2
            gmsh.merge(str(self._file))
            model, suffix = gmsh.model, self._file.suffix
            if self._snapshot is not None:
                self._snapshot.restore(model)
            if suffix in CAD_SUFFIXES and len(model.getEntities(max(model.getDimension(), 1))) > 1:
                model.occ.removeAllDuplicates()  # each part has its own faces
                model.occ.synchronize()
            if suffix in (".mesh", ".bdf", ".nas") and not model.getPhysicalGroups():
                _group_entities(model)
            if suffix in MESH_SUFFIXES or snapshot.has_cells(model):
                cells, size = self._as_saved(gmsh), None
            else:
                joins.impose(model, alike)
                cells, size = self._generate(gmsh, size, corners)
            return self._remarked(gmsh, cells), size

    def _as_saved(self, gmsh: Any) -> Cells:
        """The cells of the mesh that was read, with their nodes where the file has them.

        Gmsh moves each periodic node to its original's image. In a mesh that it has saved with
        Mesh.ScalingFactor, the shift to that image is still unscaled.
        """
        pairs = joins.pairs_in(gmsh.model)
        if not pairs:
            return extract_cells(gmsh.model)
        with self._stage.without_periodic_sides():
            gmsh.model.add("as saved")
            gmsh.merge(str(self._file))
        return replace(extract_cells(gmsh.model), joins=joins.between(gmsh.model, pairs))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the geometry's name before the errors of a block."""
        try:
            yield
        except (GmshError, InputError) as error:
            cause = self._stage.translate(str(error)).rstrip(".") or "no reason given"
            blame = "" if isinstance(error, InputError) else "Gmsh cannot read or mesh it: "
            raise InputError(f"{self.name}: {blame}{cause}.") from None

    def _remarked(self, gmsh: Any, cells: Cells) -> Cells:
        """Add a note on the units, and a warning about what the geometry asks for in vain."""
        notes, warnings = [], []
        if self._file.suffix in (".step", ".stp", ".iges", ".igs"):
            notes.append("Lengths are in millimetres, to which Gmsh converts STEP and IGES files.")
        factor = gmsh.option.getNumber("Mesh.ScalingFactor")
        if self._snapshot is not None:
            factor = self._snapshot.scaling
        if factor != 1 and self._scale == 1:
            scale = advice.setting("Geometry", "mesh", "scale", factor)
            warnings.append(
                f"Mesh.ScalingFactor only acts when Gmsh saves a mesh. To apply it, set {scale}."
            )
        return cells.remarked(notes, warnings)

    def _generate(self, gmsh: Any, size: float | None, corners: np.ndarray) -> tuple[Cells, float]:
        model = gmsh.model
        dim = model.getDimension()
        boxes = np.array([model.getBoundingBox(*entity) for entity in model.getEntities(dim)])
        extent = float((boxes[:, 3:].max(0) - boxes[:, :3].min(0)).max())
        size = size or extent / COARSE_CELLS_ACROSS[dim]
        named = set()
        for group in model.getPhysicalGroups(dim):
            named |= {(dim, abs(tag)) for tag in model.getEntitiesForPhysicalGroup(*group)}
        # As when Gmsh saves a mesh, physical groups of cells say which parts make the domain.
        partial = 0 < len(named) < len(boxes) and not gmsh.option.getNumber("Mesh.SaveAll")
        _set_sizes(gmsh, size, corners)
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", self.node_precision)
        model.mesh.generate(dim)
        if not len(model.mesh.getElementTypes(dim)):
            raise InputError(f"Gmsh made no cells of dimension {dim}.")
        model.mesh.setOrder(2)
        tags = np.concatenate(model.mesh.getElements(dim)[1])
        if dim > 1 and model.mesh.getElementQualities(tags, "minSJ").min() <= POOR_QUALITY:
            model.mesh.optimize("HighOrder")
        if partial:
            return extract_cells(model, sorted(named)).remarked([LEFT_OUT]), size
        return extract_cells(model), size


def _group_entities(model: Any) -> None:
    """Gmsh reads these formats' references and properties as entities, and makes no groups."""
    for dim, tag in model.getEntities():
        if tag > 0:
            model.addPhysicalGroup(dim, [tag], tag)


def _set_sizes(gmsh: Any, size: float, corners: np.ndarray) -> None:
    settings = {
        "MeshSizeMax": size,
        "MeshSizeMin": size / SIZE_RANGE,
        "MeshSizeFactor": 1,
        "MeshSizeFromPoints": 0,  # they are chosen for linear elements, and far too small
        "MeshSizeFromCurvature": CELLS_PER_CIRCLE,
        "MeshSizeExtendFromBoundary": 1,
        "ElementOrder": 1,
        "SecondOrderLinear": 0,
        "SecondOrderIncomplete": 0,
    }
    for name, value in settings.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    if len(corners):
        gmsh.grade(corners.tolist(), size / CORNER_REFINEMENT, GRADING)


def _follows(cells: Cells, size: float) -> bool:
    """Whether the cells are neither too coarse for a size, nor far finer than it asks."""
    edges = np.array(basix.topology(cells.kind)[1])
    longest = np.linalg.norm(np.diff(cells.corners[:, edges], axis=2), axis=3).max()
    return bool(size / 2 <= longest <= LONGEST_EDGE[cells.dim] * size)
