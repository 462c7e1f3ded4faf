"""The derivative of a split step in eigenmodes by many unknowns at once, knot by knot."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nls_fem.forward.eigenbasis import Eigenbasis
from nls_fem.forward.split_step import Trajectory
from nls_fem.linalg.dense import times_real


def by_field(basis: Eigenbasis, path: Trajectory) -> Iterator[np.ndarray]:
    """At each knot, the envelope's exact derivative by the real and imaginary parts of c(0)."""
    values = basis.values.full()
    duals = basis.duals.full()
    sweep = path.sweep
    yield (change := np.kron(np.eye(basis.size), [1, 1j]))
    for n, turn in enumerate(sweep.turns[..., None]):
        u, factor, steepness = (
            a[n][:, None] for a in (sweep.fields, sweep.factors, sweep.steepness)
        )
        moved = times_real(values, (turn * change).astype("c8"))
        angle = u.real * moved.real + u.imag * moved.imag
        moved *= factor - 1
        moved += 1j * u * factor * steepness * angle
        yield (change := change + times_real(duals.T, moved) / turn)


def by_potential(basis: Eigenbasis, path: Trajectory) -> Iterator[np.ndarray]:
    """At each knot, the envelope's derivative by an unknown potential, in Born's approximation.

    What each shape scatters moves on as in the linear equation, but for the global phase, which is
    left out.
    """
    duals, propagator = basis.duals.full(), path.propagator
    shapes = basis.terms.coefficients.shapes.astype("f4")
    yield (change := np.zeros((basis.size, shapes.shape[1]), complex))
    for n, turn in enumerate(propagator.turns[..., None]):
        scattered = times_real(duals.T, path.sweep.fields[n][:, None] * shapes)
        factor = -1j * propagator.steps[n] * np.exp(-1j * path.global_phase[n])
        yield (change := change + factor * scattered / turn)


def at_times(
    jacobians: Iterator[np.ndarray], knots: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """For each of some rising times, the matrix of the nearest knot."""
    jacobian, reached = np.zeros(0), -1
    for t in times:
        while reached < np.abs(knots - t).argmin():
            jacobian, reached = next(jacobians), reached + 1
        yield jacobian
