"""Write results for ParaView and for `load_result`. docs/reference.md describes the files."""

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
from nls_fem.discrete.evolution import Evolution, Waves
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
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, on_root, ranks_of, unlimited
from nls_fem.settings.values import checked, require_type

FRAMES = 41
IN_PIECES = 20_000  # nodes from which every rank writes its own piece of each frame
SERIES_VALUES = 600_000  # dofs × frames that a series of waves gets, unless the user asks for more

type Fields = dict[str, np.ndarray]
type Initial = tuple[fem.Function, fem.Function | None]
"""An initial field, and its standard deviation."""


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

    def write(self, path: Path, arrays: Callable[[], dict[str, np.ndarray]]) -> None:
        on_root(self.comm, lambda: write_vtu(path, self.grid, arrays(), self._cell_data))

    def write_series(self, draft: Path, times: np.ndarray, fields: Iterable[Fields]) -> None:
        """Each time has a vector on the owned dofs for each component."""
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
                    values = self.block(np.stack(list(field.values()), axis=1))
                    self.write(path, partial(_parts, field, values))
                # The disk works meanwhile. Only the node that wrote a file can flush it.
                if in_pieces or self.comm.rank == 0:
                    flushes.append(pool.submit(ownership.flush, path))
        with together(self.comm):
            for flush in flushes:
                flush.result()
        on_root(self.comm, lambda: write_pvd(draft / "field.pvd", times.tolist(), names))

    def _write_piece(self, path: Path, field: Fields) -> Path:
        """Write this rank's cells to a file of its own. The first rank also lists all those."""
        nodes, rank = self.nodes, self.comm.rank
        arrays = _parts(
            field, with_ghosts(nodes.space, nodes.values(np.stack(list(field.values()), axis=1)))
        )
        pieces = [f"{path.stem}-{k}.vtu" for k in range(self.comm.size)]
        with together(self.comm):
            write_vtu(path.with_name(pieces[rank]), self._own_grid, arrays, self._own_cell_data)
            if rank == 0:
                write_pvtu(path, pieces, arrays, self._own_cell_data)
        return path.with_name(pieces[rank])


def _each[T: (Reconstruction, Simulation)](result: T) -> dict[str, T]:
    """The components by name. A single field is u."""
    return result.components or {"u": result}


def _prefixed(name: str, count: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A component's arrays under their names in a VTK file, where a single field has no prefix."""
    return {f"{name}_{key}" if count > 1 else key: array for key, array in arrays.items()}


def _parts(names: Collection[str], columns: np.ndarray) -> dict[str, np.ndarray]:
    each = (
        _prefixed(name, len(names), complex_parts(u))
        for name, u in zip(names, columns.T, strict=True)
    )
    return {key: array for arrays in each for key, array in arrays.items()}


class _Store:
    """The archive of a result, under a prefix."""

    def __init__(self, comm: Comm, path: Path, prefix: str = "") -> None:
        self.comm, self.path, self.prefix = comm, path, prefix

    def keep(self, section: str, arrays: dict[str, Any]) -> None:
        named = {self.prefix + section + name: array for name, array in arrays.items()}
        on_root(self.comm, lambda: archive.append(self.path, named))

    def keep_evolution(self, evolution: Evolution, gatherer: _Gatherer) -> None:
        if isinstance(evolution, Waves):
            return self.keep("waves/", arrays_of_waves(evolution))
        self.keep("", {"basis": astuple(evolution.basis)})
        for first in range(0, evolution.basis.size, COLUMNS_AT_ONCE):
            columns = evolution.coefficients[:, first : first + COLUMNS_AT_ONCE]
            self.keep("coefficients/", {f"{first:06}": gatherer.block(columns)})


def write_reconstruction(
    draft: Path,
    result: Reconstruction,
    truth: Field | Mapping[str, Field] | None,
    frames: int,
    more: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Write every file of a reconstruction, and return its summary."""
    began, comm, each = perf_counter(), result.domain.comm, _each(result)
    truths = {} if truth is None else truth if isinstance(truth, Mapping) else {"u": truth}
    if not set(truths) <= set(each):
        raise InputError(f"truth must be given by component: for some of {list(each)}.")
    store = _Store(comm, draft / "result.npz")
    on_root(comm, lambda: archive.create(store.path, version_of(result)))
    stores = [store, *(_Store(comm, store.path, f"components/{name}/") for name in list(each)[1:])]
    errors = {name: _errors(own, truths.get(name)) for name, own in each.items()}
    coarse = _Gatherer(result.plain.function_space, result.domain)

    def write_initial(file: str, section: str, gatherer: _Gatherer, fields: list[Initial]) -> None:
        arrays: dict[str, np.ndarray] = {}
        for (name, own), kept, (u, std) in zip(each.items(), stores, fields, strict=True):
            values, exact = gatherer.values(u), truths.get(name)
            spread = {} if std is None else {"std": np.abs(gatherer.values(std))}
            turn = 1.0 if exact is None or own.phase_known else best_phase(own.initial, exact)
            against = on_root(comm, partial(_against, exact, turn, gatherer.grid, values)) or {}
            arrays |= _prefixed(name, len(each), complex_parts(values) | spread | against)
            if exact is not None and own.phase_known and file == "initial.vtu":
                errors[name]["peaks"] = from_root(
                    comm, partial(_peaks, exact, gatherer.grid, values)
                )
            kept.keep(
                section, (gatherer.stored if kept is store else {}) | {"values": values} | spread
            )
        potential = result._potential
        gatherer.write(
            draft / file, lambda: arrays | (potential.at(gatherer.grid.points) if potential else {})
        )

    sharpened, plain = (
        result.initial is not result.plain,
        [(own.plain, own.std) for own in each.values()],
    )
    write_initial("initial-plain.vtu" if sharpened else "initial.vtu", "plain/", coarse, plain)
    if sharpened:
        fine = _Gatherer(result.initial.function_space, result.domain)
        write_initial(
            "initial.vtu", "sharp/", fine, [(own.initial, own._sharp_std) for own in each.values()]
        )
    store.keep("curves/", result._curves)
    if result._potential is not None:
        store.keep("potential/", asdict(result._potential))
    if result._clock is not None:
        store.keep("", {"clock": result._clock})
    for own, kept in zip(each.values(), stores, strict=True):
        kept.keep_evolution(own._evolution, coarse)
        if own._predicted is not None:
            kept.keep("predicted/", arrays_of(own._predicted))
    times = np.linspace(result.start_time, result.final_time, frames)
    series = (
        {name: own._evolution.at(own._scaled(t)) for name, own in each.items()} for t in times
    )
    coarse.write_series(draft, times, series)
    if result._observations:
        store.keep("observations/", result._observations)
        on_root(comm, lambda: _write_observations(draft, result._observations))

    output = perf_counter() - began
    seconds = result.seconds | {"output": output, "total": result.seconds["total"] + output}
    summary: dict[str, Any] = describe_reconstruction(result) | {"seconds": seconds}
    for name, own_errors in errors.items():
        (summary["components"][name] if result.components else summary).update(own_errors)
    return write_summary(comm, draft, summary | (more or {}))


def _errors(result: Reconstruction, truth: Field | None) -> dict[str, Any]:
    if truth is None:
        return {}
    fields = {"error": result.initial}
    if result.initial is not result.plain:
        fields["plain_error"] = result.plain
    return {
        k: relative_error(u, truth, up_to_phase=not result.phase_known) for k, u in fields.items()
    }


def readings_files(folder: Path, data: Collection[str]) -> dict[str, Path]:
    """Where the simulated readings of some components go."""
    return {
        name: folder / (ownership.readings_file(name) if len(data) > 1 else "flux.npz")
        for name in data
    }


def write_readings(draft: Path, data: Mapping[str, Sequence[Measurements]], comm: Comm) -> None:
    for name, file in readings_files(draft, data).items():
        write_measurements(file, data[name][0], comm)


def write_simulation(
    draft: Path,
    simulation: Simulation,
    data: Mapping[str, Sequence[Measurements]],
    more: dict[str, Any],
) -> dict[str, Any]:
    """Write every file of a simulation with these readings, and return its summary."""
    domain, each, first = simulation.domain, _each(simulation), simulation.measurements
    gatherer = _Gatherer(simulation.fields[0].function_space, simulation.domain)
    write_readings(draft, data, domain.comm)
    initial = np.stack([gatherer.values(own.fields[0]) for own in each.values()], axis=1)
    gatherer.write(draft / "initial.vtu", partial(_parts, each, initial))
    numbers = range(len(simulation.times))
    series = ({name: owned(own.fields[n]) for name, own in each.items()} for n in numbers)
    gatherer.write_series(draft, simulation.times, series)
    sensors = place_in_space(domain, first.points, first.name)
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
