"""Keeping a reduced system on the solutions of the equation it came from.

A state that stands for an integral over a finite range obeys its differential equation with any multiple
of exp(rate*t) added. Step errors excite that mode, and it swamps a solution that grows more slowly. So the
run goes in stretches. At the end of each the states are compared with their integrals and set to them, and
the difference decides how long a stretch may be.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fde.errors import SolverError
from fde.numerics.arrays import Array
from fde.solvers.solution import Solution

_MOST_RETRIES = 6


class Check(NamedTuple):
    """The state as its definitions give it, and the size of each component for judging errors.

    ``lost`` is any other relative error that a shorter stretch would have avoided.
    """

    state: Array
    size: Array
    lost: float = 0.0


class _Stretches:
    """The dense output of consecutive solutions."""

    def __init__(self, parts: Sequence[Solution]) -> None:
        self.parts, self.starts = list(parts), np.array([part._span[0] for part in parts[1:]])

    def __call__(self, t: Array) -> Array:
        return self._each(t, Solution.__call__)

    def derivative(self, t: Array) -> Array:
        return self._each(t, Solution.derivative)

    def _each(self, t: Array, read: Callable[[Solution, Array], Array]) -> Array:
        which = np.searchsorted(self.starts, t, side="right")
        values = np.empty((len(self.parts[0].y), t.size))
        for i in np.unique(which):
            values[:, which == i] = read(self.parts[i], t[which == i])
        return values


def joined(parts: Sequence[Solution]) -> Solution:
    """Consecutive solutions as one."""
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return first
    counts = {k: sum(p.stats.get(k, 0) for p in parts) for k, v in last.stats.items() if type(v) is int}
    events: dict[str, Any] = {}
    if first.t_events is not None:
        for key, shape in (("t_events", (-1,)), ("y_events", (-1, len(first.y)))):
            each = zip(*(getattr(part, key) for part in parts), strict=True)
            events[key] = [np.concatenate([np.reshape(x, shape) for x in found]) for found in each]
    return Solution(
        np.concatenate([*(part.t[:-1] for part in parts), last.t[-1:]]),
        np.hstack([*(part.y[:, :-1] for part in parts), last.y[:, -1:]]),
        _Stretches(parts),
        stats=last.stats | counts | {"stretches": len(parts)},
        names=first.names,
        span=(first._span[0], last._span[1]),
        history=first._history,
        breaks={t: order for part in parts for t, order in part._breaks.items()},
        **events,
    )


def solve_anchored(
    advance: Callable[[float, float, Check, list[Solution]], Solution],
    check: Callable[[Solution], Check],
    start: Check,
    stops: Sequence[float],
    length: float,
    tolerance: float,
) -> tuple[Solution, float]:
    """Solve from ``stops[0]`` to ``stops[-1]``, and return the solution and its largest relative drift.

    ``advance(begin, end, start, earlier)`` solves the stretch after the ``earlier`` ones, and ``check``
    evaluates the definitions at the end of a solution. A stretch ends at each stop.
    The first tries ``length``.
    """
    parts: list[Solution] = []
    whole, now, worst, retries, previous = None, stops[0], 0.0, 0, np.inf
    for stop in stops[1:]:
        while now < stop:
            end = stop if now + 1.25 * length >= stop else now + length
            try:
                part = advance(now, end, start, parts)
            except SolverError as error:
                if not isinstance(error.solution, Solution) or error.solution._dense is None:
                    raise
                error.solution = joined([*parts, error.solution])
                reached = error.solution._span[1]
                if retries >= _MOST_RETRIES or not _drifted(
                    error.solution, (now + reached) / 2, check, tolerance
                ):
                    raise
                length, retries = (reached - now) / 4, retries + 1
                continue
            trial, reached = joined([*parts, part]), part._span[1]
            found = check(trial)
            drift = _drift(part(reached), found) if reached not in stops[1:-1] else _early(trial, check)
            if drift > tolerance and retries < _MOST_RETRIES and not previous / 1.5 < drift < 1e3 * tolerance:
                length, retries, previous = (
                    (reached - now) / (3 if drift < 1e6 * tolerance else 10),
                    retries + 1,
                    drift,
                )
                continue
            parts.append(part)
            whole, start, worst = trial, found, max(worst, drift)
            if reached < end:
                return whole, worst
            if (
                drift < tolerance / 30 or drift > tolerance
            ):  # ample room, or a drift that shortening did not cure
                length = max(length, (end - now) * (1.5 if drift <= tolerance else 3**retries))
            now, retries, previous = end, 0, np.inf
    assert whole is not None
    return whole, worst


def _drift(state: Array, found: Check) -> float:
    gap = np.nan_to_num(abs(state - found.state), nan=np.inf)
    return float(np.max(gap / (found.size + 1e-300), initial=found.lost))


def _until(solution: Solution, end: float) -> Solution:
    shorter = copy.copy(solution)
    shorter._span = solution._span[0], end
    return shorter


def _early(solution: Solution, check: Callable[[Solution], Check]) -> float:
    """The drift just before the end, where a definition may jump."""
    begin, end = solution._span
    moment = end - 1e-9 * (end - begin)
    return _drift(solution(moment), check(_until(solution, moment)))


def _drifted(solution: Solution, moment: float, check: Callable[[Solution], Check], tolerance: float) -> bool:
    """Whether a run that failed had already left the true solution."""
    return _drift(solution(moment), check(_until(solution, moment))) > tolerance
