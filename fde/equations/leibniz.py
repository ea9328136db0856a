"""A renewal equation differentiated in time, by Leibniz's rule for its integrals."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fde.errors import ModelError
from fde.formulas import TIME, External, Series, as_piecewise, bind, breaks, switches, vectorized
from fde.formulas.algebra import linear, outermost
from fde.formulas.lags import in_lags
from fde.formulas.parser import normalize
from fde.numerics.mesh import SAME_POINT

_BESIDE = 1e-12  # a formula is read this share of a time before and after it, to see whether it jumps
_FURTHER = 1e3  # a jump is more than the change from there to this many times as far away,
_JUMP = 1e-7  # and more than this share of the values
_ANY_VALUES = np.array([[0.0], [0.7]])  # stand for the unknowns and the integrals meanwhile


def retarded_form(
    equations: Mapping[str, sp.Expr],
    differential: Collection[str],
    params: Mapping[str, float],
    damping: float,
    span: tuple[float, float] = (0.0, math.inf),
) -> dict[str, sp.Expr]:
    """The right sides of x' = F' + damping * (F - x) for the equations x = F, which hold over ``span``.

    The ``differential`` equations are kept.
    """
    kept = {sp.Symbol(name): right for name, right in equations.items() if name in differential}
    rates = {sp.Symbol(name): sp.Dummy() for name in equations if name not in differential}
    rows = []
    for x in rates:
        right = equations[x.name]
        _require_continuous(right, params, span)
        rows.append(differentiate(right, rates | kept, params) + (damping * (right - x) if damping else 0))
    rights = sp.Matrix(rows)
    if rights.has(*rates.values()):  # F holds present values, so x' stands on both sides
        coupling = sp.eye(len(rates)) - rights.jacobian(list(rates.values()))
        rights = coupling.LUsolve(rights.xreplace(dict.fromkeys(rates.values(), sp.S.Zero)))
    found = kept | dict(zip(rates, rights, strict=True))
    return {name: found[sp.Symbol(name)] for name in equations}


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


def _require_continuous(right: sp.Expr, params: Mapping[str, float], span: tuple[float, float]) -> None:
    """Raise if the right side jumps at some time, since its derivative would lose the jump."""
    slots = {node: sp.Dummy() for node in outermost(right, sp.Integral, AppliedUndef)}
    outer = bind(right.xreplace(slots), params)
    times = breaks(outer, TIME, *span)
    if not times.size:
        return
    others = list(outer.free_symbols - {TIME})
    function = vectorized(outer, [TIME, *others])
    beside = _BESIDE * np.where(times == 0, span[1] - span[0], np.abs(times))
    far_before, before, after, far_after = (
        function(times + k * beside, *[_ANY_VALUES] * len(others)) for k in (-_FURTHER, -1, 1, _FURTHER)
    )
    slope = abs(far_after - after) + abs(before - far_before)
    jumps = times[
        np.atleast_2d(abs(after - before) > np.maximum(_JUMP * (abs(after) + abs(before)), slope)).any(axis=0)
    ]
    if jumps.size:
        raise ModelError(f"the right side jumps at t = {jumps[0]:g}, so it has no retarded form; use solve()")


def _leibniz(
    integral: sp.Integral, rates: Mapping[sp.Symbol, sp.Expr], params: Mapping[str, float]
) -> sp.Expr:
    """Differentiate with the moment ``t - s`` held fixed, so that the past itself is not differentiated."""
    remembers, form = integral.has(AppliedUndef), in_lags(integral)
    if len(integral.limits) > 1 or (remembers and not form.reads_one_moment):
        raise ModelError(
            f"to_fde cannot differentiate {integral}: each integral must read the past at one moment, as in "
            "x(t - s). Give an inner integral an equation of its own"
        )
    form = form.from_now() if remembers else form
    s, lower, upper = form.lag, form.lower, form.upper
    slots = {past: sp.Dummy() for past in form.lookups}
    pasts = {slot: past for past, slot in slots.items()}
    f = as_piecewise(form.integrand.xreplace(slots))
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
        return sp.Integral(integrand.xreplace(pasts), (s, lower, upper)) if integrand != 0 else sp.S.Zero

    present = sum(rate * over(f.diff(x)) for x, rate in rates.items() if f.has(x))
    return total + present + over(differentiate(f, {s: sp.Integer(drift)}, params))


def _corners(
    f: sp.Expr, s: sp.Symbol, states: Collection[sp.Symbol], params: Mapping[str, float]
) -> dict[sp.Expr, list[sp.Expr]]:
    """For each switch of the kernel, the lags at which it changes sign."""
    corners = {}
    series = [node for node in f.atoms(External) if isinstance(node.function, Series)]
    joined = [node for node in series if node.function.kind != "step"]
    kinks = set(switches(sp.Tuple(*joined))) - set(
        switches(f.xreplace({node: sp.Dummy() for node in joined}))
    )
    for g in switches(f):
        if not g.has(s) or g in kinks:
            continue
        line = linear(g, s)
        if g.has(*states) or (line is None and bind(g, params).free_symbols != {s}):
            raise ModelError(f"to_fde cannot find the lag at which {g} changes sign; write it as s < ...")
        if line is None:
            corners[g] = [sp.Float(point) for point in breaks(sp.Abs(bind(g, params), evaluate=False), s)]
        else:
            corners[g] = [sp.expand(line.root)]
    return corners


def _limit(
    f: sp.Expr, s: sp.Symbol, point: sp.Expr, side: int, corners: Mapping[sp.Expr, list[sp.Expr]]
) -> sp.Expr:
    """The value of ``f`` just above (``side`` 1) or just below (-1) a lag."""
    beside = point + side * SAME_POINT * (abs(point) if point.is_number and point != 0 else 1)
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
    if x.is_number and y.is_number:
        return math.isclose(x, y, rel_tol=SAME_POINT)
    return sp.expand(x - y).is_zero is True
