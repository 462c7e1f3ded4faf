"""Choose the band by cross-validation: fit all frames but one, and predict that one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.discrete.solving import Snapshot
from nls_fem.forward.model import Parameters
from nls_fem.instrument.frames import PER_FRAME
from nls_fem.instrument.view import View
from nls_fem.settings.thresholds import SECOND_STAGE_LOSS, WIDER_BAND_GAIN
from nls_fem.wideband.fit import Fit, fit
from nls_fem.wideband.frame_level import FrameLevel
from nls_fem.wideband.frame_noise import variation
from nls_fem.wideband.level import Level

WIDER = 1.4  # each band's wavenumber over the last one's, which doubles the modes
START_STEPS, STEPS, CAMERA_STEPS = 60, 120, 20  # of L-BFGS in one fit
MOST_ROUNDS = 4  # of those, with the noise and the prior found anew in between
NOISE_MARGIN = 1.5  # for the scatter of a variance that a few bright pixels decide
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


def from_start(level: FrameLevel, parameters: Parameters, used: np.ndarray) -> Rung:
    """A short fit from one start, by which the starts are compared."""
    gradients, count = 0, FIRST_FRAMES if level.box.takes_steps else len(used)
    while True:
        found = fit(level, parameters, used & (np.cumsum(used) <= count), START_STEPS)
        parameters, gradients = found.parameters, gradients + found.gradients
        if count >= used.sum():
            error = errors(level, found)[1][used]
            return Rung(
                level.wavenumber, parameters, math.sqrt(np.mean(error**2)), 1.0, 1.0, gradients
            )
        count *= 2


def first_rung(level: FrameLevel, start: Rung, used: np.ndarray) -> Ladder:
    rung = _rung(level, start.parameters, used, start.gradients)
    return Ladder(rung, rung, _is_enough(level, rung))


def climbed(ladder: Ladder, level: FrameLevel, used: np.ndarray) -> Ladder:
    """The ladder with one more rung, at a wider level."""
    last = ladder.last
    parameters = level.carried(last.parameters, last.wavenumber)
    training = math.sqrt(
        np.mean(errors(level, fit(level, parameters, used, 0, free=()))[1][used] ** 2)
    )
    before = _blended(training, predicted(level, parameters, used)[1])
    rung = _rung(level, parameters, used, last.gradients)
    rung = replace(rung, merit=last.merit * _blended(rung.training, rung.prediction) / before)
    better = rung.merit < (1 - WIDER_BAND_GAIN) * ladder.best.merit
    # Detail may lie beyond an empty stretch of wavenumbers, as a fringe does.
    detail_left = level.view.beyond(level.wavenumber) > 0.7 * rung.prediction
    best = rung if rung.merit < ladder.best.merit else ladder.best
    return Ladder(rung, best, not (better or detail_left) or _is_enough(level, rung))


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
    return found.parameters, math.sqrt(np.mean(errors(level, found)[1][left_out] ** 2))


def errors(level: FrameLevel, found: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's residual over its variation: the whole of it, and the part that is not noise."""
    residual = (found.run.readings - level.data) * level.present
    signal, whole = variation(level.data, level.present) + 1e-30, np.sum(np.abs(residual) ** 2, 1)
    # A misfit shows in neighbouring bins alike, unless it is as fine as they are. Then it shows by
    # exceeding what the frame's own noise could leave.
    most_noise = NOISE_MARGIN * level.view.noise / level.bin**2 * level.present.sum(1)
    excess = np.clip(np.maximum(level.shared(residual), whole - most_noise), 0, whole)
    return np.sqrt(whole / signal), np.sqrt(excess / signal)


def _rung(level: FrameLevel, parameters: Parameters, used: np.ndarray, gradients: int) -> Rung:
    rounds = settled(level, parameters, used, adaptive=False)
    training = math.sqrt(np.mean(errors(level, rounds[-1])[1][used] ** 2))
    parameters, prediction = predicted(level, rounds[-1].parameters, used)
    gradients += sum(found.gradients for found in rounds)
    return Rung(level.wavenumber, parameters, training, prediction, 1.0, gradients)


def _blended(training: float, prediction: float) -> float:
    """Efron's 0.632 estimate of the error of a fit to all frames. One frame alone is erratic."""
    return math.sqrt(0.368 * training**2 + 0.632 * prediction**2) + 1e-4


def _is_enough(level: FrameLevel, rung: Rung) -> bool:
    """Whether the prediction is right, or the fit is and the frames have no finer detail."""
    detail = level.view.beyond(level.wavenumber / WIDER)
    return max(rung.training, rung.prediction) < SECOND_STAGE_LOSS or (
        detail < SECOND_STAGE_LOSS and rung.training < SECOND_STAGE_LOSS
    )
