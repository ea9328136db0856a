"""Rising edges that cut an interval into cells, and when two points count as one."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array

# A time that a solver steps onto is a sum of a few others, and is off by no more roundings than this.
ROUNDINGS = 64
# One break that two formulas give, such as 0.3 and 2020.3 - 2020, agrees to about this share of its size.
SAME_POINT = 1e-13
# No cell of a mesh is split more often than this: by then its width is rounding, even beside zero.
_MOST_SPLITS = 140


def resolution(*times: float) -> float:
    """The distance within which times of this size differ only by rounding."""
    return ROUNDINGS * math.ulp(max(map(abs, times)))


def merged(*points: ArrayLike, gap: float = 0.0) -> Array:
    """All the points in rising order, without repeats. Those within ``gap`` of another are repeats too."""
    x = np.sort(np.concatenate([np.ravel(some) for some in points], dtype=float))
    apart = np.ones(x.size, bool)
    with np.errstate(invalid="ignore"):  # infinity may be among them, more than once
        apart[1:] = x[1:] - x[:-1] > np.maximum(SAME_POINT * np.abs(x[:-1]), gap)
    return x[apart]


def distinct(points: ArrayLike, lower: float, upper: float, gap: float = 0.0) -> Array:
    """Edges from ``lower`` to ``upper``, with the `merged` points that lie between them."""
    x = np.asarray(points, float).ravel()
    inside = x[(x > lower) & (x < upper)]
    inside = inside[upper - inside > np.maximum(SAME_POINT * np.abs(inside), gap)]
    return np.append(merged([lower], inside, gap=gap), upper)


def middles(edges: Array) -> Array:
    """The middle of each cell."""
    return (edges[1:] + edges[:-1]) / 2


def doubling(lower: float, upper: float, first: float = 32.0) -> Array:
    """Points at ``first``, twice that, and so on, from ``lower``, for a range too long to sample evenly."""
    return lower + 2.0 ** np.arange(math.log2(first), math.log2(max(upper - lower, first)) - 1)


def spans(lower: ArrayLike, upper: ArrayLike, *points: Array) -> Array:
    """Rows of edges: the bounds, and between them the ``points``, which are shared or given by row."""
    low, high = np.broadcast_arrays(lower, np.maximum(lower, upper))
    columns = [np.broadcast_to(x, (low.size, x.shape[-1])) for x in (low[:, None], *points, high[:, None])]
    return np.sort(np.clip(np.hstack(columns), low[:, None], high[:, None]))


def split(edges: Array, shares: ArrayLike) -> Array:
    """Cut each cell at this share of its width. It stays whole if the share is zero, or it is too narrow."""
    widths, shares = np.diff(edges), np.asarray(shares, float)
    chosen = (shares > 0) & (shares * widths > SAME_POINT * np.abs(edges[1:]))
    return np.sort(np.append(edges, (edges[:-1] + shares * widths)[chosen]))


def refine(edges: Array, where: Callable[[Array], ArrayLike], most: int) -> tuple[Array, bool]:
    """`split` at the shares ``where(edges)`` until nothing changes; and whether ``most`` cells sufficed.

    This is for a demand that depends on the whole mesh. To resolve a given function, `adapt.fit` is faster.
    """
    for _ in range(_MOST_SPLITS):
        finer = split(edges, where(edges))
        if finer.size == edges.size or finer.size > most:
            return edges, finer.size == edges.size
        edges = finer
    return edges, True
