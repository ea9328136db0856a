"""Questions about the shape of an expression: is it linear, and is it a sum of products of separate factors?

Each is answered by one walk within fixed limits, so that no input can keep sympy busy.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from fde.errors import NotReducible

MAX_DEGREE = 100
MAX_TERMS = 1_000

Product = tuple[sp.Expr, ...]
Kind = Callable[[sp.Basic], int | None]


def outermost(expr: sp.Basic, *classes: type) -> list[sp.Expr]:
    """The nodes of these classes that lie inside no other such node."""
    if isinstance(expr, classes):
        return [expr]
    return list(dict.fromkeys(node for arg in expr.args for node in outermost(arg, *classes)))


class Line(NamedTuple):
    """``slope * x + offset``."""

    slope: sp.Expr
    offset: sp.Expr

    @property
    def root(self) -> sp.Expr:
        """Where it is zero."""
        return -self.offset / self.slope

    def at(self, x: sp.Expr) -> sp.Expr:
        """The value. At an infinite point, a slope of unknown sign counts as positive."""
        if x.is_infinite:
            return -x if self.slope.is_negative else x
        return self.slope * x + self.offset


def linear(expr: sp.Expr, x: sp.Expr) -> Line | None:
    """An expression as a line in ``x``, if it is one. The slope of a constant is zero."""
    if not expr.has(x):
        return Line(sp.S.Zero, expr)
    if expr == x:
        return Line(sp.S.One, sp.S.Zero)
    if expr.is_Add:
        lines = [line for term in expr.args if (line := linear(term, x))]
        if len(lines) == len(expr.args):
            return Line(sp.Add(*(line.slope for line in lines)), sp.Add(*(line.offset for line in lines)))
    if expr.is_Mul:
        constant, rest = expr.as_independent(x, as_Add=False)
        if not rest.is_Mul and (line := linear(rest, x)):
            return Line(constant * line.slope, constant * line.offset)
    return None


def separate(expr: sp.Expr, kind: Kind, count: int) -> list[Product]:
    """Write ``expr`` as a sum of products of ``count`` factors, one of each kind, or raise `NotReducible`.

    ``kind`` gives the place in the product for an expression that is all of one kind, and otherwise None.

    Examples
    --------
    >>> a, t = sp.symbols("a t")
    >>> separate(sp.exp(t - a), lambda part: 0 if not part.has(t) else None if part.has(a) else 1, 2)
    [(exp(-a), exp(t))]
    """
    return _Separator(kind, count).split(expr)


class _Separator:
    def __init__(self, kind: Kind, count: int) -> None:
        self.kind, self.count = kind, count

    def split(self, node: sp.Expr) -> list[Product]:
        place = self.kind(node)
        if place is not None:
            return [tuple(node if i == place else sp.S.One for i in range(self.count))] if node != 0 else []
        if node.is_Add:
            groups = sp.sift(node.args, self.kind)
            terms = [*groups.pop(None, []), *(sp.Add(*group) for group in groups.values())]
            return [product for term in terms for product in self.split(term)]
        if node.is_Mul:
            return self._product(*node.args)
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= MAX_DEGREE:
            return self._product(*[node.base] * int(node.exp))
        if isinstance(node, sp.Piecewise):
            return self._branches(node)
        base, power = node.as_base_exp()
        if node.is_Pow and power.is_number and len(products := self.split(base)) == 1:
            return [tuple(factor**power for factor in products[0])]
        if (node.is_Pow or node.func is sp.exp) and base.is_number and (two := self._summands(power)):
            return self._product(base ** two[0], base ** two[1])
        if isinstance(node, sp.sin | sp.cos) and (two := self._summands(node.args[0])):
            x, y = two
            if node.func is sp.sin:
                return self.split(sp.sin(x) * sp.cos(y)) + self.split(sp.cos(x) * sp.sin(y))
            return self.split(sp.cos(x) * sp.cos(y)) + self.split(-sp.sin(x) * sp.sin(y))
        raise NotReducible(f"{node} does not separate into a sum of products")

    def _product(self, *factors: sp.Expr) -> list[Product]:
        products = [(sp.S.One,) * self.count]
        for factor in factors:
            terms = self.split(factor)
            if len(products) * len(terms) > MAX_TERMS:
                raise NotReducible(f"it has more than {MAX_TERMS:,} terms when multiplied out")
            products = [tuple(x * y for x, y in zip(p, q, strict=True)) for p in products for q in terms]
        return products

    def _summands(self, argument: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
        """An argument as its terms of one kind, and the others, if no term mixes kinds."""
        terms = [sp.Mul(*product) for product in self.split(argument)]
        kinds = [self.kind(term) for term in terms]
        if None in kinds or len(set(kinds)) < 2:
            return None
        first = [term for term, kind in zip(terms, kinds, strict=True) if kind == kinds[0]]
        return sp.Add(*first), sp.Add(*(term for term in terms if term not in first))

    def _branches(self, node: sp.Piecewise) -> list[Product]:
        """Each branch times a factor that is one where that branch holds."""
        conditions = [condition for _, condition in node.args]
        alike = self.kind(sp.Tuple(*conditions)) is not None
        products, none_so_far = [], sp.S.One
        for i, (formula, condition) in enumerate(node.args):
            if alike:
                gate = sp.Piecewise(*((int(i == j), when) for j, when in enumerate(conditions)), (0, True))
            else:
                gate = none_so_far * self._indicator(condition)
                none_so_far *= 1 - self._indicator(condition)
            products += self._product(gate, formula)
        return products

    def _indicator(self, condition: sp.Basic) -> sp.Expr:
        if self.kind(condition) is not None:
            return sp.Piecewise((1, condition), (0, True))
        if isinstance(condition, sp.And):
            return sp.Mul(*map(self._indicator, condition.args))
        raise NotReducible(f"the condition {condition} does not separate")
