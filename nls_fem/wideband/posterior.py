"""The Gaussian that approximates the posterior about a fit, as an operator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nls_fem.forward.unknowns import Unknowns
from nls_fem.wideband.fit import Fit, dot
from nls_fem.wideband.prior import white

MOST_STEPS = 80  # of conjugate gradients
GROWTH = 0.05  # of a solution's norm over five steps, under which it is taken to have converged


class Posterior:
    """That of the field and q, with the instrument's unknowns held at their fit."""

    def __init__(self, found: Fit) -> None:
        level, model, self._found = found.level, found.model, found
        blocks = [block for name, block in level.blocks.items() if name in ("field", "q")]
        self.unknowns = Unknowns(blocks, np.float32)
        transformed = replace(model, detector=[*model.detector, found.weighting.transform])
        self._run = transformed(found.parameters, found.run.motion)
        self._weights = found.weighting.weights
        self._scale = found.preconditioner(self.unknowns, self._run)

    def mult(self, vector: np.ndarray) -> np.ndarray:
        """The precision, Jᵀ W J + the prior's, times a vector."""
        change = self.unknowns.unpacked(vector)
        parts = self._run.adjoint(self._weights * self._run.tangent(change), self.unknowns.blocks)
        parts["field"] = parts["field"] + self._found.prior.mult(change["field"])
        return self.unknowns.packed(parts)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, roughly, by preconditioned conjugate gradients."""
        x = np.zeros_like(right)
        residual = right
        norms = [0.0] * 5
        direction = self._scale(residual)
        size = dot(residual, direction)
        for _ in range(MOST_STEPS):
            image = self.mult(direction)
            step = size / (dot(direction, image) + 1e-30)
            x = x + step * direction
            residual = residual - step * image
            norms.append(dot(x, x) ** 0.5)
            if norms[-1] - norms[-6] <= GROWTH * norms[-1]:
                break
            before = size
            size = dot(residual, scaled := self._scale(residual))
            direction = scaled + size / (before + 1e-30) * direction
        return x

    def sample(self, seed: int) -> np.ndarray:
        """A draw of the field's deviation, without any overall phase that the data cannot tell."""
        random, level = np.random.default_rng(seed), self._found.level
        noise = np.sqrt(self._weights) * white(random, self._weights.shape)
        parts = self._run.adjoint(
            noise if level.part == "complex" else noise.real, self.unknowns.blocks
        )
        parts["field"] = parts["field"] + self._found.prior.root_mult(random)
        right = self.unknowns.packed(parts)
        deviation = self.unknowns.unpacked(self.solve(right))["field"]
        c = self._found.parameters["field"]
        if level.part == "intensity":
            deviation = deviation - 1j * c * (np.vdot(c, deviation).imag / (dot(c, c) + 1e-30))
        return deviation

    def deviation(self, name: str) -> np.ndarray:
        """The standard deviations of a small block's entries."""
        place, variances = self.unknowns.places[name], []
        for k in range(place.start, place.stop):
            unit = np.zeros(self.unknowns.size, "f4")
            unit[k] = 1
            variances.append(self.solve(unit)[k])
        return np.sqrt(np.maximum(variances, 0)).reshape(self.unknowns.blocks[name].neutral.shape)
