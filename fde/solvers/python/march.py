"""The method of steps: one run, from breaking point to breaking point."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.numerics.arrays import Array
from fde.solvers.events import Events, first_beyond, samples
from fde.solvers.options import Options, state
from fde.solvers.python.past import Model, Unusable
from fde.solvers.python.stepper import SCHEMES, Stepper, Stuck
from fde.solvers.python.tape import Tape
from fde.solvers.python.tracking import Breakpoints
from fde.solvers.solution import Solution

_REVIEW_EVERY = 1_000


class March:
    """One run. ``events`` are the options' events as functions of (t, y, past) alone."""

    def __init__(
        self,
        fun: Callable[..., Any],
        events: Sequence[Callable[..., Any]],
        points: Breakpoints,
        options: Options,
        method: str,
        automatic: bool,
    ) -> None:
        self.options, self.points = options, points
        floor = np.where(options.nonnegative, 0.0, -np.inf) if options.nonnegative.any() else None
        self.tape = Tape(options.y0.size, SCHEMES["LSODA" if automatic else method].degree, floor)
        self.model = Model(fun, options, self.tape, points)
        self.stepper = Stepper(self.model, method, automatic)
        self.events = Events(self.model, options.events or (), events)
        self.t, self.y = options.t0, options.y0
        self.pieces = self.steps = 0
        self._times, self._states = [self.t], [self.y]
        self._outputs = np.empty((0 if options.t_eval is None else options.t_eval.size, self.y.size))
        self._written = 0
        self._crossed: dict[int, tuple[float, float]] = {}  # each varying delay's last crossing
        self._reviewed, self._longest_step = self.t, 0.0
        self._bounces = 0

    def run(self) -> Solution:
        """Solve to the end or to a terminal event."""
        try:
            with np.errstate(all="ignore"):
                self._start()
                while self.options.t1 - self.t > 4 * math.ulp(self.t) and self._step():
                    if self.steps % _REVIEW_EVERY == 0:
                        self._check_progress()
                        self._forget()
        except (Stuck, Unusable) as problem:
            if getattr(problem, "misuse", False) and not self.steps:
                raise ModelError(f"at t = {self.t:.9g} {problem}") from None
            message = f"the run stopped at t = {self.t:.9g}: {problem}"
            raise SolverError(message, self._solution(), self.t) from problem.__cause__
        if self.model.convolution is not None and not self.model.convolution.accurate:
            message = (
                "past.integral missed its tolerance: the kernel or the history is too rough, or too long"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self._solution()

    def _start(self) -> None:
        t, model, points = self.t, self.model, self.points
        seeds = self.options.seeds()
        self.options.history.breaks.update({s: order for s, order in seeds.items() if s < t})
        points.add(seeds, t)
        self._jump(self.y)
        self._arrive([t])
        model(t, self.y)
        points.observe(model.t, model.lookups, t)
        reach = max(
            [lag for lag, _ in model.lookups if lag < math.inf] + [t - s for s in model.targets] + [0.0]
        )
        with suppress(Unusable):  # a second look shows which lags are constant
            model(t + 1e-6 * (self.options.t1 - t), self.y * (1 + 1e-6))
            points.observe(model.t, model.lookups, t)
        points.scan_history(t - reach)
        points.locate(t, self.y)
        self._arrive([])
        self.events.begin(t, self.y)

    def _arrive(self, reached: list[float]) -> None:
        """Apply the impulses due now, and keep the model's time clear of the breaking points around it."""
        t, points = self.t, self.points
        for time in sorted({*reached, *points.reach(t)}):
            if time in self.options.impulses:
                self._jump(self.options.after_impulse(time, self.y))
        self.model.window = (t + points.margin(t), points.next() - points.margin(points.next()))

    def _jump(self, y: Array) -> None:
        y = y if self.tape.floor is None else np.maximum(y, self.tape.floor)
        if self.options.t_eval is None and not np.array_equal(y, self.y):
            self._times.append(self.t)
            self._states.append(y)
        self.y = y
        self.tape.put(self.pieces, self.t, 1.0, y[None])
        if self.tape.floor is not None:
            self.model.held = self.options.nonnegative & (y <= 0)
        self.points.locate(self.t, y)
        self.events.reset()
        self.stepper.restart(None if self.steps else self.options.first_step)

    def _step(self) -> bool:
        """Take one step and deal with whatever happens in it. False means that an event ended the run."""
        start, model, points, stepper = self.t, self.model, self.points, self.stepper
        bound = points.next()
        model.window = (model.window[0], bound - points.margin(bound))
        full, y = stepper.step(self.pieces, start, self.y, bound, lambda end: self._crossing(end)[0])
        if np.abs(y).max() > 1e300:
            raise Stuck("the solution blows up: it has passed 1e300")
        seen = model.t, model.lookups
        model.coupling = 0.0
        end, crossings = self._crossing(full)
        landing = self._landing(end)
        stop, acting = (
            self.events.advance(start, landing) if self.events.events and landing > start else (landing, [])
        )
        if stop < full:
            y = self.tape.at(stop)
            stepper.restart(full - start)
        if stop > start:
            self._accept(stop, y)
        points.observe(*seen, stop)
        if stop == end:
            for j, upward in crossings:
                self._cross(j, upward, full - start)
        if landing < end and stop == landing:
            self.y = np.maximum(y, np.where(self.options.nonnegative, 0.0, -np.inf))
            model.held = self.options.nonnegative & (self.y <= 0)
            points.add({stop: 1}, stop)
        elif model.held is not None:
            model.held &= y <= self.options.atol
        for i in acting:
            if action := getattr(self.events.events[i], "action", None):
                changed = self.y.copy()
                result = action(stop, changed)
                points.add({stop: 0}, stop)
                self._jump(state(changed if result is None else result, y.size, f"the action of event {i}"))
        if any(map(self.events.stops, acting)):
            return False
        if stop < full or acting or points.next() <= stop + 4 * points.margin(stop):
            self._arrive([])
        else:
            stepper.watch_stiffness(stop, y, stop - start)
        return True

    def _accept(self, t: float, y: Array) -> None:
        if self.options.t1 - t <= 4 * self.points.margin(t):
            t = self.options.t1
        self._longest_step = max(self._longest_step, t - self.t)
        self.t = self.model.known = t
        self.y = y
        self.pieces, self.steps = self.pieces + 1, self.steps + 1
        if self.options.t_eval is None:
            self._times.append(t)
            self._states.append(y if self.tape.floor is None else np.maximum(y, self.tape.floor))

    def _crossing(self, end: float) -> tuple[float, list[tuple[int, bool]]]:
        """The first time up to ``end`` at which varying delays leave their cells, and which do, and how."""
        start, found = self.t, []
        for j, delay in enumerate(self.points.varying):
            lower, upper = self.points.cells[j]
            margin = self.points.margin(end)

            def target(t: float, delay: Any = delay) -> float:
                return t - delay(t, self.tape.at(t))

            # A delay that has just crossed may turn back at once, so look closely at first.
            recent = self._crossed.get(j, (math.nan,))[0] == start
            close = [start + (end - start) * 10.0**k for k in range(-6, 0)] if recent else []
            times = [start, *close, *samples(start, end)]
            for a, b in pairwise(times):
                reached = target(b)
                if reached > upper + margin:
                    found.append((first_beyond(lambda t, p=upper: target(t) - p, a, b), j, True))  # type: ignore[misc]
                    break
                if reached < lower - margin:
                    found.append((first_beyond(lambda t, p=lower: p - target(t), a, b), j, False))  # type: ignore[misc]
                    break
        first = min([t for t, _, _ in found], default=end)
        return first, [(j, upward) for t, j, upward in found if t <= first + self.points.margin(first)]

    def _cross(self, j: int, upward: bool, h: float) -> None:
        points, t = self.points, self.t
        point = points.cells[j][upward]
        then, previous = self._crossed.get(j, (-math.inf, math.nan))
        self._crossed[j] = t, point
        if previous == point and t - then <= 1e-6 * h and points.is_jump(point, points.uses_derivative):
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
        if self.tape.floor is None or end <= self.t:
            return end
        lowest = self.tape.floor - self.options.atol - 1e-100

        def depth(t: float) -> float:
            return float((lowest - self.tape.at(t, clipped=False))[~self.model.held].max(initial=-1e300))

        times = [self.t, *samples(self.t, end)]
        return next((first_beyond(depth, a, b) for a, b in pairwise(times) if depth(b) > 0), end)

    def _check_progress(self) -> None:
        """Stop a run whose steps have collapsed, as where the model switches back and forth."""
        options, tape = self.options, self.tape
        h, self._reviewed = (self.t - self._reviewed) / _REVIEW_EVERY, self.t
        moves = 2 * np.abs(tape.series[max(self.pieces - 20, 0) : self.pieces, 1]).max(axis=0)
        idle = (moves < min(100 * options.rtol, 1e-3) * np.abs(self.y) + 100 * options.atol).all()
        remaining = options.t1 - self.t
        if idle and h < 1e-6 * remaining and h < max(1e-3 * self._longest_step, 1e-9 * remaining):
            raise Stuck(
                f"the steps have shrunk to {h:.1e}. The model may switch back and forth at a jump, "
                "where the solution ceases to exist; or it is too stiff for the method"
            )

    def _write(self, side: Any) -> None:
        if self.options.t_eval is not None:
            times = self.options.t_eval
            count = times.size if self.t == self.options.t1 else int(times.searchsorted(self.t, side))
            self._outputs[self._written : count] = self.tape.rows(times[self._written : count])
            self._written = count

    def _forget(self) -> None:
        """Without dense output, drop what the delays cannot reach, with room for them to grow."""
        if not self.options.dense_output:
            self._write("left")
            oldest = self.t - (4 if self.points.varying else 2) * self.model.longest
            count = max(self.tape.index(oldest) - 1, 0)
            if count > self.tape.count // 2:
                self.tape.drop(count)
                self.pieces -= count
                self.points.forget(oldest)
                if self.model.convolution is not None:
                    self.model.convolution.forget_blocks()

    def _solution(self) -> Solution:
        options, events = self.options, self.events
        self._write("right")
        if options.t_eval is None:
            t, y = np.array(self._times), np.array(self._states)
        else:
            t, y = options.t_eval[: self._written], self._outputs[: self._written]
        recorded = options.events is not None
        stats = {
            "method": self.stepper.method,
            "methods": self.stepper.used,
            "steps": self.steps,
            "rejected": self.stepper.rejected,
            "nfev": self.model.calls,
        }
        return Solution(
            t,
            y.T,
            self.tape.finished(self.t) if options.dense_output else None,
            t_events=[np.array(times) for times in events.times] if recorded else None,
            y_events=[np.reshape(states, (-1, self.y.size)) for states in events.states]
            if recorded
            else None,
            stats=stats,
            span=(options.t0, self.t),
            history=options.history,
            breaks={s: order for s, order in self.points.orders.items() if s <= self.t},
        )
