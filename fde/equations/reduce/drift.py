"""Keeping a reduced system on the solutions of the equation it came from.

A state that stands for an integral over a finite range obeys its differential equation with any multiple
of exp(rate*t) added. Step errors excite that mode, and it swamps a solution that grows more slowly. So the
run goes in stretches. At the end of each the states are compared with their integrals and set to them, and
the difference decides how long a stretch may be.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fde.errors import SolverError
from fde.numerics.arrays import Array
from fde.solvers.solution import Solution, joined

_MOST_RETRIES = 6  # of one stretch
_STRETCHED = 1.25  # a stretch may be this much longer than planned, to reach a stop
# The rest are multiples of the tolerance. Drift grows exponentially with the length of a stretch.
_AMPLE_ROOM = 1 / 30  # below this, the next stretch is longer
_BEARABLE = 1e3  # below this, a drift that shortening hardly lessens is accepted
_FAR_OFF = 1e6  # above this, a stretch is cut to a tenth, and not to a third
_LATELY = 1e-3  # a state that passes through zero is measured by its size this share of the run ago
_JUST_BEFORE = 1e-9  # as a share of the run so far


class Check(NamedTuple):
    """The state as its definitions give it, and the size of each component for judging errors.

    ``lost`` is any other relative error that a shorter stretch would have avoided.
    """

    state: Array
    size: Array
    lost: float = 0.0


def solve_in_stretches(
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
    now, worst, retries, previous = stops[0], 0.0, 0, np.inf
    for stop in stops[1:]:
        while now < stop:
            end = stop if now + _STRETCHED * length >= stop else now + length
            try:
                part = advance(now, end, start, parts)
            except SolverError as error:
                if not isinstance(error.solution, Solution) or error.solution._dense is None:
                    raise
                error.solution = joined([*parts, error.solution])
                covered = error.solution._span[1] - now
                # The failure is the model's own, unless the run had already left the true solution.
                if (
                    retries >= _MOST_RETRIES
                    or _drift_at(error.solution, now + covered / 2, check) <= tolerance
                ):
                    raise
                length, retries = covered / 4, retries + 1
                continue
            whole, reached = joined([*parts, part]), part._span[1]
            found = check(whole)
            if reached in stops[1:-1]:  # a definition may jump there
                drift = _drift_at(whole, reached - _JUST_BEFORE * (reached - stops[0]), check)
            else:
                lately = abs(whole(reached - _LATELY * (reached - stops[0])))
                drift = _drift(part(reached), found._replace(size=np.maximum(found.size, lately)))
            incurable = previous / 1.5 < drift < _BEARABLE * tolerance
            if drift > tolerance and retries < _MOST_RETRIES and not incurable:
                length = (reached - now) / (3 if drift < _FAR_OFF * tolerance else 10)
                retries, previous = retries + 1, drift
                continue
            parts.append(part)
            start, worst = found, max(worst, drift)
            if reached < end:  # an event has ended the run
                return whole, worst
            if drift > tolerance:  # shortening did not help, so it is undone
                length = max(length, (end - now) * 3**retries)
            elif drift < _AMPLE_ROOM * tolerance:
                length = max(length, (end - now) * 1.5)
            now, retries, previous = end, 0, np.inf
    return whole, worst


def _drift(state: Array, found: Check) -> float:
    gap = np.nan_to_num(abs(state - found.state), nan=np.inf)
    return float(np.max(gap / (found.size + 1e-300), initial=found.lost))


def _drift_at(solution: Solution, moment: float, check: Callable[[Solution], Check]) -> float:
    shorter = copy.copy(solution)
    shorter._span = solution._span[0], moment
    return _drift(solution(moment), check(shorter))
