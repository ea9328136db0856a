"""Where a formula is not smooth."""

import math
import warnings
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning
from fde.formulas.algebra import linear
from fde.formulas.bounds import Bounds
from fde.formulas.external import External
from fde.formulas.numeric import Vectorized, vectorized
from fde.formulas.switching import switch_levels
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged

_PARTS = 16  # into which an open cell is cut
_FINEST = 1e-22  # of the whole range; this ends the search beside zero
_ROUNDING = 1e-15
_MOST_OPEN = 200_000  # cells with no change of sign at their ends, in one round
_REACH = 1e4  # how far an endless range is searched
_SAMPLED = 4_001  # first edges where part of a switch is known only by its values


def breaks(
    exprs: sp.Basic | Iterable[sp.Basic], variable: sp.Symbol, lower: float = 0.0, upper: float = math.inf
) -> Array:
    """The values of ``variable`` strictly between the bounds at which some expression may not be smooth.

    Bind the parameters first: a switch that holds any other name is passed over. Linear switches are
    solved exactly, and others by `zeros`.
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
            points.extend(x for level in values for x in zeros(g - level, variable, lower, upper))
    return merged([x for x in points if lower < x < upper])


@lru_cache(maxsize=256)
def zeros(g: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
    """Every point at which ``g`` becomes positive, or ceases to be, however close together two may lie.

    Each cell whose bounds leave the sign open is cut again, down to rounding.
    """
    function, edges = vectorized(g, [variable]), _first_edges(g, variable, lower, upper)
    left, right, found = edges[:-1], edges[1:], [np.empty(0)]
    finest = _FINEST * (edges[-1] - edges[0])
    while left.size:
        low, high = Bounds(variable, left, right)(g)
        before, after = function(left), function(right)
        flips = ((before > 0) != (after > 0)) & ~np.isnan(before) & ~np.isnan(after)
        wide = right - left > _PARTS * np.spacing(np.maximum(np.abs(left), np.abs(right))) + finest
        # A sign that is open only by the rounding of large terms is no crossing.
        open_ = flips | ((low <= 0) & (high > 0) & (high - low > _ROUNDING * _magnitude(g, variable, left)))
        if np.count_nonzero(open_ & ~flips & wide) > _MOST_OPEN:
            message = f"cannot tell everywhere whether {g} changes sign, so a very short switch may be missed"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            open_ = flips
        found.append(_first_beyond(function, left[flips & ~wide], right[flips & ~wide]))
        cuts = np.linspace(left[open_ & wide], right[open_ & wide], _PARTS + 1)
        left, right = cuts[:-1].ravel(), cuts[1:].ravel()
    points = np.concatenate(found)
    points[np.abs(points) <= 2 * finest] = 0.0
    return np.sort(points)


def _first_edges(g: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
    if math.isfinite(upper - lower):
        x = np.linspace(lower, upper, _SAMPLED if g.has(External, sp.Integral) else _PARTS**2 + 1)
    else:
        centre = lower if math.isfinite(lower) else upper if math.isfinite(upper) else 0.0
        reach = np.sinh(
            np.linspace(-1, 1, _SAMPLED if g.has(External, sp.Integral) else _PARTS**2 + 1)
            * np.arcsinh(_REACH)
        )
        x = np.unique(np.clip(centre + reach, lower, upper))
    return np.union1d(x, breaks(list(g.atoms(External)), variable, x[0], x[-1]))


def _magnitude(g: sp.Expr, variable: sp.Symbol, x: Array) -> Array:
    sizes = sum(np.abs(vectorized(term, [variable])(x)) for term in sp.Add.make_args(g))
    return np.nan_to_num(sizes, posinf=0)


def _first_beyond(function: Vectorized, left: Array, right: Array) -> Array:
    """In cells a few roundings wide, the first point at which the sign is that of the right end."""
    x = np.linspace(left, right, _PARTS + 1)
    changed = (function(x) > 0) == (function(right) > 0)
    return x[changed.argmax(axis=0), np.arange(left.size)]
