"""The memory and the time that a fit would take, and the widest band that those allow.

Times are those of one core of a workstation, from the study `stepping`. They are never measured
during a run, so that its result does not depend on the machine's load.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from nls_fem.discrete import band
from nls_fem.discrete.resolution import dofs_for
from nls_fem.discrete.solving import Task
from nls_fem.errors import InputError
from nls_fem.forward.fourier import WIDE_BEAT
from nls_fem.forward.split_step import MOST_STEPS
from nls_fem.linalg.supernodes import factor_entries
from nls_fem.runtime.memory import GIGABYTE
from nls_fem.settings.method import named
from nls_fem.wideband.box import Box
from nls_fem.wideband.mesh import room_for_states, steps_in

LIBRARIES = 3e8  # bytes on each rank before there is a problem
GRADIENTS = {"complex": 60, "real": 80, "intensity": 250}  # of a usual fit, with its checks
NARROWER = 1.05  # the factor between the bands that are tried


@dataclass(frozen=True)
class Ceiling:
    """The greatest wavenumber, what sets it, and how a user can raise it."""

    wavenumber: float
    cause: str
    cure: str


@dataclass(frozen=True, eq=False)
class Cost:
    """That of fitting so many readings. Frames are `binned` to suit the band."""

    task: Task
    box: Box
    times: int
    sensors: int
    part: str
    binned: bool

    def steps(self, wavenumber: float) -> float:
        """About how many time steps a weak field takes."""
        if self.box.on_mesh:
            return steps_in(wavenumber, self.box.duration, self.task.method)
        steps = min(max(wavenumber**2 * self.box.duration / WIDE_BEAT, 8), MOST_STEPS)
        return steps * self.box.takes_steps

    def bytes_per_rank(self, wavenumber: float) -> float:
        modes = self.modes(wavenumber)
        steps = self.steps(wavenumber)
        readings = 200 * self.times * self._sensors(wavenumber) + 8 * self.times * self.sensors
        common = LIBRARIES + readings + 500 * modes
        if not self.box.on_mesh:
            sensing = 150 * self.times if self.binned else 50 * self.times + 24 * self.sensors
            return common + modes * (sensing + 400 * steps)
        dofs = self.dofs(wavenumber)
        ranks = self.task.geometry.comm.size
        dim = len(self.box.ends)
        factors = 19 * factor_entries(dim, dofs) * math.ceil(3 / ranks)
        result = 16 * dofs * (wavenumber**2 * self.box.duration / 2 + 30)
        states = room_for_states(dim, dofs)
        return common + factors + states + (8000 * dofs + 2 * result) / ranks

    def seconds(self, wavenumber: float) -> float:
        modes = self.modes(wavenumber)
        steps = self.steps(wavenumber)
        gradient = 1e-7 * self.times * (modes + self._sensors(wavenumber))
        if self.box.on_mesh:
            dofs = self.dofs(wavenumber)
            entries = factor_entries(len(self.box.ends), dofs)
            gradient += (steps + 12) * (5e-9 * entries + 1e-7 * dofs)
        else:
            gradient += 2e-7 * steps * modes + 1e-9 * self.times * self.sensors * modes * (
                not self.binned
            )
        return GRADIENTS[self.part] * gradient

    def ceiling(self, wanted: float, least: float, room: float, name: str) -> Ceiling:
        """The widest band up to `wanted` that fits in `room` bytes and in the time limit.

        It is an error if even the band up to `least` does not fit in the memory.
        """
        if (need := self.bytes_per_rank(least)) > room:
            raise InputError(
                f"{name}: these data would need {need / GIGABYTE:.3g} GB of memory on each rank, "
                f"but there are {room / GIGABYTE:.3g} GB. Use fewer ranks on a node, an earlier "
                f"{named('final_time')}, or fewer sensors or pixels."
            )
        found = Ceiling(wanted, "", "")
        limit = self.task.method.time_limit
        while (k := found.wavenumber) > least:
            if self.bytes_per_rank(k) > room:
                need = self.bytes_per_rank(min(2 * k, wanted)) / GIGABYTE
                cause, cure = "the memory", f"A wider band needs {need:.2g} GB on each rank."
            elif self.seconds(k) > limit:
                longer = float(f"{1.1 * self.seconds(min(2 * k, wanted)):.2g}")
                cause = "the time limit"
                cure = f"With {named('time_limit', longer)} it could be up to twice as wide."
            else:
                break
            found = Ceiling(max(k / NARROWER, least), cause, cure)
        return found

    def modes(self, wavenumber: float) -> float:
        return math.prod(axis.modes for axis in self.box.axes(wavenumber))

    def _sensors(self, wavenumber: float) -> float:
        return min(self.sensors, 9 * self.modes(wavenumber)) if self.binned else self.sensors

    def dofs(self, wavenumber: float) -> float:
        size, degree = band.mesh(self.task, wavenumber**2, self.box.duration)
        return dofs_for(self.task.geometry.coarse, size, degree)
