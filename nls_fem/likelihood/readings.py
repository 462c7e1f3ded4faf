"""The forward model of a record in a mesh's eigenmodes, with the unknowns that a fit may move.

The loss is ½ Σ w |reading − data|², where w is one over the noise's variance in a real or an
imaginary part.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from nls_fem.forward import detector, unknowns
from nls_fem.forward.eigenbasis import Eigenbasis
from nls_fem.forward.model import Evaluation, Model, Parameters, linear
from nls_fem.forward.split_step import SplitStep
from nls_fem.instrument.record import ScreenedData
from nls_fem.linalg.dense import real_columns
from nls_fem.model.extensions import Detector


def neutral(record: ScreenedData, c: np.ndarray, **given: np.ndarray) -> Parameters:
    """The parameters for the coefficients c, with an ideal instrument except as `given`."""
    blocks = unknowns.of_record(len(c), record)
    return {name: block.neutral for name, block in blocks.items()} | {"field": c} | given


class Readings:
    """The model of a record's samples at a propagator's times.

    The propagator's times are the record's first ones.

    Attributes:
        sensors: The real matrix G of what each sensor reads of each mode.
        unknown: The names of what is fitted besides the field.
        unknowns: The layout of all that is fitted, as one real vector.
        field: The field's slice of that vector.
        part: "complex", "real" or "intensity".
        own_detector: The user's response curve, if any.
    """

    def __init__(
        self,
        basis: Eigenbasis,
        propagator: SplitStep,
        sensors: np.ndarray,
        record: ScreenedData,
        unknown: Collection[str],
        own_detector: Detector | None = None,
    ) -> None:
        self.own_detector = own_detector
        self.basis, self.propagator, self.sensors = basis, propagator, sensors
        self.record, self.unknown, self.part = record, unknown, record.data.part
        self.times = propagator.times
        self.data = record.values[: len(propagator.times)]
        self.present = np.isfinite(self.data)
        self._filled = np.where(self.present, self.data, 0)
        # The field comes first, and the sensors' own unknowns last.
        blocks = {"field": unknowns.field(basis.size)} | basis.terms.blocks
        blocks |= unknowns.of_record(basis.size, record)
        self.unknowns = unknowns.Unknowns([blocks[k] for k in blocks if k in ("field", *unknown)])
        self.field = self.unknowns.places["field"]
        # Gains and offsets act even when they are held fixed.
        self.model = Model(
            propagator,
            [linear(partial(real_columns, sensors), partial(real_columns, sensors.T))],
            [
                *detector.chain(self.part, {"gains", "offsets", *unknown}, record.points),
                *detector.curve(own_detector, 1 / record.factor),
            ],
        )

    def residual(self, evaluation: Evaluation) -> np.ndarray:
        """The readings less the data, and 0 where those have a gap."""
        return (evaluation.readings - self._filled) * self.present

    def gradient(self, evaluation: Evaluation, weighted_residual: np.ndarray) -> np.ndarray:
        """The loss's gradient Re(Jᴴ w r), without any prior's."""
        return self.unknowns.packed(evaluation.adjoint(weighted_residual, self.unknowns.blocks))
