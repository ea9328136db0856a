"""A stand-in for a number that records what is done to it, and the library functions that it knows."""

import operator
from collections.abc import Callable
from functools import reduce
from numbers import Integral, Real
from typing import Any, NoReturn, Protocol

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from fde.formulas.data import series
from fde.formulas.external import External
from fde.formulas.functions import BY_PYTHON_NAME

_MOST_KNOTS = 300  # of an interpolation that is written out; a longer one becomes a series


def _is_condition(expr: Any) -> bool:
    return isinstance(expr, Boolean) and not isinstance(expr, sp.Expr)


def number(value: Any) -> sp.Expr:
    """A traced or plain value as an expression; a condition counts as 0 or 1."""
    value = value.expr if isinstance(value, Traced) else value
    if isinstance(value, np.ndarray | np.generic):
        return number(value.item())
    if _is_condition(value):
        return sp.Piecewise((1, value), (0, True))
    if isinstance(value, sp.Expr):
        return value
    if not isinstance(value, Real):
        raise TypeError(f"{type(value).__name__} is not a number")
    if isinstance(value, Integral):
        return sp.Integer(int(value))
    return sp.Float(float(value)) if value else sp.S.Zero


def _condition(value: Any) -> Any:
    if isinstance(value, Traced) and _is_condition(value.expr):
        return value.expr
    return sp.Ne(number(value), 0)


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*map(number, args))


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*map(_condition, args))


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return base ** (int(exponent) if exponent.is_Float and float(exponent).is_integer() else exponent)


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> sp.Expr:
    x = number(x) if a_min is None else sp.Max(number(x), number(a_min))
    return x if a_max is None else sp.Min(x, number(a_max))


def _select(conditions: Any, choices: Any, default: Any = 0) -> sp.Expr:
    pieces = zip(map(number, choices), map(_condition, conditions), strict=True)
    return sp.Piecewise(*pieces, (number(default), True))


def _piecewise(x: Any, conditions: Any, choices: Any) -> sp.Expr:
    conditions = conditions if isinstance(conditions, list | tuple) else [conditions]
    values = [choice(x) if callable(choice) else choice for choice in choices]
    return _select(conditions[::-1], values[: len(conditions)][::-1], *values[len(conditions) :])


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> sp.Expr:
    if len(xp) > _MOST_KNOTS:
        data = External.of(series(xp, fp), "interp", number(x))
        before = [] if left is None else [(number(left), number(x) < number(xp[0]))]
        after = [] if right is None else [(number(right), number(x) > number(xp[-1]))]
        return sp.Piecewise(*before, *after, (data, True))
    x, knots, values = number(x), list(map(number, xp)), list(map(number, fp))
    pieces = [(values[0] if left is None else number(left), x < knots[0])]
    for a, b, u, v in zip(knots, knots[1:], values, values[1:], strict=False):
        if b > a:
            pieces.append((u + (v - u) / (b - a) * (x - a), x < b))
    return sp.Piecewise(*pieces, (values[-1] if right is None else number(right), True))


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: builtin.symbolic for name, builtin in BY_PYTHON_NAME.items()},
    **dict.fromkeys(["power", "pow", "float_power"], _power),
    **dict.fromkeys(["positive", "float", "float64"], operator.pos),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "floor_divide": lambda x, y: sp.floor(x / y),
    "square": lambda x: x**2,
    "exp2": lambda x: 2**x,
    "heaviside": lambda x, _: sp.Heaviside(x, 1),
    "less": sp.Lt,
    "less_equal": sp.Le,
    "greater": sp.Gt,
    "greater_equal": sp.Ge,
    "equal": sp.Eq,
    "not_equal": sp.Ne,
}
RULES: dict[str, Callable[..., Any]] = {
    **{name: _numeric(function) for name, function in _ON_NUMBERS.items()},
    **dict.fromkeys(["logical_and", "bitwise_and"], _logical(sp.And)),
    **dict.fromkeys(["logical_or", "bitwise_or"], _logical(sp.Or)),
    **dict.fromkeys(["logical_not", "invert"], _logical(sp.Not)),
    **dict.fromkeys(["array", "asarray"], lambda x, dtype=float: number(x)),
    "where": lambda condition, x, y: _select([condition], [x], y),
    "select": _select,
    "piecewise": _piecewise,
    "interp": _interp,
    "clip": _clip,
    "polyval": lambda p, x: reduce(lambda total, c: total * number(x) + number(c), p, sp.S.Zero),
    "zeros_like": lambda x, dtype=float: sp.S.Zero,
    "ones_like": lambda x, dtype=float: sp.S.One,
    "full_like": lambda x, value, dtype=float: number(value),
}


def _method(name: str, swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Traced", *others: Any) -> "Traced":
        return self.apply(name, *others, self) if swapped else self.apply(name, self, *others)

    return method


class Way(Protocol):
    """One run through a function. It is ``spoilt`` once a symbol was refused, even if the code goes on."""

    spoilt: bool

    def decide(self, condition: Any) -> bool:
        """The answer at an ``if``."""


class Traced:
    """An expression that behaves as a float."""

    def __init__(self, expr: Any, way: Way) -> None:
        self.expr, self.way = expr, way

    def apply(self, name: str, *args: Any, **options: Any) -> "Traced":
        try:
            return Traced(RULES[name](*args, **options), self.way)
        except Exception:
            self.way.spoilt = True
            raise

    def _refuse(self, *_: Any) -> NoReturn:
        self.way.spoilt = True
        raise TypeError("a symbol has no value")

    __float__ = __index__ = __round__ = __trunc__ = __hash__ = _refuse

    def __bool__(self) -> bool:
        return self.way.decide(_condition(self))

    def __call__(self, time: Any) -> "Traced":
        return Traced(sp.Function(self.expr.name)(number(time)), self.way)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any) -> "Traced":
        return self.apply(ufunc.__name__, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> "Traced":
        return self.apply(function.__name__, *args, **options)

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __floordiv__, __rfloordiv__ = _method("floor_divide"), _method("floor_divide", True)
    __mod__, __rmod__ = _method("remainder"), _method("remainder", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __and__ = __rand__ = _method("logical_and")
    __or__ = __ror__ = _method("logical_or")
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __invert__ = _method("logical_not")
    __lt__, __le__ = _method("less"), _method("less_equal")
    __gt__, __ge__ = _method("greater"), _method("greater_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")
