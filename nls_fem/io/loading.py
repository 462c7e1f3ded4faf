"""Load a saved result back into DOLFINx, on any number of ranks."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from basix import CellType
from dolfinx import fem

from nls_fem.discrete.basis import TimeBasis
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import nodal_function, nodal_space, node_numbers
from nls_fem.io import archive
from nls_fem.io.folder import read_summary
from nls_fem.reconstruction.result import Reconstruction
from nls_fem.runtime.parallel import Comm, from_root, together
from nls_fem.settings.values import Choice


def load_result(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Reconstruction:
    """The reconstruction in a result folder, on a mesh of the same shape. Collective."""
    summary, store = from_root(comm, lambda: read_summary(Path(path))), Path(path) / "result.npz"
    with together(comm), archive.opened(store) as file:
        stored, sharp, curves = (
            archive.section(file, f"{k}/") for k in ("plain", "sharp", "curves")
        )
        seen = archive.section(file, "observations/")
        cutoff, *rest = file["basis"].tolist()
    plain, std = _functions(comm, stored)
    initial, sharp_std = _functions(comm, sharp) if sharp else (plain, None)
    space = plain.function_space
    rows = node_numbers(space)[: space.dofmap.index_map.size_local]
    with together(comm), archive.opened(store) as file:
        names = sorted(name for name in file.files if name.startswith("coefficients/"))
        coefficients = np.hstack([file[name][rows] for name in names])
    return Reconstruction(
        initial=initial,
        plain=plain,
        std=std,
        domain=Domain(space.mesh),
        start_time=summary["interval"][0],
        final_time=summary["interval"][1],
        choices={k: Choice(v, summary["reasons"][k]) for k, v in summary["parameters"].items()},
        **{key: summary[key] for key in _AS_SUMMARISED},
        _basis=TimeBasis(int(cutoff), *rest),
        _coefficients=coefficients,
        _curves=curves,
        _observations=seen,
        _sharp_std=sharp_std,
    )


_AS_SUMMARISED = (
    "converged",
    "relative_change",
    "residual",
    "krylov_iterations",
    "seconds",
    "warnings",
    "trust",
)


def _functions(
    comm: Comm, stored: dict[str, np.ndarray]
) -> tuple[fem.Function, fem.Function | None]:
    points, cells = (np.array_split(stored[k], comm.size)[comm.rank] for k in ("points", "cells"))
    space = nodal_space(
        comm, CellType[stored["kind"].item()], stored["degree"].item(), points, cells
    )
    std = nodal_function(space, stored["std"], "std") if "std" in stored else None
    return nodal_function(space, stored["values"], "initial"), std
