"""Formulas with integrals of known functions, for a search that evaluates them at many states."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from fde.analysis.steady.products import by_logarithms, is_power, may_overflow
from fde.formulas import External, features, vectorized
from fde.formulas.algebra import Line, linear
from fde.formulas.lags import in_lags
from fde.formulas.numeric import Vectorized
from fde.numerics.arrays import AnyArray, Array, Mask

_LAG = sp.Dummy("lag")  # one variable for all kernels, so that their features are found once
_FURTHEST = 1e6  # how far along an endless range narrow features are sought
_NARROW = 0.01  # of a range, or in an endless one of the distance; samples show a wider feature
# Shares of a range at which a divisor's sign is looked at. A large state puts its zero near the start.
_SHARES = np.append(np.geomspace(1e-60, 1e-2, 8), np.linspace(1 / 32, 1 - 1e-9, 32))
_HALVINGS = 45
_BESIDE_POLE = np.array(
    [1e-9, 1e-6]
)  # shares of its distance; a pole is a thousand times higher at the first


def evaluator(expr: sp.Expr, arguments: Sequence[sp.Symbol]) -> Vectorized:
    """`vectorized`, except that an integral is computed again only when something inside it has changed."""
    return vectorized(_factored(expr), arguments, "equations")


def _factored(expr: sp.Expr) -> sp.Expr:
    """With constant factors, such as the state, outside the integrals, and each of those `_Remembered`."""
    if isinstance(expr, sp.Integral):
        return _integral(expr, sp.S.One)
    if expr.is_Mul and may_overflow(expr):
        integrals, others = sp.sift(expr.args, lambda factor: isinstance(factor, sp.Integral), binary=True)
        constant = sp.Mul(*map(_factored, [*others, *integrals[1:]]))
        return _integral(integrals[0], constant) if integrals else by_logarithms(constant)
    return expr.func(*map(_factored, expr.args)) if expr.has(sp.Integral, sp.gamma) else expr


def _integral(expr: sp.Integral, constant: sp.Expr) -> sp.Expr:
    """A ``constant`` times an integral."""
    form, total = in_lags(expr), sp.S.Zero
    integrand, lag, lower, upper = form.integrand, form.lag, _factored(form.lower), _factored(form.upper)
    if lower.is_Atom and not lower.is_infinite:  # a singularity at the shortest lag is resolved best at zero
        integrand, lower, upper = integrand.subs(lag, lag + lower), sp.S.Zero, upper - lower
    for term in sp.Add.make_args(_factored(integrand) if integrand.has(sp.Integral) else integrand):
        factor, rest = (constant * term).as_independent(lag, as_Add=False)
        if rest == 1:
            total += _factored(factor) * (upper - lower)
            continue
        kernel = Decaying.of(rest, lag)
        if upper is sp.oo and (shape := kernel.gamma_shape(lag, lower)):
            slope, power = shape
            mass = slope**power * sp.gamma(power + 1) / kernel.decay ** (power + 1)
            converges = sp.Piecewise((1, (kernel.decay > 0) & (power > -1)), (sp.nan, True))
            total += converges * by_logarithms(factor * sp.exp(kernel.exponent.at(lower)) * mass)
            continue
        if may_overflow(factor * rest, lag):  # the constants that offset a high power must stay with it
            powers, others = sp.sift(sp.Mul.make_args(factor), is_power, binary=True)
            factor, rest = sp.Mul(*others), sp.Mul(rest, *powers)
        names = sorted(rest.free_symbols - {lag}, key=sp.default_sort_key)
        total += factor * External.of(_Remembered(rest, lag, names), "integral", lower, upper, *names)
    return total


class Decaying(NamedTuple):
    """A kernel as ``rest`` times the exponential of a line in the lag."""

    rest: sp.Expr
    exponent: Line

    @classmethod
    def of(cls, kernel: sp.Expr, lag: sp.Symbol) -> "Decaying":
        rest, slope, offset = sp.S.One, sp.S.Zero, sp.S.Zero
        for part in sp.Mul.make_args(kernel):
            if isinstance(part, sp.exp) and (line := linear(part.args[0], lag)):
                slope, offset = slope + line.slope, offset + line.offset
            else:
                rest *= part
        return cls(rest, Line(slope, offset))

    @property
    def decay(self) -> sp.Expr:
        return -self.exponent.slope

    def gamma_shape(self, lag: sp.Symbol, lower: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
        """If the rest is ``(slope*(lag - lower))**power`` and there is a decay, that slope and power."""
        base, power = (lag - lower, sp.S.Zero) if self.rest == 1 else self.rest.as_base_exp()
        line = linear(base, lag) if self.decay != 0 and lower.is_finite is not False else None
        if line and not power.has(lag) and sp.expand(line.at(lower)) == 0:
            return line.slope, power
        return None


def guarded(kernel: sp.Expr, lag: sp.Symbol) -> sp.Expr:
    """A kernel that can be evaluated, even if its factors overflow."""
    return by_logarithms(kernel) if may_overflow(kernel, lag) else kernel


def narrow_features(
    kernel: sp.Expr, lag: sp.Symbol, lower: float, upper: float, held: Mapping[sp.Symbol, float]
) -> Array:
    """Where to cut a range so that a quadrature passes over no peak of a kernel."""
    if not (math.isfinite(lower) and lower < upper):
        return np.empty(0)
    shape = kernel.as_independent(lag, as_Add=False)[1]
    values = {name: value for name, value in held.items() if shape.has(name) and math.isfinite(value)}
    end = upper if math.isfinite(upper) else lower + _FURTHEST
    points = features(shape.xreplace({lag: _LAG}), _LAG, lower, end, values)
    widths = np.diff([lower, *points, end])
    seen = _NARROW * ((upper if math.isfinite(upper) else points) - lower)
    return points[np.minimum(widths[1:], widths[:-1]) < seen]


class _Remembered:
    """An integral as a function of its limits and of the other names in it, which keeps its last result."""

    def __init__(self, integrand: sp.Expr, variable: sp.Symbol, names: Sequence[sp.Symbol]) -> None:
        self.kernel, self.variable, self.names = integrand, variable, names
        limits, safe = (sp.Dummy("lower"), sp.Dummy("upper")), guarded(integrand, variable)
        self.function = vectorized(sp.Integral(safe, (variable, *limits)), [*limits, *names], "equations")
        self.integrand = vectorized(safe, [variable, *names], "equations")
        bases = {x.base for x in integrand.atoms(sp.Pow) if x.exp.is_negative and x.base.has(variable)}
        moving = [base for base in bases if base.has(*names) and base.free_symbols <= {variable, *names}]
        self.divisors = [vectorized(base, [variable, *names], "equations") for base in moving]
        self.last: tuple[bytes, AnyArray] = (b"", np.empty(0))

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        points = np.array(np.broadcast_arrays(*arguments), float)
        last = self.last  # read once, since another thread may replace it
        if last[0] != points.tobytes():
            last = self.last = points.tobytes(), self._computed(points.reshape(len(points), -1))
        return last[1].reshape(points.shape[1:])

    def _computed(self, points: Array) -> Array:
        """The integral for each column of limits and names; NaN if it runs over a pole."""
        result, defined = np.full(points.shape[1], np.nan), ~np.isnan(points).any(axis=0)
        for divisor in self.divisors:
            defined &= ~self._has_pole(divisor, points)
        if not defined.any():
            return result
        lower, upper, *values = points[:, defined]
        first, last = np.sort([lower, upper], axis=0)
        held = {name: float(row[0]) for name, row in zip(self.names, values, strict=True) if not np.ptp(row)}
        cuts = narrow_features(self.kernel, self.variable, first.min(), last.max(), held)
        edges = np.vstack([first, np.clip(cuts[:, None], first, last), last])
        result[defined] = np.sign(upper - lower) * self.function(edges[:-1], edges[1:], *values).sum(axis=0)
        return result

    @np.errstate(all="ignore")
    def _has_pole(self, divisor: Vectorized, points: Array) -> Mask:
        """Whether a divisor changes sign within the limits, and the integrand grows without bound there."""

        def at(function: Vectorized, share: Array) -> Array:
            lower, upper, *values = points
            lag = lower + share * np.where(np.isinf(upper), 1 / (1 - share), upper - lower)
            return function(lag, *values)

        signs = np.sign(at(divisor, _SHARES[:, None]))
        changes = (signs[1:] * signs[:-1] <= 0) & (signs[:-1] != 0)
        if not changes.any():
            return np.zeros(points.shape[1], bool)
        cell = changes.argmax(axis=0)
        low, high, start = _SHARES[cell], _SHARES[cell + 1], signs[cell, np.arange(cell.size)]
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            same = np.sign(at(divisor, middle)) == start
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        near, further = np.abs(at(self.integrand, low * (1 - _BESIDE_POLE[:, None])))
        return changes.any(axis=0) & (near > 900 * further)
