"""Fit the unknown terms of the equation, by Gauss–Newton on the least J. All is collective.

A term θ changes the residual by D = ∂ρ/∂θ, and the minimiser answers with δ = −H⁻¹ Aᴴ C⁻¹ D. A step
minimises J along these pairs. So the error of a loose solve for δ counts only to second order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nls_fem.carleman.functional import Load
from nls_fem.carleman.picard import TIGHT, Iterate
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


@dataclass(frozen=True, eq=False)
class Direction:
    """One term's D, as C⁻¹ D, and its δ."""

    pushed: np.ndarray
    response: np.ndarray


class Identification:
    """The named unknowns of one factored problem."""

    def __init__(self, solver: Factored, names: Iterable[str]) -> None:
        self.solver, discrete, basis = solver, solver.discrete, solver.basis
        band_limit = basis.band[1] - discrete.lowest
        known = blocks_of_terms(discrete.physics, discrete.scales, basis.duration, band_limit)
        keys = [
            NAMED + name if name in discrete.physics.stated.parameters else name for name in names
        ]
        if "dispersion" in keys:
            keys += [key for key in HIGHER_ORDERS if key not in UNFITTED]
        self.blocks = {key: known[key] for key in keys}
        self._directions: list[Direction] = []
        self._curvature = np.zeros((0, 0))

    @property
    def stated(self) -> Parameters:
        return {key: block.neutral for key, block in self.blocks.items()}

    def pose(self, parameters: Parameters) -> None:
        self.solver.pose(ReducedEquation(self.solver.discrete, self.solver.basis, parameters))

    def run(self, state: Iterate, load: Load, iterate: Callable[[bool], None]) -> None:
        """Move the posed terms and `state` together. `iterate` runs Picard, to the end or not."""
        self._directions = []
        for _ in range(MOST_STEPS):
            iterate(False)
            if state.status == "unfinished":
                return
            parameters = self.solver.functional.equation.parameters
            self._linearise(state.u)
            slopes, least = self._slopes(state.u, load)
            step = self._step(slopes)
            moves = zip(step, self._directions, strict=True)
            state.u = state.u + sum(size * direction.response for size, direction in moves)
            self.pose({k: parameters[k] + size for k, size in zip(self.blocks, step, strict=True)})
            if -slopes @ step < SETTLED * least:
                return iterate(True)
        iterate(True)
        state.status = "stalled"

    def report(
        self, u: np.ndarray, load: Load, noisy: Iterable[Load]
    ) -> tuple[dict[str, Any], float]:
        """The summary's `fitted`, and the relative error that the terms' noise gives the field."""
        solver, parameters = self.solver, self.solver.functional.equation.parameters
        if not self._directions:
            self._linearise(u)
        slopes = self._slopes(u, load)[0]
        steps = np.array([self._step(self._slopes(u, other)[0] - slopes) for other in noisy])
        changes = np.transpose([solver.basis.at(d.response, 0.0) for d in self._directions])
        error = solver.discrete.norm(changes @ steps.T) / len(steps) ** 0.5
        fitted: dict[str, Any] = {}
        for (key, block), sizes in zip(self.blocks.items(), steps.T, strict=True):
            fitted |= block.report(np.asarray(parameters[key]), np.sqrt(np.mean(sizes**2)), 1.0)
        return fitted, error / (solver.discrete.norm(solver.basis.at(u, 0.0)) or 1.0)

    def _linearise(self, u: np.ndarray) -> None:
        """Find each term's direction, starting from the last one, and J's curvature along them."""
        solver, functional = self.solver, self.solver.functional
        parameters, zeros = functional.equation.parameters, solver.zeros()
        earlier = [direction.response for direction in self._directions]
        self._directions, pulled, left = [], [], []
        for number, (key, block) in enumerate(self.blocks.items()):
            step = DIFFERENCE * (block.scale or 1.0)
            above, below = (
                ReducedEquation(solver.discrete, solver.basis, parameters | {key: value}).rate(u)
                for value in (parameters[key] + step, parameters[key] - step)
            )
            pushed, bent = functional.push(zeros, (above - below) / (2 * step))
            pulled.append(functional.pull(zeros, pushed, bent, zeros))
            response, rtol = (earlier[number], None) if earlier else (zeros, TIGHT)
            found = solver.krylov.solve(-pulled[-1] - functional(response), rtol)
            response = response + found.x
            left.append(pulled[-1] + functional(response))
            self._directions.append(Direction(pushed, response))
        gram = functional.space.gram[:, None]
        curvature = [
            [
                np.vdot(one.pushed, gram * other.pushed)
                + np.vdot(own_pull, other.response)
                + np.vdot(one.response, other_left)
                for other, other_left in zip(self._directions, left, strict=True)
            ]
            for one, own_pull in zip(self._directions, pulled, strict=True)
        ]
        self._curvature = allreduce(solver.discrete.comm, np.real(curvature))

    def _slopes(self, u: np.ndarray, load: Load) -> tuple[np.ndarray, float]:
        """Half J's slope along each direction, and ρᴴ C⁻¹ ρ."""
        functional, (flux, values) = self.solver.functional, load
        y, bent = functional.push(u, functional.equation.rate(u), flux)
        gradient = functional.pull(u, y, bent, u if values is None else u - values)
        rho = functional.space.gram[:, None] * y
        own = [np.vdot(d.pushed, rho) + np.vdot(d.response, gradient) for d in self._directions]
        *slopes, size = allreduce(self.solver.discrete.comm, np.real([*own, np.vdot(y, rho)]))
        return np.array(slopes), size

    def _step(self, slopes: np.ndarray) -> np.ndarray:
        """Gauss–Newton's, but no longer than what each term could plausibly be off by."""
        sizes = np.sqrt(np.maximum(np.diag(self._curvature), 1e-300))
        unit = self._curvature / np.outer(sizes, sizes) + 1e-6 * np.eye(len(sizes))
        step = -np.linalg.solve(unit, slopes / sizes) / sizes
        scales = np.array([block.scale or np.inf for block in self.blocks.values()])
        return agreed(self.solver.discrete.comm, step / max(1.0, *np.abs(step) / scales))
