"""A renewal equation's integrals and delayed values as numerical functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.equations.history_depth import history_depth
from fde.errors import ModelError
from fde.formulas import TIME, External, as_piecewise, breaks, switches, vectorized
from fde.formulas.algebra import linear, outermost
from fde.formulas.lags import in_lags
from fde.numerics.adapt import fit, integrate_rows
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import distinct, doubling, spans
from fde.numerics.panels import NODES
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import NEGLIGIBLE, tail_end
from fde.solvers.options import Options
from fde.solvers.volterra.functionals import Convolution, Recomputed
from fde.solvers.volterra.stepper import Past

_Part = Callable[[list[Array]], Array]  # a part of a formula, from the values of the names that it may hold

_NO_FLOOR = 1e-200  # a kernel is kept down to this share of its peak when even its far tail matters
_QUIET = 4.0  # a `General` integral looks at least this far past the last known break
_SEARCH = 4096.0  # and this far, while it has met only zeros


@dataclass
class Setting:
    """What a run's functionals share, and the ``lags`` and ``moments`` at which they are not smooth."""

    options: Options
    past: Past
    rtol: float
    lags: list[float] = field(default_factory=list)
    moments: list[float] = field(default_factory=list)
    error: float = 0.0
    window: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf)  # the lags asked of an additive integral


class Limits(NamedTuple):
    """The shortest and the longest lag of an integral, and the earliest moment that it reads."""

    lower: float
    upper: float
    since: float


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
    """Whether each expression is a line in all the unknowns together."""
    lines = [linear(expr, x) for expr in exprs for x in unknowns]
    return all(line and not line.slope.has(*unknowns) for line in lines)


class Product:
    """The integral of ``kernel(s) * source(t - s, x(t - s))`` over fixed lags, back to ``since`` at most."""

    def __init__(
        self, kernel: sp.Expr, source: sp.Expr, s: sp.Symbol, states: Sequence[sp.Symbol], limits: Limits
    ) -> None:
        self.lower, self.upper, self.since = self.limits = limits
        self.shape, self.opaque = sp.Lambda(s, kernel), kernel.has(External)
        self.kernel = vectorized(kernel, [s], "equations")
        self.breaks = breaks(kernel, s, self.lower, self.upper)
        self.source, self.expr = with_slopes([source], states), source
        self.linear, self.timed = is_linear([source], states), source.has(TIME)
        self.rough = bool(switches(source))

    def functional(self, setting: Setting) -> Convolution:
        options, t0 = setting.options, setting.options.t0
        floor = float(np.clip(1e-6 * options.atol.min(), _NO_FLOOR, 1e-14))  # well below atol and rounding
        depth = min(self.upper, t0 - self.since)
        if math.isinf(depth):
            depth, history_grows = self._depth(setting)
            floor = _NO_FLOOR if history_grows else floor
        mesh, hard = self._mesh(setting, min(self.upper, max(depth, self.lower) + options.t1 - t0), floor)
        setting.lags += hard.tolist()
        oldest = t0 - min(depth, mesh[-1])
        if self.rough:
            setting.moments += breaks(self.expr, TIME, oldest, options.t1).tolist()
        if math.isfinite(self.since):
            setting.moments.append(self.since)
        earlier = self._earlier(setting, oldest) if oldest < t0 else None

        def source(t: Array, x: Array) -> tuple[Array, Array]:
            values, slopes = self.source(t, *x)
            return values[0], slopes[0]

        return Convolution(self.kernel, mesh, hard, source, t0, earlier, self.linear and not self.timed)

    def _mesh(self, setting: Setting, top: float, floor: float) -> tuple[Array, Array]:
        """Lags up to ``top`` between which the kernel is a polynomial, and the breaks among them."""
        hard = distinct(self.breaks, self.lower, top)
        if self.opaque:
            hard = distinct([*hard, *find_breaks(self.kernel, hard).points], self.lower, top)
        seeds = distinct([*hard, *doubling(self.lower, top)], self.lower, top)
        curve = thorough_fit(self.kernel, seeds, setting.rtol, floor)
        sizes = np.abs(curve.values).max(axis=1) * curve.widths
        if not np.isfinite(sizes).all() or curve.errors @ curve.widths > setting.options.rtol * sizes.sum():
            lag = curve.edges[np.where(np.isfinite(sizes), curve.errors, np.inf).argmax()]
            raise ModelError(
                f"the kernel {self.shape.expr} is NaN, or cannot be integrated, near the lag {lag:g}"
            )
        mesh = curve.edges[: np.flatnonzero(sizes >= floor * sizes.max())[-1] + 2]
        return mesh, hard[(hard <= mesh[-1]) & ((hard < top) | (top == self.upper))]

    def _before(self, setting: Setting, t: Array) -> Array:
        return self.source(t.ravel(), *setting.past.history(t.ravel()))[0].reshape(t.shape)

    def _depth(self, setting: Setting) -> tuple[float, bool]:
        """How far back an infinite past matters, and whether the history's growth made that further."""

        def integrand(distance: Array) -> Array:
            lags = self.lower + distance
            return self.kernel(lags) * self._before(setting, setting.options.t0 - lags)

        share = max(setting.rtol / 100, NEGLIGIBLE)  # leaves room for a history that grows a hundredfold
        least = tail_end(self.kernel, self.lower, self.breaks, share) - self.lower
        least = least or 1.0  # for a kernel that is zero
        depth = history_depth(integrand, least, 100 * share)
        if math.isfinite(depth):
            return self.lower + depth, depth > least
        raise ModelError(
            f"the integral of {self.shape.expr} times the history does not converge over the infinite past"
        )

    def _earlier(self, setting: Setting, oldest: float) -> Curve:
        """The source on the history."""
        t0 = setting.options.t0
        edges = distinct([*setting.moments, *(t0 - doubling(0, t0 - oldest))], oldest, t0)
        curve = fit(lambda t: self._before(setting, t), edges, setting.rtol, 1e-15)
        if not np.isfinite(curve.values).all():
            raise ModelError(f"an integrand is NaN or infinite on the history, before t = {t0:g}")
        if curve.errors.any():
            lags = np.maximum(t0 - curve.edges[:-1, None] - curve.widths[:, None] * NODES, self.lower)
            masses = np.abs(self.kernel(lags)).mean(axis=1) * curve.widths
            error = masses @ curve.errors / (masses @ np.abs(curve.values).max(axis=1))
            setting.error = max(setting.error, error)
        return curve


class General:
    """Any integral or delayed value, by adaptive quadrature over the whole past at every step.

    It is ``additive`` if it is an integral over lags that does not hold the present state.
    """

    linear = timed = False

    def __init__(self, expr: sp.Expr, states: Sequence[sp.Symbol], additive: bool = False) -> None:
        self.expr, self.states, self.additive = expr, list(states), additive

    def functional(self, setting: Setting) -> Recomputed:
        function = self.part(self.expr, [TIME, *self.states], setting)

        def evaluate(t: Array, x: Array, earliest: float, latest: float) -> Array:
            setting.window = (t - latest, t - earliest)
            return function([t, *x])

        return Recomputed(evaluate, self.additive)

    def part(self, expr: sp.Expr, names: list[sp.Expr], setting: Setting) -> _Part:
        """A function of the arrays of values of ``names``."""
        slots = {node: sp.Dummy() for node in outermost(expr, sp.Integral, AppliedUndef)}
        parts = [self._node(node, names, setting) for node in slots]
        function = vectorized(expr.xreplace(slots), [*names, *slots.values()], "equations")
        return lambda values: function(*values, *(part(values) for part in parts))

    def _node(self, node: sp.Expr, names: list[sp.Expr], setting: Setting) -> _Part:
        if isinstance(node, sp.Integral):
            return _Quadrature(node, names, self, setting)
        moment, index = self.part(node.args[0], names, setting), self.states.index(sp.Symbol(node.name))
        return lambda values: setting.past(moment(values))[index]


class _Quadrature:
    """One integral in a `General` term, cut wherever a lookup passes a step's end or a branch changes."""

    def __init__(self, node: sp.Integral, names: list[sp.Expr], term: General, setting: Setting) -> None:
        self.node, self.setting, self.additive = node, setting, term.additive
        self.depth = 0.0  # to which an infinite range was last followed
        inner, s, *limits, _ = in_lags(node, sp.Dummy())
        self.integrand = term.part(inner, [*names, s], setting)
        self.ends = [term.part(limit, names, setting) for limit in limits]
        if self.additive:
            setting.lags += [float(x) for x in limits if x.is_number and x.is_finite]
            setting.lags += breaks(inner, s).tolist()

        def lines(exprs: Sequence[sp.Expr]) -> list[tuple[float, _Part]]:
            found = [linear(g, s) for g in exprs if g.has(s) and g.free_symbols <= {s, *names}]
            even = [line for line in found if line and line.slope.is_number]
            return [(float(slope), term.part(offset, names, setting)) for slope, offset in even]

        self.moments = lines([past.args[0] for past in inner.atoms(AppliedUndef)])
        self.switches = lines(switches(inner))

    def __call__(self, given: list[Array]) -> Array:
        setting, arrays = self.setting, np.broadcast_arrays(*given)
        values = [array.ravel() for array in arrays]

        def integrand(x: Array, row: Index) -> Array:
            return self.integrand([*(value[row] for value in values), x])

        first, last = (end(values) for end in self.ends)
        lower, upper = np.minimum(first, last), np.maximum(first, last)
        if self.additive:
            lower, upper = np.maximum(lower, setting.window[0]), np.minimum(upper, setting.window[1])
        known = np.append(setting.past.edges[: setting.past.steps + 1], setting.moments)
        cuts = [(known - offset(values)[:, None]) / slope for slope, offset in self.moments]
        cuts += [-offset(values)[:, None] / slope for slope, offset in self.switches]
        if np.isinf([lower, upper]).any():
            inside = np.where(np.isfinite(lower), lower, np.minimum(upper, 0))[:, None]
            tails = [
                self._tail(integrand, inside, end, cuts) for end in (lower, upper) if np.isinf(end).any()
            ]
            cuts += [inside, *tails]
            reached = np.hstack([inside, *tails])
            lower = np.where(np.isinf(lower), reached.min(axis=1), lower)
            upper = np.where(np.isinf(upper), reached.max(axis=1), upper)
        found = integrate_rows(integrand, spans(lower, upper, *cuts), setting.rtol)
        setting.error = max(setting.error, found.relative_error)
        return np.where(last < first, -found.value, found.value).reshape(arrays[0].shape)

    def _tail(
        self, integrand: Callable[[Array, Index], Array], inside: Array, end: Array, cuts: list[Array]
    ) -> Array:
        """Points from ``inside`` towards an infinite ``end``, as far as the integrand matters."""
        sign, rows = np.sign(end[np.isinf(end)][0]), np.arange(end.size)[:, None]
        furthest = max([(sign * (cut - inside)).max(initial=0) for cut in cuts], default=0)
        least = max(furthest + _QUIET, self.depth)
        self.depth = history_depth(
            lambda x: integrand(inside + sign * x, rows), least, self.setting.rtol, _SEARCH
        )
        if math.isinf(self.depth):
            raise ModelError(f"{self.node} does not converge over the infinite past")
        return inside + sign * np.append(doubling(0, self.depth, first=1.0), self.depth)
