"""Coefficients and fields as the solvers take them, and their values at a space's dofs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from nls_fem.geometry.domain import Domain, resolved
from nls_fem.geometry.extension import Extension
from nls_fem.runtime.cache import compiling
from nls_fem.runtime.errors import InputError
from nls_fem.runtime.failure import together
from nls_fem.runtime.parallel import allgather, ranks_of

type Field = Callable[[np.ndarray], np.ndarray]
type Coefficient = complex | Callable[..., np.ndarray | complex] | ufl.core.expr.Expr


@dataclass(frozen=True, eq=False)
class ByMaterial:
    """A coefficient for each named group of cells."""

    parts: Mapping[str, Any]


def parts_of(coefficient: object) -> list[Any]:
    return (
        list(coefficient.parts.values()) if isinstance(coefficient, ByMaterial) else [coefficient]
    )


def varies(coefficient: object) -> bool:
    return not isinstance(coefficient, Number)


def is_there(coefficient: object) -> bool:
    """Whether it is anything but the number 0."""
    return varies(coefficient) or coefficient != 0


def sampler(
    name: str,
    coefficient: Any,
    domain: Domain,
    space: fem.FunctionSpace,
    real: bool = True,
    time: fem.Constant | None = None,
) -> Callable[[float], np.ndarray]:
    """What gives any coefficient at a time, at a space's dofs and their ghosts. Collective."""
    if isinstance(coefficient, ByMaterial):
        shares = _shares(name, list(coefficient.parts), domain, space)
        parts = [
            Sampler(name, part, space, real, time, share > 0)
            if not isinstance(part, ufl.core.expr.Expr)
            else sampler(name, part, domain, space, real, time)
            for part, share in zip(coefficient.parts.values(), shares, strict=True)
        ]
        return lambda t: np.sum(shares * [part(t) for part in parts], axis=0)
    if isinstance(domain, Extension) and isinstance(coefficient, ufl.core.expr.Expr):
        parents = fem.functionspace(domain.parent.mesh, space.ufl_element())
        on_parent = Sampler(name, coefficient, parents, real, time)
        copied = domain.parent_dofs(space, parents)
        owned = parents.dofmap.index_map.size_local
        return lambda t: allgather(domain.comm, on_parent(t)[:owned])[copied]
    return Sampler(name, coefficient, space, real, time)


def _shares(name: str, given: list[str], domain: Domain, space: fem.FunctionSpace) -> np.ndarray:
    """Each material's share of the cells about each dof: materials × local dofs."""
    known = list(domain.materials)
    used = [resolved(key, known, f"{name}: the mesh has no group of cells") for key in given]
    masks = np.array([domain.materials[key] for key in used])
    claims = allgather(domain.comm, masks.sum(0))
    if claims.max() > 1:
        raise InputError(f"{name}: some cells lie in more than one of the groups {used}.")
    if claims.min() < 1:
        left = [key for key in known if key not in used]
        raise InputError(
            f"{name} has no value in {left or 'the cells that are in no group'}. The groups of "
            f"cells are {known}."
        )
    vector = la.vector(space.dofmap.index_map, len(used), dtype=np.float64)
    counts = vector.array.reshape(-1, len(used))
    np.add.at(counts, space.dofmap.list[: masks.shape[1]], masks.T[:, None])
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return counts.T / counts.sum(1)


class Sampler:
    """A coefficient at a space's dofs, ghosts included. Calls are collective.

    `time` is the constant through which a UFL expression learns the time. Outside the mask
    `wanted`, the values are zero.
    """

    def __init__(
        self,
        name: str,
        coefficient: Coefficient,
        space: fem.FunctionSpace,
        real: bool = True,
        time: fem.Constant | None = None,
        wanted: np.ndarray | None = None,
    ) -> None:
        require_coefficient(name, coefficient)
        self._wanted = wanted
        self.name, self.coefficient, self.space, self.real = name, coefficient, space, real
        self._x = space.tabulate_dof_coordinates().T.copy()
        self._time = time
        self._timed = time_argument(coefficient) is not None
        self._expression = None
        if isinstance(coefficient, ufl.core.expr.Expr):
            if any(d != space.mesh.ufl_domain() for d in ufl.domain.extract_domains(coefficient)):
                raise InputError(f"{name} lives on another mesh. Give its mesh as the geometry.")
            dtype = _scalar_type(name, coefficient)
            points = space.element.interpolation_points
            with compiling() as options:
                self._expression = fem.Expression(
                    coefficient, points, ranks_of(space.mesh), jit_options=options, dtype=dtype
                )

    def __call__(self, t: float = 0.0) -> np.ndarray:
        with together(ranks_of(self.space.mesh)), np.errstate(all="ignore"):
            values = one_for_each(self.name, self._evaluate(t), self._x.shape[1])
            if self._wanted is not None:
                values = np.where(self._wanted, values, 0)
            if not np.isfinite(values).all():
                place = self._x[:, ~np.isfinite(values)][:, 0].round(12).tolist()
                cause = getattr(self.coefficient, "why_undefined", "")
                raise InputError(f"{self.name} is not finite at {place}. {cause}".strip())
            if self.real and np.any(np.abs(values.imag) > 1e-12 * np.abs(values.real)):
                raise InputError(f"{self.name} must be real.")
        return values.real.astype(float) if self.real else values.astype(complex)

    def _evaluate(self, t: float) -> np.ndarray | complex:
        if self._expression is not None:
            if self._time is not None:
                self._time.value = t
            function = fem.Function(self.space, dtype=self._expression.dtype)
            function.interpolate(self._expression)
            return function.x.array
        if not callable(self.coefficient):
            return self.coefficient
        return self.coefficient(self._x, t) if self._timed else self.coefficient(self._x)


def one_for_each(name: str, values: object, points: int) -> np.ndarray:
    """What a user's function returned, as a number for each point."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or array.shape not in ((), (1,), (points,)):
        raise InputError(
            f"{name} must give a number for each point of x[3, n], as x[0] + x[1] does, but gave "
            f"{array.dtype} of the shape {array.shape}."
        )
    return np.broadcast_to(array, points)


def real_and_finite(name: str, values: np.ndarray) -> np.ndarray:
    """A coefficient's values as floats, or an error if they cannot be."""
    if not np.isfinite(values).all() or np.any(values.imag):
        raise InputError(f"{name} must be real and finite all over the domain.")
    return values.real.astype(float)


def require_coefficient(name: str, coefficient: object) -> None:
    if not (callable(coefficient) or isinstance(coefficient, Number)):
        raise InputError(
            f"{name} must be a number, a function or a UFL expression, not "
            f"{type(coefficient).__name__}."
        )
    needed = [p.name for p in _positional(coefficient) if p.default is p.empty]
    if is_function(coefficient) and (len(needed) > 2 or (name == "u0" and needed[1:] == ["y"])):
        raise InputError(
            f"{name} must be a function of one array x[3, n], not of ({', '.join(needed)}). "
            "The coordinates are x[0], x[1] and x[2]."
        )


def is_function(coefficient: object) -> bool:
    """Whether a coefficient can be evaluated anywhere, and does not live on a mesh."""
    return callable(coefficient) and not isinstance(coefficient, ufl.core.expr.Expr)


def time_argument(coefficient: object) -> str | None:
    """The name of the argument in which a function will get the time."""
    for second in _positional(coefficient)[1:2]:
        if second.name in ("t", "time") or second.default is second.empty:
            return second.name
    return None


def _positional(coefficient: Any) -> list[inspect.Parameter]:
    if not is_function(coefficient):
        return []
    try:
        signature = inspect.signature(getattr(coefficient, "pyfunc", coefficient))  # np.vectorize's
    except ValueError:  # a compiled function need not have one
        return []
    return [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]


def _scalar_type(name: str, expression: ufl.core.expr.Expr) -> np.dtype:
    """DOLFINx evaluates an expression in the type of its Functions and Constants."""
    parts = ufl.algorithms.extract_type(expression, (fem.Function, fem.Constant))
    types = {np.dtype(part.dtype) for part in parts} or {np.dtype(complex)}
    if len(types) > 1:
        raise InputError(f"{name} mixes real and complex Functions or Constants. Use one type.")
    return types.pop()
