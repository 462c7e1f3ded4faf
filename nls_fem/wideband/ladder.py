"""Choose the band by cross-validation: fit all frames but one, and predict that one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.solving import Snapshot, Task
from nls_fem.forward.model import Parameters
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.instrument.view import View
from nls_fem.settings.thresholds import BAND_SHARE, SECOND_STAGE_LOSS, WIDER_BAND_GAIN
from nls_fem.wideband.fit import Fit, fit
from nls_fem.wideband.frame_level import FrameLevel
from nls_fem.wideband.frame_noise import variation
from nls_fem.wideband.level import Level

WIDER = 1.4  # each band's wavenumber over the last one's, which doubles the modes
START_STEPS, STEPS, CAMERA_STEPS = 60, 120, 20  # of L-BFGS in one fit
MOST_ROUNDS = 4  # of those, with the noise and the prior found anew in between
NOISE_MARGIN = 1.5  # for the scatter of a variance that a few bright pixels decide
RINGS, ABOVE_FLOOR = 24, 5.0  # of a spectrum, and the power over its floor that counts as signal
MOST_IN_FLOOR = 0.2  # of a fitted field's mass
FIRST_FRAMES = 3  # from which a nonlinear fit grows, since later ones have false minima


@dataclass(frozen=True, eq=False)
class Rung:
    """The fit of the training frames in one band."""

    wavenumber: float
    parameters: Parameters
    training: float  # the relative misfit of those frames, beyond the noise
    prediction: float  # the same for the frame that was left out
    merit: float  # both together, over the first rung's, from comparisons on equal bins
    gradients: int  # up to here


@dataclass(frozen=True, eq=False)
class Ladder:
    """The latest rung, and the best one so far."""

    last: Rung
    best: Rung
    finished: bool

    def within(self, task: Task) -> Ladder:
        """The same, but finished if its last rung has the accuracy that the user asked for."""
        good = max(self.last.training, self.last.prediction) < task.method._allowing(0, BAND_SHARE)
        return replace(self, finished=self.finished or good)

    def pack(self) -> Snapshot:
        """As a checkpoint keeps it."""
        arrays = {"finished": np.array(self.finished)}
        for name, rung in {"last": self.last, "best": self.best}.items():
            figures = rung.wavenumber, rung.training, rung.prediction, rung.merit, rung.gradients
            arrays[name] = np.array(figures)
            arrays |= {f"{name}/{key}": value for key, value in rung.parameters.items()}
        return np.zeros((0, 0)), arrays

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> Ladder:
        def rung(name: str) -> Rung:
            prefix = f"{name}/"
            parameters = {
                k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)
            }
            wavenumber, training, prediction, merit, gradients = arrays[name].tolist()
            return Rung(wavenumber, parameters, training, prediction, merit, int(gradients))

        return cls(rung("last"), rung("best"), bool(arrays["finished"]))


def training_frames(view: View) -> np.ndarray:
    """A mask of all frames but one, which lies between two others at a typical distance."""
    used = np.ones(len(view.times), bool)
    if len(used) >= (3 if view.data.part == "intensity" else 2):
        spans = view.times[2:] - view.times[:-2]
        order = np.argsort(np.round(spans / spans.max(initial=1e-300), 6), kind="stable")
        used[1 + order[(len(order) - 1) // 2] if len(order) else 1] = False
    return used


def from_start(
    level_at: Callable[[float], FrameLevel], first: float, parameters: Parameters, used: np.ndarray
) -> Rung:
    """A short fit from one start in the band `first`, by which the starts are compared."""
    level, gradients = level_at(first), 0
    count = FIRST_FRAMES if level.box.takes_steps else len(used)
    while True:
        found = fit(level, parameters, used & (np.cumsum(used) <= count), START_STEPS)
        parameters = found.parameters
        gradients = gradients + found.gradients
        if count >= used.sum():
            error = _rms(errors(level, found)[1][used])
            return Rung(level.wavenumber, parameters, error, 1.0, 1.0, gradients)
        if (
            count == FIRST_FRAMES
            and (edge := _edge(level, parameters["field"])) < first / WIDER**0.3
        ):
            level = level_at(edge)
            parameters = level.carried(parameters, first)
        count *= 2


def _edge(level: Level, c: np.ndarray) -> float:
    """The wavenumber beyond which a fitted field's spectrum is only the floor that noise leaves.

    The frames' own detail overstates the band, and the cost of time steps grows like its fourth
    power.
    """
    rings = (RINGS * level.basis.wavenumbers[level.in_band] / level.wavenumber).astype(int)
    mass = np.bincount(rings, np.abs(c[level.in_band]) ** 2)
    power = mass / np.maximum(np.bincount(rings), 1)
    above = np.flatnonzero(power > ABOVE_FLOOR * power[-RINGS // 8 :].mean())
    # A flat spectrum may also be the field's own, as a speckle's is.
    if not len(above) or mass[above[-1] + 2 :].sum() > MOST_IN_FLOOR * mass.sum():
        return level.wavenumber
    return level.wavenumber * (above[-1] + 2) / RINGS


def first_rung(level: FrameLevel, start: Rung, used: np.ndarray) -> Ladder:
    rung, enough = _rung(level, start.parameters, used, start.gradients)
    return Ladder(rung, rung, enough)


def climbed(ladder: Ladder, level: FrameLevel, used: np.ndarray) -> Ladder:
    """The ladder with one more rung, at a wider level."""
    last = ladder.last
    parameters = level.carried(last.parameters, last.wavenumber)
    training = _rms(errors(level, fit(level, parameters, used, 0, free=()))[1][used])
    before = _blended(training, predicted(level, parameters, used)[1])
    rung, enough = _rung(level, parameters, used, last.gradients)
    rung = replace(rung, merit=last.merit * _blended(rung.training, rung.prediction) / before)
    better = rung.merit < (1 - WIDER_BAND_GAIN) * ladder.best.merit
    # Detail may lie beyond an empty stretch of wavenumbers, as a fringe does.
    detail_left = level.view.beyond(level.wavenumber) > 0.7 * rung.prediction
    best = rung if rung.merit < ladder.best.merit else ladder.best
    return Ladder(rung, best, not (better or detail_left) or enough)


def settled(level: Level, parameters: Parameters, used: np.ndarray, adaptive: bool) -> list[Fit]:
    """Rounds of fits, until one converges without moving the field much."""
    rounds = [fit(level, parameters, used, STEPS, adaptive=adaptive)]
    while len(rounds) < MOST_ROUNDS and (rounds[-1].change > 0.1 or not rounds[-1].converged):
        rounds.append(fit(level, rounds[-1].parameters, used, STEPS, adaptive=adaptive))
    return rounds


def predicted(
    level: FrameLevel, parameters: Parameters, used: np.ndarray
) -> tuple[Parameters, float]:
    """The error, beyond its noise, of the frame that is not used, and its camera's parameters.

    The frame's own background, exposure and drift are fitted, and the field is not. If every frame
    is used, the error is theirs.
    """
    left_out = ~used if not used.all() else used
    found = fit(level, parameters, left_out, CAMERA_STEPS, free=PER_FRAME)
    return found.parameters, _rms(errors(level, found)[1][left_out])


def errors(level: FrameLevel, found: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's residual over its variation: the whole of it, and the part that is not noise."""
    residual = (found.run.readings - level.data) * level.present
    signal = variation(level.data, level.present) + 1e-30
    whole = np.sum(np.abs(residual) ** 2, 1)
    # A misfit shows in neighbouring bins alike, unless it is as fine as they are. Then it shows by
    # exceeding what the frame's own noise could leave.
    most_noise = NOISE_MARGIN * level.view.noise / level.bin**2 * level.present.sum(1)
    excess = np.clip(np.maximum(level.shared(residual), whole - most_noise), 0, whole)
    return np.sqrt(whole / signal), np.sqrt(excess / signal)


def _rung(
    level: FrameLevel, parameters: Parameters, used: np.ndarray, gradients: int
) -> tuple[Rung, bool]:
    """The rung, and whether a wider band has nothing to gain."""
    rounds = settled(level, parameters, used, adaptive=False)
    whole, training = (_rms(error[used]) for error in errors(level, rounds[-1]))
    parameters, prediction = predicted(level, rounds[-1].parameters, used)
    gradients += sum(found.gradients for found in rounds)
    # Mallows's criterion: twice the modes must remove more misfit than they would fit of the noise.
    reals = level.present[used].sum() * (1 + (level.part == "complex"))
    only_noise = training**2 < (whole**2 - training**2) * 4 * level.modes / reals
    plain = level.view.beyond(level.wavenumber / WIDER) < SECOND_STAGE_LOSS
    right = training < SECOND_STAGE_LOSS and (plain or prediction < SECOND_STAGE_LOSS)
    rung = Rung(level.wavenumber, parameters, training, prediction, 1.0, gradients)
    return rung, right or only_noise


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _blended(training: float, prediction: float) -> float:
    """Efron's 0.632 estimate of the error of a fit to all frames. One frame alone is erratic."""
    return math.sqrt(0.368 * training**2 + 0.632 * prediction**2) + 1e-4
