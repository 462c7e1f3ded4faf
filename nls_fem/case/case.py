"""A case file as the library's objects."""

from __future__ import annotations

import glob
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.case.petsc import require_safe
from nls_fem.case.schema import Table, read_settings
from nls_fem.errors import InputError
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.measurements import Measurements
from nls_fem.io.measurements import read_measurements
from nls_fem.model import terms
from nls_fem.model.equation import COEFFICIENTS, Equation
from nls_fem.model.expressions import Expression
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root, on_root
from nls_fem.runtime.text import require_file
from nls_fem.settings.method import SETTINGS, Method

_OF_IMAGES = ("pixel", "times", "centre", "flip", "dark", "flat", "mask")


class Case:
    """Every method is collective."""

    def __init__(self, path: Path, comm: Comm, overrides: Sequence[str] = ()) -> None:
        self.path, self.comm = path, comm
        with together(comm):
            self.settings = settings = read_settings(path, overrides)
        with self.blamed():
            self._check_data_keys()
            with together(comm):
                self.equation, self.truth = self._equation_and_truth()
            require_safe(settings.petsc)
            homes = {k: getattr(settings, s.metadata["table"]) for k, s in SETTINGS.items()}
            self.method = Method(**{name: getattr(home, name) for name, home in homes.items()})

    def _equation_and_truth(self) -> tuple[Equation, Expression | None]:
        table, initial = self.settings.equation, self.settings.initial
        keys = {k: v for k, v in given(table, *SETTINGS).items() if v is not None}
        if "p" in keys and "nonlinearity" in keys:
            raise InputError("[equation] takes p or nonlinearity, not both.")
        equation = Equation(**self.located(keys), parameters=self.settings.parameters)
        if not ({"p", "nonlinearity"} & set(keys) or equation.coefficient("q") == 0):
            raise InputError("[equation] p is missing; or give nonlinearity.")
        truth = initial and terms.parsed("[initial] u0", initial.u0, "xyz", equation.values)
        if truth is not None:
            truth(np.zeros((3, 1)))  # so that a fault shows now, not after the solve
        return equation, truth

    def located(self, stated: Any) -> Any:
        """Some keys' values, with every file that they name found from the case's folder."""
        if isinstance(stated, list):
            return [self.located(entry) for entry in stated]
        if not isinstance(stated, dict):
            return stated
        return {
            key: self.file(value)
            if key == "file" and isinstance(value, str)
            else self.located(value)
            for key, value in stated.items()
        }

    def _check_data_keys(self) -> None:
        data, keys = self.settings.data, self.settings.data.model_fields_set
        if self.settings.mesh.file is None and not (data.frames or data.file):
            raise InputError("[mesh] file is missing.")
        if not data.frames:
            if stray := [key for key in _OF_IMAGES if key in keys]:
                raise InputError(
                    f"[data] {stray[0]} belongs to images, but [data] frames is missing."
                )
        elif stray := [key for key in ("file", "sensors") if key in keys]:
            raise InputError(f"[data] takes frames or {stray[0]}, not both.")
        elif missing := [key for key in ("pixel", "times") if key not in keys]:
            raise InputError(f"[data] {missing[0]} is missing, and images need it.")
        elif (data.quantity or "field", data.part or "intensity") != ("field", "intensity"):
            raise InputError("[data] frames are images of the field's intensity, and nothing else.")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the case file in errors that name no file."""
        try:
            yield
        except InputError as error:
            if re.match(r"[^:\n]*\.[A-Za-z]\w*(, line \d+)?: ", str(error)):
                raise
            raise InputError(f"{self.path}: {error}") from None

    def file(self, name: str) -> Path:
        return self.path.parent / Path(name).expanduser()

    def require(self, file: Path) -> None:
        on_root(self.comm, lambda: require_file(file))

    def default_folder(self, command: str) -> Path:
        return self.file(f"{self.path.stem}-{'simulation' if command == 'simulate' else 'results'}")

    @cached_property
    def geometry(self) -> Geometry:
        mesh = self.settings.mesh
        if mesh.file is None:
            raise InputError(
                "[mesh] file is missing. Only a reconstruction from frames needs none."
            )
        return Geometry(self.file(mesh.file), scale=mesh.scale, comm=self.comm, slits=mesh.slits)

    @property
    def warnings(self) -> list[str]:
        """About coordinates in the expressions that the domain does not vary."""
        meshed = self.settings.mesh.file is not None
        axes = self.geometry.coarse.axes if meshed else (0, 1)
        corner = self.geometry.coarse.bounds[0] if meshed else np.zeros(3)
        formulas = [(key, f) for key in COEFFICIENTS for f in self.equation.formulas(key)]
        formulas += [("u0", self.truth)] if self.truth else []
        return [
            f"{key} uses {'xyz'[axis]}, which is {corner[axis]:g} all over this domain. "
            "A coordinate along which the wave travels is the time, t."
            for key, formula in formulas
            for axis in range(3)
            if "xyz"[axis] in formula.variables and axis not in axes
        ]

    def read(self, file: Path) -> Measurements:
        """A file of readings, taken as `[data]` says."""
        table = self.settings.data
        if table.frames:
            return self._read_images([file] if file != self.path else self.patterns(table.frames))
        # Simulated readings bring the positions that they were simulated at.
        own = table.sensors and file != self.default_folder("simulate") / "flux.npz"
        sensors = self.file(table.sensors) if own else None
        return read_measurements(
            file, self.comm, quantity=table.quantity, part=table.part, sensors=sensors
        )

    def patterns(self, names: Sequence[str]) -> list[Path]:
        """Files or patterns. The name of the case's own folder is never a pattern."""
        folder = Path(glob.escape(str(self.path.parent)))
        return [
            folder / Path(name).expanduser()
            if glob.has_magic(name) and not self.file(name).exists()
            else self.file(name)
            for name in names
        ]

    def _read_images(self, files: Sequence[Path]) -> Measurements:
        from nls_fem.io.images import read_images

        table = self.settings.data
        return read_images(
            files,
            table.pixel,
            table.times,
            self.comm,
            centre=table.centre,
            flip=table.flip,
            dark=table.dark and self.patterns(table.dark),
            flat=table.flat and self.patterns(table.flat),
            mask=table.mask and self.file(table.mask),
        )

    def shot(self) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """The initial field and the final time, which a simulation and a design both need."""
        truth, times = self.truth, self.settings.simulate.times
        final = self.settings.equation.final_time
        if truth is None:
            raise InputError("[initial] u0 is missing, and a simulation starts from it.")
        if final is None and times is None:
            raise InputError("[equation] final_time is missing, and a simulation needs it.")
        return lambda x: truth(x), max(times) if final is None else final

    def data_files(self) -> list[Path]:
        """One for each shot. The case file itself stands for the images that it lists."""
        if self.settings.data.frames:
            return [self.path]
        if self.settings.data.file:
            return [self.file(name) for name in self.settings.data.file]
        simulated = self.default_folder("simulate") / "flux.npz"
        if not from_root(self.comm, simulated.exists):
            raise InputError(f"{self.path}: [data] file is missing, and there is no {simulated}.")
        return [simulated]


def given(table: Table, *without: str) -> dict[str, Any]:
    """The keys of a table that the file sets."""
    return {key: getattr(table, key) for key in sorted(table.model_fields_set - set(without))}
