"""The most probable parameters of one level, by L-BFGS under a diagonal preconditioner."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nls_fem.forward.model import Evaluation, Model, Parameters
from nls_fem.forward.unknowns import Unknowns
from nls_fem.instrument.residuals import Misfit
from nls_fem.linalg.lbfgs import Point, minimise
from nls_fem.wideband.level import Level, Weighting
from nls_fem.wideband.prior import Prior, prior_for, white

MEMORY = 8  # pairs of L-BFGS
WINDOW = 8  # steps over which progress is measured
SHORT_WINDOW = 2  # steps over which it is compared with the user's `accuracy`
# A fit has settled when those steps gain less than this share of the unknowns' number in χ², and
# this share of the misfit that is not noise.
SETTLED, SETTLED_EXCESS = 0.01, 0.01


@dataclass(frozen=True, eq=False)
class Fit:
    """Parameters of a level, with the loss under which they were found."""

    level: Level
    model: Model  # up to the detector's readings
    run: Evaluation
    weighting: Weighting
    prior: Prior
    information: np.ndarray | float  # the data's precision of each coefficient's real part
    converged: bool
    gradients: int
    change: float  # of the field, relative

    @property
    def parameters(self) -> Parameters:
        return self.run.parameters

    @property
    def misfit(self) -> Misfit:
        return self.weighting.misfit

    def preconditioner(
        self, unknowns: Unknowns, run: Evaluation
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The fit's own, for some of its unknowns."""
        weights = self.weighting.weights
        return _preconditioner(self.level, unknowns, run, weights, self.prior, self.information)


def fit(
    level: Level,
    parameters: Parameters,
    used: np.ndarray,
    steps: int,
    *,
    free: Collection[str] | None = None,
    adaptive: bool = False,
    opening: bool = False,
) -> Fit:
    """Descend from some parameters, with the noise and the prior that they suggest.

    Args:
        level: The data and the model.
        parameters: Where to start.
        used: A mask of the times to fit.
        steps: The most steps to take.
        free: The blocks that may move; by default, all of the level's.
        adaptive: Whether the prior follows the field.
        opening: Whether the parameters are only a first guess. Their residual is then weighed as
            white noise. Taken for coloured noise, it would give the prior too much weight.
    """
    model, run = level.model(parameters, float(level.times[used].max()))
    weighting = level.weighting(run.readings, used)
    if opening:
        weighting = replace(weighting, weights=weighting.weights * max(weighting.misfit.level, 1))
    unknowns = Unknowns(
        [b for k, b in level.blocks.items() if free is None or k in free], np.float32
    )
    transformed = replace(model, detector=[*model.detector, weighting.transform])
    origin = transformed(parameters, run.motion)
    information = _information(level, origin, weighting.weights, "field" in unknowns)
    prior = prior_for(
        level.basis, parameters["field"], information, level.density(parameters, adaptive), adaptive
    )
    precondition = _preconditioner(level, unknowns, origin, weighting.weights, prior, information)
    moves_field = "field" in unknowns or "q" in unknowns

    def point(run: Evaluation) -> Point[Evaluation]:
        residual = run.readings - weighting.target
        c = run.parameters["field"]
        weighted = weighting.weights * residual
        pull = prior.mult(c) if moves_field else 0 * c

        def gradient() -> np.ndarray:
            parts = run.adjoint(weighted, unknowns.blocks)
            return unknowns.packed(parts | {"field": parts.get("field", 0) + pull})

        return Point(dot(residual, weighted) + dot(c, pull), gradient, run)

    def objective(step: np.ndarray) -> Point[Evaluation]:
        moved = unknowns.moved(parameters, step)
        return point(transformed(moved, None if moves_field else origin.motion))

    count = 2 * level.modes if moves_field else unknowns.size
    excess = (weighting.misfit.excess / max(weighting.misfit.total, 1e-30)) ** 2
    settled = SETTLED * count
    negligible = level.tolerance**2 * dot(weighting.target, weighting.weights * weighting.target)

    def enough(values: Sequence[float], _: float) -> bool:
        def gain(steps: int) -> float:
            return values[-1 - steps] - values[-1] if len(values) > steps else np.inf

        as_asked = gain(SHORT_WINDOW) < negligible
        return as_asked or gain(WINDOW) < settled + SETTLED_EXCESS * excess * values[-1]

    steps *= bool(unknowns.size)
    descent = minimise(objective, point(origin), precondition, steps, enough, MEMORY, rescale=True)
    found = descent.point.state
    run = model(found.parameters, found.motion)
    c = found.parameters["field"]
    change = float(np.linalg.norm(c - parameters["field"]) / (np.linalg.norm(c) + 1e-30))
    weighting = replace(weighting, misfit=level.weighting(run.readings, used).misfit)
    return Fit(
        level,
        model,
        run,
        weighting,
        prior,
        information,
        descent.converged,
        descent.gradients,
        change,
    )


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Re⟨a, b⟩. Single precision would lose the small gains of the last steps."""
    a, b = (np.ascontiguousarray(v).view(v.real.dtype).ravel() for v in (a, b))
    return float(np.sum(a * b, dtype=float))


def _information(
    level: Level, run: Evaluation, weights: np.ndarray, wanted: bool
) -> np.ndarray | float:
    """The diagonal of Jᵀ W J. Its shape is the level's, and one random probe gives its size."""
    if not wanted:
        return 1.0
    probe = white(np.random.default_rng(0), level.in_band.shape) * level.in_band
    change = run.tangent({"field": probe})
    size = dot(change, weights * change) / dot(probe, level.sensitivity * probe) + 1e-30
    return size * level.sensitivity


def _preconditioner(
    level: Level,
    unknowns: Unknowns,
    run: Evaluation,
    weights: np.ndarray,
    prior: Prior,
    information: np.ndarray | float,
) -> Callable[[np.ndarray], np.ndarray]:
    """One over the Hessian's diagonal. It is zero for what must not move, and along each gauge."""
    inverse: Parameters = {"field": (1 + 1j) * level.in_band / (information + prior.in_modes)}
    for name, block in unknowns.blocks.items():
        if name == "field":
            continue
        # The unknowns of one frame, or of one sensor, act on it alone. One tangent serves them all.
        shape = block.neutral.shape
        diagonal = np.zeros(shape)
        for index in np.ndindex(shape[1:]):
            direction = np.zeros(shape)
            direction[(..., *index)] = 1
            squares = weights * np.abs(run.tangent({name: direction})) ** 2
            others = 0 if block.per_sensor else 1  # the axis of times, or of sensors
            diagonal[(..., *index)] = squares.sum(others if shape else None)
        inverse[name] = sum(block.units) * (diagonal > 0) / (diagonal + block.damping + 1e-30)
    if "background" in inverse and level.fills_frames:
        inverse["background"][:, 0] = 0  # an even background would pass for a weaker contrast
    scale = unknowns.packed(inverse)
    gauges = [
        unknowns.packed({name: block.gauge(run.parameters)})
        for name, block in unknowns.blocks.items()
        if block.gauge and "field" in unknowns
    ]

    def precondition(gradient: np.ndarray) -> np.ndarray:
        step = scale * gradient
        for gauge in gauges:
            along = scale * gauge
            step -= along * (gauge @ step / (gauge @ along + np.float32(1e-30)))
        return step

    return precondition
