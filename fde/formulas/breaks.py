"""Where a formula is not smooth."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning, ModelError
from fde.formulas.algebra import linear
from fde.formulas.bounds import Bounds
from fde.formulas.callables.survey import Survey
from fde.formulas.external import External
from fde.formulas.numeric import vectorized
from fde.formulas.switching import searched_nodes, switch_levels
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import merged

_PARTS = 16  # into which an open cell is cut
_FINEST = 1e-22  # of the whole range; this ends the search beside zero
_ROUNDING = 1e-15
_MOST_OPEN = 200_000  # cells with no change of sign at their ends, in one round
_HALVINGS = 75  # enough to take any cell to `_FINEST`
_MOST_CROSSINGS = 1_000_000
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
        for g, found in _surveys(expr, variable, lower, upper):
            every.setdefault(g, set()).update(found.breaks.tolist())
    return merged([], *(_reached(g, levels, variable, lower, upper) for g, levels in every.items()))


def sampled_features(
    exprs: sp.Basic | Iterable[sp.Basic], variable: sp.Symbol, lower: float, upper: float
) -> Array:
    """Points that, with the `breaks`, show the narrow smooth peaks found in Python functions."""
    every = [exprs] if isinstance(exprs, sp.Basic) else exprs
    surveys = (pair for expr in every for pair in _surveys(expr, variable, lower, upper))
    return merged([], *(_reached(g, found.peaks.tolist(), variable, lower, upper) for g, found in surveys))


def _surveys(
    expr: sp.Basic, variable: sp.Symbol, lower: float, upper: float
) -> Iterator[tuple[sp.Expr, Survey]]:
    """Each argument of a Python function that follows the variable, searched over the values it takes."""
    for node in searched_nodes(expr):
        for i, g in enumerate(node.arguments):
            if not _follows(g, variable):
                continue
            low, high = -math.inf, math.inf
            if math.isfinite(upper - lower):
                edges = np.linspace(lower, upper, _PARTS**2 + 1)
                bounds = Bounds(variable, edges[:-1], edges[1:])(g)
                low, high = float(np.fmin.reduce(bounds.low)), float(np.fmax.reduce(bounds.high))
            yield g, node.function.between(i, low, high)


def _follows(g: sp.Expr, variable: sp.Symbol) -> bool:
    return g.free_symbols == {variable} and not g.has(AppliedUndef)


def _reached(g: sp.Expr, levels: Iterable[float], variable: sp.Symbol, lower: float, upper: float) -> Array:
    """The points strictly between the bounds at which ``g`` passes any of the levels."""
    values = tuple(sorted(levels))
    if not (values and _follows(g, variable)):
        return np.empty(0)
    line = linear(g, variable)
    if line and line.slope != 0:
        points = (np.array(values) - float(line.offset)) / float(line.slope)
    else:
        points = zeros(g, variable, lower, upper, values)
    return points[(lower < points) & (points < upper)]


@lru_cache(maxsize=256)
def zeros(
    g: sp.Expr, variable: sp.Symbol, lower: float, upper: float, levels: tuple[float, ...] = (0.0,)
) -> Array:
    """Every point at which ``g`` passes one of the rising ``levels``, however close together two may lie.

    Each cell whose bounds leave that open is cut again, down to rounding.
    """
    function, edges = vectorized(g, [variable]), _first_edges(g, variable, lower, upper)
    left, right, found = edges[:-1], edges[1:], [np.empty((2, 0))]
    finest, passed = _FINEST * (edges[-1] - edges[0]), np.array(levels).searchsorted
    slope = None if switch_levels(g) or g.has(External, sp.Integral) else g.diff(variable)
    while left.size:
        bounds, before, after = Bounds(variable, left, right), function(left), function(right)
        low, high = bounds(g)
        flips = (passed(before) != passed(after)) & ~np.isnan(before) & ~np.isnan(after)
        noise = _ROUNDING * _magnitude(g, variable, left)
        open_ = flips | ((passed(low) < passed(high)) & (high - low > noise))
        open_ &= right - left > _PARTS * np.spacing(np.maximum(np.abs(left), np.abs(right))) + finest
        # Where both ends are at a level but for the rounding of large terms, a closer look finds only more.
        open_ &= ~((np.abs(after - before) < noise) & (passed(before - noise) < passed(before + noise)))
        if slope is not None:  # a monotone function crosses each level once at most
            monotone = (bounds(slope).least > 0) & np.isfinite(high - low)
            open_ &= ~(monotone & (np.abs(passed(after) - passed(before)) <= 1))
        if np.count_nonzero(flips) > _MOST_CROSSINGS:
            raise ModelError(
                f"{g} changes sign over {_MOST_CROSSINGS:,} times; solve a shorter span at a time"
            )
        if np.count_nonzero(open_ & ~flips) > _MOST_OPEN:
            message = f"cannot tell everywhere whether {g} changes sign, so a very short switch may be missed"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            open_ &= flips
        found.append(np.array([left, right])[:, flips & ~open_])
        cuts = np.linspace(left[open_], right[open_], _PARTS + 1)
        left, right = cuts[:-1].ravel(), cuts[1:].ravel()
    points = _bisected(lambda x: passed(function(x)), *np.hstack(found))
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


def _bisected(side: Callable[[Array], Index], left: Array, right: Array) -> Array:
    """In each cell, the first point that is no longer on the ``side`` of its left end."""
    first = side(left)
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        if ((middle == left) | (middle == right)).all():
            break
        same = side(middle) == first
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
