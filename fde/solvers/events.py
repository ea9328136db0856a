"""Finding the first time in a step at which something happens."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.solvers.python.past import Model, Unusable

_FRACTIONS = (0.2, 0.4, 0.6, 0.8)


def samples(start: float, end: float) -> list[float]:
    """Times in a step at which to look for a change of sign."""
    return [*(start + fraction * (end - start) for fraction in _FRACTIONS), end]


def first_beyond(g: Callable[[float], float], a: float, b: float) -> float:
    """The time in [a, b] at which ``g`` has just reached zero from below, given that ``g(b) >= 0``."""
    if g(a) >= 0:
        return a
    step = math.ulp(max(abs(a), abs(b)))
    root = brentq(g, a, b, xtol=step, disp=False)
    while root < b and g(root) < 0:
        root, step = root + step, 2 * step
    return min(root, b)


class Events:
    """The user's events, with their signs and the record of when they fired."""

    def __init__(self, model: Model, events: Sequence[Any], calls: Sequence[Callable[..., Any]]) -> None:
        self.model, self.events, self._calls = model, events, calls
        self.times: list[list[float]] = [[] for _ in events]
        self.states: list[list[Array]] = [[] for _ in events]
        self._last: list[tuple[float, float]] = []  # when each was last looked at, and its sign
        self._fresh = True
        self._noise = [0.0] * len(events)

    def begin(self, t: float, y: Array) -> None:
        """An event that starts exactly at zero has no sign until it has left zero by more than noise."""
        nudges = 1e-3 * np.diag(self.model.options.atol)
        for i, call in enumerate(self._calls):
            self.model.t, self.model.y = t, y
            if np.all(call(t, y.copy(), self.model.past) == 0):
                self._noise[i] = max(np.abs(self.model.apply(call, t, y + dy)).max() for dy in nudges)

    def reset(self) -> None:
        """The state has jumped: take the signs afresh, just after the jump."""
        self._fresh = True

    def _value(self, i: int, t: float) -> float:
        value = self.model.apply(self._calls[i], t, self.model.tape.at(t, clipped=False))
        if value is None or np.size(value) != 1:
            raise ModelError(f"event {i} must return one number; at t = {t:g} it returned {value!r}")
        if math.isnan(value := np.asarray(value, float).item()):
            raise Unusable(f"event {i} returned NaN")
        if abs(value) <= self._noise[i]:
            return 0.0
        self._noise[i] = 0.0
        return value

    def _departure(self, i: int, start: float, end: float, blind: float) -> tuple[float, float]:
        """The first time after a restart at which an event's sign is more than rounding, and that sign."""
        first = samples(start, end)[0]
        if self._noise[i]:
            return first, np.sign(self._value(i, first))
        noise, t = 1e-10 * abs(self._value(i, first)), min(start + blind, first)
        while abs(value := self._value(i, t)) <= noise and t < first:
            t = min(start + 100 * (t - start), first)
        return t, np.sign(value)

    def _root(self, i: int, sign: float, a: float, b: float) -> float:
        return first_beyond(lambda t: -sign * self._value(i, t), a, b)

    def advance(self, start: float, end: float) -> tuple[float, list[int]]:
        """Record a step's events up to the first that acts or stops; return its time, and all that do."""
        blind = max(100 * self.model.points.margin(start), 1e-9 * (end - start))
        if self._fresh:
            self._last = [self._departure(i, start, end, blind) for i in range(len(self.events))]
            self._fresh = False
        for b in samples(start, end):
            found = []
            for i, event in enumerate(self.events):
                (a, before), after = self._last[i], np.sign(self._value(i, b))
                self._last[i] = b, after
                if before and after != before and before * getattr(event, "direction", 0) <= 0:
                    found.append((self._root(i, before, a, b), i))
            acting: list[int] = []
            for t, i in sorted(found):
                if acting and t > end + self.model.points.margin(t):
                    break
                self.times[i].append(t)
                self.states[i].append(self.model.tape.at(t))
                if self.stops(i) or getattr(self.events[i], "action", None):
                    if len(self.times[i]) > 2 and t - self.times[i][-2] < 300 * blind:
                        raise Unusable(f"event {i} fires ever faster, so the run cannot pass this time")
                    end = t
                    acting.append(i)
            if acting:
                return end, acting
        return end, []

    def stops(self, i: int) -> bool:
        """Whether event ``i`` has fired often enough to end the run."""
        return 0 < (getattr(self.events[i], "terminal", None) or 0) <= len(self.times[i])
