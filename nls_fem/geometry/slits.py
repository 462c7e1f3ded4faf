"""Walls without thickness: named curves or surfaces inside a domain, and cracks in a mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nls_fem.geometry import reference
from nls_fem.geometry.cells import CUT, Cells, label_linked, label_sets, occurrences
from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError


def opened(cells: Cells, slits: bool | Sequence[str] | None) -> Cells:
    """The cells with the slits that are asked for, and warnings about those that may be meant.

    `slits` names groups, or is True for every group inside the domain and every crack.
    """
    setting = partial(advice.setting, "Geometry", "mesh", "slits")
    groups = {name: mask for name, mask in cells.groups.items() if name != CUT}
    whole = replace(cells, groups=groups)
    inner = _shared(whole)
    named = {name: mask & inner for name, mask in groups.items() if np.any(mask & inner)}
    cracks = cells.groups.get(CUT, np.False_) & inner
    unasked = [name for name, mask in named.items() if np.any(mask & ~cracks)][:5]
    warnings = []
    if slits is None and unasked:
        warnings.append(
            f"The groups {unasked} lie inside the domain, and are not walls. To make them "
            f"walls on both sides, set {setting(unasked)}; if they are none, {setting([])}."
        )
    asked = list(named) if slits is True else list(slits or [])
    if unknown := [name for name in asked if name not in named]:
        raise InputError(
            f"slits: no group named {unknown[0]!r} lies inside the domain; {list(named) or 'none'} "
            "do."
        )
    if slits is not True and cracks.any():
        # A crack is taken as meant if a group names it. Unless that group is asked for, the crack
        # must also leave the domain in one piece.
        walled = np.any([named[name] for name in (named if slits is None else asked)], axis=0)
        if np.any(cracks & ~walled) or (slits is None and _parts(cells) > _parts(whole)):
            place = np.round(cells.corners[cracks.any(1)][0].mean(0), 6).tolist()
            raise InputError(
                f"it has duplicate nodes, near {place}, so parts that touch are not joined and a "
                "wall would run between them. Join them in Gmsh with `Coherence;` (a geometry) or "
                f"`Coherence Mesh;` (a mesh). If the crack is meant, set {setting(True)}."
            )
    cut = np.any([cracks, *(named[name] for name in asked)], axis=0)
    if not cut.any():
        return whole.remarked(warnings=warnings)
    cells = replace(cells, groups=groups | {CUT: cut})
    if np.any(_shared(cells) & cut):  # a facet whose corners all lie on a slit's rim cannot part
        cells = cells.refined(2)
    if stuck := np.sum(_shared(cells) & cells.groups[CUT]) // 2:
        warnings.append(f"{stuck} facets in the corners of a slit cannot be parted, and are open.")
    return cells.remarked(["Its slits are walls on both sides."], warnings)


def _facet_labels(cells: Cells) -> np.ndarray:
    vertices = replace(cells, order=1, nodes=cells.corners).joined()[1]
    return label_sets(vertices[:, reference.facet_vertices(cells.kind)])


def _shared(cells: Cells) -> np.ndarray:
    """A mask [cell, facet] of the facets that two cells have."""
    return occurrences(_facet_labels(cells)) > 1


def _parts(cells: Cells) -> int:
    """The number of pieces that share no facet."""
    labels = _facet_labels(cells)
    links = np.c_[np.repeat(np.arange(len(labels)), labels.shape[1]), len(labels) + labels.ravel()]
    return int(label_linked(links.max() + 1, links).max()) + 1
