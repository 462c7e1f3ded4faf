"""Turn a coefficient, in any form that a user may state it in, into one that solvers take."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Number
from pkgutil import resolve_name
from typing import Any

import numpy as np

from nls_fem.model.coefficients import ByMaterial, is_function, time_argument
from nls_fem.model.expressions import Expression
from nls_fem.runtime.errors import InputError

GRID_READER = "nls_fem.io.grids:read_grid"  # loaded on use, since it needs the file formats


@dataclass(frozen=True, eq=False)
class Steady:
    """A function of x and t that does not depend on t, as a function of x alone."""

    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.function(x)

    def __repr__(self) -> str:
        return repr(self.function)


def with_grids(name: str, stated: Any) -> Any:
    """A stated coefficient in which each table `{file = ...}` has become its function."""
    if isinstance(stated, Mapping):
        if "file" in stated and not isinstance(stated["file"], Number | Mapping):
            return resolve_name(GRID_READER)(name, **stated)
        if not stated:
            raise InputError(f"{name} is an empty table. Give it a value for each group of cells.")
        return {str(key): with_grids(name, part) for key, part in stated.items()}
    if isinstance(stated, list | tuple) or (isinstance(stated, np.ndarray) and stated.ndim):
        return [with_grids(name, entry) for entry in stated]
    return stated


def evaluated(name: str, stated: Any, parameters: Mapping[str, float], variables: str) -> Any:
    """A number, a function, a UFL expression, a list of those, or any of them by material."""
    if isinstance(stated, Mapping):
        return ByMaterial({k: evaluated(name, v, parameters, variables) for k, v in stated.items()})
    if isinstance(stated, list):
        return [evaluated(name, entry, parameters, variables) for entry in stated]
    if not isinstance(stated, str):
        return stated
    formula = parsed(name, stated, variables, parameters)
    if not formula.variables:
        return formula.of().item()
    return formula if "t" in formula.variables else Steady(formula)


def parsed(
    name: str, text: str, variables: Collection[str], parameters: Mapping[str, float]
) -> Expression:
    try:
        return Expression(text, variables, parameters)
    except InputError as error:
        raise InputError(f"{name}: {error}{'' if str(error).endswith('?') else '.'}") from None


def texts_in(stated: Any) -> list[str]:
    """All the expressions within a stated coefficient."""
    if isinstance(stated, Mapping | list):
        parts = stated.values() if isinstance(stated, Mapping) else stated
        return [text for part in parts for text in texts_in(part)]
    return [stated] if isinstance(stated, str) else []


def mapped(coefficient: Any, change: Callable[[Any], Any]) -> Any:
    """The coefficient whose values are those of another, after a change such as their negation."""
    if isinstance(coefficient, ByMaterial):
        return ByMaterial({key: mapped(part, change) for key, part in coefficient.parts.items()})
    if not is_function(coefficient):
        return change(coefficient)
    if time_argument(coefficient):
        return lambda x, t: change(np.asarray(coefficient(x, t)))
    return lambda x: change(np.asarray(coefficient(x)))
