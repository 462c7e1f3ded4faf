"""The second stage's band and mesh: where it starts, when it widens, and what is affordable."""

from __future__ import annotations

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import (
    dofs_for,
    frequency_for,
    height_for,
    mesh_for,
    mode_count,
    rounded,
    settled_size,
    size_within,
)
from nls_fem.discrete.solving import Shot, Task
from nls_fem.instrument.faults import SERIES
from nls_fem.model.equation import Scales
from nls_fem.model.variation import Variation
from nls_fem.runtime.memory import memory_per_rank

LOST = 0.003  # of the field may lie above the band that the spectrum shows
MARGIN = 1.15  # the mesh is made for the band's height over this, where little of the field lies
WIDER = {1: 2.0, 2: 1.5, 3: 1.35}  # each makes about half as many modes again
FEWEST_MODES = {1: 40, 2: 70, 3: 100}
BLIND_MODES = {1: 60, 2: 170, 3: 300}  # to start with, where a few frames show no spectrum
MOST_MODES = 900  # a round then takes about three seconds
PATIENT_PRODUCT = 4e7  # dofs × modes
BYTES_PER_ENTRY = 56  # of those, while the modes are found and shared out
PIXEL = 0.6  # radians of the band's shortest wave across a bin of pixels


def first_height(task: Task, shot: Shot) -> float:
    """How far above the potential the band should reach, as far as the readings show it."""
    coarse, record = task.geometry.coarse, shot.record
    if len(record.times) < SERIES:
        return height_for(coarse, shot.depths, BLIND_MODES[coarse.dim])
    spectrum = shot.spectrum
    top = spectrum.top(LOST) - shot.lowest * (record.data.part != "intensity")
    fewest = height_for(coarse, shot.depths, FEWEST_MODES[coarse.dim])
    return rounded(max(MARGIN * top + spectrum.resolution, fewest))


def beyond(shot: Shot, height: float) -> float:
    """The share of the field above a band, as far as the readings' spectrum shows it."""
    if len(shot.record.times) < SERIES:
        return 0.0
    part, spectrum = shot.record.data.part, shot.spectrum
    top = height if part == "intensity" else height + shot.lowest
    share = spectrum.beyond(top + spectrum.resolution / 2)
    return share * (1.0 if part == "complex" else 2**0.5)  # real readings have two sides


def ceiling(task: Task, shot: Shot) -> float:
    """The greatest height that time, memory and the user's settings allow. Collective."""
    coarse, method, duration = task.geometry.coarse, task.method, shot.record.duration
    memory = memory_per_rank(coarse.comm) * coarse.comm.size
    room = min(PATIENT_PRODUCT, 0.5 * memory / BYTES_PER_ENTRY)
    height = height_for(coarse, shot.depths, MOST_MODES)
    if (own := settled_size(task.geometry, method)) is not None:
        height = min(height, 1.5 * frequency_for(own, duration, method.degree or 4))
    if method.cutoff is not None:
        reach = centre = 2 * method.cutoff / duration
        if method.carrier is not None:
            centre = method.carrier * shot.record.scales.time - shot.lowest
        height = min(height, max(centre + reach, 10))

    def entries(height: float) -> float:
        dofs = dofs_for(coarse, *_mesh(task, height, duration))
        return dofs * mode_count(coarse, shot.depths, height)

    while height > 10 and entries(height) > room:
        height *= 0.95
    return rounded(height)


def discretise(
    task: Task, scales: Scales, duration: float, depths: np.ndarray, height: float
) -> Discretisation:
    """A mesh for a band. Collective."""
    coarse, (size, degree) = task.geometry.coarse, _mesh(task, height, duration)
    if size is not None and task.method.size is None:
        finest = size_within(
            coarse, PATIENT_PRODUCT / 8 / (mode_count(coarse, depths, height) + 100), degree
        )
        variation = Variation(coarse, task.equation, scales, duration)
        size = rounded(degree * variation.spacing(size / degree, finest / degree))
    domain = task.geometry.resolving(size and (task.method.size or size * coarse.length))
    return Discretisation(domain, task.equation, degree, scales.start, duration)


def carries(discrete: Discretisation, height: float, duration: float) -> bool:
    """Whether a mesh that was made for another band will do."""
    size = discrete.domain.cell_size / discrete.domain.length
    return frequency_for(size, duration, discrete.degree) >= height / MARGIN**2


def tail(heights: np.ndarray, energy: np.ndarray, height: float) -> float:
    """The share of a field beyond the band, extrapolated from how its modes' energy falls."""
    lower, upper = (
        energy[(heights > a * height) & (heights <= (a + 0.2) * height)].sum() for a in (0.6, 0.8)
    )
    ratio = min(upper / (lower + 1e-300), 0.75)
    return float(np.sqrt(upper * ratio / (1 - ratio) / (energy.sum() + 1e-300)))


def _mesh(task: Task, height: float, duration: float) -> tuple[float | None, int]:
    return mesh_for(task.geometry, task.method, height / MARGIN, duration)
