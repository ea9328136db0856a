"""The state before the start, in whichever form it was given."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.mesh import distinct, doubling
from fde.numerics.piecewise import Piecewise, join
from fde.numerics.sampling import find_breaks
from fde.numerics.vectorize import ArrayCalls
from fde.solvers.solution import Solution

HistoryLike = ArrayLike | Callable[[Any], ArrayLike] | Sequence[float | Callable[[Any], ArrayLike]] | Solution

# A derivative comes from an interpolant on the first of these radii on which it is right to rounding.
_RULE, _RADII, _RESOLVED = rule(12), 0.25 * 8.0 ** -np.arange(8), 1e-14
_SAME_BREAK = 1e-9  # a search locates a kink to about this share of the range searched
_ROUGH_ORDER = 3  # a fit would spend many pieces on a break up to this order
TIGHTEST_FIT = 3e-14  # about the rounding in a fit's last coefficients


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

    def __init__(self, history: HistoryLike, t0: float, size: int | None = None) -> None:
        self.t0 = t0
        self.constant: Array | None = None
        self.breaks: dict[float, int] = {}
        self.solution = history if isinstance(history, Solution) else None
        given: Any = history
        if isinstance(history, list | tuple) and any(map(callable, history)):
            given = lambda t: [part(t) if callable(part) else part for part in history]  # noqa: E731
        self.function: Callable[[Any], Any] = given
        if self.solution is not None:
            self._adopt(self.solution)
        first = self._numbers(given(t0) if callable(given) else given, t0)
        self.size = first.size if size is None else size
        if not callable(given):
            self.constant = first = np.full(self.size, first[0]) if first.shape == (1,) else first
        self._checked(first, t0)
        self._calls = ArrayCalls(wary=False)

    def _adopt(self, solution: Solution) -> None:
        start, end = solution._span
        if solution._dense is None:
            raise ModelError("history: the earlier solution has no dense output; use dense_output=True")
        if not start <= self.t0 <= end + inputs.slack(start, end):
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
        """Differentiate an interpolant on an interval that shrinks until it is resolved."""
        lower = max((b for b in self.breaks if b <= t and b < self.t0), default=-np.inf)
        upper = min([b for b in self.breaks if b > t] + [self.t0])
        best, least = np.zeros(self.size), np.inf
        for radius in _RADII:
            a, b = max(t - radius, lower), min(t + radius, upper)
            try:
                with np.errstate(all="ignore"):
                    series = _RULE.coefficients @ self.many(a + (b - a) * _RULE.nodes).T
            except (ValueError, ArithmeticError):  # the interval left the function's domain
                continue
            tail = (np.abs(series[-2:]) / (np.abs(series).max(axis=0) + 1e-300)).max()
            error = max(tail, 1e-16) / (b - a)
            if error < least:
                slope = legendre.legder(series, scl=2 / (b - a))
                best[:], least = legendre.legval((2 * t - a - b) / (b - a), slope), error
            if tail < _RESOLVED:
                break
        if least == np.inf:
            raise ModelError(f"history has no derivative at t = {t:g}")
        return best

    def many(self, times: Array, derivative: bool = False) -> Array:
        """The state, or its rate of change, at any array of times, with the components along a first axis."""
        if self.solution is not None:
            return self.solution.derivative(times) if derivative else self.solution(times)
        flat = times.ravel()
        if self.constant is not None:
            values = np.repeat(np.zeros(self.size) if derivative else self.constant, flat.size)
        elif derivative:
            values = np.array([self.derivative(t) for t in flat.tolist()]).T
        else:
            values = self._calls.values(self.function, self._one_by_one, flat)
            if not np.isfinite(values).all():  # a single call says where
                values = self._one_by_one(flat)
        return values.reshape(self.size, *times.shape)

    def _one_by_one(self, times: Array) -> Array:
        return np.array([self(t) for t in times.tolist()]).T

    def search(self, start: float) -> dict[float, int]:
        """Add to `breaks` the jumps and kinks that a function has after ``start``, and return them."""
        if self.constant is not None or self.solution is not None or not -np.inf < start < self.t0:
            return {}
        # The breaks only spare the step size control some work, so the search is short, and may fail.
        points, jumps, _ = find_breaks(self.many, np.array([start, self.t0]), panels=20, most=1_500)
        known = np.array([start, self.t0, *self.breaks])
        new = np.abs(points[:, None] - known).min(axis=1) > _SAME_BREAK * (self.t0 - start)
        found = {t: 0 if jump else 1 for t, jump in zip(points[new].tolist(), jumps[new], strict=True)}
        self.breaks.update(found)
        return found


class HistoryFit:
    """A history as polynomial pieces, for integrals over it. They reach back to ``start``."""

    def __init__(self, history: History, rtol: float, atol: Array) -> None:
        self._history, self._rtol, self._atol = history, max(rtol, TIGHTEST_FIT), atol
        self.start, self.accurate = history.t0, True
        self._parts: list[Piecewise] = []

    def extend(self, start: float, edges: ArrayLike = ()) -> Piecewise:
        """Reach back to an earlier ``start``, from these ``edges`` among others, and return the whole fit."""
        history = self._history
        if history.constant is not None:
            self.start = -np.inf
            return Piecewise(np.array([-1e300, history.t0]), history.constant[None, :, None])
        rough = [t for t, order in history.breaks.items() if order <= _ROUGH_ORDER]
        first = np.concatenate([np.ravel(edges), rough, history.t0 - doubling(0, history.t0 - start)])
        if self._parts:  # what the nearest piece needed is a good guess
            count = round(min((self.start - start) / self._parts[0].lengths[0], 4))
            first = np.append(first, np.linspace(start, self.start, count + 1))
        curve = fit(history.many, distinct(first, start, self.start), self._rtol, atol=self._atol)
        self.accurate &= curve.complete and curve.error <= 100 * self._rtol  # callers aim that much lower
        self.start, self._parts = start, [join([curve, *self._parts])]
        return self._parts[0]
