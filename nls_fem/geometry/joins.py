"""The maps between a geometry's periodic sides, from Gmsh and to it.

A join is the matrix [R | t] of the rigid motion x ↦ R x + t, which takes one side to the other.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

TOLERANCE = 1e-6  # relative: a point so near to another's image is that image

type Pair = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Two periodic sides: the tags of the images and of their originals, and Gmsh's affine map."""


def moved(join: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The images of points [..., xyz]."""
    return x @ join[:, :3].T + join[:, 3]


def scaled(joins: Sequence[np.ndarray], factor: float) -> tuple[np.ndarray, ...]:
    """The same joins for a geometry that is so many times as large."""
    return tuple(join * [1, 1, 1, factor] for join in joins)


def declared_in(model: Any) -> tuple[np.ndarray, ...]:
    """The distinct joins that a Gmsh model declares."""
    return between(model, pairs_in(model))


def pairs_in(model: Any) -> list[Pair]:
    dim = model.getDimension()
    tags = [tag for _, tag in model.getEntities(dim - 1)] if dim > 1 else []
    masters = zip(tags, model.mesh.getPeriodic(dim - 1, tags), strict=True)
    return [model.mesh.getPeriodicNodes(dim - 1, tag)[1:] for tag, own in masters if own != tag]


def between(model: Any, pairs: Sequence[Pair]) -> tuple[np.ndarray, ...]:
    """The distinct joins of some pairs of sides. Their nodes, if any, tell the shift."""
    dim = model.getDimension()
    joins = list[np.ndarray]()
    for images, originals, affine in pairs:
        x = np.array([model.mesh.getNode(node)[0] for node in originals])
        y = np.array([model.mesh.getNode(node)[0] for node in images])
        if len(affine):
            join = np.reshape(affine, (4, 4))[:3].copy()
            if len(x) and not np.allclose(moved(join, x), y, 0, TOLERANCE * np.abs(y).max()):
                join[:, 3] += np.mean(y - moved(join, x), axis=0)
        elif len(images) >= dim:  # old files list the nodes alone
            join = _fitted(x, y, dim)
        else:
            continue
        if not any(np.allclose(join, other, 1e-7, 1e-9 * np.abs(join).max()) for other in joins):
            joins.append(join)
    return tuple(joins)


def impose(model: Any, joins: Sequence[np.ndarray]) -> None:
    """Have Gmsh mesh alike the sides that these joins take to one another."""
    dim = model.getDimension() - 1
    if dim < 1 or not joins:
        return
    sides = {tag: _corners(model, dim, tag) for _, tag in model.getEntities(dim)}
    if not sides:
        return
    tolerance = TOLERANCE * np.ptp(np.concatenate(list(sides.values())), axis=0).max()
    for join in joins:
        for (tag, x), (other, y) in itertools.permutations(sides.items(), 2):
            gaps = np.linalg.norm(moved(join, x)[:, None] - y, axis=2)
            if len(x) and len(x) == len(y) and gaps.min(1).max() < tolerance:
                model.mesh.setPeriodic(dim, [other], [tag], [*join.ravel().tolist(), 0, 0, 0, 1])


def _corners(model: Any, dim: int, tag: int) -> np.ndarray:
    points = model.getBoundary([(dim, tag)], False, False, True)
    return np.reshape([model.getValue(0, point, []) for _, point in points], (-1, 3))


def _fitted(x: np.ndarray, y: np.ndarray, dim: int) -> np.ndarray:
    """The rigid motion that takes the points x to the points y, by Kabsch's method."""
    left, _, right = linalg.svd((y - y.mean(0))[:, :dim].T @ (x - x.mean(0))[:, :dim])
    left[:, -1] *= np.sign(linalg.det(left @ right))
    rotation = linalg.block_diag(left @ right, np.eye(3 - dim))
    return np.c_[rotation, y.mean(0) - rotation @ x.mean(0)]
