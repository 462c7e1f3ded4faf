"""The settings of a reconstruction. The case file's tables and the summary follow from these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal, get_type_hints

from pydantic import Field

from nls_fem.runtime import advice
from nls_fem.runtime.errors import InputError
from nls_fem.settings.values import (
    DEFAULT,
    GIVEN,
    LISTED,
    OF_INSTRUMENT,
    WORD,
    Choice,
    Count,
    Degree,
    Names,
    NonNegative,
    Number,
    Point,
    Positive,
    Seed,
    Unknown,
    checked,
)


class Unstated(tuple[str, ...]):
    """The default of `unknown`: none, but for images, which have their own."""


def _in(table: str, default: Any = None, *, key: str = "", resumable: bool = False) -> Any:
    """A setting in a case file's table. A `resumable` one does not move a run's fixed point."""
    return field(default=default, metadata={"table": table, "key": key, "resumable": resumable})


@dataclass(frozen=True, kw_only=True)
class Method:
    """Every setting that is None is chosen from the data and the geometry.

    Lengths, times and the carrier are in the case's units. docs/reference.md describes each.
    """

    size: Positive | None = _in("mesh")
    degree: Degree | None = _in("mesh")
    start_time: Number | None = _in("equation")
    final_time: Number | None = _in("equation")
    boundary: Names | None = _in("data")

    solver: Annotated[Literal["carleman", "assembled", "pinn"], WORD] = _in("method", "carleman")
    accuracy: Annotated[Positive, Field(lt=1)] | None = _in("method")
    cutoff: Annotated[Count, Field(le=1000)] | None = _in("method")
    carrier: Number | None = _in("method")
    growth: Number | None = _in("method")
    epsilon: NonNegative | None = _in("method")
    max_iterations: Count = _in("method", 80, resumable=True)
    tolerance: Positive = _in("method", 1e-3, resumable=True)
    acceleration: Annotated[Literal["auto", "none"], WORD] = _in("method", "auto", resumable=True)
    prior: Annotated[Literal["none", "edges"], WORD] = _in("method", "none", resumable=True)
    refine: Annotated[Literal["auto"] | bool, WORD] = _in("method", "auto", resumable=True)
    unknown: Annotated[tuple[Unknown, ...], LISTED] = _in("method", Unstated())
    time_limit: Positive = _in("method", 600.0, resumable=True)
    checks: bool = _in("method", True, resumable=True)
    std: bool = _in("method", False, resumable=True)
    std_draws: Annotated[Count, Field(ge=2, le=10**4)] = _in("method", 16, resumable=True)
    factorisation: Annotated[Literal["auto", "mumps"], WORD] = _in("method", "auto", resumable=True)
    ranks_per_factor: Count | None = _in("method", resumable=True)

    lam: Positive | None = _in("carleman", key="lambda")
    beta: Positive | None = _in("carleman")
    x0: Point | None = _in("carleman")
    weight: str | Callable[..., Any] | None = _in("carleman")  # in a case, an expression
    penalty: Callable[..., Any] | None = _in("carleman")  # from Python only

    # The paper's network. Triples are for the equation, the wall and the flux.
    layers: Count = _in("pinn", 6)
    width: Count = _in("pinn", 256)
    epochs: Count = _in("pinn", 4000, resumable=True)
    learning_rate: Positive = _in("pinn", 1e-3)
    weights: tuple[Positive, Positive, Positive] = _in("pinn", (1.0, 20.0, 20.0))
    batches: tuple[Count, Count, Count] = _in("pinn", (1024, 512, 512))
    seed: Seed = _in("pinn", 0)

    def __post_init__(self) -> None:
        if hasattr(self.prior, "deviation"):
            raise InputError("A prior of your own goes to reconstruct(..., prior=...), not Method.")
        for name, kind in KINDS.items():
            value = getattr(self, name)
            tidy = _unknowns(value) if name == "unknown" else checked(name, kind, value)
            object.__setattr__(self, name, tidy)
        self._require_consistent()

    def _require_consistent(self) -> None:
        if self.unknown and self.solver == "pinn":
            raise InputError(f"{named('solver', 'pinn')} takes no {named('unknown')}.")
        names = [name for name in self.unknown if isinstance(name, str)]
        beyond_first = [name for name in names if name in ("potential", *OF_INSTRUMENT)]
        if beyond_first and self.refine is False:
            raise InputError(
                f"{named('unknown')} has {beyond_first[0]}, which needs the second stage, and "
                f"{named('refine', False)} leaves that out."
            )
        if self.weight is not None and not (self.beta is None and self.x0 is None):
            raise InputError(f"{named('weight')} replaces the paper's, so it takes no beta or x0.")
        if self.penalty is not None:
            if self.refine is True or beyond_first or self.solver == "pinn":
                raise InputError("A penalty is a part of Carleman–Picard's J, and of no other fit.")
            object.__setattr__(self, "refine", False)

    def _allowing(self, usual: float, share: float = 1.0) -> float:
        """The limit on one part of the error: the usual one, or its share of a rougher accuracy."""
        return max(usual, share * (self.accuracy or 0.0))

    def __repr__(self) -> str:
        changed = [name for name, own in SETTINGS.items() if getattr(self, name) != own.default]
        return f"Method({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


def _unknowns(given: Any) -> tuple[Any, ...]:
    """Names, and any of DOLFINx's Constants as they are."""
    if isinstance(given, Unstated):
        return given
    if hasattr(given, "ufl_shape"):
        return (given,)
    if isinstance(given, list | tuple) and any(hasattr(item, "ufl_shape") for item in given):
        return tuple(unknown for item in given for unknown in _unknowns(item))
    return checked("unknown", KINDS["unknown"], given)


KINDS = get_type_hints(Method, include_extras=True)
SETTINGS = {setting.name: setting for setting in fields(Method)}


def stated(method: Method) -> dict[str, Choice]:
    """The settings that have a value and that the solver heeds, under their keys in a case."""
    choices = {}
    for name, setting in SETTINGS.items():
        value = getattr(method, name)
        heeded = setting.metadata["table"] != "pinn" or method.solver == "pinn"
        value = "a function" if callable(value) else value
        if value is not None and heeded:
            choices[setting.metadata["key"] or name] = Choice(
                list(value) if isinstance(value, tuple) else value,
                DEFAULT if value == setting.default else GIVEN,
            )
    return choices


def named(name: str, value: object = None) -> str:
    """A setting, with a value if one is given, as this caller would type it."""
    place = SETTINGS[name].metadata
    return advice.setting("Method", place["table"], name, value, place["key"])
