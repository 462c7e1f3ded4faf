"""What each sensor reads of a path, and how that changes with everything that is fitted.

    y_s(t) = part(gain_s Σ_k G_sk c_k(t)) + offset_s + noise

The loss is ½ Σ w |y − data|², so a weight w is one over the variance of a real number.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.instrument.measurements import PARTS
from nls_fem.instrument.record import Record
from nls_fem.likelihood.flow import Flow, Trajectory

ROWS_PER_UNKNOWN = 12  # of the Jacobian, sampled for its Gram matrix
MOST_CALIBRATED = 2500  # sensors; their unknowns' dense matrix then takes most of a gigabyte


@dataclass(frozen=True, eq=False)
class Guess:
    """Everything that can be fitted."""

    c: np.ndarray  # the initial field's eigen-coefficients
    q: float  # a factor on the equation's
    gains: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """A guess, run forward."""

    guess: Guess
    path: Trajectory
    signal: np.ndarray  # times × sensors, before the gains
    predicted: np.ndarray
    residual: np.ndarray  # 0 where the data have a gap


class Readings:
    """The model of the first `count` samples of a record. Every method is collective.

    `sensors` is the matrix G. The real unknowns are those of c, then q's, then each sensor's.
    """

    def __init__(
        self, flow: Flow, sensors: np.ndarray, record: Record, unknown: Collection[str]
    ) -> None:
        self.flow, self.sensors, self.record, self.unknown = flow, sensors, record, unknown
        self.part, self.data = record.data.part, record.values[: len(flow.times)]
        self.present = np.isfinite(self.data)
        self._filled = np.where(self.present, self.data, 0)
        units = {
            "gains": (1, 1j)[: 1 + (self.part != "intensity")],
            "offsets": (1, 1j)[: 1 + (self.part == "complex")],
        }
        self.calibration = [
            (name, unit) for name in units if name in unknown for unit in units[name]
        ]
        self.field = slice(0, 2 * flow.modal.size)
        self.sensor_start = self.field.stop + ("q" in unknown)
        self.size = self.sensor_start + len(self.calibration) * len(sensors)

    def moved(self, guess: Guess, step: np.ndarray) -> Guess:
        changes = {"gains": guess.gains, "offsets": guess.offsets}
        parts = step[self.sensor_start :].reshape(-1, len(self.sensors))
        for (name, unit), part in zip(self.calibration, parts, strict=True):
            changes[name] = changes[name] + unit * part
        q = guess.q + float(step[self.field.stop : self.sensor_start].sum())
        return Guess(guess.c + step[self.field].view(complex), q, **changes)

    def trial(self, guess: Guess, path: Trajectory | None = None) -> Trial:
        path = path or self.flow.run(guess.c, guess.q)
        signal = self.flow.coefficients(path) @ self.sensors.T
        predicted = PARTS[self.part](guess.gains * signal) + guess.offsets
        return Trial(guess, path, signal, predicted, (predicted - self._filled) * self.present)

    def gradient(self, trial: Trial, weights: np.ndarray) -> np.ndarray:
        gains, weighted = trial.guess.gains, weights * trial.residual
        pull = weighted * self._slope(trial) if self.part == "intensity" else weighted
        by_c, by_q = self.flow.pull_back(
            trial.path, (pull * gains.conj()) @ self.sensors, "q" in self.unknown
        )
        by_sensor = [np.sum(weighted.conj() * change, 0).real for change in self._changes(trial)]
        return np.concatenate([by_c.view(float), [by_q] * ("q" in self.unknown), *by_sensor])

    def information(self, trial: Trial, weights: np.ndarray, exact: bool = False) -> np.ndarray:
        """Jᵀ W J. Unless it is `exact`, changes of the field move as in the linear equation."""
        flow = self.flow
        phases = (
            flow.phases * np.exp(1j * (flow.hats @ flow.drift(trial.path)) * (not exact))[:, None]
        )
        reading = trial.guess.gains[:, None] * self.sensors
        if (
            self.part == "complex"
            and not (self.unknown or exact)
            and self.present.mean(0).min() > 0.8
        ):
            hermitian = linear_information(reading, phases, weights)
            return np.kron(hermitian.real, np.eye(2)) + np.kron(hermitian.imag, [[0, -1], [1, 0]])
        return self._sampled_information(trial, weights, reading, phases, exact)

    def _sampled_information(
        self,
        trial: Trial,
        weights: np.ndarray,
        reading: np.ndarray,
        phases: np.ndarray,
        exact: bool,
    ) -> np.ndarray:
        """The Gram matrix of the Jacobian's rows at so many times as follow the band."""
        flow, (count, sensors), head = self.flow, self.data.shape, self.sensor_start
        wanted = max(
            ROWS_PER_UNKNOWN * head / sensors,
            1.5 * flow.modal.height * np.ptp(flow.times) / np.pi,
            48,
        )
        stride = max(int(count / wanted), 1)
        slopes = [self._slope(trial)] + [1j * self._slope(trial)] * (self.part == "complex")
        changes = self._changes(trial)
        by_q = [self._change_with_q(trial)] if "q" in self.unknown else []
        tangents, tangent, knot = flow.tangents(trial.path), np.zeros(0), -1
        gram, cross = np.zeros((head, head)), np.zeros((len(changes), sensors, head))
        own = np.zeros((len(changes), len(changes), sensors))
        every = np.arange(stride // 2, count, stride)
        for times in np.array_split(
            every, min(len(every) * sensors * head // 500_000 + 1, len(every))
        ):
            if exact:
                moved = np.empty((len(times), sensors, self.field.stop), complex)
                for row, time in enumerate(times):
                    while knot < np.abs(flow.knots - flow.times[time]).argmin():
                        tangent, knot = next(tangents), knot + 1
                    moved[row] = (reading * phases[time]) @ tangent
            else:
                moved = reading * phases[times, None]
            root = np.sqrt(stride * weights[times])
            for unit, slope in zip((1, 1j), slopes, strict=False):
                rows = moved * (root * slope[times].conj())[..., None]
                rows = rows.real if exact else rows.conj().view(float)
                others = [(root * change[times] / unit).real for change in (*by_q, *changes)]
                rows = np.concatenate(
                    [rows, *(row[..., None] for row in others[: len(by_q)])], axis=2
                )
                gram += (flat := rows.reshape(-1, head)).T @ flat
                if changes:
                    columns = np.transpose(others[len(by_q) :], (2, 0, 1))  # sensor, kind, time
                    cross += (columns @ rows.swapaxes(0, 1)).swapaxes(0, 1)
                    own += np.einsum("sat,sbt->abs", columns, columns)
        corner = np.einsum("abs,sr->asbr", own, np.eye(sensors)) if changes else own
        side = cross.reshape(-1, head)
        return np.block([[gram, side.T], [side, corner.reshape(len(side), len(side))]])

    def _slope(self, trial: Trial) -> np.ndarray:
        """A real reading changes by Re(conj(slope) δz), where z is the signal after the gain."""
        if self.part == "intensity":
            return 2 * trial.guess.gains * trial.signal
        return np.broadcast_to(1.0, self.data.shape)

    def _changes(self, trial: Trial) -> list[np.ndarray]:
        """How the readings change with each kind of a sensor's own unknowns."""
        return [
            self._through_part(trial, unit * trial.signal)
            if name == "gains"
            else np.broadcast_to(unit, self.data.shape)
            for name, unit in self.calibration
        ]

    def _change_with_q(self, trial: Trial) -> np.ndarray:
        step = 0.01 * max(abs(trial.guess.q), 0.1)
        nudged = self.trial(replace(trial.guess, q=trial.guess.q + step))
        return (nudged.predicted - trial.predicted) / step

    def _through_part(self, trial: Trial, change: np.ndarray) -> np.ndarray:
        return change if self.part == "complex" else (self._slope(trial).conj() * change).real


def linear_information(sensors: np.ndarray, phases: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(Gᴴ W G) ∘ (Eᴴ E), taking the weights for a factor of the sensor times one of the time."""
    in_time = weights.mean(1) / weights.mean()
    return ((sensors.conj().T * weights.mean(0)) @ sensors) * ((phases.conj().T * in_time) @ phases)
