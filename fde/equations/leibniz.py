"""The integrals of a renewal equation: their standard form, and their derivatives in time."""

import math
from collections.abc import Collection, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fde.errors import ModelError
from fde.formulas import TIME, External, as_piecewise, bind, breaks, switches, vectorized
from fde.formulas.algebra import outermost
from fde.formulas.parser import normalize

_NUDGE = 1e-13


def in_lags(integral: sp.Integral) -> sp.Integral | None:
    """The same integral written so that it reads the past only as ``x(t - s)``, if it can be."""
    if len(integral.limits) > 1 or any(
        i.has(AppliedUndef) for i in outermost(integral.function, sp.Integral)
    ):
        return None
    s, lower, upper = integral.limits[0]
    times = {past.args[0] for past in integral.function.atoms(AppliedUndef) if past.has(s)}
    if len(times) != 1:
        return None
    lag = sp.expand(TIME - times.pop())
    slope = lag.diff(s)
    if not (slope.is_number and slope.is_nonzero) or lag.has(AppliedUndef):
        return None
    if lag == s:
        return integral
    old = (s - lag.subs(s, 0)) / slope
    function = integral.function.xreplace({s: old}).replace(
        lambda node: isinstance(node, AppliedUndef), lambda node: node.func(sp.expand(node.args[0]))
    )
    ends = [slope * end if end.is_infinite else sp.expand(lag.subs(s, end)) for end in (lower, upper)]
    return sp.Integral(function / abs(slope), (s, *(ends if slope > 0 else ends[::-1])))


def differentiate(expr: sp.Expr, rates: Mapping[sp.Symbol, sp.Expr], params: Mapping[str, float]) -> sp.Expr:
    """The derivative in time along a solution. ``rates`` holds the derivatives of the present values."""
    slots = {node: sp.Dummy() for node in outermost(expr, sp.Integral, AppliedUndef)}
    plain = as_piecewise(expr.xreplace(slots))
    total = plain.diff(TIME) + sum(plain.diff(x) * rate for x, rate in rates.items() if plain.has(x))
    for node, slot in slots.items():
        if isinstance(node, AppliedUndef):
            rate = sp.Function(node.name + "'")(*node.args) * differentiate(node.args[0], rates, params)
        else:
            rate = _leibniz(node, rates, params)
        total += sp.Add(*(plain.diff(slot) * term for term in sp.Add.make_args(rate)))
    return total.xreplace({slot: node for node, slot in slots.items()})


def require_continuous(right: sp.Expr, params: Mapping[str, float]) -> None:
    """Raise if the right side jumps at some time, since its derivative would lose the jump."""
    slots = {node: sp.Dummy() for node in outermost(right, sp.Integral, AppliedUndef)}
    outer = bind(right.xreplace(slots), params)
    times = breaks(outer, TIME)
    if times.size:
        others = list(outer.free_symbols - {TIME})
        before, after = (
            vectorized(outer, [TIME, *others])(times * (1 + side * 1e-12), *[0.7] * len(others))
            for side in (-1, 1)
        )
        for time in times[abs(after - before) > 1e-7 * (abs(after) + abs(before) + 1)]:
            raise ModelError(f"the right side jumps at t = {time:g}, so it has no retarded form; use solve()")


def _leibniz(
    integral: sp.Integral, rates: Mapping[sp.Symbol, sp.Expr], params: Mapping[str, float]
) -> sp.Expr:
    """Differentiate with the moment ``t - s`` held fixed, so that the past itself is not differentiated."""
    remembers = integral.has(AppliedUndef)
    standard = in_lags(integral) if remembers else integral
    if standard is None or len(standard.limits) > 1:
        raise ModelError(
            f"to_fde cannot differentiate {integral}: each integral must read the past at one moment, as in "
            "x(t - s). Give an inner integral an equation of its own"
        )
    s, lower, upper = standard.limits[0]
    slots = {past: sp.Dummy() for past in standard.function.atoms(AppliedUndef) if past.has(s)}
    pasts = {slot: past for past, slot in slots.items()}
    f = as_piecewise(standard.function.xreplace(slots))
    drift = int(remembers)  # how fast s moves while the variable of integration stands still

    def crossing(point: sp.Expr, value: sp.Expr) -> sp.Expr:
        moment = {slot: past.xreplace({s: point}) for slot, past in pasts.items()}
        return normalize(value.xreplace(moment)) * (drift - differentiate(point, rates, params))

    corners = _corners(f, s, {*pasts, *rates}, params)
    total = sp.S.Zero
    for end, side in ((lower, 1), (upper, -1)):
        if not end.is_infinite and differentiate(end, rates, params) != drift:
            total += side * crossing(end, _limit(f, s, end, side, corners))
    for point in dict.fromkeys(point for points in corners.values() for point in points):
        inside = sp.And(
            True if lower.is_infinite else lower < point, True if upper.is_infinite else point < upper
        )
        if inside is not sp.false:
            jump = _limit(f, s, point, 1, corners) - _limit(f, s, point, -1, corners)
            total += crossing(point, jump) * sp.Piecewise((1, inside), (0, True))
    if total.has(sp.zoo, sp.nan):
        raise ModelError(f"the kernel of {integral} is unbounded, so there is no retarded form; use solve()")

    def over(integrand: sp.Expr) -> sp.Expr:
        return sp.Integral(integrand.xreplace(pasts), standard.limits[0]) if integrand != 0 else sp.S.Zero

    present = sum(rate * over(f.diff(x)) for x, rate in rates.items() if f.has(x))
    return total + present + over(differentiate(f, {s: sp.Integer(drift)}, params))


def _corners(
    f: sp.Expr, s: sp.Symbol, states: Collection[sp.Symbol], params: Mapping[str, float]
) -> dict[sp.Expr, list[sp.Expr]]:
    """For each switch of the kernel, the lags at which it changes sign."""
    corners = {}
    for g in switches(f):
        if not g.has(s):
            continue
        slope = g.diff(s)
        if g.has(*states) or (slope.has(s) and bind(g, params).free_symbols != {s}):
            raise ModelError(f"to_fde cannot find the lag at which {g} changes sign; write it as s < ...")
        if slope.has(s):
            corners[g] = [sp.Float(point) for point in breaks(sp.Abs(bind(g, params), evaluate=False), s)]
        else:
            corners[g] = [sp.expand(-g.subs(s, 0) / slope)]
    return corners


def _limit(
    f: sp.Expr, s: sp.Symbol, point: sp.Expr, side: int, corners: Mapping[sp.Expr, list[sp.Expr]]
) -> sp.Expr:
    """The value of ``f`` just above (``side`` 1) or just below (-1) a lag."""
    beside = point + side * _NUDGE * (abs(point) if point.is_number and point != 0 else 1)
    sides: dict[sp.Basic, sp.Basic] = {}
    for test in f.atoms(Relational):
        g = test.lhs - test.rhs
        if any(_same(point, other) for other in corners.get(g, ())):
            sides[test] = test.func(side * g.diff(s).subs(s, point), 0)
    for node in f.atoms(External):
        value = node.xreplace({s: beside})
        sides[node] = value if value.free_symbols else value.evalf()
    return f.xreplace(sides).xreplace({s: point})


def _same(x: sp.Expr, y: sp.Expr) -> bool:
    return (
        math.isclose(x, y, rel_tol=_NUDGE)
        if x.is_number and y.is_number
        else sp.expand(x - y).is_zero is True
    )
