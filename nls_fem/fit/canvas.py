"""The finite-element space that holds a field which was found by transforms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from dolfinx import fem

from nls_fem.discrete.accuracy import relative_error
from nls_fem.discrete.evolution import Waves
from nls_fem.discrete.outcome import Diagnostics, Estimate
from nls_fem.discrete.resolution import RADIANS_PER_NODE, size_within
from nls_fem.discrete.solving import Task
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.source import rectangle
from nls_fem.linalg.pattern import as_function

MOST_DOFS = 1_000_000  # beyond it a picture shows no more, and `sample` sums the series anyway
MOST_GMSH_DOFS = 150_000


def canvas(
    task: Task, window: np.ndarray, wavenumber: float
) -> tuple[Domain, fem.FunctionSpace, float]:
    """A mesh of the domain that resolves a wavenumber within a window, its space and its size.

    The window and the wavenumber are in the case's units. Collective.
    """
    geometry, method, coarse = task.geometry, task.method, task.geometry.coarse
    degree = method.degree or 4
    size = min(degree * RADIANS_PER_NODE[degree] / wavenumber, np.ptp(window, axis=0).min() / 4)
    is_rectangle = task.is_box and coarse.dim == 2 and not (geometry.is_mesh or coarse.groups)
    if task.in_camera_window or is_rectangle:
        bounds = coarse.bounds[:, :2]
        window = np.clip(window, *bounds)
        size = max(size, degree * math.sqrt(np.ptp(window, axis=0).prod() / MOST_DOFS))
        size = method.size or size
        x, y = (_lines(bounds[:, axis], window[:, axis], size) for axis in range(2))
        domain = rectangle(coarse.comm, x, y)
    else:
        size = max(size, size_within(coarse, MOST_GMSH_DOFS, degree) * coarse.length)
        domain = geometry.resolving(method.size or size)
        size = domain.cell_size
    return domain, domain.space(degree), float(size)


def with_mesh_error(task: Task, estimate: Estimate, diagnostics: Diagnostics) -> Diagnostics:
    """The diagnostics with what a mesh of the user's choice loses of the series. Collective."""
    series, method = estimate.evolution, task.method
    given = method.size or method.degree or not (task.geometry.can_refine or task.in_camera_window)
    if not (given and isinstance(series, Waves)):
        return diagnostics
    shown = as_function(estimate.space, estimate.initial, "initial")
    lost = relative_error(shown, lambda x: series.sample(x.T, 0.0))
    errors = replace(diagnostics.errors, unresolved=math.hypot(diagnostics.errors.unresolved, lost))
    symptoms = diagnostics.symptoms | {"coarse": {"error": lost}}
    return replace(diagnostics, errors=errors, symptoms=symptoms)


def _lines(bounds: np.ndarray, window: np.ndarray, size: float) -> np.ndarray:
    """Even lines across the window, and ever wider cells from there to the bounds."""
    cells = math.ceil((window[1] - window[0]) / size)
    distances = size * (3.0 ** np.arange(1, 12) - 1) / 2
    gaps = window[0] - bounds[0], bounds[1] - window[1]
    before, after = (distances[distances < gap / 2] for gap in gaps)
    inner = np.linspace(window[0], window[1], cells + 1)
    if gaps[0] < size / 2:  # the bound replaces a line that would leave a thin cell
        inner = inner[1:]
    if gaps[1] < size / 2:
        inner = inner[:-1]
    return np.r_[bounds[0], window[0] - before[::-1], inner, window[1] + after, bounds[1]]
