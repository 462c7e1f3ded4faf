"""The limited-memory BFGS method, from a given approximation of the inverse Hessian.

SciPy's takes no preconditioner, and works in double precision alone.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

HALVINGS = 8  # tries of the line search


@dataclass(frozen=True, eq=False)
class Point[State]:
    """A sum of squares at one point. `gradient` gives half its gradient, on demand."""

    value: float
    gradient: Callable[[], np.ndarray]
    state: State


@dataclass(frozen=True, eq=False)
class Descent[State]:
    """Where a run of L-BFGS ended."""

    point: Point[State]
    fall: float
    converged: bool
    gradients: int
    evaluations: int


def minimise[State](
    objective: Callable[[np.ndarray], Point[State]],
    start: Point[State],
    precondition: Callable[[np.ndarray], np.ndarray],
    steps: int,
    enough: Callable[[Sequence[float], float], bool],
    memory: int | None = None,
    rescale: bool = False,
) -> Descent[State]:
    """Descend from `start`, which is the objective at the zero vector.

    Args:
        objective: Evaluates the sum of squares at a vector.
        start: Its value at zero.
        precondition: Applies the first approximation of the inverse of half the Hessian.
        steps: The most steps to take.
        enough: Whether to stop, given the values so far and the fall that the next step promises.
        memory: The most pairs of vectors to keep.
        rescale: Whether to scale the preconditioner to the latest curvature.
    """
    point = start
    gradient = start.gradient()
    values = [start.value]
    evaluations = 1
    x = np.zeros_like(gradient)
    converged = True
    pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
    scale = 1.0
    for _ in range(steps):
        step = -_two_loop(gradient, pairs, precondition, scale)
        promise = -float(step @ gradient)
        if enough(values, promise):
            break
        for _ in range(HALVINGS):
            with np.errstate(all="ignore"):  # too long a step may overflow, and is shortened
                tried = objective(x + step)
            evaluations += 1
            if tried.value < point.value:
                break
            # The minimum of the parabola through both values and the first slope.
            shrink = promise / (tried.value - point.value + 2 * promise + 1e-300)
            shrink = float(np.clip(np.nan_to_num(shrink), 0.1, 0.5))
            step, promise = shrink * step, shrink * promise
        else:
            break  # rounding hides whatever is left
        x = x + step
        point = tried
        values.append(point.value)
        before, gradient = gradient, point.gradient()
        change = gradient - before
        curvature = float(step @ change)
        if curvature > 0:
            pairs.append((step, change, curvature))
            scale = curvature / float(change @ precondition(change)) if rescale else 1.0
    else:
        converged = False
    return Descent(point, start.value - point.value, converged, len(values), evaluations)


def _two_loop(
    gradient: np.ndarray,
    pairs: Sequence[tuple[np.ndarray, np.ndarray, float]],
    precondition: Callable[[np.ndarray], np.ndarray],
    scale: float,
) -> np.ndarray:
    """Nocedal's recursion for the inverse Hessian times the gradient."""
    direction = gradient.copy()
    weights = []
    for step, change, curvature in reversed(pairs):
        weights.append(float(step @ direction) / curvature)
        direction -= weights[-1] * change
    direction = scale * precondition(direction)
    for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - float(change @ direction) / curvature) * step
    return direction
