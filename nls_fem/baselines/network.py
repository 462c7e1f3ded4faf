"""The paper's physics-informed network and its loss, in JAX. Points are rows (x, t), scaled."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nls_fem.model.nonlinearity import Law

type Layers = list[tuple[jax.Array, jax.Array]]
type Wave = Callable[[jax.Array], jax.Array]
"""From points [n, dim + 1] to real and imaginary parts [n, 2]."""


class Batch(NamedTuple):
    interior: np.ndarray
    strength: np.ndarray  # q at the interior points
    potential: np.ndarray
    wall: np.ndarray
    sensors: np.ndarray
    normals: np.ndarray  # at the sensors, with a zero for time
    flux: np.ndarray


def initial_layers(sizes: list[int], seed: int) -> Layers:
    """Glorot's normal weights, and zero biases."""
    random = np.random.default_rng(seed)
    return [
        (jnp.asarray(random.normal(0, np.sqrt(2 / (m + n)), (m, n)), jnp.float32), jnp.zeros(n))
        for m, n in itertools.pairwise(sizes)
    ]


def network(layers: Layers, points: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        points = jnp.tanh(points @ weights + bias)
    return points @ layers[-1][0] + layers[-1][1]


def slope(u: Wave, direction: jax.Array) -> Wave:
    return lambda z: jax.jvp(u, (z,), (jnp.broadcast_to(direction, z.shape),))[1]


def residual(
    u: Wave, z: jax.Array, law: Law, strength: jax.Array, potential: jax.Array
) -> jax.Array:
    """i u_t + Δu − V u + q |u|^(p−1) u."""
    *axes, time = jnp.eye(z.shape[1], dtype=z.dtype)
    value, rate = u(z), slope(u, time)(z)
    laplacian = sum(slope(slope(u, axis), axis)(z) for axis in axes)
    # The tiny term keeps the gradient of |u|^(p−1) finite at zero.
    power = law((value**2).sum(1) + 1e-20)
    turned = jnp.stack([-rate[:, 1], rate[:, 0]], axis=1)
    return turned + laplacian + (strength * power - potential)[:, None] * value


def squares(layers: Layers, batch: Batch, law: Law) -> jax.Array:
    """The summed squares of the equation's, the Dirichlet and the Neumann residuals."""
    u = partial(network, layers)
    interior, strength, potential, wall, sensors, normals, flux = map(jnp.asarray, batch)
    parts = (
        residual(u, interior, law, strength, potential),
        u(wall),
        slope(u, normals)(sensors) - flux,
    )
    return jnp.stack([(part**2).sum() for part in parts])
