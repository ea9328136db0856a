"""The runs that a run continues, in one flat list, so that a long chain of them needs no recursion."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fde import inputs
from fde.numerics.arrays import Array, Index
from fde.numerics.piecewise import Piecewise
from fde.solvers.solution import Before

_START = attrgetter("start")


class _Run(NamedTuple):
    start: float
    dense: Piecewise
    rows: Index  # of its components, in the order of the first run's
    breaks: dict[float, int]


@dataclass(frozen=True)
class EarlierRuns:
    """The components ``rows`` of the first ``count`` of ``runs``, and of the ``origin`` before them.

    Each run holds until the next begins. Continuations share the list, and only ever append to it.
    """

    origin: Before | None
    runs: list[_Run]
    count: int
    rows: Index

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runs": self.runs[: self.count]}

    def followed_by(self, start: float, dense: Piecewise, breaks: dict[float, int]) -> "EarlierRuns":
        """These runs and one more."""
        if self.count and self.rows.size < self.runs[0].rows.size:  # it lacks some of their components
            return EarlierRuns(self, [], 0, np.arange(self.rows.size)).followed_by(start, dense, breaks)
        runs, count = self.runs, bisect_left(self.runs, start, hi=self.count, key=_START)
        own = {t: order for t, order in ({start: 0} | breaks).items() if t >= start or not count}
        run = _Run(start, dense, self.rows.argsort(), own)
        if len(runs) == count:
            runs.append(run)
        if runs[count].dense is not dense:  # another continuation has branched off here
            runs = [*runs[:count], run]
        return replace(self, runs=runs, count=count + 1)

    def select(self, rows: list[int]) -> "EarlierRuns":
        """Some of the components, in this order."""
        return replace(self, rows=self.rows[rows])

    def _index(self, t: float) -> int:
        return bisect_right(self.runs, t, hi=self.count, key=_START) - 1

    def many(self, times: Array, derivative: bool = False) -> Array:
        """The state, or its rate of change, with a column for each time."""
        owners = np.zeros(1, int) if not times.size else np.array([*map(self._index, _ends(times))])
        if owners[0] == owners[-1]:
            return self._from(owners[0], times, derivative)
        first = max(owners[0], 0)
        starts = np.array([run.start for run in self.runs[first : owners[-1] + 1]])
        owners = starts.searchsorted(times, "right") + first - 1
        order = owners.argsort(kind="stable")
        values = np.empty((self.rows.size, times.size))
        for group in np.split(order, 1 + np.flatnonzero(np.diff(owners[order]))):
            values[:, group] = self._from(owners[group[0]], times[group], derivative)
        return values

    def _from(self, index: int, times: Array, derivative: bool) -> Array:
        if index < 0 and self.origin is not None:
            return self.origin.many(times, derivative)[self.rows]
        run = self.runs[max(index, 0)]
        if index < 0:
            inputs.times_within(times, run.start, run.dense.edges[-1])
        return (run.dense.derivative if derivative else run.dense)(times)[run.rows[self.rows]]

    def start_of_last(self, count: int) -> float:
        """The time from which so many runs lead up to the end; minus infinity if there are no more."""
        return self.runs[self.count - count].start if count < self.count else -np.inf

    def _since(self, start: float) -> list[tuple[_Run, float]]:
        """The runs that hold after ``start``, each with the time at which it gives way."""
        runs = self.runs[max(self._index(start), 0) : self.count]
        return list(zip(runs, [*map(_START, runs[1:]), np.inf], strict=True))

    def breaks(self, start: float) -> dict[float, int]:
        """The breaking points of the runs that hold after ``start``, with their orders."""
        return {t: order for run, end in self._since(start) for t, order in run.breaks.items() if t < end}

    def steps(self, start: float) -> Array:
        """The edges of the steps of the runs that hold after ``start``."""
        return np.concatenate([run.dense.edges[run.dense.edges < end] for run, end in self._since(start)])


def _ends(times: Array) -> tuple[float, float]:
    return float(times.min()), float(times.max())
