"""A sensor and a prior of your own, in a few lines each. Run: python demos/own_parts.py"""

from pathlib import Path

import numpy as np

import nls_fem


class Patch:
    """It reads the mean of the field over a square of side 0.2, by a 3 × 3 midpoint rule."""

    def footprint(self, point):
        offsets = (np.indices((3, 3)).reshape(2, -1).T - 1) * 0.2 / 3
        return point + offsets, np.full(9, 1 / 9)


class Support:
    """The field is known to vanish outside a circle. Inside, it may be anything."""

    def deviation(self, x):
        return np.where(np.hypot(x[0], x[1]) < 0.7, np.inf, 0)


def initial(x):
    return 2 * np.exp(-((x[0] - 0.05) ** 2 + x[1] ** 2) / 0.06 + 3j * x[1])


disc, equation = Path(__file__).parents[1] / "meshes/disc.geo", nls_fem.Equation(p=3, q=1)
points = np.random.default_rng(0).uniform(-0.55, 0.55, (6, 2))
shot = nls_fem.simulate(
    disc, equation, initial, 0.2, sensors=points, quantity="field", sensor=Patch()
)
data = shot.measurements.with_noise(0.05)
for label, prior in {"without the prior": None, "with it": Support()}.items():
    result = nls_fem.reconstruct(disc, equation, data, sensor=Patch(), prior=prior)
    error = nls_fem.relative_error(result.initial, initial)
    if result.domain.comm.rank == 0:
        print(f"Relative error {error:.4f} {label}")
