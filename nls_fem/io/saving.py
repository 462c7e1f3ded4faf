"""Write results for ParaView and for `load_result`. docs/reference.md describes the files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, astuple
from pathlib import Path
from time import perf_counter
from typing import Annotated, Any

import numpy as np
import pydantic
from basix import CellType
from dolfinx import fem

from nls_fem.discrete.accuracy import best_phase, relative_error
from nls_fem.discrete.evolution import Waves
from nls_fem.experiment.simulation import Simulation
from nls_fem.geometry.domain import Domain
from nls_fem.geometry.equispaced import Equispaced
from nls_fem.geometry.points import with_ghosts
from nls_fem.geometry.source import collective
from nls_fem.instrument.measurements import Measurements
from nls_fem.instrument.sensors import place_in_space
from nls_fem.io import archive, folder, ownership
from nls_fem.io.checkpoint import COLUMNS_AT_ONCE
from nls_fem.io.measurements import arrays_of, write_measurements
from nls_fem.io.summary import (
    describe_reconstruction,
    describe_simulation,
    version_of,
    write_summary,
)
from nls_fem.io.vtk import Grid, complex_parts, write_pvd, write_pvtu, write_vtu
from nls_fem.io.waves import arrays_of_waves
from nls_fem.linalg.pattern import owned
from nls_fem.model.coefficients import Field
from nls_fem.reconstruction.result import Reconstruction, observations
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, on_root, ranks_of, unlimited
from nls_fem.settings.values import checked, require_type

FRAMES = 41
IN_PIECES = 20_000  # nodes from which every rank writes its own piece of each frame
SERIES_VALUES = 600_000  # dofs × frames that a series of waves gets, unless the user asks for more


@collective
def save_result(
    result: Reconstruction | Simulation,
    path: str | os.PathLike[str],
    *,
    truth: Field | None = None,
    frames: int = FRAMES,
    overwrite: bool = False,
) -> None:
    """Write a result folder. An earlier result stays whole if this fails. Collective.

    Args:
        result: What to write. A simulation brings its own frames, and its readings as `flux.npz`.
        path: The folder.
        truth: The true initial field as a function of `x[3, n]`, to write beside it with the error.
        frames: How many times `field.pvd` holds.
        overwrite: Whether a result in the folder may be replaced.
    """
    simulated = isinstance(result, Simulation)
    place = checked("path", Path, path)
    if not simulated:
        require_type("result", result, Reconstruction, "A Simulation will also do.")
    frames = checked("frames", Annotated[int, pydantic.Field(ge=0)], frames)
    on_root(result.domain.comm, lambda: folder.claim(place, overwrite, with_readings=simulated))
    with drafting(result.domain.comm, place) as draft:
        if isinstance(result, Simulation):
            write_simulation(draft, result, result.measurements, {})
        else:
            write_reconstruction(draft, result, truth, frames)


def frames_for(result: Reconstruction) -> int:
    """How many times `field.pvd` holds by default. A camera's field can have a million dofs."""
    dofs = result.plain.function_space.dofmap.index_map.size_global
    affordable = int(np.clip(SERIES_VALUES / dofs, 3, FRAMES))
    return affordable if isinstance(result._evolution, Waves) else FRAMES


@contextmanager
def drafting(comm: Comm, path: Path) -> Iterator[Path]:
    """A folder whose files replace the result in `path` if the block ends well."""
    on_root(comm, lambda: folder.open_draft(path))
    try:
        yield path / folder.DRAFT
        on_root(comm, lambda: folder.commit(path))
    finally:
        if comm.rank == 0:
            shutil.rmtree(path / folder.DRAFT, ignore_errors=True)


class _Gatherer:
    """Brings a space's fields to rank 0, on equispaced nodes. Other ranks get empty arrays."""

    def __init__(self, space: fem.FunctionSpace, domain: Domain) -> None:
        self.comm = ranks_of(space.mesh)
        self.nodes = Equispaced(space)
        self._own_cell_data = {}
        if len(domain.materials) > 1 and space.mesh is domain.mesh:
            self._own_cell_data["material"] = np.argmax(list(domain.materials.values()), axis=0)
        self._cell_data = {name: self._gather(a) for name, a in self._own_cell_data.items()}
        nodes = self.nodes
        self._own_grid = Grid(nodes.kind, nodes.degree, nodes.x, nodes.cells)
        points = self._gather(nodes.x[: nodes.size])
        cells = self._gather(nodes.numbered(nodes.cells))
        self.grid = Grid(nodes.kind, nodes.degree, points, cells)
        self.stored = {
            "kind": nodes.kind.name,
            "degree": nodes.degree,
            "points": points[:, : space.mesh.geometry.dim],
            "cells": cells,
        }

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(unlimited(self.comm).gather(rows) or [rows[:0]])

    def block(self, block: np.ndarray) -> np.ndarray:
        return self._gather(self.nodes.values(block))

    def values(self, function: fem.Function) -> np.ndarray:
        return self.block(owned(function)[:, None])[:, 0]

    def write(
        self, path: Path, values: np.ndarray, extra: Callable[[], dict[str, np.ndarray]] = dict
    ) -> None:
        on_root(
            self.comm,
            lambda: write_vtu(path, self.grid, complex_parts(values) | extra(), self._cell_data),
        )

    def write_series(self, draft: Path, times: np.ndarray, fields: Iterable[np.ndarray]) -> None:
        """Each field is a vector on the owned dofs."""
        in_pieces = self.comm.size > 1 and self.nodes.index_map.size_global > IN_PIECES
        names = [f"field/frame-{k:04}.{'p' * in_pieces}vtu" for k in range(len(times))]
        on_root(self.comm, (draft / "field").mkdir)
        flushes = []
        with ThreadPoolExecutor(folder.FLUSHES_AT_ONCE) as pool:
            for name, field in zip(names, fields, strict=True):
                path = draft / name
                if in_pieces:
                    path = self._write_piece(path, field)
                else:
                    self.write(path, self.block(field[:, None])[:, 0])
                # The disk works meanwhile. Only the node that wrote a file can flush it.
                if in_pieces or self.comm.rank == 0:
                    flushes.append(pool.submit(ownership.flush, path))
        with together(self.comm):
            for flush in flushes:
                flush.result()
        on_root(self.comm, lambda: write_pvd(draft / "field.pvd", times.tolist(), names))

    def _write_piece(self, path: Path, field: np.ndarray) -> Path:
        """Write this rank's cells to a file of its own. The first rank also lists all those."""
        nodes, rank = self.nodes, self.comm.rank
        arrays = complex_parts(with_ghosts(nodes.space, nodes.values(field[:, None]))[:, 0])
        pieces = [f"{path.stem}-{k}.vtu" for k in range(self.comm.size)]
        with together(self.comm):
            write_vtu(path.with_name(pieces[rank]), self._own_grid, arrays, self._own_cell_data)
            if rank == 0:
                write_pvtu(path, pieces, arrays, self._own_cell_data)
        return path.with_name(pieces[rank])


def write_reconstruction(
    draft: Path,
    result: Reconstruction,
    truth: Field | None,
    frames: int,
    more: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write every file of a reconstruction, and return its summary."""
    began = perf_counter()
    comm = result.domain.comm
    store = draft / "result.npz"
    errors: dict[str, Any] = {}
    sharpened = result.initial is not result.plain
    if truth is not None:
        fields = {"error": result.initial} | ({"plain_error": result.plain} if sharpened else {})
        errors = {
            k: relative_error(u, truth, up_to_phase=not result.phase_known)
            for k, u in fields.items()
        }
    turn = 1.0 if truth is None or result.phase_known else best_phase(result.initial, truth)
    coarse = _Gatherer(result.plain.function_space, result.domain)

    def keep(prefix: str, arrays: dict[str, Any]) -> None:
        on_root(comm, lambda: archive.append(store, {prefix + k: v for k, v in arrays.items()}))

    def write_initial(
        name: str, prefix: str, gatherer: _Gatherer, u: fem.Function, std: fem.Function | None
    ) -> None:
        values = gatherer.values(u)
        spread = {} if std is None else {"std": np.abs(gatherer.values(std))}

        def extra() -> dict[str, np.ndarray]:
            potential = result._potential.at(gatherer.grid.points) if result._potential else {}
            return spread | potential | _against(truth, turn, gatherer.grid, values)

        gatherer.write(draft / name, values, extra)
        if truth is not None and result.phase_known and name == "initial.vtu":
            errors["peaks"] = from_root(comm, lambda: _peaks(truth, gatherer.grid, values))
        keep(prefix, gatherer.stored | {"values": values} | spread)

    on_root(comm, lambda: archive.create(store, version_of(result)))
    write_initial(
        "initial-plain.vtu" if sharpened else "initial.vtu",
        "plain/",
        coarse,
        result.plain,
        result.std,
    )
    if sharpened:
        fine = _Gatherer(result.initial.function_space, result.domain)
        write_initial("initial.vtu", "sharp/", fine, result.initial, result._sharp_std)
    elif result.parameters.get("prior", "none") != "none":
        on_root(comm, lambda: shutil.copy(draft / "initial.vtu", draft / "initial-plain.vtu"))
    keep("curves/", result._curves)
    if result._potential is not None:
        keep("potential/", asdict(result._potential))
    evolution = result._evolution
    if isinstance(evolution, Waves):
        keep("waves/", arrays_of_waves(evolution))
    else:
        keep("", {"basis": astuple(evolution.basis)})
        for first in range(0, evolution.basis.size, COLUMNS_AT_ONCE):
            columns = evolution.coefficients[:, first : first + COLUMNS_AT_ONCE]
            keep("coefficients/", {f"{first:06}": coarse.block(columns)})
    times = np.linspace(result.start_time, result.final_time, frames)
    series = map(evolution.at, np.linspace(0, evolution.duration, frames))
    coarse.write_series(draft, times, series)
    if result._observations:
        keep("observations/", result._observations)
        on_root(comm, lambda: _write_observations(draft, result._observations))

    if result._predicted is not None:
        keep("predicted/", arrays_of(result._predicted))
    output = perf_counter() - began
    seconds = result.seconds | {"output": output, "total": result.seconds["total"] + output}
    summary = describe_reconstruction(result) | {"seconds": seconds} | errors
    return write_summary(comm, draft, summary | (more or {}))


def write_simulation(
    draft: Path, simulation: Simulation, data: Measurements, more: dict[str, Any]
) -> dict[str, Any]:
    """Write every file of a simulation with these readings, and return its summary."""
    domain = simulation.domain
    gatherer = _Gatherer(simulation.fields[0].function_space, simulation.domain)
    write_measurements(draft / "flux.npz", data, domain.comm)
    gatherer.write(draft / "initial.vtu", gatherer.values(simulation.fields[0]))
    gatherer.write_series(draft, simulation.times, map(owned, simulation.fields))
    sensors = place_in_space(domain, data.points, data.name)
    seen = observations(domain, sensors, domain.facets_in(None), simulation._conditions)
    on_root(domain.comm, lambda: _write_observations(draft, seen))
    return write_summary(
        domain.comm, draft, describe_simulation(simulation) | {"converged": True} | more
    )


def _against(
    truth: Field | None, turn: complex, grid: Grid, values: np.ndarray
) -> dict[str, np.ndarray]:
    """The truth, turned to the result's overall phase where that is arbitrary, and the error."""
    if truth is None:
        return {}
    exact = turn * np.broadcast_to(truth(grid.points.T), values.shape).astype(complex)
    return {"true_real": exact.real, "true_imag": exact.imag, "error": np.abs(values - exact)}


def _peaks(truth: Field, grid: Grid, values: np.ndarray) -> dict[str, list[float]]:
    """The largest real and imaginary parts, which are what the paper reports."""
    fields = {"found": values, "true": np.asarray(truth(grid.points.T), complex)}
    return {name: [float(u.real.max()), float(u.imag.max())] for name, u in fields.items()}


def _write_observations(draft: Path, seen: dict[str, np.ndarray]) -> None:
    nodes, sensors = seen["facets"], seen["sensors"]
    cells = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    facets = Grid(CellType[seen["kind"].item()], seen["order"].item(), nodes.reshape(-1, 3), cells)
    arrays = {"observed": seen["observed"], "condition": seen.get("conditions")}
    write_vtu(
        draft / "wall.vtu",
        facets,
        {},
        {k: a.astype("u1") for k, a in arrays.items() if a is not None},
    )
    points = Grid(CellType.point, 1, sensors, np.arange(len(sensors))[:, None])
    write_vtu(draft / "sensors.vtu", points, {})
