"""The forecast of a dry run, against the run itself on one core."""

from __future__ import annotations

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import nls_fem
from benchmarks import draws, output, wideband
from benchmarks.problems import PROBLEMS
from benchmarks.scaling import CUBE
from nls_fem.reconstruction.forecast import forecast
from nls_fem.reconstruction.posing import posed

DENSE = {"Test 1": PROBLEMS["Test 1"], "smooth disc": PROBLEMS["smooth disc"], "cube": CUBE}
DRAWN = {
    "intensities in a square": (draws.intensities, 0),
    "intensities in a disc": (draws.intensities, 1),
    "frames of speckle": (wideband.drawn, 0),
    "flux of speckle": (wideband.drawn, 2),
}


def _row(name: str) -> list[object]:
    if name in DENSE:
        problem = DENSE[name]
        shape, data = problem.shape, problem.data()
    else:
        problem = DRAWN[name][0](DRAWN[name][1])
        shape, data = problem.shape, problem.data
    geometry = nls_fem.Geometry(output.ROOT / "meshes" / f"{shape}.geo")
    stage = forecast(posed(geometry, problem.equation, nls_fem.Method(), data))[0]
    seconds = nls_fem.reconstruct(geometry, problem.equation, data).seconds["total"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [name, stage.stage, stage.cost.seconds, seconds, stage.cost.bytes_per_rank / 1e9, peak]


def main() -> None:
    header = ["Problem", "Stage", "Seconds foreseen", "Taken", "GB foreseen", "Taken"]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        output.table("forecast", header, pool.map(_row, [*DENSE, *DRAWN]))
