"""Refuse cells that do not make a flat domain, before they give a wrong answer without a word."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from nls_fem.geometry import reference
from nls_fem.geometry.cells import CUT, Cells, label_sets, occurrences
from nls_fem.runtime.errors import InputError

FLATNESS = 1e-5  # relative; text formats keep about six digits at the least
PROBE = 1e-3  # of the way from a cell's centre: overlaps are sought so far beyond the wall
NEIGHBOURS = 12  # the nearest cells, in which such a point is sought


def require_flat(points: np.ndarray, dim: int) -> None:
    if dim == 3:
        return
    centred = points - points.mean(0)
    extents = np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1], axis=0)
    if extents[dim] <= FLATNESS * extents[0]:
        return
    raise InputError(
        "it holds line elements only, and they do not make an interval. If it is meant to be a "
        "surface, add the surface, put it in a physical group or save with Mesh.SaveAll = 1."
        if dim == 1
        else "it is a curved surface in 3D, not a flat domain. If it is meant to be a solid, add "
        "the volume, put it in a physical group or save with Mesh.SaveAll = 1."
    )


def require_valid(cells: Cells, connectivity: np.ndarray) -> None:
    require_flat(cells.nodes.reshape(-1, 3), cells.dim)
    _require_unfolded(cells)
    local = reference.facet_vertices(cells.kind)
    sharing = occurrences(label_sets(connectivity[:, local]))
    if sharing.max() > 2:
        raise InputError(f"more than two cells share a facet near {_place(cells, sharing > 2)}.")
    cell, facet = np.nonzero((sharing == 1) & ~cells.groups.get(CUT, np.False_))
    centre = np.take_along_axis(cells.corners[cell], local[facet][..., None], 1).mean(1)
    outside = centre + PROBE * (centre - cells.corners[cell].mean(1))
    covered = _covered(cells, outside, cell)
    if covered.any():
        raise InputError(
            f"parts overlap, or touch without being joined, near {_round(centre[covered][0])}. "
            "In Gmsh, cut a hole with BooleanDifference, or join parts with `Coherence;`."
        )


def _require_unfolded(cells: Cells) -> None:
    points = reference.quadrature(cells.kind, 2 * cells.order)[0]
    slopes = reference.Lagrange(cells.kind, cells.order).tabulate(points)[1]
    jacobian = reference.jacobians(slopes, cells.nodes)
    # det(J Jᵀ₀) has the sign of the local orientation against the first point's, in any embedding.
    turn = np.linalg.det(jacobian @ jacobian[:, :1].swapaxes(2, 3))
    bad = turn <= 1e-20 * cells.widths[:, None] ** (2 * cells.dim)
    if bad.any():
        raise InputError(f"a cell near {_place(cells, bad)} is flat or folded over.")


def _covered(cells: Cells, points: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """Which points lie in a cell, taken as straight, other than their skipped one."""
    simplices = cells.corners[:, None]
    if cells.kind not in reference.SIMPLICES:
        split = reference.kuhn_simplices(cells.dim)
        simplices = cells.corners[:, reference.matching(split, reference.vertices(cells.kind))]
    count = min(NEIGHBOURS, len(simplices))
    near = KDTree(cells.corners.mean(1)).query(points, range(1, count + 1))[1]
    origin = simplices[:, :, 0]
    edges = simplices[:, :, 1:] - simplices[:, :, :1]
    covered = np.zeros(len(points), bool)
    for cell in near.T:
        along = edges[cell] @ (points[:, None] - origin[cell])[..., None]
        gram = edges[cell] @ edges[cell].swapaxes(2, 3)
        gram += 1e-14 * gram.max() * np.eye(cells.dim)
        weights = np.linalg.solve(gram, along)[..., 0]
        inside = (weights.min(-1) >= -1e-9) & (weights.sum(-1) <= 1 + 1e-9)
        covered |= inside.any(1) & (cell != skipped)
    return covered


def _place(cells: Cells, mask: np.ndarray) -> list[float]:
    return _round(cells.corners[mask.any(1)][0].mean(0))


def _round(point: np.ndarray) -> list[float]:
    return [float(f"{x:.4g}") for x in point]
