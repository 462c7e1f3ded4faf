"""The paper's neural baseline, on the same geometry and data, with the same kind of result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Protocol

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from nls_fem.baselines.collocation import Collocation
from nls_fem.baselines.network import Batch, Layers, initial_layers, network, squares
from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.coverage import cover
from nls_fem.discrete.discretisation import Discretisation
from nls_fem.discrete.evolution import Polynomials
from nls_fem.discrete.outcome import Diagnostics, Errors, Estimate, Outcome
from nls_fem.discrete.solving import Checkpoint, Shot, Snapshot, Start, Task
from nls_fem.instrument.sensors import Sensors
from nls_fem.model.walls import Kind
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import allreduce
from nls_fem.settings.method import named
from nls_fem.settings.values import Choice

LAST_EPOCHS = 20  # whose batches give the misfit


class Layout(Protocol):
    """The mesh and the time basis that the paper's method would take."""

    task: Task
    basis: TimeBasis
    choices: dict[str, Choice]

    def discretise(self) -> Discretisation: ...


class Pinn:
    """A solver whose ranks share each batch. Coefficients are numbers or functions.

    The mesh and the time basis serve only to hold the trained network's field.
    """

    def __init__(self, plans: Sequence[Layout]) -> None:
        plan = plans[0]
        self.task = task = plan.task
        physics = task.physics
        odd_dispersion = physics.stated.moves("dispersion") or np.imag(physics.dispersion_factor)
        lacking = {
            "a term or components": physics.is_coupled,
            "a complex dispersion, or one that varies in time": odd_dispersion,
            "nonlinearity": physics.stated.nonlinearity is not None,
            "loss": callable(physics.loss) or bool(physics.loss),
            "neumann, or any wall but u = 0": not task.walls.where(Kind.DIRICHLET).all(),
            "a potential that depends on time": physics.moves("potential"),
            "UFL coefficients, materials or a dispersion that varies": physics.needs_mesh,
        }
        if refused := [name for name, used in lacking.items() if used]:
            raise InputError(f"{named('solver', 'pinn')} cannot take {' or '.join(refused)}.")
        self.choices = plan.choices
        self.discrete = plan.discretise()
        self.domain = self.discrete.domain
        # A network is smooth and slow, so plain polynomials hold it better than a carrier would.
        self.basis = replace(plan.basis, carrier=0.0)

    def solve(self, shot: Shot, start: Start, checkpoint: Checkpoint) -> Outcome:
        began = perf_counter()
        discrete, record, basis = self.discrete, shot.spectrum.record, self.basis
        sensors = cover(Sensors, self.task, discrete.domain, discrete.walls, discrete.trace, record)
        points = Collocation(discrete.domain, self.task.physics, record, sensors)
        layers, history = self._train(points, checkpoint)
        changes, losses, flux_squares = history.T
        power = np.nanmean(np.abs(record.values[:, sensors.used]) ** 2)
        misfit = float(np.sqrt(flux_squares[-LAST_EPOCHS:].mean() / power))

        times, project = basis.rule(basis.size + 1)
        x = discrete.x
        evaluate = jax.jit(network)
        parts = np.array([evaluate(layers, points.inputs(x, np.full(len(x), t))) for t in times])
        diverged = not np.isfinite(losses[-1])
        coefficients = np.nan_to_num(parts[..., 0] + 1j * parts[..., 1]).T @ project
        estimate = Estimate(
            domain=self.domain,
            space=discrete.space,
            evolution=Polynomials(basis, coefficients),
            discrete=discrete,
            band=basis.band,
            sensors=sensors.x,
            observed=sensors.observed,
            status="diverged" if diverged else "converged",
            relative_change=changes.tolist(),
            residual=losses.tolist(),
        )
        noise = shot.spectrum.noise
        # A network has no posterior, so all that is known of its error is what it fails to fit.
        diagnostics = Diagnostics(
            errors=Errors(model=float(np.sqrt(max(misfit**2 - noise**2, (0.1 * noise) ** 2)))),
            figures={"noise": noise, "misfit": misfit},
            symptoms={"training": {"diverged": diverged, "misfit": misfit, "noise": noise}},
            record=shot.record,
            findings=shot.record.findings,
        )
        return Outcome(estimate, diagnostics, self.choices, perf_counter() - began)

    def _train(self, points: Collocation, checkpoint: Checkpoint) -> tuple[Layers, np.ndarray]:
        """The network, and for each epoch its weights' change, loss and mean squared misfit."""
        discrete, training, comm = self.discrete, self.task.method, self.discrete.comm
        sizes = [discrete.domain.dim + 1, *[training.width] * training.layers, 2]
        theta, unravel = ravel_pytree(initial_layers(sizes, training.seed))
        adam = optax.adam(training.learning_rate)
        factors = np.divide(training.weights, training.batches)
        moments = adam.init(theta)
        history: list[list[float]] = []

        def loss(theta: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
            parts = squares(unravel(theta), batch, discrete.physics.law)
            return parts @ factors, parts

        def snapshot() -> Snapshot:
            state = np.asarray(ravel_pytree((theta, moments))[0])
            return np.zeros((discrete.size, 0)), {"state": state, "history": np.array(history)}

        if saved := checkpoint.restore(discrete):
            _, unravel_state = ravel_pytree((theta, moments))
            theta, moments = unravel_state(jax.device_put(saved[1]["state"]))
            history = saved[1]["history"].tolist()
        descent = jax.jit(jax.grad(loss, has_aux=True))
        update = jax.jit(adam.update)
        with checkpoint.guarding():
            for epoch in range(len(history), training.epochs):
                random = np.random.default_rng([training.seed, epoch])
                batch = points.batch(random, training.batches)
                share = Batch(*(rows[comm.rank :: comm.size] for rows in batch))
                gradient, parts = (allreduce(comm, np.asarray(a)) for a in descent(theta, share))
                step, moments = update(gradient, moments)
                theta = theta + step
                change = float(np.linalg.norm(step) / np.linalg.norm(theta))
                total = parts @ factors
                history.append([change, total, parts[2] / training.batches[2]])
                self.task.progress("Training", epoch + 1, training.epochs, f"loss {total:.3g}")
                if not np.isfinite(change + total):
                    history[-1][1] = np.nan
                    break
                checkpoint.offer(discrete, snapshot)
        return unravel(theta), np.array(history)
