"""Formulas in x, y, z and t. Python's parser reads them, and only this module evaluates them."""

from __future__ import annotations

import ast
import difflib
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import special

from nls_fem.runtime.errors import InputError

LONGEST = 10_000  # characters
DEEPEST = 200  # levels of nesting

type Compiled = Callable[[dict[str, Any]], Any]

_TYPESET = str.maketrans(
    {"^": "**", "π": "pi"} | dict.fromkeys("−–—", "-") | dict.fromkeys("×·", "*")
)
_CONSTANTS = {"pi": np.pi, "e": np.e}
_PLAIN = (
    "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp log log2 log10 "
    "sqrt abs sign floor ceil real imag conj angle"
)
# Each function, and the numbers of arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], range]] = {
    **{name: (getattr(np, name), range(1, 2)) for name in _PLAIN.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), range(1, 2)) for name in ("sin", "cos", "tan")},
    **{name: (getattr(special, name), range(1, 2)) for name in ("erf", "j0", "j1")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, range(2, 3))),
    **dict.fromkeys(("min", "minimum"), (lambda *a: reduce(np.minimum, a), range(2, 100))),
    **dict.fromkeys(("max", "maximum"), (lambda *a: reduce(np.maximum, a), range(2, 100))),
    "hypot": (lambda *a: reduce(np.hypot, a), range(2, 4)),
    "pow": (np.power, range(2, 3)),
    "jv": (special.jv, range(2, 3)),
    "sech": (lambda a: 1 / np.cosh(a), range(1, 2)),
    "heaviside": (lambda a, at_zero=0.5: np.heaviside(a, at_zero), range(1, 3)),
    "where": (np.where, range(3, 4)),
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    **dict.fromkeys((ast.And, ast.BitAnd), np.logical_and),
    **dict.fromkeys((ast.Or, ast.BitOr), np.logical_or),
    **dict.fromkeys((ast.Not, ast.Invert), np.logical_not),
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


RESERVED = {*"xyztskij", *_CONSTANTS, *_FUNCTIONS}  # names that no parameter may have


class Expression:
    """A parsed formula. Comparisons give 0 or 1, and every number is floating-point.

    `variables` are the names that it may use. `parameters` are further ones, with their values.
    """

    def __init__(
        self,
        text: str,
        variables: Collection[str] = "xyzt",
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        self.text = text
        self._allowed = variables
        self._parameters = parameters or {}
        self.variables: set[str] = set()
        self.parameters: set[str] = set()  # those that it uses
        if len(text) > LONGEST:
            raise InputError(f"the expression is too long: more than {LONGEST} characters")
        if not text.isupper() and (capital := re.search(r"\b[TE]\b", text)):
            raise InputError(
                f"{capital[0]} is unknown here; write its value, or {capital[0].lower()}"
            )
        source = " ".join(text.split()).translate(_TYPESET).lower()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise InputError("the expression is nested too deeply") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"cannot read {text[:60]!r}: {error.args[0]}. Write products as 2*x, and the "
                "imaginary unit as 1j"
            ) from None
        self._evaluate = self._compile(tree.body, 0)

    def __repr__(self) -> str:
        return repr(" ".join(self.text.split()))

    def __call__(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        return np.broadcast_to(self.of(x=x[0], y=x[1], z=x[2], t=np.float64(t)), x.shape[1:])

    def of(self, **scope: Any) -> np.ndarray:
        """The value for these values of the variables."""
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(scope)
        except TypeError:
            raise InputError(
                f"{self.text[:60]!r} gives a complex value to a real function."
            ) from None

    def _compile(self, node: ast.expr, depth: int) -> Compiled:
        if depth > DEEPEST:
            raise InputError(f"the expression is nested too deeply: more than {DEEPEST} levels")
        if isinstance(node, ast.Name) and node.id in set(self._allowed):
            self.variables.add(node.id)
            return itemgetter(node.id)
        function, children = self._operation(node)
        parts = [self._compile(child, depth + 1) for child in children]
        if any(not isinstance(part, _Constant) for part in parts):
            return lambda scope: function(*(part(scope) for part in parts))
        try:
            with np.errstate(all="ignore"):
                value = function(*(part({}) for part in parts))
        except (OverflowError, TypeError):
            value = np.nan
        if not np.isfinite(value):
            raise InputError(f"{ast.unparse(node)[:60]} is too large, or undefined")
        return _Constant(value)

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.Constant(value=int() | float() | complex() as number):
                return lambda: np.asarray(number * 1.0)[()], []
            case ast.Name(id=name) if name in self._parameters:
                self.parameters.add(name)
                return lambda: np.float64(self._parameters[name]), []
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda: np.float64(_CONSTANTS[name]), []
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)], [node.left, node.right]
            case ast.UnaryOp(op=op) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)], [node.operand]
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                if not (_is_condition(left) and _is_condition(right)):
                    raise InputError(
                        "& and | join comparisons in brackets, as in (x > 0) & (y > 0)"
                    )
                return lambda a, b: 1.0 * _LOGIC[type(op)](a, b), [left, right]
            case ast.BoolOp(op=op, values=values):
                return lambda *a: 1.0 * reduce(_LOGIC[type(op)], a), values
            case ast.UnaryOp(op=op, operand=operand):
                return lambda a: 1.0 * _LOGIC[type(op)](a), [operand]
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return lambda *a: _chain(ops, a), [node.left, *node.comparators]
            case ast.IfExp():
                return np.where, [node.test, node.body, node.orelse]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if (
                name in _FUNCTIONS
            ):
                function, counts = _FUNCTIONS[name]
                if len(arguments) not in counts:
                    raise InputError(f"{name} takes {counts[0]} argument(s), not {len(arguments)}")
                return function, arguments
            case ast.Name(id=name) | ast.Call(func=ast.Name(id=name), keywords=[]):
                raise InputError(self._unknown(name))
            case ast.Tuple():
                raise InputError("a comma stands outside a function's brackets; write 0.5, not 0,5")
        raise InputError(f"{type(node).__name__} syntax is not allowed in an expression")

    def _unknown(self, name: str) -> str:
        if name in ("i", "j"):
            return f"{name} is unknown; write the imaginary unit as 1j"
        close = difflib.get_close_matches(name, [*_FUNCTIONS, *_CONSTANTS], 1, 0.7)
        if close:
            return f"{name[:40]} is unknown here; did you mean {close[0]}(...)?"
        known = ", ".join([*self._allowed, *self._parameters]) or "none"
        return f"{name[:40]} is unknown here; the variables are {known}"


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, scope: dict[str, Any]) -> Any:
        return self.value


def _is_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or type(getattr(node, "op", None)) in _LOGIC


def _chain(ops: list[ast.cmpop], values: tuple[Any, ...]) -> Any:
    if any(np.iscomplexobj(value) for value in values):
        raise TypeError("complex numbers have no order")
    tests = (_COMPARISONS[type(op)](values[k], values[k + 1]) for k, op in enumerate(ops))
    return 1.0 * reduce(np.logical_and, tests)
