"""What the data leave open is fixed by convention: a tilt, a sloshing, a place, a part's phase.

Each convention is also measured, so that the expected error can count it.
"""

from __future__ import annotations

import math

import numpy as np
import scipy  # which loads ndimage on first use

from nls_fem.discrete.waves import grid_points
from nls_fem.fit.curvature import Length
from nls_fem.fit.descent import fit
from nls_fem.fit.frames import Binned, with_nearest
from nls_fem.fit.posterior import Fit
from nls_fem.fit.problem import Problem
from nls_fem.forward.model import Parameters
from nls_fem.instrument.view import View
from nls_fem.settings.thresholds import AS_GOOD, DARK, EVEN_BY_CHANCE, UNDECIDED


def _drifting(problem: Problem) -> Binned | None:
    """The frames, if they are all the data and their drift is fitted."""
    own = problem.sets[0]
    alone = len(problem.sets) == problem.space.components == 1
    if alone and isinstance(own, Binned) and own.shows_field and problem.fits("drift"):
        return own
    return None


def hides_tilt(problem: Problem) -> bool:
    """Whether frames that drift evenly look just like those of a tilted field."""
    own, task = _drifting(problem), problem.task
    is_beam = own is not None and own.view.light == "beam"
    return is_beam and task.movable and task.physics.stated.paraxial


def untilted(problem: Problem, parameters: Parameters) -> Parameters:
    """The same frames from a field of mean wavenumber zero, if the drifts can make up for it."""
    if not hides_tilt(problem):
        return parameters
    space, c = problem.space, parameters["field"]
    step = 0.1 / math.sqrt(space.limit)
    overlaps = [np.vdot(c, space.moved(c, -nudge)) for nudge in step * np.eye(space.dim)]
    tilt = np.angle(overlaps) / step
    c = space.analyse(space.synthesise(c) * np.exp(-1j * space.points @ tilt))
    drift = parameters["drift"] + 2 * np.outer(problem.sets[0].times, tilt)  # a wave's speed is 2 k
    return parameters | {"field": c, "drift": drift}


def lost_tilt(view: View, drift: np.ndarray) -> tuple[float, float]:
    """What the field lacks if an even drift is its tilt, and the pixels by which frames stray."""
    times = view.times - view.times.mean()
    drift = (drift - drift.mean(0)) / view.length
    if len(times) < 3:
        return 0.0, 0.0
    speed = times @ drift / (times @ times)
    rest = np.sum((drift - np.outer(times, speed)) ** 2) / (len(times) - 2)
    scatter = math.sqrt(rest) / float(view.pitch.mean())
    f_statistic = speed @ speed * (times @ times) / (rest + 1e-30)
    if not scipy.special.fdtrc(2, 2 * len(times) - 4, f_statistic) < EVEN_BY_CHANCE:
        return 0.0, scatter
    wave_x, wave_y = (np.exp(0.5j * v * x) for v, x in zip(speed, view.x, strict=True))
    light = np.nan_to_num(view.values[0])
    return math.sqrt(max(2 - 2 * abs(wave_x @ light @ wave_y / light.sum()), 0)), scatter


def movable(problem: Problem) -> set[str]:
    """The blocks that a fit may move once the conventions hold. In a trap, a drift is one."""
    trapped = _drifting(problem) and not problem.task.movable
    return {"field", *problem.unknown} - ({"drift"} if trapped else set())


def without_needless_drift(found: Fit) -> Fit:
    """A fit that drifts less or not at all, if as good. In a trap, drifts can undo a sloshing."""
    problem = found.problem
    if problem.task.movable or _drifting(problem) is None:
        return found
    limit = AS_GOOD * found.misfit.total
    still = {"drift": 0 * found.parameters["drift"]}
    free = movable(problem)
    steady = fit(problem, found.parameters | still, found.used, Length.MEDIUM, free=free)
    if steady.misfit.total < limit:
        return steady
    calmer = fit(problem, _least_drift(found), found.used, Length.MEDIUM, free=free)
    return calmer if calmer.misfit.total < limit else found


def _least_drift(found: Fit) -> Parameters:
    """The field shifted and kicked, so that its own sloshing does what it can of the drifts."""
    space, own = found.problem.space, found.problem.sets[0]
    drift = found.parameters["drift"]
    dim = drift.shape[1]

    def moved(by: np.ndarray) -> Parameters:
        shift, kick = by[:dim], by[dim:]
        values = space.at(found.field, space.points - shift) * np.exp(1j * space.points @ kick)
        return found.parameters | {"field": space.analyse(values)}

    def centres(by: np.ndarray) -> np.ndarray:
        light = np.abs(found.model(moved(by)).readings[0]) ** (2 if own.part == "complex" else 1)
        return np.ravel(light @ own.points / light.sum(1, keepdims=True))

    shifts = np.full(dim, 0.6 / math.sqrt(space.limit))
    kicks = 0.1 / np.ptp(space.bounds, axis=0)
    nudges = np.diag([*shifts, *kicks])
    paths = np.transpose([(centres(nudge) - centres(-nudge)) / 2 for nudge in nudges])
    weights = np.ones(drift.size)
    weights[:dim] = 1e3  # the field lies where the first frame shows it
    sizes = np.linalg.lstsq(weights[:, None] * paths, weights * drift.ravel())[0]
    return moved(sizes @ nudges) | {"drift": drift - (paths @ sizes).reshape(drift.shape)}


def displacement(found: Fit) -> np.ndarray:
    """What puts a field that nothing else places where its first frame or its guess shows it."""
    problem, space = found.problem, found.problem.space
    if space.displaces and problem.task.movable and _drifting(problem):
        return found.parameters["drift"][0]
    if not (space.displaces and problem.shot.is_placeless):
        return np.zeros(space.dim)

    def centre(values: np.ndarray) -> np.ndarray:
        return np.average(space.points, 0, np.sum(np.abs(values).astype(float) ** 2, axis=0))

    wanted = space.bounds.mean(0) if problem.guess is None else centre(problem.guess)
    return wanted - centre(space.synthesise(found.field))


def with_parts_turned(found: Fit) -> tuple[Fit, float]:
    """The better of this fit and one whose strongest part is negated, and their distance.

    That distance is 0 unless both fit the frames as well.
    """
    problem, space = found.problem, found.problem.space
    if not problem.is_blind or problem.shot.frames is None:
        return found, 0.0
    lines = space.lines(2 / math.sqrt(space.limit))
    size = np.linalg.norm(space.at(found.field, grid_points(lines)).astype(complex), axis=0)
    size = size.reshape([*map(len, lines)])
    parts, count = scipy.ndimage.label(size > DARK * size.max())
    masses = scipy.ndimage.sum_labels(size**2, parts, range(1, count + 1))
    if masses.sum() - masses.max() < DARK**2 * masses.sum():
        return found, 0.0
    nearest = with_nearest(parts, parts == 0)
    places = (space.points - space.bounds[0]) / np.ptp(space.bounds, axis=0) * size.shape - 0.5
    part_at_points = scipy.ndimage.map_coordinates(nearest, places.T, order=0, mode="nearest")
    signs = np.where(part_at_points == 1 + masses.argmax(), -1, 1)
    start = found.parameters | {"field": space.analyse(signs * space.synthesise(found.field))}
    free, adaptive = movable(problem), found.curvature.adaptive
    other = fit(problem, start, found.used, Length.BRIEF, free=free, adaptive=adaptive)
    loss, misfit = found.loss_of(found), found.misfit
    # Chance and the model's own error leave so much of the loss undecided.
    undecided = UNDECIDED * (found.curvature.fitted + loss * (misfit.excess / misfit.total) ** 2)
    if found.loss_of(other) < loss - undecided:
        return fit(problem, other.parameters, found.used, free=free, adaptive=True), 0.0
    apart = found.distance(other)  # a small one is the noise in the dark, which is counted already
    is_rival = found.loss_of(other) < loss + undecided and apart > 2 * found.spread
    return found, apart if is_rival else 0.0
