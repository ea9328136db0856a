"""Marks: points between which a known function hides nothing, so that samples in each cell show it all."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas import breaks, features, vectorized
from fde.formulas.bounds import Bounds
from fde.formulas.external import is_opaque
from fde.numerics.adapt import MOST_PANELS, integrate
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged, middles
from fde.numerics.tails import tail_end

_OCTAVES = 2.0 ** np.arange(50)  # a kernel is bounded out to these multiples of the length that samples show
# Marks within the first share of a point's position may show a pole. They are cleared up to the second.
_AT_POLE, _POLE_ROOM = 1e-8, 1e-4
_ROUGHLY = 1e-2  # the accuracy of a mass that only scales a tolerance


@lru_cache(maxsize=256)
def marks(
    exprs: tuple[sp.Expr, ...], variable: sp.Symbol, lower: float, upper: float, max_step: float = math.inf
) -> Array:
    """The `features` of some bound formulas. A Python function is also cut at each ``max_step``."""
    found = [_clear_of_poles(expr, variable, lower, upper) for expr in exprs]
    return merged(even_marks(lower, upper, max_step) if is_opaque(*exprs) else [], *found)


def even_marks(lower: float, upper: float, max_step: float) -> Array:
    """Points strictly between the bounds no further apart than ``max_step``, if that is affordable."""
    return np.linspace(lower, upper, 1 + min(math.ceil((upper - lower) / max_step), MOST_PANELS))[1:-1]


def _clear_of_poles(expr: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
    """The `features`, less those that crowd on a pole: an adaptive rule needs room to close one."""
    points = features(expr, variable, lower, upper)
    if not points.size:
        return points
    edges = distinct(breaks(expr, variable, lower, upper), lower, upper)
    others = [*expr.atoms(AppliedUndef), *expr.free_symbols - {variable}]
    crowded = points.searchsorted(edges + _AT_POLE * abs(edges)) > points.searchsorted(
        edges - _AT_POLE * abs(edges)
    )
    for edge in edges[crowded]:
        with np.errstate(all="ignore"):
            if np.isinf(vectorized(expr, [variable, *others])(edge, *np.ones(len(others)))):
                points = points[abs(points - edge) > _POLE_ROOM * abs(edge)]
    return points


@lru_cache(maxsize=256)
def kernel_end(kernel: sp.Expr, lag: sp.Symbol, lower: float, share: float) -> float:
    """As `tail_end` for a bound formula, with its pulses counted however narrow and far out they are."""
    function, known = vectorized(kernel, [lag]), breaks(kernel, lag, lower)
    sampled = tail_end(function, lower, known, share)
    if math.isinf(sampled):
        return sampled
    edges = lower + (sampled - lower or lower or 1.0) * _OCTAVES
    with np.errstate(all="ignore"):
        bound = Bounds(lag, edges[:-1], edges[1:])(kernel).size * np.diff(edges)
        x = np.append(known, np.linspace(lower, edges[0], 100)[1:])
        seen = np.nan_to_num(np.abs(function(x)) * (x - lower), posinf=0).max()
    (open_,) = np.nonzero(~(bound <= share * seen))
    top = float(edges[open_[-1] + 1 if open_.size else 0])
    points = merged(known, features(kernel, lag, lower, edges[0]))
    if top > edges[0]:
        points = merged(points, features(kernel, lag, edges[0], top))
    return tail_end(function, lower, points, share * dilution(function, points, lower, top))


def dilution(function: Callable[[Array], Array], points: Array, lower: float, upper: float) -> float:
    """How much less a function's peak adds to its integral than its height suggests; one without a spike.

    A tolerance that is a share of the peak must be multiplied by this. ``points`` are its marks and breaks.
    """
    edges = distinct(points, lower, upper)
    if edges.size == 2:
        return 1.0
    with np.errstate(all="ignore"):
        x = middles(edges)
        peak = np.nan_to_num(np.abs(function(x)) * (x - lower), posinf=0).max()
        mass = float(integrate(function, edges, _ROUGHLY).size)
    return mass / peak if 0 < mass < peak else 1.0
