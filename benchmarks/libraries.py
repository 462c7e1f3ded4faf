"""Each kernel of our own against a library's, on whole commands. They take turns, three times."""

from __future__ import annotations

import gc
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

AS_PAPER = "cutoff = 65\ncarrier = 0\nepsilon = 1e-6\n[carleman]\nlambda = 20\nx0 = [0, 8]"

# The rivals' patches import NumPy only when the command has, so that its start is as usual.
RACES = {  # our part and its rival; the problem, its [method] and the ranks
    "mumps": ("LDLᵀ kernel", "MUMPS", "Test 1", "", 1),
    "mumps on two": ("LDLᵀ kernel, on two ranks", "MUMPS", "Test 1", "", 2),
    "restart": ("Recycled directions", "CG as it is", "strong field", AS_PAPER, 1),
    "slepc": ("Block Lanczos", "SLEPc", "Test 1", 'prior = "edges"', 1),
    "scipy": ("Sparse products with blocks", "SciPy", "Test 2", AS_PAPER, 1),
    "collector": ("No garbage collection during imports", "Python's default", "line", "", 1),
}


def _by_slepc(window, draw, expected):
    import numpy as np
    from petsc4py import PETSc
    from scipy import linalg
    from slepc4py import SLEPc

    k, m = window._k, window._m
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    rows = ((a.indptr, a.indices, a.data) for a in (k, m))
    solver.setOperators(
        *(PETSc.Mat().createAIJ(k.shape, csr=csr, comm=solver.comm) for csr in rows)
    )
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(window._centre)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setDimensions(expected + 12)
    solver.setTolerances(1e-6)
    solver.getST().setType("sinvert")
    solver.solve()
    vector, columns = solver.getOperators()[0].createVecRight(), []
    for number in range(solver.getConverged()):
        solver.getEigenpair(number, vector)
        columns.append((vector.array * np.exp(-0.5j * np.angle(vector.array @ vector.array))).real)
    basis = np.transpose(columns)
    values, turn = linalg.eigh(basis.T @ (k @ basis), basis.T @ (m @ basis))
    inside = abs(values - window._centre) < window._reach
    return values[inside], basis @ turn[:, inside]


def _by_scipy(pattern, matrix, block, add_to=None):
    from scipy import sparse

    product = sparse.csr_array((matrix, pattern.column, pattern.start)) @ block
    if add_to is not None:
        add_to += product
    return product if add_to is None else add_to


def _patch(rival: str) -> None:
    from nls_fem.linalg import krylov, lanczos, pattern

    if rival == "restart":
        krylov._Directions.add = lambda *_: None
    elif rival == "slepc":
        lanczos.Window.solve, lanczos.Factor = _by_slepc, lambda *_: None
    elif rival == "scipy":
        pattern.Pattern.multiply = _by_scipy


def _command(rival: str, *arguments: str) -> int:
    from nls_fem.cli import main

    if rival == "collector":
        gc.disable = gc.freeze = gc.set_threshold = lambda *_: None
    load = main._loaded
    main._loaded = lambda parsed: (load(parsed), _patch(rival))[0]
    more = ["--set", "method.factorisation=mumps"] if rival.startswith("mumps") else []
    return main.main([*arguments, *more])


def _rows(folder: Path) -> Iterator[list[object]]:
    import nls_fem
    from benchmarks.problems import PROBLEMS, SMOOTH

    problems = PROBLEMS | {"line": replace(SMOOTH, shape="interval", field="packets_1d")}
    for rival, (ours, theirs, name, method, ranks) in RACES.items():
        problem, case = problems[name], folder / "case.toml"
        nls_fem.write_measurements(folder / "flux.npz", problem.data())
        case.write_text(
            f'[mesh]\nfile = "{problem.geometry}"\n[equation]\np = {problem.p}\n'
            f'[data]\nfile = "flux.npz"\n[method]\n{method}\n'
        )
        launch = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
        seconds = {"": [], rival: []}
        for variant in [*seconds] * 3:
            began = perf_counter()
            line = [
                *launch,
                "-m",
                __name__,
                variant,
                "reconstruct",
                case,
                "--overwrite",
                "--no-plots",
            ]
            subprocess.run(line, check=True, capture_output=True, timeout=600)
            seconds[variant].append(perf_counter() - began)
        own, other = map(min, seconds.values())
        yield [ours, theirs, name, own, other / own]


def main() -> None:
    from benchmarks import output

    with tempfile.TemporaryDirectory() as folder:
        header = ["Ours", "Against", "Problem", "Our seconds", "Gain"]
        output.table("libraries", header, _rows(Path(folder)))


if __name__ == "__main__":
    sys.exit(_command(*sys.argv[1:]))
