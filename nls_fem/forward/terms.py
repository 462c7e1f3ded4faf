"""The equation in a basis of eigenmodes, as a function of its unknown terms.

The modes belong to an operator H₀ = −a₀ Δ + V₀. With other values of the unknowns the operator is

    H = r H₀ + (V − r V₀) + Σ bₙ H₀ⁿ,        r = a / a₀.

The first and the last part change the modes' rates. The middle one acts point by point, with the
rest of the medium. Frequencies are scaled, and count from the stated potential's least value.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.forward.medium import Medium
from nls_fem.forward.model import Parameters
from nls_fem.forward.unknowns import Block
from nls_fem.geometry.scales import Scales
from nls_fem.model import potential
from nls_fem.model.physics import Physics

NAMED = "parameter/"  # starts the name of a block that is one of the user's parameters
# What each term adds to a frequency is its value, times this factor, times k to twice this power.
# A lattice, such as a crystal's, has Σ kᵢ⁴ in the place of k⁴, along the axes of a box.
LATTICE = "dispersion_lattice"
HIGHER_ORDERS = {
    "dispersion_k4": (1.0, 2),
    LATTICE: (1.0, 2),
    "dispersion_k6": (1.0, 3),
    "damping_k2": (-1j, 1),
    "damping_k4": (-1j, 2),
}
PLAUSIBLE = 0.2  # the share of the band's top frequency by which a term might change it
STRONGEST_DECAY = 300.0  # e-foldings over the record; more would overflow the interaction picture
STRONGEST_GAIN = 1.0  # e-foldings by which a trial damping of the wrong sign may amplify a mode
DIFFERENCE = 1e-4  # of a term's scale: the step of the central differences

type Values = tuple[tuple[str, float], ...]
"""Those of the user's parameters that are unknown."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The stated equation at the points of a basis.

    Attributes:
        physics: The equation.
        scales: The units of length and time.
        duration: That of the record, scaled.
        lowest: The least value of the stated potential, scaled.
        x: The points [n, xyz], in the case's units.
        bounds: The domain's bounding box.
        sample: Gives the scaled q, potential or loss at the points, by name, at a scaled time.
        least_steps: Gives the time steps that follow the coefficients through a duration.
    """

    physics: Physics
    scales: Scales
    duration: float
    lowest: float
    x: np.ndarray
    bounds: np.ndarray
    sample: Callable[[str, float, Values], np.ndarray]
    least_steps: Callable[[float], float]

    @property
    def dim(self) -> int:
        return len(potential.varying_axes(self.bounds))

    @cached_property
    def shapes(self) -> np.ndarray:
        """Those of an unknown potential: points × shapes."""
        return potential.shapes(self.bounds, self.x)

    def at(self, name: str, t: float, values: Values) -> np.ndarray:
        """A coefficient. It is asked for with only what it depends on, which helps a cache."""
        used = tuple(pair for pair in values if name in self.dependents[pair[0]])
        return self.sample(name, t * self.physics.moves(name), used)

    def steady_potential(self, values: Values) -> np.ndarray:
        """The potential's mean over the record, above `lowest`."""
        times = self.physics.averaging_times(self.duration)
        return np.mean([self.at("potential", t, values) for t in times], axis=0) - self.lowest

    @cached_property
    def dependents(self) -> dict[str, list[str]]:
        """For each parameter, the terms that depend on it."""
        stated = self.physics.stated
        return {name: stated.terms_with(name) for name in stated.parameters}


@dataclass(frozen=True, eq=False)
class Slope:
    """How the motion depends on one number. The media are a `step` above and below its value."""

    rates: np.ndarray
    media: tuple[Medium, Medium] | None
    step: float


@dataclass(frozen=True, eq=False)
class Terms:
    """The modes' rates and the medium, for any values of the unknown terms."""

    coefficients: Coefficients
    band_limit: float
    frequencies: np.ndarray  # the eigenvalues of H₀
    factor: float  # a₀, over the stated dispersion
    potential: np.ndarray  # V₀ at the points
    lattice: np.ndarray | None = (
        None  # each mode's Σ kᵢ⁴ − k⁴, if it has wavenumbers along the axes
    )

    @property
    def kinetic(self) -> np.ndarray:
        """Each mode's k²."""
        return np.maximum(self.frequencies / self.factor, 0)

    @cached_property
    def higher_orders(self) -> dict[str, np.ndarray]:
        """What a value of 1 of each term adds to the modes' frequencies."""
        added = {name: kind * self.kinetic**n for name, (kind, n) in HIGHER_ORDERS.items()}
        del added[LATTICE]
        return added if self.lattice is None else added | {LATTICE: self.lattice}

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """All that can be unknown. A term that is not among a run's parameters is as stated."""
        given = self.coefficients
        shapes = Block("potential", np.zeros(len(potential.orders(given.dim))))
        numbers = blocks_of_terms(given.physics, given.scales, given.duration, self.band_limit)
        return {"potential": shapes} | numbers

    def block_names(self, unknown: Collection[str]) -> list[str]:
        """Those of all blocks, also the instrument's, for the unknowns that a user names."""
        parameters = self.coefficients.physics.stated.parameters
        names = [NAMED + name if name in parameters else name for name in unknown]
        return names + list(self.higher_orders) * ("dispersion" in unknown)

    def among(self, parameters: Parameters) -> Parameters:
        """Those of some parameters that are terms of the equation."""
        return {name: value for name, value in parameters.items() if name in self.blocks}

    def departure(self, parameters: Parameters) -> tuple[float, np.ndarray]:
        """r, and the steady part of V − r V₀."""
        values = named_values(parameters)
        with self.coefficients.physics.with_values(dict(values)) as physics:
            ratio = float(parameters.get("dispersion", 1)) * physics.dispersion_factor / self.factor
        steady = self.coefficients.steady_potential(values)
        if "potential" in parameters:
            steady = steady + self.coefficients.shapes @ parameters["potential"]
        return ratio, steady - ratio * self.potential

    def motion(self, parameters: Parameters) -> tuple[np.ndarray, Medium]:
        """The modes' rates, which take the even parts of potential and loss, and the medium."""
        given, values = self.coefficients, named_values(parameters)
        ratio, departure = self.departure(parameters)
        loss = given.at("loss", 0.0, values) + parameters.get("loss", 0)
        even_loss = loss.min()
        # A fitted potential stays whole in the medium, whose derivative the propagator knows.
        even = 0.0 if "potential" in parameters else departure.mean()

        with given.physics.with_values(dict(values)) as physics:
            law = physics.law
            added = physics.correction(np.sqrt(self.kinetic), given.scales)
        fitted = sum(parameters.get(name, 0) * shape for name, shape in self.higher_orders.items())
        gain = np.minimum(np.imag(fitted), STRONGEST_GAIN / given.duration)
        added = added + np.real(fitted) + 1j * gain
        frequencies = given.lowest + ratio * self.frequencies + even + added.real
        most = STRONGEST_DECAY / given.duration
        rates = -1j * frequencies - np.clip(even_loss - added.imag, -most, most)

        rest = departure - even
        moves = physics.moves("potential")
        mean = given.steady_potential(values) + given.lowest if moves else 0.0

        def potential_at(t: float) -> np.ndarray:
            return rest + given.at("potential", t, values) - mean if moves else rest

        uneven = moves or np.abs(rest).max() * given.duration > 1e-9
        return rates, Medium(
            law,
            lambda t: given.at("q", t, values),
            potential_at if uneven else None,
            loss - even_loss if np.ptp(loss) else None,
            given.least_steps,
            steady=not physics.varies_in_time,
        )

    def slope(self, parameters: Parameters, name: str) -> Slope:
        """The derivative by a block of one number, by central differences of the expressions."""
        block, value = self.blocks[name], parameters[name]
        step = DIFFERENCE * (block.scale or max(abs(float(value)), 1))
        (above, more), (below, less) = (
            self.motion(parameters | {name: value + change}) for change in (step, -step)
        )
        in_medium = name.startswith(NAMED) or (name == "dispersion" and self.potential.any())
        return Slope((above - below) / (2 * step), (more, less) if in_medium else None, step)


def blocks_of_terms(
    physics: Physics, scales: Scales, duration: float, band_limit: float
) -> dict[str, Block]:
    """The terms that are one number each, for a scaled duration and band limit."""
    sign = -1 if physics.mirrored else 1
    blocks = [
        _number("dispersion", 1.0, PLAUSIBLE, label="dispersion_factor"),
        _number("loss", 0.0, 10 / duration, 1 / scales.time, "added_loss"),
    ]
    for name, (kind, power) in HIGHER_ORDERS.items():
        unit = scales.length ** (2 * power) / scales.time * (sign if kind == 1 else 1)
        blocks.append(_number(name, 0.0, PLAUSIBLE * band_limit ** (1 - power), unit))
    for name, value in physics.stated.values.items():
        blocks.append(_number(NAMED + name, value, 10 * abs(value), label=name))
    return {block.name: block for block in blocks}


def _number(name: str, value: float, scale: float, unit: float = 1.0, label: str = "") -> Block:
    """A block of one number, whose steps are damped if they exceed its scale."""
    damping = scale**-2 if scale else 0.0
    return Block(name, np.array(value), damping=damping, label=label, scale=scale, unit=unit)


def named_values(parameters: Parameters) -> Values:
    named = (name for name in parameters if name.startswith(NAMED))
    return tuple((name.removeprefix(NAMED), float(parameters[name])) for name in named)
