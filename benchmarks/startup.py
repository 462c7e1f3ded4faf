"""Where a whole command's time goes, with empty caches and with warm ones."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import nls_fem
from benchmarks import output
from benchmarks.problems import PROBLEMS

SHOTS = 5


def _rows(folder: Path) -> Iterator[list[object]]:
    problem = PROBLEMS["smooth disc"]
    files = [folder / f"shot-{seed}.npz" for seed in range(SHOTS)]
    for seed, file in enumerate(files):
        nls_fem.write_measurements(file, problem.data(seed=seed))
    case = folder / "case.toml"
    case.write_text(f"[mesh]\nfile = {json.dumps(str(problem.geometry))}\n[equation]\np = 3\n")

    def seconds(*arguments: object) -> float:
        began, environment = perf_counter(), os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )
        return perf_counter() - began

    imports = min(seconds("-c", "import nls_fem.cli.cases") for _ in range(3))
    command = "-m", "nls_fem", "reconstruct", case, "--overwrite", "--no-plots", "--data"
    for label, count in [("cold", 1), ("warm", 1), (f"warm, each of {SHOTS} shots", SHOTS)]:
        results = folder / label
        whole = seconds(*command, *files[:count], "-o", results) / count
        spent = [json.loads(p.read_text())["seconds"] for p in results.rglob("summary.json")]
        setup, solve, written, total = (
            sum(one[key] for one in spent) / count for key in ("setup", "solve", "output", "total")
        )
        yield [
            label,
            imports / count,
            setup,
            solve,
            total - setup - solve - written,
            written,
            whole,
        ]
    yield [
        "report.png, as a command of its own",
        *[""] * 5,
        seconds("-m", "nls_fem", "plot", folder / "warm"),
    ]


def main() -> None:
    header = ["Seconds", "Imports", "Mesh, compile, factor", "Solve", "Checks", "Output", "Whole"]
    with tempfile.TemporaryDirectory() as folder:
        output.table("startup", header, _rows(Path(folder)))
