"""Reduced equations, the integrals that their added states stand for, and those integrals' values."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.equations.history_depth import history_depth
from fde.equations.marks import kernel_end, marks
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import TIME, bind, breaks, vectorized
from fde.numerics.adapt import integrate
from fde.numerics.arrays import Array
from fde.numerics.tails import NEGLIGIBLE

# The first cuts, as shares of the range of lags. They crowd near its start, where a kernel is steepest.
_CUTS = np.append(2.0 ** np.arange(-8, -3), np.linspace(0, 1, 9))
_MARGIN = 100  # these integrals judge a run's error, so they are this much more accurate than the run
_TAIL_SHARE = 1e-15  # of an integral over the whole past that may be left out
_FIRST_DEPTH = 16.0  # to try where the kernel does not decay, so that the history must


class AddedState(NamedTuple):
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


class ReducedEquations(NamedTuple):
    """Equations without integrals, which hold where the parameters meet the ``conditions``."""

    equations: dict[str, sp.Expr]  # the original unknowns come first
    added: dict[sp.Symbol, AddedState]  # with those whose place a renewal equation's unknown has taken
    formulas: dict[sp.Symbol, sp.Expr]  # a renewal equation's unknowns, in the other states
    conditions: list[sp.Basic]

    @property
    def has_windows(self) -> bool:
        return any(state.window for state in self.added.values())


@lru_cache(maxsize=256)
def integral_of(state: AddedState, names: tuple[str, ...], *values: tuple[str, float]) -> "StateIntegral":
    """Kept, since making it takes as long as a short run."""
    return StateIntegral(state, names, dict(values))


class StateIntegral:
    """An `AddedState` with values for its parameters, to be evaluated on a known past."""

    def __init__(self, state: AddedState, names: Sequence[str], values: Mapping[str, float]) -> None:
        self.state, s = state, state.lag
        kernel, past = bind(state.kernel, values), bind(state.past, values)
        self._kernel, self._breaks = vectorized(kernel, [s]), breaks(kernel, s)
        self._formula, self._lower = kernel, float(bind(state.lower, values))
        self._upper = vectorized(bind(state.upper, values), [TIME])
        # The inner ones first, since the time of a lookup may hold another.
        lookups = sorted((f for f in past.atoms(AppliedUndef) if f.name in names), key=sp.count_ops)
        self._lookups = [
            (names.index(f.name), vectorized(f.args[0], [s, TIME, *lookups[:i]]))
            for i, f in enumerate(lookups)
        ]
        self._past = vectorized(past, [s, TIME, *lookups])
        self._at_no_lag = past.xreplace({s: sp.S.Zero})
        # How long before the moment of the integrand each lookup lies, where that is fixed.
        delays = (sp.expand(TIME - s - f.args[0]) for f in lookups)
        self._delays = sorted({0.0, *(float(delay) for delay in delays if delay.is_number)})

    def __call__(
        self, t: float, past: Callable[[Array], Array], mesh: Callable[[float], ArrayLike], rtol: float
    ) -> tuple[float, float]:
        """The value at ``t`` for a run with this ``rtol``, and that of the integrand's absolute value.

        ``mesh(oldest)`` gives the times from then on between which the ``past`` hides nothing.
        """

        def integrand(s: Array) -> Array:
            values: list[Array] = []
            for component, when in self._lookups:
                values.append(past(when(s, t, *values).ravel())[component].reshape(s.shape))
            return self._kernel(s) * self._past(s, t, *values)

        end = float(self._upper(t))
        if end < 0:
            raise ModelError(f"{self.state.integral} starts after t = {t:g}; start the run later")
        if math.isinf(end):
            end = self._lower + self._depth(integrand)
        lower, upper = sorted((self._lower, end))
        known, source = np.asarray(mesh(t - upper - self._delays[-1]), float), (self._at_no_lag,)
        own = [breaks(source, TIME, t - upper, t), marks(source, TIME, t - upper, t)] if upper > 0 else []
        times = np.concatenate([*own, *(known + delay for delay in self._delays)])
        cuts = np.concatenate([lower + (upper - lower) * _CUTS, self._breaks, t - times])
        found = integrate(integrand, np.unique(np.clip(cuts, lower, upper)), max(rtol / _MARGIN, 1e-14))
        if found.relative_error > rtol:
            message = f"{self.state.integral} has a relative error of {found.relative_error:.1e} at t = {t:g}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return float(found.value if end >= self._lower else -found.value), float(found.size)

    @cached_property
    def _kernel_depth(self) -> float:
        depth = kernel_end(self._formula, self.state.lag, self._lower, NEGLIGIBLE) - self._lower
        return depth if 0 < depth < math.inf else self._breaks.max(initial=_FIRST_DEPTH)

    def _depth(self, integrand: Callable[[Array], Array]) -> float:
        """How far past the shortest lag an infinite past matters."""
        depth = history_depth(lambda x: integrand(self._lower + x), self._kernel_depth, _TAIL_SHARE)
        if math.isinf(depth):
            raise ModelError(
                f"{self.state.integral} does not converge over the history; its kernel must decay"
            )
        return depth
