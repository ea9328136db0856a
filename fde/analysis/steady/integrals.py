"""Formulas with integrals of known functions, evaluated at many points at once."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import sympy as sp

from fde.equations.variation import linear, peeled
from fde.formulas import External, switches, vectorized
from fde.formulas.numeric import Vectorized
from fde.numerics.arrays import AnyArray
from fde.numerics.laplace import Transform


def evaluator(expr: sp.Expr, arguments: Sequence[sp.Symbol]) -> Vectorized:
    """Like `vectorized`, with one quadrature for all the points."""
    return vectorized(_numeric(expr), arguments, "equations")


def corners(expr: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    """The values of ``variable`` at which a linear switch of ``expr`` flips. They may hold other names."""
    known = expr.free_symbols | {variable}
    lines = [linear(g, variable) for g in switches(expr) if g.has(variable) and g.free_symbols <= known]
    return [-offset / slope for offset, slope in filter(None, lines) if slope != 0]


def _numeric(expr: sp.Expr) -> sp.Expr:
    if not expr.has(sp.Integral):
        return expr
    if not isinstance(expr, sp.Integral):
        return expr.func(*map(_numeric, expr.args))
    body, (variable, lower, upper) = peeled(expr)
    lower, upper, parts = _numeric(lower), _numeric(upper), []
    for term in sp.Add.make_args(body):
        factor, rest = term.as_independent(variable, as_Add=False)
        if rest == 1:
            parts.append(_numeric(factor) * (upper - lower))
            continue
        names = sorted(rest.free_symbols - {variable}, key=sp.default_sort_key)
        rule = _Quadrature(rest, variable, names)
        parts.append(_numeric(factor) * External.of(rule, "integral", lower, upper, *names))
    return sp.Add(*parts)


@cache
def _rule(level: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The double-exponential rule on (0, 1): nodes, their distances from 1, and weights."""
    t = np.arange(-4.5 * 2**level, 4.5 * 2**level + 1) / 2**level
    x, rest = 1 / (1 + np.exp(-np.pi * np.sinh(t))), 1 / (1 + np.exp(np.pi * np.sinh(t)))
    return x, rest, np.pi * np.cosh(t) * x * rest / 2**level


class _Quadrature:
    """An integral as a function of its limits and of the other names in it."""

    def __init__(self, body: sp.Expr, variable: sp.Symbol, names: Sequence[sp.Symbol]) -> None:
        self.body = evaluator(body, [variable, *names])
        self.corners = [evaluator(corner, names) for corner in corners(body, variable)]
        self.last: tuple[bytes, AnyArray] = (b"", np.empty(0))

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        points = np.array(np.broadcast_arrays(*arguments), float)
        last = self.last
        if last[0] != points.tobytes():  # a kernel's mass stays the same while the state is sought
            last = self.last = points.tobytes(), self._integrals(*points.reshape(len(points), -1))
        return last[1].reshape(points.shape[1:])

    def _integrals(self, lower: AnyArray, upper: AnyArray, *values: AnyArray) -> AnyArray:
        low, high = np.minimum(lower, upper), np.maximum(lower, upper)
        inner = [np.clip(corner(*values), low, high) for corner in self.corners]
        if np.isinf(low).any():
            inner.append(np.clip(0.0, low, high))
        edges = np.sort([low, *inner, high], axis=0)
        pieces = [self._piece(a, b, values) for a, b in pairwise(edges)]
        return np.sign(upper - lower) * np.sum(pieces, axis=0)

    def _piece(self, a: AnyArray, b: AnyArray, values: Sequence[AnyArray]) -> AnyArray:
        result, (todo,) = np.zeros(len(a)), np.nonzero(a != b)
        for level in (4, 6, 8):
            x, rest, weight = _rule(level)
            low, high = a[todo, None], b[todo, None]
            span = high - low
            s = np.where(x < 0.5, low + span * x, high - span * rest)
            s = np.where(np.isinf(high), low + x / rest, np.where(np.isinf(low), high - x / rest, s))
            terms = self.body(s, *(value[todo, None] for value in values))
            terms = terms * np.where(np.isinf(span), weight / rest**2, weight * span)
            outermost = terms[np.arange(len(terms)), -1 - np.isfinite(terms[:, ::-1]).argmax(axis=1)]
            terms[~np.isfinite(terms) & ((s == low) | (s == high) | (np.isinf(span) & (x > 0.99)))] = 0
            total, size = terms.sum(axis=1), np.abs(terms).sum(axis=1)
            diverges = np.isinf(span[:, 0]) & ~(np.abs(outermost) <= 1e-8 * size)
            result[todo] = np.where(diverges, np.nan, total)
            rough = np.abs(total - 2 * terms[:, ::2].sum(axis=1)) > 1e-11 * size
            todo = todo[(rough | ((size == 0) & (level == 4))) & np.isfinite(result[todo])]
            if not todo.size:
                break
        for i in todo:  # a jump or a kink that the formula does not show
            result[i] = self._bisected(a[i], b[i], [value[i] for value in values])
        return result

    def _bisected(self, a: float, b: float, values: Sequence[float]) -> float:
        sign, edges = (-1, [-b, -a]) if np.isinf(a) else (1, [a, b])
        return float(Transform(lambda s: self.body(sign * s, *values), edges)([0.0])[0].real)
