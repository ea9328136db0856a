"""Breaking points: the times at which some derivative of the solution jumps.

The order of a point is that of the lowest derivative that jumps, 0 for the solution itself. A delay
carries a point forward and raises its order by one; a neutral delay keeps the order.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import SAME_POINT, resolution

ALWAYS_FOLLOWED = 2  # the step size control cannot be trusted with a jump in a derivative up to this one
_MOST_PER_ORDER = 5_000
_MOST_SUMS = 1_000_000  # of points and delays, formed at once
# The points worth stepping onto are about as many as the steps that a run takes anyway.
_TIGHT_RTOL, _MOST_IF_LOOSE, _MOST_IF_TIGHT = 1e-7, 400, 2_500


def deepest_order(delays: Iterable[float], lowest: int, highest: int, rtol: float) -> int:
    """The order, up to ``highest``, to which a solver follows the descendants of a point of order ``lowest``.

    The rest are left to the step size control, since many delays make more of them than there are steps.
    """
    most = _MOST_IF_LOOSE if rtol > _TIGHT_RTOL else _MOST_IF_TIGHT
    return min(highest, max(ALWAYS_FOLLOWED, lowest + _generations(tuple(delays), most, highest)))


@lru_cache(maxsize=64)
def _generations(delays: tuple[float, ...], most: int, limit: int) -> int:
    """How often, up to ``limit``, the delays can carry a point on before it has too many descendants."""
    if math.comb(len(delays) + limit, limit) <= most:
        return limit
    lags = np.array(delays) / max(delays)
    level, total = np.zeros(1), 0
    for generation in range(limit):
        if level.size * lags.size > 100 * most:  # too many, even if most of them coincide
            return generation
        level = _shifted(level, lags, 0.0, math.inf, SAME_POINT)
        total += level.size
        if total > most:
            return generation
    return limit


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
        optional = order > ALWAYS_FOLLOWED
        born = np.empty(0)
        if not optional or level.size * lags.size < _MOST_SUMS:
            born = _shifted(level, lags, t0, t1, gap)
        if optional and born.size > _MOST_PER_ORDER:
            born = np.empty(0)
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
    """Unlike `mesh.merged`, this keeps apart whatever a solver can step between."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > gap]


def _near(times: Array, known: Array, gap: float) -> Mask:
    known = np.sort(known)
    return np.searchsorted(known, times + gap, side="right") > np.searchsorted(known, times - gap)


def _shifted(times: Array, lags: Array, t0: float, t1: float, gap: float) -> Array:
    later = (times[:, None] + lags).ravel()
    return _distinct(later[(later > t0 - gap) & (later < t1)], gap)


def _echoed(times: Array, lags: Array, t0: float, t1: float, gap: float) -> Array:
    """Every time reached by one or more of the neutral delays."""
    found = _shifted(times, lags, t0, t1, gap)
    if not found.size:
        return found
    for lag in lags:
        repeats = lag * np.arange(min(int((t1 - t0) / lag) + 1, 2 * _MOST_SUMS // found.size + 1))
        found = _shifted(found, repeats, t0, t1, gap)
    return found
