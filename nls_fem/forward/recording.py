"""Step a state through time, and read the sensors at the steps or at any times between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nls_fem.discrete.solving import Checkpoint, Snapshot
from nls_fem.forward.nodes import lagrange
from nls_fem.forward.on_mesh import LinearSteps
from nls_fem.forward.schemes import Scheme

BATCH = 48  # steps whose states are observed at once


def record(
    scheme: Scheme,
    observe: Callable[[np.ndarray], np.ndarray],
    u: np.ndarray,
    steps: int,
    *,
    times: np.ndarray | None = None,
    kept: np.ndarray | None = None,
    checkpoint: Checkpoint | None = None,
    watch: Callable[[int], None] = lambda step: None,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The states at the `kept` steps, and the readings at scaled `times` or else at every step.

    Step 0 is `u` itself, unless the checkpoint holds a later state. Collective.
    """
    discrete, components = scheme.discrete, len(scheme.equation.discretes)
    checkpoint = checkpoint or Checkpoint()
    if times is None:
        weights = sparse.eye_array(steps + 1, format="csr")
    else:
        weights = interpolation(scheme, steps, times)
    needed = np.bincount(weights.indices, minlength=steps + 1) > 0
    states, readings, batch = [], [], []
    first = 0
    if saved := checkpoint.restore(discrete):
        block, arrays = saved  # a column for each component of each kept state, and then of u
        *states, u = block.T.reshape(block.shape[1] // components, -1).copy()
        readings = [arrays["flux"]] if len(arrays["flux"]) else []
        first = int(arrays.get("next_step", len(arrays["flux"])))

    def snapshot() -> Snapshot:
        arrays = {"flux": np.concatenate(readings or [np.zeros(0)]), "next_step": np.array(n + 1)}
        return np.reshape([*states, u], (components * (len(states) + 1), -1)).T, arrays

    with checkpoint.guarding(), np.errstate(over="ignore", invalid="ignore"):
        for n in range(first, steps + 1):
            u = scheme.advance(u, n - 1) if n else u
            watch(n)
            if kept is not None and n in kept:
                states.append(u)
            if needed[n]:
                batch.append(u)
            if (n + 1) % BATCH == 0 or n == steps:
                if batch:
                    readings.append(observe(np.stack(batch, axis=1)))
                batch = []
                checkpoint.offer(discrete, snapshot)
        return states, weights[:, needed] @ np.concatenate(readings)


def interpolation(scheme: Scheme | LinearSteps, steps: int, times: np.ndarray) -> sparse.csr_array:
    """Lagrange's weights (times × steps) for a signal that is smooth about the scheme's carrier."""
    weights = lagrange(times / scheme.step, steps).tocoo()
    lag = times[weights.row] - scheme.step * weights.col
    turned = weights.data * np.exp(-1j * scheme.carrier * lag)
    return sparse.csr_array((turned, weights.coords), weights.shape)
