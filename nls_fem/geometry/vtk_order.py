"""VTK's codes for cells, and the order of a Lagrange cell's nodes."""

from __future__ import annotations

import numpy as np
from basix import CellType
from dolfinx import mesh as dmesh
from dolfinx.io.utils import cell_perm_vtk

from nls_fem.geometry import reference

CELL_CODES = {  # linear, Lagrange
    CellType.point: (1, 1),
    CellType.interval: (3, 68),
    CellType.triangle: (5, 69),
    CellType.quadrilateral: (9, 70),
    CellType.tetrahedron: (10, 71),
    CellType.hexahedron: (12, 72),
}


def node_order(kind: CellType, degree: int) -> np.ndarray:
    """Basix's node at each of VTK's places."""
    count = len(reference.Lagrange(kind, degree).points)
    return np.argsort(cell_perm_vtk(dmesh.CellType[kind.name], count))
