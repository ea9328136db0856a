"""The equilibria of a `System` or a `Renewal` equation, and the linear equation near each."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from fde.analysis.spectrum.characteristic import Characteristic, Damped, Entry, Gamma, Kernel, Point
from fde.analysis.steady.integrals import evaluator
from fde.analysis.steady.newton import converge, distinct
from fde.analysis.steady.problem import Bounds, SteadyProblem, Values
from fde.equations.variation import Term, Variation, by_one_lag, with_lags
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import TIME, switches
from fde.formulas.algebra import linear
from fde.numerics.arrays import AnyArray, Array
from fde.recording import collected_warnings

_STARTS = 400  # of Newton's method in one search, for two unknowns
_SEARCHES = 4  # each starts from what the one before found
_MOST_FOUND = 100  # more than this are points of a continuum, which no further search would exhaust
_SAME_STATE = 1e-7  # Newton's method finds a double root to about this share
_ON_A_BOUND = 1e-9  # a state that misses a bound by this share of it is kept


class DelayProblem(SteadyProblem):
    """x' = equations for ``order`` 1, and x = equations for ``order`` 0. The unknowns are the variables."""

    def __init__(self, equations: Mapping[str, sp.Expr], params: Values, order: int) -> None:
        self.names, self.params, self.order = tuple(equations), dict(params), order
        self._source = dict(equations)
        variation = Variation(self.names)
        sides = [with_lags(side) for side in equations.values()]
        self._terms = [(row, term) for row, side in enumerate(sides) for term in variation.terms(side)]
        steady = [variation.steady(side) for side in sides]
        for row, part in [*enumerate(steady), *((row, term.lag) for row, term in self._terms)]:
            if part.has(TIME):
                raise ModelError(
                    f"the equation for {self.names[row]} varies in time, and equilibria need rates, delays "
                    "and limits of integration that do not; replace t by a parameter, or solve the model"
                )
        free = set().union(*(side.free_symbols for side in sides)) - {TIME, *variation.symbols}
        self._used = sorted(symbol.name for symbol in free)
        self.known = frozenset(self._used) | frozenset(params)
        self._arguments = [*variation.symbols, *map(sp.Symbol, self._used)]
        self._sides = self._compile(steady)
        self._slopes = self._compile([term.total for _, term in self._terms])
        self._lags = list(dict.fromkeys(term.lag for _, term in self._terms if not term.limits))
        self._delays = self._compile(self._lags)
        flips = [g for side in sides for g in switches(side)]
        self._flips = [g for g in map(variation.steady, flips) if g == 0 or g.has(*variation.symbols)]

    def __reduce__(self) -> tuple[Any, ...]:
        return DelayProblem, (self._source, self.params, self.order)

    def _compile(self, exprs: Sequence[sp.Expr]) -> Callable[[AnyArray, Values], AnyArray]:
        """A function of states, in the last axis, and parameters that gives ``exprs`` in the last axis."""
        functions = [evaluator(expr, self._arguments) for expr in exprs]

        def evaluate(x: AnyArray, params: Values) -> AnyArray:
            values, result = self._values(x, params), np.empty((*x.shape[:-1], len(functions)))
            for i, function in enumerate(functions):
                result[..., i] = function(*values)
            return result

        return evaluate

    def _values(self, x: AnyArray, params: Values) -> list[Any]:
        try:
            return [*x.T, *(params[name] for name in self._used)]
        except KeyError as name:
            raise ModelError(f"the parameter {name} has no value; give it in params") from None

    def _residual(self, x: AnyArray, params: Values) -> AnyArray:
        return self._sides(x, params) - (0 if self.order else x)

    def residual(self, x: Array, params: Values) -> Array:
        """Undefined where a delay that depends on the state would reach into the future."""
        return np.where((self._delays(x, params) < 0).any(), np.nan, self._residual(x, params))

    def jacobian(self, x: Array, params: Values) -> Array:
        result = np.zeros((*x.shape, len(self.names))) - (0 if self.order else np.eye(len(self.names)))
        for (row, term), slope in zip(self._terms, self._slopes(x, params).T, strict=True):
            result[..., row, self.names.index(term.name)] += slope
        return result

    def seeds(self, params: Values, bounds: Bounds) -> AnyArray:
        with collected_warnings(AccuracyWarning):  # about wild starts; one that matters recurs at the result
            return self._search(params, bounds)

    def _search(self, params: Values, bounds: Bounds) -> AnyArray:
        """Run Newton's method from a scatter of starts, and then from between and beside what it found."""
        size, random = len(self.names), np.random.default_rng(0)
        for lag, value in zip(self._lags, self._delays(np.zeros(size), params), strict=True):
            if value < 0 and not lag.has(*self._arguments[:size]):
                raise ModelError(f"the delay {lag} is {value:g}; a delay cannot be negative")
        low, high = np.array([bounds.get(name, (-np.inf, np.inf)) for name in self.names]).T
        starts = _scatter(low, high, random)
        if size == 1:
            starts = np.concatenate([starts, self._brackets(low[0], high[0], params)])
        found = np.empty((0, size))
        for _ in range(_SEARCHES):
            ends = converge(lambda x: self._residual(x, params), lambda x: self.jacobian(x, params), starts)
            inside = (ends >= low - _ON_A_BOUND * abs(low)) & (ends <= high + _ON_A_BOUND * abs(high))
            before = len(found)
            found = distinct(np.concatenate([found, ends[inside.all(axis=1)]]), _SAME_STATE)
            if len(found) == before or len(found) > _MOST_FOUND:
                break
            starts = _near(found, random)
        return found[~self._vanishes(found, params)]

    def _vanishes(self, points: AnyArray, params: Values) -> AnyArray:
        """Whether an equation holds there only because it has underflowed, as x exp(-x) does far out."""
        with np.errstate(all="ignore"):
            flat = np.abs(self.jacobian(points, params)).max(axis=2, initial=0) < 1e-200
            fades = np.zeros_like(flat)
            if flat.any():
                for shrink in np.geomspace(0.9, 1e-12, 100):
                    nearer = np.abs(self._residual(shrink * points, params))
                    fades |= (nearer > 0) & (nearer < 1e-100)
            return (flat & fades).any(axis=1) | ~np.isfinite(self._residual(points, params)).all(axis=1)

    def _brackets(self, low: float, high: float, params: Values) -> AnyArray:
        """With one unknown, a fine scan shows every change of sign and every near miss."""
        powers = np.geomspace(1e-12, 1e15, 1500)
        scan: list[Any] = [-powers, powers, np.linspace(low, high, 2000) if math.isfinite(high - low) else []]
        x = np.unique(np.clip(np.concatenate(scan), low, high))[:, None]
        f = self._residual(x, params)[:, 0]
        (change,) = np.nonzero(np.sign(f[1:]) * np.sign(f[:-1]) < 0)
        (dip,) = np.nonzero((np.abs(f[1:-1]) < np.abs(f[:-2])) & (np.abs(f[1:-1]) < np.abs(f[2:])))
        return np.concatenate([(x[change] + x[change + 1]) / 2, x[dip], x[dip + 2]])

    def state(self, x: Array, params: Values) -> dict[str, float]:
        return {name: float(value) + 0.0 for name, value in zip(self.names, x, strict=True)}

    @cached_property
    def _kernels(self) -> list[tuple[int, Term, "_KernelFormula"]]:
        terms = [(row, by_one_lag(term)) for row, term in self._terms]
        return [
            (row, part, _KernelFormula(part, self._arguments)) for row, term in terms for part in _parts(term)
        ]

    def linearize(self, x: Array, params: Values) -> Characteristic:
        values, entries = self._values(x, params), []
        for row, term, formula in self._kernels:
            kernel = formula.kernel(values)
            if kernel is not None:
                entries.append(Entry(row, self.names.index(term.name), term.order, kernel))
        if self._flips:
            self._check_smooth(x, params)
        return Characteristic(len(x), self.order, entries)

    def _check_smooth(self, x: Array, params: Values) -> None:
        """Compare the slopes with differences on both sides, which a switch at the equilibrium upsets."""
        steps = np.diag(1e-7 * (np.abs(x) + 1e-3 * (np.abs(x).max() or 1.0)))
        exact, here = self.jacobian(x, params), self._residual(x, params)
        for side in (1, -1):
            slopes = (self._residual(x + side * steps, params) - here).T / (side * np.diag(steps))
            if np.any(np.abs(slopes - exact) > 1e-3 * np.abs(exact).max() + 1e-6):
                message = f"the equations are not smooth at {self.state(x, params)}; the roots may mislead"
                warnings.warn(message, AccuracyWarning, stacklevel=2)
                return


def _scatter(low: AnyArray, high: AnyArray, random: np.random.Generator) -> AnyArray:
    """Starts of every size and sign, some with variables at zero, and spread evenly where bounded."""
    shape = (_STARTS * min(len(low), 4) // 2, len(low))
    spread = random.choice([0.3, 1.0, 3.0], (shape[0], 1))
    common = np.where(random.random((shape[0], 1)) < 0.5, 0, random.uniform(-9, 9, (shape[0], 1)))
    x = 10 ** (common + spread * random.normal(size=shape))
    x *= np.where(random.random(shape) < random.choice([0, 0.5], (shape[0], 1)), -1, 1)
    x *= random.random(shape) >= random.choice([0, 0, 0.4], (shape[0], 1))
    x[0], x[1] = 0, 1
    with np.errstate(invalid="ignore"):
        even = low + (high - low) * random.random(shape)
        inside = np.where(np.isfinite(even), even, np.where(np.isfinite(low), low + abs(x), high - abs(x)))
    keep = (x >= low) & (x <= high) & ~(np.isfinite(even) & (np.arange(shape[0]) % 3 == 2)[:, None])
    return np.where(keep, x, inside)


def _near(found: AnyArray, random: np.random.Generator) -> AnyArray:
    """Starts on and beside the lines through pairs of known states."""
    count = min(_STARTS, 20 * found.size)
    first, second = found[random.integers(len(found), size=(2, count))]
    mixed = first + (second - first) * random.uniform(-0.5, 1.5, (count, 1))
    return mixed * (1 + random.normal(size=mixed.shape) * 10 ** random.uniform(-3, 0, (count, 1)))


def _parts(term: Term) -> list[Term]:
    """Split an infinite kernel into summands, so that each shows its own rate of decay.

    `algebra.separate` would not do: it keeps together the summands that all depend on the lag.
    """
    if not (term.limits and term.limits[0][2].is_infinite):
        return [term]
    factors: dict[sp.Expr, sp.Expr] = {}
    for summand in sp.Add.make_args(sp.expand_mul(term.weight)):
        factor, rest = summand.as_independent(term.lag, as_Add=False)
        factors[rest] = factors.get(rest, 0) + factor
    if len(factors) > 1 and any(
        p.exp.is_negative and p.base.has(term.lag) for p in term.weight.atoms(sp.Pow)
    ):
        return [term]  # the summands may have poles that cancel
    return [replace(term, weight=sp.Mul(factor, rest)) for rest, factor in factors.items()]


class _KernelFormula:
    """Makes the kernel of one term from the values of the state and the parameters.

    A distributed one is ``factor * rest(lag) * exp(-decay * lag)``. If the rest is a power of the distance
    from the shortest lag, it is a gamma kernel, whose transform is known.
    """

    def __init__(self, term: Term, arguments: Sequence[sp.Symbol]) -> None:
        def evaluators(*exprs: sp.Expr) -> list[Callable[..., AnyArray]]:
            return [evaluator(expr, arguments) for expr in exprs]

        self.name, self.discrete, self.gamma = term.name, not term.limits, []
        if self.discrete:
            self.numbers = evaluators(term.weight, term.lag)
            return
        ((lag, lower, upper),) = term.limits
        factor, rest = term.weight.as_independent(lag, as_Add=False)
        decay = sp.S.Zero
        if upper.is_infinite:
            for part in sp.Mul.make_args(rest):
                if isinstance(part, sp.exp) and (line := linear(part.args[0], lag)):
                    factor, decay = factor * sp.exp(line.offset), decay - line.slope
                    rest = sp.Mul(*(other for other in sp.Mul.make_args(rest) if other != part))
            base, power = (lag - lower, sp.S.Zero) if rest == 1 else rest.as_base_exp()
            if (line := linear(base, lag)) and not power.has(lag) and sp.expand(line.at(lower)) == 0:
                self.gamma = evaluators(line.slope, power)
        self.numbers = evaluators(factor, lower, upper)
        self.decay = evaluator(decay, arguments)
        lines = [linear(g, lag) for g in switches(rest) if g.free_symbols <= {lag, *arguments}]
        self.corners = evaluators(*(line.root for line in lines if line and line.slope != 0))
        self.function = evaluator(factor * rest, [lag, *arguments])

    def kernel(self, values: Sequence[float]) -> Kernel | None:
        weight, *lags = (float(number(*values)) for number in self.numbers)
        if not math.isfinite(weight):
            raise ModelError(
                f"the equations have no derivative in {self.name} at this equilibrium, so no roots"
            )
        if weight == 0 or (not self.discrete and lags[0] == lags[1]):
            return None
        if min(lags) < 0:
            raise ModelError(
                f"{self.name} is needed in the future at this equilibrium; a delay cannot be negative"
            )
        if self.discrete:
            return Point(weight, lags[0])
        (lower, upper), decay = lags, float(self.decay(*values))
        if self.gamma:
            slope, power = (float(number(*values)) for number in self.gamma)
            return Gamma(weight * slope**power * math.exp(-decay * lower), power, decay, lower)
        inner = [float(corner(*values)) for corner in self.corners]
        edges = np.unique(np.clip([lower, upper, *inner], min(lags), max(lags)))
        return Damped(lambda s: np.sign(upper - lower) * self.function(s, *values), edges, decay)
