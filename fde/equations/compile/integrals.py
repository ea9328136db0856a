"""An integral in the form that the compiled quadrature takes."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fde.equations.gauges import every_gauge
from fde.errors import NotReducible
from fde.formulas import TIME, External, switches
from fde.formulas.algebra import linear, separate
from fde.formulas.lags import LagIntegral, in_lags

_MOST_TERMS = 4  # a longer sum is integrated whole, since each term would walk the range again
_PEAK_CUTS = (-6, 0, 6)  # in widths from its centre; beyond these a Gaussian is below rounding


@dataclass(frozen=True)
class Prepared:
    """An integral over a variable that runs back in time."""

    variable: sp.Symbol
    limits: tuple[sp.Expr, sp.Expr]
    # The integrand; then, if it is such a product, the kernel and the factor at the time `variable`.
    parts: list[sp.Expr]
    origin: sp.Expr | None  # the integrand looks at the time origin - variable
    shape: sp.Expr  # the factors that depend on the variable and the parameters alone
    cuts: list[sp.Expr]  # where the integrand changes branch
    scanned: list[sp.Expr]  # formulas in the variable that have to be searched for their breaks
    of_lag: list[sp.Expr]  # the parts that depend on the variable and the parameters alone
    of_date: list[sp.Expr]  # those that depend on t - variable alone, with t written for that


def only(expr: sp.Expr, variable: sp.Symbol, parameters: set[sp.Symbol]) -> bool:
    """Whether an expression depends on nothing but the variable and the parameters."""
    return expr.free_symbols - parameters <= {variable} and not expr.has(AppliedUndef)


def prepared(node: sp.Integral, s: sp.Symbol, parameters: set[sp.Symbol]) -> Prepared | sp.Expr:
    """The integral in the variable ``s``, or a sum of simpler integrals to take in its place."""
    form = in_lags(node, s)
    integrand, _, lower, upper, _ = form
    if lower == -sp.oo:
        reflected = sp.Integral(integrand.xreplace({s: -s}), (s, -upper if upper != sp.oo else 0, sp.oo))
        return reflected + (sp.Integral(integrand, (s, 0, upper)) if upper == sp.oo else 0)
    products = _products(form, parameters)
    # A long range is cheap only for a product.
    if upper.has(TIME) and 1 < len(products) <= _MOST_TERMS and all(x.has(s) for _, x in products):
        return sp.Add(*(sp.Integral(kernel * factor, (s, lower, upper)) for kernel, factor in products))
    known = node.free_symbols | {TIME}
    # Unlike the normal form's, this origin may itself depend on the past.
    origin = next((x for past in form.lookups if (x := past.args[0] + s).free_symbols <= known), None)
    parts = [integrand]
    if len(products) == 1 and form.reads_one_moment and only(TIME - origin, s, parameters):
        kernel, factor = products[0]
        parts += [kernel, factor.xreplace({past: past.func(s) for past in form.lookups})]
    date = sp.Dummy("u")
    dated = _parts_in(integrand.xreplace({s: TIME - date}), date, parameters) if integrand.has(TIME) else []
    # Data may have thousands of knots, which are kept as numbers.
    tabled = [x for x in integrand.atoms(External) if x.has(s) and only(x, s, parameters)]
    by_date = [x for x in integrand.atoms(External) if only(x.xreplace({s: TIME - date}), date, parameters)]
    rest = integrand.xreplace({x: sp.Dummy() for x in (*tabled, *by_date)})
    roots = {g: root(g, s) for g in switches(rest) if g.has(s)}
    unsolved = [g for g, cut in roots.items() if cut is None and only(g, s, parameters)]
    cuts = [*roots.values(), *_around_moving_peaks(rest, s, parameters)]
    return Prepared(
        variable=s,
        limits=(lower, upper),
        parts=parts,
        origin=origin,
        shape=sp.Mul(*(x for x in sp.Mul.make_args(integrand) if x.has(s) and only(x, s, parameters))),
        cuts=[cut for cut in cuts if cut is not None and cut.free_symbols <= known],
        scanned=[*tabled, *(sp.Heaviside(g, evaluate=False) for g in unsolved)],
        of_lag=[part for part in _parts_in(integrand, s, parameters) if not part.is_polynomial(s)],
        of_date=[part.xreplace({date: TIME}) for part in dated if not part.is_polynomial(date)],
    )


def _parts_in(expr: sp.Basic, variable: sp.Symbol, parameters: set[sp.Symbol]) -> list[sp.Expr]:
    """The largest parts that depend on the variable, and on nothing else but the parameters."""
    if not expr.has(variable):
        return []
    if isinstance(expr, sp.Expr) and only(expr, variable, parameters):
        return [expr]
    if isinstance(expr, Relational):
        g = expr.lhs - expr.rhs
        if only(g, variable, parameters):
            return [sp.Heaviside(g, evaluate=False)]
    own = [x for x in expr.args if x.has(variable) and only(x, variable, parameters)] if expr.is_Mul else []
    others = [part for x in expr.args if x not in own for part in _parts_in(x, variable, parameters)]
    return [sp.Mul(*own), *others] if own else others


def _around_moving_peaks(integrand: sp.Expr, s: sp.Symbol, parameters: set[sp.Symbol]) -> list[sp.Expr]:
    """Cuts around each Gaussian whose centre or width depends on the time or the state."""
    cuts = []
    for gauge in every_gauge(integrand):
        for term in () if only(gauge, s, parameters) else sp.Add.make_args(gauge):
            scale, square = term.as_independent(s, as_Add=False)
            line = linear(square.base, s) if square.is_Pow and square.exp == 2 else None
            if line and line.slope != 0:
                width = (scale**2 * line.slope**4) ** sp.Rational(-1, 4)
                cuts += [line.root + k * width for k in _PEAK_CUTS]
    return cuts


def root(g: sp.Expr, variable: sp.Symbol) -> sp.Expr | None:
    """Where ``g`` is zero, if it is a line in the variable."""
    line = linear(g, variable)
    return line.root if line and line.slope != 0 else None


def _products(form: LagIntegral, parameters: set[sp.Symbol]) -> list[tuple[sp.Expr, sp.Expr]]:
    """The integrand as a sum of kernels times smooth functions of the past alone, or an empty list."""
    lookups = form.lookups
    moments = list(dict.fromkeys(past.args for past in lookups))

    def kind(part: sp.Basic) -> int | None:
        read = {past.args for past in lookups if part.has(past)}
        if not read:
            return 0
        rest = part.xreplace({past: sp.Dummy() for past in lookups})
        smooth = not (rest.has(form.lag, TIME, AppliedUndef, sp.Integral) or switches(rest))
        if len(read) == 1 and smooth and part.free_symbols <= parameters | {form.lag, TIME}:
            return 1 + moments.index(read.pop())
        if part.is_Add or part.is_Mul:
            return None
        raise NotReducible  # the factors of a root or an exponential may be NaN or overflow where it does not

    try:
        products = separate(form.integrand, kind, 1 + len(moments))
    except NotReducible:
        return []
    return [(kernel, sp.Mul(*factors)) for kernel, *factors in products]
