"""The paper's network, trained in full, beside the main method on the paper's data for Test 1."""

from __future__ import annotations

import json
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import nls_fem
from benchmarks import output
from benchmarks.problems import PROBLEMS
from nls_fem.plotting.sections import read_grid, section

SOLVERS = {"PINN": 'solver = "pinn"', "Carleman–Picard": "", "with edges": 'prior = "edges"'}


def solve(name: str, setting: str) -> Path:
    problem, folder = replace(PROBLEMS["Test 1"], damped=True), output.OUTPUT / "pinn" / name
    folder.mkdir(parents=True, exist_ok=True)
    nls_fem.write_measurements(folder / "flux.npz", problem.data())
    truth = tomllib.loads((output.ROOT / "demos/paper-test1.toml").read_text())["initial"]["u0"]
    (folder / "case.toml").write_text(
        f"[mesh]\nfile = {json.dumps(str(problem.geometry))}\n[equation]\np = {problem.p}\n"
        f'[initial]\nu0 = {json.dumps(truth)}\n[data]\nfile = "flux.npz"\n[method]\n{setting}\n'
    )
    results = folder / "case-results"
    if name != "PINN" or not (results / "summary.json").exists():  # it takes half an hour
        command = ["reconstruct", folder / "case.toml", "--overwrite", "--resume"]
        subprocess.run([sys.executable, "-m", "nls_fem", *command], check=True, stdout=sys.stderr)
    return results


def main() -> None:
    (figure, axes), rows = output.panels(2, 4), []
    for column, (name, setting) in enumerate(SOLVERS.items(), 1):
        folder = solve(name, setting)
        cut = section(read_grid(folder / "initial.vtu"))
        for row, part in enumerate(("real", "imag")):
            cut.draw(axes[4 * row + column], part, f"{name}, {part}", (-1.6, 1.6))
            if column == len(SOLVERS):
                cut.draw(axes[4 * row], f"true_{part}", f"True, {part}", (-1.6, 1.6))
        summary = json.loads((folder / "summary.json").read_text())
        peaks = float(cut["real"].max()), float(cut["imag"].max())
        rows.append([name, summary["error"], *peaks, round(summary["seconds"]["total"])])
    output.table("pinn", ["Method", "Error", "Largest Re", "Largest Im", "Seconds"], rows)
    output.save(figure, "pinn")
