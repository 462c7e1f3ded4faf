"""A fit's data and forward model at one band limit. The stages go from level to wider level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nls_fem.discrete.waves import embedded
from nls_fem.forward.model import Evaluation, Model, Parameters, Part
from nls_fem.forward.split_step import split_step_for
from nls_fem.forward.unknowns import Block
from nls_fem.instrument.residuals import Misfit
from nls_fem.model.extensions import Prior, variance_of
from nls_fem.runtime.parallel import Crew
from nls_fem.wideband.box import Box
from nls_fem.wideband.mesh import Reading, propagator_on_mesh
from nls_fem.wideband.prior import smoothed


@dataclass(frozen=True, eq=False)
class Weighting:
    """A loss Σ weights |transform(readings) − target|², and the test of fit under it."""

    transform: Part
    target: np.ndarray
    weights: np.ndarray
    misfit: Misfit


class Level(ABC):
    """The modes up to a wavenumber. It lives on one rank, and `crew` serves it if it needs a mesh.

    Readings are in the unit `unit`, and fields in the unit `amplitude`, both of scaled variables.
    """

    # Each kind of level provides these.
    data: np.ndarray  # times × sensors, with 0 for a gap
    present: np.ndarray  # a mask of those that are no gap
    positions: np.ndarray  # of the sensors, in the case's coordinates
    sensors: list[Part]  # from what the propagator gives to the signal
    detector: list[Part]
    blocks: dict[str, Block]  # the unknowns
    sensitivity: np.ndarray | float = 1.0  # in proportion to what the data tell of each mode
    tolerance = 0.0  # a relative change of the readings that is below the user's `accuracy`
    fills_frames = False  # whether the light does, so that no pixel shows the background

    def __init__(
        self,
        box: Box,
        wavenumber: float,
        times: np.ndarray,
        part: str,
        unit: float,
        crew: Crew,
        prior: Prior | None,
    ) -> None:
        self.box, self.wavenumber, self.times, self.part = box, wavenumber, times, part
        self.unit = unit
        self.amplitude = unit**0.5 if part == "intensity" else unit
        self.basis = box.basis(wavenumber, self.amplitude**2)
        self._crew = crew
        self.in_band = self.basis.wavenumbers <= wavenumber
        x = self.basis.points
        self.inside = box.inside(x)
        # What is known beforehand of the initial |u|² at the basis's points.
        self._known = np.where(self.inside, np.inf, 0) if box.absorbs else None
        if prior is not None:
            given = variance_of(prior, x * box.scales.length) / self.amplitude**2
            self._known = np.where(self.inside, given, 0 if box.absorbs else np.inf)

    @abstractmethod
    def weighting(self, readings: np.ndarray, used: np.ndarray) -> Weighting:
        """The weighting of a mask of the times, whose model gives these readings now."""

    @property
    def modes(self) -> int:
        """Those in the band. On a mesh, the domain's share of them."""
        return round(self.in_band.sum() * (self.inside.mean() if self.box.on_mesh else 1))

    def neutral(self, c: np.ndarray) -> Parameters:
        """The parameters for a field, with the stated equation and an ideal instrument."""
        return {name: block.neutral for name, block in self.blocks.items()} | {"field": c}

    def density(self, parameters: Parameters, adaptive: bool) -> np.ndarray | None:
        """The initial |u|² to expect at the basis's points, or None if it may be anything."""
        own = self._own_density(parameters, adaptive)
        if own is None or self._known is None:
            return self._known if own is None else own
        return np.minimum(own, self._known)

    def _own_density(self, parameters: Parameters, adaptive: bool) -> np.ndarray | None:
        """An `adaptive` prior takes the fitted field's."""
        if not adaptive:
            return None
        fitted = np.abs(self.basis.synthesise(parameters["field"])) ** 2
        return smoothed(fitted, self.basis.grid_shape)

    def carried(self, parameters: Parameters, wavenumber: float) -> Parameters:
        """The parameters of the level with another band limit, in this one."""
        c = embedded(parameters["field"], self.box.axes(wavenumber), self.basis.axes)
        return parameters | {"field": c * self.in_band}

    def model(self, parameters: Parameters, end: float) -> tuple[Model, Evaluation]:
        """The model with steps that suit a field, and its run. Times after `end` are not valid."""
        if self.box.on_mesh:
            reading = Reading(
                self.wavenumber, self.basis.axes, self.amplitude, self.positions, self.times
            )
            on_mesh = propagator_on_mesh(self._crew, reading, parameters, end)
            model = Model(on_mesh, self.sensors, self.detector)
            return model, model(parameters)
        propagator, motion = split_step_for(self.basis, self.times, end, parameters)
        model = Model(propagator, self.sensors, self.detector)
        return model, model(parameters, motion)
