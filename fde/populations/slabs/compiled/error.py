"""The error of a slab, estimated from the last terms of its sums' series in time."""

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.jit import compiled, inner

FEW_BIRTHS = 1e-12  # births that would add less than this share to a count over the span are as good as none


@inner
def _next_term(series: Array, order: int) -> float:
    """A guess at the first term that a series lacks. Terms go in pairs, since symmetry can cancel one."""
    last, second = abs(series[order - 1]), abs(series[order - 2])
    decay = np.sqrt((last + second) / (abs(series[order - 3]) + abs(series[order - 4]) + 1e-300))
    return max(last, second * min(decay, 0.5)) * min(max(4 * decay, 0.2), 1.5)


@compiled
def slab_error(sums: Array, ends: Array, kinked: bool, family: Array, weighs: Array, span: float) -> float:
    """The largest relative error among the births, counts and totals, which are the first rows of ``sums``.

    It is the next term of each series, or a count's miss at the slab's ``ends``. A kink near an end hides
    from the series, so if ``kinked`` the others' misses count too. Two more terms are then written into
    ``sums``, which make each count exact at both ends.
    """
    count, order = len(family), sums.shape[1] - 2
    counts, totals = count, 2 * count  # the rows at which these begin
    scale = np.full(totals + len(weighs), 1e-290)
    for k in range(count):
        for other in range(count):
            people = abs(sums[counts + other, 0])
            scale[k] += family[k, other] * (abs(sums[other, 0]) + FEW_BIRTHS * people / span)
            scale[counts + k] += family[k, other] * people
        for i in range(len(weighs)):
            scale[totals + i] += weighs[i, k] * scale[counts + k] + abs(sums[totals + i, 0]) / count
    worst = 0.0
    for i in range(scale.size):
        miss = _next_term(sums[i], order)
        left, right, sign = ends[i, 0], ends[i, 1], 1.0
        for j in range(order):
            left, right, sign = left - sign * sums[i, j], right - sums[i, j], -sign
        if not np.isfinite(right):
            return np.inf
        if counts <= i < totals:
            sums[i, order], sums[i, order + 1] = (right + sign * left) / 2, (right - sign * left) / 2
        if kinked or counts <= i < totals:
            miss = max(miss, abs(left), abs(right))
        worst = max(worst, miss / scale[i])
    return worst
