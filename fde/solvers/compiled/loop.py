"""The main loop: choose a step, try it, and keep it or try again."""

import math

from fde.numerics.jit import c_function, inlined, inner
from fde.solvers.compiled.native import bits, call
from fde.solvers.compiled.past import piece, polynomial, resolution, slope, tolerance, worse
from fde.solvers.compiled.sight import CLEAR, clear_gauges, gauges_moved, lookups_moved, next_stop
from fde.solvers.compiled.workspace import (
    ARRIVED,
    FORGOTTEN,
    FULL,
    NOT_FINITE,
    RUNNING,
    SMOOTH,
    SWITCH,
    TOO_SMALL,
    WORKSPACE,
    Doubles,
    Workspace,
)

_SAFETY = 0.85  # of the step that would just meet the tolerance
_MOST_GROWTH, _MOST_SHRINKING = 6.0, 0.2  # of a step from one try to the next
_STRETCH = 1.02  # a step is made so much longer rather than leave a sliver before a breaking point
_GROSS = 100  # an interpolant with so large an error says nothing about the signals
# A step is aimed just past a crossing, until that lies within this share of its end.
_MOST_AIMS, _ON_TARGET = 5, 1e-6
_MOST_FORCED = 20  # steps across a jump, with no step of ordinary length between them
_CALM = 1e-6  # a state that changes by less than this share of itself in a step is not blowing up
_ONE = 1023 << 52  # the bits of 1.0


@inlined
def _log2(x: float) -> float:
    """To within 0.09, which is enough to choose a step, and many times faster than the library's."""
    return (bits(x) - _ONE) * 2.0**-52


@inlined
def _exp2(x: float) -> float:
    """The inverse, as roughly."""
    whole = math.floor(x + 0.5)
    x -= whole
    return bits(_ONE + (whole << 52)) * (1 + x * (0.70 + 0.24 * x))


@inner
def _lowest(c: Doubles, width: int) -> float:
    """The least value of a polynomial on (0, 1], from its end and its turning points."""
    lowest = polynomial(c, width, 1.0)
    for part in range(8):
        a, b = part / 8, (part + 1) / 8
        if slope(c, width, a) < 0 <= slope(c, width, b):
            for _ in range(20):
                a, b = ((a + b) / 2, b) if slope(c, width, (a + b) / 2) < 0 else (a, (a + b) / 2)
            lowest = min(lowest, polynomial(c, width, a))
    return lowest


@inlined
def _try(w: Workspace) -> float:
    w.drafted = w.fault = 0
    clear_gauges(w)
    error = call(w.stepper, (w,))
    for i in range(w.n):
        # The last coefficient depends on every stage, so a NaN in any of them shows there.
        error += 0 * (w.y_new[i] + (piece(w, w.count, i)[w.degree] if w.drafted else 0.0))
        if w.bounded and w.drafted and w.floors[i] == 0:
            error = worse(error, -_lowest(piece(w, w.count, i), w.width) / tolerance(w, i))
    return error


@inlined
def _end_of_step(w: Workspace, wish: float, aim: float, target: float) -> float:
    h = wish
    if w.shortest < h < 2 * w.shortest and not w.implicit:  # cheaper than iterating
        h = w.shortest * (1 - 1e-9)
    h = min(h, aim)
    end = target if w.t + _STRETCH * h >= target and h != aim else min(w.t + h, target)
    return w.t + h / 2 if end - w.t > w.max_step * (1 + 1e-9) else end


@inlined
def _next_size(w: Workspace, error: float, wish: float, growth: float) -> float:
    """A proportional-integral controller, after Gustafsson (1991)."""
    level = _log2(max(error, 1e-8))
    factor = min(growth, _SAFETY * _exp2(w.exponent * (0.2 * w.last_error - 0.85 * level)))
    w.last_error = max(level, -9.0)
    if w.implicit and not w.stale and 0.95 < factor < 1.25:  # the factored matrix then serves again
        factor = 1.0
    cut_short = w.h < 0.9 * wish and factor > 1
    return max(w.h * factor, wish if cut_short else 0.0, resolution(w, w.t))


@inner
def _at_a_jump(w: Workspace) -> bool:
    """Whether the shortest of steps failed for an undeclared jump in the model, and not for a blow-up."""
    calm = w.forced < _MOST_FORCED
    for i in range(w.n):
        calm = calm and w.h * abs(w.f[i]) <= _CALM * abs(w.y[i]) + w.atol_given[i]
    return calm


@inlined
def _take_step(w: Workspace, stop: float) -> int:
    """Advance by one step, which ends no later than ``stop`` or the next breaking point."""
    t, target = w.t, min(w.heap[0], w.stop)
    if w.stop - target <= resolution(w, w.stop):
        target = w.stop
    w.latest = target - 2 * resolution(w, target)
    if stop < target - CLEAR * resolution(w, stop):
        target = stop
    wish, aim, aims, growth = min(w.h_next, w.max_step), math.inf, 0, _MOST_GROWTH
    while True:
        end = _end_of_step(w, wish, aim, target)
        w.h = h = end - t
        error = _try(w)
        if error != error and w.locked and w.signal_count and w.fault < FORGOTTEN:
            w.locked = 0  # a branch may be undefined beyond its condition
            error = _try(w)
            w.locked = 1
        if w.fault >= FORGOTTEN:
            return w.fault
        fraction, moved = 2.0, gauges_moved(w) if w.gauge_count else 0.0
        if w.signal_count and error < _GROSS:
            fraction = call(w.crossing, (w,))
            moved = max(moved, lookups_moved(w))
        if fraction < 1 - _ON_TARGET and aims < _MOST_AIMS and h > 16 * resolution(w, t):
            aim, aims = max(fraction * h * (1 + _ON_TARGET / 10), 8 * resolution(w, t)), aims + 1
            continue
        if error <= 1 and (moved <= 1 or h <= CLEAR * resolution(w, t)):
            break
        w.rejected += 1
        if error <= 1:
            wish, growth = h * max(_SAFETY / moved, _MOST_SHRINKING), 1.0
            continue
        factor = _SAFETY * _exp2(-w.exponent * _log2(error)) if error < math.inf else 0.25
        wish, growth = h * max(factor, _MOST_SHRINKING), 1.0
        if wish < resolution(w, t) / 2:
            if w.fault or not (error < math.inf and w.drafted and _at_a_jump(w)):
                return w.fault or (TOO_SMALL if error == error else NOT_FINITE)
            w.forced, w.located, error = w.forced + 1, 1, 0.0
            break
    if h > CLEAR**2 * resolution(w, t):
        w.forced = 0
    if moved > 0:  # a gauge at a crest moves as the square of the step
        growth = min(growth, max(_SAFETY / math.sqrt(moved), 1.0))
    for k in range(w.signal_count):
        w.signals_before[k] = w.signals_after[k]
    if fraction <= 1:
        w.located = 1
        if fraction < 1:
            end = t + fraction * h
        for i in range(w.n):
            w.y_new[i] = polynomial(piece(w, w.count, i), w.width, fraction)
    w.y, w.y_new, w.f, w.f_new = w.y_new, w.y, w.f_new, w.f
    w.count += 1
    w.steps += 1
    w.t = w.edges[w.count] = end
    w.drafted, w.kinked = 0, int(h < 0.05 * wish)  # so short a piece cannot be continued over a whole step
    w.h_next = _next_size(w, error, wish, growth)
    return RUNNING


@inner
def _project(w: Workspace) -> None:
    """Lift to zero the components that may not be negative."""
    for i in range(w.n):
        if w.y[i] < w.floors[i]:
            w.y[i], w.located = 0.0, 1
            if w.y_new[i] > w.atol[i]:  # it has just landed
                w.pending = 1


@c_function(WORKSPACE)
def advance(w: Workspace) -> float:
    """Take at most ``w.budget`` steps, and return the reason for stopping."""
    home, spare, status = w.y, w.y_new, RUNNING
    stop = free_until = -math.inf
    for _ in range(w.budget):
        near = resolution(w, w.t)
        if w.t >= w.stop - near:
            status = ARRIVED
        elif (
            w.count >= w.capacity
            or w.mark_count >= w.mark_room
            or w.heap_count + w.delay_count >= w.heap_room
        ):
            status = FULL
        elif w.patience and w.evidence >= w.patience:
            status = SWITCH
        elif w.pending < SMOOTH or w.located or w.heap[0] <= w.t + near:
            status = int(call(w.restart, (w,)))
        if status == RUNNING:
            # A stop only ever moves later, and a step not yet taken makes none until a delay has passed.
            if w.h_next * _STRETCH >= free_until - w.t - CLEAR * near or w.integrate:
                stop = next_stop(w, math.inf)
                free_until = min(stop, w.t + w.shortest)
            status = _take_step(w, stop)
        if status != RUNNING:
            break
        if w.bounded:
            _project(w)
        suited = (w.stiffness > w.threshold or w.overlap != 0) if w.implicit else w.stiffness < w.threshold
        w.evidence = max(w.evidence - 2, 0) if suited else w.evidence + 1
    for i in range(w.n):  # steps swap the two buffers, and Python knows only one
        home[i] = w.y[i]
    w.y, w.y_new = home, spare
    return status
