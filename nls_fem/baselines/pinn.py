"""The paper's neural baseline, on the same geometry and data, with the same kind of result."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from time import perf_counter

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from nls_fem.baselines.collocation import Collocation
from nls_fem.baselines.network import Batch, Layers, initial_layers, network, squares
from nls_fem.discretisation import Discretisation
from nls_fem.geometry.source import Geometry
from nls_fem.inverse.method import Method
from nls_fem.inverse.planning import Plan
from nls_fem.keeper import Keeper, Snapshot
from nls_fem.parallel import Progress, silent, total
from nls_fem.physics.equation import Equation
from nls_fem.physics.measurements import Measurements
from nls_fem.physics.sensors import Sensors
from nls_fem.resolution import GIVEN, Choice
from nls_fem.result import Reconstruction, observations

POOR_FIT = 0.1  # of the flux, beyond the noise


@dataclass(frozen=True, kw_only=True)
class Training:
    """The defaults are the paper's. Triples are for the equation, the wall and the flux."""

    layers: int = 6
    width: int = 256
    epochs: int = 4000
    learning_rate: float = 1e-3
    weights: tuple[float, float, float] = (1.0, 20.0, 20.0)
    batches: tuple[int, int, int] = (1024, 512, 512)
    seed: int = 0


class PinnProblem:
    """Like `InverseProblem`. The ranks share each batch. Coefficients are numbers or functions.

    The mesh and the time basis serve only to hold the trained network's field.
    """

    def __init__(
        self,
        geometry: Geometry,
        equation: Equation,
        data: Measurements,
        method: Method,
        training: Training,
        progress: Progress = silent,
    ) -> None:
        self.geometry, self.equation, self.method = geometry, equation, method
        self.training, self._progress = training, progress
        self._prepare(data)

    def _prepare(self, data: Measurements) -> None:
        began, self.data = perf_counter(), data
        self._plan = plan = Plan(self.geometry, self.equation, data, self.method)
        domain, record = self.geometry.domain(plan.size), plan.record
        self._on = on = Discretisation(domain, self.equation, plan.layout.degree, plan.scales.start)
        self._sensors = Sensors(domain, on.trace, record.points, self.method.boundary, data.name)
        self._points = Collocation(domain, self.equation, plan.scales, record, self._sensors)
        self.choices = {"solver": Choice("pinn", GIVEN)} | plan.choices
        for key, value in asdict(self.training).items():
            usual = value == getattr(Training, key)
            self.choices[key] = Choice(value, "default" if usual else GIVEN)
        self._setup_seconds = perf_counter() - began

    def solve(self, data: Measurements, *, _keeper: Keeper | None = None) -> Reconstruction:
        if data is not self.data:
            self._prepare(data)
        began, on, plan = perf_counter(), self._on, self._plan
        layers, history = self._train(_keeper or Keeper())
        changes, losses, flux_squares = history.T
        coefficients, seconds = self._expand(layers), perf_counter() - began
        initial = on.function(coefficients @ plan.basis.values(np.zeros(1))[0], "initial")
        power = np.nanmean(np.abs(plan.record.flux[:, self._sensors.used]) ** 2)
        misfit, noise = float(np.sqrt(flux_squares[-20:].mean() / power)), plan.spectrum.noise
        warnings = [*plan.notes, *plan.record.warnings]
        if not np.isfinite(losses[-1]):
            warnings.append("The training diverged. Lower [pinn] learning_rate.")
        elif misfit > POOR_FIT + 1.5 * noise:
            warnings.append(
                f"The network does not fit the data: its flux is off by {misfit:.0%}, where noise "
                f'explains {noise:.0%}. Train for longer, or use solver = "carleman".'
            )
        return Reconstruction(
            initial=initial,
            plain=initial,
            domain=on.domain,
            start_time=plan.scales.start,
            final_time=plan.final_time,
            converged=bool(np.isfinite(losses[-1])),
            relative_change=changes.tolist(),
            residual=losses.tolist(),
            krylov_iterations=0,
            choices=dict(self.choices),
            seconds={
                "setup": self._setup_seconds,
                "solve": seconds,
                "total": self._setup_seconds + seconds,
            },
            warnings=warnings,
            trust={"noise": noise, "misfit": misfit},
            _basis=plan.basis,
            _coefficients=coefficients,
            _observations=observations(on.domain, self._sensors.x, self._sensors.observed),
        )

    def _train(self, keeper: Keeper) -> tuple[Layers, np.ndarray]:
        """The network, and for each epoch its weights' change, loss and mean squared misfit."""
        on, training, comm = self._on, self.training, self._on.comm
        sizes = [on.domain.dim + 1, *[training.width] * training.layers, 2]
        theta, unravel = ravel_pytree(initial_layers(sizes, training.seed))
        adam, factors = (
            optax.adam(training.learning_rate),
            np.divide(training.weights, training.batches),
        )
        moments = adam.init(theta)
        history: list[list[float]] = []

        def loss(theta: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
            parts = squares(unravel(theta), batch, self.equation.p)
            return parts @ factors, parts

        def snapshot() -> Snapshot:
            state = np.asarray(ravel_pytree((theta, moments))[0])
            return np.zeros((on.size, 0)), {"state": state, "history": np.array(history)}

        if saved := keeper.restore(on):
            theta, moments = ravel_pytree((theta, moments))[1](jax.device_put(saved[1]["state"]))
            history = saved[1]["history"].tolist()
        descent, update = jax.jit(jax.grad(loss, has_aux=True)), jax.jit(adam.update)
        with keeper.guarding():
            for epoch in range(len(history), training.epochs):
                random = np.random.default_rng([training.seed, epoch])
                batch = self._points.batch(random, training.batches)
                share = Batch(*(rows[comm.rank :: comm.size] for rows in batch))
                gradient, parts = (total(comm, np.asarray(a)) for a in descent(theta, share))
                step, moments = update(gradient, moments)
                theta = theta + step
                change = float(np.linalg.norm(step) / np.linalg.norm(theta))
                history.append([change, parts @ factors, parts[2] / training.batches[2]])
                self._progress("Training", epoch + 1, training.epochs, f"loss {history[-1][1]:.3g}")
                if not np.isfinite(change + history[-1][1]):
                    history[-1][1] = np.nan
                    break
                keeper.offer(on, snapshot)
        return unravel(theta), np.array(history)

    def _expand(self, layers: Layers) -> np.ndarray:
        """The network's field at the dofs, in the time basis."""
        # A network is smooth and slow, so plain polynomials hold it better than a carrier would.
        self._plan.basis = basis = replace(self._plan.basis, carrier=0.0)
        (times, project), x, evaluate = basis.rule(basis.size + 1), self._on.x, jax.jit(network)
        parts = np.array(
            [evaluate(layers, self._points.inputs(x, np.full(len(x), t))) for t in times]
        )
        return np.nan_to_num(parts[..., 0] + 1j * parts[..., 1]).T @ project
