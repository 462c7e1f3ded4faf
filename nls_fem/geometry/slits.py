"""Walls without thickness: named curves or surfaces inside a domain, and cracks in a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nls_fem.geometry import reference
from nls_fem.geometry.cells import CUT, Cells, label_linked, label_sets
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError


def opened(cells: Cells, slits: bool | Sequence[str] | None) -> Cells:
    """The cells with the slits that are asked for, and warnings about those that may be meant.

    `slits` names groups, or is True for every group inside the domain and every crack.
    """
    whole = replace(
        cells, groups={name: mask for name, mask in cells.groups.items() if name != CUT}
    )
    inner = _shared(whole)
    named = {name: mask & inner for name, mask in whole.groups.items() if np.any(mask & inner)}
    cut = cells.groups.get(CUT, np.zeros_like(inner)) & inner
    warnings = []
    if slits is None and (unasked := [name for name, mask in named.items() if np.any(mask & ~cut)]):
        setting = partial(advice.setting, "Geometry", "mesh", "slits")
        warnings.append(
            f"The groups {unasked[:5]} lie inside the domain, and are not walls. To make them "
            f"walls on both sides, set {setting(unasked[:5])}; if they are none, {setting([])}."
        )
    asked = list(named) if slits is True else list(slits or [])
    if unknown := [name for name in asked if name not in named]:
        raise InputError(
            f"slits: no group named {unknown[0]!r} lies inside the domain; {list(named) or 'none'} "
            "do."
        )
    walled = np.any(
        [np.zeros_like(cut), *(named[name] for name in (named if slits is None else asked))], axis=0
    )
    if (
        slits is not True
        and np.any(cut)
        and (np.any(cut & ~walled) or (slits is None and _parts(cells) > _parts(whole)))
    ):
        place = np.round(cells.corners[cut.any(1)][0].mean(0), 6).tolist()
        raise InputError(
            f"it has duplicate nodes, near {place}, so parts that touch are not joined and a wall "
            "would run between them. Join them in Gmsh with `Coherence;` (a geometry) or "
            "`Coherence Mesh;` (a mesh). If the crack is meant, set "
            f"{advice.setting('Geometry', 'mesh', 'slits', True)}."
        )
    cut = cut | np.any([cut, *(named[name] for name in asked)], axis=0)
    if not cut.any():
        return replace(whole, warnings=(*cells.warnings, *warnings))
    cells = replace(cells, groups=cells.groups | {CUT: cut})
    if np.any(_shared(cells) & cut):  # a facet whose corners all lie on a slit's rim cannot part
        cells = cells.refined(2)
    if stuck := np.sum(_shared(cells) & cells.groups[CUT]) // 2:
        warnings.append(f"{stuck} facets in the corners of a slit cannot be parted, and are open.")
    return replace(
        cells,
        warnings=(*cells.warnings, *warnings),
        notes=(*cells.notes, "Its slits are walls on both sides."),
    )


def _facet_labels(cells: Cells) -> np.ndarray:
    vertices = replace(cells, order=1, nodes=cells.corners).joined()[1]
    return label_sets(vertices[:, reference.facet_vertices(cells.kind)])


def _shared(cells: Cells) -> np.ndarray:
    """A mask [cell, facet] of the facets that two cells have."""
    labels = _facet_labels(cells)
    return np.bincount(labels.ravel())[labels] > 1


def _parts(cells: Cells) -> int:
    labels = _facet_labels(cells)
    links = np.c_[np.repeat(np.arange(len(labels)), labels.shape[1]), len(labels) + labels.ravel()]
    return int(label_linked(links.max() + 1, links).max()) + 1
