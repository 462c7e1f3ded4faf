"""The kinds of value that a setting may have, alike in Python and in a case file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, TypeAdapter, ValidationError

from nls_fem.runtime.errors import InputError

GIVEN, DEFAULT = "given", "default"


@dataclass(frozen=True)
class Choice:
    """A setting, in the case's units, and why it has its value."""

    value: Any
    reason: str


def no_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


WORD = BeforeValidator(lambda v: v.strip().lower() if isinstance(v, str) else v)
LISTED = BeforeValidator(lambda v: np.ravel(np.array(v, object)).tolist())
type Number = Annotated[float, BeforeValidator(no_flag), Field(allow_inf_nan=False)]
type Positive = Annotated[Number, Field(gt=0, lt=1e100)]
type NonNegative = Annotated[Number, Field(ge=0)]
type Count = Annotated[int, BeforeValidator(no_flag), Field(ge=1, le=10**9)]
type Seed = Annotated[int, BeforeValidator(no_flag), Field(ge=0, lt=2**32)]
type Degree = Annotated[Count, Field(le=4)]
type Point = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), LISTED]
type Names = Annotated[list[Annotated[str, BeforeValidator(str)]], LISTED]
type FlagOrNames = Annotated[StrictBool | Names, Field(union_mode="left_to_right")]
type SchemeName = Annotated[Literal["splitting", "semi-implicit-euler"], WORD]
type Quantity = Annotated[Literal["flux", "field"], WORD]
type Measured = Annotated[Literal["flux", "field", "spectrum"], WORD]  # those that data may be of
type Part = Annotated[Literal["complex", "real", "intensity"], WORD]
type Unknown = Annotated[str, WORD]  # one of BUILT_IN_UNKNOWNS, or the name of a parameter
OF_INSTRUMENT = ("gains", "offsets", "background", "exposure", "drift")
BUILT_IN_UNKNOWNS = ("q", "dispersion", "potential", "loss", *OF_INSTRUMENT)
_adapter = cache(TypeAdapter)


def checked(name: str, kind: Any, value: object) -> Any:
    """The value as that kind, or an `InputError` that names it."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as failure:
        raise InputError(complaint(name, failure.errors()[0])) from None


def require_type(name: str, value: object, kind: type, hint: str = "") -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be {kind.__name__}, not {type(value).__name__}. {hint}".strip()
        )


def complaint(name: str, error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, as a sentence about a setting."""
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
        return f"{name}: {cause}" if cause.endswith("?") else f"{name}: {cause}."
    demand = "must" + error["msg"].split("should", 1)[-1].split(", unable")[0]
    return f"{name} {demand}, not {str(error['input'])[:60]}."
