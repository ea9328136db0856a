"""Breaking points during a run: those that constant delays schedule, and those found by watching signals.

The order of a point is that of the lowest derivative that jumps. A signal is the argument of a lookup
with a varying delay, which makes a breaking point where it crosses an earlier one, or a function whose
sign chooses a branch of the model.
"""

import math

from fde.numerics.breaking import ALWAYS_FOLLOWED
from fde.numerics.jit import c_function, inner
from fde.solvers.compiled.native import call
from fde.solvers.compiled.past import evaluate, piece, place, polynomial, rank, resolution
from fde.solvers.compiled.workspace import (
    FORGOTTEN,
    NOT_FINITE,
    RUNNING,
    SLIDING,
    SMOOTH,
    UNSETTLED,
    WORKSPACE,
    Doubles,
    Workspace,
)

_SAMPLES = 6  # in a step, at which the signals are looked at
# So many switches in a row, each within this share of the time or the step of the last, mean sliding.
_MOST_STALLS, _STALL = 50, 1e-9
_MOST_ITERATIONS = 5000  # of a slope that depends on itself, which converges only linearly
_RUNAWAY = 1e200  # such a slope, short of overflow, does not converge


@inner
def _push(w: Workspace, time: float, order: int) -> None:
    times, orders, i = w.heap, w.heap_orders, w.heap_count
    w.heap_count += 1
    while i > 0 and times[(i - 1) >> 1] > time:
        parent = (i - 1) >> 1
        times[i], orders[i], i = times[parent], orders[parent], parent
    times[i], orders[i] = time, order


@inner
def _pop(w: Workspace) -> int:
    """Remove the earliest point and return its order. One at infinity always stays."""
    w.heap_count -= 1
    times, orders, last = w.heap, w.heap_orders, w.heap_count
    i, order = 0, orders[0]
    while 2 * i + 1 < last:
        child = 2 * i + 1
        if child + 1 < last and times[child + 1] < times[child]:
            child += 1
        if times[child] >= times[last]:
            break
        times[i], orders[i], i = times[child], orders[child], child
    times[i], orders[i] = times[last], orders[last]
    return order


@inner
def _crossed(w: Workspace, t: float, y: Doubles) -> int:
    """Compute the signals, and return the lowest order of breaking point that they make."""
    fault, order = w.fault, SMOOTH
    place(w, t, y)
    call(w.watch, (w, 0.0, w.signals))
    if w.fault < FORGOTTEN:  # a signal may belong to a branch that is not in use
        w.fault = fault
    for k in range(w.signal_count):
        falls = w.signals[k] < w.lower[k]
        if falls or w.signals[k] >= w.upper[k]:
            made = w.signal_orders[k]
            if w.moving[k]:
                made = max(made + w.mark_orders[w.regions[k] - int(falls)], 1)
            order = min(order, made)
    return order


@inner
def _crossed_at(w: Workspace, x: float) -> bool:
    for i in range(w.n):
        w.work[i] = polynomial(piece(w, w.count, i), w.width, x)
    crossed = _crossed(w, w.t + x * w.h, w.work) < SMOOTH
    for k in range(0 if crossed else w.signal_count):
        w.signals_after[k] = w.signals[k]
    return crossed


@inner
def _nearest_turn(w: Workspace, sample: int) -> float:
    """Where, between the last three samples, a signal turns back so near its limit that it may pass it."""
    turn = 2.0
    for k in range(w.signal_count):
        first, middle, last = w.signals_seen[2 * k], w.signals_seen[2 * k + 1], w.signals[k]
        w.signals_seen[2 * k], w.signals_seen[2 * k + 1] = middle, last
        rise, bend = (last - first) / 2, first - 2 * middle + last
        if sample > 1 and abs(rise) < abs(bend):
            beyond = middle - rise * rise / (2 * bend) - bend / 8  # the parabola's tip, and a margin
            if beyond < w.lower[k] or beyond >= w.upper[k]:
                turn = min(turn, (sample - 1 - rise / bend) / _SAMPLES)
    return turn


@c_function(WORKSPACE)
def crossing(w: Workspace) -> float:
    """The fraction of the drafted step just after a signal first leaves its interval, or 2."""
    for k in range(w.signal_count):
        w.signals_seen[2 * k + 1] = w.signals_before[k]
    for sample in range(1, _SAMPLES + 1):
        before, after = (sample - 1) / _SAMPLES, sample / _SAMPLES
        crossed = _crossed_at(w, after)
        turn = 2.0 if crossed else _nearest_turn(w, sample)
        if turn < 1:
            if _crossed_at(w, turn):
                before, after = (sample - 2) / _SAMPLES, turn
            crossed = _crossed_at(w, after)
        if crossed:
            while after - before > max(2 * resolution(w, w.t) / w.h, 1e-15):
                middle = (before + after) / 2
                before, after = (before, middle) if _crossed_at(w, middle) else (middle, after)
            return after
    return 2.0


@inner
def _lock(w: Workspace) -> None:
    """Hold each signal to the interval that it is in now."""
    for k in range(w.signal_count):
        w.signals_before[k] = w.signals_after[k] = value = w.signals[k]
        if w.moving[k]:
            w.regions[k] = region = rank(w.marks, w.mark_count, value)
            w.lower[k] = w.marks[region - 1] if region else -math.inf
            w.upper[k] = w.marks[region] if region < w.mark_count else math.nan
        else:
            w.lower[k], w.upper[k] = (0.0, math.nan) if value >= 0 else (-math.inf, 0.0)
    w.locked = 1


@inner
def _first_slope(w: Workspace) -> bool:
    """Evaluate the right side afresh; False if a vanishing neutral delay keeps it from settling."""
    share = max(1e-3 * w.rtol, 1e-15)
    for iteration in range(_MOST_ITERATIONS):
        w.overlap, settled = 0, True
        evaluate(w, w.t, w.y, w.f_new)
        for i in range(w.n):
            if abs(w.f_new[i]) > _RUNAWAY and w.overlap and iteration > 1:
                return False
            noise = (w.atol[i] + abs(w.y[i])) / (w.t1 - w.t0)
            settled = settled and not abs(w.f_new[i] - w.f[i]) > share * max(abs(w.f_new[i]), noise)
            w.f[i] = w.f_new[i]
            if w.overlap and iteration == 0 and not math.isfinite(w.f[i]):  # the guess may be to blame
                w.f[i], settled = 1.0, False
        if settled or not w.overlap:
            return True
    return False


@inner
def _first_step(w: Workspace) -> float:
    """The starting step of Hairer, Nørsett and Wanner (Solving Ordinary Differential Equations I)."""
    size = speed = bend = 0.0
    for i in range(w.n):
        w.work[i] = 1 / max(w.atol[i] + w.rtol * abs(w.y[i]), 1e-30)
        size, speed = max(size, abs(w.y[i]) * w.work[i]), max(speed, abs(w.f[i]) * w.work[i])
    least = 1e3 * resolution(w, w.t)
    unit = min(w.shortest, w.t1 - w.t0)  # of time, so that the step does not depend on the user's
    guess = 0.01 * size / speed if min(size, speed * unit) > 1e-5 else 1e-6 * unit
    w.h = h = min(max(guess, least), w.stop - w.t)
    for i in range(w.n):
        w.y_new[i] = w.y[i] + h * w.f[i]
    evaluate(w, w.t + h, w.y_new, w.f_new)
    for i in range(w.n):
        bend = max(bend, abs(w.f_new[i] - w.f[i]) * w.work[i] / h)
    if not bend < math.inf:
        return h
    return max(
        min(100 * h, unit * (0.01 / max(speed * unit, bend * unit * unit, 1e-15)) ** w.exponent), least
    )


@c_function(WORKSPACE)
def restart(w: Workspace) -> float:
    """Pass the breaking point at ``w.t``: record it, schedule those it causes, and look at the model anew.

    Returns the run's status.
    """
    t, order, near = w.t, w.pending, resolution(w, w.t)
    w.latest, w.drafted, w.fault = math.inf, 0, 0
    if order < SMOOTH or w.heap[0] <= t + near:
        w.earliest = t + 2 * near
    while w.heap[0] <= t + near:
        order = min(order, _pop(w))
    if w.signal_count:
        w.locked = 0
        made = _crossed(w, t, w.y)
        order = min(order, made)
        stalled = made <= 1 and t - w.last_crossing <= _STALL * max(abs(t), w.h_next)
        w.stalls, w.last_crossing = w.stalls + 1 if stalled else 0, t
    if order <= w.deepest:
        if order < w.deepest or order <= 1:
            w.marks[w.mark_count], w.mark_orders[w.mark_count] = t, order
            w.mark_count += 1
        for k in range(w.delay_count):
            later = max(order + w.smoothing[k], 1)
            deepest = w.deepest if w.heap_count < w.crowded else ALWAYS_FOLLOWED
            if later <= deepest and t + w.delays[k] < w.t1:
                _push(w, t + w.delays[k], later)
    _lock(w)
    if order <= 1 or w.located:
        w.kinked = w.stale = 1
        if not _first_slope(w):
            return UNSETTLED
    w.pending, w.located = SMOOTH, 0
    for i in range(w.n):
        if not math.isfinite(w.f[i]):
            return w.fault if w.fault else NOT_FINITE
    if w.h_next == 0:
        w.latest = min(w.heap[0], w.stop) - 2 * near
        w.h_next = _first_step(w)
    if w.fault >= FORGOTTEN:
        return w.fault
    return SLIDING if w.stalls > _MOST_STALLS else RUNNING
