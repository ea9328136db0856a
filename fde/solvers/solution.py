"""What every solver returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.numerics.piecewise import Piecewise, join
from fde.pickling import Picklable

if TYPE_CHECKING:
    import pandas as pd


class Before(Protocol):
    """The state before a run, which is usually its `History`."""

    def many(self, times: Array, derivative: bool = False) -> Array:
        """The state, or its rate of change, with a column for each time."""


def default_names(size: int) -> tuple[str, ...]:
    """The names of components that were given none."""
    return tuple(f"y{i}" for i in range(size))


class Solution(Picklable):
    """The solution of a delay or renewal equation, with shapes as in scipy's ``solve_ivp``.

    ``sol(t)`` is the state at any time of the run, continuous from the right at a jump, and
    ``sol["x"]`` is a row of ``y``. Pass it as ``history`` to continue the run.

    Attributes
    ----------
    t : ndarray, shape (points,)
        The steps taken, or ``t_eval``.
    y : ndarray, shape (n, points)
    t_events, y_events : list of ndarray, or None
        For each event function, the times at which it fired and the states just before.
    stats : dict
        The method used and the work done.
    names : tuple of str
        The components' names.
    """

    def __init__(
        self,
        t: ArrayLike,
        y: ArrayLike,
        dense: Piecewise | None,
        *,
        t_events: list[Array] | None = None,
        y_events: list[Array] | None = None,
        stats: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        span: inputs.Span | None = None,
        history: Before | None = None,
        breaks: Mapping[float, int] | None = None,
    ) -> None:
        self.t = np.asarray(t, float)
        self.y = np.asarray(y, float)
        self.t_events = t_events
        self.y_events = y_events
        self.stats = dict(stats or {})
        self.names = tuple(names) if names is not None else default_names(len(self.y))
        self._dense = dense
        # The times covered by `dense`; they differ from the ends of `t` when that is `t_eval`.
        self._span = span or (
            (float(self.t[0]), float(self.t[-1])) if self.t.size else (float("nan"), float("nan"))
        )
        # For continuing the run: the History before it, and its breaking points with their orders.
        self._history = history
        self._breaks = dict(breaks or {})

    def __call__(self, t: ArrayLike) -> Array:
        """The state at ``t``: shape (n,) for one time, (n, len(t)) for several."""
        return self._evaluate(t, derivative=False)

    def derivative(self, t: ArrayLike) -> Array:
        """The rate of change at ``t``, shaped as ``sol(t)``."""
        return self._evaluate(t, derivative=True)

    def _evaluate(self, t: ArrayLike, derivative: bool) -> Array:
        if self._dense is None:
            raise ModelError("this solution kept only its output points; solve with dense_output=True")
        times = inputs.array(t, "t")
        flat = times.ravel()
        start, end = self._span
        early = (flat < start) & (self._history is not None)
        during = inputs.times_within(flat[~early], start, end)
        inside = self._dense.derivative if derivative else self._dense
        values = np.empty((len(self.y), flat.size))
        if self._history is not None and early.any():
            values[:, early] = self._history.many(flat[early], derivative)
        if during.size:
            values[:, ~early] = inside(during)
        return values.reshape(len(self.y), *times.shape)

    def __getitem__(self, name: str | int) -> Array:
        if isinstance(name, int | np.integer):
            return self.y[name]
        inputs.require_known([str(name)], self.names, "the solution has no component")
        return self.y[self.names.index(str(name))]

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row per time and a column per component."""
        import pandas as pd

        return pd.DataFrame(self.y.T, index=pd.Index(self.t, name="t"), columns=list(self.names))

    def __repr__(self) -> str:
        names = ", ".join(self.names[:6]) + (", ..." if len(self.names) > 6 else "")
        method = f", by {self.stats['method']}" if "method" in self.stats else ""
        start, end = self._span
        return f"<Solution for {names}: {self.t.size} points from t = {start:g} to {end:g}{method}>"


class _SelectedBefore(NamedTuple):
    whole: Before
    components: slice | list[int]

    def many(self, times: Array, derivative: bool = False) -> Array:
        return self.whole.many(times, derivative)[self.components]


def selected(solution: Solution, components: slice | list[int], history: Before | None = None) -> Solution:
    """Some components as a solution of their own. By default its history is theirs in ``solution``."""
    if history is None and solution._history is not None:
        history = _SelectedBefore(solution._history, components)
    states = solution.y_events
    return Solution(
        solution.t,
        solution.y[components],
        None if solution._dense is None else solution._dense.select(components),
        t_events=solution.t_events,
        y_events=None if states is None else [found[:, components] for found in states],
        stats=solution.stats,
        names=np.array(solution.names, object)[components].tolist(),
        span=solution._span,
        history=history,
        breaks=solution._breaks,
    )


def joined(parts: Sequence[Solution]) -> Solution:
    """Solutions as one, where each starts at the end of the one before. Their counts of work are added."""
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return first
    dense = [part._dense for part in parts if part._dense is not None]
    counted = [key for key, value in last.stats.items() if type(value) is int]
    totals = {key: sum(part.stats.get(key, 0) for part in parts) for key in counted}
    return Solution(
        np.concatenate([*(part.t[:-1] for part in parts), last.t[-1:]]),
        np.hstack([*(part.y[:, :-1] for part in parts), last.y[:, -1:]]),
        join(dense) if len(dense) == len(parts) else None,
        t_events=_by_event([part.t_events for part in parts]),
        y_events=_by_event([part.y_events for part in parts]),
        stats=last.stats | totals | {"stretches": len(parts)},
        names=first.names,
        span=(first._span[0], last._span[1]),
        history=first._history,
        breaks={t: order for part in parts for t, order in part._breaks.items()},
    )


def _by_event(records: Sequence[list[Array] | None]) -> list[Array] | None:
    """What several runs recorded of each event, end to end."""
    kept = [record for record in records if record is not None]
    return [np.concatenate(found) for found in zip(*kept, strict=True)] if kept else None
