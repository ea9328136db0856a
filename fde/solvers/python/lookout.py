"""What a step may have passed over: a feature of the past, of data, or of ``fun`` itself.

A stepper sees the model only at its stages. Where the past that it read between two of them was resolved more
finely than that, or ``fun`` changes with the time alone, the step is tested between them too.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from fde.numerics.arrays import Array
from fde.solvers.failures import Unusable
from fde.solvers.past import Past
from fde.solvers.python.right_side import Call, RightSide

Defect = Callable[[float, float], float]  # at a time, if it lasts so long; as a multiple of what is allowed

_SAMPLES, _MOST_SAMPLES = 2_000, 200_000  # of `fun` over the run: at first, and after a narrow pulse
_SLACK = 2.5  # stages that are no further apart than so many samples need none between them
_DEGREE = 7  # of a polynomial in time that a step can be trusted to follow
_FINEST = 1e-10  # share of a step below which nothing is sought
_SMOOTH = 1 / 8  # a change that halving has brought down to this share is no jump


class _Replay:
    """A `Reader` that gives the answers of an earlier call again, so that only the time changes."""

    def __init__(self, answers: Sequence[Array], y: Array) -> None:
        self.answers, self.y, self.count = answers, y, 0

    def look(self, *_: Any) -> Array:
        self.count += 1
        return (self.answers[self.count - 1] if self.count <= len(self.answers) else self.y).copy()

    integrate = look


class Lookout:
    """Tests a run's steps. ``doubt`` is the time of a pulse so narrow that another may have been missed."""

    def __init__(self, rhs: RightSide) -> None:
        self.rhs, self.doubt = rhs, math.nan
        self._span = rhs.options.t1 - rhs.options.t0
        self._spacing, self._widest, self._gap = self._span / _SAMPLES, 0.0, 0.0
        self._earliest, self._mesh = rhs.options.t0, np.empty(0)
        self._knots: dict[Any, Array] = {}
        self._last_jump = -math.inf, np.zeros(rhs.y.size)

    def read_back_to(self, time: float) -> None:
        """Learn the breaks of the history from this time on."""
        if time < self._earliest:
            history = self.rhs.options.history
            self._earliest = time
            if found := history.search(time):
                self.rhs.points.add(found, self.rhs.known)
            if history.constant is None:
                self._mesh = history.mesh(time)

    def missed(self, calls: list[Call], defect: Defect, allowed: Array) -> tuple[float, float] | None:
        """A time at which a step is wrong, with its defect. ``calls`` are the step's, in rising order."""
        return self._in_the_past(calls, defect) or self._in_time(calls, defect, allowed)

    def accepted(self) -> None:
        """The step that was last tested holds."""
        self._widest = max(self._widest, self._gap)

    def _in_the_past(self, calls: list[Call], defect: Defect) -> tuple[float, float] | None:
        finest = max(_FINEST * (calls[-1].t - calls[0].t), 4 * self.rhs.resolution(calls[-1].t))
        pending = self._apart(calls)[::-1]
        while pending:
            before, after = pending.pop()
            if after.t - before.t > finest:
                time = (before.t + after.t) / 2
                if (error := defect(time, after.t - before.t)) > 1:
                    return time, error
                pending += self._apart([before, self.rhs.trail[-1], after])[::-1]
        return None

    def _apart(self, calls: list[Call]) -> list[tuple[Call, Call]]:
        """Neighbours that read different things, or have a whole piece of one between their readings."""
        first = calls[0]
        if any(
            len(call.lookups) != len(first.lookups) or len(call.data) != len(first.data) for call in calls
        ):
            if len(calls) == 2:
                return [(first, calls[1])]
            return [pair for two in pairwise(calls) for pair in self._apart([*two])]
        ranks = []
        if first.lookups:
            times = np.array([call.t - lag for call in calls for lag, _ in call.lookups])
            if times.min() < self._earliest:
                self.read_back_to(times.min(initial=math.inf, where=times > -math.inf))
            rank = self.rhs.record.starts.searchsorted(times) + self._mesh.searchsorted(times)
            ranks.append(rank.reshape(len(calls), -1))
        for site, (data, _) in enumerate(first.data):
            if data not in self._knots:
                self._knots[data] = data.breaks[0]
            ranks.append(self._knots[data].searchsorted([[call.data[site][1]] for call in calls]))
        wide = {i for rank in ranks for i in (abs(rank[1:] - rank[:-1]) > 1).nonzero()[0].tolist()}
        return [(calls[i], calls[i + 1]) for i in sorted(wide)]

    def _in_time(self, calls: list[Call], defect: Defect, allowed: Array) -> tuple[float, float] | None:
        self._gap = max((after.t - before.t for before, after in pairwise(calls)), default=0.0)
        if self._gap <= _SLACK * self._spacing:
            return None
        start, end = calls[0].t, calls[-1].t
        count = max(math.ceil((end - start) / self._spacing), 5)
        self._gap = spacing = (end - start) / count
        times = [start + (i + 0.5) * spacing for i in range(count)]
        values = self._frozen(calls[-1], times)
        if values is None or not (values != values[0]).any():
            return None
        basis = _polynomials(count)
        left = np.nan_to_num(abs(values - basis @ (basis.T @ values)) / allowed).max(axis=1)
        i = int(left.argmax())
        if left.sum() * spacing <= 1 or (error := defect(times[i], spacing * left.sum() / left[i])) <= 1:
            return None
        steps = abs(np.diff(values[max(i - 1, 0) : i + 2], axis=0) / allowed).max(axis=1)
        if steps.size == 2 and steps.min() > left[i] / 2:  # it stands out from both of its neighbours
            self._note_pulse(times[i], spacing / 2)
        return times[i], error

    def _frozen(self, call: Call, times: list[float]) -> Array | None:
        """``fun`` at some times, a row for each, with the state and the past of one call."""
        fun, y = self.rhs.fun, call.y
        replay: Any = _Replay(call.answers, y)
        past = Past(replay)
        values: list[Any] = []
        try:
            for t in times:
                replay.count = 0
                value = fun(t, y.copy(), past)
                values.append(value.copy() if isinstance(value, np.ndarray) else value)
            try:
                rows = np.array(values)
            except ValueError:  # a list of numbers and arrays
                rows = np.array([np.hstack(value) for value in values])
            return rows.real.astype(float).reshape(len(times), y.size)
        except (ArithmeticError, ValueError, LookupError, Unusable):  # that state is not for those times
            return None
        finally:
            self.rhs.heard.clear()

    def _note_pulse(self, time: float, width: float) -> None:
        self._spacing = max(min(self._spacing, width / 4), self._span / _MOST_SAMPLES)
        if self._widest > width and math.isnan(self.doubt):
            self.doubt = time

    def find_jump(self, a: float, b: float, y: Array, allowed: Array) -> None:
        """If ``fun`` jumps between two times with the state held at ``y``, make that a breaking point."""
        rhs, length = self.rhs, b - a
        try:
            before, after = rhs(a, y) / allowed, rhs(b, y) / allowed
            change = largest = abs(after - before).max()
            while b - a > max(rhs.resolution(b), math.ulp(length)) / 16:
                middle = (a + b) / 2
                if not a < middle < b:
                    break
                value = rhs(middle, y) / allowed
                if abs(value - before).max() > abs(after - value).max():
                    b, after = middle, value
                else:
                    a, before = middle, value
                change = abs(after - before).max()
                largest = max(largest, change)
                if change <= _SMOOTH * largest or change * length < 1:
                    return
        except Unusable:
            return
        rhs.points.add({b: 1}, rhs.known)
        sides = self._frozen(rhs.trail[-1], [a, b])
        if sides is None or (sides[0] == sides[1]).all() or rhs.trail[-1].data:  # one of the past, or a knot
            return
        (then, earlier), jump = self._last_jump, sides[1] - sides[0]
        if jump @ earlier < 0 and abs(b - then) > _FINEST * length:
            self._note_pulse(b, abs(b - then))
        self._last_jump = b, jump


@lru_cache(maxsize=64)
def _polynomials(count: int) -> Array:
    """An orthonormal basis of the polynomials of low degree at so many even points."""
    return np.linalg.qr(legvander(np.linspace(-1, 1, count), min(_DEGREE, count // 2)))[0]
