"""An integral in the form that the compiled quadrature takes."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import NotReducible
from fde.formulas import TIME, switches
from fde.formulas.algebra import linear, separate
from fde.formulas.lags import LagIntegral, in_lags

_MOST_TERMS = 4  # a longer sum is integrated whole, since each term would walk the range again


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
    scanned: list[sp.Expr]  # switches that have to be searched for their zeros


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
    roots = {g: root(g, s) for g in switches(integrand) if g.has(s)}
    return Prepared(
        variable=s,
        limits=(lower, upper),
        parts=parts,
        origin=origin,
        shape=sp.Mul(*(x for x in sp.Mul.make_args(integrand) if x.has(s) and only(x, s, parameters))),
        cuts=[cut for cut in roots.values() if cut is not None and cut.free_symbols <= known],
        scanned=[g for g, cut in roots.items() if cut is None and only(g, s, parameters)],
    )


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
