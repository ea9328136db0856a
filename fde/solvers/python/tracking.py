"""The breaking points of a run in progress: those ahead, and those that varying delays will cross."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.mesh import resolution
from fde.numerics.sampling import find_breaks
from fde.solvers.history import History

Delay = Callable[[float, Array], float]

_MAX_ORDER = 7
_MOST_DISCOVERIES = 20


class Breakpoints:
    """Every known breaking point, and where each varying delay reaches among them.

    ``cells[j]`` is the interval between breaking points in which ``t - varying[j](t, y)`` lies.
    """

    def __init__(self, history: History, t1: float, lags: Iterable[float], varying: Sequence[Delay]) -> None:
        self.history, self.t0, self.t1 = history, history.t0, t1
        self.lags, self.varying = set(lags), varying
        self.neutral: set[float] = set()
        self.uses_derivative = False
        self.orders: dict[float, int] = {}
        self.passed: list[float] = []
        self.cells = [(-math.inf, math.inf)] * len(varying)
        self._ahead: list[float] = []
        self._scanned = self.t0
        self._seen: tuple[float, list[tuple[float, bool]]] = (math.nan, [])
        self._discoveries = 0
        self._scale = max([abs(self.t0), 1e-100, *self.lags])

    def margin(self, t: float) -> float:
        """How far from a breaking point near ``t`` a time must be to lie safely on one side of it."""
        return 128 * math.ulp(max(abs(t), self._scale))

    def add(self, seeds: Mapping[float, int], now: float) -> None:
        """Record some breaking points, and all that the constant delays make of them."""
        count = len(self.lags)
        deepest = max(k for k in range(2, _MAX_ORDER + 1) if k == 2 or math.comb(count + k - 1, count) < 500)
        later = dict(seeds)
        if self.lags:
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

    def next(self) -> float:
        """The time at which the stepper must next stop."""
        return self._ahead[0] if self._ahead else self.t1

    def reach(self, t: float) -> list[float]:
        """Pass the breaking points up to ``t``, and those that only rounding separates from it."""
        reached = []
        while self._ahead and self._ahead[0] <= t + 4 * self.margin(t):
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
            gap = resolution(t, lag) / 8
            if gap < lag < math.inf and abs(lag - before) <= gap and abs(t - then) > 1e3 * gap:
                known = self.neutral if neutral else self.lags
                if lag not in known and not any(abs(lag - other) <= gap for other in known):
                    lag = next((other for other in self.lags if abs(lag - other) <= gap), lag)
                    known.add(lag)
                    self.lags.add(lag)
                    self._scale, news = max(self._scale, lag), True
        if news:
            self._discoveries += 1
            self.add(dict(self.orders), now)

    def scan_history(self, start: float) -> None:
        """Find the jumps and kinks that a history function has after ``start``."""
        history = self.history
        if history.constant is None and history.solution is None and start < self._scanned:
            points, jumps, _ = find_breaks(
                lambda u: history.many(u.ravel()).reshape(-1, *u.shape),
                np.array([start, self._scanned]),
                panels=20,
                most=1_500,
            )
            known = np.array([start, self.t0, *self.passed])
            gap = 1e-9 * (self.t0 - start)
            found = {
                t: int(not jump)
                for t, jump in zip(points.tolist(), jumps, strict=True)
                if np.abs(known - t).min() > gap
            }
            history.breaks.update(found)
            self._scanned = start
            self.add(found, self.t0)

    def locate(self, t: float, y: Array) -> None:
        """Find each varying delay's cell afresh."""
        for j, delay in enumerate(self.varying):
            self._place(j, bisect_right(self.passed, t - delay(t, y) + self.margin(t)))

    def cross(self, j: int, upward: bool, t: float) -> None:
        """Delay ``j`` has left its cell at time ``t``, which is therefore a breaking point."""
        point = self.cells[j][upward]
        order = self.orders.get(point, _MAX_ORDER)
        order = max(order, 1) if self.uses_derivative else order + 1
        self.move(j, upward)
        if order < _MAX_ORDER - 1:
            self.add({t: order}, t)

    def move(self, j: int, upward: bool) -> None:
        """Put delay ``j`` in the next cell."""
        self._place(j, (bisect_right if upward else bisect_left)(self.passed, self.cells[j][upward]))

    def _place(self, j: int, i: int) -> None:
        passed = self.passed
        self.cells[j] = passed[i - 1] if i else -math.inf, passed[i] if i < len(passed) else math.inf

    def is_jump(self, point: float, derivative: bool) -> bool:
        """Whether the solution, or its derivative, may jump at a breaking point."""
        return self.orders.get(point, _MAX_ORDER) <= derivative
