"""The keys of a case file and their types. docs/reference.md says what each means."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from nls_fem.case.syntax import overridden, read_toml
from nls_fem.io.versions import require_known
from nls_fem.model.expressions import Expression
from nls_fem.runtime.errors import InputError
from nls_fem.settings.method import KINDS, SETTINGS
from nls_fem.settings.values import (
    LISTED,
    Count,
    Degree,
    FlagOrNames,
    Measured,
    Names,
    NonNegative,
    Number,
    Part,
    Positive,
    SchemeName,
    Seed,
    complaint,
    no_flag,
)

SETS = "[data]"  # the key of the tables [[data]], beside the one table [data]


def _stated(value: object) -> object:
    """A number or an expression, or lists or tables of those. `Equation` reads them."""
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _stated(part)
    elif not isinstance(no_flag(value), str | int | float):
        raise ValueError("must be a number, or an expression in quotes")
    return value


type Stated = Annotated[Any, BeforeValidator(_stated)]
type Files = Annotated[Names, Field(min_length=1)]
Times = Annotated[list[Number], Field(min_length=1), LISTED]
# A key whose type has one of these names may be given as an expression without variables.
_NUMERIC_TYPE = re.compile("Number|Positive|NonNegative|Point")


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", arbitrary_types_allowed=True, coerce_numbers_to_str=True
    )


def _table(table: str, **own: Any) -> Any:
    """A table of `Method`'s settings and of its own keys, each a type and a default or `...`."""
    keys: dict[str, Any] = {
        name: (KINDS[name], Field(setting.default, alias=setting.metadata["key"] or None))
        for name, setting in SETTINGS.items()
        if setting.metadata["table"] == table
    }
    return create_model(table, __base__=Table, **(own | keys))


_EQUATION: dict[str, Any] = {
    "p": (Annotated[Number, Field(gt=1)] | None, None),
    "nonlinearity": (str | None, None),
    "q": (Stated, 1.0),
    "potential": (Stated, 0.0),
    "loss": (Stated, 0.0),
    "dispersion": (Stated, 1.0),
    "dispersion_correction": (str | None, None),
    "neumann": (FlagOrNames, False),
    "open": (FlagOrNames, False),
    "periodic": (FlagOrNames, False),
    "robin": (Stated, None),
    "wall_values": (Stated, None),
    "wavelength": (Positive | None, None),
    "paraxial": (bool, True),
    "term": (str | None, None),
}
_DATA: dict[str, Any] = {
    "file": (Files | None, None),
    "quantity": (Measured | None, None),
    "part": (Part | None, None),
    "sensors": (str | None, None),
    "frames": (Files | None, None),
    "pixel": (Positive | tuple[Positive, Positive] | None, None),
    "times": (Times | None, None),
    "centre": (tuple[Number, Number] | None, None),
    "flip": (str, ""),
    "dark": (Files | None, None),
    "flat": (Files | None, None),
    "mask": (str | None, None),
    "amplitude": (Annotated[Positive | str, Field(union_mode="left_to_right")], 1.0),
    "parameters": (dict[str, Number], {}),
    "along": (str, ""),
    "blur": (NonNegative, 0.0),
    "shutter": (NonNegative, 0.0),
}
_INITIAL: dict[str, Any] = dict.fromkeys(
    ("u0", "guess"), (Annotated[str, BeforeValidator(no_flag)] | None, None)
)
TABLES = {
    "mesh": _table(
        "mesh", file=(str | None, None), scale=(Positive, 1.0), slits=(FlagOrNames | None, None)
    ),
    "equation": _table("equation", **_EQUATION),
    "initial": _table("initial", **_INITIAL),
    "simulate": _table(
        "simulate",
        scheme=(SchemeName, "splitting"),
        time_step=(Positive | None, None),
        size=(Positive | None, None),
        degree=(Degree | None, None),
        sensors=(Annotated[Count | str, Field(union_mode="left_to_right")] | None, None),
        times=(Times | None, None),
        noise=(NonNegative, 0.0),
        seed=(Seed, 0),
    ),
    "data": _table("data", **_DATA, component=(str | None, None)),
    **{name: _table(name) for name in ("method", "carleman", "pinn")},
    "output": _table(
        "output",
        frames=(Annotated[Count, Field(ge=2, le=9999)], 41),
        checkpoint_seconds=(NonNegative, 30.0),
    ),
}
DATA = TABLES["data"]
COMPONENT = _table("components", **_EQUATION, **_INITIAL, **_DATA)
OF_EQUATION, OF_DATA = tuple(_EQUATION), tuple(_DATA)
_IF_ABSENT = {"equation": ..., "initial": None}  # any other table then has its defaults
Settings = _table(
    "case",
    format_version=(int, 1),
    title=(str, ""),
    **{name: (table, _IF_ABSENT.get(name, table())) for name, table in TABLES.items()},
    parameters=(dict[str, Stated], {}),
    components=(dict[str, COMPONENT], {}),  # type: ignore[valid-type]
    sets=(list[DATA], Field([], alias=SETS)),  # type: ignore[valid-type]
    petsc=(dict[str, bool | int | float | str], {}),
)


def keys_of(table: type[Table]) -> list[str]:
    return [field.alias or name for name, field in table.model_fields.items()]


def read_settings(path: Path, overrides: Sequence[str] = ()) -> Any:
    """Validate a case file, with overrides such as `equation.q=2`; tell all its mistakes."""
    tables = overridden(read_toml(path), overrides)
    require_known(tables.get("format_version", 1), path)
    if isinstance(tables.get("data"), list):
        tables[SETS] = tables.pop("data")
    if tables.get("components"):
        tables.setdefault("equation", {})
    _evaluate_numbers(tables)
    try:
        return Settings.model_validate(tables)
    except ValidationError as failure:
        # A key that may be of two kinds fails as both, and only its first fault is told.
        faults = dict(map(_place_and_fault, reversed(failure.errors())))
        lines = [f"{path}: {fault}" for fault in reversed(faults.values())]
        raise InputError("\n".join(lines)) from None


def _evaluate_numbers(tables: dict[str, Any]) -> None:
    """Replace, in place, each expression without variables that stands where a number must."""
    parameters: dict[str, float] = {}
    given = tables.get("parameters")
    for name, value in given.items() if isinstance(given, dict) else ():
        parameters[name] = _number(value, parameters)
    components, sets = tables.get("components"), tables.get(SETS)
    every = [(table, tables.get(name)) for name, table in TABLES.items()]
    if isinstance(components, dict):
        every += [(COMPONENT, own) for own in components.values()]
    if isinstance(sets, list):
        every += [(DATA, own) for own in sets]
    for table, values in every:
        if not isinstance(values, dict):
            continue
        for key, field in zip(keys_of(table), table.model_fields.values(), strict=True):
            is_numeric = _NUMERIC_TYPE.search(repr(field.annotation)) and key != "amplitude"
            if key in values and is_numeric:
                values[key] = _number(values[key], parameters)


def _number(value: Any, parameters: dict[str, float]) -> Any:
    """The value of an expression. Anything else stays as it is, for the validation to judge."""
    if isinstance(value, list):
        return [_number(item, parameters) for item in value]
    if isinstance(value, dict):
        return {key: _number(item, parameters) for key, item in value.items()}
    with suppress(InputError, TypeError):
        return Expression(value, "", parameters).of().item() if isinstance(value, str) else value
    return value


def _place_and_fault(error: Mapping[str, Any]) -> tuple[str, str]:
    """The table and key that one of pydantic's errors is about, and a sentence on it."""
    name, *keys = error["loc"]
    if name == "components" and keys:
        heading, table = f"[components.{keys.pop(0)}]", COMPONENT
    elif name == SETS and keys:
        heading, table = f"[[data]] number {keys.pop(0) + 1}:", DATA
    else:
        heading, table = f"[{name}]", TABLES.get(name, Settings)
    place = f"{heading} {keys[0]}" if keys else heading.rstrip(":")
    if error["type"] == "missing":
        return place, f"{place} is missing." if len(keys) < 2 else f"{place} has too few values."
    if error["type"] != "extra_forbidden":
        return place, complaint(place, error)
    key = str(error["loc"][-1])
    known = [other for other in keys_of(table) if other != SETS]
    if homes := [home for home, kind in TABLES.items() if key in keys_of(kind)]:
        hint = f"It belongs in [{homes[0]}]."
    elif close := difflib.get_close_matches(key, known, 1):
        hint = f"Did you mean {close[0]}?"
    else:
        hint = f"Known here: {', '.join(known)}."
    return place, f"{place if keys else key} is unknown. {hint}"
