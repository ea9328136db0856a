"""The equilibria of a `System` or a `Renewal` equation, and the linear equation near each."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from fde.analysis.spectrum.characteristic import Characteristic
from fde.analysis.spectrum.roots import Linearization
from fde.analysis.steady.functionals import Functionals
from fde.analysis.steady.problem import Bounds, SteadyProblem, Values
from fde.analysis.steady.search import Search
from fde.analysis.steady.units import natural_units
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import switches
from fde.numerics.arrays import AnyArray, Array, Mask
from fde.recording import collected_warnings


class DelayProblem(SteadyProblem):
    """x' = equation for the ``differential`` names, and x = equation for the rest. The unknowns are the x."""

    continuum_remedy = (
        'Fix each conserved quantity at a value, as in conserved={"S + I + R": 1} or '
        'conserved={"S + I + Integral(I(t - s), (s, 0, tau))": 1}.'
    )

    def __init__(
        self, equations: Mapping[str, sp.Expr], params: Values, differential: Collection[str]
    ) -> None:
        self.names, self.params = tuple(equations), dict(params)
        self._source = dict(equations), self.params, frozenset(differential)
        self._orders = np.array([int(name in differential) for name in self.names])
        labels = [f"the equation for {name}" for name in self.names]
        self._sides = sides = Functionals(self.names, list(equations.values()), labels)
        self.known, self.formulas = frozenset(sides.used) | frozenset(params), list(equations.values())
        flips = [sides.variation.steady(g) for side in sides.exprs for g in switches(side)]
        self._flips = [g for g in flips if g == 0 or g.has(*sides.variation.symbols)]
        self._units, self._spread = np.ones(len(self.names)), 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._source, {"_units": self._units}

    def _balances(self) -> list[sp.Expr]:
        """The expressions that are zero at an equilibrium."""
        rows = zip(self._sides.steady, self._sides.variation.symbols, self._orders, strict=True)
        return [side if order else sp.Add(side, -x, evaluate=False) for side, x, order in rows]

    def choose_units(self, params: Values) -> Array:
        with collected_warnings(AccuracyWarning):  # one that matters recurs at the result
            self._units, self._spread = natural_units(self._balances(), self._sides.variation.symbols, params)
        return self._units

    def _imbalance(self, x: AnyArray, params: Values) -> AnyArray:
        return self._sides.values(x, params) - np.where(self._orders, 0, x)

    def _slopes(self, x: AnyArray, params: Values) -> AnyArray:
        return self._sides.jacobian(x, params) - np.diag(1 - self._orders)

    def _residual(self, x: AnyArray, params: Values) -> AnyArray:
        return self._imbalance(x, params)

    def _holds(self, points: AnyArray, params: Values) -> Mask:
        """Which zeros of `_residual` are equilibria."""
        return np.ones(len(points), bool)

    def residual(self, x: Array, params: Values) -> Array:
        """Undefined where a delay that depends on the state would reach into the future."""
        return np.where((self.delays(x, params) < 0).any(), np.nan, self._residual(x, params))

    def jacobian(self, x: Array, params: Values) -> Array:
        return self._slopes(x, params)

    def delays(self, x: Array, params: Values) -> Array:
        return self._sides.delays(x, params)

    def seeds(self, params: Values, bounds: Bounds) -> AnyArray:
        units = self._units
        for lag, value in zip(self._sides.lags, self.delays(0 * units, params), strict=True):
            if value < 0 and not lag.has(*self._sides.variation.symbols):
                raise ModelError(f"the delay {lag} is {value:g}; a delay cannot be negative")
        low, high = np.array([bounds.get(name, (-np.inf, np.inf)) for name in self.names]).T / units
        search = Search(
            lambda y: self._residual(y * units, params),
            lambda y: self.jacobian(y * units, params) * units,
            lambda y: self._holds(y * units, params),
            low,
            high,
            self._spread,
        )
        with collected_warnings(AccuracyWarning):  # about wild starts; one that matters recurs at the result
            return search.zeros() * units

    def state(self, x: Array, params: Values) -> dict[str, float]:
        return {name: float(value) + 0.0 for name, value in zip(self.names, x, strict=True)}

    def linearize(self, x: Array, params: Values) -> Linearization:
        entries = self._sides.entries(x, params, self._units, self._units)
        if self._flips:
            self._check_smooth(x, params)
        return Characteristic(self._orders, entries)

    def _check_smooth(self, x: Array, params: Values) -> None:
        """Compare the slopes with differences on both sides, which a switch at the equilibrium upsets."""
        units = self._units
        steps = 1e-7 * (np.abs(x) + 1e-3 * units * (np.abs(x / units).max() or 1.0))
        exact, here, gains = self._slopes(x, params), self._imbalance(x, params), units / units[:, None]
        for step in (steps, -steps):
            slopes = (self._imbalance(x + np.diag(step), params) - here).T / step
            if np.any(np.abs(slopes - exact) * gains > 1e-3 * np.abs(exact * gains).max() + 1e-6):
                message = f"the equations are not smooth at {self.state(x, params)}; the roots may mislead"
                warnings.warn(message, AccuracyWarning, stacklevel=2)
                return
