"""Setting up the breaking points of a compiled run."""

import math
from collections.abc import Mapping

import numpy as np

from fde.numerics.breaking import deepest_order
from fde.solvers.compiled.callbacks import FUNCTION, Callbacks
from fde.solvers.compiled.model import CompiledModel
from fde.solvers.compiled.workspace import SMOOTH, Doubles, Integers, Workspace

_SPARE = 64  # places in the heap and among the marks, beyond those needed
_CROWDED = 20_000  # points ahead, beyond which only those that must be followed are added


def earliest_lookup(w: Workspace, callbacks: Callbacks) -> float:
    """How far back the varying delays reach at the start."""
    w.now, w.stage = w.t0, w.y
    callbacks.enter(FUNCTION(w.watch), 0.0, w.signals.ctypes.data)
    return float(np.nanmin(w.signals, where=w.moving == 1, initial=w.t0))


def schedule(w: Workspace, model: CompiledModel, seeds: Mapping[float, int], order: int) -> None:
    """Schedule the known breaking points for a method of this order, and prepare to watch the signals."""
    t0, t1, gains = w.t0, w.t1, dict[float, int]()
    for delay, gain in zip(model.delays, model.smoothing, strict=True):
        if 0 < delay < math.inf:
            gains[delay] = min(gain, gains.get(delay, gain))
    w.delays, w.smoothing, w.delay_count = np.array([*gains]), np.array([*gains.values()]), len(gains)
    earliest = t0 - max(gains, default=0.0) if not (model.signals or model.integrals) else -math.inf
    passed = sorted((t, k) for t, k in seeds.items() if earliest <= t < t0)
    retarded = [delay for delay, gain in gains.items() if gain and delay < t1 - t0]
    w.deepest = deepest_order(retarded, min(seeds.values()), order, w.rtol)
    w.time_scale = max(w.time_scale, abs(passed[0][0]) if passed else 0.0)
    ahead = [(t, k) for t, k in seeds.items() if t0 <= t < t1]
    for t, k in passed:
        ahead += [
            (t + d, max(k + gain, 1)) for d, gain in gains.items() if t + d >= t0 and k + gain <= w.deepest
        ]
    ahead = [*sorted(ahead), (math.inf, SMOOTH)]  # a sorted list is a heap
    w.heap_count, w.mark_count, w.crowded = len(ahead), len(passed), len(ahead) + _CROWDED
    w.heap_room, w.mark_room = 2 * (len(ahead) + len(gains)) + _SPARE, 2 * len(passed) + _SPARE
    w.heap, w.heap_orders = _columns(ahead, w.heap_room)
    w.marks, w.mark_orders = _columns(passed, w.mark_room)
    w.pending, w.last_crossing, w.earliest, w.suspect = SMOOTH, -math.inf, -math.inf, -math.inf
    w.signal_count = count = len(model.signals)
    w.sites = np.zeros(model.sites + count + 1, np.int64)
    w.cursors = w.sites[model.sites :]
    if count:
        w.moving, w.signal_orders = np.transpose(model.signals)
        w.signals, w.signals_before, w.signals_after = np.zeros((3, count))
        w.signals_seen, w.regions = np.zeros(2 * count), np.zeros(count, np.int64)
        w.lower, w.upper = np.full((2, count), np.nan)


def make_room(w: Workspace) -> None:
    """Enlarge the heap and the list of points passed, if they are full."""
    if w.heap_count + w.delay_count >= w.heap_room:
        w.heap_room = 2 * (w.heap_count + w.delay_count) + _SPARE
        w.heap, w.heap_orders = np.resize(w.heap, w.heap_room), np.resize(w.heap_orders, w.heap_room)
    if w.mark_count >= w.mark_room:
        w.mark_room = 2 * w.mark_count + _SPARE
        w.marks, w.mark_orders = np.resize(w.marks, w.mark_room), np.resize(w.mark_orders, w.mark_room)


def _columns(points: list[tuple[float, int]], room: int) -> tuple[Doubles, Integers]:
    times, orders = np.zeros(room), np.zeros(room, np.int64)
    for i, point in enumerate(points):
        times[i], orders[i] = point
    return times, orders
