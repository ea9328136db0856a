"""The state before the start, in whichever form it was given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.solvers.solution import Solution


class History:
    """A number, a vector, a function of time or an earlier solution, as one checked function.

    Attributes
    ----------
    size : int
        The number of components. A single number stands for all of them.
    constant : ndarray or None
        The value, if it never changes.
    breaks : dict
        The known times at which it is not smooth, each with the order of the derivative that jumps.
    """

    def __init__(self, history: Any, t0: float, size: int | None = None) -> None:
        self.t0 = t0
        self.constant: Array | None = None
        self.breaks: dict[float, int] = {}
        self.solution = history if isinstance(history, Solution) else None
        if isinstance(history, list | tuple) and any(map(callable, history)):
            parts = history
            history = lambda t: [part(t) if callable(part) else part for part in parts]  # noqa: E731
        self.function: Callable[[Any], Any] = history
        if self.solution is not None:
            self._adopt(self.solution)
        first = self._numbers(history(t0) if callable(history) else history, t0)
        self.size = first.size if size is None else size
        self._scalar = first.size == 1 and not callable(history)
        first = self._checked(first, t0)
        if not callable(history):
            self.constant = first
        self._takes_arrays: bool | None = None

    def _adopt(self, solution: Solution) -> None:
        start, end = solution._span
        if solution._dense is None:
            raise ModelError("history: the earlier solution has no dense output; use dense_output=True")
        if not start <= self.t0 <= end + 1e-12 * max(abs(start), abs(end)):
            raise ModelError(
                f"history: the earlier solution runs from {start:g} to {end:g}, "
                f"so t_span cannot start at t = {self.t0:g}"
            )
        self.breaks = {t: k for t, k in ({start: 0} | solution._breaks).items() if t <= self.t0}

    @staticmethod
    def _numbers(value: Any, t: float) -> Array:
        try:
            if value is None or np.iscomplexobj(value):
                raise TypeError
            return np.array(value, float, ndmin=1)
        except (TypeError, ValueError):
            raise ModelError(
                f"history at t = {t:g} is {value!r}; give real numbers, a function of t "
                "that returns them, or an earlier solution"
            ) from None

    def _checked(self, y: Array, t: float) -> Array:
        if self._scalar and y.ndim == 1:
            y = np.full(self.size, y[0])
        if y.shape != (self.size,) or not y.size:
            raise ModelError(
                f"history has the wrong shape at t = {t:g}: {y.shape}, "
                f"where one value for each of {self.size} components is needed"
            )
        if not np.isfinite(y).all():
            raise ModelError(f"history is NaN or infinite at t = {t:g}; it must cover the longest delay")
        return y

    def __call__(self, t: float) -> Array:
        """The state at one time, shape (size,)."""
        if self.constant is not None:
            return self.constant.copy()
        return self._checked(self._numbers(self.function(t), t), t)

    def derivative(self, t: float) -> Array:
        """The rate of change at one time, shape (size,)."""
        if self.constant is not None:
            return np.zeros(self.size)
        if self.solution is not None:
            return self.solution.derivative(t)
        return self._difference(t)

    def _difference(self, t: float) -> Array:
        """Differentiate a Chebyshev interpolant on an interval that shrinks until it is resolved."""
        lower = max((b for b in self.breaks if b <= t and b < self.t0), default=-np.inf)
        upper = min([b for b in self.breaks if b > t] + [self.t0])
        best, least = np.zeros(self.size), np.inf
        for radius in 0.25 * 8.0 ** -np.arange(8):
            a, b = max(t - radius, lower), min(t + radius, upper)
            try:
                with np.errstate(all="ignore"):
                    series = self.many((a + b) / 2 + (b - a) / 2 * _NODES) @ _TO_SERIES
            except (ValueError, ArithmeticError):  # the interval left the function's domain
                continue
            scale = np.abs(series).max(axis=1) + 1e-300
            tail = (np.abs(series[:, -2:]).max(axis=1) / scale).max()
            if max(tail, 1e-16) / (b - a) < least:
                least = max(tail, 1e-16) / (b - a)
                slope = np.polynomial.chebyshev.chebder(series.T, scl=2 / (b - a))
                best[:] = np.polynomial.chebyshev.chebval((2 * t - a - b) / (b - a), slope)
            if tail < 1e-14:
                break
        if least == np.inf:
            raise ModelError(f"history has no derivative at t = {t:g}")
        return best

    def many(self, times: Array, derivative: bool = False) -> Array:
        """The state, or its rate of change, at several times: shape (size, len(times))."""
        if self.solution is not None:
            return self.solution.derivative(times) if derivative else self.solution(times)
        if self.constant is not None:
            return np.repeat(self.constant[:, None] * (not derivative), len(times), axis=1)
        if not derivative and self._takes_arrays is not False and len(times) > max(self.size, 3):
            values = self._at_once(times)
            if values is not None:
                return values
        one = self.derivative if derivative else self
        return np.array([one(t) for t in times.tolist()]).reshape(len(times), self.size).T

    def _at_once(self, times: Array) -> Array | None:
        """Call the function on an array, if that is found to give what single calls give."""
        try:
            values = np.array(self.function(times.copy()), float).reshape(self.size, len(times))
        except Exception:  # whatever is really wrong is raised again by the single calls
            self._takes_arrays = False
            return None
        if self._takes_arrays is None:
            probes = (0, len(times) // 2, -1)
            self._takes_arrays = all(np.allclose(values[:, i], self(times[i]), 1e-13, 0) for i in probes)
        return values if self._takes_arrays and np.isfinite(values).all() else None


_NODES = np.polynomial.chebyshev.chebpts1(12)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, 11)).T
