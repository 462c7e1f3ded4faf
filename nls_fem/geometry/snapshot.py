"""A copy of a user's live Gmsh model, taken without changing it or Gmsh's options."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.geometry import joins
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.elements import extract_cells
from nls_fem.runtime.errors import InputError

SCRIPT = "model.geo_unrolled"
type Entity = tuple[int, int]


@dataclass(frozen=True)
class Snapshot:
    """What Gmsh's files lose of a model. Entities go by their places, as their tags change."""

    places: dict[Entity, np.ndarray]
    groups: list[tuple[int, str, list[Entity]]]  # dimension, name and members
    embedded: list[tuple[Entity, Entity]]  # what, and in what
    joins: tuple[np.ndarray, ...]
    scaling: float

    def restore(self, model: Any) -> None:
        """Give these to the model that was read from the script."""
        found, tags = _places(model), {}
        for (dim, tag), place in self.places.items():
            others = {
                key[1]: np.abs(other - place).max() for key, other in found.items() if key[0] == dim
            }
            if not others:
                raise InputError("Gmsh cannot copy all of it. Mesh it before it is given.")
            tags[dim, tag] = min(others, key=others.__getitem__)
        model.removePhysicalGroups()  # the script has them without their names
        joins.impose(model, self.joins)
        for dim, name, members in self.groups:
            model.addPhysicalGroup(dim, [tags[member] for member in members], -1, name)
        for inner, outer in self.embedded:
            if (inner[0], tags[inner]) not in model.mesh.getEmbedded(outer[0], tags[outer]):
                model.mesh.embed(inner[0], [tags[inner]], outer[0], tags[outer])


def take(model: Any, folder: Path) -> tuple[Cells | None, Snapshot | None]:
    """The model's mesh if it has one; or else its script in the folder, and what that lacks."""
    import gmsh

    if not gmsh.isInitialized():
        raise InputError("Gmsh is not initialised. Make the Geometry before gmsh.finalize().")
    if has_cells(model):
        return extract_cells(model), None
    dim = model.getDimension()
    if any(model.getType(*entity).startswith("Discrete") for entity in model.getEntities()):
        return _meshed_now(model, dim), None
    groups = [
        (
            group[0],
            model.getPhysicalName(*group) or str(group[1]),
            [(group[0], abs(tag)) for tag in model.getEntitiesForPhysicalGroup(*group)],
        )
        for group in model.getPhysicalGroups()
        if group[0] >= dim - 1
    ]
    with _nameless(model):
        gmsh.write(str(folder / SCRIPT))
    for path in folder.iterdir():
        text = re.sub(r"(?m)^Physical .*$", "", path.read_text(encoding="utf-8", errors="replace"))
        text = re.sub(r"(?s)<groups .*</groups>", '<groups count="0"/>', text)
        path.write_text(text, encoding="utf-8")
    embedded = [
        (inner, outer)
        for outer in model.getEntities()
        if outer[0] > 1
        for inner in model.mesh.getEmbedded(*outer)
    ]
    wanted = {member for *_, members in groups for member in members} | {
        entity for pair in embedded for entity in pair
    }
    places = {key: place for key, place in _places(model).items() if key in wanted}
    return None, Snapshot(
        places,
        groups,
        embedded,
        joins.declared_in(model),
        gmsh.option.getNumber("Mesh.ScalingFactor"),
    )


def has_cells(model: Any) -> bool:
    if (dim := model.getDimension()) < 1:
        raise InputError(
            "it holds no curve, surface or volume (a live model must be synchronised)."
        )
    return bool(len(model.mesh.getElementTypes(dim)))


@contextmanager
def _nameless(model: Any) -> Iterator[None]:
    """Take a model's names away for a while. Gmsh writes them into scripts and XML unescaped."""
    groups = {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()}
    entities = {entity: model.getEntityName(*entity) for entity in model.getEntities()}
    try:
        for name in set(filter(None, groups.values())):
            model.removePhysicalName(name)
        for name in set(filter(None, entities.values())):
            model.removeEntityName(name)
        yield
    finally:
        for group, name in groups.items():
            if name:
                model.setPhysicalName(*group, name)
        for entity, name in entities.items():
            if name:
                model.setEntityName(*entity, name)


def _meshed_now(model: Any, dim: int) -> Cells:
    """No file holds a volume that is bounded by facets, so it gets the one mesh that they allow."""
    try:
        model.mesh.generate(dim)
        cells = extract_cells(model)
    except Exception as error:  # Gmsh raises the base class
        raise InputError(f"Gmsh cannot mesh it: {error}") from None
    finally:
        model.mesh.clear(model.getEntities(dim))
    return replace(
        cells,
        notes=(
            *cells.notes,
            "The model has discrete parts, so it was meshed once, with its own options.",
        ),
    )


def _places(model: Any) -> dict[Entity, np.ndarray]:
    """Each entity's box, and as a tie-break a point in its middle."""
    places = {}
    for dim, tag in model.getEntities():
        middle = np.zeros(3)
        if dim in (1, 2):
            middle = model.getValue(
                dim, tag, np.mean(model.getParametrizationBounds(dim, tag), axis=0)
            )
        places[dim, tag] = np.r_[model.getBoundingBox(dim, tag), 1e-2 * np.asarray(middle)]
    return places
