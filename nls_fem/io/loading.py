"""Load a saved result back into DOLFINx, on any number of ranks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from basix import CellType
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.discrete.evolution import Evolution, Polynomials
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import nodal_function, nodal_space, node_numbers
from nls_fem.instrument.measurements import Measurements
from nls_fem.io import archive
from nls_fem.io.folder import read_summary
from nls_fem.io.summary import attributes
from nls_fem.io.waves import waves_of
from nls_fem.model.potential import FittedPotential
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root
from nls_fem.settings.values import checked


def load_result(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Reconstruction:
    """The reconstruction in a result folder, on a mesh of the same shape. Collective."""
    folder = checked("path", Path, path)
    summary = from_root(comm, lambda: read_summary(folder))
    store = folder / "result.npz"
    if "residual" not in summary:
        raise InputError(f"{folder}: holds a simulation. Its readings are in flux.npz.")
    with together(comm), archive.opened(store) as file:
        meshes = {name: archive.section(file, f"{name}/") for name in ("plain", "sharp")}
        curves = archive.section(file, "curves/")
        observations = archive.section(file, "observations/")
        potential = archive.section(file, "potential/")
        clock = file.get("clock")
    spaces = {name: _space(comm, stored) for name, stored in meshes.items() if stored}
    space = spaces["plain"]
    domain = Domain(space.mesh)
    rows = node_numbers(space)[: space.dofmap.index_map.size_local]

    def field(prefix: str, own: dict[str, Any]) -> Reconstruction:
        with together(comm), archive.opened(store) as file:
            stored = {name: archive.section(file, f"{prefix}{name}/") for name in spaces}
            evolution = _evolution(file, prefix, space, rows)
            predicted: dict[str, Any] = {
                k: v.item() if v.dtype.kind == "U" else v
                for k, v in archive.section(file, f"{prefix}predicted/").items()
            }
        plain, std = _functions(space, stored["plain"])
        initial, sharp_std = plain, None
        if "sharp" in spaces:
            initial, sharp_std = _functions(spaces["sharp"], stored["sharp"])
        return Reconstruction(
            initial=initial,
            plain=plain,
            std=std,
            domain=domain,
            **attributes(summary | own),
            _predicted=Measurements(**predicted, name="The predicted data") if predicted else None,
            _evolution=evolution,
            _clock=clock,
            _curves=curves,
            _observations=observations,
            _potential=FittedPotential(**potential) if potential else None,
            _sharp_std=sharp_std,
        )

    result = field("", {})
    for number, (name, own) in enumerate(summary.get("components", {}).items()):
        result.components[name] = field(f"components/{name}/" if number else "", own)
    return result


def _evolution(file: Any, prefix: str, space: fem.FunctionSpace, rows: np.ndarray) -> Evolution:
    if waves := archive.section(file, f"{prefix}waves/"):
        return waves_of(waves, space)
    cutoff, *rest = file[f"{prefix}basis"].tolist()
    coefficients = archive.columns(file, f"{prefix}coefficients/", rows)
    return Polynomials(TimeBasis(int(cutoff), *rest), coefficients)


def _space(comm: Comm, stored: dict[str, np.ndarray]) -> fem.FunctionSpace:
    points, cells = (np.array_split(stored[k], comm.size)[comm.rank] for k in ("points", "cells"))
    kind = CellType[stored["kind"].item()]
    return nodal_space(comm, kind, stored["degree"].item(), points, cells)


def _functions(
    space: fem.FunctionSpace, stored: dict[str, np.ndarray]
) -> tuple[fem.Function, fem.Function | None]:
    std = nodal_function(space, stored["std"], "std") if "std" in stored else None
    return nodal_function(space, stored["values"], "initial"), std
