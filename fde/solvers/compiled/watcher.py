"""A compiled run as the user's event functions see it."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fde.numerics.mesh import resolution
from fde.solvers.compiled.record import Dense
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.convolution import Convolution
from fde.solvers.failures import Unusable
from fde.solvers.options import Options
from fde.solvers.past import Kernel, OfState, Past


class Forgotten(Exception):
    """The run needs a part of the past that it has dropped."""


@runtime_checkable
class Parted(Protocol):
    """An event that can tell where to look for its crossings."""

    def partings(self, start: float, end: float, read: Callable[[Doubles, bool], Doubles]) -> Doubles:
        """Times in a step that part its crossings. ``read`` gives the state, or its derivative, at times."""


class _Steps:
    def __init__(self, w: Workspace) -> None:
        self._w = w

    @property
    def starts(self) -> Doubles:
        return self._w.edges[: self._w.count]

    def __call__(self, times: Doubles) -> Doubles:
        return Dense.of(self._w)(times)


class Watcher:
    """The `Reader` of a compiled run."""

    def __init__(self, w: Workspace, options: Options) -> None:
        self._w, self._history, self._now, self._y = w, options.history, w.t, options.y0
        self.convolution = Convolution(_Steps(w), options)
        calls: list[object] = [event.call for event in options.events or ()]
        self._parted = [call for call in calls if isinstance(call, Parted)]

    def stretches(self, start: float, end: float) -> list[float]:
        """The edges of parts of a step, in each of which no formula among the events changes sign twice."""
        inner = {t for event in self._parted for t in event.partings(start, end, self._read).tolist()}
        return [start, *sorted(t for t in inner if start < t < end), end]

    def _read(self, times: Doubles, derivative: bool) -> Doubles:
        dense, early = Dense.of(self._w), times < self._w.t0
        values = dense.derivative(times) if derivative else dense(times)
        if early.any():
            values[:, early] = self._history.many(times[early], derivative)
        return values

    def resolution(self, t: float) -> float:
        return resolution(t, self._w.time_scale)

    def at(self, t: float, clipped: bool = True) -> Doubles:
        w = self._w
        i = w.count - 1
        if t < w.edges[i]:
            i = int(w.edges[:i].searchsorted(t, "right")) - 1
        y = w.pieces[i] @ ((t - w.edges[i]) * w.rates[i]) ** np.arange(w.width)
        return np.maximum(y, w.floors) if clipped and w.bounded else y

    def apply(self, function: Callable[..., Any], t: float, y: Doubles) -> Any:
        self._now, self._y, self.convolution.site = t, y, 0
        return function(t, y, Past(self))

    def look(self, s: float, derivative: bool) -> Doubles:
        self._note(s, s)
        if s < self._w.t0:
            return self._history.derivative(s) if derivative else self._history(s)
        return Dense.of(self._w).derivative(s) if derivative else self.at(s)

    def integrate(self, kernel: Kernel, lower: float, upper: float, of: OfState | None) -> Doubles:
        value, reach = self.convolution.integral(self._now, self._y, kernel, max(lower, 0.0), upper, of)
        self._note(self._now - reach, self._now - lower)
        return value

    def _note(self, first: float, last: float) -> None:
        """An event reads the past between these times."""
        w = self._w
        if not last <= self._now + self.resolution(last):
            raise Unusable(f"an event looked into the future, at {last:.9g}", misuse=True)
        w.reach = max(w.reach, self._now - first)
        if last >= w.t0 and max(first, w.t0) < w.edges[0]:
            raise Forgotten
