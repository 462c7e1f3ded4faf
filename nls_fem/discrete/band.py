"""The second stage's band and mesh: where it starts, when it widens, and what is affordable."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.resolution import (
    band_limit_for,
    dofs_for,
    frequency_for,
    mesh_for,
    mode_count,
    rounded,
    settled_size,
    size_within,
)
from nls_fem.discrete.solving import Shot, Task
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.scales import Scales
from nls_fem.model.variation import Variation
from nls_fem.runtime.memory import memory_per_rank
from nls_fem.runtime.parallel import agreed
from nls_fem.settings import thresholds

MARGIN = 1.15  # the mesh is made for the band limit over this, where little of the field lies
WIDER = {1: 2.0, 2: 1.5, 3: 1.35}  # each makes about half as many modes again
FEWEST_MODES = {1: 40, 2: 70, 3: 100}
BLIND_MODES = {1: 60, 2: 170, 3: 300}  # to start with, where a few frames show no spectrum
PATIENT_PRODUCT = 4e7  # dofs × modes
BYTES_PER_ENTRY = 56  # of those, while the modes are found and shared out
# Shares of the band limit, where the stretches start that tell a field's tail under a damping.
OCTAVES = (0.125, 0.25, 0.5)
SLOWEST_FALL = 0.75  # the largest ratio of one stretch's energy to that of the one before
LEAST_LIMIT = 10  # below which neither a cutoff nor a lack of memory pushes a band limit
PIXEL = 0.6  # radians of the band's shortest wave across a bin of pixels


def first_band_limit(shot: Shot, plenty: float = 1.0) -> float:
    """How far above the potential a band should reach for some sensors' readings.

    `plenty` is a factor on the fewest modes that a series gets.
    """
    task, coarse = shot.task, shot.task.geometry.coarse
    if not shot.is_series:
        return band_limit_for(coarse, shot.potential_quantiles, BLIND_MODES[coarse.dim])
    least = band_limit_for(coarse, shot.potential_quantiles, plenty * FEWEST_MODES[coarse.dim])
    top = shown_limit(shot, tolerated_loss(task))
    return rounded(max(MARGIN * top + shot.spectrum.resolution, least))


def tolerated_loss(task: Task) -> float:
    """The share of the field that the second stage may leave beyond its band."""
    return task.method._allowing(thresholds.SECOND_STAGE_LOSS, thresholds.BAND_SHARE)


def shown_limit(shot: Shot, lost: float) -> float:
    """The band limit above which a series's spectrum shows a relative size `lost`."""
    return shot.spectrum.top(lost) - _origin(shot)


def _origin(shot: Shot) -> float:
    """The frequency in the readings at which the band starts. Intensities show only differences."""
    return 0.0 if shot.record.data.part == "intensity" else shot.lowest


def beyond(shot: Shot, band_limit: float) -> float:
    """The share of the field above a band, as far as the readings' spectrum shows it."""
    if not shot.is_series:
        return 0.0
    share = shot.spectrum.beyond(band_limit + _origin(shot) + shot.spectrum.resolution / 2)
    has_two_sides = shot.record.data.part != "complex"
    return share * 2**0.5 if has_two_sides else share


def stated_limit(shot: Shot) -> float:
    """The band limit that the user's cutoff stands for, or infinity."""
    method = shot.task.method
    if method.cutoff is None:
        return np.inf
    reach = centre = 2 * method.cutoff / shot.duration
    if method.carrier is not None:
        centre = method.carrier * shot.scales.time - shot.lowest
    return max(centre + reach, LEAST_LIMIT)


def carried_limit(shot: Shot) -> float:
    """The band limit of a mesh that the user has settled, or infinity."""
    method = shot.task.method
    size = settled_size(shot.task.geometry, method)
    return np.inf if size is None else 1.5 * frequency_for(size, shot.duration, method.degree or 4)


def ceiling(task: Task, shot: Shot) -> float:
    """The widest band of eigenmodes that time, memory and the settings allow. Collective."""
    coarse, duration = task.geometry.coarse, shot.duration
    memory = memory_per_rank(coarse.comm) * coarse.comm.size
    room = min(PATIENT_PRODUCT, 0.5 * memory / BYTES_PER_ENTRY)
    band_limit = band_limit_for(coarse, shot.potential_quantiles, thresholds.MOST_EIGENMODES)
    band_limit = min(band_limit, carried_limit(shot), stated_limit(shot))

    def entries(band_limit: float) -> float:
        dofs = dofs_for(coarse, *mesh(task, band_limit, duration))
        return dofs * mode_count(coarse, shot.potential_quantiles, band_limit)

    while band_limit > LEAST_LIMIT and entries(band_limit) > room:
        band_limit *= 0.95
    return agreed(coarse.comm, rounded(band_limit))


def discretise(
    task: Task, scales: Scales, duration: float, potential_quantiles: np.ndarray, band_limit: float
) -> Discretisation:
    """The equation on a mesh for a band. Collective."""
    domain, degree = meshed(task, scales, duration, potential_quantiles, band_limit)
    return Discretisation(domain, task.physics, degree, scales.start, duration)


def meshed(
    task: Task, scales: Scales, duration: float, potential_quantiles: np.ndarray, band_limit: float
) -> tuple[Domain, int]:
    """That mesh, and the degree of its elements. Collective."""
    coarse = task.geometry.coarse
    size, degree = mesh(task, band_limit, duration)
    if size is not None and task.method.size is None:
        modes = mode_count(coarse, potential_quantiles, band_limit)
        finest = size_within(coarse, PATIENT_PRODUCT / 8 / (modes + 100), degree)
        variation = Variation(coarse, task.physics, scales, duration)
        size = rounded(degree * variation.spacing(size / degree, finest / degree))
    if size is not None:
        size = task.method.size or size * coarse.length
    return task.geometry.resolving(agreed(coarse.comm, size)), degree


def carries(domain: Domain, degree: int, band_limit: float, duration: float) -> bool:
    """Whether a mesh that was made for another band will do."""
    carried = frequency_for(domain.cell_size / domain.length, duration, degree)
    return carried >= band_limit / MARGIN**2


def tail(
    frequencies: np.ndarray,
    energy: np.ndarray,
    band_limit: float,
    starts: Sequence[float] = (0.6, 0.8),
) -> float:
    """The share of a field beyond the band, from how its energy falls over the last stretches.

    `starts` are where those begin, as shares of the band limit. A third one tells whether the fall
    steepens, as a smooth field's does.
    """
    sums = [
        energy[(frequencies > low * band_limit) & (frequencies <= high * band_limit)].sum() + 1e-300
        for low, high in itertools.pairwise([*starts, 1])
    ]
    falls = np.divide(sums[1:], sums[:-1])
    ratio = min(falls[-1] * min(falls[-1] / falls[0], 1), SLOWEST_FALL)
    return float(np.sqrt(sums[-1] * ratio / (1 - ratio) / (energy.sum() + 1e-200)))


def mesh(task: Task, band_limit: float, duration: float) -> tuple[float | None, int]:
    """The scaled size of the cells and the degree for a band."""
    return mesh_for(task.geometry, task.method, band_limit / MARGIN, duration)
