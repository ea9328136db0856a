"""Points that show what is narrow in the formulas of a population: pulses, dips and steep steps.

`features` leaves nothing hidden, but also gives points along a plain decay or growth, and every edge in age
costs a route work at every time. Marks are the few among them that a panel's own nodes cannot do without.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas.algebra import linear
from fde.formulas.breaks import breaks, sampled_features
from fde.formulas.external import is_opaque
from fde.formulas.features import features, sudden_terms
from fde.formulas.numeric import vectorized
from fde.formulas.switching import searched_nodes
from fde.formulas.symbols import AGE, DURATION, PARTNER_AGE, TIME
from fde.inputs import Span
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged, middles
from fde.numerics.panels import GAUSS, NODES

_NARROW = 1 / 30  # of a range: one panel's nodes see anything wider
_GENTLE = 100.0  # the most that a plain exponent may change across a range, for nothing in it to be narrow
_MISSED = 1e-9  # a panel that is off by this share of a formula has missed something
_NEGLIGIBLE = 1e-16  # of the largest value so far
_CROSSED_IN = 3  # pieces from one moving mark to the next, for a rule of lower order than a panel's
_FAR = 1e12  # how far an endless range of ages is searched: beyond any life, even in seconds
_AT_A_POLE = 1e-11, 1e-17  # features come this near, as shares of its position and of the range
_AXES = frozenset([AGE, TIME, DURATION, PARTNER_AGE])
_POSITION, _ELSEWHERE = sp.Dummy("position"), sp.Dummy("elsewhere")


def marks(exprs: Iterable[sp.Expr], variable: sp.Symbol, lower: float, upper: float) -> Array:
    """Points between which, with the `breaks`, a panel sees all of the formulas. Most formulas have none.

    Only ``upper`` may be infinite, and only for a density, which dies away.
    """
    every = [expr for expr in dict.fromkeys(exprs) if expr.has(variable)] if lower < upper else []
    terms = dict.fromkeys(term for expr in every for term in sudden_terms(_known(expr), variable, ()))
    peaks = sampled_features(every, variable, lower, upper) if is_opaque(*every) else np.empty(0)
    found = (_of_term(term, variable, float(lower), float(upper)) for term in terms)
    return merged(_if_narrow(peaks, lower, upper), *found)


def landmarks(exprs: Iterable[sp.Expr], variable: sp.Symbol, lower: float, upper: float) -> Array:
    """The `breaks` and the `marks` together."""
    every = list(exprs)
    return merged(breaks(every, variable, lower, upper), marks(every, variable, lower, upper))


def marks_among(exprs: Iterable[sp.Expr], variable: sp.Symbol, edges: Array) -> Array:
    """The `marks` that a mesh with these edges lacks: none, if its own cells are short enough."""
    points = marks(exprs, variable, edges[0], edges[-1])
    cell_widths = np.diff(edges)[edges.searchsorted(points) - 1]
    narrow = np.diff(points) < _NARROW * np.maximum(cell_widths[1:], cell_widths[:-1])
    return points if narrow.any() else np.empty(0)


def moving_marks(exprs: Iterable[sp.Expr], oldest: float, span: Span) -> dict[sp.Expr, Array]:
    """For each sum such as ``a - t`` in which a formula is narrow, the values of it that are marks."""
    found: dict[sp.Expr, Array] = {}
    for expr in dict.fromkeys(exprs):
        for position, along in _in_moving_frames(expr):
            axes = sorted(position.free_symbols, key=str)
            ends = [span if x == TIME else (0.0, min(oldest, _FAR)) for x in axes]
            ranges = [np.linspace(low, high, 33) for low, high in ends]
            values = vectorized(position, axes)(*np.ix_(*ranges))
            values = values[np.isfinite(values)]
            if values.size and (points := marks([along], _POSITION, values.min(), values.max())).size:
                found[position] = merged(found.get(position, []), points)
    return found


def moving_lines(exprs: Iterable[sp.Expr], oldest: float, span: Span) -> list[sp.Expr]:
    """Expressions in age and time that change sign on the `moving_marks`."""
    lines = []
    for position, points in moving_marks(exprs, oldest, span).items():
        if position.diff(AGE) + position.diff(TIME) != 0:  # cohorts cross it, with no control of the error
            points = merged(np.linspace(points[:-1], points[1:], _CROSSED_IN + 1), points)
        lines += [position - x for x in points.tolist()]
    return lines


def oldest_ridge(exprs: Iterable[sp.Expr], top: float, span: Span) -> float:
    """The greatest age that a narrow feature reaches, if it moves along a line. It is at most ``top``."""
    ages = [0.0]
    for position, points in moving_marks(exprs, top, span).items():
        if (line := linear(position, AGE)) and line.slope.is_number:
            offsets = vectorized(line.offset, [TIME])(np.linspace(*span, 33))
            ages.append(((points[:, None] - offsets) / float(line.slope)).max())
    return min(max(ages), top)


def levelled(expr: sp.Expr, oldest: float, span: Span) -> sp.Expr:
    """A formula as it is beside its moving features, which no mesh in age or in time should try to hold."""
    narrow = moving_marks([expr], oldest, span)
    for node in dict.fromkeys(_mixed_sums(expr)) if narrow else ():
        constant, position = node.as_independent(*_AXES, as_Add=True)
        if position in narrow:
            expr = expr.xreplace({node: constant + narrow[position][0]})
    return expr


@lru_cache(maxsize=1024)
def _in_moving_frames(expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each innermost sum of terms in different axes, with the formula as a function of that sum."""
    frames = []
    for node in dict.fromkeys(_mixed_sums(expr)):
        constant, position = node.as_independent(*_AXES, as_Add=True)
        frames.append((position, expr.xreplace({node: _POSITION + constant})))
    return frames


def _mixed_sums(node: sp.Basic, separates: bool = True) -> Iterator[sp.Expr]:
    """A sum at the top of a formula, or of an exponent, ``separates`` into functions of one axis each."""
    if len(node.free_symbols & _AXES) < 2 or isinstance(node, sp.Rel):
        return
    through = isinstance(node, sp.exp) or (separates and not (node.is_Pow or node.is_Function))
    inner = [x for part in node.args for x in _mixed_sums(part, through or isinstance(node, sp.Piecewise))]
    plain = node.is_Add and node.free_symbols <= _AXES and not node.has(AppliedUndef)
    yield from [node] if plain and not (inner or separates) else inner


@lru_cache(maxsize=1024)
def _known(expr: sp.Expr) -> sp.Expr:
    """Without the Python functions, which are searched by samples, and without what `moving_marks` find."""
    without = dict.fromkeys(searched_nodes(expr), sp.S.One) | dict.fromkeys(_mixed_sums(expr), _ELSEWHERE)
    return expr.xreplace(without)


@lru_cache(maxsize=512)
def _of_term(term: sp.Expr, variable: sp.Symbol, lower: float, upper: float) -> Array:
    if _is_gentle(term, variable, upper - lower):
        return np.empty(0)
    top = min(upper, lower + _FAR)
    edges = distinct(breaks(term, variable, lower, upper), lower, top)
    points = _clear_of_poles(features(term, variable, lower, top), edges)
    if not points.size:
        return points
    x = merged(points, middles(merged(points, edges)) if top == upper else middles(points))
    function = vectorized(term, [variable])
    y, first = function(x), edges
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    floor = _NEGLIGIBLE * np.maximum(np.maximum.accumulate(np.abs(y)), _NEGLIGIBLE * np.abs(y).max(initial=0))
    while x.size:
        cell = edges.searchsorted(x) - 1
        left, width = edges[cell], np.diff(edges)[cell]
        nodes = np.nan_to_num(function(left[:, None] + width[:, None] * NODES), posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            off = np.abs((nodes * GAUSS.basis((x - left) / width)).sum(axis=1) - y)
        missed = np.flatnonzero(off > _MISSED * (np.abs(y) + np.median(np.abs(nodes), axis=1)) + floor)
        cells, start, count = np.unique(cell[missed], return_index=True, return_counts=True)
        chosen = missed[start + count // 2]
        edges, still = np.union1d(edges, x[chosen]), np.isin(cell, cells)
        still[chosen] = False
        x, y, floor = x[still], y[still], floor[still]
    return _if_narrow(np.setdiff1d(edges, first), lower, upper)


def _is_gentle(term: sp.Expr, variable: sp.Symbol, length: float) -> bool:
    """Whether a term is one plain exponential, times a polynomial or a table, that no panel can miss."""
    growing, rest = sp.sift(sp.Mul.make_args(term), lambda x: isinstance(x, sp.exp), binary=True)
    line = linear(sp.Add(*(x.exp for x in growing)), variable)
    if not line or sudden_terms(sp.Mul(*rest), variable, ()):
        return False
    return math.isinf(length) or abs(float(line.slope)) * length <= _GENTLE


def _clear_of_poles(points: Array, edges: Array) -> Array:
    """Without the points that close in on a pole at an edge, which every route treats in its own way."""
    if points.size < 2:
        return points
    gaps, kept = np.diff(points), np.ones(points.size, bool)
    spacing = np.maximum(np.append(gaps, 0), np.append(0, gaps))
    near = _AT_A_POLE[0] * np.abs(edges) + _AT_A_POLE[1] * (edges[-1] - edges[0])
    for pole in edges[points.searchsorted(edges - near) < points.searchsorted(edges + near)]:
        kept &= spacing < 0.2 * np.abs(points - pole)
    return points[kept]


def _if_narrow(points: Array, lower: float, upper: float) -> Array:
    if not points.size:
        return points
    if math.isinf(upper):
        widths, length = np.diff(points, prepend=lower), points[-1] - lower
    else:
        widths, length = np.diff(points, prepend=lower, append=upper), upper - lower
    return points if widths.min() < _NARROW * length else np.empty(0)
