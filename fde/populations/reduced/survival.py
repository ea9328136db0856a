"""Survival as a constant hazard on each interval of age, times a shape that holds whatever is left.

`populations.survival` rewrites whole formulas for the numerical routes, with any hazard that is smooth.
Here the hazard must be constant between breaks, coefficients may be symbols, and the shape must be a sum of
terms c*a**k*exp(r*a), or the equations would not close.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from fde.equations.reduce.exponentials import ExpPolynomial, add, expand, neat, probe
from fde.equations.reduce.pieces import SymbolicMesh, written
from fde.errors import NotReducible
from fde.formulas import AGE
from fde.formulas.algebra import MAX_DEGREE
from fde.populations.structure import ONE, ZERO, Compartment

# Past these sizes of a formula, sympy's polynomial algebra can take minutes.
_MOST_OPERATIONS, _MOST_SYMBOLS, _HIGHEST_POWER = 30, 7, 12


class Decline(NamedTuple):
    """Survival is ``shape * exp(-integral of level)`` on the first ``reach`` intervals, and then zero."""

    levels: list[sp.Expr]
    shapes: list[sp.Expr]
    reach: int


def decline(c: Compartment, mortality: sp.Expr, grid: SymbolicMesh) -> Decline:
    """Split the survival of a compartment whose mortality by age alone is ``mortality``."""
    levels, shapes = [ZERO] * len(grid), [ZERO] * len(grid)
    moved, carried = ZERO, ONE  # the hazard so far moved out of c.survival, and the mortality's shape so far
    for i, (left, right) in enumerate(pairwise(grid.edges)):
        survival = grid.branch(c.survival, i) if grid.points[i] < grid.number(c.max_age) else ZERO
        terms = expand(survival, AGE)
        if not terms:
            return Decline(levels, shapes, i)
        rate, survival = _without_slowest(terms, left)
        level, polynomial = _integrated(grid.branch(mortality, i))
        bend = polynomial / polynomial.xreplace({AGE: left})
        shape, before = neat(survival * sp.exp(moved) * carried) * bend, shapes[i - 1] if i else ONE
        levels[i], shapes[i] = add(level, rate), before if add(shape, -before) == 0 else shape
        if right != sp.oo:
            moved, carried = moved + rate * (right - left), carried * bend.xreplace({AGE: right})
    return Decline(levels, shapes, len(grid))


def _without_slowest(terms: ExpPolynomial, left: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The slowest decay among some terms, if that can be told, and their sum without it from an age on."""
    rates = [term.rate for term in terms]
    comparable = all(x.is_number for x in rates) or len(set(rates)) == 1
    rate = -max(rates, key=lambda x: probe(x).real) if comparable else ZERO
    rest = [(replace(term, rate=add(term.rate, rate)), c * sp.exp(-rate * left)) for term, c in terms.items()]
    return rate, written(rest, AGE)


def _tame(expr: sp.Expr) -> bool:
    """Whether sympy's polynomial algebra is sure to be quick on this."""
    powers = [p for p in expr.atoms(sp.Pow) if p.exp.is_Number]
    degrees = [sp.prod(abs(p.exp) for p in powers if p.base.is_Add), *(abs(p.exp) for p in powers)]
    short = sp.count_ops(expr) < _MOST_OPERATIONS and len(expr.free_symbols) < _MOST_SYMBOLS
    return bool(short and max(degrees) <= _HIGHEST_POWER)


def _integrated(mortality: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The constant m and polynomial Q that make the mortality m - Q'/Q, and survival Q exp(-m a)."""
    if not mortality.has(AGE):
        return mortality, ONE
    if _tame(mortality) and mortality.is_rational_function(AGE):
        top, bottom = mortality.as_numer_denom()
        above, below = sp.Poly(top, AGE), sp.Poly(bottom, AGE)
        bottom = bottom.as_independent(AGE, as_Add=False)[1]
        level = above.LC() / below.LC() if above.degree() == below.degree() else ZERO
        if bottom.has(AGE) and above.degree() <= below.degree():
            ratio = (level - mortality) * bottom / bottom.diff(AGE)
            power = probe(ratio).real
            if 0.5 < power <= MAX_DEGREE and add(ratio, -sp.Integer(round(power))) == 0:
                return neat(level), bottom ** round(power)
    raise NotReducible(f"the survival that {mortality} gives is not a sum of terms c*a**k*exp(r*a)")


def expanded(formula: sp.Expr) -> ExpPolynomial:
    """A formula in age as a sum of terms c*a**k*exp(r*a), after cancelling a denominator if it has one."""
    try:
        return expand(formula, AGE)
    except NotReducible:
        parts = sp.sift(sp.Mul.make_args(formula), lambda x: bool(x.is_rational_function(AGE)))
        fraction = sp.Mul(*parts[True])
        if not _tame(fraction):
            raise
        exact = fraction.xreplace({x: sp.Rational(f"{float(x):.15g}") for x in fraction.atoms(sp.Float)})
        cancelled = sp.cancel(exact)
        if not cancelled.is_polynomial(AGE):
            raise
        return expand(cancelled * sp.Mul(*parts[False]), AGE)
