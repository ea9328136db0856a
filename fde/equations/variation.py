"""A formula at a constant state, and its first variation there, as sympy expressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas import TIME, as_piecewise
from fde.formulas.algebra import linear
from fde.formulas.lags import in_lags, read_by

Limit = tuple[sp.Symbol, sp.Expr, sp.Expr]


@dataclass(frozen=True)
class Term:
    """``weight`` times the disturbance of ``name``, or of its derivative, ``lag`` ago.

    That is integrated over ``limits``, which are listed from the inside out.
    """

    name: str
    order: int
    weight: sp.Expr
    lag: sp.Expr
    limits: tuple[Limit, ...] = ()

    @property
    def total(self) -> sp.Expr:
        """Its answer to a constant disturbance."""
        return sp.S.Zero if self.order else integrated(self.weight, self.limits)


def integrated(expr: sp.Expr, limits: Sequence[Limit]) -> sp.Expr:
    return sp.Integral(expr, *limits) if limits else expr


def with_lags(expr: sp.Expr) -> sp.Expr:
    """Every integral in normal form, with a variable of its own, and if possible no time in its limits."""
    if not expr.has(sp.Integral):
        return expr
    if not isinstance(expr, sp.Integral):
        return expr.func(*map(with_lags, expr.args))
    form = in_lags(expr, sp.Dummy(expr.variables[-1].name))
    if form.lower.has(TIME) or form.upper.has(TIME):
        form = form.from_now()
    return sp.Integral(with_lags(form.integrand), (form.lag, with_lags(form.lower), with_lags(form.upper)))


class Variation:
    """Differentiates formulas in the variables ``names``, whose symbols then stand for the constant state."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.symbols = [sp.Symbol(name) for name in names]

    def _is_past(self, node: sp.Basic) -> bool:
        return isinstance(node, AppliedUndef) and read_by(node, self.names)[0] in self.names

    def _constant(self, past: AppliedUndef) -> sp.Expr:
        name, order = read_by(past, self.names)
        return sp.S.Zero if order else sp.Symbol(name)

    def steady(self, expr: sp.Expr) -> sp.Expr:
        """The formula when nothing changes."""
        expr = expr.replace(self._is_past, self._constant)
        return sp.expand_mul(expr) if expr.has(TIME) else expr

    def _inputs(self, expr: sp.Basic) -> list[sp.Expr]:
        """The outermost parts through which the state enters."""
        if expr in self.symbols or self._is_past(expr) or isinstance(expr, sp.Integral):
            return [expr]
        return list(dict.fromkeys(part for arg in expr.args for part in self._inputs(arg)))

    def terms(self, expr: sp.Expr) -> list[Term]:
        """The first variation. A delay that depends on the state adds nothing, since the past is flat."""
        slots = {part: sp.Dummy(real=True) for part in self._inputs(expr)}
        outer = as_piecewise(expr.xreplace(slots))
        values = {slot: self.steady(part) for part, slot in slots.items()}
        found = []
        for part, slot in slots.items():
            slope = outer.diff(slot).replace(lambda e: isinstance(e, sp.Derivative | sp.Subs), lambda e: 0)
            slope = sp.powsimp(slope, combine="exp", deep=True)  # x**n/x has a value at zero
            slope = self.steady(slope.xreplace(values))
            found += [replace(term, weight=slope * term.weight) for term in self._terms_of(part)]
        return found

    def _terms_of(self, part: sp.Expr) -> list[Term]:
        if part.is_Symbol:
            return [Term(part.name, 0, sp.S.One, sp.S.Zero)]
        if not isinstance(part, sp.Integral):
            lag = sp.expand_mul(self.steady(TIME - part.args[0]))
            return [Term(*read_by(part, self.names), sp.S.One, lag)]
        body, variable, lower, upper, _ = in_lags(part)
        limit = (variable, self.steady(lower), self.steady(upper))
        found = [replace(term, limits=(*term.limits, limit)) for term in self.terms(body)]
        for sign, end in ((-1, lower), (1, upper)):  # Leibniz's rule, for limits that depend on the state
            for term in self.terms(end):
                edge = sign * self.steady(body).subs(variable, self.steady(end))
                found.append(replace(term, weight=edge * term.weight))
        return found


def by_one_lag(term: Term) -> Term:
    """The same term with no integral outside its weight, or with one whose variable is the lag itself."""
    if not term.lag.has(*(variable for variable, _, _ in term.limits)):
        return replace(term, weight=integrated(term.weight, term.limits), limits=())
    first = next(i for i, (variable, _, _) in enumerate(term.limits) if term.lag.has(variable))
    (variable, lower, upper), *outer = term.limits[first:]
    weight, lag = integrated(term.weight, term.limits[:first]), sp.Dummy("lag")
    line = linear(term.lag, variable)
    if len(outer) > 1 or line is None or line.slope.has(*(limit[0] for limit in outer)):
        raise _unsupported()
    weight = weight.subs(variable, (lag - line.offset) / line.slope) / line.slope
    lower, upper = line.at(lower), line.at(upper)
    if line.slope.is_negative:
        weight, lower, upper = -weight, upper, lower
    limit = (lag, lower, upper)
    if outer:
        inner, limit = _swapped(limit, outer[0])
        weight = sp.Integral(weight, inner)
    return replace(term, weight=weight, lag=lag, limits=(limit,))


def _swapped(inner: Limit, outer: Limit) -> tuple[Limit, Limit]:
    """The inner and the outer limits of a double integral that is taken in the other order."""
    (lag, *bounds), (variable, start, end) = inner, outer
    starts, ends, extremes = [start], [end], []
    for is_lower, bound in zip((True, False), bounds, strict=True):
        line = linear(bound, variable)
        if line is None:
            raise _unsupported()
        if line.slope == 0:
            extremes.append(bound)
            continue
        # A lower bound that rises, or an upper one that falls, passes a given lag and ends the range there.
        closes = is_lower != bool(line.slope.is_negative)
        (ends if closes else starts).append((lag - line.offset) / line.slope)
        extremes.append(line.at(start if closes else end))
    return (variable, sp.Max(*starts), sp.Min(*ends)), (lag, extremes[0], extremes[1])


def _unsupported() -> ModelError:
    return ModelError(
        "stability needs the lag inside an integral to be linear in its variable, as in x(t - s), and "
        "integrals nested at most two deep, with linear limits; change the variable of integration"
    )
