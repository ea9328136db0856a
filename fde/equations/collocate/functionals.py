"""A renewal equation's integrals and delayed values as numerical functions."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import AccuracyWarning, ModelError
from fde.formulas import TIME, External, as_piecewise, breaks, switches, vectorized
from fde.formulas.algebra import outermost
from fde.numerics.adapt import fit, integrate_rows
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling, spans
from fde.numerics.panels import NODES
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import tail_end
from fde.solvers.options import Options
from fde.solvers.volterra.memories import Convolution, Functional
from fde.solvers.volterra.stepper import Past


@dataclass
class Setting:
    """What a run's functionals share, and the ``lags`` and ``moments`` at which they are not smooth."""

    options: Options
    past: Past
    rtol: float
    lags: list[float] = field(default_factory=list)
    moments: list[float] = field(default_factory=list)
    error: float = 0.0
    window: tuple[Any, Any] = (-math.inf, math.inf)  # the lags that an additive integral is now asked for


def with_slopes(
    exprs: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]
) -> Callable[..., tuple[Array, Array]]:
    """A function of time and the unknowns for the expressions and their Jacobian."""
    arguments = [TIME, *unknowns]
    values = [vectorized(expr, arguments, "equations") for expr in exprs]
    constant, varying = np.zeros((len(exprs), len(unknowns), 1)), []
    for i, expr in enumerate(exprs):
        for j, x in enumerate(unknowns):
            slope = as_piecewise(expr).diff(x) if expr.has(x) else sp.S.Zero
            slope = slope.xreplace(dict.fromkeys(slope.atoms(sp.Subs, sp.Derivative), sp.S.Zero))  # of floor
            if slope.is_number:
                constant[i, j] = float(slope)
            else:
                varying.append((i, j, vectorized(slope, arguments, "equations")))

    def function(t: Array, *x: Array) -> tuple[Array, Array]:
        slopes = constant.repeat(t.size, axis=2)
        for i, j, slope in varying:
            slopes[i, j] = slope(t, *x)
        if varying:
            slopes[~np.isfinite(slopes)] = 0
        return np.array([value(t, *x) for value in values]), slopes

    return function


def is_linear(exprs: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> bool:
    rough = any(g.has(*unknowns) for expr in exprs for g in switches(expr))
    return not rough and not any(expr.diff(x).has(*unknowns) for expr in exprs for x in unknowns)


class Product:
    """The integral of ``kernel(s) * source(t - s, x(t - s))`` over fixed lags, back to ``since`` at most."""

    def __init__(
        self, kernel: sp.Expr, source: sp.Expr, s: sp.Symbol, states: Sequence[sp.Symbol], *limits: float
    ) -> None:
        self.lower, self.upper, self.since = limits
        self.shape, self.opaque = sp.Lambda(s, kernel), kernel.has(External)
        self.kernel = vectorized(kernel, [s], "equations")
        self.breaks = breaks(kernel, s, self.lower, self.upper)
        self.source, self.expr = with_slopes([source], states), source
        self.linear, self.timed = is_linear([source], states), source.has(TIME)
        self.rough = bool(switches(source))

    def memory(self, setting: Setting) -> Convolution:
        options = setting.options
        t0, floor = options.t0, float(np.clip(1e-6 * options.atol.min(), 1e-200, 1e-14))
        depth = min(self.upper, t0 - self.since)
        if math.isinf(depth):
            depth, stretched = self._depth(setting)
            floor = 1e-200 if stretched else floor
        top = min(self.upper, max(depth, self.lower) + options.t1 - t0)
        hard = distinct(self.breaks, self.lower, top)
        if self.opaque:
            hard = distinct([*hard, *find_breaks(self.kernel, hard).points], self.lower, top)
        seeds = distinct([*hard, *doubling(self.lower, top)], self.lower, top)
        curve = thorough_fit(self.kernel, seeds, setting.rtol, floor)
        sizes = np.abs(curve.values).max(axis=1) * curve.widths
        if not np.isfinite(sizes).all() or curve.errors @ curve.widths > options.rtol * sizes.sum():
            lag = curve.edges[np.where(np.isfinite(sizes), curve.errors, np.inf).argmax()]
            raise ModelError(
                f"the kernel {self.shape.expr} is NaN, or cannot be integrated, near the lag {lag:g}"
            )
        mesh = curve.edges[: np.flatnonzero(sizes >= floor * sizes.max())[-1] + 2]
        hard = hard[(hard <= mesh[-1]) & ((hard < top) | (top == self.upper))]
        setting.lags += hard.tolist()
        oldest = t0 - min(depth, mesh[-1])
        moments = breaks(self.expr, TIME, oldest, options.t1) if self.rough else ()
        setting.moments += [*moments, *[self.since] * (self.since > -math.inf)]
        earlier = self._earlier(setting, oldest) if oldest < t0 else None

        def source(t: Array, x: Array) -> tuple[Array, Array]:
            values, slopes = self.source(t, *x)
            return values[0], slopes[0]

        return Convolution(self.kernel, mesh, hard, source, t0, earlier, self.linear and not self.timed)

    def _before(self, setting: Setting, t: Array) -> Array:
        return self.source(t.ravel(), *setting.past.history(t.ravel()))[0].reshape(t.shape)

    def _depth(self, setting: Setting) -> tuple[float, bool]:
        """How far back an infinite past matters, and whether the history's growth made that further."""
        floor, t0 = max(1e-2 * setting.rtol, 1e-17), setting.options.t0
        least = tail_end(self.kernel, self.lower, self.breaks, floor)
        least = least if least > self.lower else self.lower + 1  # for a kernel that is zero
        for depth in least * 1.5 ** np.arange(12 if math.isfinite(least) else 0):
            lags = self.lower + (depth - self.lower) * np.append(
                np.geomspace(1e-18, 1, 400), np.linspace(1, 1.2, 40)
            )
            sizes = np.nan_to_num(
                np.abs(self.kernel(lags) * self._before(setting, t0 - lags)) * lags, posinf=0
            )
            if sizes[400:].max() <= 100 * floor * sizes.max():
                return depth, depth > least
        raise ModelError(
            f"the integral of {self.shape.expr} times the history does not converge over the infinite past"
        )

    def _earlier(self, setting: Setting, oldest: float) -> Curve:
        t0 = setting.options.t0
        edges = distinct([*setting.moments, *(t0 - doubling(0, t0 - oldest))], oldest, t0)
        curve = fit(lambda t: self._before(setting, t), edges, setting.rtol, 1e-15)
        if not np.isfinite(curve.values).all():
            raise ModelError(f"an integrand is NaN or infinite on the history, before t = {t0:g}")
        if curve.errors.any():
            lags = np.maximum(t0 - curve.edges[:-1, None] - curve.widths[:, None] * NODES, self.lower)
            masses = np.abs(self.kernel(lags)).mean(axis=1) * curve.widths
            setting.error = max(
                setting.error, masses @ curve.errors / (masses @ np.abs(curve.values).max(axis=1))
            )
        return curve


class General:
    """Any integral or delayed value, by adaptive quadrature over the whole past at every step."""

    linear = timed = False

    def __init__(self, expr: sp.Expr, states: Sequence[sp.Symbol], additive: bool = False) -> None:
        self.expr, self.states, self.additive = expr, list(states), additive

    def memory(self, setting: Setting) -> Functional:
        function = self._build(self.expr, [TIME, *self.states], setting)

        def evaluate(t: Array, x: Array, earliest: float, latest: float) -> Array:
            setting.window = (t - latest, t - earliest)
            return function([t, *x])

        return Functional(evaluate, self.additive)

    def _build(self, expr: sp.Expr, names: list[sp.Expr], setting: Setting) -> Callable[[list[Array]], Array]:
        """A function of the arrays of values of ``names``."""
        nodes = outermost(expr, sp.Integral, AppliedUndef)
        parts = [
            (self._integral if isinstance(n, sp.Integral) else self._lookup)(n, names, setting) for n in nodes
        ]
        slots = {node: sp.Dummy() for node in nodes}
        function = vectorized(expr.xreplace(slots), [*names, *slots.values()], "equations")
        return lambda values: function(*values, *(part(values) for part in parts))

    def _lookup(self, node: Any, names: list[sp.Expr], setting: Setting) -> Callable[[list[Array]], Array]:
        moment, index = self._build(node.args[0], names, setting), self.states.index(sp.Symbol(node.name))
        return lambda values: setting.past(moment(values))[index]

    def _integral(self, node: Any, names: list[sp.Expr], setting: Setting) -> Callable[[list[Array]], Array]:
        old, *limits = node.limits[-1]
        s = sp.Dummy()
        inner = (sp.Integral(node.function, *node.limits[:-1]) if node.limits[1:] else node.function).subs(
            old, s
        )
        integrand = self._build(inner, [*names, s], setting)
        ends = [self._build(limit, names, setting) for limit in limits]
        if self.additive:
            setting.lags += [
                float(x) for x in (*limits, *breaks(inner, s)) if sp.S(x).is_finite and sp.S(x).is_number
            ]

        def lines(exprs: Sequence[sp.Expr]) -> list[tuple[Callable[[list[Array]], Array], float]]:
            straight = [
                g for g in exprs if g.has(s) and g.free_symbols <= {s, *names} and g.diff(s).is_number
            ]
            return [(self._build(g.subs(s, 0), names, setting), float(g.diff(s))) for g in straight]

        moments, cuts = lines([past.args[0] for past in inner.atoms(AppliedUndef)]), lines(switches(inner))

        def function(given: list[Array]) -> Array:
            arrays = np.broadcast_arrays(*given)
            values = [array.ravel() for array in arrays]
            first, last = (end(values) for end in ends)
            lower, upper = np.minimum(first, last), np.maximum(first, last)
            if self.additive:
                lower, upper = np.maximum(lower, setting.window[0]), np.minimum(upper, setting.window[1])
            known = np.append(setting.past.edges[: setting.past.steps + 1], setting.moments)
            points = [(known - offset(values)[:, None]) / slope for offset, slope in moments]
            points += [-offset(values)[:, None] / slope for offset, slope in cuts]

            def between(low: Array, high: Array) -> Array:
                edges = spans(low, high, *points)
                found = integrate_rows(
                    lambda x, row: integrand([*(v[row] for v in values), x]), edges, setting.rtol
                )
                setting.error = max(setting.error, found.relative_error)
                return found.value

            total = _outwards(between, lower, upper, points, setting.rtol, node)
            return (np.where(last < first, -total, total)).reshape(arrays[0].shape)

        return function


def _outwards(
    between: Callable[[Array, Array], Array],
    lower: Array,
    upper: Array,
    points: list[Array],
    rtol: float,
    node: Any,
) -> Array:
    """Integrate between limits that may be infinite, doubling the range until it adds nothing."""
    if np.isfinite(upper - lower).all():
        return between(lower, upper)
    marks = np.hstack([lower[:, None], upper[:, None], *points])
    marks = np.where(np.isfinite(marks), marks, np.nan)
    low, high = (
        np.maximum(lower, np.nanmin(marks, axis=1) - 1),
        np.minimum(upper, np.nanmax(marks, axis=1) + 1),
    )
    high = np.maximum(low, high)
    total, quiet, size = between(low, high), 0, 0.0
    for stride in 2.0 ** np.arange(200):
        further, higher = np.maximum(lower, low - stride), np.minimum(upper, high + stride)
        extra = between(further, low) + between(high, higher)
        total, low, high = total + extra, further, higher
        size = max(size, np.abs(total).max())
        quiet = (quiet + 1) * (not np.abs(extra).max() > rtol * size)
        if quiet >= (2 if size else 12):
            return total
    raise ModelError(f"{node} does not converge over the infinite past")


def warn_of(setting: Setting) -> None:
    if setting.error > setting.options.rtol:
        message = (
            f"an integral over the past could be computed only to a relative error of {setting.error:.1e}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
