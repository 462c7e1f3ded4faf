"""The unknowns of a fit, as named blocks of one real vector."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nls_fem.forward.model import Parameters

TIMES, SENSORS = 0, 1  # the axes of the readings


@dataclass(frozen=True, eq=False)
class Block:
    """One kind of unknown.

    Attributes:
        name: Its key among a model's parameters.
        neutral: The value at which it changes nothing. This also gives its shape.
        is_complex: Whether its imaginary parts are unknown too.
        axis: TIMES or SENSORS, if each of its rows acts on one of those alone.
        damping: The weight of a light penalty on its steps, for a block that has no prior.
        gauge: For its value, the direction that the data cannot tell from a change of the field.
            Fits do not move along it.
        label: Its name in a result's `fitted`, if that is another.
        additive: Whether it is in the units of the readings.
        logarithmic: Whether it is the logarithm of what a result reports.
        scale: A change that would be large, or 0 if none is known.
        unit: What a value of 1 is in the case's units.
    """

    name: str
    neutral: np.ndarray
    is_complex: bool = False
    axis: int | None = None
    damping: float = 0.0
    gauge: Callable[[np.ndarray], np.ndarray] | None = None
    label: str = ""
    additive: bool = False
    logarithmic: bool = False
    scale: float = 0.0
    unit: float = 1.0

    def report(self, value: np.ndarray, deviation: np.ndarray, factor: float) -> dict[str, Any]:
        """Its entries in `fitted`. `factor` is the model's readings over the user's."""
        value = value if self.is_complex else value.real
        label = self.label or self.name
        if self.logarithmic:
            value, deviation = np.exp(value), np.exp(value) * deviation
        if self.additive:
            value, deviation = value / factor, deviation / factor
        if label == "background":  # its mean, which is the first shape's coefficient
            value, deviation = value[:, 0], deviation[:, 0]
        if self.neutral.shape == ():
            value, deviation = value * self.unit, deviation * abs(self.unit)
            return {label: float(value), f"{label}_std": float(deviation)}
        return {label: value, f"{label}_std": deviation}

    @property
    def units(self) -> tuple[complex, ...]:
        """The directions in which each entry can move."""
        return (1, 1j) if self.is_complex else (1,)

    @property
    def size(self) -> int:
        """The number of its real unknowns."""
        return self.neutral.size * len(self.units)


def field(modes: int) -> Block:
    """The initial field's coefficients."""
    return Block("field", np.zeros(modes, complex), is_complex=True)


def gains(sensors: int, part: str) -> Block:
    """A factor for each sensor, whose mean the field's amplitude and phase hide."""

    def common(gains: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.angle(gains)) / sensors

    neutral = np.ones(sensors, complex)
    return Block("gains", neutral, part != "intensity", SENSORS, damping=1.0, gauge=common)


def offsets(sensors: int, part: str) -> Block:
    """A constant for each sensor."""
    is_complex = part == "complex"
    neutral = np.zeros(sensors, complex if is_complex else float)
    return Block("offsets", neutral, is_complex, SENSORS, additive=True)


def exposure(frames: int) -> Block:
    """The logarithm of a factor for each frame, whose mean the field's amplitude hides."""
    common = np.full(frames, 1 / frames)
    return Block("exposure", np.zeros(frames), axis=TIMES, gauge=lambda _: common, logarithmic=True)


def background(frames: int, shapes: int) -> Block:
    """For each frame, the coefficients of some smooth shapes."""
    return Block("background", np.zeros((frames, shapes)), axis=TIMES, additive=True)


def drift(frames: int, axes: int) -> Block:
    """A displacement of each frame."""
    return Block("drift", np.zeros((frames, axes)), axis=TIMES, damping=1.0)


class Unknowns:
    """Some blocks, one after another. A complex entry takes two places."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        self.places: dict[str, slice] = {}
        self.size = 0
        for block in blocks:
            self.places[block.name] = slice(self.size, self.size + block.size)
            self.size += block.size

    def __contains__(self, name: str) -> bool:
        return name in self.blocks

    def packed(self, values: Parameters) -> np.ndarray:
        """The real vector for some of the blocks' values, with zeros for the others."""
        vector = np.zeros(self.size)
        for name in self.blocks.keys() & values.keys():
            entries = np.ravel(values[name])
            place = vector[self.places[name]]
            if self.blocks[name].is_complex:
                place[::2], place[1::2] = entries.real, entries.imag
            else:
                place[:] = entries.real
        return vector

    def unpacked(self, vector: np.ndarray) -> Parameters:
        values = {}
        for name, block in self.blocks.items():
            entries = vector[self.places[name]]
            if block.is_complex:
                entries = entries.view(complex)
            values[name] = entries.reshape(block.neutral.shape)
        return values

    def mask(self, names: Collection[str]) -> np.ndarray:
        """The places of some blocks."""
        sizes = [block.size for block in self.blocks.values()]
        return np.repeat([name in names for name in self.blocks], sizes)

    def directions(self, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Changes of a block that give its Jacobian, each with the places that it moves.

        The unknowns of one frame, or of one sensor, act on it alone, so one change serves them all.
        """
        block, place = self.blocks[name], self.places[name]
        rows = 1 if block.axis is None else len(block.neutral)
        for places in np.arange(place.start, place.stop).reshape(rows, -1).T:
            change = np.zeros(block.size)
            change[places - place.start] = 1
            change = change.view(complex) if block.is_complex else change
            yield change.reshape(block.neutral.shape), places

    def moved(self, parameters: Parameters, step: np.ndarray) -> Parameters:
        return parameters | {k: parameters[k] + v for k, v in self.unpacked(step).items()}
