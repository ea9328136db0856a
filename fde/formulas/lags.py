"""The one normal form of an integral over the past, in which the variable counts back in time."""

from collections.abc import Collection
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas.algebra import Line, linear, outermost
from fde.formulas.symbols import TIME


class LagIntegral(NamedTuple):
    """The integral of ``integrand`` over ``lag``, which reads the past at the time ``origin - lag``.

    ``origin`` is None if no lookup runs evenly with the variable, which is then as the user wrote it.
    It is ``t`` for ``x(t - s)``, and ``t - tau`` for ``x(t - tau - s)``: there the variable is not shifted,
    since a kernel's singularity can be resolved only at zero.
    """

    integrand: sp.Expr
    lag: sp.Symbol
    lower: sp.Expr
    upper: sp.Expr
    origin: sp.Expr | None

    @property
    def integral(self) -> sp.Integral:
        return sp.Integral(self.integrand, (self.lag, self.lower, self.upper))

    @property
    def lookups(self) -> list[sp.Expr]:
        """The values of the past whose time depends on the variable."""
        return _lookups(self.integrand, self.lag)

    @property
    def reads_one_moment(self) -> bool:
        """Whether every lookup is at ``origin - lag``, and none lies in an inner integral."""
        nested = any(inner.has(AppliedUndef) for inner in outermost(self.integrand, sp.Integral))
        return self.origin is not None and not nested and len({past.args for past in self.lookups}) == 1

    def from_now(self) -> "LagIntegral":
        """The same with the origin ``t``. Without an origin, limits that hold t become lags."""
        if self.origin is not None:
            return self if self.origin == TIME else self._in_lag_of(Line(-sp.S.One, self.origin))
        if self.lower.has(TIME) or self.upper.has(TIME):
            return self._in_lag_of(Line(sp.S.One, sp.S.Zero))._replace(origin=None)
        return self

    def _in_lag_of(self, time: Line) -> "LagIntegral":
        """Change the variable to how long ago is ``time``, a line in the old variable."""
        old = (TIME - self.lag - time.offset) / time.slope
        integrand = _tidied(self.integrand.xreplace({self.lag: old}) / abs(time.slope), self.lag)
        lag = Line(-time.slope, TIME - time.offset)
        lower, upper = (sp.expand_mul(lag.at(end)) for end in (self.lower, self.upper))
        if time.slope > 0:
            lower, upper = upper, lower
        return LagIntegral(integrand, self.lag, lower, upper, TIME)


def in_lags(integral: sp.Integral, lag: sp.Symbol | None = None) -> LagIntegral:
    """The outermost integration of ``integral`` in normal form, with its variable renamed ``lag`` if given.

    Examples
    --------
    >>> from fde.formulas import parse
    >>> in_lags(parse("Integral(exp(u - t)*x(u), (u, 0, t))")).integral
    Integral(x(t - u)*exp(-u), (u, 0, t))
    """
    *inner, (variable, lower, upper) = integral.limits
    integrand = sp.Integral(integral.function, *inner) if inner else integral.function
    if lag is not None:
        integrand, variable = integrand.subs(variable, lag), lag
    written = LagIntegral(_tidied(integrand, variable), variable, lower, upper, None)
    outer_names = integral.free_symbols | {TIME}
    for past in written.lookups:
        time = linear(past.args[0], variable)
        if not (time and time.slope.is_number and time.slope.is_nonzero):
            continue
        if time.offset.has(AppliedUndef) or not time.offset.free_symbols <= outer_names:
            continue
        return written._replace(origin=time.offset) if time.slope == -1 else written._in_lag_of(time)
    return written


def read_by(past: sp.Expr, states: Collection[str]) -> tuple[str, int]:
    """The state that a lookup reads, and the order of its derivative. ``x'`` may itself be a state."""
    if past.name in states or not past.name.endswith("'"):
        return past.name, 0
    return past.name[:-1], 1


def _lookups(expr: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    nodes = sp.preorder_traversal(expr)
    return list(dict.fromkeys(x for x in nodes if isinstance(x, AppliedUndef) and x.has(variable)))


def _tidied(expr: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """With the times of the lookups multiplied out, so that equal times look equal."""
    return expr.xreplace({x: x.func(*map(sp.expand_mul, x.args)) for x in _lookups(expr, variable)})
