"""Expressions as NumPy functions."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas.external import External

Vectorized = Callable[..., NDArray[Any]]
_Node = Callable[[Sequence[Any]], Any]

_ONE_TO_ONE: dict[Any, Callable[..., Any]] = {
    **{
        getattr(sp, name): getattr(np, name)
        for name in ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "floor"]
    },
    **{
        getattr(sp, f"a{name}"): getattr(np, f"arc{name}")
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2"]
    },
    sp.cot: lambda x: 1 / np.tan(x),
    sp.Abs: np.abs,
    sp.re: np.real,
    sp.im: np.imag,
    sp.ceiling: np.ceil,
    sp.Mod: np.mod,
    sp.Pow: np.power,
    sp.Heaviside: lambda x, *_: np.heaviside(x, 1.0),
    sp.Lt: np.less,
    sp.Le: np.less_equal,
    sp.Gt: np.greater,
    sp.Ge: np.greater_equal,
    sp.Eq: np.equal,
    sp.Ne: np.not_equal,
    sp.Not: np.logical_not,
    sp.ITE: np.where,
}
_FOLDS: dict[Any, Callable[..., Any]] = {
    sp.Add: np.add,
    sp.Mul: np.multiply,
    sp.Min: np.minimum,
    sp.Max: np.maximum,
    sp.And: np.logical_and,
    sp.Or: np.logical_or,
}
_SPECIAL = {sp.erf: "erf", sp.erfc: "erfc", sp.gamma: "gamma", sp.loggamma: "gammaln"}


def vectorized(expr: sp.Basic, arguments: Sequence[sp.Expr], what: str = "formula") -> Vectorized:
    """A function of arrays, one for each argument, whose result has their broadcast shape.

    An argument may be a symbol or a whole term such as ``P(t - 1)``. No code is generated, so this is
    cheap to call for each new formula. Overflow and invalid operations give inf and NaN without a
    warning: the caller checks.
    """
    return _vectorized(sp.sympify(expr, strict=True), tuple(arguments), what)


@lru_cache(maxsize=2048)
def _vectorized(expr: sp.Basic, arguments: tuple[sp.Expr, ...], what: str) -> Vectorized:
    root = _build(expr, {argument: i for i, argument in enumerate(arguments)}, what)

    bare = expr in arguments  # then the result must be a copy

    def function(*values: Any) -> NDArray[Any]:
        arrays = [_inexact(value) for value in values]
        with np.errstate(all="ignore"):
            result = _inexact(root(arrays))
        shapes = {array.shape for array in arrays}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        return (result if result.shape == shape and not bare else np.full(shape, result))[()]

    return function


def _build(expr: sp.Basic, slots: dict[sp.Expr, int], what: str) -> _Node:
    if expr in slots:
        i = slots[expr]
        return lambda values: values[i]
    if expr.is_Symbol or isinstance(expr, AppliedUndef):
        raise ModelError(f"{what}: {expr} has no value; give it in params, or correct its spelling")
    if expr.is_Atom:
        constant = bool(expr) if expr.is_Boolean else _constant(expr)
        return lambda values: constant
    if isinstance(expr, sp.Piecewise):
        pieces = [(_build(value, slots, what), _build(when, slots, what)) for value, when in expr.args]
        return lambda values: _select(pieces, values)
    if isinstance(expr, sp.Integral):
        return _integral(expr, slots, what)
    parts = [
        _build(arg, slots, what) for arg in (expr.arguments if isinstance(expr, External) else expr.args)
    ]
    if expr.func in _FOLDS:
        fold = _FOLDS[expr.func]
        return lambda values: reduce(fold, [part(values) for part in parts])
    if isinstance(expr, External):
        function = expr.function
    elif expr.func in _SPECIAL:
        import scipy.special

        function = getattr(scipy.special, _SPECIAL[expr.func])
    elif expr.func in _ONE_TO_ONE:
        function = _ONE_TO_ONE[expr.func]
    else:
        raise ModelError(f"{what}: cannot evaluate {expr.func.__name__}; give this rate as a Python function")
    return lambda values: function(*[part(values) for part in parts])


def _constant(atom: sp.Basic) -> complex:
    return 1j if atom is sp.I else np.nan if atom is sp.zoo else float(atom)


def _inexact(value: Any) -> NDArray[Any]:
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _select(pieces: list[tuple[_Node, _Node]], values: Sequence[Any]) -> Any:
    result: Any = np.nan
    for value, when in reversed(pieces):
        result = np.where(when(values), value(values), result)
    return result


def _integral(expr: sp.Integral, slots: dict[sp.Expr, int], what: str) -> _Node:
    """A definite integral of known functions, by adaptive quadrature at each point."""
    from scipy.integrate import quad

    variable, *limits = expr.limits[-1]
    inner = sp.Integral(expr.function, *expr.limits[:-1]) if len(expr.limits) > 1 else expr.function
    integrand = _build(inner, {**slots, variable: -1}, what)
    lower, upper = (_build(limit, slots, what) for limit in limits)

    def at(*point: float) -> float:
        return quad(
            lambda s: integrand([*point, s]), lower(point), upper(point), epsabs=0, epsrel=1e-11, limit=500
        )[0]

    return lambda values: np.vectorize(at, otypes=[float])(*values) if len(values) else at()
