"""`summary.json`: what a result says of itself, for people and for scripts."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from nls_fem.discrete.evolution import Waves
from nls_fem.experiment.simulation import Simulation
from nls_fem.io.versions import CAMERA_VERSION, FIRST_VERSION, SYSTEMS_VERSION
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.parallel import Comm, on_root
from nls_fem.settings.values import Choice
from nls_fem.version import __version__

AS_THEY_ARE = (
    "converged", "relative_change", "residual", "krylov_iterations", "seconds", "warnings",
    "trust", "fitted", "screened", "notes", "phase_known",
)  # fmt: skip
# Real arrays in `fitted` with a row for each frame. Other arrays' rows are complex numbers.
FOR_EACH_FRAME = "drift"


def of_reconstruction(result: Reconstruction) -> dict[str, Any]:
    common = _common(result, result.plain.function_space)
    interval = {"interval": [result.start_time, result.final_time]}
    own = {key: getattr(result, key) for key in AS_THEY_ARE}
    if result.components:
        own["components"] = {
            name: {"trust": part.trust, "phase_known": part.phase_known}
            for name, part in result.components.items()
        }
    return common | {"format_version": version_of(result)} | interval | own


def version_of(result: Reconstruction) -> int:
    """The lowest format version whose readers get a result right."""
    spectra = result._predicted is not None and result._predicted.quantity == "spectrum"
    drifts = any(name.endswith("_drift") for name in result.fitted)
    if result.components or spectra or drifts or result._clock is not None:
        return SYSTEMS_VERSION
    return CAMERA_VERSION if isinstance(result._evolution, Waves) else FIRST_VERSION


def of_simulation(simulation: Simulation) -> dict[str, Any]:
    summary = _common(simulation, simulation.fields[0].function_space)
    if simulation.components:
        masses = {name: {"mass": own.mass.tolist()} for name, own in simulation.components.items()}
        summary |= {"format_version": SYSTEMS_VERSION, "components": masses}
    return summary | {"times": simulation.times.tolist(), "mass": simulation.mass.tolist()}


def write(comm: Comm, folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    def save() -> None:
        text = json.dumps(_plain(summary), indent=2, allow_nan=False)
        (folder / "summary.json").write_text(text + "\n")

    on_root(comm, save)
    return summary


def attributes(summary: dict[str, Any]) -> dict[str, Any]:
    """Those of the `Reconstruction` that a summary describes. An older one lacks some."""
    return {key: summary[key] for key in AS_THEY_ARE if key in summary} | {
        "fitted": {name: _fitted(name, value) for name, value in summary.get("fitted", {}).items()},
        "start_time": summary["interval"][0],
        "final_time": summary["interval"][1],
        "choices": {k: Choice(v, summary["reasons"][k]) for k, v in summary["parameters"].items()},
    }


def _common(result: Reconstruction | Simulation, space: fem.FunctionSpace) -> dict[str, Any]:
    return {
        "format_version": FIRST_VERSION,
        "nls_fem": __version__,
        "ranks": result.domain.comm.size,
        "warnings": list(result.warnings),
        "parameters": {name: choice.value for name, choice in result.choices.items()},
        "reasons": {name: choice.reason for name, choice in result.choices.items()},
        "mesh": result.domain.describe() | {"dofs": space.dofmap.index_map.size_global},
    }


def _plain(value: Any) -> Any:
    """What strict JSON can hold: pairs for complex numbers, and null for what is not finite."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, complex):
        value = value.real, value.imag
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fitted(name: str, value: Any) -> Any:
    """A fitted value as it was before `_plain`."""
    if not isinstance(value, list):
        return value
    array = np.array(value, float)
    is_complex = array.ndim == 2 and not name.endswith(FOR_EACH_FRAME)
    return array.view(complex)[:, 0] if is_complex else array
