"""What an added state stands for, and its value from a known past."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas import TIME, bind, breaks, vectorized
from fde.numerics.adapt import integrate
from fde.numerics.arrays import Array

_LAGS = 2.0 ** np.arange(-30, 40, 0.25)
_MOST_DOUBLINGS = 12


class Memory(NamedTuple):
    """The integral of ``kernel * past`` over a lag. It is a ``window`` if the kernel ends at some lag."""

    kernel: sp.Expr
    past: sp.Expr
    lag: sp.Symbol
    lower: sp.Expr
    upper: sp.Expr
    window: bool

    @property
    def integral(self) -> sp.Integral:
        return sp.Integral(self.kernel * self.past, (self.lag, self.lower, self.upper))


class Recall:
    """A `Memory` with values for its parameters, ready to be evaluated."""

    def __init__(self, memory: Memory, names: Sequence[str], params: dict[str, float]) -> None:
        self.memory, s = memory, memory.lag
        kernel, past, lower, upper = (bind(x, params) for x in (*memory[:2], memory.lower, memory.upper))
        terms = sorted((f for f in past.atoms(AppliedUndef) if f.name in names), key=sp.count_ops)
        self._kernel, self._past = vectorized(kernel, [s]), vectorized(past, [s, TIME, *terms])
        self._lookups = [
            (names.index(f.name), vectorized(f.args[0], [s, TIME, *terms[:i]])) for i, f in enumerate(terms)
        ]
        self._lower, self._upper, self._breaks = float(lower), vectorized(upper, [TIME]), breaks(kernel, s)
        self._switches = past.xreplace({s: sp.S.Zero})
        mass = np.nan_to_num(abs(self._kernel(self._lower + _LAGS)) * _LAGS, posinf=0)
        felt = _LAGS[mass >= 1e-19 * mass.max()]
        self._horizon = max([self._lower + min(felt[-1], 2.0**10 * _LAGS[mass.argmax()]), *self._breaks[-1:]])
        if mass[-1] > 1e-19 * mass.max() or mass.max() > 1e200:  # the history must do the decaying
            self._horizon = self._lower + max([16.0, *self._breaks[-1:]])

    def __call__(
        self, t: float, state: Callable[[Array], Array], jumps: Iterable[float], rtol: float
    ) -> Array:
        """The value at ``t``, and the same for the absolute value of the integrand."""

        def integrand(s: Array) -> Array:
            values: list[Array] = []
            for component, when in self._lookups:
                values.append(state(when(s, t, *values).ravel())[component].reshape(s.shape))
            return self._kernel(s) * self._past(s, t, *values)

        def over(lower: float, upper: float) -> Array:
            times = [*jumps, *breaks(self._switches, TIME, t - upper, t)]
            spread = lower + (upper - lower) * np.append(2.0 ** np.arange(-8, -3), np.linspace(0, 1, 9))
            cuts = np.concatenate([spread, self._breaks, t - np.array(times)])
            found = integrate(integrand, np.unique(np.clip(cuts, lower, upper)), rtol)
            return np.array([found.value, found.size])

        upper = float(self._upper(t))
        if upper < 0:
            raise ModelError(f"{self.memory.integral} starts after t = {t:g}; start the run later")
        if upper < self._lower:
            return over(upper, self._lower) * [-1, 1]
        if math.isfinite(upper):
            return over(self._lower, upper)
        total = over(self._lower, self._horizon)
        for doubling in range(_MOST_DOUBLINGS):
            total += (more := over(self._horizon * 2**doubling, self._horizon * 2 ** (doubling + 1)))
            if more[1] <= 1e-15 * total[1] < math.inf:
                return total
        raise ModelError(f"{self.memory.integral} does not converge over the history; its kernel must decay")
