"""From a renewal equation's formulas to the collocation stepper and a `Solution`."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.collocate.functionals import General, Limits, Product, Setting, is_linear, with_slopes
from fde.errors import AccuracyWarning, ModelError, NotReducible, SolverError
from fde.formulas import TIME, External, bind, breaks, switches, vectorized
from fde.formulas.algebra import outermost, separate
from fde.formulas.lags import LagIntegral, in_lags
from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.solvers.options import Options
from fde.solvers.solution import Solution
from fde.solvers.volterra.stepper import Equation, Past, Stepper
from fde.solvers.volterra.toeplitz import solve_convolution

_HIGHEST_BREAK = 8  # a jump in a higher derivative is left to the step size control
_FINER = 0.03  # kernels and integrals are held to this share of the run's tolerance,
_FINEST = 2e-14  # but to no less than their rounding
_FEWEST_FORCED_STEPS = 16  # so that a pulse in the forcing is seen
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
        self.rough = any(map(switches, self.rights))
        self.forced = any(right.has(TIME) for right in self.rights) or any(term.timed for term in self.terms)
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
        if kernel.has(External) or any(map(switches, kernel)):
            return None
        forcing = [
            vectorized(right.subs(dict.fromkeys(self.slots.values(), 0)), [TIME]) for right in self.rights
        ]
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


def solve_renewal(
    equations: dict[str, sp.Expr], params: dict[str, float], options: Options, has_history: bool
) -> Solution:
    """Solve by collocation: on even steps if the equation is a smooth convolution, or else adaptively."""
    t0, t1, history = options.t0, options.t1, options.history
    split = _split(tuple(equations.items()), tuple(params.items()), t0)
    if split.convolution and not options.jumps.size:
        with np.errstate(all="ignore"):
            curve = solve_convolution(
                *split.convolution, t0, t1, options.rtol, options.atol, options.max_step
            )
        if curve:
            return _solution(curve, split.names, options, has_history, [], 0)
    past = Past(t0, len(equations), history.many if has_history else _no_history)
    rtol = max(_FINER * options.rtol, _FINEST)
    setting = Setting(options, past, rtol, moments=[*options.jumps, *history.breaks])
    functionals = [term.functional(setting) for term in split.terms]
    seeds = [t0, *setting.moments, *(breaks(split.rights, TIME, t0, t1) if split.rough else ())]
    stops = np.array(seeds)
    if split.delays or any(setting.lags):
        lags = [*setting.lags, *split.delays]
        stops = propagate(dict.fromkeys(seeds, 1), lags, t0, t1, _HIGHEST_BREAK, split.delays)[0]
    equation = Equation(lambda t, x, terms: split.right(t, *x, *terms), functionals, split.linear)
    stepper = Stepper(equation, past, options.rtol, options.atol)

    def solution() -> Solution:
        return _solution(past.curve(), split.names, options, has_history, stops.tolist(), stepper.rejected)

    longest = min(options.max_step, (t1 - t0) / (_FEWEST_FORCED_STEPS if split.forced else 1))
    try:
        stepper.run(distinct(stops, t0, t1)[1:], options.y0, options.first_step or (t1 - t0) / 4, longest)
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
    stops: list[float],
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
        breaks=dict.fromkeys([options.t0, *stops], 1),
    )
