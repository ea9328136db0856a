"""An integral in the form that the compiled quadrature takes."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas import TIME, switches


@dataclass(frozen=True)
class Spread:
    """An integral over a variable that runs back in time."""

    variable: sp.Symbol
    limits: tuple[sp.Expr, sp.Expr]
    # The integrand; then, if it is such a product, the kernel and the factor at the time `variable`.
    parts: list[sp.Expr]
    origin: sp.Expr | None  # the integrand looks at the time origin - variable
    shape: sp.Expr  # the factors that depend on the variable and the parameters alone
    cuts: list[sp.Expr]  # where the integrand changes branch
    scanned: list[sp.Expr]  # switches that have to be searched for their zeros


def only(expr: sp.Expr, variable: sp.Symbol, parameters: set[sp.Symbol]) -> bool:
    """Whether an expression depends on nothing but the variable and the parameters."""
    return expr.free_symbols - parameters <= {variable} and not expr.has(AppliedUndef)


def root(g: sp.Expr, variable: sp.Symbol) -> sp.Expr | None:
    """Where ``g`` is zero, if it is linear in the variable."""
    offset, rest = sp.expand_mul(g).as_independent(variable, as_Add=True)
    parts = [term.as_independent(variable, as_Add=False) for term in sp.Add.make_args(rest)]
    return -offset / sp.Add(*(slope for slope, _ in parts)) if all(x == variable for _, x in parts) else None


def spread_of(node: sp.Integral, s: sp.Symbol, parameters: set[sp.Symbol]) -> Spread | sp.Expr:
    """The integral in the variable ``s``, or a sum of simpler integrals to take in its place."""
    integrand, lower, upper = _in_lags(node, s)
    if lower == -sp.oo:
        reflected = sp.Integral(integrand.xreplace({s: -s}), (s, -upper if upper != sp.oo else 0, sp.oo))
        return reflected + (sp.Integral(integrand, (s, 0, upper)) if upper == sp.oo else 0)
    known = node.free_symbols | {TIME}
    pasts = [past for past in _pasts(integrand) if past.has(s)]
    origin = next((x for past in pasts if (x := past.args[0] + s).free_symbols <= known), None)
    factors = sp.Mul.make_args(integrand)
    parts = [integrand]
    if origin is not None and only(TIME - origin, s, parameters) and len({past.args for past in pasts}) == 1:
        remembered = sp.Mul(*(x for x in factors if x.has(*pasts)))
        rest = remembered.xreplace({past: sp.Dummy() for past in pasts})
        plain = not (rest.has(s, TIME, AppliedUndef, sp.Integral) or switches(rest))
        if plain and only(sp.Tuple(*remembered.free_symbols - {TIME}), s, parameters):
            kernel = sp.Mul(*(x for x in factors if not x.has(*pasts)))
            parts += [kernel, remembered.xreplace({past: past.func(s) for past in pasts})]
    if len(parts) == 1 and upper.has(TIME):  # a long range is cheap only for products
        terms = sp.Add.make_args(sp.expand_mul(integrand, deep=False))
        if 1 < len(terms) <= 4 and all(term.has(*pasts) for term in terms):
            return sp.Add(*(sp.Integral(term, (s, lower, upper)) for term in terms))
    roots = {g: root(g, s) for g in switches(integrand) if g.has(s)}
    return Spread(
        variable=s,
        limits=(lower, upper),
        parts=parts,
        origin=origin,
        shape=sp.Mul(*(x for x in factors if x.has(s) and only(x, s, parameters))),
        cuts=[cut for cut in roots.values() if cut is not None and cut.free_symbols <= known],
        scanned=[g for g, cut in roots.items() if cut is None and only(g, s, parameters)],
    )


def _pasts(expr: sp.Expr) -> list[sp.Expr]:
    return list(dict.fromkeys(node for node in sp.preorder_traversal(expr) if isinstance(node, AppliedUndef)))


def _in_lags(node: sp.Integral, s: sp.Symbol) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The outermost integrand and its limits, with ``s`` the lag of a lookup where possible."""
    *inner, (variable, lower, upper) = node.limits
    integrand = (sp.Integral(node.function, *inner) if inner else node.function).subs(variable, s)
    for past in _pasts(integrand):
        when = past.args[0]
        slope = when.diff(s) if not when.has(AppliedUndef) else sp.S.Zero
        if slope == -1:
            break
        if slope.is_number and slope.is_nonzero and when.free_symbols <= node.free_symbols | {s, TIME}:
            integrand = integrand.xreplace({s: (TIME - s - when.subs(s, 0)) / slope}) / abs(slope)
            ends = [-slope * end if end.is_infinite else TIME - when.subs(s, end) for end in (lower, upper)]
            lower, upper = map(sp.expand_mul, ends[::-1] if slope > 0 else ends)
            break
    tidy = {past: past.func(sp.expand_mul(past.args[0])) for past in _pasts(integrand) if past.has(s)}
    return integrand.xreplace(tidy), lower, upper
