"""The breaking points of a run in progress: those ahead, and those that varying delays will cross."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from fde.numerics.arrays import Array
from fde.numerics.breaking import deepest_order, propagate
from fde.numerics.knots import Reading, knots_of
from fde.numerics.mesh import resolution
from fde.solvers.options import TINY, Options

Delay = Callable[[float, Array], float]

_MAX_ORDER = 7  # that of the steppers' interpolants, which see no higher jump
_MOST_DISCOVERIES = 20  # a model whose "constant" delays keep changing has none worth following
_SHORTEST_STEP = 8  # in resolutions: a breaking point that is nearer than this has been reached
_TIME_MOVED = 1e3  # a lag is constant if it stays put while the time moves by so many of its roundings


class BreakingPoints:
    """Every known breaking point, and where each varying delay reaches among them.

    ``cells[j]`` is the interval between breaking points in which ``t - varying[j](t, y)`` lies.
    """

    def __init__(self, options: Options, lags: Iterable[float], varying: Sequence[Delay]) -> None:
        self.t0, self.t1, self._rtol = options.t0, options.t1, options.rtol
        self.lags, self.varying = set(lags), varying
        self.neutral: set[float] = set()
        self.uses_derivative = False
        self.orders: dict[float, int] = {}
        self.passed: list[float] = []
        self.cells = [(-math.inf, math.inf)] * len(varying)
        self._ahead: list[float] = []
        self._lowest = _MAX_ORDER
        self._seen: tuple[float, list[tuple[float, bool]]] = (math.nan, [])
        self._discoveries = 0
        self._shifts: dict[Any, list[float]] = {}  # the lags at which each series of data is read
        self._scale = max([abs(self.t0), TINY, *self.lags])

    def resolution(self, t: float) -> float:
        """The distance within which times near ``t``, and those that lags make of them, count as one."""
        return resolution(t, self._scale)

    def reached(self, point: float, t: float) -> bool:
        """Whether no step is left between ``t`` and a point."""
        return point <= t + _SHORTEST_STEP * self.resolution(t)

    def add(self, seeds: Mapping[float, int], now: float) -> None:
        """Record some breaking points, and all that the constant delays make of them."""
        self._lowest = min([self._lowest, *seeds.values()])
        later = dict(seeds)
        if self.lags:
            deepest = deepest_order(self.lags, self._lowest, _MAX_ORDER, self._rtol)
            times, orders = propagate(seeds, self.lags, self.t0, self.t1, deepest, self.neutral)
            later = dict(zip(times.tolist(), orders.tolist(), strict=True)) | later
        for t, order in later.items():
            if t not in self.orders and t < self.t1:
                if t > now:
                    heapq.heappush(self._ahead, t)
                else:
                    self.passed.insert(bisect_left(self.passed, t), t)
                    self.cells = [(lo, t if lo < t < hi and t >= now else hi) for lo, hi in self.cells]
            self.orders[t] = min(order, self.orders.get(t, order))

    def stop_at(self, t: float, now: float) -> None:
        """End a step at a time at which the solution is smooth."""
        self.add({t: _MAX_ORDER}, now)

    def follow(self, data: Any, lag: float, now: float) -> None:
        """Step onto the knots of data, if it has any, that the model reads at this lag."""
        known = self._shifts.setdefault(data, [])
        if all(abs(lag - other) > self.resolution(now) + resolution(lag) for other in known):
            known.append(lag)
            knots = (knots_of(data) or {}).items()
            self.add({t + lag: order + 1 for t, order in knots if t + lag > now}, now)

    def observe_data(
        self, first: tuple[float, list[Reading]], last: tuple[float, list[Reading]], now: float
    ) -> None:
        """`follow` the data that two calls of the model, each a time and its readings, read at one lag."""
        (then, earlier), (t, later) = first, last
        for (data, before), (other, after) in zip(earlier, later, strict=False):
            rounding = resolution(t, after) / 8
            if data is other and abs((t - after) - (then - before)) <= rounding < (t - then) / _TIME_MOVED:
                self.follow(data, t - after, now)

    def next(self) -> float:
        """The time at which the stepper must next stop."""
        return self._ahead[0] if self._ahead else self.t1

    def reach(self, t: float) -> list[float]:
        """Pass the breaking points up to ``t``, and those that only rounding separates from it."""
        reached = []
        while self._ahead and self.reached(self._ahead[0], t):
            reached.append(heapq.heappop(self._ahead))
        if reached:
            order = min(self.orders.pop(point) for point in reached)
            self.orders[t] = min(order, self.orders.get(t, order))
            if not self.passed or self.passed[-1] < t:
                self.passed.append(t)
            self.cells = [(lo, min(hi, t) if lo < t else hi) for lo, hi in self.cells]
        return reached

    def forget(self, before: float) -> None:
        """Drop the breaking points that no delay can reach any more."""
        count = max(bisect_left(self.passed, before) - 1, 0)
        for t in self.passed[:count]:
            self.orders.pop(t, None)
        del self.passed[:count]

    def observe(self, t: float, lookups: list[tuple[float, bool]], now: float) -> None:
        """Learn constant delays from a model's lookups: (lag, whether of the derivative) at time ``t``."""
        (then, earlier), self._seen = self._seen, (t, lookups)
        if len(earlier) != len(lookups) or self._discoveries > _MOST_DISCOVERIES:
            return
        news = False
        for (lag, neutral), (before, _) in zip(lookups, earlier, strict=True):
            rounding = resolution(t, lag) / 8  # a lag is one subtraction, not a long sum
            steady = abs(lag - before) <= rounding and abs(t - then) > _TIME_MOVED * rounding
            known = self.neutral if neutral else self.lags
            if not (steady and rounding < lag < math.inf) or lag in known:
                continue
            lag = next((other for other in self.lags if abs(lag - other) <= rounding), lag)
            if lag not in known:
                known.add(lag)
                self.lags.add(lag)
                self._scale, news = max(self._scale, lag), True
        if news:
            self._discoveries += 1
            self.add(dict(self.orders), now)

    def locate(self, t: float, y: Array) -> None:
        """Find each varying delay's cell afresh."""
        for j, delay in enumerate(self.varying):
            self._place(j, bisect_right(self.passed, t - delay(t, y) + self.resolution(t)))

    def cross(self, j: int, upward: bool, t: float) -> None:
        """Delay ``j`` has left its cell at time ``t``, which is therefore a breaking point."""
        point = self.cells[j][upward]
        order = self.orders.get(point, _MAX_ORDER)
        order = max(order, 1) if self.uses_derivative else order + 1
        self._place(j, (bisect_right if upward else bisect_left)(self.passed, point))
        if order < _MAX_ORDER - 1:
            self.add({t: order}, t)

    def _place(self, j: int, i: int) -> None:
        passed = self.passed
        self.cells[j] = passed[i - 1] if i else -math.inf, passed[i] if i < len(passed) else math.inf

    def is_jump(self, point: float, derivative: bool) -> bool:
        """Whether the solution, or its derivative, may jump at a breaking point."""
        return self.orders.get(point, _MAX_ORDER) <= derivative
