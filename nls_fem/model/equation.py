"""The nonlinear Schrödinger equation, its coefficients, and the units in which it is solved."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number

import numpy as np
import ufl
from dolfinx import fem

from nls_fem.errors import InputError
from nls_fem.geometry.domain import Domain
from nls_fem.model.nonlinearity import PowerLaw
from nls_fem.runtime.parallel import together

type Field = Callable[[np.ndarray], np.ndarray]
type Coefficient = complex | Callable[..., np.ndarray | complex] | ufl.core.expr.Expr


@dataclass(frozen=True, kw_only=True)
class Equation:
    """i u_t + dispersion Δu − potential u + q |u|^(p−1) u = 0, with u = 0 on the wall.

    `q` and `potential` are real. Each is a number, a function of `x[3, n]`, a UFL expression or a
    `dolfinx.fem.Function`. `q` may also be a function of `(x, t)`, or a UFL expression that
    contains the constant `time`, which the solvers then set.
    """

    p: float = 3.0
    q: Coefficient = 1.0
    potential: Coefficient = 0.0
    dispersion: float = 1.0
    time: fem.Constant | None = None

    def __post_init__(self) -> None:
        if not 1 < self.p < math.inf:
            raise InputError(f"p must be greater than 1, not {self.p}.")
        if not 0 < self.dispersion < math.inf:
            raise InputError(
                f"dispersion must be positive, not {self.dispersion}. For a negative one, "
                "conjugate the data and change the signs of dispersion, potential and q."
            )
        if _takes_time(self.potential):
            raise InputError("The potential must not depend on time; q may.")

    @property
    def varies_in_time(self) -> bool:
        if isinstance(self.q, ufl.core.expr.Expr):
            return self.time is not None
        return _takes_time(self.q)

    @property
    def law(self) -> PowerLaw:
        return PowerLaw(self.p)


def scales_of(domain: Domain, equation: Equation, start: float = 0.0) -> Scales:
    return Scales(domain.length, domain.length**2 / equation.dispersion, start)


def dirichlet_facets(domain: Domain, equation: Equation) -> np.ndarray:
    """The wall's condition: a mask of the facets on which the field vanishes."""
    return domain.facets_in(None)


class Sampler:
    """A coefficient at a space's dofs, ghosts included. Calls are collective."""

    def __init__(
        self, name: str, coefficient: Coefficient, space: fem.FunctionSpace, real: bool = True
    ) -> None:
        self.name, self.coefficient, self.space, self.real = name, coefficient, space, real
        self._x = space.tabulate_dof_coordinates().T.copy()
        self._timed, self._expression = _takes_time(coefficient), None
        if isinstance(coefficient, ufl.core.expr.Expr):
            if any(d != space.mesh.ufl_domain() for d in ufl.domain.extract_domains(coefficient)):
                raise InputError(f"{name} lives on another mesh. Give its mesh as the geometry.")
            dtype = _scalar_type(name, coefficient)
            points = space.element.interpolation_points
            self._expression = fem.Expression(coefficient, points, space.mesh.comm, dtype=dtype)
        elif not (callable(coefficient) or isinstance(coefficient, Number)):
            raise InputError(f"{name} must be a number, a function or a UFL expression.")

    def __call__(self, t: float = 0.0) -> np.ndarray:
        with together(self.space.mesh.comm), np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(t), self._x.shape[1])
            if not np.isfinite(values).all():
                place = self._x[:, ~np.isfinite(values)][:, 0].round(12).tolist()
                raise InputError(f"{self.name} is not finite at {place}.")
            if self.real and np.any(np.abs(values.imag) > 1e-12 * np.abs(values.real)):
                raise InputError(f"{self.name} must be real.")
        return values.real.astype(float) if self.real else values.astype(complex)

    def _evaluate(self, t: float) -> np.ndarray | complex:
        if self._expression is not None:
            function = fem.Function(self.space, dtype=self._expression.dtype)
            function.interpolate(self._expression)
            return function.x.array
        if not callable(self.coefficient):
            return self.coefficient
        return self.coefficient(self._x, t) if self._timed else self.coefficient(self._x)


def _scalar_type(name: str, expression: ufl.core.expr.Expr) -> np.dtype:
    """DOLFINx evaluates an expression in the type of its Functions and Constants."""
    parts = ufl.algorithms.extract_type(expression, (fem.Function, fem.Constant))
    types = {np.dtype(part.dtype) for part in parts} or {np.dtype(complex)}
    if len(types) > 1:
        raise InputError(f"{name} mixes real and complex Functions or Constants. Use one type.")
    return types.pop()


def _takes_time(coefficient: Coefficient) -> bool:
    if isinstance(coefficient, ufl.core.expr.Expr) or not callable(coefficient):
        return False
    signature = inspect.signature(getattr(coefficient, "pyfunc", coefficient))  # of np.vectorize
    named = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(named) > 1 and (named[1].name in ("t", "time") or named[1].default is named[1].empty)


@dataclass(frozen=True)
class Scales:
    """Scaled variables are x / length and (t − start) / time, with time = length² / dispersion."""

    length: float
    time: float
    start: float = 0.0

    def scaled(self, t: np.ndarray | float) -> np.ndarray:
        return (np.asarray(t) - self.start) / self.time

    def clock(self, t: np.ndarray | float) -> np.ndarray:
        return self.start + np.asarray(t) * self.time
