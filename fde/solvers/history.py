"""The state before the start, in whichever form it was given."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import AccuracyWarning, ModelError
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.knots import Reading, knots_of, listening
from fde.numerics.mesh import distinct, doubling, resolution
from fde.numerics.piecewise import Piecewise, join
from fde.numerics.vectorize import ArrayCalls
from fde.solvers.earlier import EarlierRuns
from fde.solvers.history_search import features_of, sampled_fit
from fde.solvers.solution import Solution, default_names, selected

HistoryLike = ArrayLike | Callable[[Any], ArrayLike] | Sequence[float | Callable[[Any], ArrayLike]] | Solution

# A derivative comes from an interpolant on the first of these radii on which it is right to rounding.
# They are shares of the length of the run, or of the lag if that is longer.
_RULE, _RADII, _RESOLVED = rule(12), 0.25 * 8.0 ** -np.arange(16), 1e-14
_SAMPLES, _FEWEST_SAMPLES = 2_000, 64  # in all that is searched, and in a slight extension of it
_FIT_SAMPLES = 500  # in each extension of a fit, which about doubles its range
_RECENT_RUNS = 16  # of those continued, whose breaks are known without a search
_ROUGH_ORDER = 3  # a fit would spend many pieces on a break up to this order
TIGHTEST_FIT = 3e-14  # about the rounding in a fit's last coefficients


class History:
    """A number, a vector, a function of time or an earlier solution, as one checked function.

    What has names is matched to the states' ``names``. ``length`` is that of the run.

    Attributes
    ----------
    size : int
        The number of components. A single number stands for all of them.
    constant : ndarray or None
        The value, if it never changes.
    breaks : dict
        The known times at which it is not smooth, each with the order of the derivative that jumps.
        `search` adds to them.
    """

    def __init__(
        self,
        history: HistoryLike,
        t0: float,
        size: int | None = None,
        names: Sequence[str] | None = None,
        length: float = 1.0,
    ) -> None:
        self.t0, self._length = t0, length
        self.constant: Array | None = None
        self.breaks: dict[float, int] = {}
        self.solution: Solution | None = None
        self._earlier: EarlierRuns | None = None
        self._searched, self._radius = t0, 0
        self._slopes: list[Any] = []  # of each component, if they are all data or numbers
        given: Any = in_order(history, names, "history")
        if isinstance(given, Solution):
            given = self.solution = self._adopt(given, names)
        elif callable(given) or (isinstance(given, list | tuple) and any(map(callable, given))):
            given = self._function_of(given, names)
        self.function: Callable[[Any], Any] = given
        first = self._numbers(given(t0) if callable(given) else given, t0)
        self.size = first.size if size is None else size
        if not callable(given):
            self.constant = first = np.full(self.size, first[0]) if first.shape == (1,) else first
        self._checked(first, t0)
        self._calls = ArrayCalls(wary=False)

    def _function_of(self, given: Any, names: Sequence[str] | None) -> Callable[[Any], Any]:
        """One function for all components. The knots of the data that it reads are breaks."""
        parts = [given] if callable(given) else given
        function = given if callable(given) else lambda t: [x(t) if callable(x) else x for x in parts]
        readings: list[Reading] = []
        with listening(readings):
            first = function(self.t0)
        read = [data for data, time in readings if np.ndim(time) == 0 and time == self.t0]
        for data in {id(data): data for data in (*parts, *read)}.values():
            self._learn(knots_of(data) or {})
        if all(hasattr(x, "differentiated") and knots_of(x) is not None for x in filter(callable, parts)):
            self._slopes = [x.differentiated() if callable(x) else np.zeros_like for x in parts]
        if in_order(first, names, "history") is first:
            return function
        return lambda t: in_order(function(t), names, "history")

    def _adopt(self, solution: Solution, names: Sequence[str] | None) -> Solution:
        """The solution in the states' order, and with no reference to those that it continued."""
        start, end = solution._span
        if solution._dense is None:
            raise ModelError("history: the earlier solution has no dense output; use dense_output=True")
        if not start <= self.t0 <= end + inputs.slack(start, end):
            raise ModelError(
                f"history: the earlier solution runs from {start:g} to {end:g}, "
                f"so t_span cannot start at t = {self.t0:g}"
            )
        before, size = solution._history, len(solution.names)
        runs = before._earlier if isinstance(before, History) else before
        if not isinstance(runs, EarlierRuns):
            runs = EarlierRuns(before, [], 0, np.arange(size))
        runs = runs.followed_by(start, solution._dense, solution._breaks)
        if names is None or solution.names in (tuple(names), default_names(size)):
            solution = copy.copy(solution)
        else:
            rows = _positions(solution.names, names, "history: the earlier solution")
            solution, runs = selected(solution, rows), runs.select(rows)
        solution._history = self._earlier = runs
        self._learn(runs.breaks(runs.start_of_last(_RECENT_RUNS)))
        return solution

    def _learn(self, breaks: Mapping[float, int]) -> dict[float, int]:
        """Add breaks, and return those that are news."""
        new = {t: k for t, k in breaks.items() if t <= self.t0 and k < self.breaks.get(t, k + 1)}
        self.breaks.update(new)
        return new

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
        if self._slopes:  # at the start, that of the piece before it
            return np.array([slope(min(t, np.nextafter(self.t0, -np.inf))) for slope in self._slopes], float)
        return self._difference(t)

    def _difference(self, t: float) -> Array:
        """Differentiate an interpolant on an interval that shrinks until it is resolved."""
        lower = max((b for b in self.breaks if b <= t and b < self.t0), default=-np.inf)
        upper = min([b for b in self.breaks if b > t] + [self.t0])
        best, least = np.zeros(self.size), np.inf
        scale, value = max(self._length, self.t0 - t), self(t)
        for i in range(max(self._radius - 1, 0), _RADII.size):  # what the last call needed is a good guess
            a, b = max(t - scale * _RADII[i], lower), min(t + scale * _RADII[i], upper)
            if b - a <= resolution(t):
                break
            try:
                with np.errstate(all="ignore"):
                    series = _RULE.coefficients @ self.many(a + (b - a) * _RULE.nodes).T
            except (ValueError, ArithmeticError, LookupError):  # the interval left the function's domain
                continue
            u, size = (2 * t - a - b) / (b - a), np.abs(series).max(axis=0) + 1e-300
            tail = (np.abs(series[-2:]) / size).max()
            if a < t < b and (np.abs(legendre.legval(u, series) - value) > (100 * tail + 1e-9) * size).any():
                continue  # a feature lies between the nodes
            error = max(tail, 1e-16) / (b - a)
            if error < least:
                best[:], least = legendre.legval(u, legendre.legder(series, scl=2 / (b - a))), error
                self._radius = i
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
        found = [self.function(t) for t in times.tolist()]
        with suppress(ValueError):  # the usual forms, without the cost of checking each
            values = np.array(found)
            usual = values.dtype.kind in "fiub" and values.ndim <= 2 and values.size == times.size * self.size
            if usual and np.isfinite(values).all():
                return values.reshape(times.size, self.size).T.astype(float)
        return np.array([self(t) for t in times.tolist()]).T

    def search(self, start: float) -> dict[float, int]:
        """Complete `breaks` back to ``start``, the earliest time that a run reads; and return the new ones.

        For a function they include times that enclose each narrow feature. Nothing is searched twice.
        """
        end = self._searched
        if self.constant is not None or self._slopes or not -np.inf < start < end - resolution(end, start):
            return {}
        self._searched = start
        if self._earlier is not None:
            found, origin = self._earlier.breaks(start), self._earlier.origin
            if isinstance(origin, History) and start < origin.t0:
                origin.search(start)
                found = origin.breaks | found
            return self._learn(found)
        samples = max(round(_SAMPLES * (end - start) / (self.t0 - start)), _FEWEST_SAMPLES)
        try:
            with np.errstate(all="ignore"):
                found, sure = features_of(self.many, distinct([*self.breaks], start, end), samples)
        except (ValueError, ArithmeticError, LookupError):  # if the run reads it there, that will raise
            return {}
        if not sure:
            message = (
                f"history is so rough between t = {start:g} and {end:g} that a narrow feature may have been "
                "missed; list the times of its features in jumps, or give it as an fde.series"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return self._learn(found)

    def mesh(self, start: float) -> Array:
        """Rising times from about ``start``, between which it hides nothing once it has been searched."""
        steps = np.empty(0) if self._earlier is None else self._earlier.steps(start)
        return np.union1d([*self.breaks], steps[steps < self.t0])


def in_order(value: Any, names: Sequence[str] | None, what: str) -> Any:
    """A dict or a pandas Series by name as a list in the order of ``names``. All else stays as it is."""
    if names is None or not hasattr(value, "keys") or np.ndim(value) > 1:
        return value
    labels = list(value.keys())
    if all(isinstance(label, int | np.integer) for label in labels):
        return value
    return [value[labels[i]] for i in _positions([*map(str, labels)], names, what)]


def _positions(labels: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    """Where each state is among the labels: by name, or else by position if no name speaks against that."""
    if all(labels.count(name) == 1 for name in names):
        return [labels.index(name) for name in names]
    problem = f"{what} is for {', '.join(labels)}, but the states are {', '.join(names)}"
    remedy = "To match by position, give an array or a function of t that returns one"
    if len(labels) != len(names) or any(name in labels and labels[i] != name for i, name in enumerate(names)):
        raise ModelError(f"{problem}, and they are matched by name. {remedy}")
    if len(names) > 1:
        warnings.warn(f"{problem}, so they are taken in that order", stacklevel=2)
    return list(range(len(names)))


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
        first = distinct(np.append(first, history.mesh(start) if history.solution else ()), start, self.start)
        curve, doubtful = sampled_fit(history.many, first, self._rtol, self._atol, _FIT_SAMPLES)
        self.accurate &= curve.complete and curve.error <= 100 * self._rtol  # callers aim that much lower
        self.accurate &= not doubtful
        self.start, self._parts = start, [join([curve, *self._parts])]
        return self._parts[0]
