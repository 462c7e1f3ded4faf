"""Write results for ParaView and for `load_result`. docs/files.md describes the files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, astuple
from functools import partial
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
from nls_fem.io import archive, folder, ownership, summary
from nls_fem.io.checkpoint import COLUMNS_AT_ONCE
from nls_fem.io.measurements import arrays_of, write_measurements
from nls_fem.io.vtk import Grid, complex_parts, write_pvd, write_pvtu, write_vtu
from nls_fem.io.waves import arrays_of_waves
from nls_fem.linalg.pattern import owned
from nls_fem.model.coefficients import Field
from nls_fem.reconstruction.result import Reconstruction, observations
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, on_root, ranks_of, unlimited
from nls_fem.settings.values import checked, require_type

FRAMES, FEWEST_FRAMES = 41, 3  # in `field.pvd` by default
IN_PIECES = 20_000  # nodes from which every rank writes its own piece of each frame
SERIES_VALUES = 600_000  # dofs × frames that a series of waves gets, unless the user asks for more

type Fields = dict[str, np.ndarray]


@collective
def save_result(
    result: Reconstruction | Simulation,
    path: str | os.PathLike[str],
    *,
    truth: Field | Mapping[str, Field] | None = None,
    frames: int = FRAMES,
    overwrite: bool = False,
) -> None:
    """Write a result folder. An earlier result stays whole if this fails. Collective.

    Args:
        result: What to write. A simulation brings its own frames, and its readings as `flux.npz`.
        path: The folder.
        truth: The true initial field as a function of `x[3, n]`, to write beside it with the error.
            For a system, a mapping of those by component.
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
            data = {name: [own.measurements] for name, own in _each(result).items()}
            write_simulation(draft, result, data, {})
        else:
            write_reconstruction(draft, result, truth, frames)


def frames_for(result: Reconstruction) -> int:
    """How many times `field.pvd` holds by default. A camera's field can have a million dofs."""
    dofs = result.plain.function_space.dofmap.index_map.size_global
    affordable = int(np.clip(SERIES_VALUES / dofs, FEWEST_FRAMES, FRAMES))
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
        self.nodes = nodes = Equispaced(space)
        self._own_cell_data = {}
        if len(domain.materials) > 1 and space.mesh is domain.mesh:
            self._own_cell_data["material"] = np.argmax(list(domain.materials.values()), axis=0)
        self._cell_data = {name: self._gather(a) for name, a in self._own_cell_data.items()}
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

    def write(self, path: Path, arrays: Callable[[], Fields]) -> None:
        on_root(self.comm, lambda: write_vtu(path, self.grid, arrays(), self._cell_data))

    def write_series(self, draft: Path, times: np.ndarray, fields: Iterable[Fields]) -> None:
        """Each time has a vector on the owned dofs for each component."""
        in_pieces = self.comm.size > 1 and self.nodes.index_map.size_global > IN_PIECES
        suffix = "pvtu" if in_pieces else "vtu"
        names = [f"field/frame-{k:04}.{suffix}" for k in range(len(times))]
        on_root(self.comm, (draft / "field").mkdir)
        flushes = []
        with ThreadPoolExecutor(folder.FLUSHES_AT_ONCE) as pool:
            for name, field in zip(names, fields, strict=True):
                path = draft / name
                block = np.stack(list(field.values()), axis=1)
                if in_pieces:
                    values = with_ghosts(self.nodes.space, self.nodes.values(block))
                    path = self._write_piece(path, _parts(field, values))
                else:
                    self.write(path, partial(_parts, field, self.block(block)))
                # The disk works meanwhile. Only the node that wrote a file can flush it.
                if in_pieces or self.comm.rank == 0:
                    flushes.append(pool.submit(ownership.flush, path))
        with together(self.comm):
            for flush in flushes:
                flush.result()
        on_root(self.comm, lambda: write_pvd(draft / "field.pvd", times.tolist(), names))

    def _write_piece(self, path: Path, arrays: Fields) -> Path:
        """Write this rank's cells to a file of its own. The first rank also lists all those."""
        rank = self.comm.rank
        pieces = [f"{path.stem}-{k}.vtu" for k in range(self.comm.size)]
        with together(self.comm):
            write_vtu(path.with_name(pieces[rank]), self._own_grid, arrays, self._own_cell_data)
            if rank == 0:
                write_pvtu(path, pieces, arrays, self._own_cell_data)
        return path.with_name(pieces[rank])


def _each[T: (Reconstruction, Simulation)](result: T) -> dict[str, T]:
    """The components by name. A single field is u."""
    return result.components or {"u": result}


def _prefixed(name: str, count: int, arrays: Fields) -> Fields:
    """A component's arrays under their names in a VTK file, where a single field has no prefix."""
    return {f"{name}_{key}" if count > 1 else key: array for key, array in arrays.items()}


def _parts(names: Collection[str], columns: np.ndarray) -> Fields:
    """The VTK arrays of some components, each of which has a column."""
    arrays: Fields = {}
    for name, u in zip(names, columns.T, strict=True):
        arrays |= _prefixed(name, len(names), complex_parts(u))
    return arrays


def write_reconstruction(
    draft: Path,
    result: Reconstruction,
    truth: Field | Mapping[str, Field] | None,
    frames: int,
    more: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write every file of a reconstruction, and return its summary."""
    began = perf_counter()
    comm = result.domain.comm
    each = _each(result)
    truths = {} if truth is None else truth
    if not isinstance(truths, Mapping):
        truths = {"u": truths}
    if not set(truths) <= set(each):
        raise InputError(f"truth must be given by component: for some of {list(each)}.")
    store = draft / "result.npz"
    on_root(comm, lambda: archive.create(store, summary.version_of(result)))
    # The first component's arrays lie at the top of the archive, as a single field's do.
    prefixes = {name: f"components/{name}/" if k else "" for k, name in enumerate(each)}
    errors = {name: _errors(own, truths.get(name)) for name, own in each.items()}

    def keep(prefix: str, arrays: dict[str, Any]) -> None:
        on_root(comm, lambda: archive.append(store, arrays, prefix))

    def write_initial(file: str, section: str, gatherer: _Gatherer) -> None:
        keep(section, gatherer.stored)
        arrays: Fields = {}
        for name, own in each.items():
            u, std = (own.plain, own.std) if section == "plain/" else (own.initial, own._sharp_std)
            values = gatherer.values(u)
            spread = {} if std is None else {"std": np.abs(gatherer.values(std))}
            keep(prefixes[name] + section, {"values": values} | spread)
            shown = complex_parts(values) | spread
            if (exact := truths.get(name)) is not None:
                turn = 1.0 if own.phase_known else best_phase(own.initial, exact)
                shown |= on_root(comm, partial(_against, exact, turn, gatherer.grid, values)) or {}
                if own.phase_known and file == "initial.vtu":
                    errors[name]["peaks"] = from_root(comm, partial(_peaks, shown))
            arrays |= _prefixed(name, len(each), shown)
        potential, points = result._potential, gatherer.grid.points
        gatherer.write(draft / file, lambda: arrays | (potential.at(points) if potential else {}))

    coarse = _Gatherer(result.plain.function_space, result.domain)
    if result.initial is result.plain:
        write_initial("initial.vtu", "plain/", coarse)
    else:
        write_initial("initial-plain.vtu", "plain/", coarse)
        fine = _Gatherer(result.initial.function_space, result.domain)
        write_initial("initial.vtu", "sharp/", fine)
    keep("curves/", result._curves)
    if result._potential is not None:
        keep("potential/", asdict(result._potential))
    if result._clock is not None:
        keep("", {"clock": result._clock})
    for name, own in each.items():
        prefix, evolution = prefixes[name], own._evolution
        if isinstance(evolution, Waves):
            keep(f"{prefix}waves/", arrays_of_waves(evolution))
        else:
            keep(prefix, {"basis": astuple(evolution.basis)})
            for first in range(0, evolution.basis.size, COLUMNS_AT_ONCE):
                columns = evolution.coefficients[:, first : first + COLUMNS_AT_ONCE]
                keep(f"{prefix}coefficients/", {f"{first:06}": coarse.block(columns)})
        if own._predicted is not None:
            keep(f"{prefix}predicted/", arrays_of(own._predicted))
    times = np.linspace(result.start_time, result.final_time, frames)
    series = (
        {name: own._evolution.at(own._scaled(t)) for name, own in each.items()} for t in times
    )
    coarse.write_series(draft, times, series)
    if result._observations:
        keep("observations/", result._observations)
        on_root(comm, lambda: _write_observations(draft, result._observations))

    output = perf_counter() - began
    seconds = result.seconds | {"output": output, "total": result.seconds["total"] + output}
    described: dict[str, Any] = summary.of_reconstruction(result) | {"seconds": seconds}
    for name, own_errors in errors.items():
        home = described["components"][name] if result.components else described
        home.update(own_errors)
    return summary.write(comm, draft, described | (more or {}))


def _errors(result: Reconstruction, truth: Field | None) -> dict[str, Any]:
    if truth is None:
        return {}
    error = partial(relative_error, truth=truth, up_to_phase=not result.phase_known)
    if result.initial is result.plain:
        return {"error": error(result.initial)}
    return {"error": error(result.initial), "plain_error": error(result.plain)}


def write_readings(draft: Path, data: Mapping[str, Sequence[Measurements]], comm: Comm) -> None:
    for name, file in ownership.readings_files(draft, data).items():
        write_measurements(file, data[name][0], comm)


def write_simulation(
    draft: Path,
    simulation: Simulation,
    data: Mapping[str, Sequence[Measurements]],
    more: dict[str, Any],
) -> dict[str, Any]:
    """Write every file of a simulation with these readings, and return its summary."""
    domain = simulation.domain
    each = _each(simulation)
    gatherer = _Gatherer(simulation.fields[0].function_space, domain)
    write_readings(draft, data, domain.comm)
    initial = np.stack([gatherer.values(own.fields[0]) for own in each.values()], axis=1)
    gatherer.write(draft / "initial.vtu", partial(_parts, each, initial))
    numbers = range(len(simulation.times))
    series = ({name: owned(own.fields[n]) for name, own in each.items()} for n in numbers)
    gatherer.write_series(draft, simulation.times, series)
    sensors = place_in_space(domain, simulation.measurements.points, simulation.measurements.name)
    seen = observations(domain, sensors, domain.facets_in(None), simulation._conditions)
    on_root(domain.comm, lambda: _write_observations(draft, seen))
    described = summary.of_simulation(simulation) | {"converged": True}
    return summary.write(domain.comm, draft, described | more)


def _against(truth: Field, turn: complex, grid: Grid, values: np.ndarray) -> Fields:
    """The truth, turned to the result's overall phase where that is arbitrary, and the error."""
    exact = turn * np.broadcast_to(truth(grid.points.T), values.shape).astype(complex)
    return {"true_real": exact.real, "true_imag": exact.imag, "error": np.abs(values - exact)}


def _peaks(arrays: Fields) -> dict[str, list[float]]:
    """The largest real and imaginary parts, which are what the paper reports."""
    return {
        "found": [float(arrays[name].max()) for name in ("real", "imag")],
        "true": [float(arrays[name].max()) for name in ("true_real", "true_imag")],
    }


def _write_observations(draft: Path, seen: dict[str, np.ndarray]) -> None:
    nodes, sensors = seen["facets"], seen["sensors"]
    cells = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    facets = Grid(CellType[seen["kind"].item()], seen["order"].item(), nodes.reshape(-1, 3), cells)
    cell_data = {"observed": seen["observed"].astype("u1")}
    if "conditions" in seen:
        cell_data["condition"] = seen["conditions"].astype("u1")
    write_vtu(draft / "wall.vtu", facets, {}, cell_data)
    points = Grid(CellType.point, 1, sensors, np.arange(len(sensors))[:, None])
    write_vtu(draft / "sensors.vtu", points, {})
