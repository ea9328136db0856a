"""A compiled run as the user's event functions see it."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from fde.solvers.compiled.record import Dense
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.history import History
from fde.solvers.python.past import Past, Unusable


class Forgotten(Exception):
    """The run needs a part of the past that it has dropped."""


class Watcher:
    """Stands in for the Python back end's model, tape and breaking points, so that both share `Events`."""

    def __init__(self, w: Workspace, history: History) -> None:
        self._w, self._history, self._now = w, history, w.t
        self._past = Past(cast(Any, self))
        self.tape = self.points = self

    def margin(self, t: float) -> float:
        return 1e-14 * max(abs(t), self._w.time_scale)

    def at(self, t: float, clipped: bool = True) -> Doubles:
        w = self._w
        i = w.count - 1
        if t < w.edges[i]:
            i = int(w.edges[:i].searchsorted(t, "right")) - 1
        y = w.pieces[i] @ ((t - w.edges[i]) * w.rates[i]) ** np.arange(w.width)
        return np.maximum(y, w.floors[: w.n]) if clipped and w.bounded else y

    def apply(self, function: Callable[..., Any], t: float, y: Doubles) -> Any:
        self._now = t
        return function(t, y, self._past)

    def look(self, s: float, derivative: bool) -> Doubles:
        w = self._w
        if not s <= self._now + self.margin(s):
            raise Unusable(f"an event looked into the future, at {s:.9g}", misuse=True)
        w.reach = max(w.reach, self._now - s)
        if s < w.t0:
            return self._history.derivative(s) if derivative else self._history(s)
        if s < w.edges[0]:
            raise Forgotten
        return Dense.of(w).derivative(np.array([s]))[:, 0] if derivative else self.at(s)

    def integrate(
        self, kernel: Any, lower: float, upper: float, of: Callable[[Doubles], Any] | None
    ) -> Doubles:
        from scipy.integrate import quad_vec

        def integrand(s: float) -> Doubles:
            y = self.look(self._now - s, False)
            return (kernel(s) if callable(kernel) else kernel) * np.atleast_1d(of(y) if of else y)

        w = self._w
        return quad_vec(integrand, lower, upper, epsrel=w.rtol, points=self._now - w.marks[: w.mark_count])[0]
