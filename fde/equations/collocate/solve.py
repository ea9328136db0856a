"""From a renewal equation's formulas to the collocation stepper and a `Solution`."""

import math
import warnings
from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.collocate.functionals import General, Limits, Product, Setting, is_linear, with_slopes
from fde.equations.collocate.history import Earlier
from fde.equations.marks import marks
from fde.errors import AccuracyWarning, ModelError, NotReducible, SolverError
from fde.formulas import TIME, External, bind, vectorized
from fde.formulas.algebra import outermost, separate
from fde.formulas.lags import LagIntegral, in_lags
from fde.formulas.switching import switch_levels
from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.mesh import distinct, middles
from fde.numerics.panels import NODES
from fde.numerics.piecewise import Curve
from fde.solvers.options import Options
from fde.solvers.solution import Solution
from fde.solvers.volterra.probes import PLACE, SEEN, Probes
from fde.solvers.volterra.stepper import Equation, Past, Stepper, scaled_atol
from fde.solvers.volterra.toeplitz import solve_convolution

_HIGHEST_BREAK = 8  # a jump in a higher derivative is left to the step size control
_FEW_LAGS = 4  # a kernel with more breaks has too many descendants to step onto those that do not matter
_FINER = 0.03  # kernels and integrals are held to this share of the run's tolerance,
_FINEST = 2e-14  # but to no less than their rounding
_FEWEST_FORCED_STEPS = 16  # so that a pulse whose time depends on the state is likely to be seen
_POINTS_PER_STEP = 16  # in the output: the steps are long, and a plot should be smooth
_FEW_POINTS = 1000  # below this, preparing a `Curve` for fast evaluation does not pay
_PRESENT, _KERNEL, _SOURCE = range(3)


class SplitEquations:
    """Bound equations split into an outer function and functionals of the past."""

    def __init__(self, equations: dict[str, sp.Expr], start: float) -> None:
        self.names, self.start = tuple(equations), start
        self.states = [sp.Symbol(name) for name in equations]
        self.slots: dict[object, sp.Dummy] = {}
        self.terms: list[Product | General] = []
        self.delays: list[float] = []
        self.rights = [
            right.xreplace({node: self._term(node) for node in outermost(right, sp.Integral, AppliedUndef)})
            for right in equations.values()
        ]
        unknowns = [*self.states, *self.slots.values()]
        self.right = with_slopes(self.rights, unknowns)
        self.linear = is_linear(self.rights, unknowns) and all(term.linear for term in self.terms)
        self.rough = any(map(switch_levels, self.rights))
        self.forced = any(right.has(TIME) for right in self.rights) or any(term.timed for term in self.terms)
        self.known: list[tuple[tuple[sp.Expr, ...], sp.Symbol]] = []  # the convolution's g and K, as formulas
        self.convolution = self._convolution()

    def _convolution(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]] | None:
        """g and the matrix K, if the equation is x = g + K * x from the start, with both smooth."""
        size, s = len(self.states), sp.Dummy()
        if not self.linear or self.rough or any(right.has(*self.states) for right in self.rights):
            return None
        kernel = sp.zeros(size, size)
        for slot, term in zip(self.slots.values(), self.terms, strict=True):
            if not isinstance(term, Product) or term.limits != (0, math.inf, self.start):
                return None
            factors = sp.Matrix([right.diff(slot) for right in self.rights])
            if factors.has(TIME) or term.timed or term.expr.subs(dict.fromkeys(self.states, 0)) != 0:
                return None
            kernel += factors * sp.Matrix([term.expr]).jacobian(self.states) * term.shape(s)
        if kernel.has(External) or any(map(switch_levels, kernel)):
            return None
        alone = tuple(right.subs(dict.fromkeys(self.slots.values(), 0)) for right in self.rights)
        self.known = [(alone, TIME), (tuple(kernel), s)]
        forcing = [vectorized(g, [TIME]) for g in alone]
        entries = [vectorized(entry, [s]) for entry in kernel]
        return (
            lambda t: np.array([g(t) for g in forcing]),
            lambda lag: np.array([k(lag) for k in entries]).reshape(size, size, *lag.shape),
        )

    def _slot(self, key: object, term: Product | General) -> sp.Expr:
        if key not in self.slots:
            self.slots[key] = sp.Dummy()
            self.terms.append(term)
        return self.slots[key]

    def _term(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, AppliedUndef):
            lag = sp.expand(TIME - node.args[0])
            if lag.is_number:
                if lag < 0:
                    raise ModelError(f"{node} looks into the future; a delay must not be negative")
                self.delays.append(float(lag))
            return self._slot(node, General(node, self.states))
        form = in_lags(node)
        if not form.reads_one_moment:
            return self._slot(node, General(node, self.states))
        form = form.from_now()
        lower, upper = form.lower, form.upper
        if sp.Tuple(lower, upper).has(*self.states, AppliedUndef):
            return self._slot(node, General(node, self.states))
        if lower.is_number and upper.is_number and lower >= upper:
            return (
                -self._term(form._replace(lower=upper, upper=lower).integral) if lower > upper else sp.S.Zero
            )
        if lower.is_number and lower < 0:
            raise ModelError(f"{node} looks into the future; its lags must not be negative")
        try:
            return self._products(form, self._limits(lower, upper))
        except NotReducible:
            rest = form.integrand.xreplace({past: sp.Dummy() for past in form.lookups})
            additive = not rest.has(*self.states, AppliedUndef)
            return self._slot(form.integral, General(form.integral, self.states, additive))

    def _limits(self, lower: sp.Expr, upper: sp.Expr) -> Limits:
        ends = upper.args if isinstance(upper, sp.Min) else (upper,)
        fixed = [float(end) for end in ends if end.is_number]
        moving = [float(TIME - end) for end in ends if (TIME - end).is_number and not end.is_number]
        since = max(moving, default=-math.inf)
        if not lower.is_number or len(fixed + moving) < len(ends) or self.start - since < lower:
            raise NotReducible("the limits are neither fixed lags nor a fixed moment")
        return Limits(float(lower), min(fixed, default=math.inf), since)

    def _products(self, form: LagIntegral, limits: Limits) -> sp.Expr:
        """The integral as a sum of terms: a present factor times the `Product` of a kernel and a source."""
        s, moment = form.lag, sp.Dummy()
        slots = {past: sp.Dummy() for past in form.lookups}
        then = {slot: sp.Symbol(past.name) for past, slot in slots.items()} | {moment: TIME}

        def at_moment(part: sp.Expr) -> sp.Expr:
            shifted = part.xreplace({TIME: moment + s})
            return sp.expand_mul(shifted) if shifted.has(s) else shifted

        def kind(part: sp.Expr) -> int | None:
            if not part.has(s, *then, AppliedUndef, sp.Integral):
                return _PRESENT
            if part.free_symbols <= {s} and not part.has(AppliedUndef):
                return _KERNEL
            if at_moment(part).free_symbols <= then.keys() and not part.has(AppliedUndef):
                return _SOURCE
            if part.is_Add or part.is_Mul or (isinstance(part, sp.exp) and part.has(*then)):
                return None
            # The factors of a root or of a branch could be NaN where their product is not.
            raise NotReducible(f"{part} is left whole")

        total = sp.S.Zero
        for present, kernel, part in separate(form.integrand.xreplace(slots), kind, 3):
            source = at_moment(part).xreplace(then)
            term = Product(kernel, source, s, self.states, limits)
            total += present * self._slot((kernel, source, limits), term)
        return total


@lru_cache(maxsize=64)
def _split(
    equations: tuple[tuple[str, sp.Expr], ...], params: tuple[tuple[str, float], ...], start: float
) -> SplitEquations:
    return SplitEquations({name: bind(right, dict(params)) for name, right in equations}, start)


def _no_history(times: Array) -> Array:
    raise ModelError(f"the equation reads the past at t = {times.min():g}, before the start; give a history")


@lru_cache(maxsize=64)
def _longest_even_step(split: SplitEquations, end: float, max_step: float) -> float:
    """The longest whose nodes see every feature of a convolution's forcing and kernel."""
    longest = max_step
    for (exprs, variable), start in zip(split.known, (split.start, 0.0), strict=True):
        span = start, start + (end - split.start)
        longest = min(longest, np.diff(distinct(marks(exprs, variable, *span, max_step), *span)).min() / SEEN)
    return longest


def _breaking_points(split: SplitEquations, setting: Setting) -> dict[float, int]:
    """Those of the run, with their orders. A jump has the order 1."""
    t0, t1 = setting.options.t0, setting.options.t1
    seeds = {t: max(order, 1) for t, order in setting.options.history.breaks.items() if t >= setting.oldest}
    seeds = {t: order for t, order in seeds.items() if order <= _HIGHEST_BREAK}
    seeds |= dict.fromkeys([t0, *setting.moments], 1)
    times, orders = propagate(seeds, [*setting.lags, *split.delays], t0, t1, _HIGHEST_BREAK, split.delays)
    return {t0: 1} | dict(zip(times.tolist(), orders.tolist(), strict=True))


def _probes(split: SplitEquations, setting: Setting, optional: list[float]) -> Probes:
    t0, t1 = setting.options.t0, setting.options.t1
    known = np.append(setting.mesh(), optional)
    lags, blurs = [np.array([*split.delays, *filter(None, setting.lags)])], []
    blurs.append(np.zeros(lags[0].size))
    for edges in setting.kernels:  # a panel is sharp if it is narrow beside its own lag
        widths = np.diff(edges)
        sharp = widths < SEEN * edges[:-1]
        lags.append((edges[:-1] + PLACE * widths)[sharp])
        blurs.append(widths[sharp])
    shown = np.concatenate([np.empty(0), *setting.marks])
    return Probes(
        distinct(known, t0, t1) if optional or (shown > t0).any() else np.empty(0),
        distinct(known, setting.oldest, t0) if setting.oldest < t0 else np.array([t0]),
        np.concatenate(lags),
        np.concatenate(blurs),
        setting.readers,
    )


def _sizes(split: SplitEquations, setting: Setting, rates: list[int]) -> Array:
    """How large each unknown is on its history, or its forcing alone could make it."""
    options, mesh = setting.options, setting.mesh()
    span, sizes = options.t1 - options.t0, np.abs(options.y0)
    before = mesh[(mesh > setting.oldest) & (mesh < options.t0)]
    if before.size and setting.earlier.exists:
        sizes = np.maximum(sizes, np.abs(options.history.many(before)).max(axis=1))
    if not split.forced:
        return sizes
    times = np.append(options.t0 + span * NODES, middles(distinct(mesh, options.t0, options.t1)))
    with np.errstate(all="ignore"):
        forced = split.right(times, *np.zeros((sizes.size + len(split.terms), times.size)))[0]
    forced = np.nan_to_num(np.abs(forced), posinf=0).max(axis=1)
    forced[rates] *= span
    return np.maximum(sizes, forced)


def solve_renewal(
    equations: dict[str, sp.Expr],
    differential: Collection[str],
    params: dict[str, float],
    options: Options,
    earlier: Earlier,
) -> Solution:
    """Solve by collocation: on even steps if the equation is a smooth convolution, or else adaptively.

    The right sides of the ``differential`` unknowns are rates of change, and they start from ``options.y0``.
    """
    t0, t1, has_history = options.t0, options.t1, earlier.exists
    split = _split(tuple(equations.items()), tuple(params.items()), t0)
    if split.convolution and not options.jumps.size and not differential:
        longest = _longest_even_step(split, t1, options.max_step)
        with np.errstate(all="ignore"):
            curve = solve_convolution(*split.convolution, t0, t1, options.rtol, options.atol, longest)
        if curve:
            return _solution(curve, split.names, options, has_history, {t0: 1}, 0)
    past = Past(t0, len(equations), options.history.many if has_history else _no_history)
    setting = Setting(options, past, earlier, max(_FINER * options.rtol, _FINEST), t0, options.jumps.tolist())
    setting.read(t0, *split.rights)
    functionals = [term.functional(setting) for term in split.terms]
    orders = _breaking_points(split, setting)
    many = len({*setting.lags}) > _FEW_LAGS or options.history.solution is not None  # each restart adds some
    optional = [t for t, order in orders.items() if order > 1 and many]
    stops = distinct([*orders.keys() - optional], t0, t1)[1:]
    rates = [i for i, name in enumerate(equations) if name in differential]
    equation = Equation(
        lambda t, x, terms: split.right(t, *x, *terms),
        functionals,
        split.linear,
        rates,
        _probes(split, setting, optional),
    )
    stepper = Stepper(
        equation, past, options.rtol, scaled_atol(options.atol, options.rtol, _sizes(split, setting, rates))
    )

    def solution() -> Solution:
        found = _solution(past.curve(), split.names, options, has_history, orders, stepper.rejected)
        for i in rates:  # exactly as given
            found.y[i, found.t == t0] = options.y0[i]
        return found

    longest = min(options.max_step, (t1 - t0) / (_FEWEST_FORCED_STEPS if split.forced else 1))
    try:
        first = options.first_step or (t1 - t0) / 4
        stepper.run(stops, options.y0, first, longest, optional=np.sort(optional))
    except SolverError as error:
        error.solution = solution() if past.steps else None
        raise
    if setting.error > options.rtol:
        message = (
            f"an integral over the past could be computed only to a relative error of {setting.error:.1e}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return solution()


def _solution(
    curve: Curve,
    names: tuple[str, ...],
    options: Options,
    has_history: bool,
    orders: dict[float, int],
    rejected: int,
) -> Solution:
    end, times = float(curve.edges[-1]), options.t_eval
    if times is None:
        shares = np.arange(_POINTS_PER_STEP) / _POINTS_PER_STEP
        times = np.unique(np.append(curve.edges[:-1, None] + curve.widths[:, None] * shares, end))
    elif end < options.t1:
        times = times[times <= end]
    return Solution(
        times,
        curve.once(times) if times.size < _FEW_POINTS else curve(times),
        curve if options.dense_output else None,
        stats={"method": "collocation", "steps": curve.widths.size, "rejected": rejected},
        names=names,
        span=(options.t0, end),
        history=options.history if has_history else None,
        breaks=orders,
    )
