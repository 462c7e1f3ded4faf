"""The contraction theorem: the factor between Picard iterates, and how wrong a start may be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import ufl

import nls_fem
from benchmarks import output
from benchmarks.problems import SMOOTH
from nls_fem.carleman.assembly import Weights, _weight, weight_at_dofs

LAMBDAS, GAINS, SIZES = (0.5, 1.0, 2.0, 5.0, 10.0, 20.0), (1, 2, 4, 6), (1, 3, 10, 30, 100, 1000)
SETTINGS = {"size": 0.25, "degree": 4, "cutoff": 30, "carrier": 230.0, "epsilon": 1e-6}
SETTINGS |= {"beta": 5.0, "x0": (0.0, 2.5), "checks": False, "refine": False}


def papers_norm(problem: nls_fem.InverseProblem) -> Callable[[np.ndarray], float]:
    """The root of ∫ w |U|² + 2 ∫_Γ w |∂_ν U|² + (2 ε / λ³) ‖U‖²_H², on one rank."""
    stage, lam = problem._stages.solver.components[0], problem.method.lam
    f, discrete = stage.factored.functional.space, stage.discrete
    u, v, length = discrete.assemble.arguments()
    normal = ufl.FacetNormal(discrete.domain.mesh)
    slopes = ufl.inner(ufl.dot(ufl.grad(u), normal), ufl.dot(ufl.grad(v), normal))
    weights = Weights(lam, SETTINGS["beta"], SETTINGS["x0"], 0.0, 0.0)
    w = _weight(discrete, None, weights)[0]
    wall = discrete.assemble(w * slopes * length ** (3 - discrete.domain.dim) * ufl.ds)
    penalty = 2 * f.epsilon / lam**3

    def norm(block: np.ndarray) -> float:
        bent = discrete.constrained(discrete.pattern.multiply(discrete.laplace, block))
        first = discrete.pattern.energy(
            f.weighted_mass + 2 * wall + penalty * (discrete.mass + discrete.laplace), block
        )
        return float(
            np.sqrt(
                first + penalty * np.vdot(bent, bent / discrete.lumped(discrete.mass)[:, None]).real
            )
        )

    return norm


def contraction_factor(problem: nls_fem.InverseProblem, steps: int = 5) -> float:
    """The largest ratio of successive differences of the exact Picard map's first iterates."""
    solver = problem._stages.solver.components[0].factored
    sensors = problem._stages.solver.sensors
    record = problem._stages.shot.record
    load = solver.load(sensors, record.times, record.of(sensors.used).values)
    norm, u, sizes = papers_norm(problem), solver.zeros(), []
    solver.krylov.ksp.max_it = 5000
    for _ in range(steps):
        step = solver.krylov.solve(-solver.functional.gradient(u, load, 1.0)[0], 1e-3).x
        u = u + step
        sizes.append(norm(step))
    return float(np.max(np.divide(sizes[1:], sizes[:-1])))


def wrong_starts(size: float) -> dict[str, Callable[..., np.ndarray]]:
    random = np.random.default_rng(0)
    return {
        "random": lambda x, t: size * np.exp(2j * np.pi * random.random(x.shape[1])),
        "constant": lambda x, t: size * np.ones(x.shape[1]),
        "a wave": lambda x, t: size * np.sin(np.pi * x[0]) * np.exp(5j * x[1] - 60j * t),
    }


def _problem(gain: float, **settings: object) -> nls_fem.InverseProblem:
    problem, method = replace(SMOOTH, gain=float(gain)), nls_fem.Method(**SETTINGS | settings)
    return nls_fem.InverseProblem(problem.geometry, problem.equation, problem.data(), method)


def _factors() -> Iterator[list[object]]:
    for lam in LAMBDAS:
        problems = [_problem(gain, lam=lam) for gain in GAINS]
        yield [
            lam,
            weight_at_dofs(
                problems[0]._stages.solver.components[0].factored.functional.space
            ).max(),
            *map(contraction_factor, problems),
        ]


def _starts() -> Iterator[list[object]]:
    for word in ("none", "auto"):
        problem = _problem(1, lam=4.0, acceleration=word, tolerance=1e-5)
        expected = problem.solve().initial.x.array
        for name in wrong_starts(1):
            results = [problem.solve(start=wrong_starts(size)[name]) for size in SIZES]
            same = [np.allclose(r.initial.x.array, expected, atol=1e-3) for r in results]
            cells = [len(r.residual) if s else "no" for r, s in zip(results, same, strict=True)]
            yield [word, name, *cells]


def main() -> None:
    header = ["λ", "Weight ratio", *(f"Peak {2 * gain}" for gain in GAINS)]
    rows = np.array(output.table("contraction", header, _factors()))
    output.table("starts", ["Acceleration", "Start", *(f"Size {s}" for s in SIZES)], _starts())
    figure, (left, right) = output.panels(1, 2)
    left.loglog(LAMBDAS, rows[:, 2:], "o-", label=header[2:])
    left.loglog(
        LAMBDAS[:4], rows[0, 2] * np.divide(LAMBDAS[:4], LAMBDAS[0]) ** -1.5, "k:", label="λ^(−3/2)"
    )
    right.loglog(
        2 * np.array(GAINS), rows[::2, 2:].T, "o-", label=[f"λ = {x:g}" for x in LAMBDAS[::2]]
    )
    right.loglog(2 * np.array(GAINS), rows[2, 2] * np.square(GAINS), "k:", label="amplitude²")
    right.set_xticks(2 * np.array(GAINS), [str(2 * gain) for gain in GAINS])
    right.set_xticks([], minor=True)
    for axes, label in [(left, "λ"), (right, "peak of the field")]:
        axes.set(xlabel=label, ylabel="contraction factor")
        axes.legend(fontsize="small")
    output.save(figure, "contraction")
