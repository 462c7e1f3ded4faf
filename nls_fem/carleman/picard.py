"""The Picard iteration, and what rescues it where the nonlinearity is strong.

Each step freezes B at the current iterate and minimises J loosely, from there. Anderson mixing,
damping and continuation change the path only: every variant stops where the gradient of J, with B
frozen at the iterate itself, vanishes.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nls_fem.carleman.assembled import AssembledSystem
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.solving import Snapshot
from nls_fem.linalg.krylov import BlockSolver, Solution
from nls_fem.runtime.parallel import allreduce

type Gradient = Callable[[np.ndarray, float], tuple[np.ndarray, float]]
"""From an iterate and the share of B in force, the gradient of J and the paper's residual."""

DEPTH = 8  # of Anderson's history
SLOW = 0.3  # a contraction factor above this starts Anderson mixing
PATIENCE = 10  # steps without a new least gradient, before a stage is given up
RUNAWAY = 100  # times the least gradient, at which it is given up at once
STALLED = 1e-3  # of the gradient at zero; a stage that got below it has stalled, and not diverged
STAGE_TOLERANCE = 0.03  # for an iterate that only serves as the next stage's start
DAMPING = 0.7  # of the steps, once the iteration has diverged
LEAST_STRIDE = 0.02  # the share of B that a stage must have added for half of it to be tried
MIXED = 0.05  # CG's tolerance under Anderson mixing, which needs steps of an even quality
NEGLIGIBLE = 0.5  # of the tolerance: a change that a step's solve may leave out
HARD_SOLVE = 20  # CG steps that show a problem to be ill-conditioned
TIGHT = 0.02  # relative tolerance under which a small change then means a small error
NEAR = 0.5  # the relative change under which such a problem's solves become that tight


@dataclass
class Iterate:
    """Everything that a checkpoint needs to go on from."""

    u: np.ndarray
    relative_change: list[float] = field(default_factory=list)
    residual: list[float] = field(default_factory=list)
    krylov_iterations: int = 0
    ramp: float = 1.0  # the share of B in force, which is less than 1 during continuation
    reference: float = 0.0  # the gradient's size at zero
    status: str = "running"  # then "converged", "diverged", "stalled" or "unfinished"

    def pack(self) -> Snapshot:
        histories = np.array([self.relative_change, self.residual])
        scalars = np.array([self.krylov_iterations, self.ramp, self.reference])
        return self.u, {"histories": histories, "scalars": scalars}

    @classmethod
    def unpack(cls, u: np.ndarray, arrays: dict[str, np.ndarray]) -> Iterate:
        changes, residuals = arrays["histories"].tolist()
        steps, ramp, reference = arrays["scalars"]
        return cls(u, changes, residuals, int(steps), float(ramp), float(reference))


class Anderson:
    """Extrapolates a fixed-point iteration. B is not holomorphic, so the coefficients are real."""

    def __init__(self, discrete: Discretisation, damping: float) -> None:
        self.discrete, self.damping = discrete, damping
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=DEPTH + 1)
        self._gram = np.zeros((0, 0))  # the inner products of the history's steps

    def __call__(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The next iterate, by the weights of sum 1 that make the mean of the steps least."""
        self._history.append((u, step))
        weighted = self.discrete.pattern.multiply(self.discrete.mass, step)
        products = [np.vdot(earlier, weighted).real for _, earlier in self._history]
        row = allreduce(self.discrete.comm, np.array(products))
        self._gram = np.pad(self._gram[-DEPTH:, -DEPTH:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = row
        scale = 1 / np.sqrt(self._gram.diagonal())
        unit = self._gram * np.outer(scale, scale) + 1e-8 * np.eye(len(row))
        weights = scale * np.linalg.solve(unit, scale)
        mixed = np.zeros_like(u)
        for weight, (point, move) in zip(weights / weights.sum(), self._history, strict=True):
            mixed += weight * (point + self.damping * move)
        return mixed


class SideBySide:
    """The solvers of a system's components, for a block that holds theirs side by side."""

    def __init__(
        self, solvers: Sequence[BlockSolver | AssembledSystem], widths: Sequence[int]
    ) -> None:
        self._solvers = solvers
        self._ends = np.cumsum(widths)[:-1]

    def split(self, block: np.ndarray) -> list[np.ndarray]:
        return list(map(np.ascontiguousarray, np.hsplit(block, self._ends)))

    def forget(self) -> None:
        for solver in self._solvers:
            solver.forget()

    def solve(self, right: np.ndarray, rtol: float | None = None, floor: float = 0.0) -> Solution:
        floor /= len(self._solvers) ** 0.5
        pairs = zip(self._solvers, self.split(right), strict=True)
        found = [solver.solve(own, rtol, floor) for solver, own in pairs]
        return Solution(
            np.hstack([own.x for own in found]),
            max(own.steps for own in found),
            math.hypot(*(own.first for own in found)),
            math.hypot(*(own.last for own in found)),
            any(own.exhausted for own in found),
        )


@dataclass(frozen=True)
class Picard:
    """Iterates on one solver. Collective."""

    discrete: Discretisation
    solver: BlockSolver | AssembledSystem | SideBySide
    accelerate: bool  # whether mixing and continuation may be used
    hard: bool  # whether the problem is known to be ill-conditioned

    def run(
        self,
        gradient: Gradient,
        state: Iterate,
        tolerance: float,
        most_steps: int,
        watch: Callable[[Iterate], None] = lambda state: None,
    ) -> Iterate:
        """Advance `state` until it converges, fails, or has had `most_steps` steps in all."""
        self.solver.forget()
        anchor = np.zeros_like(state.u)  # the last converged stage's iterate
        reached = 0.0  # that stage's share of B
        damping = 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            while True:
                goal = tolerance if state.ramp == 1 else STAGE_TOLERANCE
                status = self._stage(gradient, state, goal, most_steps, damping, watch)
                rescue = self.accelerate and len(state.residual) < most_steps
                stride = state.ramp - reached
                if status == "converged" and state.ramp < 1:
                    anchor, reached = state.u, state.ramp
                    state.ramp = min(1.0, reached + 1.5 * stride)
                elif status == "diverged" and rescue and stride > LEAST_STRIDE:
                    state.u = anchor
                    state.ramp = (reached + state.ramp) / 2
                    damping = DAMPING
                else:
                    state.status = status
                    return state

    def _stage(
        self,
        gradient: Gradient,
        state: Iterate,
        tolerance: float,
        most_steps: int,
        damping: float,
        watch: Callable[[Iterate], None],
    ) -> str:
        """Iterate at one share of B. On failure the state holds the best iterate that was seen."""
        mix = Anderson(self.discrete, damping)
        mixing = damping < 1
        hard = self.hard
        best, least = state.u, np.inf  # the iterate with the least gradient, and that size
        idle = 0  # steps since then
        exhausted = 0  # solves in a row that gave up
        last_step: Solution | None = None
        last_change = np.inf
        g, _ = gradient(state.u, state.ramp)
        while len(state.residual) < most_steps:
            rtol = MIXED if mixing else None
            if hard and last_change < NEAR:
                rtol = TIGHT
            # The last step tells how much residual stands for how much change.
            floor = 0.0
            if last_step and last_change and not hard:
                floor = NEGLIGIBLE * tolerance * last_step.first / last_change
            step = self.solver.solve(-g, rtol, floor)
            state.krylov_iterations += step.steps
            state.reference = state.reference or self._reference(gradient, state, step)
            hard |= step.steps > HARD_SOLVE
            idle += 1
            if step.first < least:
                best, least = state.u, step.first
                idle = 0

            u = state.u + step.x
            size = self.discrete.norm(u)
            change = self.discrete.norm(step.x) / size if size else 0.0
            left_out = NEGLIGIBLE if step.last < floor else 0.0
            done = change <= tolerance * (1 - left_out)
            done &= step.first <= tolerance * state.reference
            if not step.steps:
                done &= not step.exhausted
            elif hard:
                done &= rtol == TIGHT
            if last_step and self.accelerate and len(state.residual) > 1:
                # Mixing helps where B, not the loose solve, is what the next gradient is made of.
                mixing |= change > SLOW * last_change and step.first > 3 * last_step.last
            if mixing and not done and 0 < change < np.inf:
                u = mix(state.u, step.x)

            g, residual = gradient(u, state.ramp)
            runaway = step.first > RUNAWAY * least and step.first > state.reference
            if not np.isfinite([change, residual, step.first]).all() or runaway or idle >= PATIENCE:
                state.u = best
                return "stalled" if least < STALLED * state.reference else "diverged"
            state.u = u
            last_step, last_change = step, change
            state.relative_change.append(change)
            state.residual.append(residual)
            watch(state)
            if done:
                return "converged"
            exhausted = exhausted + 1 if step.exhausted else 0
            if exhausted == 2:
                return "stalled"
        if idle:
            state.u = best
        return "unfinished" if idle < 3 else "diverged"

    def _reference(self, gradient: Gradient, state: Iterate, step: Solution) -> float:
        """The gradient's size at zero. A first step from there has found it already."""
        if not self.discrete.norm(state.u):
            return step.first
        return self.solver.solve(gradient(np.zeros_like(state.u), 0.0)[0]).first
