"""One set of data as the fit sees it: how a field is read, and how much each reading counts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nls_fem.discrete.solving import Shot
from nls_fem.fit.space import Space
from nls_fem.forward import detector, unknowns
from nls_fem.forward.model import Parameters, Part, chained, linear
from nls_fem.forward.unknowns import Block, Unknowns
from nls_fem.instrument.findings import Finding
from nls_fem.instrument.measurements import scale_factor
from nls_fem.instrument.residuals import Misfit

RADIANS_PER_MOMENT, MOST_MOMENTS = 3.0, 32  # of the Gauss rule for a slow shutter


@dataclass(frozen=True, eq=False)
class Weighting:
    """A loss Σ weights |transform(readings) − target|², and the test of fit under it.

    A weight is one over the noise's variance in a real number, or less for an outlier.
    """

    transform: Part
    target: np.ndarray
    weights: np.ndarray
    variance: np.ndarray  # of each transformed reading
    misfit: Misfit


@dataclass(frozen=True)
class Context:
    """What the weights of a set depend on, besides its residual."""

    band: tuple[float, float]  # the frequencies of the field that it sees
    fitted: float  # its share of the fit's real degrees of freedom
    parameters: Parameters  # its instrument's
    with_terms: bool  # whether terms of the equation are being fitted
    opening: bool  # whether the residual is only a start's error, which is no coloured noise


class Readings(ABC):
    """Arrays are times × sensors, in the unit `unit` of scaled readings. It lives on rank 0.

    Attributes:
        reals: The real numbers in a reading.
        prefix: What starts the names of its instrument's unknowns.
        component: The one that it sees.
        times: Those of its samples, in the first set's scale.
        moments: The times at which the field is needed. A slow shutter has several for a sample.
        is_pointwise: Whether each reading depends on one sensor's signal at one time alone.
    """

    data: np.ndarray  # the readings, with 0 for a gap
    present: np.ndarray  # a mask of the readings that are no gap
    points: np.ndarray  # the sensors' places
    blocks: dict[str, Block]  # what may be unknown of its instrument
    detector: Part  # from the sensors' signal to the readings
    noise: np.ndarray  # each sensor's as the readings show it, or 0
    suspected: np.ndarray  # a mask of the sensors that should not guide a start
    is_filled = False  # whether these are a camera's frames, and the light fills them

    def __init__(self, shot: Shot, number: int, space: Space, unit: float) -> None:
        self.shot, self.space, self.unit = shot, space, unit
        self.part, self.conditions = shot.data.part, shot.data.conditions
        self.reals = 2 if self.part == "complex" else 1
        self.prefix = f"data{number + 1}_" if number else ""
        self.component = shot.task.physics.system.index(shot.task.physics)
        scales = space.engine.shot.scales
        self.clock = shot.data.times[shot.used.samples]
        self.moments = self.times = np.maximum(scales.scaled(self.clock), 0)
        self._sums: list[Part] = []  # the detector's parts that add up several values
        if shutter := self.conditions.shutter:
            count = math.ceil(space.limit * shutter / scales.time / RADIANS_PER_MOMENT) + 1
            nodes, shares = np.polynomial.legendre.leggauss(min(count, MOST_MOMENTS))
            opened = self.clock[:, None] - shutter * (1 - nodes) / 2
            self.moments = np.maximum(scales.scaled(opened.ravel()), 0)
            self._sums.append(detector.shutter(shares / 2))
        self.is_pointwise = not self._sums

    def _hold(self, values: np.ndarray, points: np.ndarray) -> None:
        """Take the data. A shutter that opened before the start saw a field that is not known."""
        self.present = np.isfinite(values)
        if shutter := self.conditions.shutter:
            self.present[self.clock - shutter < self.shot.scales.start] = False
        self.data = np.where(self.present, values, 0)
        self.points = points
        self.noise = np.zeros(len(points))
        self.suspected = np.zeros(len(points), bool)
        frames, shapes = len(values), len(detector.smooth_shapes(points[:1]))
        blocks = unknowns.exposure(frames), unknowns.background(frames, shapes)
        self.blocks = {block.name: block for block in blocks}

    @property
    def field_unit(self) -> float:
        """The size of a signal that gives a reading of 1."""
        return self.unit**0.5 if self.part == "intensity" else self.unit

    def first_moments(self, samples: int) -> np.ndarray:
        """The `moments` of the first so many samples."""
        return self.moments[: len(self.moments) // len(self.times) * samples]

    def in_space(self, space: Space) -> Self:
        """The same readings, of other modes of the same band."""
        other = copy(self)
        other.space = space
        for cached in ("sensors", "matrix"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def sensors(self) -> Part:
        """The part from a component's states to the signal."""
        factor = 1 / self.field_unit
        return chained(self._sensors(), linear(lambda u: factor * u, lambda w: factor * w))

    @cached_property
    def matrix(self) -> np.ndarray:
        """What each sensor reads of each of a modal space's modes."""
        matrix = self.sensors(np.eye(len(self.space.squares), dtype=complex), {}).value.T
        return np.ascontiguousarray(matrix if matrix.imag.any() else matrix.real)

    def own(self, parameters: Parameters) -> Parameters:
        """Those of some parameters that are its instrument's, without their prefix."""
        names = (name for name in self.blocks if self.prefix + name in parameters)
        return {name: parameters[self.prefix + name] for name in names}

    def gains(self, parameters: Parameters) -> np.ndarray | float:
        """Its sensors' gains. Unless they are unknown, they are signs, or 0 for a dead sensor."""
        return self.own(parameters).get("gains", 1.0)

    def first_values(self, names: set[str]) -> Parameters:
        """Those of the named unknowns that add to the readings, without their prefix.

        An intensity comes near zero now and then, so its least values show them.
        """
        values = {}
        if "offsets" in names:
            mean = self.data.sum(0) / np.maximum(self.present.sum(0), 1)
            least = np.quantile(self.data.real, 0.05, axis=0)
            values["offsets"] = least if self.part == "intensity" else mean
        if "background" in names and self.part == "intensity":
            values["background"] = self.blocks["background"].neutral.copy()
            known = np.where(self.present, self.data, np.inf)
            values["background"][:, 0] = np.quantile(known, 0.05, axis=1, method="lower")
        return values

    def residual(self, readings: np.ndarray) -> np.ndarray:
        """Those of the first so many times less the data, and 0 where those have a gap."""
        return (readings - self.data[: len(readings)]) * self.present[: len(readings)]

    def reported(self, name: str, value: np.ndarray, variances: np.ndarray) -> dict[str, Any]:
        """The entries in `fitted` of one of its blocks, whose real numbers have these variances."""
        both = Unknowns([self.blocks[name]]).unpacked(variances.copy())[name]
        factor = scale_factor(self.shot.data.quantity, self.part, self.shot.scales.length)
        return self.blocks[name].report(value, np.sqrt(both.real + both.imag), factor / self.unit)

    def off_sensors(self, readings: np.ndarray, weighting: Weighting) -> np.ndarray:
        """A mask of the sensors that disagree with a fit."""
        return np.zeros(len(self.points), bool)

    def findings(
        self, readings: np.ndarray, weighting: Weighting, signs: np.ndarray | float, blameless: bool
    ) -> list[Finding]:
        """What a fit shows of sensors and samples. A wrong model leaves them `blameless`."""
        return []

    @abstractmethod
    def sizes(
        self, readings: np.ndarray, weighting: Weighting, failed: bool
    ) -> tuple[float, float]:
        """The noise and the whole residual, relative to the data."""

    @abstractmethod
    def _sensors(self) -> Part:
        """The part from a component's states to the signal, in scaled variables."""

    @abstractmethod
    def weighting(self, readings: np.ndarray, used: np.ndarray, context: Context) -> Weighting:
        """That of a mask of the first so many times, whose model gives these readings now."""

    @abstractmethod
    def errors(self, readings: np.ndarray, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        """Each time's relative residual: the whole of it, and the part that is not noise."""
