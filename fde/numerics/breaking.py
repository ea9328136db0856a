"""Breaking points: the times at which some derivative of the solution jumps.

The order of a point is that of the lowest derivative that jumps, 0 for the solution itself. A delay
carries a point forward and raises its order by one; a neutral delay keeps the order.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from fde.numerics.arrays import Array
from fde.numerics.mesh import resolution

_MOST_PER_ORDER = 5_000


def propagate(
    seeds: Mapping[float, int],
    delays: Iterable[float],
    t0: float,
    t1: float,
    max_order: int,
    neutral: Iterable[float] = (),
) -> tuple[Array, NDArray[np.int64]]:
    """The breaking points in (t0, t1) that constant delays make of ``seeds``, and their orders.

    The seeds, a dict of times and orders, are among them. Where many delays would give more than a
    few thousand points of an order above 2, those are left to the step size control.
    """
    lags = np.unique([d for d in delays if d > 0])
    echoes = np.unique([d for d in neutral if d > 0])
    gap = resolution(t0, t1)
    times, orders = np.empty(0), np.empty(0, np.int64)
    level = np.empty(0)
    for order in range(max_order + 1):
        born = _shifted(level, lags, t0, t1, gap) if order <= 2 or level.size * lags.size < 1e6 else level[:0]
        if order > 2 and born.size > _MOST_PER_ORDER:
            born = born[:0]
        level = np.concatenate([born, [t for t, k in seeds.items() if k == order and t < t1]])
        if order == 1:  # a jump in the solution is a jump in its derivative too
            level = np.concatenate([level, _echoed(times, echoes, t0, t1, gap)])
        if order >= 1:
            level = np.concatenate([level, _echoed(level, echoes, t0, t1, gap)])
        level = _distinct(level, gap)
        level = level[~_near(level, times, gap)]
        times, orders = np.concatenate([times, level]), np.concatenate([orders, np.full(level.size, order)])
    keep = np.argsort(times)
    keep = keep[(times[keep] > t0 + gap) & (times[keep] < t1 - gap)]
    return times[keep], orders[keep]


def _distinct(times: Array, gap: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > gap]


def _near(times: Array, known: Array, gap: float) -> NDArray[np.bool_]:
    known = np.sort(known)
    return np.searchsorted(known, times + gap, side="right") > np.searchsorted(known, times - gap)


def _shifted(times: Array, lags: Array, t0: float, t1: float, gap: float) -> Array:
    later = (times[:, None] + lags).ravel()
    return _distinct(later[(later > t0 - gap) & (later < t1)], gap)


def _echoed(times: Array, lags: Array, t0: float, t1: float, gap: float) -> Array:
    """Every time reached by one or more of the neutral delays."""
    found = _shifted(times, lags, t0, t1, gap)
    for lag in lags if found.size else ():
        repeats = lag * np.arange(min(int((t1 - t0) / lag) + 1, 2_000_000 // found.size + 1))
        found = _shifted(found, repeats, t0, t1, gap)
    return found
