"""Breaks that move with time, as in ``Heaviside(a - 2 - t/10)``, which no fixed age mesh can hold."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas import AGE, TIME, as_piecewise, breaks, switches, vectorized
from fde.formulas.algebra import linear
from fde.numerics.arrays import Array

_MOST_TURNS = 16  # of the search for a crossing; the last five are all secants


class MovingBreaks:
    """The curves in age and time at which some rates change branch, and the ``lines`` along narrow ridges."""

    def __init__(self, rates: Sequence[sp.Expr], lines: Sequence[sp.Expr]) -> None:
        self.curves = [*dict.fromkeys(g for rate in rates for g in _moving(rate)), *lines]
        planes = {g: _coefficients(g) for g in self.curves}
        self._straight = np.array([x for x in planes.values() if x]).reshape(-1, 3).T
        self._bent = [g for g in self.curves if not planes[g]]
        self._functions = [vectorized(g, [AGE, TIME]) for g in self._bent]

    def times(self, ages: Array, t_span: tuple[float, float]) -> Array:
        """When a curve passes one of these ages."""
        by_age, by_time, constant = self._straight
        met = [sp.Abs(g.xreplace({AGE: sp.Float(age)}), evaluate=False) for g in self._bent for age in ages]
        found = np.append(breaks(met, TIME, *t_span), -(ages[:, None] * by_age + constant) / by_time)
        return found[(t_span[0] < found) & (found < t_span[1])]

    def ages(self, edges: Array, t: float) -> Array:
        """Where the curves lie at a time. They are looked for between the ``edges``."""
        by_age, by_time, constant = self._straight
        ages = -(by_time * t + constant) / by_age
        found = [ages[(edges[0] <= ages) & (ages <= edges[-1])]]
        for g in self._functions:
            side = g(edges, t) > 0
            (i,) = np.nonzero(side[1:] != side[:-1])
            found.append(_root(partial(_at_time, g, t), edges[i], edges[i + 1]))
        return np.concatenate(found)

    def crossings(self, x: Array, h: Array, start: float) -> Array:
        """The times since ``start`` at which each path meets the curves, in order, or infinity."""
        found = np.full((x.size, len(self.curves)), np.inf)
        born = np.maximum(-x, 0) if self.curves else x
        for column, g in enumerate(self._functions):
            (i,) = np.nonzero((g(x + born, start + born) > 0) != (g(x + h, start + h) > 0))
            found[i, column] = _root(partial(_on_paths, g, x[i], start), born[i], h[i])
        if self._straight.size:
            by_age, by_time, constant = self._straight
            with np.errstate(all="ignore"):  # no cohort meets a line that ages with it
                since = -(x[:, None] * by_age + by_time * start + constant) / (by_age + by_time)
            met = (born[:, None] < since) & (since < h[:, None])
            found[:, len(self._bent) :] = np.where(met, since, np.inf)
        return np.sort(found) if len(self.curves) > 1 else found


def unswitched(rate: sp.Expr) -> sp.Expr:
    """A rate with the branches that a moving curve parts added up: as large and as rough, but smooth."""
    if not _moving(rate):
        return rate
    return as_piecewise(rate).replace(
        lambda node: isinstance(node, sp.Piecewise) and any(_moving(when) for _, when in node.args),
        lambda node: sp.Add(*(value for value, _ in node.args)),
    )


def _coefficients(g: sp.Expr) -> tuple[float, ...]:
    """Those of age, of time and of one, if ``g`` is zero on a slanting straight line."""
    first = linear(g, AGE)
    second = first and linear(first.offset, TIME)
    if first and second and all(x.is_number and x != 0 for x in (first.slope, second.slope)):
        return float(first.slope), float(second.slope), float(second.offset)
    return ()


def _moving(expr: sp.Basic) -> list[sp.Expr]:
    if not (expr.has(AGE) and expr.has(TIME)):
        return []
    return [g for g in switches(expr) if g.free_symbols == {AGE, TIME} and not g.has(AppliedUndef)]


def _at_time(g: Callable[[Array, float], Array], t: float, a: Array) -> Array:
    return g(a, t)


def _on_paths(g: Callable[[Array, Array], Array], x: Array, start: float, since: Array) -> Array:
    return g(x + since, start + since)


def _root(function: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """Secants, which are exact at once for a straight line, and at first a halving after each."""
    if not left.size:
        return left
    low, high = function(left), function(right)
    for turn in range(_MOST_TURNS):
        share = np.nan_to_num(low / (low - high), nan=0.5) if turn % 2 == 0 or turn > 10 else 0.5
        x = left + share * (right - left)
        value = function(x)
        if (np.abs(value) <= 1e-13 * np.abs(high - low)).all():
            break
        same = (value > 0) == (low > 0)
        left, low = np.where(same, x, left), np.where(same, value, low)
        right, high = np.where(same, right, x), np.where(same, high, value)
    return x
