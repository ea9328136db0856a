"""One compiled run. Python steps in for impulses, events, more memory and a change of stepper."""

import math
import time
import warnings
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fde import inputs
from fde.errors import AccuracyWarning, ModelError
from fde.solvers.compiled import breaks, loop, past
from fde.solvers.compiled import workspace as codes
from fde.solvers.compiled.callbacks import Callbacks
from fde.solvers.compiled.explicit import WORK_ROWS
from fde.solvers.compiled.history import connect
from fde.solvers.compiled.model import CompiledModel, install
from fde.solvers.compiled.record import Dense, rearrange
from fde.solvers.compiled.schedule import earliest_lookup, make_room, schedule
from fde.solvers.compiled.steppers import STEPPERS
from fde.solvers.compiled.watcher import Forgotten, Watcher
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.events import Events
from fde.solvers.failures import Stuck, affordable, stopped
from fde.solvers.history import History
from fde.solvers.options import Options
from fde.solvers.outputs import Outputs
from fde.solvers.solution import Solution

_LOOSE_RTOL = 3e-8  # above this, order 5 is faster than order 8
_SLICE = 0.05  # seconds in compiled code between chances for Ctrl-C; it does not affect the steps
_REVIEW, _MOST_STEPS = 2_000_000, 1e11  # how often the pace is checked, and the most steps it may imply
_ROOM = 2**17  # the most steps times components reserved on the strength of the pace so far
_FIRST_PATIENCE, _PATIENCE = 8, 20  # unsuited steps before the first change of stepper, and before others
# Where a neutral delay vanishes, the slope of an interpolant of higher degree amplifies its own errors.
_FOR_VANISHING = "dopri5"
_THRASHING = 300  # rejected steps, which show that this has happened
_NOMINAL_STEP = 1e-6  # of the span: it sets the leeway of lookups until a first step is chosen
_FURTHER = 0.1  # of its reach: how much more of the history a second run is prepared to read
_CAUSES = {
    codes.TOO_SMALL: "the step size fell to rounding level; the solution may blow up there",
    codes.NOT_FINITE: "the model gives NaN or infinity{where}; look for a root or logarithm of a negative "
    "number, a division by zero, or a solution that blows up",
    codes.FUTURE: "a delay is negative, so the model looks into the future, at {ahead:.9g}",
    codes.SLIDING: "the solution ceases to exist there: the model jumps, through a condition or a delayed "
    "value, and on each side drives it back to the other. Smooth the jump, with tanh for instance",
    codes.DIVERGENT: "an integral diverges",
    codes.UNSETTLED: "a neutral delay vanishes there, and the delayed derivative weighs as much as "
    "the present one or more, so the equation has no unique solution",
}


class _Vanishing(Exception):
    """A neutral delay has turned out shorter than a step, with a stepper that was not chosen for that."""


class Origin(NamedTuple):
    """The user's time at which a run's own is zero, and the history in the user's time."""

    time: float
    history: History


def solve(model: CompiledModel, options: Options, method: str, origin: Origin | None = None) -> Solution:
    """Solve by one of `STEPPERS`, or "auto"."""
    forgets = not options.dense_output and options.t_eval is not None
    oldest = options.t0 - max(model.echoes, default=0.0)
    while True:
        run = _Run(model, options, method, forgets, oldest, origin or Origin(0.0, options.history))
        try:
            solution = run.run()
        except Forgotten:  # a delay grew faster than was allowed for
            forgets = False
            continue
        except _Vanishing:
            method = _FOR_VANISHING
            continue
        # A varying delay may have gone back to a part of the history that was not searched.
        oldest = run.w.oldest
        if not (model.signals and oldest < run.oldest):
            return solution
        if not (model.search_history(oldest) or model.history_stops(oldest, run.oldest).size):
            return solution
        oldest -= _FURTHER * (options.t0 - oldest)


class _Run:
    def __init__(
        self,
        model: CompiledModel,
        options: Options,
        method: str,
        forgets: bool,
        oldest: float,
        origin: Origin,
    ) -> None:
        self.origin = origin
        self.model, self.options, self.forgets, self.oldest = model, options, forgets, oldest
        self.w = w = Workspace()
        self.callbacks = Callbacks(w)
        install(w, model, self.callbacks, options)
        neutral = [delay for delay, gain in zip(model.delays, model.smoothing, strict=True) if not gain]
        self._set_up(min([options.max_step, *neutral]))
        connect(w, options.history, self.callbacks, model)
        self.used: list[str] = []
        self.automatic = method == "auto"
        self.nonstiff = (
            "dopri5" if options.rtol > _LOOSE_RTOL and not (neutral or model.integrals) else "dopri8"
        )
        self._choose(self.nonstiff if method == "auto" else method)
        w.patience = _FIRST_PATIENCE if method == "auto" else 0
        self.watcher = Watcher(w, options)
        self.events, self.outputs = Events(self.watcher, options), Outputs(options)
        self.before_jumps: list[tuple[int, Doubles]] = []
        self.review = w.t, 0

    def _set_up(self, max_step: float) -> None:
        w, model, options = self.w, self.model, self.options
        w.t = w.t0 = options.t0
        w.t1, w.max_step, w.h_next = options.t1, max_step, options.first_step or 0.0
        w.y, w.f, w.y_new, w.f_new = np.zeros((4, w.n))
        w.y[:], w.work, w.oldest = options.y0, np.empty(WORK_ROWS * w.n), w.t0
        w.atol = w.atol_given.copy()  # the stiff stepper tightens it, for the rest of the run
        w.floors, w.bounded, w.kinked = options.floor, int(options.nonnegative.any()), 1
        w.lookup, w.delayed, w.restart = past.lookup.address, past.delayed.address, breaks.restart.address
        w.slopes = w.rhs
        if w.bounded:
            w.slopes, w.clipped = past.bounded_rhs.address, np.empty(w.n)
        w.crossing = breaks.crossing.address if model.signals else 0
        w.shortest = min((delay for delay in model.delays if delay > 0), default=math.inf)
        if model.state_dependent:
            w.leeway, w.h = 1, _NOMINAL_STEP * (w.t1 - w.t0)
        if (True, 0) in model.signals:  # a vanishing neutral delay needs a guess, which picks among solutions
            with suppress(ModelError):
                w.f[:] = options.history.derivative(w.t0)
        echoes = model.echoes
        w.echoes, w.echo_count = np.array(echoes), len(echoes)
        w.echo_cursors = np.zeros(len(echoes), np.int64)

    def _choose(self, method: str) -> None:
        w, stepper = self.w, STEPPERS[method]
        stepper.prepare(w)
        w.stepper, w.degree, w.exponent = stepper.step.address, stepper.degree, 1 / stepper.error_order
        w.implicit, w.evidence = int(stepper.implicit), 0
        w.budget = 8 if w.integrate else 64  # until its pace is known
        if stepper.implicit:
            w.jacobian = self.model.jacobian()
        if w.degree >= w.width:
            rearrange(w, w.capacity or max(64, 512 // w.n), w.degree + 1)
        self.method = method
        if method not in self.used:
            self.used.append(method)

    def _switch(self) -> None:
        w = self.w
        if w.implicit:
            self._choose(self.nonstiff)
            w.patience *= 2
        elif (w.t1 - w.t) / w.h_next > 300 + w.n**2 / 10:  # enough is left to repay the factoring
            self._choose("radau9")
            w.patience = max(w.patience, _PATIENCE)
        else:
            w.evidence, w.patience = 0, w.patience + _PATIENCE

    def run(self) -> Solution:
        w = self.w
        try:
            with self.callbacks.interruptible():
                self._schedule()
                for stop in [*sorted(self.options.impulses), w.t1]:
                    if not self._march(stop):
                        break
                    if stop < w.t1:
                        self._jump(self.options.after_impulse(stop, w.y))
        except (Stuck, MemoryError) as problem:
            begun = w.t - w.t0 > inputs.slack(w.t0, w.t0)
            raise stopped(problem, w.t + self.origin.time, begun, self._solution) from None
        if w.inexact < math.inf:
            since = w.inexact + self.origin.time
            message = f"from t = {since:g} an integral missed its tolerance; its integrand is too rough"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        if w.vanishing and self.method != _FOR_VANISHING and w.rejected > _THRASHING:
            message = (
                f"a neutral delay is shorter than a step, and then {self.method!r} may miss the tolerance; "
                f"use method={_FOR_VANISHING!r}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        if not self.watcher.convolution.accurate:
            warnings.warn("past.integral missed its tolerance in an event", AccuracyWarning, stacklevel=4)
        return self._solution()

    def _schedule(self) -> None:
        w, model, options, order = self.w, self.model, self.options, STEPPERS[self.method].order
        if w.read_history:
            model.search_history(self.oldest)
        schedule(w, model, options.seeds(model.jumps), order)
        if not w.read_history:
            return
        if model.signals:
            self.oldest = min(self.oldest, earliest_lookup(w, self.callbacks))
            if model.search_history(self.oldest):
                schedule(w, model, options.seeds(model.jumps), order)
        w.history_stops = stops = model.history_stops(self.oldest, w.t0)
        w.history_stop_count = stops.size

    def _march(self, stop: float) -> bool:
        """Go on to ``stop``. False means that an event ended the run."""
        w, watching = self.w, bool(self.options.events)
        w.stop = stop
        while True:
            if watching:
                w.budget = 1
            steps, began = w.steps, time.perf_counter()
            status = int(self.callbacks.enter(loop.advance.call))
            if w.vanishing and self.automatic and (self.method != _FOR_VANISHING or status == codes.SWITCH):
                if self.method != _FOR_VANISHING:
                    raise _Vanishing
                w.patience = 0
                continue
            if watching and w.steps > steps and not self._notice_events():
                return False
            if status == codes.ARRIVED:
                w.t = w.edges[w.count] = stop
                return True
            if status == codes.FULL:
                self._make_room()
            elif status == codes.SWITCH:
                self._switch()
            elif status != codes.RUNNING:
                raise self._failure(status)
            elif not watching:
                w.budget = int(w.budget * min(_SLICE / (time.perf_counter() - began + 1e-9), 100)) + 1
            self._check_progress()

    def _check_progress(self) -> None:
        w, (t, steps) = self.w, self.review
        if w.steps - steps >= _REVIEW:
            if (w.t1 - w.t) * (w.steps - steps) > _MOST_STEPS * (w.t - t):
                raise Stuck(
                    "the steps are too short ever to reach the end; the model may be stiff (use "
                    "method='auto') or switch back and forth at a jump, or atol may be too small"
                )
            self.review = w.t, w.steps

    def _failure(self, status: int) -> Exception:
        if status == codes.FORGOTTEN:
            return Forgotten()
        w = self.w
        stages = np.vstack([w.f, w.work.reshape(-1, w.n)[1 : STEPPERS[self.method].slopes]])
        bad = np.flatnonzero(~np.isfinite(stages))
        where = f" in the equation for {self.model.names[bad[0] % w.n]}" if bad.size else ""
        ahead = w.fault_time + self.origin.time
        return Stuck(_CAUSES[status].format(where=where, ahead=ahead), status == codes.FUTURE)

    def _notice_events(self) -> bool:
        w, events = self.w, self.events
        for start, until in pairwise(self.watcher.stretches(float(w.edges[w.count - 1]), w.t)):
            end, acting = events.advance(start, until)
            if acting:
                break
        if acting and end < w.t:
            w.y[:] = self.watcher.at(end)
            w.t = w.edges[w.count] = end
        for i in acting:
            if (changed := events.act(i, end, w.y)) is not None:
                self._jump(changed)
        return not any(map(events.stops, acting))

    def _jump(self, y: Doubles) -> None:
        w = self.w
        y = np.maximum(y, w.floors)
        if self.options.t_eval is None and not np.array_equal(y, w.y):
            self.before_jumps.append((w.count, w.y.copy()))
        w.y[:], w.pending = y, 0
        self.events.reset()

    def _make_room(self) -> None:
        w = self.w
        if w.count >= w.capacity:
            dropped = self._forget() if self.forgets else 0
            kept = w.count - dropped
            expected = 0 if self.forgets else 1.2 * kept * (w.t1 - w.t0) / (w.t - w.t0)
            wanted = max(w.capacity, 2 * kept, int(min(expected, _ROOM / w.n)))
            rearrange(w, affordable(wanted, kept, 8 * (2 + w.n * w.width)), w.width, dropped)
        if self.forgets and not w.signal_count and w.edges[0] > w.t0:
            kept_marks = np.flatnonzero(w.marks[: w.mark_count] >= w.edges[0])
            w.mark_count = count = kept_marks.size
            w.marks[:count], w.mark_orders[:count] = w.marks[kept_marks], w.mark_orders[kept_marks]
        make_room(w)

    def _forget(self) -> int:
        """Prepare to drop the steps that the delays cannot reach even if they grow, and count them."""
        w = self.w
        self.outputs.write(Dense.of(w), w.t)
        self.watcher.convolution.forget_blocks()
        oldest = w.t - 2 * w.reach - w.delays.max(initial=0.0) - inputs.slack(w.t, w.t)
        return max(int(w.edges[: w.count].searchsorted(oldest)) - 2, 0)

    def _path(self) -> tuple[Doubles, Doubles]:
        """The times and states of the steps. The time of a jump stands twice."""
        w = self.w
        t, y = w.edges[: w.count + 1].copy(), np.concatenate([w.pieces[: w.count, :, 0], w.y[None]])
        if self.before_jumps:
            places, states = map(list, zip(*self.before_jumps, strict=True))
            t = np.insert(t, places, t[places])
            y = np.insert(y, places, states, axis=0)
        return t, y.T

    def _solution(self) -> Solution:
        w, options = self.w, self.options
        if w.capacity > 3 * w.count + 512:  # or the solution would keep all that room
            rearrange(w, w.count + 1, w.width)
        dense = Dense.of(w)
        t, y = self._path() if options.t_eval is None else self.outputs.finish(dense, w.t)
        t_events, y_events = self.events.recorded()
        stats = {"method": self.method, "methods": self.used, "steps": w.steps, "rejected": w.rejected}
        origin, history = self.origin
        if origin:
            t, dense = t + origin, Dense.of(w, origin)
            t_events = t_events and [times + origin for times in t_events]
        marks = zip(
            (w.marks[: w.mark_count] + origin).tolist(), w.mark_orders[: w.mark_count].tolist(), strict=True
        )
        return Solution(
            t,
            y,
            dense if options.dense_output else None,
            t_events=t_events,
            y_events=y_events,
            stats=stats | {"nfev": w.evaluations},
            names=self.model.names,
            span=(w.t0 + origin, w.t + origin),
            history=history,
            breaks=dict(marks),
        )
