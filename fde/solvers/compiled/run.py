"""One compiled run. Python steps in for impulses, events, more memory and a change of stepper."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.solvers.compiled import breaks, explicit, loop, past, radau
from fde.solvers.compiled import workspace as codes
from fde.solvers.compiled.model import Callbacks, Model, install
from fde.solvers.compiled.recall import connect
from fde.solvers.compiled.record import Dense, rearrange
from fde.solvers.compiled.schedule import find_history_breaks, make_room, schedule, seeds_of
from fde.solvers.compiled.watcher import Forgotten, Watcher
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.events import Events
from fde.solvers.options import Options, state
from fde.solvers.python.past import Unusable
from fde.solvers.solution import Solution

# For each stepper: its stages, the degree of its interpolant, and the power of h in its error estimate.
_SHAPES = {"dopri5": (6, 4, 5), "dopri8": (12, 7, 8), "radau9": (radau.STAGES, radau.STAGES, 6)}
_SLICE = 0.05  # seconds in the kernels between chances for Ctrl-C
_REVIEW, _MOST_STEPS = 2_000_000, 1e11  # how often the pace is checked, and the most steps it may imply
_ROOM = 2**17  # the most steps times components reserved on the strength of the pace so far
_CAUSES = {
    codes.TOO_SMALL: "the step size fell to rounding level; the solution may blow up there",
    codes.NOT_FINITE: "the model gives NaN or infinity{where}; look for a root or logarithm of a negative "
    "number, a division by zero, or a solution that blows up",
    codes.FUTURE: "a delay is negative, so the model looks into the future, at {ahead:.9g}",
    codes.SLIDING: "the solution ceases to exist there: the model jumps, through a condition or a delayed "
    "value, and on each side drives it back to the other. Smooth the jump, with tanh for instance",
    codes.DIVERGENT: "an integral diverges",
}


def solve(model: Model, options: Options, method: str, events: Sequence[Callable[..., Any]]) -> Solution:
    """Solve by one of `METHODS`, or "auto". ``events`` are the options' own, as functions of (t, y, past)."""
    forgets = not options.dense_output and options.t_eval is not None
    try:
        return _Run(model, options, method, events, forgets).run()
    except Forgotten:  # a delay grew faster than was allowed for
        return _Run(model, options, method, events, False).run()


class _Run:
    def __init__(
        self, model: Model, options: Options, method: str, events: Sequence[Callable[..., Any]], forgets: bool
    ) -> None:
        self.model, self.options, self.forgets, self.automatic = model, options, forgets, method == "auto"
        self.w = w = Workspace()
        self.callbacks = Callbacks(w)
        install(w, model, self.callbacks, options.t0, options.t1, options.rtol)
        n = w.n
        w.t = w.t0 = options.t0
        w.t1, w.max_step, w.h_next = options.t1, options.max_step, options.first_step or 0.0
        w.y, w.f, w.y_new, w.f_new = np.zeros((4, n))
        w.y[:], w.work, w.atol_given = options.y0, np.empty(17 * n), np.maximum(options.atol, 1e-300)
        w.atol = w.atol_given.copy()  # the stiff stepper tightens it, for the rest of the run
        w.floors = np.concatenate([np.where(options.nonnegative, 0.0, -np.inf), w.y])
        w.bounded, w.kinked = int(options.nonnegative.any()), 1
        w.lookup, w.delayed, w.restart = past.lookup.address, past.delayed.address, breaks.restart.address
        w.slopes = past.bounded_rhs.address if w.bounded else w.rhs
        w.crossing = breaks.crossing.address if model.signals else 0
        neutral = [delay for delay, gain in zip(model.delays, model.smoothing, strict=True) if not gain]
        w.max_step = min([options.max_step, *neutral])
        w.shortest = min((delay for delay in model.delays if delay > 0), default=math.inf)
        self.seeds = seeds_of(model, options)
        self.used: list[str] = []
        self.nonstiff = "dopri5" if options.rtol > 3e-8 and not (neutral or model.integrals) else "dopri8"
        first = self.nonstiff if self.automatic else method
        order = 5 if first == "dopri5" else 8
        schedule(w, model, self.seeds, order)
        connect(w, options.history, self.seeds, self.callbacks)
        self._choose(first)
        if model.signals and w.recall and find_history_breaks(w, options.history, self.callbacks):
            self.seeds = seeds_of(model, options)
            schedule(w, model, self.seeds, order)
        w.patience = 8 * self.automatic
        watcher: Any = Watcher(w, options.history)
        self.events = Events(watcher, options.events or (), events)
        self.before_jumps: list[tuple[int, Doubles]] = []
        self.outputs: list[Doubles] = []
        self.written = 0
        self.review = w.t, 0

    def _choose(self, method: str) -> None:
        w, n = self.w, self.w.n
        w.stages, w.degree, order = _SHAPES[method]
        w.exponent, w.implicit, w.evidence = 1 / order, int(method == "radau9"), 0
        if w.implicit:
            w.table, w.spectrum = radau.tables()
            w.matrix, w.factors = np.zeros(n * n), np.zeros(radau.SYSTEMS * n * (n + 1), complex)
            w.pivots, w.stale = np.zeros(radau.SYSTEMS * n, np.int64), 1
            w.stepper, w.jacobian, w.threshold = radau.step.address, self.model.jacobian(), 2 + n / 20
        else:
            w.stepper = (explicit.step5 if order == 5 else explicit.step8).address
            w.table, w.threshold = explicit.table(order), order / 5
        if w.degree >= w.width:
            rearrange(w, w.capacity or max(64, 512 // n), w.degree + 1)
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
            w.patience = max(w.patience, 20)
        else:
            w.evidence, w.patience = 0, w.patience + 20

    def run(self) -> Solution:
        w = self.w
        try:
            with self.callbacks.interruptible():
                for stop in [*sorted(self.options.impulses), w.t1]:
                    if not self._march(stop):
                        break
                    if stop < w.t1:
                        self._jump(self.options.after_impulse(stop, w.y))
        except Unusable as problem:
            if problem.misuse and w.t - w.t0 <= 1e-12 * abs(w.t0):
                raise ModelError(f"at t = {w.t:.9g} {problem}") from None
            raise SolverError(f"the run stopped at t = {w.t:.9g}: {problem}", self._solution(), w.t) from None
        if w.inexact < math.inf:
            message = f"from t = {w.inexact:g} an integral missed its tolerance; its integrand is too rough"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return self._solution()

    def _march(self, stop: float) -> bool:
        """Go on to ``stop``. False means that an event ended the run."""
        w, watching = self.w, bool(self.events.events)
        w.stop, w.budget = stop, 1 if watching else w.budget or (8 if w.integrate else 64)
        while True:
            steps, began = w.steps, time.perf_counter()
            status = int(loop.advance.call(w.address))
            self.callbacks.check()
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
                raise Unusable(
                    "the steps are too short ever to reach the end; the model may be stiff (use "
                    "method='auto') or switch back and forth at a jump, or atol may be too small"
                )
            self.review = w.t, w.steps

    def _failure(self, status: int) -> Exception:
        if status == codes.FORGOTTEN:
            return Forgotten()
        w = self.w
        stages = np.vstack([w.f, w.work.reshape(-1, w.n)[1 : 1 if w.implicit else w.stages]])
        bad = np.flatnonzero(~np.isfinite(stages))
        where = f" in the equation for {self.model.names[bad[0] % w.n]}" if bad.size else ""
        return Unusable(_CAUSES[status].format(where=where, ahead=w.fault_time), status == codes.FUTURE)

    def _notice_events(self) -> bool:
        w, events = self.w, self.events
        end, acting = events.advance(float(w.edges[w.count - 1]), w.t)
        if acting and end < w.t:
            w.y[:] = events.model.tape.at(end)
            w.t = w.edges[w.count] = end
        for i in acting:
            if action := getattr(events.events[i], "action", None):
                changed = w.y.copy()
                result = action(end, changed)
                self._jump(state(changed if result is None else result, w.n, f"the action of event {i}"))
        return not any(map(events.stops, acting))

    def _jump(self, y: Doubles) -> None:
        w = self.w
        y = np.maximum(y, w.floors[: w.n])
        if self.options.t_eval is None and not np.array_equal(y, w.y):
            self.before_jumps.append((w.count, w.y.copy()))
        w.y[:], w.pending = y, 0
        self.events.reset()

    def _make_room(self) -> None:
        w, dropped = self.w, 0
        if w.count >= w.capacity:
            if self.forgets:
                oldest = w.t - 2 * w.reach - w.delays.max(initial=0.0) - 1e-12 * abs(w.t)
                dropped = max(int(w.edges[: w.count].searchsorted(oldest)) - 2, 0)
                self._write(w.t)
            kept = w.count - dropped
            expected = 0 if self.forgets else 1.2 * kept * (w.t1 - w.t0) / (w.t - w.t0)
            rearrange(w, max(w.capacity, 2 * kept, int(min(expected, _ROOM / w.n))), w.width, dropped)
        if self.forgets and not w.signal_count and w.edges[0] > w.t0:
            marks = w.marks[: w.mark_count]
            kept_marks = np.flatnonzero(marks >= w.edges[0])
            w.mark_count = count = kept_marks.size
            w.marks[:count], w.mark_orders[:count] = marks[kept_marks], w.mark_orders[kept_marks]
        make_room(w)

    def _write(self, before: float) -> None:
        """Compute the outputs that are due before a time."""
        times = self.options.t_eval
        if times is not None:
            count = max(int(times.searchsorted(before)), self.written)
            self.outputs.append(Dense.of(self.w)(times[self.written : count]))
            self.written = count

    def _solution(self) -> Solution:
        w, options, events = self.w, self.options, self.events
        if w.capacity > 3 * w.count + 512:
            rearrange(w, w.count + 1, w.width)
        if options.t_eval is None:
            t, y = w.edges[: w.count + 1].copy(), np.concatenate([w.pieces[: w.count, :, 0], w.y[None]])
            if self.before_jumps:  # such a time stands twice
                places, states = map(list, zip(*self.before_jumps, strict=True))
                t, y = np.insert(t, places, t[places]), np.insert(y, places, states, axis=0)
            y = y.T
        else:
            self._write(math.inf if w.t == w.t1 else math.nextafter(w.t, math.inf))
            t, y = options.t_eval[: self.written], np.concatenate(self.outputs, axis=1)
        recorded = options.events is not None
        stats = {"method": self.method, "methods": self.used, "steps": w.steps, "rejected": w.rejected}
        marks = zip(w.marks[: w.mark_count].tolist(), w.mark_orders[: w.mark_count].tolist(), strict=True)
        options.history.breaks.update({s: order for s, order in self.seeds.items() if s < w.t0})
        return Solution(
            t,
            y,
            Dense.of(w) if options.dense_output else None,
            t_events=[np.array(times) for times in events.times] if recorded else None,
            y_events=[np.reshape(states, (-1, w.n)) for states in events.states] if recorded else None,
            stats=stats | {"nfev": w.evaluations},
            names=self.model.names,
            span=(w.t0, w.t),
            history=options.history,
            breaks=dict(marks),
        )
