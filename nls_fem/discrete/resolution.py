"""How fine a mesh a frequency needs, and how many dofs that makes. All lengths are scaled."""

from __future__ import annotations

import math

import numpy as np

from nls_fem.geometry.domain import REGULAR_SIMPLEX, Domain
from nls_fem.geometry.source import Geometry
from nls_fem.settings.method import Method
from nls_fem.settings.thresholds import ALLOWANCE, MESH_SHARE

# Radians of the shortest wave between neighbouring nodes, by degree. At these the mesh adds about
# MESH_ERROR to the error of a wave packet whose top frequency turns through REFERENCE_PHASE in all.
RADIANS_PER_NODE = {1: 0.12, 2: 0.5, 3: 0.9, 4: 1.2}
REFERENCE_PHASE, MESH_ERROR = 125.0, 0.003
COARSE_ENOUGH = 1.3  # times the size for degree 4, up to which a given mesh is not cut up
COARSEST = 0.5  # cells any larger follow the geometry and the coefficients badly


def size_for(frequency: float, duration: float, degree: int) -> float:
    """The cell size that carries a frequency, measured from the potential, for a duration."""
    drift = max(frequency * duration / REFERENCE_PHASE, 1) ** (-1 / (2 * degree))
    size = RADIANS_PER_NODE[degree] * degree * drift / math.sqrt(frequency)
    return min(COARSEST, rounded(size))


def spare_error(method: Method) -> float:
    """The error beyond MESH_ERROR that a user's `accuracy` allows the discretisation."""
    return method._allowing(MESH_ERROR, MESH_SHARE) - MESH_ERROR


def spare_misfit(method: Method, dim: int) -> float:
    """The misfit that this error may add. It scales with the dimension as the allowance does."""
    return spare_error(method) * ALLOWANCE[dim] / ALLOWANCE[2]


def frequency_for(size: float, duration: float, degree: int) -> float:
    """The inverse of `size_for`."""
    plain = (RADIANS_PER_NODE[degree] * degree / max(size, 1e-20)) ** 2
    return min(plain, (plain**degree * REFERENCE_PHASE / duration) ** (1 / (degree + 1)))


def size_within(domain: Domain, dofs: float, degree: int) -> float:
    """The cell size that makes about this many dofs."""
    size = 2.0
    while dofs_for(domain, size, degree) < dofs:
        size *= 0.98
    return rounded(size)


def rounded(size: float) -> float:
    """Rounding errors, which differ between rank counts, must not change the mesh."""
    return float(f"{size:.3g}")


def dofs_for(domain: Domain, size: float | None, degree: int) -> float:
    """The expected dofs at a cell size, or on the domain's own mesh."""
    dim = domain.dim
    if size is None:
        cells = float(domain.cells)
        facets = float(len(domain.wall.nodes))
        simplex = domain.mesh.basix_cell().name in ("interval", "triangle", "tetrahedron")
    else:
        edge = domain.length * max(size, 1e-20)
        # Gmsh's tetrahedra are larger than the regular one of the size asked for.
        fill = {1: 1.0, 2: 1.02, 3: 0.6}[dim] / REGULAR_SIMPLEX[dim]
        cells = fill * domain.volume / edge**dim
        facets = domain.boundary / edge ** (dim - 1) * (2.4 if dim == 3 else 1)
        simplex = True
    inside = cells * degree**dim / (math.factorial(dim) if simplex else 1)
    return inside + facets * degree ** (dim - 1) / (4 if simplex and dim == 3 else 2)


def mode_count(domain: Domain, potential_quantiles: np.ndarray, band_limit: float) -> float:
    """Weyl's estimate of the eigenvalues within `band_limit` of the potential's least value.

    `potential_quantiles` are values of the potential above that least one, all over the domain.
    """
    dim = domain.dim
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (2 * math.pi) ** dim
    kinetic = np.maximum(band_limit - potential_quantiles, 0) ** (dim / 2)
    return float(ball * domain.volume / domain.length**dim * kinetic.mean())


def band_limit_for(domain: Domain, potential_quantiles: np.ndarray, count: float) -> float:
    """The inverse of `mode_count`."""
    low, high = 1.0, 1e12
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        if mode_count(domain, potential_quantiles, middle) < count:
            low = middle
        else:
            high = middle
    return rounded(low)


def settled_size(geometry: Geometry, method: Method) -> float | None:
    """The size that a band has to live with: the user's, or that of a mesh that cannot be cut."""
    coarse = geometry.coarse
    if not geometry.is_mesh:
        return None if method.size is None else method.size / coarse.length
    if method.size is None and geometry.can_refine and method.degree in (None, 4):
        return None
    return coarse.cell_size / geometry.parts(method.size) / coarse.length


def mesh_for(
    geometry: Geometry, method: Method, band_limit: float, duration: float
) -> tuple[float | None, int]:
    """The size and the degree for a band. The size is None for a given mesh as it is."""
    size = settled_size(geometry, method)
    if size is None and not geometry.is_mesh:
        return size_for(band_limit, duration, method.degree or 4), method.degree or 4
    own = geometry.coarse.cell_size / geometry.coarse.length
    size = size or own / math.ceil(own / (COARSE_ENOUGH * size_for(band_limit, duration, 4)))
    sufficient = (k for k in (1, 2, 3) if size_for(band_limit, duration, k) >= size)
    degree = method.degree or next(sufficient, 4)
    is_uncut = geometry.is_mesh and size > 0.99 * own
    return (None if is_uncut else size), degree
