"""Where fits start: from the linear equation, from a guess or a frame, or from a random field."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from nls_fem.fit.curvature import dot
from nls_fem.fit.diagonal import sensitivity
from nls_fem.fit.evaluation import Evaluation, Model
from nls_fem.fit.frames import Binned
from nls_fem.fit.linear_model import LinearModel
from nls_fem.fit.posterior import Fit, distance
from nls_fem.fit.prior import white
from nls_fem.fit.problem import Problem, Used
from nls_fem.fit.readings import Readings
from nls_fem.forward.model import Parameters
from nls_fem.settings.thresholds import AGREEING, DIFFERENT

RETRIEVALS = 4  # of phase, at a time
FAINT = 1e-4  # of the data's field: one on which the nonlinear term does nothing
UNSEEN = 0.05  # of the other components: how large one starts that no sensor sees
SHAKE = 0.8  # radians
VORTEX_STARTS = {1: 1, 5: -1}  # the starts that have one central vortex, and its charge


def has_linear_model(problem: Problem) -> bool:
    """Whether the data can be inverted directly under the linear equation."""
    return problem.is_dense and (len(problem.sets) == 1 or problem.shot.frames is None)


def starts(problem: Problem, used: Used, number: int = 0) -> list[Parameters]:
    """One try of many, the obvious one first. Phase retrieval may give rivals after its best."""
    return [_with_exposures(problem, start) for start in _of_field(problem, used, number)]


def _with_exposures(problem: Problem, parameters: Parameters) -> Parameters:
    """Each further set's exposure is in its own camera's unit, which may be any."""
    further = [own for own in problem.sets[1:] if own.prefix + "exposure" in parameters]
    if not further or not problem.is_blind:
        return parameters
    faint = parameters | {"field": FAINT * parameters["field"]}
    plain = {name: value for name, value in faint.items() if not name.endswith("background")}
    predicted = Model(problem, problem.everything, plain).first.readings
    brightness = {
        own.prefix: np.sum(own.data, dtype=float) / np.sum(readings * own.present, dtype=float)
        for own, readings in zip(problem.sets, predicted, strict=True)
    }
    for own in further:
        ratio = brightness[own.prefix] / brightness[""]
        if 0 < ratio < math.inf:
            name = own.prefix + "exposure"
            parameters = parameters | {name: parameters[name] + math.log(ratio)}
    return parameters


def _of_field(problem: Problem, used: Used, number: int) -> list[Parameters]:
    if problem.guess is not None and not (number and has_linear_model(problem)):
        density = np.sum(np.abs(problem.guess) ** 2, axis=0)
        phase = _random_phase(problem, density, number) * (1.0 if number else 0.2)
        return [problem.neutral(problem.space.analyse(problem.guess * np.exp(1j * phase)))]
    if has_linear_model(problem):
        return from_linear_model(problem, used, number)
    if not problem.is_blind:
        return [_sent_back(problem, used)]
    parameters = problem.neutral(_random_field(problem, used, number))
    fields = parameters["field"].reshape(problem.space.components, -1)
    for own, mask in _one_set_each(problem, used):
        if isinstance(own, Binned) and own.shows_field:
            fields[own.component] = _from_frame(problem, own, mask, number, parameters)
    return [parameters]


def shaken(found: Fit, number: int) -> Parameters:
    """A fit's parameters, with a smooth random phase on its field."""
    space = found.problem.space
    values = space.synthesise(found.field)
    density = np.sum(np.abs(values).astype(float) ** 2, axis=0)
    phase = _random_phase(found.problem, density, 2 * number)
    c = space.analyse(values * np.exp(1j * SHAKE * phase / phase.std()))
    return found.parameters | {"field": c}


def from_linear_model(
    problem: Problem, used: Used, batch: int = 0, signs: np.ndarray | None = None
) -> list[Parameters]:
    """Distinct starts, the best first. `signs` are those of the first set's sensors."""
    parameters = problem.neutral(np.zeros(0))
    found: dict[int, list[np.ndarray]] = {}
    for own, mask in _one_set_each(problem, used):
        linear = LinearModel(problem, own, int(mask.sum()))
        if own.part == "intensity":
            found[own.component] = _retrieved(linear, batch)
            continue
        gains = np.ones(len(own.points), complex)
        if own.prefix + "gains" in problem.unknown:
            parameters[own.prefix + "gains"] = gains = linear.gains()
        elif signs is not None and not own.prefix:
            parameters["gains"] = gains = signs + 0j
        elif problem.fits_terms or problem.task.physics.is_coupled:
            linear.temper()
        found[own.component] = [linear.field(gains)]
    unseen = [UNSEEN * next(iter(found.values()))[0]]
    first, *others = (found.get(number, unseen) for number in range(problem.space.components))
    return [parameters | {"field": np.concatenate([c, *(own[0] for own in others)])} for c in first]


def _retrieved(linear: LinearModel, batch: int) -> list[np.ndarray]:
    found = linear.retrieve(range(batch * RETRIEVALS, (batch + 1) * RETRIEVALS))
    distinct: list[np.ndarray] = []
    for misfit, c in found:
        is_new = all(distance(c, other) > 3 * DIFFERENT for other in distinct)
        if is_new and misfit < AGREEING * found[0][0] + 0.01:
            distinct.append(c)
    return distinct


def _one_set_each(problem: Problem, used: Used) -> list[tuple[Readings, np.ndarray]]:
    """For each component that is seen, the set that starts it best, and its mask."""

    def merit(number: int) -> tuple[bool, bool, float]:
        own = problem.sets[number]
        shows_field = not isinstance(own, Binned) or own.shows_field
        return own.part != "intensity", shows_field, -reaches[number][0]

    reaches = problem.reaches()
    numbers = sorted((n for n, mask in enumerate(used) if mask.any()), key=merit)
    best = {problem.sets[n].component: (problem.sets[n], used[n]) for n in numbers}
    return list(best.values())


def _faint_run(problem: Problem, used: Used, number: int) -> Evaluation:
    """That of a random field in the domain, which is so faint that it moves linearly."""
    space, first = problem.space, problem.sets[0]
    falling = np.tile(np.exp(-2 * space.squares / space.limit), space.components)
    c = white(np.random.default_rng(number), falling.shape) * falling
    if space.is_confined:
        c = space.analyse(space.synthesise(c) * space.inside)
    c = c * FAINT * first.field_unit / np.linalg.norm(c)
    return Model(problem, used, space.centre | {"field": c}).first


def _random_field(problem: Problem, used: Used, number: int) -> np.ndarray:
    """One that is as bright as the data."""
    run = _faint_run(problem, used, number)
    own, readings = run.branches[0].readings, run.readings[0]
    measured, present = own.data[: len(readings)], own.present[: len(readings)]
    ratio = np.sum(np.abs(measured), dtype=float) / np.sum(readings * present, dtype=float)
    return run.parameters["field"] * math.sqrt(abs(ratio))


def _sent_back(problem: Problem, used: Used) -> Parameters:
    """The readings, sent back through the linear equation."""
    run = _faint_run(problem, used, 0)
    masks = [b.readings.present[: len(b.used)] & b.used[:, None] for b in run.branches]
    parts = zip(run.branches, run.readings, masks, strict=True)
    missing = [-branch.readings.residual(readings) * mask for branch, readings, mask in parts]
    back = run.adjoint(missing, ["field"])["field"]
    back = back / np.tile(sensitivity(problem), problem.space.components)
    back *= np.linalg.norm(run.parameters["field"]) / FAINT / np.linalg.norm(back)
    changes = run.tangent({"field": back})
    again = [change * mask for change, mask in zip(changes, masks, strict=True)]
    return problem.neutral(back * sum(map(dot, again, missing)) / sum(map(dot, again, again)))


def _from_frame(
    problem: Problem, own: Binned, used: np.ndarray, number: int, parameters: Parameters
) -> np.ndarray:
    """A frame's modulus with a likely phase, run back freely. It sets the exposures too."""
    space, view = problem.space, own.view
    frames = np.flatnonzero(used)
    exposures = np.zeros(len(used))
    if own.prefix + "exposure" in parameters:
        means = own.data.sum(1) / (own.present.sum(1) if own.is_filled else 1)
        exposures = np.log(np.maximum(means, 1e-3 * np.abs(means).max()), dtype=float)
        parameters[own.prefix + "exposure"] = exposures = exposures - exposures.mean()
    if not problem.moves_freely:
        frames = frames[:1]
    elif view.light == "beam":
        # The sharpest frame lies nearest to a focus, and its phase is simple.
        sharpness = np.sum(own.data[frames] ** 2, 1) / (np.sum(own.data[frames], 1) ** 2 + 1e-30)
        frames = frames[np.argsort(-sharpness)]
    frame = frames[number // 2 % len(frames)]
    light, t = own.data[frame], float(own.times[frame])
    # Light that fills the frames goes on beyond them, as a plane wave for a start.
    beyond = light[own.present[frame]].mean() if own.is_filled else 0.0
    light = beyond + own.at_points((light - beyond) * own.present[frame], 1, "grid-constant")
    density = np.maximum(light, 0, dtype=float) * own.unit * math.exp(-exposures[frame])
    phase = _random_phase(problem, density, number)
    if (parabola := view.widths) is not None:  # the phase ½ xᵀ A x has Σ′ = 2 (A Σ + Σ A)
        x, covariance = _about_centre(space.points, density)
        curvature = linalg.solve_continuous_lyapunov(covariance, parabola[1] / 2 + parabola[2] * t)
        phase += np.einsum("ni,ij,nj->n", x, curvature, x) / 2
    u = np.sqrt(density) * np.exp(1j * phase) / problem.amplitude(own, {})
    c = space.analyse(np.tile(u, (space.components, 1)))[: len(space.squares)]
    return c * np.exp(-1j * space.rates(space.centre)[own.component].imag * t)


def _about_centre(points: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points from a density's centre, and its covariance."""
    weights = density / (density.sum() + 1e-300)
    x = points - weights @ points
    return x, (x.T * weights) @ x + 1e-12 * np.eye(x.shape[1])


def _random_phase(problem: Problem, density: np.ndarray, number: int) -> np.ndarray:
    """One at the space's points, which is the rougher the later the start."""
    space, filling = problem.space, problem.sets[0].is_filled
    random = np.random.default_rng(number)
    x, covariance = _about_centre(space.points, density)
    radius = math.sqrt(np.trace(covariance) / len(covariance))
    if number % 2 and space.dim > 1 and not filling:
        # A descent cannot make or move a vortex easily, so these starts bring some near the centre.
        a, b = x.T[:2] / radius
        if number in VORTEX_STARTS:
            return np.angle(a + 1j * b * VORTEX_STARTS[number])
        terms = [0.3 + 0 * a, a, b]
        if number % 4 == 3:
            terms += [0.4 * (a * a - 1), 0.4 * a * b, 0.4 * (b * b - 1)]
        return np.angle(white(random, (len(terms),)) @ np.array(terms))
    # A start with a symmetry would keep it, so even the first has a little roughness.
    width = min(radius / 2, 10 / math.sqrt(space.limit))
    kernel = np.tile(np.exp(-0.5 * width**2 * (space.squares - space.squares[0])), space.components)
    rough = space.synthesise(white(random, kernel.shape) * kernel)[0].real.astype(float)
    radians = 0.05 if filling else min(0.3 + 0.15 * number, 2.0)
    return radians * rough / (rough.std() + 1e-300)
