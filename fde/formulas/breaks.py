"""Where a formula is not smooth."""

import math
from collections.abc import Iterable

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas.algebra import linear
from fde.formulas.numeric import vectorized
from fde.formulas.switching import switch_levels
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged

_SCAN_POINTS = 20_001
_SCAN_REACH = 1e4  # how far an endless range is scanned
_HALVINGS = 60  # of a bracket, which is then at rounding


def breaks(
    exprs: sp.Basic | Iterable[sp.Basic], variable: sp.Symbol, lower: float = 0.0, upper: float = math.inf
) -> Array:
    """The values of ``variable`` strictly between the bounds at which some expression may not be smooth.

    Bind the parameters first: a switch that holds any other name is passed over. Linear switches are
    solved exactly, and others by a scan for changes of sign.
    """
    every: dict[sp.Expr, set[float]] = {}
    for expr in [exprs] if isinstance(exprs, sp.Basic) else exprs:
        for g, levels in switch_levels(expr):
            every.setdefault(g, set()).update(levels)
    points: list[float] = []
    for g, values in every.items():
        if g.free_symbols != {variable} or g.has(AppliedUndef):
            continue
        line = linear(g, variable)
        if line and line.slope != 0:
            points.extend((np.array(list(values)) - float(line.offset)) / float(line.slope))
        else:
            points.extend(x for level in values for x in _zeros(g - level, variable, lower, upper))
    return merged([x for x in points if lower < x < upper])


def _zeros(g: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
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
    for _ in range(_HALVINGS if i.size else 0):
        middle = (left + right) / 2
        same = (function(middle) > 0) == positive[i]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right[right - lower > 1e-14 * (x[i + 1] - x[i])] if i.size else right
