"""From a renewal equation's formulas to the collocation stepper and a `Solution`."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.collocate.functionals import General, Product, Setting, is_linear, warn_of, with_slopes
from fde.equations.leibniz import in_lags
from fde.errors import ModelError, SolverError
from fde.formulas import TIME, External, bind, breaks, switches, vectorized
from fde.formulas.algebra import outermost
from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.solvers.options import Options
from fde.solvers.solution import Solution
from fde.solvers.volterra.stepper import Equation, Past, Stepper
from fde.solvers.volterra.toeplitz import solve_convolution

_HIGHEST_BREAK, _MOST_TERMS = 8, 64


class Plan:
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
            if not isinstance(term, Product) or (term.lower, term.upper, term.since) != (
                0,
                math.inf,
                self.start,
            ):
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
        integral = in_lags(node)
        if integral is None or any(limit.has(*self.states, AppliedUndef) for limit in integral.limits[0]):
            return self._slot(node, General(node, self.states))
        s, lower, upper = integral.limits[0]
        if lower.is_number and upper.is_number and lower >= upper:
            return (
                -self._term(sp.Integral(integral.function, (s, upper, lower))) if lower > upper else sp.S.Zero
            )
        if lower.is_number and lower < 0:
            raise ModelError(f"{node} looks into the future; its lags must not be negative")
        return self._separated(integral, self._limits(lower, upper))

    def _limits(self, lower: sp.Expr, upper: sp.Expr) -> tuple[float, float, float] | None:
        """The shortest and longest lag and the earliest moment, if the limits can be put so."""
        ends = upper.args if isinstance(upper, sp.Min) else (upper,)
        fixed = [float(end) for end in ends if end.is_number]
        moving = [float(TIME - end) for end in ends if (TIME - end).is_number and not end.is_number]
        since = max(moving, default=-math.inf)
        if not lower.is_number or len(fixed + moving) < len(ends) or self.start - since < lower:
            return None
        return float(lower), min(fixed, default=math.inf), since

    def _separated(self, integral: sp.Integral, limits: tuple[float, float, float] | None) -> sp.Expr:
        """Write the integrand as a sum of (present) * (kernel in the lag) * (source at the past moment)."""
        s, moment = integral.limits[0][0], sp.Dummy()
        pasts = {past: sp.Dummy() for past in integral.function.atoms(AppliedUndef) if past.has(s)}
        then = {slot: sp.Symbol(past.name) for past, slot in pasts.items()} | {moment: TIME}
        integrand = integral.function.xreplace(pasts)

        def split(term: sp.Expr) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]] | None:
            parts = [sp.S.One] * 3
            factors = sp.Mul.make_args(term)
            for i, factor in enumerate(factors):
                shifted = factor.xreplace({TIME: moment + s})
                shifted = sp.expand_mul(shifted) if shifted.has(s) else shifted
                if not factor.has(s, *then):
                    parts[0] *= factor
                elif factor.free_symbols == {s} and not factor.has(AppliedUndef):
                    parts[1] *= factor
                elif shifted.free_symbols <= set(then) and not factor.has(AppliedUndef):
                    parts[2] *= shifted
                elif isinstance(factor, sp.exp) and all(
                    pair := factor.exp.as_independent(*then, as_Add=True)
                ):
                    return split(sp.Mul(*factors[:i], *map(sp.exp, pair), *factors[i + 1 :]))
                elif factor.is_Add and len(factor.args) < _MOST_TERMS:
                    pieces = [split(sp.Mul(*factors[:i], arg, *factors[i + 1 :])) for arg in factor.args]
                    return None if None in pieces else [x for piece in pieces for x in piece or ()]
                else:
                    return None
            return [(parts[0], parts[1], parts[2].xreplace(then))]

        products = split(integrand) if limits else None
        if (
            not limits
            or not products
            or any(present.has(AppliedUndef, sp.Integral) for present, *_ in products)
        ):
            additive = not integrand.has(*self.states, AppliedUndef)
            return self._slot(integral, General(integral, self.states, additive))
        return sum(
            present * self._slot((kernel, source, limits), Product(kernel, source, s, self.states, *limits))
            for present, kernel, source in products
        )


@lru_cache(maxsize=64)
def _plan(
    equations: tuple[tuple[str, sp.Expr], ...], params: tuple[tuple[str, float], ...], start: float
) -> Plan:
    return Plan({name: bind(right, dict(params)) for name, right in equations}, start)


def _no_history(times: Array) -> Array:
    raise ModelError(f"the equation reads the past at t = {times.min():g}, before the start; give a history")


def solve_renewal(
    equations: dict[str, sp.Expr], params: dict[str, float], options: Options, has_history: bool
) -> Solution:
    t0, t1, history = options.t0, options.t1, options.history
    plan = _plan(tuple(equations.items()), tuple(params.items()), t0)
    if plan.convolution and not options.jumps.size:
        with np.errstate(all="ignore"):
            curve = solve_convolution(*plan.convolution, t0, t1, options.rtol, options.atol, options.max_step)
        if curve:
            return _solution(curve, plan, options, has_history, [], 0)
    past = Past(t0, len(equations), history.many if has_history else _no_history)
    setting = Setting(
        options, past, max(0.03 * options.rtol, 2e-14), moments=[*options.jumps, *history.breaks]
    )
    memories = [term.memory(setting) for term in plan.terms]
    seeds = [t0, *setting.moments, *(breaks(plan.rights, TIME, t0, t1) if plan.rough else ())]
    stops = np.array(seeds)
    if plan.delays or any(setting.lags):
        lags = [*setting.lags, *plan.delays]
        stops = propagate(dict.fromkeys(seeds, 1), lags, t0, t1, _HIGHEST_BREAK, plan.delays)[0]
    equation = Equation(lambda t, x, terms: plan.right(t, *x, *terms), memories, plan.linear)
    stepper = Stepper(equation, past, options.rtol, options.atol)

    def solution() -> Solution:
        return _solution(past.curve(), plan, options, has_history, stops.tolist(), stepper.rejected)

    longest = min(options.max_step, (t1 - t0) / (16 if plan.forced else 1))  # so that a pulse is seen
    try:
        stepper.run(distinct(stops, t0, t1)[1:], options.y0, options.first_step or (t1 - t0) / 4, longest)
    except SolverError as error:
        error.solution = solution() if past.steps else None
        raise
    warn_of(setting)
    return solution()


def _solution(
    curve: Curve, plan: Plan, options: Options, has_history: bool, stops: list[float], rejected: int
) -> Solution:
    end, times = float(curve.edges[-1]), options.t_eval
    if times is None:  # the steps are long, so points between them make a plot smooth
        times = np.unique(np.append(curve.edges[:-1, None] + curve.widths[:, None] * np.arange(16) / 16, end))
    elif end < options.t1:
        times = times[times <= end]
    return Solution(
        times,
        curve.once(times) if times.size < 1000 else curve(times),
        curve if options.dense_output else None,
        stats={"method": "collocation", "steps": curve.widths.size, "rejected": rejected},
        names=plan.names,
        span=(options.t0, end),
        history=options.history if has_history else None,
        breaks=dict.fromkeys([options.t0, *stops], 1),
    )
