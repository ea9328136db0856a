"""A formula at a constant state, and its first variation there, as sympy expressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas import TIME, as_piecewise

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


def peeled(integral: sp.Integral) -> tuple[sp.Expr, Limit]:
    """The integrand and limits of the outermost integration."""
    return integrated(integral.function, integral.limits[:-1]), tuple(integral.limits[-1])


def linear(expr: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """The offset and the slope of an expression that is linear in ``variable``."""
    if not expr.is_polynomial(variable) or (slope := expr.diff(variable)).has(variable):
        return None
    return expr.subs(variable, 0), slope


def by_lag(expr: sp.Expr) -> sp.Expr:
    """Give each integral a variable of its own, which counts back from now if its limits held the time."""
    if not expr.has(sp.Integral):
        return expr
    if not isinstance(expr, sp.Integral):
        return expr.func(*map(by_lag, expr.args))
    body, (old, lower, upper) = peeled(expr)
    new, lower, upper = sp.Dummy(old.name), by_lag(lower), by_lag(upper)
    if not (lower.has(TIME) or upper.has(TIME)):
        return sp.Integral(by_lag(body).xreplace({old: new}), (new, lower, upper))
    ends = [-end if end.is_infinite else sp.expand_mul(TIME - end) for end in (upper, lower)]
    return sp.Integral(by_lag(body.subs(old, TIME - new)), (new, *ends))


class Variation:
    """Differentiates formulas in the variables ``names``, whose symbols then stand for the constant state."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.symbols = [sp.Symbol(name) for name in names]

    def _is_past(self, node: sp.Basic) -> bool:
        return isinstance(node, AppliedUndef) and node.name.rstrip("'") in self.names

    def steady(self, expr: sp.Expr) -> sp.Expr:
        """The formula when nothing changes."""
        expr = expr.replace(self._is_past, lambda f: sp.S.Zero if "'" in f.name else sp.Symbol(f.name))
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
            return [Term(part.name.rstrip("'"), part.name.count("'"), sp.S.One, lag)]
        body, (variable, lower, upper) = peeled(part)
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
    if len(outer) > 1 or line is None or line[1].has(*(limit[0] for limit in outer)):
        raise _unsupported()
    offset, slope = line
    weight = weight.subs(variable, (lag - offset) / slope) / slope
    lower, upper = _line(offset, slope, lower), _line(offset, slope, upper)
    if slope.is_negative:
        weight, lower, upper = -weight, upper, lower
    if not outer:
        return replace(term, weight=weight, lag=lag, limits=((lag, lower, upper),))
    # Swap the two integrals: at a given lag the outer variable runs where lower <= lag <= upper.
    ((variable, start, end),) = outer
    starts, ends, least, most = [start], [end], lower, upper
    for is_lower, side in ((True, lower), (False, upper)):
        if (line := linear(side, variable)) is None:
            raise _unsupported()
        offset, slope = line
        if slope != 0:
            rising = not slope.is_negative
            (ends if rising == is_lower else starts).append((lag - offset) / slope)
            extreme = _line(offset, slope, start if rising == is_lower else end)
            least, most = (extreme, most) if is_lower else (least, extreme)
    start, end = sp.Max(*starts), sp.Min(*ends)
    return replace(
        term, weight=sp.Integral(weight, (variable, start, end)), lag=lag, limits=((lag, least, most),)
    )


def _line(offset: sp.Expr, slope: sp.Expr, at: sp.Expr) -> sp.Expr:
    if at.is_infinite:
        return -at if slope.is_negative else at
    return offset + slope * at


def _unsupported() -> ModelError:
    return ModelError(
        "stability needs the lag inside an integral to be linear in its variable, as in x(t - s), and "
        "integrals nested at most two deep, with linear limits; change the variable of integration"
    )
