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
IMAGINARY = 1e-12  # of the real part: a smaller imaginary part is a rounding error


@dataclass(frozen=True, eq=False)
class ByMaterial:
    """A coefficient for each named group of cells."""

    parts: Mapping[str, Any]


def parts_of(coefficient: object) -> list[Any]:
    if isinstance(coefficient, ByMaterial):
        return list(coefficient.parts.values())
    return [coefficient]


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
    wanted: np.ndarray | None = None,
) -> Callable[[float], np.ndarray]:
    """What gives any coefficient at a time, at a space's dofs and their ghosts. Collective.

    `time` is the constant through which a UFL expression learns the time. Outside the mask
    `wanted`, a number or a function gives zeros.
    """
    if isinstance(coefficient, ByMaterial):
        shares = _shares(name, list(coefficient.parts), domain, space)
        parts = []
        for part, share in zip(coefficient.parts.values(), shares, strict=True):
            require_coefficient(name, part)  # so tables do not nest
            parts.append(sampler(name, part, domain, space, real, time, share > 0))
        return lambda t: np.sum(shares * [part(t) for part in parts], axis=0)
    is_ufl = isinstance(coefficient, ufl.core.expr.Expr)
    if is_ufl and isinstance(domain, Extension):
        parents = fem.functionspace(domain.parent.mesh, space.ufl_element())
        on_parent = sampler(name, coefficient, domain.parent, parents, real, time)
        copied = domain.parent_dofs(space, parents)
        owned = parents.dofmap.index_map.size_local
        return lambda t: allgather(domain.comm, on_parent(t)[:owned])[copied]
    require_coefficient(name, coefficient)
    x = space.tabulate_dof_coordinates().T.copy()
    evaluate = _interpolator(name, coefficient, space, time) if is_ufl else in_time(coefficient, x)

    def sample(t: float) -> np.ndarray:
        with together(ranks_of(space.mesh)), np.errstate(all="ignore"):
            values = one_for_each(name, evaluate(t), x.shape[1])
            if wanted is not None and not is_ufl:
                values = np.where(wanted, values, 0)
            if not np.isfinite(values).all():
                place = x[:, ~np.isfinite(values)][:, 0].round(12).tolist()
                cause = getattr(coefficient, "why_undefined", "")
                raise InputError(f"{name} is not finite at {place}. {cause}".strip())
            if real and np.any(np.abs(values.imag) > IMAGINARY * np.abs(values.real)):
                raise InputError(f"{name} must be real.")
        return values.real.astype(float) if real else values.astype(complex)

    return sample


def in_time(coefficient: Any, x: np.ndarray) -> Callable[[float], Any]:
    """A number or a function at the points x[3, n], as a function of the time."""
    if time_argument(coefficient):
        return lambda t: coefficient(x, t)
    return lambda t: coefficient(x) if callable(coefficient) else coefficient


def _interpolator(
    name: str, formula: ufl.core.expr.Expr, space: fem.FunctionSpace, time: fem.Constant | None
) -> Callable[[float], np.ndarray]:
    """A UFL expression at a space's dofs, as a function of the time."""
    if any(own != space.mesh.ufl_domain() for own in ufl.domain.extract_domains(formula)):
        raise InputError(f"{name} lives on another mesh. Give its mesh as the geometry.")
    # DOLFINx evaluates an expression in the type of its Functions and Constants.
    parts = ufl.algorithms.extract_type(formula, (fem.Function, fem.Constant))
    dtype, *others = {np.dtype(part.dtype) for part in parts} or {np.dtype(complex)}
    if others:
        raise InputError(f"{name} mixes real and complex Functions or Constants. Use one type.")
    points = space.element.interpolation_points
    with compiling() as options:
        comm = ranks_of(space.mesh)
        expression = fem.Expression(formula, points, comm, jit_options=options, dtype=dtype)

    def interpolate(t: float) -> np.ndarray:
        if time is not None:
            time.value = t
        function = fem.Function(space, dtype=dtype)
        function.interpolate(expression)
        return function.x.array

    return interpolate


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
