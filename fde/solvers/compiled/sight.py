"""Keeping steps short enough to see what the model does, where the error estimate would notice nothing.

Three things could lie between the stages of a long step. A feature in time has stops, which are known
before the run. A feature in the past shows in the short steps that were taken over it. A feature in the
state shows in a gauge: the argument of a function that can be sudden, in units of that function's width.
"""

import math

from fde.numerics.jit import inlined, inner
from fde.solvers.compiled.past import find, rank, resolution
from fde.solvers.compiled.workspace import Workspace

# A step reads no more than so many earlier steps through one delay. A pulse takes more, at any tolerance.
MOST_READ = 6
HISTORY_CELL = MOST_READ // 2  # a cell between two stops in the history counts for so many steps
_WIDEST = 3.0  # a gauge may move so far in a step, or as far as it is from zero
CLEAR = 16  # resolutions of the time: no step is made shorter than this in order to see more


@inner
def next_stop(w: Workspace, target: float) -> float:
    """How far towards ``target`` a step may go, for the stops and the constant delays."""
    near = CLEAR * resolution(w, w.t)
    while w.stops[w.stops_passed] <= w.t + near:
        w.stops_passed += 1
    stop = w.stops[w.stops_passed]
    for k in range(w.echo_count):
        lag = w.echoes[k]
        s = w.t + near + CLEAR * resolution(w, lag) - lag
        if s < w.t0:
            cell = rank(w.history_stops, w.history_stop_count, s) + 1
            if cell < w.history_stop_count:
                stop = min(stop, w.history_stops[cell] + lag)
        if w.count > MOST_READ:
            w.echo_cursors[k] = i = find(w.edges, w.count, w.echo_cursors[k], s)
            if i + MOST_READ < w.count:
                stop = min(stop, w.edges[i + MOST_READ] + lag)
    return stop if stop < target - CLEAR * resolution(w, stop) else target


@inlined
def clear_gauges(w: Workspace) -> None:
    for k in range(w.gauge_count):
        w.gauges[2 * k], w.gauges[2 * k + 1] = math.inf, -math.inf


@inner
def gauges_moved(w: Workspace) -> float:
    """The most that a gauge has moved in the step, as a share of what it may."""
    moved = 0.0
    for k in range(w.gauge_count):
        low, high = w.gauges[2 * k], w.gauges[2 * k + 1]
        if 0.1 * _WIDEST < high - low < math.inf:
            moved = max(moved, (high - low) / max(_WIDEST, low, -high))
    return moved


@inner
def _steps_before(w: Workspace, s: float) -> float:
    """The number of earlier steps up to the time ``s``."""
    return rank(w.edges, w.count, s) + HISTORY_CELL * rank(w.history_stops, w.history_stop_count, s)


@inner
def lookups_moved(w: Workspace) -> float:
    """The most that a varying delay has read in the step, as a share of what it may."""
    read = 0.0
    for k in range(w.signal_count):
        if w.moving[k] and math.isfinite(w.signals_after[k] - w.signals_before[k]):
            read = max(
                read, abs(_steps_before(w, w.signals_after[k]) - _steps_before(w, w.signals_before[k]))
            )
    return read / MOST_READ
