"""Marks: points between which a known function hides nothing, so that samples in each cell show it all."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning
from fde.formulas import External, breaks, features, vectorized
from fde.formulas.bounds import Bounds
from fde.formulas.external import is_opaque
from fde.numerics.adapt import integrate
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged
from fde.numerics.sampling import thorough_fit
from fde.numerics.tails import tail_end

# A Python function is fitted only to see where it needs narrow panels; single precision must pass.
_SURVEY_RTOL = 1e-6
_MOST_SURVEYED = 20_000  # first panels, however small max_step is
_OCTAVES = 2.0 ** np.arange(50)  # a kernel is bounded out to these multiples of the length that samples show
# Marks within the first share of a point's position may show a pole. They are cleared up to the second.
_AT_POLE, _POLE_ROOM = 1e-8, 1e-4
_ROUGHLY = 1e-2  # the accuracy of a mass that only scales a tolerance


@lru_cache(maxsize=256)
def marks(
    exprs: tuple[sp.Expr, ...], variable: sp.Symbol, lower: float, upper: float, max_step: float = math.inf
) -> Array:
    """The `features` of some bound formulas, and those that samples show in their Python functions."""
    found = [_clear_of_poles(expr, variable, lower, upper) for expr in exprs]
    for node in {node for expr in exprs for node in expr.atoms(External)}:
        if is_opaque(node) and node.free_symbols == {variable}:
            function, known = vectorized(node, [variable]), breaks(node, variable, lower, upper)
            found.append(_sampled_marks(function, lower, upper, max_step, str(node), known))
    return merged([], *found)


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


def _sampled_marks(
    function: Callable[[Array], Array],
    lower: float,
    upper: float,
    max_step: float,
    what: str,
    known: ArrayLike = (),
) -> Array:
    """The edges of panels that resolve a function known by its values, and by some ``known`` breaks."""
    count = min(max(math.ceil((upper - lower) / max_step), 1), _MOST_SURVEYED)
    first = distinct(np.append(np.linspace(lower, upper, count + 1), known), lower, upper)
    with np.errstate(all="ignore"):
        curve = thorough_fit(function, first, _SURVEY_RTOL, _SURVEY_RTOL**2)
    if not curve.complete:
        message = (
            f"{what} is too rough between {lower:g} and {upper:g} to find all that it does, "
            "so the tolerance may be missed; give it as a formula or as fde.series"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return curve.edges[1:-1]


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
        x = (edges[1:] + edges[:-1]) / 2
        peak = np.nan_to_num(np.abs(function(x)) * (x - lower), posinf=0).max()
        mass = float(integrate(function, edges, _ROUGHLY).size)
    return mass / peak if 0 < mass < peak else 1.0
