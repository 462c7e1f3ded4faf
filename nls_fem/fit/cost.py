"""The memory and the time of a fit, for the plan, the memory guard and a dry run alike.

Times are those of one core of a workstation, and the study `forecast` compares them with runs. They
are never measured during a run, so that its result does not depend on the machine's load.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nls_fem.discrete.solving import Shot
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.memory import GIGABYTE
from nls_fem.settings.method import named

NARROWER = 1.1  # the factor between the band limits that are tried
BINS_PER_MODE = 9  # at most, in which a camera's frames are fitted


@dataclass(frozen=True)
class Cost:
    """That of one stage, on as many ranks as there are now."""

    dofs: float
    modes: float
    bytes_per_rank: float
    seconds: float
    useful_ranks: int = 1


@dataclass(frozen=True)
class Ceiling:
    """The greatest band limit, what sets it, and how a user can raise it."""

    limit: float
    cause: str = ""
    cure: str = ""


@dataclass(frozen=True)
class Workload:
    """What the data of a shot ask of a fit with so many modes."""

    runs: int  # of each component
    samples: int  # times at which a run is read
    readings: float  # that are fitted
    scattered: float  # of those, which no grid helps to read
    stored: int  # readings, as they were measured

    @classmethod
    def of(cls, shot: Shot, modes: float) -> Workload:
        samples = scattered = stored = 0
        readings = 0.0
        for own in shot.all:
            size, times = own.used.values.size, len(own.used.times)
            samples += times
            stored += size
            if own.frames is None:
                readings += size
                scattered += size
            else:
                readings += min(size, BINS_PER_MODE * modes * times)
        runs = len({own.data.conditions.run for own in shot.all}) * len(shot.task.physics.system)
        return cls(runs, samples, readings, scattered, stored)


def affordable(
    cost: Callable[[float], Cost], wanted: Ceiling, least: float, room: float, shot: Shot
) -> Ceiling:
    """The widest band up to the wanted one that fits in `room` bytes and in the time limit.

    It is an error if even the band up to `least` does not fit in the memory.
    """
    if (need := cost(least).bytes_per_rank) > room:
        raise InputError(
            f"{shot.data.name}: these data would need {need / GIGABYTE:.3g} GB of memory on each "
            f"rank, but there are {room / GIGABYTE:.3g} GB. Use fewer ranks on a node, an earlier "
            f"{named('final_time')}, or fewer sensors or pixels."
        )
    found = wanted
    while (limit := found.limit) > least:
        now, wider = cost(limit), cost(min(4 * limit, wanted.limit))
        if now.bytes_per_rank > room:
            cause = "the memory"
            cure = f"A wider band needs {wider.bytes_per_rank / GIGABYTE:.2g} GB on each rank."
        elif now.seconds > shot.task.method.time_limit:
            longer = named("time_limit", float(f"{1.1 * wider.seconds:.2g}"))
            cause, cure = "the time limit", f"With {longer} it could be up to twice as wide."
        else:
            break
        found = Ceiling(max(limit / NARROWER, least), cause, cure)
    return found
