"""Time, memory and CG steps as the mesh and the cutoff grow, and a cost model fitted to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import output
from benchmarks.problems import SMOOTH
from benchmarks.timing import Timing, measure
from nls_fem.carleman.budget import Footprint
from nls_fem.carleman.preconditioner import frequency_slices
from nls_fem.discrete.basis import TimeBasis
from nls_fem.settings.method import Method

CUBE = replace(SMOOTH, shape="cube", field="packet_3d", samples=401)
FLAT = {"degree": 4, "cutoff": 32, "carrier": 250.0}
SOLID = {"degree": 3, "size": 0.27, "cutoff": 24, "carrier": 150.0}
MESHES = {f"2D, size {size}": (SMOOTH, FLAT | {"size": size}, 1) for size in (0.14, 0.078, 0.043)}
RUNS = MESHES | {
    "2D, cutoff 64": (SMOOTH, FLAT | {"size": 0.14, "cutoff": 64, "carrier": 500.0}, 1),
    "2D, cutoff 128": (SMOOTH, FLAT | {"size": 0.14, "cutoff": 128, "carrier": 1000.0}, 1),
    "2D, size 0.043, 2 ranks": (SMOOTH, FLAT | {"size": 0.043}, 2),
    "3D, 2 ranks": (CUBE, SOLID, 2),
    "3D, MUMPS on each of 2 ranks": (CUBE, SOLID | {"factorisation": "mumps"}, 2),
    "3D, MUMPS across 2 ranks": (CUBE, SOLID | {"ranks_per_factor": 2}, 2),
}


def _footprint(dim: int, settings: dict, dofs: float, ranks: int) -> Footprint:
    slices = frequency_slices(TimeBasis(settings["cutoff"], SMOOTH.final_time, settings["carrier"]))
    return Footprint(dim, settings["degree"], dofs, settings["cutoff"] + 1, len(slices), ranks)


def _rows(timings: dict[str, Timing]) -> Iterator[list[object]]:
    for label, (problem, settings, ranks) in RUNS.items():
        solid = problem is CUBE
        timings[label] = t = measure(
            "ours", problem, settings, ranks=ranks, repeats=1 if solid else 3
        )
        footprint = _footprint(3 if solid else 2, settings, t.dofs, ranks)
        teams = footprint.layouts(Method(**settings))[0]
        estimate = footprint.bytes_per_rank(teams) / 1e9
        yield [
            label,
            t.dofs,
            footprint.modes,
            footprint.slices,
            t.steps,
            str(t),
            t.solver,
            t.peak,
            estimate,
        ]


def _prediction(timings: dict[str, Timing]) -> Iterator[list[object]]:
    """A power law in the dofs, and Amdahl's law with the serial share that two ranks show."""
    dofs, seconds = np.transpose([(timings[label].dofs, timings[label].median) for label in MESHES])
    power, offset = np.polyfit(np.log(dofs), np.log(seconds), 1)
    serial = max(2 * timings["2D, size 0.043, 2 ranks"].median / seconds[-1] - 1, 0)
    alone = np.exp(offset) * 1e6**power
    footprint = _footprint(2, FLAT, 1e6, 64)
    mumps = timings["3D, MUMPS on each of 2 ranks"].median / timings["3D, 2 ranks"].median
    yield ["seconds on one rank", f"{np.exp(offset):.2g} × dofs^{power:.2f}"]
    yield ["share that two ranks do not divide", serial]
    for ranks, teams, slower in [
        (1, None, 1),
        (footprint.slices, None, 1),
        (64, footprint.slices, mumps),
    ]:
        time = slower * alone * (serial + (1 - serial) / ranks)
        memory = replace(footprint, ranks=ranks).bytes_per_rank(teams) / 1e9
        yield [
            f"predicted: 10⁶ dofs, 33 modes, {ranks} ranks",
            f"{time:.0f} s, {memory:.1f} GB a rank",
        ]


def main() -> None:
    timings: dict[str, Timing] = {}
    header = [
        "Run",
        "Dofs",
        "Modes",
        "Slices",
        "CG steps",
        "Seconds",
        "Solver GB",
        "Peak GB",
        "Estimated GB",
    ]
    output.table("scaling", header, _rows(timings))
    output.table("prediction", ["Cost model in 2D", "Value"], _prediction(timings))
