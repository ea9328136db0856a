"""Formulas in the present and the past of a state: their values and slopes where it is constant."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from fde.analysis.spectrum.characteristic import Damped, Entry, Gamma, Kernel, Point
from fde.analysis.steady.integrals import Decaying, evaluator, guarded, narrow_features
from fde.analysis.steady.problem import Values
from fde.analysis.steady.products import Factors
from fde.equations.variation import Term, Variation, by_one_lag, with_lags
from fde.errors import ModelError
from fde.formulas import TIME, switches
from fde.formulas.algebra import linear
from fde.numerics.arrays import AnyArray, Array

Compiled = Callable[[AnyArray, Values], AnyArray]  # of states, in the last axis, and parameters


class Functionals:
    """Some formulas in the variables ``names``. ``labels`` name each to the user.

    Attributes
    ----------
    steady, values
        The formulas at a constant state: as expressions, and compiled.
    lags, delays
        Their discrete delays, likewise.
    used
        The names of their parameters.
    """

    def __init__(self, names: tuple[str, ...], exprs: Sequence[sp.Expr], labels: Sequence[str]) -> None:
        self.names, self.variation = names, Variation(names)
        self.exprs = [with_lags(expr) for expr in exprs]
        self._terms = [(i, term) for i, expr in enumerate(self.exprs) for term in self.variation.terms(expr)]
        self.steady = [self.variation.steady(expr) for expr in self.exprs]
        for row, part in [*enumerate(self.steady), *((row, term.lag) for row, term in self._terms)]:
            if part.has(TIME):
                raise ModelError(
                    f"{labels[row]} varies in time, and equilibria need rates, delays "
                    "and limits of integration that do not; replace t by a parameter, or solve the model"
                )
        free = set().union(*(expr.free_symbols for expr in self.exprs)) - {TIME, *self.variation.symbols}
        self.used = sorted(symbol.name for symbol in free)
        self._arguments = [*self.variation.symbols, *map(sp.Symbol, self.used)]
        self.values = self._compile(self.steady)
        self._slopes = self._compile([term.total for _, term in self._terms])
        self.lags = list(dict.fromkeys(term.lag for _, term in self._terms if not term.limits))
        self.delays = self._compile(self.lags)

    def _compile(self, exprs: Sequence[sp.Expr]) -> Compiled:
        functions = [evaluator(expr, self._arguments) for expr in exprs]

        def evaluate(x: AnyArray, params: Values) -> AnyArray:
            values, result = self._numbers(x, params), np.empty((*x.shape[:-1], len(functions)))
            for i, function in enumerate(functions):
                result[..., i] = function(*values)
            return result

        return evaluate

    def _numbers(self, x: AnyArray, params: Values) -> list[Any]:
        try:
            return [*x.T, *(params[name] for name in self.used)]
        except KeyError as name:
            raise ModelError(f"the parameter {name} has no value; give it in params") from None

    def jacobian(self, x: AnyArray, params: Values) -> AnyArray:
        result = np.zeros((*x.shape[:-1], len(self.exprs), len(self.names)))
        for (row, term), slope in zip(self._terms, self._slopes(x, params).T, strict=True):
            result[..., row, self.names.index(term.name)] += slope
        return result

    @cached_property
    def _kernels(self) -> list[tuple[int, Term, "_KernelFormula"]]:
        terms = [(row, by_one_lag(term)) for row, term in self._terms]
        return [
            (row, part, _KernelFormula(part, self._arguments)) for row, term in terms for part in _parts(term)
        ]

    def entries(self, x: Array, params: Values, rows: Array, columns: Array) -> list[Entry]:
        """The first variation, in the units ``rows`` of the formulas and ``columns`` of the variables."""
        values, entries = self._numbers(x, params), []
        for row, term, formula in self._kernels:
            column = self.names.index(term.name)
            kernel = formula.kernel(values, float(columns[column] / rows[row]))
            if kernel is not None:
                entries.append(Entry(row, column, term.order, kernel))
        return entries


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

        self.name, self.discrete, self.arguments, self.gamma = term.name, not term.limits, arguments, []
        if self.discrete:
            self.weight, self.lags = evaluator(term.weight, arguments), evaluators(term.lag)
            return
        ((lag, lower, upper),) = term.limits
        factor, rest = term.weight.as_independent(lag, as_Add=False)
        decay = sp.S.Zero
        if upper.is_infinite:
            kernel = Decaying.of(rest, lag)
            factor, rest, decay = factor * sp.exp(kernel.exponent.offset), kernel.rest, kernel.decay
            if shape := kernel.gamma_shape(lag, lower):
                slope, power = shape
                factor, self.gamma = factor * slope**power * sp.exp(-decay * lower), evaluators(power)
        self.factors = Factors(factor)
        self.bases, self.lags = evaluators(*self.factors.arguments), evaluators(lower, upper)
        self.decay, self.rest, self.lag = evaluator(decay, arguments), rest, lag
        lines = [linear(g, lag) for g in switches(rest) if g.free_symbols <= {lag, *arguments}]
        self.corners = evaluators(*(line.root for line in lines if line and line.slope != 0))
        if not self.gamma:
            self.function = evaluator(guarded(factor * rest, lag), [lag, *arguments])

    def kernel(self, values: Sequence[float], gain: float) -> Kernel | None:
        """The kernel times ``gain``, or None if it is zero."""
        lags = [float(lag(*values)) for lag in self.lags]
        if self.discrete:
            weight, size = gain * float(self.weight(*values)), 0.0
        else:  # the factor is weight*exp(size), which may be no double
            sign, logarithm = self.factors.logarithm(*(base(*values) for base in self.bases))
            weight, size = gain * float(sign), float(logarithm)
        if not (math.isfinite(weight) and size < math.inf):
            raise ModelError(
                f"the equations have no derivative in {self.name} at this equilibrium, so no roots"
            )
        if weight == 0 or size == -math.inf or (not self.discrete and lags[0] == lags[1]):
            return None
        if min(lags) < 0:
            raise ModelError(
                f"{self.name} is needed in the future at this equilibrium; a delay cannot be negative"
            )
        if self.discrete:
            return Point(weight, lags[0])
        (lower, upper), decay = lags, float(self.decay(*values))
        if self.gamma:
            return Gamma(weight, size, float(self.gamma[0](*values)), decay, lower)
        held = dict(zip(self.arguments, map(float, values), strict=True))
        inner = [float(corner(*values)) for corner in self.corners]
        peaks = narrow_features(self.rest, self.lag, min(lags), max(lags), held)
        edges = np.unique(np.clip([lower, upper, *inner, *peaks], min(lags), max(lags)))
        return Damped(lambda s: gain * np.sign(upper - lower) * self.function(s, *values), edges, decay)
