"""A copy of a user's live Gmsh model, taken without changing it or Gmsh's options."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.geometry import joins
from nls_fem.geometry.cells import Cells
from nls_fem.geometry.elements import extract_cells
from nls_fem.runtime.errors import InputError

SCRIPT = "model.geo_unrolled"
MESHED_ONCE = "The model has discrete parts, so it was meshed once, with its own options."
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
        found = _places(model)
        tags = {}
        for (dim, tag), place in self.places.items():
            others = [entity for entity in found if entity[0] == dim]
            if not others:
                raise InputError("Gmsh cannot copy all of it. Mesh it before it is given.")
            gaps = [np.abs(found[entity] - place).max() for entity in others]
            tags[dim, tag] = others[np.argmin(gaps)][1]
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
    groups = []
    for own_dim, tag in model.getPhysicalGroups():
        if own_dim >= dim - 1:
            tags = model.getEntitiesForPhysicalGroup(own_dim, tag)
            name = model.getPhysicalName(own_dim, tag) or str(tag)
            groups.append((own_dim, name, [(own_dim, abs(member)) for member in tags]))
    with _nameless(model):
        gmsh.write(str(folder / SCRIPT))
    for path in folder.iterdir():
        text = re.sub(r"(?m)^Physical .*$", "", path.read_text(encoding="utf-8", errors="replace"))
        text = re.sub(r"(?s)<groups .*</groups>", '<groups count="0"/>', text)
        path.write_text(text, encoding="utf-8")
    hosts = model.getEntities(2) + model.getEntities(3)
    embedded = [(inner, outer) for outer in hosts for inner in model.mesh.getEmbedded(*outer)]
    wanted = {member for *_, members in groups for member in members}.union(*embedded)
    places = {key: place for key, place in _places(model).items() if key in wanted}
    scaling = gmsh.option.getNumber("Mesh.ScalingFactor")
    return None, Snapshot(places, groups, embedded, joins.declared_in(model), scaling)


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
        return extract_cells(model).remarked([MESHED_ONCE])
    except Exception as error:  # Gmsh raises the base class
        raise InputError(f"Gmsh cannot mesh it: {error}") from None
    finally:
        model.mesh.clear(model.getEntities(dim))


def _places(model: Any) -> dict[Entity, np.ndarray]:
    """Each entity's box, and as a tie-break a point in its middle."""
    places = {}
    for dim, tag in model.getEntities():
        middle = np.zeros(3)
        if dim in (1, 2):
            bounds = model.getParametrizationBounds(dim, tag)
            middle = model.getValue(dim, tag, np.mean(bounds, axis=0))
        places[dim, tag] = np.r_[model.getBoundingBox(dim, tag), 1e-2 * np.asarray(middle)]
    return places
