"""Round trips on shapes with no known eigenfunctions: simulate on one mesh, recover on another."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import output

FIELDS = {
    "l-shape": "2 * exp(-((x + 0.4)**2 + (y + 0.4)**2) / 0.04 + 5j * x)",
    "stadium": "2 * exp(-((x + 0.3)**2 + y**2) / 0.04 + 5j * y)"
    " + 1j * exp(-((x - 0.5)**2 + y**2) / 0.04)",
    "plate": "2 * exp(-((x - 0.37)**2 + (y - 0.35)**2) / 0.025 + 4j * x)",
    "ball": "2 * exp(-((x + 0.1)**2 + (y - 0.1)**2 + z**2) / 0.09 + 2j * x)",
}


def _rows() -> Iterator[list[object]]:
    for shape, field in FIELDS.items():
        folder = output.OUTPUT / "shapes" / shape
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "case.toml").write_text(
            f"[mesh]\nfile = {json.dumps(str(output.ROOT / 'meshes' / f'{shape}.geo'))}\n"
            f'[equation]\np = 3\nfinal_time = 0.2\n[initial]\nu0 = "{field}"\n'
            "[simulate]\nnoise = 0.1\n"
        )
        launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable]
        command = ["-m", "nls_fem", "run", folder / "case.toml", "--overwrite"]
        subprocess.run([*launcher, *command], check=True, capture_output=True, timeout=1800)
        summary = json.loads((folder / "case-results/summary.json").read_text())
        dofs, seconds = summary["mesh"]["dofs"], round(summary["seconds"]["total"])
        yield [
            shape,
            summary["error"],
            dofs,
            summary["parameters"]["cutoff"],
            seconds,
            len(summary["warnings"]),
        ]


def main() -> None:
    output.table("shapes", ["Shape", "Error", "Dofs", "Cutoff", "Seconds", "Warnings"], _rows())
