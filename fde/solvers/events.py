"""Finding the first time in a step at which something happens."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.optimize import brentq

from fde.errors import AccuracyWarning, ModelError
from fde.numerics.arrays import Array
from fde.solvers.failures import Unusable
from fde.solvers.options import Event, Options, state
from fde.solvers.past import Reader
from fde.solvers.resolving import Resolver, Sample

_FRACTIONS = (0.2, 0.4, 0.6, 0.8)
_NUDGE = 1e-3  # of atol: a change in the state that counts as noise
_ROUNDING = 1e-13  # of the state: about what evaluating a step's polynomial loses
_NOISE = 1e-10  # of an event's value a little later: what is left of its zero after a restart
# After a restart a sign is not trusted for so many resolutions of the time, or for this share of the step.
_BLIND_RESOLUTIONS, _BLIND_SHARE = 200, 1e-9
_DEPARTURE = 1e-3  # of the step: by then an event has left the zero at which it fired
_ACCUMULATING = 300  # an event that fires again within so many blind times is taken to fire ever faster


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

    def __init__(self, run: Reader, options: Options) -> None:
        self._run, self._options = run, options
        self._events: Sequence[Event] = options.events or ()
        self._times: list[list[float]] = [[] for _ in self._events]
        self._states: list[list[Array]] = [[] for _ in self._events]
        self._last: list[tuple[float, float]] = []  # when each was last looked at, and its sign
        self._noise = [0.0] * len(self._events)
        self._conditions: set[int] = set()  # the events that return a bool
        self._resolver = Resolver(self._values, self._rounding, options.t1 - options.t0)
        self._newest: Sample = math.nan, []

    def begin(self, t: float, y: Array) -> None:
        """An event that starts exactly at zero has no sign until it has left zero by more than noise."""
        for i, event in enumerate(self._events):
            # The run would move the time off the breaking point at the start.
            value = self._run.apply(lambda _, y, past, event=event: event(t, y, past), t, y)
            if np.asarray(value).dtype != bool and np.all(value == 0):
                nudges = _NUDGE * np.diag(self._options.atol)
                self._noise[i] = max(np.abs(self._run.apply(event, t, y + dy)).max() for dy in nudges)

    def reset(self) -> None:
        """The state has jumped: take the signs afresh, just after the jump."""
        self._last, self._newest = [], (math.nan, [])

    def advance(self, start: float, end: float) -> tuple[float, list[int]]:
        """Record a step's events up to the first that acts or stops; return its time, and all that do."""
        blind = max(_BLIND_RESOLUTIONS * self._run.resolution(start), _BLIND_SHARE * (end - start))
        if not self._last:
            self._last = [self._departure(i, start, end, blind) for i in range(len(self._events))]
            start = min(t for t, _ in self._last)
        if self._newest[0] != start:
            self._newest = start, self._values(start)
        for sample in self._resolver.along(self._newest, end):
            self._newest = sample
            acting: list[int] = []
            for t, i in sorted(self._zeros(*sample)):
                if acting and t > end + self._run.resolution(t):
                    break
                times = self._times[i]
                times.append(t)
                self._states[i].append(self._run.at(t))
                if self.stops(i) or self._events[i].action:
                    if len(times) > 2 and t - times[-2] < _ACCUMULATING * blind:
                        raise Unusable(f"event {i} fires ever faster, so the run cannot pass this time")
                    end = t
                    acting.append(i)
            if acting:
                return end, acting
        return end, []

    def act(self, i: int, t: float, y: Array) -> Array | None:
        """The state after the action of event ``i``, if it has one."""
        action, changed = self._events[i].action, y.copy()
        if action is None:
            return None
        result = action(t, changed)
        return state(changed if result is None else result, y.size, f"the action of event {i}")

    def stops(self, i: int) -> bool:
        """Whether event ``i`` has fired often enough to end the run."""
        return 0 < self._events[i].terminal <= len(self._times[i])

    def recorded(self) -> tuple[list[Array], list[Array]] | tuple[None, None]:
        """A solution's ``t_events`` and ``y_events``."""
        if self._options.events is None:
            return None, None
        if not self._resolver.complete:
            message = "an event function changes too fast to be followed, so it may have fired unseen"
            warnings.warn(f"{message}; set max_step", AccuracyWarning, stacklevel=2)
        shape = -1, self._options.y0.size
        return [np.array(times) for times in self._times], [np.reshape(y, shape) for y in self._states]

    def _values(self, t: float) -> list[float]:
        y = self._run.at(t, clipped=False)
        return [self._value(i, t, y.copy()) for i in range(len(self._events))]

    def _rounding(self, t: float) -> Array:
        """How much of each event's value is rounding."""
        y, noise = self._run.at(t, clipped=False), self._noise.copy()
        nudged = y * (1 + _ROUNDING * np.cos(np.arange(y.size)))
        values = np.array([[self._value(i, t, x.copy()) for x in (y, nudged)] for i in range(len(noise))])
        self._noise = noise
        return np.abs(values[:, 1] - values[:, 0]) + _ROUNDING * np.abs(values[:, 0])

    def _value(self, i: int, t: float, y: Array | None = None) -> float:
        value = self._run.apply(self._events[i].call, t, self._run.at(t, clipped=False) if y is None else y)
        if not isinstance(value, float):
            if value is None or np.size(value) != 1:
                raise ModelError(f"event {i} must return one number; at t = {t:g} it returned {value!r}")
            if np.asarray(value).dtype == bool:
                self._conditions.add(i)
                return 1.0 if np.all(value) else -1.0
            value = np.asarray(value, float).item()
        if math.isnan(value):
            raise Unusable(f"event {i} returned NaN")
        if abs(value) <= self._noise[i]:
            return 0.0
        self._noise[i] = 0.0
        return value

    def _departure(self, i: int, start: float, end: float, blind: float) -> tuple[float, float]:
        """The first time after a restart at which an event's sign is more than rounding, and that sign."""
        first = start + _DEPARTURE * (end - start)
        if self._noise[i]:
            return first, np.sign(self._value(i, first))
        noise, t = _NOISE * abs(self._value(i, first)), min(start + blind, first)
        while abs(value := self._value(i, t)) <= noise and t < first:
            t = min(start + 100 * (t - start), first)
        return t, np.sign(value)

    def _zeros(self, until: float, values: list[float]) -> Iterator[tuple[float, int]]:
        """The times and numbers of the events whose sign has changed since they were last looked at."""
        for i, event in enumerate(self._events):
            (since, before), after = self._last[i], float(values[i] > 0) - float(values[i] < 0)
            if until <= since:
                continue
            self._last[i] = until, after
            if not before or after == before:
                continue
            direction = event.direction or i in self._conditions  # a condition fires when it comes true
            if before * direction <= 0:
                yield self._root(i, before, since, until), i

    def _root(self, i: int, sign: float, a: float, b: float) -> float:
        return first_beyond(lambda t: -sign * self._value(i, t), a, b)
