"""Where a formula is not smooth."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fde.formulas.external import External
from fde.formulas.numeric import vectorized

_SCAN_POINTS = 20_001
_SCAN_REACH = 1e4


def switches(expr: sp.Basic) -> list[sp.Expr]:
    """Expressions that change sign wherever ``expr`` changes branch. They may hold any names."""
    return list(dict.fromkeys(g - level if level else g for g, levels in _levels(expr) for level in levels))


@lru_cache(maxsize=4096)
def _levels(expr: sp.Basic) -> list[tuple[sp.Expr, list[float]]]:
    """Expressions, each with the values at which it changes a branch. A table has many for one argument."""
    found: list[sp.Expr] = []
    tabled: list[tuple[sp.Expr, list[float]]] = []
    for node in sp.preorder_traversal(expr):
        if isinstance(node, Relational):
            found.append(node.lhs - node.rhs)
        elif isinstance(node, sp.Heaviside | sp.Abs | sp.sign):
            found.append(node.args[0])
        elif isinstance(node, sp.Min | sp.Max):
            found += [x - y for i, x in enumerate(node.args) for y in node.args[:i]]
        elif isinstance(node, sp.floor | sp.ceiling):
            found.append(sp.sin(sp.pi * node.args[0]))
        elif isinstance(node, sp.Mod):
            found.append(sp.sin(sp.pi * node.args[0] / node.args[1]))
        elif isinstance(node, External):
            points = ([float(x) for x in each] for each in getattr(node.function, "breaks", ()))
            tabled += zip(node.arguments, points, strict=False)
    return [(g, levels) for g, levels in [*((g, [0.0]) for g in found), *tabled] if not g.is_number]


def breaks(
    exprs: sp.Basic | Iterable[sp.Basic], variable: sp.Symbol, lower: float = 0.0, upper: float = math.inf
) -> NDArray[np.float64]:
    """The values of ``variable`` strictly between the bounds at which some expression may not be smooth.

    Bind the parameters first: a switch that holds any other name is passed over. Linear switches are
    solved exactly, and others by a scan for changes of sign.
    """
    every: dict[sp.Expr, set[float]] = {}
    for expr in [exprs] if isinstance(exprs, sp.Basic) else exprs:
        for g, levels in _levels(expr):
            every.setdefault(g, set()).update(levels)
    points: list[float] = []
    for g, values in every.items():
        if g.free_symbols != {variable} or g.has(AppliedUndef):
            continue
        offset, rest = g.as_independent(variable, as_Add=True)
        slope, core = rest.as_independent(variable, as_Add=False)
        if core == variable:
            points.extend((np.array(list(values)) - float(offset)) / float(slope))
        else:
            points.extend(x for level in values for x in _zeros(g - level, variable, lower, upper))
    inside = np.unique([x for x in points if lower < x < upper])
    return inside[np.diff(inside, prepend=-np.inf) > 1e-13 * np.abs(inside)]


def _zeros(g: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> NDArray[np.float64]:
    function = vectorized(g, [variable])
    if math.isfinite(upper - lower):
        x = np.linspace(lower, upper, _SCAN_POINTS)
    else:
        centre = lower if math.isfinite(lower) else upper if math.isfinite(upper) else 0.0
        reach = np.sinh(np.linspace(-1, 1, 4 * _SCAN_POINTS) * np.arcsinh(_SCAN_REACH))
        x = np.unique(np.clip(centre + reach, lower, upper))
    values = function(x)
    x, positive = x[~np.isnan(values)], values[~np.isnan(values)] > 0
    (i,) = np.nonzero(positive[1:] != positive[:-1])
    left, right = x[i], x[i + 1]
    for _ in range(60 if i.size else 0):
        middle = (left + right) / 2
        same = (function(middle) > 0) == positive[i]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right[right - lower > 1e-14 * (x[i + 1] - x[i])] if i.size else right


def as_piecewise(expr: sp.Expr) -> sp.Expr:
    """Write ``Heaviside``, ``Abs``, ``sign``, ``Min`` and ``Max`` as ``Piecewise``, for real arguments."""

    def extreme(args: tuple[sp.Expr, ...], beats: type) -> sp.Expr:
        pieces = [(x, sp.And(*(beats(x, y) for y in args[i + 1 :]))) for i, x in enumerate(args)]
        return sp.Piecewise(*pieces)

    rules = {
        sp.Heaviside: lambda x, *_: sp.Piecewise((0, x < 0), (1, True)),
        sp.Abs: lambda x: sp.Piecewise((-x, x < 0), (x, True)),
        sp.sign: lambda x: sp.Piecewise((-1, x < 0), (1, x > 0), (0, True)),
        sp.Min: lambda *args: extreme(args, sp.Lt),
        sp.Max: lambda *args: extreme(args, sp.Gt),
    }
    return expr.replace(lambda node: node.func in rules, lambda node: rules[node.func](*node.args))
