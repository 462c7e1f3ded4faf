"""What a case reads, and digests of all that a checkpoint or a result depends on. Collective."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.case.case import Case, given
from nls_fem.case.schema import OF_DATA
from nls_fem.geometry.recipe import companions
from nls_fem.instrument.frames import Frames
from nls_fem.instrument.measurements import Measurements
from nls_fem.io.checkpoint import OTHER_FILES, READINGS
from nls_fem.io.containers import linked_files
from nls_fem.io.ordering import matching
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.parallel import from_root
from nls_fem.settings.method import SETTINGS

type Identity = dict[str, str]
"""A digest for each part, under the name by which a message calls it."""

type Readings = Mapping[str, Sequence[Measurements]]

_AS_TEXT = ("q", "potential", "loss")  # in a digest, also where they are numbers
_FREE_ON_RESUME = [name for name, setting in SETTINGS.items() if setting.metadata["resumable"]]
_OF_A_RESULT = ("mesh", "equation", "initial", "data", "method", "carleman", "pinn", "output")


def inputs(case: Case, data_files: Iterable[Path] = ()) -> list[Path]:
    """Every file that the case names, and those that these name in turn. For one rank."""
    names = [case.settings.mesh.file]
    images = []
    for _, table in case.sets:
        names += [table.mask, *(table.file or ())]
        images += [*(table.frames or ()), *(table.dark or ()), *(table.flat or ())]
    files = [case.path, *data_files, *(case.file(name) for name in names if name)]
    files += _coefficient_files(case) + _geometry_parts(case) + _sensor_tables(case)
    for pattern in case.patterns(images):
        with suppress(InputError):  # whatever reads them says that there are none
            files += matching(pattern)
    return files + [linked for file in files for linked in linked_files(file)]


def of_checkpoint(case: Case, *tables: str, data: Readings | None = None) -> Identity:
    """It leaves out the settings that may change on the way, such as the tolerance."""
    return from_root(case.comm, lambda: _identity(case, tables, _FREE_ON_RESUME, data))


def of_result(case: Case, data: Readings, first: Readings) -> Identity:
    """The settings of a series are chosen for its `first` shot."""

    def find() -> Identity:
        identity = _identity(case, _OF_A_RESULT, (), data)
        identity["[petsc]"] = _of_values(case.settings.petsc)
        identity["the first shot's data"] = _of_arrays(_readings(first))
        return identity

    return from_root(case.comm, find)


def _identity(
    case: Case, tables: Iterable[str], free: Iterable[str], data: Readings | None
) -> Identity:
    settings = case.settings
    geometry = case.file(settings.mesh.file).read_bytes() if settings.mesh.file else b""
    identity = {"the geometry": hashlib.sha256(geometry).hexdigest()}
    for name in ("mesh", "equation", *tables):
        # Defaults are left out, so that a key added by a later release changes nothing.
        table = getattr(settings, name)
        values = given(table, "file", *free) if table else {}
        identity[f"[{name}]"] = _of_values({k: _as_stored(k, v) for k, v in values.items()})
    for number, table in enumerate(settings.sets, 1):
        identity[f"[[data]] number {number}"] = _of_values(given(table, "file"))
    for name, table in settings.components.items():
        identity[f"[components.{name}]"] = _of_values(given(table, "file"))
    if case.guesses and "initial" not in tables:
        identity["the guess"] = _of_values(list(map(repr, case.guesses.values())))
    if settings.parameters:
        identity["[parameters]"] = _of_values(settings.parameters)
    coefficients = _coefficient_files(case)
    linked = [other for file in coefficients for other in linked_files(file)]
    if others := coefficients + _geometry_parts(case) + linked:
        identity[OTHER_FILES] = _of_files(others)
    if data is None:
        kind = [settings.data.quantity, settings.data.part, _of_files(_sensor_tables(case))]
    else:
        identity["the data"] = _of_arrays(_readings(data))
        kind = []
        for own in itertools.chain(*data.values()):
            kind += [own.quantity, own.part, _of_arrays([getattr(own, "saturated", None)])]
    return identity | {READINGS: _of_values(kind)}


def _as_stored(key: str, value: Any) -> Any:
    """A value in the form that the first release gave it, so that its checkpoints still match."""
    if key in _AS_TEXT and isinstance(value, int | float):
        return str(value)
    return float(value) if key == "dispersion" and isinstance(value, int) else value


def _coefficient_files(case: Case) -> list[Path]:
    def files_in(stated: Any) -> list[Path]:
        if isinstance(stated, dict | list):
            parts = stated.values() if isinstance(stated, dict) else stated
            return [file for part in parts for file in files_in(part)]
        return [stated] if isinstance(stated, Path) else []

    tables = [case.settings.equation, *case.settings.components.values()]
    return files_in([case.located(given(table, *OF_DATA)) for table in tables])


def _geometry_parts(case: Case) -> list[Path]:
    name = case.settings.mesh.file
    return companions(case.file(name)) if name else []


def _sensor_tables(case: Case) -> list[Path]:
    names = [case.settings.simulate.sensors, *(table.sensors for _, table in case.sets)]
    return [case.file(name) for name in names if isinstance(name, str)]


def _readings(data: Readings) -> Iterator[np.ndarray | None]:
    for own in itertools.chain(*data.values()):
        if isinstance(own, Frames) and own.are_images:
            yield from (own.x, own.y, own.times, own.stack)
        else:
            yield from (own.points, own.times, own.flux, own.sigma, own.wall_values)


def _of_values(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _of_files(files: Iterable[Path]) -> str:
    digests = (hashlib.sha256(file.read_bytes()).digest() for file in files if file.is_file())
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _of_arrays(arrays: Iterable[np.ndarray | None]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if array is not None:
            digest.update(np.ascontiguousarray(array))
    return digest.hexdigest()
