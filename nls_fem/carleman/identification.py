"""Fit the unknown terms of the equation, by Gauss–Newton on the least J. All is collective.

A term θ changes the residual by D = ∂ρ/∂θ, and the minimiser answers with δ = −H⁻¹ Aᴴ C⁻¹ D. A step
minimises J along these pairs. So the error of a loose solve for δ counts only to second order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nls_fem.carleman.functional import Load
from nls_fem.carleman.picard import STAGE_TOLERANCE, TIGHT, Iterate
from nls_fem.carleman.reduced import ReducedEquation
from nls_fem.carleman.solver import Factored
from nls_fem.forward.model import Parameters
from nls_fem.forward.terms import DIFFERENCE, HIGHER_ORDERS, LATTICE, NAMED, blocks_of_terms
from nls_fem.runtime.parallel import agreed, allreduce

# The lattice term is no function of the frequency. A k⁶ term lowers J by bending the band's top,
# where the basis is cut off, and so turns the phases there.
UNFITTED = (LATTICE, "dispersion_k6")
MOST_STEPS = 12
SETTLED = 2e-3  # the share of J by which a step must promise to lower it


class Identification:
    """The named unknowns of one factored problem."""

    def __init__(self, solver: Factored, names: Iterable[str]) -> None:
        self.solver = solver
        discrete, basis = solver.discrete, solver.basis
        band_limit = basis.band[1] - discrete.lowest
        known = blocks_of_terms(discrete.physics, discrete.scales, basis.duration, band_limit)
        users_own = discrete.physics.stated.parameters
        keys = [NAMED + name if name in users_own else name for name in names]
        if "dispersion" in keys:
            keys += [key for key in HIGHER_ORDERS if key not in UNFITTED]
        self.blocks = {key: known[key] for key in keys}
        self._changes: list[np.ndarray] = []  # each term's C⁻¹ D
        self._responses: list[np.ndarray] = []  # each term's δ
        self._curvature = np.zeros((0, 0))

    def pose(self, parameters: Parameters) -> None:
        self.solver.pose(ReducedEquation(self.solver.discrete, self.solver.basis, parameters))

    def run(
        self, state: Iterate, load: Load, iterate: Callable[[float], None], tolerance: float
    ) -> None:
        """Move the posed terms and `state` together. `iterate` runs Picard to a tolerance."""
        for _ in range(MOST_STEPS):
            iterate(max(tolerance, STAGE_TOLERANCE))
            if state.status == "unfinished":
                return
            parameters = self.solver.functional.equation.parameters
            self._linearise(state.u)
            slopes, least = self._slopes(state.u, load)
            step = self._step(slopes)
            moves = zip(step, self._responses, strict=True)
            state.u = state.u + sum(size * response for size, response in moves)
            self.pose({k: parameters[k] + size for k, size in zip(self.blocks, step, strict=True)})
            if -slopes @ step < SETTLED * least:
                iterate(tolerance)
                return
        iterate(tolerance)
        state.status = "stalled"

    def report(
        self, u: np.ndarray, load: Load, noisy: Iterable[Load]
    ) -> tuple[dict[str, Any], float]:
        """The summary's `fitted`, and the relative error that the terms' noise gives the field."""
        solver, parameters = self.solver, self.solver.functional.equation.parameters
        if not self._responses:
            self._linearise(u)
        slopes = self._slopes(u, load)[0]
        steps = np.array([self._step(self._slopes(u, other)[0] - slopes) for other in noisy])
        initials = np.transpose([solver.basis.at(response, 0.0) for response in self._responses])
        error = solver.discrete.norm(initials @ steps.T) / len(steps) ** 0.5
        fitted: dict[str, Any] = {}
        for (key, block), sizes in zip(self.blocks.items(), steps.T, strict=True):
            fitted |= block.report(np.asarray(parameters[key]), np.sqrt(np.mean(sizes**2)), 1.0)
        return fitted, error / (solver.discrete.norm(solver.basis.at(u, 0.0)) or 1.0)

    def _linearise(self, u: np.ndarray) -> None:
        """Find each term's D and δ, starting from its last δ, and J's curvature along them."""
        solver, functional = self.solver, self.solver.functional
        parameters = functional.equation.parameters
        zeros = solver.zeros()
        starts = self._responses or [zeros] * len(self.blocks)
        rtol = None if self._responses else TIGHT
        self._changes, self._responses = [], []
        sources, defects = [], []  # each term's Aᴴ C⁻¹ D, and that plus H δ
        for (key, block), start in zip(self.blocks.items(), starts, strict=True):
            step = DIFFERENCE * (block.scale or 1.0)
            above, below = (
                ReducedEquation(solver.discrete, solver.basis, parameters | {key: value}).rate(u)
                for value in (parameters[key] + step, parameters[key] - step)
            )
            change, k_u = functional.weighted_residual(zeros, (above - below) / (2 * step))
            source = functional.adjoint(zeros, change, k_u)
            response = start + solver.krylov.solve(-source - functional(start), rtol).x
            self._changes.append(change)
            self._responses.append(response)
            sources.append(source)
            defects.append(source + functional(response))
        gram = functional.space.gram[:, None]
        curvature = np.zeros((len(sources), len(sources)))
        for i, j in np.ndindex(curvature.shape):
            curvature[i, j] = np.real(
                np.vdot(self._changes[i], gram * self._changes[j])
                + np.vdot(sources[i], self._responses[j])
                + np.vdot(self._responses[i], defects[j])
            )
        self._curvature = allreduce(solver.discrete.comm, curvature)

    def _slopes(self, u: np.ndarray, load: Load) -> tuple[np.ndarray, float]:
        """Half J's slope along each term's D and δ, and ρᴴ C⁻¹ ρ."""
        functional = self.solver.functional
        flux, values = load
        y, k_u = functional.weighted_residual(u, functional.equation.rate(u), flux)
        gradient = functional.adjoint(u, y, k_u, values)
        rho = functional.space.gram[:, None] * y
        pairs = zip(self._changes, self._responses, strict=True)
        slopes = [np.vdot(change, rho) + np.vdot(response, gradient) for change, response in pairs]
        sums = allreduce(self.solver.discrete.comm, np.real([*slopes, np.vdot(y, rho)]))
        return sums[:-1], sums[-1]

    def _step(self, slopes: np.ndarray) -> np.ndarray:
        """Gauss–Newton's, but no longer than what each term could plausibly be off by."""
        sizes = np.sqrt(np.maximum(np.diag(self._curvature), 1e-300))
        unit = self._curvature / np.outer(sizes, sizes) + 1e-6 * np.eye(len(sizes))
        step = -np.linalg.solve(unit, slopes / sizes) / sizes
        scales = np.array([block.scale or np.inf for block in self.blocks.values()])
        return agreed(self.solver.discrete.comm, step / max(1.0, *np.abs(step) / scales))
