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
from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import nodal_function, nodal_space, node_numbers
from nls_fem.instrument.measurements import Measurements
from nls_fem.io import archive
from nls_fem.io.folder import read_summary
from nls_fem.io.summary import attributes
from nls_fem.io.waves import waves_of
from nls_fem.model.potential import FittedPotential
from nls_fem.reconstruction.result import Reconstruction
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
        stored, sharp, curves = (
            archive.section(file, f"{k}/") for k in ("plain", "sharp", "curves")
        )
        seen, potential = (archive.section(file, f"{k}/") for k in ("observations", "potential"))
        predicted: dict[str, Any] = {
            k: v.item() if v.dtype.kind == "U" else v
            for k, v in archive.section(file, "predicted/").items()
        }
    plain, std = _functions(comm, stored)
    initial, sharp_std = _functions(comm, sharp) if sharp else (plain, None)
    space = plain.function_space
    rows = node_numbers(space)[: space.dofmap.index_map.size_local]
    with together(comm), archive.opened(store) as file:
        evolution = _evolution(file, space, rows)
    return Reconstruction(
        initial=initial,
        plain=plain,
        std=std,
        domain=Domain(space.mesh),
        **attributes(summary),
        _predicted=Measurements(**predicted, name="The predicted data") if predicted else None,
        _evolution=evolution,
        _curves=curves,
        _observations=seen,
        _potential=FittedPotential(**potential) if potential else None,
        _sharp_std=sharp_std,
    )


def _evolution(file: Any, space: fem.FunctionSpace, rows: np.ndarray) -> Evolution:
    if waves := archive.section(file, "waves/"):
        return waves_of(waves, space)
    cutoff, *rest = file["basis"].tolist()
    names = sorted(name for name in file.files if name.startswith("coefficients/"))
    return Polynomials(TimeBasis(int(cutoff), *rest), np.hstack([file[k][rows] for k in names]))


def _functions(
    comm: Comm, stored: dict[str, np.ndarray]
) -> tuple[fem.Function, fem.Function | None]:
    points, cells = (np.array_split(stored[k], comm.size)[comm.rank] for k in ("points", "cells"))
    space = nodal_space(
        comm, CellType[stored["kind"].item()], stored["degree"].item(), points, cells
    )
    std = nodal_function(space, stored["std"], "std") if "std" in stored else None
    return nodal_function(space, stored["values"], "initial"), std
