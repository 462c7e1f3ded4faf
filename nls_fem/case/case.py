"""A case file as the library's objects."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nls_fem.case.petsc import require_safe
from nls_fem.case.schema import OF_DATA, OF_EQUATION, Table, read_settings
from nls_fem.geometry.source import Geometry
from nls_fem.instrument.measurements import Measurements
from nls_fem.io.measurements import read_measurements
from nls_fem.io.ownership import READINGS_FILE, readings_files
from nls_fem.model import terms
from nls_fem.model.equation import COEFFICIENTS, Equation, as_system
from nls_fem.model.expressions import Expression
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import Comm, from_root
from nls_fem.settings.method import SETTINGS, Method

CONDITIONS = ("amplitude", "parameters", "along", "blur", "shutter")
_OF_IMAGES = ("pixel", "times", "centre", "flip", "dark", "flat", "mask")
_OF_LAW = {"p", "nonlinearity"}  # either one states the nonlinearity


class Case:
    """The equations, the method and the data that a case file states. Every method is collective.

    Attributes:
        equations: Each component's; that of a single field is under u.
        truths: The initial fields that the case states, likewise.
        guesses: The same for its guesses, as expressions.
        sets: The tables of the data that are fitted together, each with its component.
    """

    def __init__(self, path: Path, comm: Comm, overrides: Sequence[str] = ()) -> None:
        self.path, self.comm = path, comm
        with together(comm):
            self.settings = settings = read_settings(path, overrides)
        with self.blamed():
            self.sets = self._sets()
            with together(comm):
                names = settings.components or ["u"]
                self.equations = as_system({name: self._equation(name) for name in names})
                self.truths = self._initial("u0")
                self.guesses = self._initial("guess")
            require_safe(settings.petsc)
            homes = {k: getattr(settings, s.metadata["table"]) for k, s in SETTINGS.items()}
            if len({str(table.boundary) for table in settings.sets}) > 1:
                raise InputError("[[data]] boundary must be the same in all tables.")
            homes["boundary"] = settings.sets[0] if settings.sets else settings.data
            self.method = Method(**{name: getattr(home, name) for name, home in homes.items()})

    @property
    def is_joint(self) -> bool:
        """Whether the case lists the sets of one fit, and not a series of shots."""
        return bool(self.settings.sets or self.settings.components)

    @property
    def truth(self) -> Expression | dict[str, Expression] | None:
        """That of a single field, or else those of a system by name."""
        if len(self.equations) > 1:
            return self.truths
        return next(iter(self.truths.values()), None)

    def _equation(self, name: str) -> Equation:
        """A component's own keys replace those of [equation]."""
        keys = {k: v for k, v in given(self.settings.equation, *SETTINGS).items() if v is not None}
        heading = "[equation]"
        if table := self.settings.components.get(name):
            heading = f"[components.{name}]"
            own = {k: v for k, v in given(table).items() if k in OF_EQUATION}
            if _OF_LAW & set(own):
                keys = {k: v for k, v in keys.items() if k not in _OF_LAW}
            keys |= own
        if "p" in keys and "nonlinearity" in keys:
            raise InputError(f"{heading} takes p or nonlinearity, not both.")
        equation = Equation(**self.located(keys), parameters=self.settings.parameters)
        if not (_OF_LAW & set(keys) or equation.coefficient("q") == 0):
            alone = " For a term alone, set q = 0." if "term" in keys else ""
            raise InputError(f"{heading} p is missing; or give nonlinearity.{alone}")
        return equation

    def _initial(self, key: str) -> dict[str, Expression]:
        """The expressions that the case gives its components under a key of [initial]."""
        settings = self.settings
        if settings.components and getattr(settings.initial, key, None) is not None:
            raise InputError(f"[initial] {key} belongs in each [components.NAME] of a system.")
        found = {}
        for name, table in (settings.components or {"u": settings.initial}).items():
            if (text := getattr(table, key, None)) is not None:
                heading = f"[components.{name}]" if settings.components else "[initial]"
                parameters = self.equations[name].values
                found[name] = terms.parsed(f"{heading} {key}", text, "xyz", parameters)
                found[name](np.zeros((3, 1)))  # so that a fault shows now, not after the solve
        return found

    def _sets(self) -> list[tuple[str, Any]]:
        """A component's own table takes what it leaves out from [data]."""
        settings = self.settings
        sets = []
        for name, table in settings.components.items():
            own = {k: v for k, v in given(table).items() if k in OF_DATA}
            if table.file or table.frames:
                sets.append((name, settings.data.model_copy(update=own)))
            elif stray := sorted(set(own) - {"quantity", "part"}):
                raise InputError(
                    f"[components.{name}] {stray[0]} belongs to data, but file is missing."
                )
        has_data = settings.data.file or settings.data.frames or not self.is_joint
        for table in [settings.data, *settings.sets] if has_data else settings.sets:
            if settings.components and table.component is None:
                raise InputError(
                    "[data] component is missing: which of the components do they see?"
                )
            sets.append((table.component or "u", table))
        for _, table in sets:
            self._check_data_keys(table)
        return sets

    def located(self, stated: Any) -> Any:
        """Some keys' values, with every file that they name found from the case's folder."""
        if isinstance(stated, list):
            return [self.located(entry) for entry in stated]
        if not isinstance(stated, dict):
            return stated
        located = {key: self.located(value) for key, value in stated.items()}
        if isinstance(stated.get("file"), str):
            located["file"] = self.file(stated["file"])
        return located

    def _check_data_keys(self, data: Any) -> None:
        keys = data.model_fields_set
        if self.is_joint and not (data.frames or len(data.file or ()) == 1):
            raise InputError("Each [[data]] or component with data needs one file, or frames.")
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

    def default_folder(self, command: str) -> Path:
        ending = "simulation" if command == "simulate" else "results"
        return self.file(f"{self.path.stem}-{ending}")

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
        formulas = [
            (key, formula)
            for equation in self.equations.values()
            for key in (*COEFFICIENTS, "term")
            for formula in equation.formulas(key)
        ]
        formulas += [("u0", truth) for truth in self.truths.values()]
        formulas += [("guess", guess) for guess in self.guesses.values()]
        return [
            f"{key} uses {'xyz'[axis]}, which is {corner[axis]:g} all over this domain. "
            "A coordinate along which the wave travels is the time, t."
            for key, formula in formulas
            for axis in range(3)
            if "xyz"[axis] in formula.variables and axis not in axes
        ]

    def read(self, file: Path) -> dict[str, list[Measurements]]:
        """A shot's readings by component. The case file stands for the files that it lists."""
        if self.is_joint and file != self.path:
            raise InputError(
                "A case with [[data]] or components lists its own files, and takes no others."
            )
        data: dict[str, list[Measurements]] = {}
        for name, table in self.sets:
            conditions = {key: getattr(table, key) for key in CONDITIONS}
            data.setdefault(name, []).append(self._read(table, file).taken_with(**conditions))
        if self.is_joint and not data:  # a system whose readings were simulated
            files = readings_files(self.default_folder("simulate"), self.equations)
            return {name: [read_measurements(file, self.comm)] for name, file in files.items()}
        return data

    def _read(self, table: Any, file: Path) -> Measurements:
        if table.frames:
            return self._read_images(table, file)
        if file == self.path:
            file = self.file(table.file[0])
        # Simulated readings bring the positions that they were simulated at.
        is_simulated = file == self.default_folder("simulate") / READINGS_FILE
        sensors = self.file(table.sensors) if table.sensors and not is_simulated else None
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

    def _read_images(self, table: Any, file: Path) -> Measurements:
        from nls_fem.io.images import read_images

        return read_images(
            self.patterns(table.frames) if file == self.path else [file],
            table.pixel,
            table.times,
            self.comm,
            centre=table.centre,
            flip=table.flip,
            dark=table.dark and self.patterns(table.dark),
            flat=table.flat and self.patterns(table.flat),
            mask=table.mask and self.file(table.mask),
        )

    def shot(self) -> tuple[dict[str, terms.Steady], float]:
        """The initial fields and the final time, which a simulation and a design both need."""
        times, final = self.settings.simulate.times, self.settings.equation.final_time
        if not self.truths:
            heading = "[components.NAME]" if self.settings.components else "[initial]"
            raise InputError(f"{heading} u0 is missing, and a simulation starts from it.")
        if final is None and times is None:
            raise InputError("[equation] final_time is missing, and a simulation needs it.")
        tables = [self.settings.data, *self.settings.components.values()]
        if self.settings.sets or any(set(CONDITIONS) & table.model_fields_set for table in tables):
            raise InputError(
                "A simulation makes one plain run: it takes no [[data]], "
                f"nor {', '.join(CONDITIONS)}."
            )
        fields = {name: terms.Steady(truth) for name, truth in self.truths.items()}
        return fields, max(times) if final is None else final

    def data_files(self) -> list[Path]:
        """One for each shot. The case file itself stands for the files that it lists together."""
        if self.settings.data.frames or self.is_joint:
            return [self.path]
        if self.settings.data.file:
            return [self.file(name) for name in self.settings.data.file]
        simulated = self.default_folder("simulate") / READINGS_FILE
        if not from_root(self.comm, simulated.exists):
            raise InputError(f"{self.path}: [data] file is missing, and there is no {simulated}.")
        return [simulated]


def given(table: Table, *without: str) -> dict[str, Any]:
    """The keys of a table that the file sets."""
    return {key: getattr(table, key) for key in sorted(table.model_fields_set - set(without))}
