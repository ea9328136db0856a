"""A renewal equation's integrals and delayed values as numerical functions."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.equations.collocate.history import Earlier
from fde.equations.history_depth import history_depth
from fde.equations.marks import dilution, kernel_end, marks
from fde.errors import ModelError
from fde.formulas import TIME, as_piecewise, breaks, switches, vectorized
from fde.formulas.algebra import linear, outermost
from fde.formulas.external import is_opaque
from fde.formulas.lags import in_lags
from fde.numerics.adapt import fit, integrate_rows
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import distinct, doubling, merged, middles, spans
from fde.numerics.panels import NODES, WEIGHTS
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import NEGLIGIBLE
from fde.solvers.options import Options
from fde.solvers.volterra.functionals import Convolution, Recomputed
from fde.solvers.volterra.probes import PLACE, SEEN
from fde.solvers.volterra.stepper import ROUNDING, Past

_Function = Callable[[Array], Array]
_Part = Callable[[list[Array]], Array]  # a part of a formula, from the values of the names that it may hold

_NO_FLOOR = 1e-200  # a kernel is kept down to this share of its peak when even its far tail matters
_FIRST_CUT = 2.0**8  # an endless range is cut in octaves, from its depth over this
_CLOSED = 1e-2  # closing a pole changes the mean on its panel by more than this share
_SAMPLES = 1001  # show how far back a delay that varies will read
_SPIKE = 1e-4  # a peak in a cell below this share of the range is no measure of the rest of a kernel
# A `General` integral looks at least this share of the run past the last known break,
_QUIET = 1.0
_SEARCH = 4096.0  # and this many runs, while it has met only zeros


@dataclass
class Setting:
    """What a run's functionals share, and what they tell the stepper of themselves."""

    options: Options
    past: Past
    earlier: Earlier
    rtol: float
    oldest: float  # the earliest moment that is read
    lags: list[float] = field(default_factory=list)  # at which a kernel is not smooth
    moments: list[float] = field(default_factory=list)  # at which a function of time is not smooth
    marks: list[Array] = field(default_factory=list)  # between which the functions of time hide nothing
    kernels: list[Array] = field(default_factory=list)  # the same for each kernel
    readers: list[Callable[[Array], Array]] = field(default_factory=list)  # the times of varying delays
    error: float = 0.0
    window: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf)  # the lags asked of an additive integral

    def read(self, oldest: float, *exprs: sp.Expr) -> None:
        """Note the breaks and marks, from ``oldest`` on, of the history and of some functions of time."""
        options = self.options
        if oldest < self.oldest:
            self.earlier.search(oldest)
            self.oldest = oldest
        if timed := tuple(expr for expr in exprs if expr.has(TIME)):
            self.moments += breaks(timed, TIME, oldest, options.t1).tolist()
            self.marks.append(marks(timed, TIME, oldest, options.t1, options.max_step))

    def mesh(self) -> Array:
        """The times between which nothing hides in what has been `read`."""
        return np.concatenate([self.moments, *self.marks, self.options.history.mesh(self.oldest)])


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


def _gross(expr: sp.Expr) -> sp.Expr:
    """The size that an expression would have if none of its terms cancelled."""
    return expr.func(*map(_gross, expr.args)) if expr.is_Add or expr.is_Mul else sp.Abs(expr, evaluate=False)


def _closed(kernel: _Function, curve: Curve) -> _Function:
    """The kernel, but on a panel that closes a pole its fit, whose values there have the right integral."""
    means = kernel(curve.edges[:-1, None] + curve.widths[:, None] * NODES) @ WEIGHTS
    closed = ~np.isclose(means, curve.values @ WEIGHTS, rtol=_CLOSED, atol=0)
    if not closed.any():
        return kernel

    def function(lags: Array) -> Array:
        values, there = kernel(lags), closed[curve.locate(lags)[0]]
        values[there] = curve.once(lags[there])
        return values

    return function


class Product:
    """The integral of ``kernel(s) * source(t - s, x(t - s))`` over fixed lags, back to ``since`` at most."""

    def __init__(
        self, kernel: sp.Expr, source: sp.Expr, s: sp.Symbol, states: Sequence[sp.Symbol], limits: Limits
    ) -> None:
        self.lower, self.upper, self.since = self.limits = limits
        self.shape, self.opaque = sp.Lambda(s, kernel), is_opaque(kernel)
        self.kernel = vectorized(kernel, [s], "equations")
        self.formula, self.lag = kernel, s
        self.source, self.expr = with_slopes([source], states), source
        self.linear, self.timed = is_linear([source], states), source.has(TIME)
        self.gross = vectorized(_gross(source), [TIME, *states], "equations")

    def functional(self, setting: Setting) -> Convolution:
        options, t0 = setting.options, setting.options.t0
        floor = float(np.clip(1e-6 * options.atol.min(), _NO_FLOOR, 1e-14))  # well below atol and rounding
        depth = min(self.upper, t0 - self.since)
        if math.isinf(depth):
            depth, history_grows = self._depth(setting)
            floor = _NO_FLOOR if history_grows else floor
        kernel, mesh, hard = self._mesh(
            setting, min(self.upper, max(depth, self.lower) + options.t1 - t0), floor
        )
        setting.lags += hard.tolist()
        oldest = t0 - min(depth, mesh[-1])
        setting.kernels.append(mesh)
        setting.read(oldest, self.expr)
        if math.isfinite(self.since):
            setting.moments.append(self.since)
        earlier = self._earlier(setting, oldest) if oldest < t0 else None

        def source(t: Array, x: Array) -> tuple[Array, Array]:
            values, slopes = self.source(t, *x)
            return values[0], slopes[0]

        plain, least = self.linear and not self.timed, 0.0
        if is_opaque(self.expr):  # its terms cannot be seen, so its largest value stands for them
            times = middles(distinct(setting.mesh(), t0, options.t1))
            least = np.nan_to_num(self.gross(times, *options.y0), posinf=0).max()
        return Convolution(
            kernel, mesh, hard, source, t0, earlier, plain, lambda t, x: self.gross(t, *x) + least
        )

    def _mesh(self, setting: Setting, top: float, floor: float) -> tuple[_Function, Array, Array]:
        """The kernel, lags up to ``top`` between which it is a polynomial, and the breaks among them."""
        hard = distinct(breaks(self.formula, self.lag, self.lower, top), self.lower, top)
        if self.opaque:
            hard = distinct([*hard, *find_breaks(self.kernel, hard).points], self.lower, top)
        shown = marks((self.formula,), self.lag, self.lower, top, setting.options.max_step)
        cells = distinct(np.append(hard, shown), self.lower, top)
        seeds = distinct([*hard, *doubling(self.lower, top)], self.lower, top)
        if self.opaque:
            seeds = distinct([*seeds, *shown], self.lower, top)
        curve = thorough_fit(self.kernel, seeds, setting.rtol, floor, close_poles=True)
        inside = cells[:-1] + PLACE * np.diff(cells)
        narrow = np.diff(cells) < SEEN * curve.widths[curve.locate(inside)[0]]
        heights = np.abs(self.kernel(inside))
        hidden = narrow & ~(heights <= floor * np.abs(curve.values).max())
        if hidden.any() or np.diff(cells)[heights.argmax()] < _SPIKE * (top - self.lower):
            floor *= dilution(self.kernel, cells, self.lower, top)
            seeds = distinct([*seeds, *cells[:-1][hidden], *cells[1:][hidden]], self.lower, top)
            curve = thorough_fit(self.kernel, seeds, setting.rtol, floor, close_poles=True)
        sizes = np.abs(curve.values).max(axis=1) * curve.widths
        if not np.isfinite(sizes).all() or curve.errors @ curve.widths > setting.options.rtol * sizes.sum():
            lag = curve.edges[np.where(np.isfinite(sizes), curve.errors, np.inf).argmax()]
            raise ModelError(
                f"the kernel {self.shape.expr} is NaN, or cannot be integrated, near the lag {lag:g}"
            )
        mesh = curve.edges[: np.flatnonzero(sizes >= floor * sizes.max())[-1] + 2]
        return (
            _closed(self.kernel, curve),
            mesh,
            hard[(hard <= mesh[-1]) & ((hard < top) | (top == self.upper))],
        )

    def _before(self, setting: Setting, t: Array) -> Array:
        return self.source(t.ravel(), *setting.past.history(t.ravel()))[0].reshape(t.shape)

    def _depth(self, setting: Setting) -> tuple[float, bool]:
        """How far back an infinite past matters, and whether the history's growth made that further."""

        def integrand(distance: Array) -> Array:
            lags = self.lower + distance
            return self.kernel(lags) * self._before(setting, setting.options.t0 - lags)

        share = max(setting.rtol / 100, NEGLIGIBLE)  # leaves room for a history that grows a hundredfold
        least = kernel_end(self.formula, self.lag, self.lower, share) - self.lower
        least = least or setting.options.t1 - setting.options.t0  # for a kernel that is zero
        depth = history_depth(integrand, least, 100 * share)
        if math.isfinite(depth):
            return self.lower + depth, depth > least
        raise ModelError(
            f"the integral of {self.shape.expr} times the history does not converge over the infinite past"
        )

    def _earlier(self, setting: Setting, oldest: float) -> Curve:
        """The source on the history."""
        t0 = setting.options.t0
        edges = distinct(np.append(setting.mesh(), t0 - doubling(0, t0 - oldest)), oldest, t0)
        last = edges[-2] + (t0 - edges[-2]) * NODES
        noise = 0.0 if self.linear else ROUNDING * self.gross(last, *setting.past.history(last)).min()
        curve = fit(lambda t: self._before(setting, t), edges, setting.rtol, 1e-15, atol=noise)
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
        function, options = self.part(self.expr, [TIME, *self.states], setting), setting.options
        if self.expr.has(sp.Integral):  # its first and last ranges show the stepper what it will read
            setting.past.propose(options.t1, options.y0[:, None])
            setting.window, error = (-math.inf, math.inf), setting.error
            with np.errstate(all="ignore"), suppress(ModelError):  # the run will meet it, if it is real
                function([np.array([options.t0, options.t1]), *options.y0[:, None].repeat(2, axis=1)])
            setting.error = error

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
        options, when = setting.options, node.args[0]
        if when.free_symbols == {TIME} and not when.has(AppliedUndef, sp.Integral):
            reader = vectorized(when, [TIME], "equations")
            setting.read(options.t0, when)
            times = np.concatenate([np.linspace(options.t0, options.t1, _SAMPLES), *setting.marks])
            setting.read(np.fmin.reduce(reader(times[times >= options.t0]), initial=options.t0))
            if not (TIME - when).is_number:
                setting.readers.append(reader)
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
        # Each value of the past is a name to the search for marks. With no lag, the moment read is the time.
        self.plain = inner.xreplace({past: sp.Dummy() for past in outermost(inner, AppliedUndef)})
        self.lag, self.searched = s, (math.inf, -math.inf)
        self.cuts, self.mesh = np.empty(0), setting.mesh()

        def lines(exprs: Sequence[sp.Expr]) -> list[tuple[float, _Part]]:
            found = [linear(g, s) for g in exprs if g.has(s) and g.free_symbols <= {s, *names}]
            even = [line for line in found if line and line.slope.is_number]
            return [(float(slope), term.part(offset, names, setting)) for slope, offset in even]

        self.moments = lines([past.args[0] for past in inner.atoms(AppliedUndef)])
        self.switches = lines([g for g in switches(inner) if g.free_symbols != {s}])
        self.of_moments = _of_moments(self.plain, s) if self.moments else []

    def __call__(self, given: list[Array]) -> Array:
        setting, arrays = self.setting, np.broadcast_arrays(*given)
        values = [array.ravel() for array in arrays]

        def integrand(x: Array, row: Index) -> Array:
            return self.integrand([*(value[row] for value in values), x])

        first, last = (end(values) for end in self.ends)
        lower, upper = np.minimum(first, last), np.maximum(first, last)
        if self.additive:
            lower, upper = np.maximum(lower, setting.window[0]), np.minimum(upper, setting.window[1])
        cuts = self._cuts(values)
        if np.isinf([lower, upper]).any():
            inside = np.where(np.isfinite(lower), lower, np.minimum(upper, 0))[:, None]
            tails = [
                self._tail(integrand, inside, end, cuts) for end in (lower, upper) if np.isinf(end).any()
            ]
            reached = np.hstack([inside, *tails])
            lower = np.where(np.isinf(lower), reached.min(axis=1), lower)
            upper = np.where(np.isinf(upper), reached.max(axis=1), upper)
        else:
            reached = np.empty(0)
        if self._search(values, lower, upper):
            cuts = self._cuts(values)
        cuts += [reached, self.cuts]
        found = integrate_rows(integrand, spans(lower, upper, *cuts), setting.rtol)
        setting.error = max(setting.error, found.relative_error)
        return np.where(last < first, -found.value, found.value).reshape(arrays[0].shape)

    def _cuts(self, values: list[Array]) -> list[Array]:
        past = self.setting.past
        moments = np.append(past.edges[: past.steps + 1], self.mesh)
        cuts = [(moments - offset(values)[:, None]) / slope for slope, offset in self.moments]
        return cuts + [-offset(values)[:, None] / slope for slope, offset in self.switches]

    def _search(self, values: list[Array], lower: Array, upper: Array) -> bool:
        """Find the breaks and marks in any part of the range that is new, and say if there was one."""
        setting, options = self.setting, self.setting.options
        used = upper > lower
        if not used.any():
            return False
        least, most = float(lower[used].min()), float(upper[used].max())
        if least >= self.searched[0] and most <= self.searched[1]:
            return False
        if self.searched[0] < self.searched[1]:  # it moves, so leave room
            room = self.searched[1] - self.searched[0]
            least = self.searched[0] if least >= self.searched[0] else least - room * (least < 0)
            most = self.searched[1] if most <= self.searched[1] else most + room
        self.searched = least, most
        found = marks((self.plain,), self.lag, least, most, options.max_step)
        self.cuts = merged(found, breaks(self.plain, self.lag, least, most))
        ends = [slope * end + offset(values) for slope, offset in self.moments for end in (lower, upper)]
        oldest = min([options.t0, *(float(end[used].min()) for end in ends)])
        if self.moments:
            setting.read(oldest, *self.of_moments)
            setting.kernels.append(distinct(self.cuts, least, most))
            self.mesh = setting.mesh()
        return True

    def _tail(
        self, integrand: Callable[[Array, Index], Array], inside: Array, end: Array, cuts: list[Array]
    ) -> Array:
        """Points from ``inside`` towards an infinite ``end``, as far as the integrand matters."""
        sign, rows = np.sign(end[np.isinf(end)][0]), np.arange(end.size)[:, None]
        furthest = max([(sign * (cut - inside)).max(initial=0) for cut in cuts], default=0)
        run = self.setting.options.t1 - self.setting.options.t0
        least = self.depth or max(self._kernel_end(float(inside.min())) if sign > 0 else 0, _QUIET * run)
        least = max(furthest + _QUIET * run, least)
        self.depth = history_depth(
            lambda x: integrand(inside + sign * x, rows), least, self.setting.rtol, _SEARCH * run
        )
        if math.isinf(self.depth):
            raise ModelError(f"{self.node} does not converge over the infinite past")
        return inside + sign * np.append(doubling(0, self.depth, first=self.depth / _FIRST_CUT), self.depth)

    def _kernel_end(self, lower: float) -> float:
        """How far beyond ``lower`` the factors that hold only the lag have a pulse or a tail, if they end."""
        terms = [sp.Mul.make_args(term) for term in sp.Add.make_args(self.plain)]
        kernels = [sp.Mul(*(x for x in term if x.free_symbols == {self.lag})) for term in terms]
        ends = [kernel_end(kernel, self.lag, lower, self.setting.rtol) for kernel in kernels]
        return max([end - lower for end in ends if math.isfinite(end)], default=0.0)


def _of_moments(expr: sp.Expr, lag: sp.Symbol) -> list[sp.Expr]:
    """The largest parts of an integrand that hold only the moment ``t - lag``, as functions of time."""
    if not expr.has(TIME) or not expr.has(lag):
        return []
    if isinstance(expr, sp.Expr) and (shifted := expr.xreplace({TIME: TIME + lag})).free_symbols == {TIME}:
        return [shifted]
    return [part for argument in expr.args for part in _of_moments(argument, lag)]
