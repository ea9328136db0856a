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
from fde.analysis.steady.integrals import corners, evaluator
from fde.analysis.steady.newton import converge, distinct
from fde.analysis.steady.problem import Bounds, Params, SteadyProblem, Vector
from fde.equations.variation import Term, Variation, by_lag, by_one_lag, linear
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import TIME, switches
from fde.numerics.arrays import AnyArray

_STARTS = 400


class DelayProblem(SteadyProblem):
    """x' = equations for ``order`` 1, and x = equations for ``order`` 0. The unknowns are the variables."""

    def __init__(self, equations: Mapping[str, sp.Expr], params: Params, order: int) -> None:
        self.names, self.params, self.order = tuple(equations), dict(params), order
        self._source = dict(equations)
        variation = Variation(self.names)
        sides = [by_lag(side) for side in equations.values()]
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

    def _compile(self, exprs: Sequence[sp.Expr]) -> Callable[[AnyArray, Params], AnyArray]:
        """A function of states, in the last axis, and parameters that gives ``exprs`` in the last axis."""
        functions = [evaluator(expr, self._arguments) for expr in exprs]

        def evaluate(x: AnyArray, params: Params) -> AnyArray:
            values, result = self._values(x, params), np.empty((*x.shape[:-1], len(functions)))
            for i, function in enumerate(functions):
                result[..., i] = function(*values)
            return result

        return evaluate

    def _values(self, x: AnyArray, params: Params) -> list[Any]:
        try:
            return [*x.T, *(params[name] for name in self._used)]
        except KeyError as name:
            raise ModelError(f"the parameter {name} has no value; give it in params") from None

    def _residual(self, x: AnyArray, params: Params) -> AnyArray:
        return self._sides(x, params) - (0 if self.order else x)

    def residual(self, x: Vector, params: Params) -> Vector:
        """Undefined where a delay that depends on the state would reach into the future."""
        return np.where((self._delays(x, params) < 0).any(), np.nan, self._residual(x, params))

    def jacobian(self, x: Vector, params: Params) -> Vector:
        result = np.zeros((*x.shape, len(self.names))) - (0 if self.order else np.eye(len(self.names)))
        for (row, term), slope in zip(self._terms, self._slopes(x, params).T, strict=True):
            result[..., row, self.names.index(term.name)] += slope
        return result

    def seeds(self, params: Params, bounds: Bounds) -> AnyArray:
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
        for _ in range(4):
            ends = converge(lambda x: self._residual(x, params), lambda x: self.jacobian(x, params), starts)
            ends = ends[((ends >= low - 1e-9 * abs(low)) & (ends <= high + 1e-9 * abs(high))).all(axis=1)]
            before, found = len(found), distinct(np.concatenate([found, ends]), 1e-7)
            if len(found) == before or len(found) > _STARTS / 4:
                break
            first, second = found[random.integers(len(found), size=(2, min(_STARTS, 20 * size * len(found))))]
            mixed = first + (second - first) * random.uniform(-0.5, 1.5, (len(first), 1))
            starts = mixed * (
                1 + random.normal(size=mixed.shape) * 10 ** random.uniform(-3, 0, (len(first), 1))
            )
        return found[~self._vanishes(found, params)]

    def _vanishes(self, points: AnyArray, params: Params) -> AnyArray:
        """Whether an equation holds there only because it has underflowed, as x exp(-x) does far out."""
        with np.errstate(all="ignore"):
            flat = np.abs(self.jacobian(points, params)).max(axis=2, initial=0) < 1e-200
            fades = np.zeros_like(flat)
            for shrink in np.geomspace(0.9, 1e-12, 100) if flat.any() else ():
                nearer = np.abs(self._residual(shrink * points, params))
                fades |= (nearer > 0) & (nearer < 1e-100)
            return (flat & fades).any(axis=1) | ~np.isfinite(self._residual(points, params)).all(axis=1)

    def _brackets(self, low: float, high: float, params: Params) -> AnyArray:
        """With one unknown, a fine scan shows every change of sign and every near miss."""
        powers = np.geomspace(1e-12, 1e15, 1500)
        grid: list[Any] = [-powers, powers, np.linspace(low, high, 2000) if math.isfinite(high - low) else []]
        x = np.unique(np.clip(np.concatenate(grid), low, high))[:, None]
        f = self._residual(x, params)[:, 0]
        (change,) = np.nonzero(np.sign(f[1:]) * np.sign(f[:-1]) < 0)
        (dip,) = np.nonzero((np.abs(f[1:-1]) < np.abs(f[:-2])) & (np.abs(f[1:-1]) < np.abs(f[2:])))
        return np.concatenate([(x[change] + x[change + 1]) / 2, x[dip], x[dip + 2]])

    def state(self, x: Vector, params: Params) -> dict[str, float]:
        return {name: float(value) + 0.0 for name, value in zip(self.names, x, strict=True)}

    @cached_property
    def _kernels(self) -> list[tuple[int, Term, "_Recipe"]]:
        terms = [(row, by_one_lag(term)) for row, term in self._terms]
        return [(row, part, _Recipe(part, self._arguments)) for row, term in terms for part in _parts(term)]

    def linearize(self, x: Vector, params: Params) -> Characteristic:
        values, entries = self._values(x, params), []
        for row, term, recipe in self._kernels:
            kernel = recipe.kernel(values)
            if kernel is not None:
                entries.append(Entry(row, self.names.index(term.name), term.order, kernel))
        if self._flips:
            self._check_smooth(x, params)
        return Characteristic(len(x), self.order, entries)

    def _check_smooth(self, x: Vector, params: Params) -> None:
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


def _parts(term: Term) -> list[Term]:
    """Split an infinite kernel into summands, so that each shows its own rate of decay."""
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


class _Recipe:
    """Makes the kernel of one term from the values of the state and the parameters."""

    def __init__(self, term: Term, arguments: Sequence[sp.Symbol]) -> None:
        self.name, self.discrete, self.shape = term.name, not term.limits, None
        if self.discrete:
            self.numbers = [evaluator(expr, arguments) for expr in (term.weight, term.lag)]
            return
        ((lag, lower, upper),) = term.limits
        factor, rest = term.weight.as_independent(lag, as_Add=False)
        decay = sp.S.Zero
        for part in sp.Mul.make_args(rest) if upper.is_infinite else ():
            if isinstance(part, sp.exp) and (line := linear(part.args[0], lag)):
                factor, decay = factor * sp.exp(line[0]), decay - line[1]
                rest = sp.Mul(*(other for other in sp.Mul.make_args(rest) if other != part))
        base, power = (lag - lower, sp.S.Zero) if rest == 1 else rest.as_base_exp()
        line = linear(base, lag)
        if upper.is_infinite and line and not power.has(lag) and sp.expand(line[0] + line[1] * lower) == 0:
            self.shape = [evaluator(expr, arguments) for expr in (line[1], power)]
        self.numbers = [evaluator(expr, arguments) for expr in (factor, lower, upper, decay)]
        self.corners = [evaluator(corner, arguments) for corner in corners(rest, lag)]
        self.function = evaluator(factor * rest, [lag, *arguments])

    def kernel(self, values: Sequence[float]) -> Kernel | None:
        weight, lower, *rest = (float(number(*values)) for number in self.numbers)
        if not math.isfinite(weight):
            raise ModelError(
                f"the equations have no derivative in {self.name} at this equilibrium, so no roots"
            )
        if weight == 0 or (rest and lower == rest[0]):
            return None
        if min([lower, *rest[:1]]) < 0:
            raise ModelError(
                f"{self.name} is needed in the future at this equilibrium; a delay cannot be negative"
            )
        if self.discrete:
            return Point(weight, lower)
        upper, decay = rest
        if self.shape:
            slope, power = (float(number(*values)) for number in self.shape)
            return Gamma(weight * slope**power * math.exp(-decay * lower), power, decay, lower)
        inner = [float(corner(*values)) for corner in self.corners]
        edges = np.unique(np.clip([lower, upper, *inner], min(lower, upper), max(lower, upper)))
        return Damped(lambda s: np.sign(upper - lower) * self.function(s, *values), edges, decay)
