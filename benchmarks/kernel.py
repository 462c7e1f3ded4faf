"""A CG step of Test 1 with the paper's parameters, against this machine's memory bandwidth."""

from __future__ import annotations

import timeit
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import nls_fem
from benchmarks import output
from benchmarks.problems import PAPER, PROBLEMS
from nls_fem.carleman.functional import Operator


def _seconds(work: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(work, number=1, repeat=9)))


def _rows() -> Iterator[list[object]]:
    stream = np.ones(2**27)
    bandwidth = stream.nbytes / _seconds(partial(np.dot, stream, stream))
    yield ["reading 1 GB", "", "", "", f"{bandwidth / 1e9:.1f} GB/s"]
    problem = PROBLEMS["Test 1"]
    for word in ("auto", "mumps"):
        method = nls_fem.Method(**PAPER, factorisation=word)
        solver = nls_fem.InverseProblem(
            problem.geometry, problem.equation, problem.data(), method
        )._stages.solver.factored
        f, block = solver.functional, solver.functional.zeros() + 1
        # The least traffic: each factor twice, for its two sweeps; the matrices of four sparse
        # products once; and a block in and out for every product, solve and dense product.
        slices = 2 * sum(f.nbytes for f in solver.preconditioner.factors) + 4 * block.nbytes
        operator = 4 * f.discrete.mass.nbytes + 6 * block.nbytes
        parts = {
            "operator": (operator, _seconds(partial(Operator(f, np.float32), block))),
            "preconditioner": (
                slices,
                _seconds(partial(solver.preconditioner, block, block.copy())),
            ),
        }
        parts["CG step"] = tuple(np.sum(list(parts.values()), axis=0))
        for name, (traffic, seconds) in parts.items():
            share = f"{traffic / seconds / bandwidth:.0%}"
            yield [
                name,
                "kernel" if word == "auto" else "MUMPS",
                round(traffic / 1e6),
                round(1e3 * seconds),
                share,
            ]


def main() -> None:
    output.table("kernel", ["Part", "Factors", "MB moved", "ms", "Share of the bandwidth"], _rows())
