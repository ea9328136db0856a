"""Setting up the breaking points of a compiled run."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from fde.solvers.compiled.model import FUNCTION, Callbacks, Model
from fde.solvers.compiled.workspace import SMOOTH, Workspace
from fde.solvers.history import History
from fde.solvers.options import Options
from fde.solvers.python.tracking import Breakpoints

_SPARE = 64


@lru_cache(maxsize=64)
def generations(delays: tuple[float, ...], most: int, limit: int) -> int:
    """How often, up to ``limit``, the delays can carry a point on before it has too many descendants."""
    if math.comb(len(delays) + limit, limit) <= most:
        return limit
    lags = np.array(delays) / max(delays)
    level, total = np.zeros(1), 0
    for generation in range(limit):
        if level.size * lags.size > 100 * most:
            return generation
        level = np.sort(np.add.outer(level, lags).ravel())
        level = level[np.diff(level, prepend=-1) > 1e-13]
        total += level.size
        if total > most:
            return generation
    return limit


def seeds_of(model: Model, options: Options) -> dict[float, int]:
    """The breaking points known before the run, with their orders."""
    seeds = dict.fromkeys(model.jumps, 1)
    return seeds | {t: min(order, seeds.get(t, order)) for t, order in options.seeds().items()}


def find_history_breaks(w: Workspace, history: History, callbacks: Callbacks) -> bool:
    """Search the history for jumps as far back as the varying delays reach at the start.

    A varying delay can be caught at one, and then the solution may cease to exist.
    """
    w.now, w.stage, known = w.t0, w.y, len(history.breaks)
    FUNCTION(w.watch)(w.address, 0.0, w.signals.ctypes.data)
    callbacks.check()
    start = np.nanmin(w.signals, where=w.moving == 1, initial=w.t0)
    if -math.inf < start < w.t0:
        Breakpoints(history, w.t1, [], []).scan_history(float(start))
    return len(history.breaks) > known


def schedule(w: Workspace, model: Model, seeds: Mapping[float, int], order: int) -> None:
    """Schedule the known breaking points for a method of this order, and prepare to watch the signals.

    Jumps in the first two derivatives are always followed. Higher ones are left to the step size
    control where many delays would make more of them than there would be steps.
    """
    t0, t1, gains = w.t0, w.t1, dict[float, int]()
    for delay, gain in zip(model.delays, model.smoothing, strict=True):
        if 0 < delay < math.inf:
            gains[delay] = min(gain, gains.get(delay, gain))
    w.delays, w.smoothing, w.delay_count = np.array([*gains]), np.array([*gains.values()]), len(gains)
    earliest = t0 - max(gains, default=0.0) if not (model.signals or model.integrals) else -math.inf
    passed = sorted((t, k) for t, k in seeds.items() if earliest <= t < t0)
    retarded = tuple(delay for delay, gain in gains.items() if gain and delay < t1 - t0)
    depth = generations(retarded, 400 if w.rtol > 1e-7 else 2500, order)
    w.deepest = min(order, max(2, depth + min(seeds.values())))
    w.time_scale = max(w.time_scale, abs(passed[0][0]) if passed else 0.0)
    ahead = [(t, k) for t, k in seeds.items() if t0 <= t < t1]
    for t, k in passed:
        ahead += [
            (t + d, max(k + gain, 1)) for d, gain in gains.items() if t + d >= t0 and k + gain <= w.deepest
        ]
    ahead = [*sorted(ahead), (math.inf, SMOOTH)]  # a sorted list is a heap
    w.heap, w.heap_count, w.crowded = np.array(ahead), len(ahead), len(ahead) + 20_000
    w.marks, w.mark_orders = np.array([t for t, _ in passed]), np.array([k for _, k in passed])
    w.mark_count = len(passed)
    w.heap_room = w.mark_room = 0
    make_room(w)
    w.pending, w.last_crossing, w.earliest, w.suspect = SMOOTH, -math.inf, -math.inf, -math.inf
    w.signal_count = count = len(model.signals)
    w.sites = np.zeros(model.sites + count + 1, np.int64)
    w.cursors = w.sites[model.sites :]
    if count:
        w.moving, w.signal_orders = np.transpose(model.signals)
        w.signals, w.regions = np.zeros(count), np.zeros(count, np.int64)
        w.lower, w.upper = np.full((2, count), np.nan)


def make_room(w: Workspace) -> None:
    """Enlarge the heap and the list of points passed, if they are full."""
    if w.heap_count + w.delay_count >= w.heap_room:
        w.heap_room = 2 * (w.heap_count + w.delay_count) + _SPARE
        w.heap = _padded(w.heap, w.heap_room)
    if w.mark_count >= w.mark_room:
        w.mark_room = 2 * w.mark_count + _SPARE
        w.marks, w.mark_orders = _padded(w.marks, w.mark_room), _padded(w.mark_orders, w.mark_room)


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    longer = np.zeros((size, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
