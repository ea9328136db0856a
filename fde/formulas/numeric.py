"""Expressions as NumPy functions."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning, ModelError
from fde.formulas.algebra import linear
from fde.formulas.external import External
from fde.formulas.functions import BY_CLASS
from fde.formulas.switching import switches
from fde.numerics.adapt import integrate_rows
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import spans

Vectorized = Callable[..., NDArray[Any]]
_Node = Callable[[Sequence[Any]], Any]

_RTOL = 1e-12  # of an integral inside a formula
_DOUBTFUL = 1e-9  # a relative error in one that is worth a warning

# Python's operators and logic. The functions are in `functions.BUILTINS`.
_OPERATORS: dict[Any, Callable[..., Any]] = {
    sp.Pow: np.power,
    sp.re: np.real,
    sp.im: np.imag,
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
    sp.And: np.logical_and,
    sp.Or: np.logical_or,
    sp.Xor: np.logical_xor,
}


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
    if expr.func in BY_CLASS and (definition := BY_CLASS[expr.func].definition):
        return _build(definition(*expr.args), slots, what)
    parts = [
        _build(arg, slots, what) for arg in (expr.arguments if isinstance(expr, External) else expr.args)
    ]
    if expr.func in _FOLDS:
        fold = _FOLDS[expr.func]
        return lambda values: reduce(fold, [part(values) for part in parts])
    function = function_of(expr, what)
    return lambda values: function(*[part(values) for part in parts])


def function_of(node: sp.Basic, what: str = "formula") -> Callable[..., Any]:
    """The function of arrays that one node applies to its arguments."""
    if isinstance(node, External):
        return node.function
    function = BY_CLASS[node.func].numeric if node.func in BY_CLASS else _OPERATORS.get(node.func)
    if function is None:
        raise ModelError(f"{what}: cannot evaluate {node.func.__name__}; give this rate as a Python function")
    if isinstance(function, str):
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, function)
    return function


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
    """A definite integral of known functions, by one quadrature for all the points. If it diverges, NaN."""
    *inner, (variable, *limits) = expr.limits
    body = sp.Integral(expr.function, *inner) if inner else expr.function
    count = max(slots.values(), default=-1) + 1
    integrand = _build(body, {**slots, variable: count}, what)
    lines = (linear(g, variable) for g in switches(body) if g.free_symbols <= expr.free_symbols | {variable})
    corners = [line.root for line in lines if line and line.slope != 0]
    marks = [_build(mark, slots, what) for mark in (*limits, *corners)]

    def at(values: Sequence[Any]) -> Array:
        arrays = np.broadcast_arrays(*(mark(values) for mark in marks), *values)
        columns = np.array(arrays, float).reshape(len(arrays), -1)
        (start, end, *cuts), known = columns[: len(marks)], columns[len(marks) :]
        lower, upper = np.sort([start, end], axis=0)

        def over(low: Array, high: Array, sign: int) -> Array:
            def function(s: Array, row: Index) -> Array:
                return integrand([*known[:, row], sign * s]) + np.zeros(s.shape)

            found = integrate_rows(function, spans(low, high, *(sign * cut[:, None] for cut in cuts)), _RTOL)
            if (np.isfinite(found.value) & (found.error > _DOUBTFUL * found.size)).any():
                warnings.warn(
                    f"{what}: {expr} could not be computed accurately", AccuracyWarning, stacklevel=2
                )
            return found.value

        if np.isinf(lower).any():  # an endless range runs upwards, so the part below zero is mirrored
            middle = np.clip(0.0, lower, upper)
            total = over(-middle, -lower, -1) + over(middle, upper, 1)
        else:
            total = over(lower, upper, 1)
        return (np.sign(end - start) * total).reshape(arrays[0].shape)

    return at
