"""The times at which a solution may not be smooth."""

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct

NEAR = 1e-11  # as a share of the span: times this close are one, since a slab between them would be rounding
_WEAKEST = 5  # a jump in a higher derivative is left to the choice of the slabs' length
_MOST_CROSSINGS = 400_000  # of one order: so many kinks are too dense to step onto


def kinks(ages: Array, walls: Array, jumps: Array, lags: Array, span: float) -> tuple[Array, Array]:
    """Times at which the births may not be smooth, and for each the first derivative that may jump.

    The initial density jumps at ``ages``, and rates at the ages ``walls`` and the times ``jumps``. A cohort
    that carries a jump makes a kink whenever it crosses a wall. Those born then carry a weaker one onward,
    and so does a lag. That is two kinds of delay, which carry different points, and `breaking.propagate`
    has one.
    """
    times = jumps = distinct(np.append(jumps, lags), 0, span, NEAR * span)[:-1]
    born = np.append(-ages, jumps)
    found, orders = np.zeros(0), np.zeros(0)
    for order in range(1, _WEAKEST + 1):
        if born.size * (walls.size + lags.size) > _MOST_CROSSINGS:
            break
        times = distinct(np.append(born[:, None] + walls, times[:, None] + lags), 0, span, NEAR * span)
        found, orders = np.append(found, times), np.append(orders, np.full(times.size, order))
        born = np.unique(np.append(times, jumps[:, None] - walls)) if order == 1 else times
    by_time = np.argsort(found, kind="stable")
    return found[by_time], orders[by_time]
