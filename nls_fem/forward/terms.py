"""The equation at the points of a basis, as a function of its unknown terms.

The modes belong to an operator H₀ = −a₀ Δ + V₀. With other values of the unknowns, or for another
component, the operator is

    H = r H₀ + (V − r V₀) + Σ bₙ H₀ⁿ,        r = a / a₀.

The first and the last part change the modes' rates. The middle one acts point by point, with the
rest of the medium. Frequencies are scaled, and those of H₀ count from its potential's least value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nls_fem.forward.medium import Coefficient, Kick, Medium, Mixture
from nls_fem.forward.model import Parameters
from nls_fem.forward.unknowns import Block
from nls_fem.geometry.scales import Scales
from nls_fem.model import potential
from nls_fem.model.coupling import Coupling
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
NEGLIGIBLE = 1e-9  # radians over the record, up to which a potential or a loss is left out
DIFFERENCE = 1e-4  # of a term's scale: the step of the central differences

type Values = tuple[tuple[str, float], ...]
"""Those of the user's parameters that are not as stated."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One component's equation at some points.

    Attributes:
        physics: The equation.
        scales: The units of length and time, which all components share.
        duration: That of the record, scaled.
        lowest: The least value of the first component's stated potential, scaled.
        x: The points [n, xyz], in the case's units.
        bounds: The domain's bounding box.
        sample: Gives the scaled q, potential or loss at the points, by name, at a scaled time.
        within: A mask of the points that lie outside any absorbing layer.
    """

    physics: Physics
    scales: Scales
    duration: float
    lowest: float
    x: np.ndarray
    bounds: np.ndarray
    sample: Callable[[str, float, Values], np.ndarray]
    within: np.ndarray | float = 1.0

    @cached_property
    def shapes(self) -> np.ndarray:
        """Those of an unknown potential: points × shapes."""
        return potential.shapes(self.bounds, self.x)

    def at(self, name: str, t: float, parameters: Parameters) -> np.ndarray:
        """A coefficient. `sample` gets only what it depends on, so that its cache is hit."""
        values = named_values(parameters)
        used = tuple((key, value) for key, value in values if name in self._terms[key])
        return self.sample(name, t if self.physics.moves(name) else 0.0, used)

    @cached_property
    def _terms(self) -> dict[str, list[str]]:
        """For each parameter, the terms that depend on it."""
        stated = self.physics.stated
        return {name: stated.terms_with(name) for name in stated.parameters}

    def ratio(self, parameters: Parameters) -> complex:
        """The dispersion, in the unit that makes the first component's stated one 1."""
        with self.physics.with_values(dict(named_values(parameters))) as physics:
            stated = physics.dispersion_factor * physics.pace(self.scales)
        return float(parameters.get("dispersion", 1)) * stated

    def steady_potential(self, parameters: Parameters) -> np.ndarray:
        """The potential's mean over the record."""
        times = self.physics.averaging_times(self.duration)
        stated = np.mean([self.at("potential", t, parameters) for t in times], axis=0)
        return stated + self._fitted(parameters)

    def _fitted(self, parameters: Parameters) -> np.ndarray | float:
        return self.shapes @ parameters["potential"] if "potential" in parameters else 0.0

    def medium(self, parameters: Parameters, carried: np.ndarray | complex) -> Medium:
        """What a linear step leaves out, if it has the complex potential `carried`."""
        with self.physics.with_values(dict(named_values(parameters))) as physics:
            law = physics.law

        def rest(name: str, added: np.ndarray | float) -> Coefficient | None:
            if self.physics.moves(name):
                return lambda t: self.at(name, t, parameters) + added
            steady = self.at(name, 0.0, parameters) + added
            matters = np.abs(steady).max(initial=0) * self.duration > NEGLIGIBLE
            return (lambda _: steady) if matters else None

        return Medium(
            law,
            lambda t: self.at("q", t, parameters),
            rest("potential", self._fitted(parameters) - np.real(carried)),
            rest("loss", parameters.get("loss", 0.0) + np.imag(carried)),
            steady=not self.physics.varies_in_time,
        )


def mixed(
    components: Sequence[Coefficients], parameters: Parameters, media: Sequence[Medium]
) -> Medium | Mixture:
    """The components' media as one."""
    first = components[0]
    if not first.physics.is_coupled:
        return media[0]
    values = dict(named_values(parameters))
    return Mixture(media, Coupling.of(first.physics, first.x, first.scales, values, first.within))


@dataclass(frozen=True, eq=False)
class Slope:
    """How the motion depends on one number."""

    rates: np.ndarray  # their derivative
    kicks: Sequence[Kick]  # a step above and below the number's value, if it acts on the medium
    step: float


@dataclass(frozen=True, eq=False)
class Terms:
    """The modes' rates and the medium, for any values of the unknown terms."""

    components: Sequence[Coefficients]
    band_limit: float
    frequencies: np.ndarray  # the eigenvalues of H₀
    factor: float  # a₀, over the stated dispersion
    potential: np.ndarray  # V₀ at the points
    lattice: np.ndarray | None = None  # each mode's Σ kᵢ⁴ − k⁴, if it has such wavenumbers

    @property
    def kinetic(self) -> np.ndarray:
        """Each mode's k²."""
        return np.maximum(self.frequencies / self.factor, 0)

    def _higher_order(self, name: str) -> np.ndarray:
        """What a value of 1 of such a term adds to the modes' frequencies."""
        if name == LATTICE:
            assert self.lattice is not None
            return self.lattice
        factor, power = HIGHER_ORDERS[name]
        return factor * self.kinetic**power

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """All that can be unknown. A term that is not among a run's parameters is as stated."""
        first = self.components[0]
        blocks = blocks_of_terms(first.physics, first.scales, first.duration, self.band_limit)
        if self.lattice is None:
            del blocks[LATTICE]
        return {"potential": potential_block(first.bounds)} | blocks

    def motion(self, parameters: Parameters) -> tuple[np.ndarray, Medium | Mixture]:
        """The modes' rates, which take the even parts of potential and loss, and the medium."""
        rates, media = zip(*(self._motion(own, parameters) for own in self.components), strict=True)
        return np.concatenate(rates), mixed(self.components, parameters, media)

    def _motion(self, given: Coefficients, parameters: Parameters) -> tuple[np.ndarray, Medium]:
        ratio = given.ratio(parameters) / self.factor
        # A fitted potential stays whole in the medium, whose derivative the propagator knows.
        level = given.lowest
        if "potential" not in parameters:
            level = np.min(given.steady_potential(parameters) - ratio.real * self.potential)
        even = level - 1j * (given.at("loss", 0.0, parameters).min() + parameters.get("loss", 0))

        with given.physics.with_values(dict(named_values(parameters))) as physics:
            added = physics.correction(np.sqrt(self.kinetic), given.scales)
        if orders := [name for name in HIGHER_ORDERS if name in parameters]:
            fitted = sum(parameters[name] * self._higher_order(name) for name in orders)
            gain = np.minimum(np.imag(fitted), STRONGEST_GAIN / given.duration)
            added = added + np.real(fitted) + 1j * gain
        frequencies = ratio * self.frequencies + even + added
        most = STRONGEST_DECAY / given.duration
        rates = -1j * frequencies.real + np.clip(frequencies.imag, -most, most)
        return rates, given.medium(parameters, ratio * self.potential + even)

    def slope(
        self, parameters: Parameters, name: str, times: np.ndarray, steps: np.ndarray
    ) -> Slope:
        """The central difference by a block of one number, with the kicks over some steps."""
        value = parameters[name]
        step = DIFFERENCE * (self.blocks[name].scale or max(abs(float(value)), 1))
        above, medium_above = self.motion(parameters | {name: value + step})
        below, medium_below = self.motion(parameters | {name: value - step})
        kicks = []
        if name.startswith(NAMED) or (name == "dispersion" and self.potential.any()):
            kicks = [medium_above.kicks(times, steps), medium_below.kicks(times, steps)]
        return Slope((above - below) / (2 * step), kicks, step)


def potential_block(bounds: np.ndarray) -> Block:
    """The coefficients of a smooth potential on a bounding box."""
    orders = potential.orders(len(potential.varying_axes(bounds)))
    return Block("potential", np.zeros(len(orders)))


def blocks_of_terms(
    physics: Physics, scales: Scales, duration: float, band_limit: float
) -> dict[str, Block]:
    """The terms that are one number each, for a scaled duration and band limit."""
    sign = -1 if physics.mirrored else 1
    blocks = [
        Block("q", np.ones(()), damping=0.1, label="q_factor", scale=10.0),
        _number("dispersion", 1.0, PLAUSIBLE, label="dispersion_factor"),
        _number("loss", 0.0, 10 / duration, 1 / scales.time, "added_loss"),
    ]
    for name, (factor, power) in HIGHER_ORDERS.items():
        unit = scales.length ** (2 * power) / scales.time * (sign if factor == 1 else 1)
        blocks.append(_number(name, 0.0, PLAUSIBLE * band_limit ** (1 - power), unit))
    for name, value in physics.stated.values.items():
        blocks.append(_number(NAMED + name, value, 10 * abs(value), label=name))
    return {block.name: block for block in blocks}


def _number(name: str, value: float, scale: float, unit: float = 1.0, label: str = "") -> Block:
    """A block of one number, whose steps are damped if they exceed its scale."""
    damping = scale**-2 if scale else 0.0
    return Block(name, np.array(value), damping=damping, label=label, scale=scale, unit=unit)


def is_term(name: str) -> bool:
    """Whether a parameter belongs to the equation, other than as the factor on q."""
    return name in ("dispersion", "loss", "potential", *HIGHER_ORDERS) or name.startswith(NAMED)


def named_values(parameters: Parameters) -> Values:
    named = (name for name in parameters if name.startswith(NAMED))
    return tuple((name.removeprefix(NAMED), float(parameters[name])) for name in named)
