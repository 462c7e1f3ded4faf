"""The keys of a case file and their types. docs/reference.md says what each means."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nls_fem.case.expressions import Expression
from nls_fem.case.syntax import read_toml
from nls_fem.errors import InputError
from nls_fem.io.versions import require_known


def _no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _formula(variables: str) -> Callable[[object], Expression]:
    def parse(value: object) -> Expression:
        if not isinstance(_no_flag(value), str | int | float):
            raise ValueError("must be a number, or an expression in quotes")
        return Expression(str(value), variables)

    return parse


type Number = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
type Positive = Annotated[Number, Field(gt=0)]
type Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1)]
type Seed = Annotated[int, BeforeValidator(_no_flag), Field(ge=0, lt=2**32)]
type Degree = Annotated[Count, Field(le=4)]
type Steady = Annotated[Expression, BeforeValidator(_formula("xyz"))]
type Timed = Annotated[Expression, BeforeValidator(_formula("xyzt"))]
type Names = Annotated[list[str], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
_WORD = BeforeValidator(lambda v: v.strip().lower() if isinstance(v, str) else v)


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", arbitrary_types_allowed=True, coerce_numbers_to_str=True
    )


class MeshTable(Table):
    file: str
    size: Positive | None = None
    degree: Degree | None = None
    scale: Positive = 1.0


class EquationTable(Table):
    p: Annotated[Number, Field(gt=1)]
    q: Timed = Expression("1")
    potential: Steady = Expression("0")
    dispersion: Number = 1.0
    start_time: Number | None = None
    final_time: Number | None = None


class InitialTable(Table):
    u0: Steady


class SimulateTable(Table):
    scheme: Annotated[Literal["splitting", "semi-implicit-euler"], _WORD] = "splitting"
    time_step: Positive | None = None
    size: Positive | None = None
    degree: Degree | None = None
    noise: Annotated[Number, Field(ge=0)] = 0.0
    seed: Seed = 0


class DataTable(Table):
    file: Annotated[Names, Field(min_length=1)] | None = None
    boundary: Names | None = None


class MethodTable(Table):
    solver: Annotated[Literal["carleman", "pinn"], _WORD] = "carleman"
    cutoff: Count | None = None
    carrier: Number | None = None
    growth: Number | None = None
    epsilon: Number | None = None
    max_iterations: Count | None = None
    tolerance: Positive | None = None
    acceleration: Annotated[Literal["auto", "none"], _WORD] | None = None
    prior: Annotated[Literal["none", "edges"], _WORD] | None = None
    checks: bool | None = None
    std: bool | None = None
    std_draws: Count | None = None
    factorisation: Annotated[Literal["auto", "mumps"], _WORD] | None = None
    ranks_per_factor: Count | None = None


class CarlemanTable(Table):
    lam: Positive | None = Field(None, alias="lambda")
    beta: Positive | None = None
    x0: (
        Annotated[list[Number], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] | None
    ) = None


class PinnTable(Table):
    layers: Count | None = None
    width: Count | None = None
    epochs: Count | None = None
    learning_rate: Positive | None = None
    weights: tuple[Positive, Positive, Positive] | None = None
    batches: tuple[Count, Count, Count] | None = None
    seed: Seed | None = None


class OutputTable(Table):
    frames: Annotated[Count, Field(ge=2, le=9999)] = 41
    checkpoint_seconds: Annotated[Number, Field(ge=0)] = 30.0


class Settings(Table):
    format_version: int = 1
    title: str = ""
    mesh: MeshTable
    equation: EquationTable
    initial: InitialTable | None = None
    simulate: SimulateTable = SimulateTable()
    data: DataTable = DataTable()
    method: MethodTable = MethodTable()
    carleman: CarlemanTable = CarlemanTable.model_validate({})
    pinn: PinnTable = PinnTable()
    output: OutputTable = OutputTable()
    petsc: dict[str, bool | int | float | str] = {}


TABLES: dict[str, type[Table]] = {
    kind.__name__.removesuffix("Table").lower(): kind
    for kind in Table.__subclasses__()
    if kind is not Settings
}


def keys_of(table: type[Table]) -> list[str]:
    return [field.alias or name for name, field in table.model_fields.items()]


def read_settings(path: Path) -> Settings:
    """Validate a case file, and report all its mistakes together."""
    tables = read_toml(path)
    require_known(tables.get("format_version", 1), path)
    try:
        return Settings.model_validate(tables)
    except ValidationError as failure:
        faults = dict.fromkeys(_describe(error) for error in failure.errors())
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults)) from None


def _describe(error: Mapping[str, Any]) -> str:
    table, *rest = map(str, error["loc"])
    place = f"[{table}] {rest[0]}" if rest else f"[{table}]"
    if error["type"] == "missing":
        return f"{place} is missing." if len(rest) < 2 else f"{place} has too few values."
    if error["type"] == "extra_forbidden":
        key, known = (rest[0], keys_of(TABLES[table])) if rest else (table, keys_of(Settings))
        homes = [name for name, kind in TABLES.items() if key in keys_of(kind)]
        close = difflib.get_close_matches(key, known, 1)
        hint = f"Did you mean {close[0]}?" if close else f"Known here: {', '.join(known)}."
        return f"{place if rest else key} is unknown. " + (
            f"It belongs in [{homes[0]}]." if homes else hint
        )
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}" + "." * (
            not str(error["ctx"]["error"]).endswith("?")
        )
    demand = error["msg"].replace("Input should", "must").split(", unable")[0]
    return f"{place} {demand}, not {str(error['input'])[:60]}."
