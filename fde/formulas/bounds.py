"""Bounds on a formula over intervals of one variable, by interval arithmetic.

The bounds hold up to rounding. They are exact where the variable stands once, and otherwise too wide by an
amount that shrinks with the interval.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from fde.formulas.external import External
from fde.formulas.functions import BY_CLASS, Shape
from fde.formulas.numeric import function_of, vectorized
from fde.numerics.arrays import Array, Mask

_LEAST_GAMMA = 1.4616321449683623  # where Euler's function is least on the positive axis
_SAMPLES = np.linspace(0, 1, 9)[:, None]


class Interval(NamedTuple):
    """Two bounds for each cell. Those of a condition are 0 or 1; NaN means undefined throughout."""

    low: Array
    high: Array

    @property
    def size(self) -> Array:
        """The largest absolute value."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def least(self) -> Array:
        """The smallest absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)


class Bounds:
    """The bounds of expressions in ``variable`` on the cells from ``left`` to ``right``. Call it on each.

    A function known only by its values is bounded by samples, so its own breaks should be among the edges.
    """

    def __init__(self, variable: sp.Symbol, left: Array, right: Array) -> None:
        self.variable, self.cells = variable, Interval(left, right)
        self._known: dict[sp.Basic, Interval] = {variable: self.cells}

    def __call__(self, expr: sp.Basic) -> Interval:
        if expr not in self._known:
            with np.errstate(all="ignore"):
                self._known[expr] = self._of(expr)
        return self._known[expr]

    def _of(self, node: sp.Basic) -> Interval:
        if not node.has(self.variable):
            value = np.full(self.cells.low.shape, vectorized(node, [])())
            return Interval(value, value)
        if isinstance(node, sp.Piecewise):
            return self._branches(node)
        if isinstance(node, Relational):
            return _comparison(node, self(node.lhs - node.rhs))
        if node.func in _OPERATIONS:
            return _OPERATIONS[node.func](*map(self, node.args))
        if node.is_Pow:
            if node.exp.has(self.variable):
                return _rising(np.exp, _product(self(node.exp), _rising(np.log, self(node.base), 0)))
            return _power(self(node.base), float(node.exp))
        builtin = BY_CLASS.get(node.func)
        if builtin and builtin.definition:
            return self(builtin.definition(*node.args))
        if builtin and builtin.shape and not isinstance(node, External):
            return _shaped(builtin.shape, function_of(node), self(node.args[0]), builtin.domain)
        left, right = self.cells
        values = vectorized(node, [self.variable])(left + (right - left) * _SAMPLES)
        return Interval(np.fmin.reduce(values), np.fmax.reduce(values))

    def possible(self, node: sp.Piecewise) -> list[Mask]:
        """For each branch, the cells in which it may be taken."""
        masks, open_so_far = [], np.ones(self.cells.low.shape, bool)
        for _, condition in node.args:
            certain, perhaps = self(condition)
            masks.append(open_so_far & (perhaps > 0))
            open_so_far = open_so_far & ~(certain > 0)
        return masks

    def _branches(self, node: sp.Piecewise) -> Interval:
        low = high = np.full(self.cells.low.shape, np.nan)
        for (value, _), taken in zip(node.args, self.possible(node), strict=True):
            if taken.any():
                low = np.where(taken, np.fmin(low, self(value).low), low)
                high = np.where(taken, np.fmax(high, self(value).high), high)
        return Interval(low, high)


def _comparison(node: Relational, excess: Interval) -> Interval:
    if isinstance(node, sp.Eq | sp.Ne):
        equal = Interval(1.0 * (excess.size == 0), 1.0 * (excess.least == 0))
        return equal if isinstance(node, sp.Eq) else _negation(equal)
    at_ends = function_of(node)(np.array(excess), 0).astype(float)
    return Interval(at_ends.min(axis=0), at_ends.max(axis=0))


def _negation(condition: Interval) -> Interval:
    return Interval(1 - condition.high, 1 - condition.low)


def _each_end(function: Callable[[Array, Array], Array]) -> Callable[..., Interval]:
    """For an operation that rises with each of its arguments."""
    return lambda *parts: Interval(*reduce(function, map(np.array, parts)))


def _sum(*terms: Interval) -> Interval:
    low, high = np.sum(terms, axis=0)
    defined = ~np.isnan(terms).any(axis=(0, 1))  # otherwise a NaN is infinity less infinity
    return Interval(
        np.where(defined & np.isnan(low), -np.inf, low), np.where(defined & np.isnan(high), np.inf, high)
    )


def _product(*factors: Interval) -> Interval:
    def times(x: Interval, y: Interval) -> Interval:
        corners = np.array([x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high])
        corners[np.isnan(corners) & ~np.isnan(x.low) & ~np.isnan(y.low)] = 0  # zero times infinity
        return Interval(corners.min(axis=0), corners.max(axis=0))

    return reduce(times, factors)


def _rising(function: Callable[[Array], Array], x: Interval, start: float = -np.inf) -> Interval:
    """For a function that rises from ``start``, and is undefined below that."""
    return Interval(function(np.where(x.high < start, np.nan, np.maximum(x.low, start))), function(x.high))


def _ordered(first: Array, second: Array) -> Interval:
    return Interval(np.minimum(first, second), np.maximum(first, second))


def _unbounded_where(poles: Mask, elsewhere: Interval) -> Interval:
    return Interval(np.where(poles, -np.inf, elsewhere.low), np.where(poles, np.inf, elsewhere.high))


def _power(base: Interval, exponent: float) -> Interval:
    if not exponent.is_integer():
        return _ordered(*_rising(lambda x: x**exponent, base, 0))
    if exponent % 2 == 0:
        return _ordered(base.least**exponent, base.size**exponent)
    return _unbounded_where(
        (exponent < 0) & (base.least == 0), _ordered(base.low**exponent, base.high**exponent)
    )


def _remainder(x: Interval, period: Interval) -> Interval:
    turns = _rising(np.floor, _product(x, _power(period, -1.0)))
    within = _sum(x, _product(Interval(-turns.high, -turns.low), period))
    wraps = turns.low != turns.high
    return Interval(
        np.where(wraps, np.minimum(period.low, 0), within.low),
        np.where(wraps, np.maximum(period.high, 0), within.high),
    )


def _holds_multiple(x: Interval, first: float, period: float) -> Mask:
    return np.floor((x.high - first) / period) >= (x.low - first) / period


def _shaped(
    shape: Shape, function: Callable[[Array], Array], x: Interval, domain: tuple[float, float]
) -> Interval:
    inside = (x.high >= domain[0]) & (x.low <= domain[1])
    x = Interval(*np.where(inside, np.clip(x, *domain), np.nan))
    ends = _ordered(function(x.low), function(x.high))
    if shape is Shape.EVEN:
        return Interval(function(x.least), function(x.size))
    if shape is Shape.TANGENT:
        return _unbounded_where(_holds_multiple(x, np.pi / 2, np.pi), ends)
    if shape is Shape.GAMMA:
        return _unbounded_where(x.low <= 0, Interval(function(np.clip(_LEAST_GAMMA, *x)), ends.high))
    if shape in (Shape.SINE, Shape.COSINE):
        crest = np.pi / 2 if shape is Shape.SINE else 0.0
        low = np.where(_holds_multiple(x, crest + np.pi, 2 * np.pi), -1, ends.low)
        return Interval(low, np.where(_holds_multiple(x, crest, 2 * np.pi), 1, ends.high))
    return ends


_OPERATIONS: dict[type, Callable[..., Interval]] = {
    sp.Add: _sum,
    sp.Mul: _product,
    sp.Mod: _remainder,
    sp.Min: _each_end(np.minimum),
    sp.Max: _each_end(np.maximum),
    sp.And: _each_end(np.minimum),
    sp.Or: _each_end(np.maximum),
    sp.Not: _negation,
}
