"""How well a record's sensors cover the wall."""

from __future__ import annotations

import math

from nls_fem.discrete.solving import Task
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.trace import Trace
from nls_fem.instrument.record import ScreenedData
from nls_fem.instrument.sensors import Coverage
from nls_fem.instrument.spectrum import Spectrum
from nls_fem.model.walls import Walls
from nls_fem.settings.thresholds import CLOSE, CLOSE_RADIANS

TAIL = 0.05  # the share of the field in waves too short to count for the sensors' spacing


def cover[Kind: Coverage](
    kind: type[Kind], task: Task, domain: Domain, walls: Walls, trace: Trace, record: ScreenedData
) -> Kind:
    """A record's sensors on the part of a wall that has their quantity to read."""
    readable = walls.shows(record.data.quantity)
    return kind(domain, trace, record.points, task.method.boundary, record.data.name, readable)


def close(coverage: Coverage, spectrum: Spectrum) -> bool:
    """Whether sensors are so close that spreading their readings on the wall loses nothing."""
    wavenumber = math.sqrt(max(spectrum.top(TAIL) - spectrum.lowest, 0))
    return coverage.spacing < CLOSE or coverage.spacing * wavenumber < CLOSE_RADIANS
