"""The method of steps: one run, from breaking point to breaking point."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fde.errors import AccuracyWarning
from fde.numerics.arrays import Array
from fde.numerics.knots import listening
from fde.solvers.events import Events, first_beyond, samples
from fde.solvers.failures import Stuck, Unusable, stopped
from fde.solvers.options import TINY, Options
from fde.solvers.outputs import Outputs
from fde.solvers.python.neutral_start import settle_slope
from fde.solvers.python.record import Record
from fde.solvers.python.right_side import RightSide
from fde.solvers.python.stepper import SCHEMES, Replan, Stepper
from fde.solvers.python.tracking import BreakingPoints
from fde.solvers.solution import Solution

_REVIEW_EVERY = 1_000  # steps between checks of the progress, and chances to drop old steps
_SLIGHT = 1e-6  # a share of a span or of a step that is next to nothing, but far above rounding
_CLOSE = 10.0 ** np.arange(-6, 0)  # shares of a step at which to look for a delay that turns back at once


class _Crossing(NamedTuple):
    """A varying delay leaves its cell."""

    t: float
    delay: int
    upward: bool


class March:
    """One run. With ``automatic``, ``method`` is only the first."""

    def __init__(
        self, fun: Callable[..., Any], points: BreakingPoints, options: Options, method: str, automatic: bool
    ) -> None:
        self.options, self.points = options, points
        floor = options.floor if options.nonnegative.any() else None
        self.record = Record(options.y0.size, SCHEMES["LSODA" if automatic else method].degree, floor)
        self.rhs = RightSide(fun, options, self.record, points)
        self.stepper = Stepper(self.rhs, method, automatic)
        self.events, self.outputs = Events(self.rhs, options), Outputs(options)
        self.t, self.y = options.t0, options.y0
        self.pieces = self.steps = 0
        self._path = [(self.t, self.y)]  # what is reported if there is no t_eval
        self._crossed: dict[int, tuple[float, float]] = {}  # when each varying delay last crossed, and what
        self._reviewed, self._longest_step = self.t, 0.0
        self._bounces, self._next_review = 0, _REVIEW_EVERY

    def run(self) -> Solution:
        """Solve to the end or to a terminal event."""
        try:
            with np.errstate(all="ignore"), listening(self.rhs.heard):
                self._start()
                while self.options.t1 - self.t > 4 * math.ulp(self.t) and self._step():
                    if self.steps == self._next_review:
                        self._next_review += _REVIEW_EVERY
                        self._check_progress()
                        self._forget()
        except (Stuck, MemoryError) as problem:
            raise stopped(problem, self.t, self.steps > 0, self._solution) from problem.__cause__
        if not self.rhs.convolution.accurate:
            message = (
                "past.integral missed its tolerance: the kernel or the history is too rough, or too long"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        if not math.isnan(doubt := self.stepper.lookout.doubt):
            message = (
                f"fun has a pulse near t = {doubt:g} that is so short that others may have been missed; "
                "give their times in jumps, a max_step below their length, or the input as an fde.series"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self._solution()

    def _start(self) -> None:
        t, rhs, points = self.t, self.rhs, self.points
        points.add(self.options.seeds(), t)
        self._jump(self.y)
        self._arrive([t])
        try:
            rhs(t, self.y)
        except Unusable:
            if not rhs.guessed_slope:
                raise
        if rhs.guessed_slope:
            settle_slope(rhs, t, self.y)
        points.observe(rhs.t, rhs.lookups, t)
        earliest = min([t, *rhs.targets, *(t - lag for lag, _ in rhs.lookups if lag < math.inf)])
        with suppress(Unusable):  # a second look shows which lags are constant
            rhs(t + _SLIGHT * (self.options.t1 - t), self.y * (1 + _SLIGHT))
            points.observe(rhs.t, rhs.lookups, t)
        self.stepper.lookout.read_back_to(earliest)
        points.locate(t, self.y)
        self._arrive([])
        self.events.begin(t, self.y)

    def _arrive(self, reached: list[float]) -> None:
        """Apply the impulses due now, and keep the model's time clear of the breaking points around it."""
        t, points = self.t, self.points
        due = sorted({*reached, *points.reach(t)})
        for time in due:
            if time in self.options.impulses:
                self._jump(self.options.after_impulse(time, self.y))
        self.rhs.earliest = max(self.rhs.earliest, max([t, *due]) + points.resolution(t))
        self.rhs.latest = points.next() - points.resolution(points.next())

    def _jump(self, y: Array) -> None:
        y = self._clipped(y)
        if self.options.t_eval is None and not np.array_equal(y, self.y):
            self._path.append((self.t, y))
        self._set_state(y)
        self.record.put(self.pieces, self.t, 1.0, y[None])
        self.points.locate(self.t, y)
        self.events.reset()
        self.stepper.restart(None if self.steps else self.options.first_step)

    def _clipped(self, y: Array) -> Array:
        return y if self.record.floor is None else np.maximum(y, self.record.floor)

    def _set_state(self, y: Array) -> None:
        self.y = y
        if self.record.floor is not None:
            self.rhs.held = self.options.nonnegative & (y <= 0)

    def _step(self) -> bool:
        """Take one step and deal with whatever happens in it. False means that an event ended the run."""
        start, rhs, points, stepper = self.t, self.rhs, self.points, self.stepper
        bound = points.next()
        rhs.latest = bound - points.resolution(bound)
        try:
            full, y = stepper.step(self.pieces, start, self.y, bound, lambda end: self._crossings(end)[0])
        except Replan:
            self._arrive([])
            return True
        if np.abs(y).max() > 1e300:
            raise Stuck("the solution blows up: it has passed 1e300")
        seen, rhs.coupling = (rhs.t, rhs.lookups), 0.0
        # The step holds until a delay crosses a breaking point, a component lands on zero, or an event acts.
        smooth, crossings = self._crossings(full)
        stop = landing = self._landing(smooth)
        acting: list[int] = []
        if self.options.events and landing > start:
            stop, acting = self.events.advance(start, landing)
        if stop < full:
            y = self.record.at(stop)
            stepper.restart(full - start)
        if stop > start:
            self._accept(stop, y)
        points.observe(*seen, stop)
        if stop == smooth:
            for crossing in crossings:
                self._cross(crossing, full - start)
        if stop == landing < smooth:
            self._set_state(self._clipped(y))
            points.add({stop: 1}, stop)
        elif rhs.held is not None:
            rhs.held &= y <= self.options.atol
        for i in acting:
            if (changed := self.events.act(i, stop, self.y)) is not None:
                points.add({stop: 0}, stop)
                self._jump(changed)
        if any(map(self.events.stops, acting)):
            return False
        if stop < full or acting or points.reached(points.next(), stop):
            self._arrive([])
        else:
            stepper.watch_stiffness(stop, y, stop - start)
        return True

    def _accept(self, t: float, y: Array) -> None:
        if self.points.reached(self.options.t1, t):
            t = self.options.t1
        self._longest_step = max(self._longest_step, t - self.t)
        self.t = self.rhs.known = t
        self.y = y
        self.pieces, self.steps = self.pieces + 1, self.steps + 1
        if self.options.t_eval is None:
            self._path.append((t, self._clipped(y)))

    def _crossings(self, end: float) -> tuple[float, list[_Crossing]]:
        """The first time up to ``end`` at which varying delays leave their cells, and those that do."""
        found = [crossing for j in range(len(self.points.varying)) if (crossing := self._crossing(j, end))]
        first = min(found).t if found else end
        return first, [crossing for crossing in found if crossing.t <= first + self.points.resolution(first)]

    def _crossing(self, j: int, end: float) -> _Crossing | None:
        start, (lower, upper) = self.t, self.points.cells[j]
        margin = self.points.resolution(end)

        def target(t: float) -> float:
            return t - self.points.varying[j](t, self.record.at(t))

        times = [start, *samples(start, end)]
        if j in self._crossed and self._crossed[j][0] == start:
            times[1:1] = (start + (end - start) * _CLOSE).tolist()
        for a, b in pairwise(times):
            reached = target(b)
            if reached > upper + margin:
                return _Crossing(first_beyond(lambda t: target(t) - upper, a, b), j, True)
            if reached < lower - margin:
                return _Crossing(first_beyond(lambda t: lower - target(t), a, b), j, False)
        return None

    def _cross(self, crossing: _Crossing, h: float) -> None:
        points, t, (_, j, upward) = self.points, self.t, crossing
        point = points.cells[j][upward]
        then, previous = self._crossed.get(j, (-math.inf, math.nan))
        self._crossed[j] = t, point
        if previous == point and t - then <= _SLIGHT * h and points.is_jump(point, points.uses_derivative):
            self._bounces += 1
            if self._bounces >= 2:
                raise Stuck(
                    f"the solution ceases to exist. A delayed time has reached the jump at t = {point:g}, "
                    "and the values on either side drive it back"
                )
        else:
            self._bounces = 0
        points.cross(j, upward, t)

    def _landing(self, end: float) -> float:
        """The first time up to ``end`` at which a component that must not be negative falls below zero."""
        held = self.rhs.held
        if held is None or end <= self.t:
            return end
        lowest = self.options.floor - self.options.atol - TINY

        def depth(t: float) -> float:
            return float((lowest - self.record.at(t, clipped=False))[~held].max(initial=-1e300))

        times = [self.t, *samples(self.t, end)]
        return next((first_beyond(depth, a, b) for a, b in pairwise(times) if depth(b) > 0), end)

    def _check_progress(self) -> None:
        """Stop a run whose steps have collapsed, as where the model switches back and forth."""
        options, record = self.options, self.record
        h, self._reviewed = (self.t - self._reviewed) / _REVIEW_EVERY, self.t
        moves = 2 * np.abs(record.series[max(self.pieces - 20, 0) : self.pieces, 1]).max(axis=0)
        idle = (moves < min(100 * options.rtol, 1e-3) * np.abs(self.y) + 100 * options.atol).all()
        remaining = options.t1 - self.t
        collapsed = h < max(1e-3 * self._longest_step, 1e-9 * remaining)
        if idle and collapsed and h < _SLIGHT * remaining:
            raise Stuck(
                f"the steps have shrunk to {h:.1e}. The model may switch back and forth at a jump, "
                "where the solution ceases to exist; or it is too stiff for the method"
            )

    def _forget(self) -> None:
        """Without dense output, drop what the delays cannot reach, with room for them to grow."""
        if not self.options.dense_output:
            self.outputs.write(self.record, self.t)
            oldest = self.t - (4 if self.points.varying else 2) * self.rhs.longest
            count = max(self.record.index(oldest) - 1, 0)
            if count > self.record.count // 2:
                self.record.drop(count)
                self.pieces -= count
                self.points.forget(oldest)
                self.rhs.convolution.forget_blocks()

    def _solution(self) -> Solution:
        options = self.options
        dense = self.record.finished(self.t) if options.dense_output else None
        if options.t_eval is None:
            t, y = np.array([t for t, _ in self._path]), np.array([y for _, y in self._path]).T
        else:
            t, y = self.outputs.finish(self.record, self.t)
        t_events, y_events = self.events.recorded()
        stats = {
            "method": self.stepper.method,
            "methods": self.stepper.used,
            "steps": self.steps,
            "rejected": self.stepper.rejected,
            "nfev": self.rhs.calls,
        }
        return Solution(
            t,
            y,
            dense,
            t_events=t_events,
            y_events=y_events,
            stats=stats,
            span=(options.t0, self.t),
            history=options.history,
            breaks={s: order for s, order in self.points.orders.items() if s <= self.t},
        )
