"""Formulas with integrals of known functions, for a search that evaluates them at many states."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.formulas import External, vectorized
from fde.formulas.lags import in_lags
from fde.formulas.numeric import Vectorized
from fde.numerics.arrays import AnyArray


def evaluator(expr: sp.Expr, arguments: Sequence[sp.Symbol]) -> Vectorized:
    """`vectorized`, except that an integral is computed again only when something inside it has changed."""
    return vectorized(_factored(expr), arguments, "equations")


def _factored(expr: sp.Expr) -> sp.Expr:
    """With constant factors, such as the state, outside the integrals, and each of those `_Remembered`."""
    if not expr.has(sp.Integral):
        return expr
    if not isinstance(expr, sp.Integral):
        return expr.func(*map(_factored, expr.args))
    form, total = in_lags(expr), sp.S.Zero
    lower, upper = _factored(form.lower), _factored(form.upper)
    integrand = form.integrand
    if lower.is_Atom and not lower.is_infinite:  # a singularity at the shortest lag is resolved best at zero
        integrand, lower, upper = integrand.subs(form.lag, form.lag + lower), sp.S.Zero, upper - lower
    for term in sp.Add.make_args(_factored(integrand)):
        factor, rest = term.as_independent(form.lag, as_Add=False)
        if rest == 1:
            total += factor * (upper - lower)
        else:
            names = sorted(rest.free_symbols - {form.lag}, key=sp.default_sort_key)
            total += factor * External.of(
                _Remembered(rest, form.lag, names), "integral", lower, upper, *names
            )
    return total


class _Remembered:
    """An integral as a function of its limits and of the other names in it, which keeps its last result."""

    def __init__(self, integrand: sp.Expr, variable: sp.Symbol, names: Sequence[sp.Symbol]) -> None:
        limits = sp.Dummy("lower"), sp.Dummy("upper")
        self.function = vectorized(
            sp.Integral(integrand, (variable, *limits)), [*limits, *names], "equations"
        )
        self.last: tuple[bytes, AnyArray] = (b"", np.empty(0))

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        points = np.array(np.broadcast_arrays(*arguments), float)
        last = self.last  # read once, since another thread may replace it
        if last[0] != points.tobytes():
            last = self.last = points.tobytes(), self.function(*points.reshape(len(points), -1))
        return last[1].reshape(points.shape[1:])
