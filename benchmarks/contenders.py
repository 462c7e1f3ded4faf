"""Each method, from a mesh and data in memory to the initial field.

A contender is a generator of fields. The clock stops while one is scored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import nls_fem
from benchmarks.problems import Problem, seen
from benchmarks.reference.pade import PadeAdjoint
from benchmarks.reference.sketch import Sketch, TimeBasis
from nls_fem.carleman.slices import frequency_slices
from nls_fem.geometry.trace import Trace
from nls_fem.instrument.sensors import Sensors

type Contender = Callable[[], Iterator[tuple[fem.Function, int]]]
"""Yields fields, each with the steps taken so far."""


def ours(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    data, method = problem.data(), nls_fem.Method(**settings, checks=False, refine=False)

    def run() -> Iterator[tuple[fem.Function, int]]:
        frequency_slices.cache_clear()  # a repeat must not profit from the one before
        result = nls_fem.reconstruct(domain, problem.equation, data, method)
        yield result.initial, result.krylov_iterations

    return run


def automatic(
    problem: Problem, _: nls_fem.Domain, sensors: int | None = None, **settings: Any
) -> Contender:
    """What a user gets: from the geometry's file, with nothing set and every check made."""
    data, method = problem.data(), nls_fem.Method(**settings)
    if sensors:
        data = seen(data, np.random.default_rng(0).choice(len(data.points), sensors, replace=False))

    def run() -> Iterator[tuple[fem.Function, int]]:
        frequency_slices.cache_clear()
        result = nls_fem.reconstruct(problem.geometry, problem.equation, data, method)
        yield result.initial, result.krylov_iterations

    return run


def _at_wall_dofs(
    problem: Problem, domain: nls_fem.Domain, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the flux at the wall's dofs. The rivals get this for free."""
    data = problem.data()
    trace = Trace(domain, fem.functionspace(domain.mesh, ("Lagrange", degree)))
    nodal = Sensors(domain, trace, data.points).spread(data.flux.T)
    return data.times, nodal[np.unique(trace.dof, return_index=True)[1]].T.copy()


def pade(
    problem: Problem, domain: nls_fem.Domain, degree: int, steps: int, band: float, carrier: float
) -> Contender:
    """The adjoint fit, through our own Padé step."""
    times, flux = _at_wall_dofs(problem, domain, degree)

    def run() -> Iterator[tuple[fem.Function, int]]:
        rival = PadeAdjoint(domain.mesh, degree, problem.p, problem.final_time, steps, carrier)
        rival.set_data(times, flux[:, np.argsort(np.argsort(rival.wall))], band)
        for number, u in zip(range(1, 41), rival.fit(), strict=False):
            yield rival.initial_field(u), number

    return run


def sketch(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    degree, lam, x0 = settings["degree"], settings["lam"], settings["x0"]
    times, flux = _at_wall_dofs(problem, domain, degree)

    def weight(x: Any) -> Any:
        return ufl.exp(
            2 * lam * ((x[0] - x0[0]) ** 2 + (x[1] - x0[1]) ** 2) ** (-settings["beta"] / 2)
        )

    def run() -> Iterator[tuple[fem.Function, int]]:
        basis = TimeBasis(settings["cutoff"], problem.final_time, settings["carrier"])
        rival = Sketch(domain.mesh, degree, basis, lam**3, settings["epsilon"], weight)
        data = rival.data_term(times, flux[:, np.argsort(np.argsort(rival.wall))])
        u = next(u for u, change in rival.picard(data, problem.p) if change < 1e-3)
        yield rival.initial_field(u), rival.iterations

    return run


def direct(problem: Problem, domain: nls_fem.Domain, **settings: Any) -> Contender:
    """The assembled system: one sparse LU of all the modes, reused by every Picard step."""
    return ours(problem, domain, **settings, solver="assembled")
