"""The adaptive fit and the adaptive integral. Both halve `Panels` until a polynomial holds on each.

Neither sees a peak that fits between the nodes of its first panels: give edges that show it, which
`sampling.thorough_fit` can find.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array, Index, Mask
from fde.numerics.panels import ORDER, WEIGHTS, Panels, is_wide
from fde.numerics.piecewise import Curve
from fde.numerics.tails import tail_lengths

MOST_PANELS = 20_000  # in one generation: some 3 MB for each component
_BATCH = 2_000  # first panels that are integrated together, so that their samples stay in the cache
_UNDERFLOW = 1e-290  # below this, doubles lose their relative accuracy
# Pooled components are sums of one another's, so each has at least this share of the largest one's rounding.
_POOLED_SHARE = 1e-2
# Down to this depth a panel is held to its own size. Deeper lies a jump or a singularity.
_SMOOTH_DEPTH = 7
# A pointwise fit of a jump at zero stops here, where any other jump would have run out of digits.
_POINTWISE_DEPTH = 52
# Noise in the values looks like a small misfit that spreads over ever more panels of one integral.
_NOISE_LEVEL, _NOISE_PANELS, _NOISE_DEPTH = 1e-5, 32, 5
# An endless range is first cut at these shares of its tail's length, a factor of 4 apart.
_TAIL_CUTS = 4.0 ** -np.arange(260)
_TAIL_DETAIL = 1e-4  # the first of those cuts is no wider than this share of the tail, or of one


def fit(
    function: Callable[[Array], Array],
    edges: Array,
    rtol: float,
    floor: float = 0.0,
    *,
    atol: ArrayLike = 0.0,
    terms: int = ORDER - 2,
    pooled: bool = False,
    pointwise: bool = False,
    close_poles: bool = False,
    cut: float = 0.5,
    most: int = MOST_PANELS,
) -> Curve:
    """A piecewise polynomial for ``function``, which takes an array of points and may add leading axes.

    Parameters
    ----------
    edges
        The ends, and the known breaks between them.
    rtol, floor, atol
        Each panel is right to ``rtol`` of its own size, to ``floor`` of the largest value, or to ``atol``,
        which may be given by component.
    terms
        How many terms must do on each panel. Fewer give the mesh for a method of lower order.
    pooled
        Whether the components along the first axis are computed from each other, and share their rounding.
    pointwise
        Around a jump or a singularity, demand the values themselves and not just their integral.
    close_poles
        End a pole on an edge with a narrow panel that has the right integral. The caller must then use the
        curve's values there, and not the function's.
    cut, most
        The share of its width at which a panel is split, and the limit on the panels of one generation.
    """
    rows = np.zeros(edges.size - 1, int)
    panels = Panels(lambda x, _: function(x), edges[:-1], edges[1:], rows, terms, close_poles)
    least = np.asarray(atol, float)[..., None] + _UNDERFLOW
    smooth_depth = _SMOOTH_DEPTH * (ORDER - 2) // terms  # a lower order needs more halvings
    peak, finished, complete = np.zeros(()), [], True
    while True:
        if panels.depth <= smooth_depth:
            size = np.abs(panels.values).max(axis=-1)
            if pooled:
                size = np.maximum(size, _POOLED_SHARE * size.max(axis=0))
            peak = np.fmax(peak, np.fmax.reduce(size, axis=-1, keepdims=True))
            allowed = np.maximum(rtol * size, floor * peak + least)
        rough = _in_any_component(panels.excess > allowed)
        if not rough.any():
            finished.append((panels.left, panels.values, _missed(panels, allowed)))
            break
        complete = panels.left.size <= most + edges.size
        rough &= panels.can_split() & complete & (not pointwise or panels.depth < _POINTWISE_DEPTH)
        kept = ~rough
        finished.append((panels.left[kept], panels.values[..., kept, :], _missed(panels, allowed)[kept]))
        if not rough.any():
            break
        if panels.depth >= smooth_depth:  # half the width may have twice the error, for the same integral
            allowed = np.tile(allowed[..., rough], 2) * (1 if pointwise else 2)
        panels = panels.halves(rough, cut)
    lefts, values, errors = zip(*finished, strict=True)
    starts = np.concatenate(lefts)
    order = starts.argsort()
    in_order = np.concatenate(values, axis=-2)[..., order, :]
    return Curve(np.append(starts[order], edges[-1]), in_order, np.concatenate(errors)[order], complete)


def _in_any_component(failed: Mask) -> Mask:
    return np.asarray(failed.any(axis=tuple(range(failed.ndim - 1))))


def _missed(panels: Panels, allowed: Array) -> Array:
    """The largest misfit of each panel's components that is more than was allowed."""
    return np.where(panels.misfit > allowed, panels.misfit, 0).reshape(-1, panels.left.size).max(axis=0)


class Integral(NamedTuple):
    """Integrals of a function and of its absolute value; and the error, where the tolerance was missed."""

    value: Array
    size: Array
    error: Array

    @property
    def relative_error(self) -> float:
        """The largest error, as a share of the largest size among the integrals of the same component."""
        if not self.error.any():
            return 0.0
        largest = np.atleast_1d(self.size).max(axis=-1, keepdims=True)
        return float(np.max(self.error / (largest + _UNDERFLOW)))


def integrate(function: Callable[[Array], Array], edges: ArrayLike, rtol: float) -> Integral:
    """The integral of a function over rising ``edges``. The last may be infinite.

    ``function`` may add leading axes. An integral that diverges is NaN, with an infinite error.
    """
    found = integrate_rows(lambda x, _: function(x), np.asarray(edges, float)[None], rtol)
    return Integral(*(part[..., 0] for part in found))


def integrate_rows(
    function: Callable[[Array, Index], Array], edges: Array, rtol: ArrayLike, pooled: bool = False
) -> Integral:
    """`integrate` for each row of ``edges``, whose entries may repeat.

    ``function(x, row)`` gets the points and the row that each belongs to. ``rtol`` may be given by row, and
    ``pooled`` is as in `fit`.
    """
    count, diverges = len(edges), np.zeros(len(edges), bool)
    if count and np.isinf(edges[:, -1]).any():
        edges, diverges = _without_tails(function, edges)
    tolerances = np.broadcast_to(rtol, count)
    batch = max(1, _BATCH // edges.shape[1])
    parts = []
    for first in range(0, max(count, 1), batch):
        rows = slice(first, first + batch)
        parts.append(_batch(partial(_from_row, function, first), edges[rows], tolerances[rows], pooled))
    found = Integral(*np.concatenate(parts, axis=-1))
    found.value[..., diverges] = math.nan
    found.error[..., diverges] = math.inf
    return found


def _from_row(function: Callable[[Array, Index], Array], first: int, x: Array, row: Index) -> Array:
    return function(x, row + first)


def _without_tails(function: Callable[[Array, Index], Array], edges: Array) -> tuple[Array, Mask]:
    """The same rows with finite edges that cover all that matters, and which of them diverge."""
    endless = np.isinf(edges[:, -1])
    last = np.max(edges, axis=1, where=np.isfinite(edges), initial=-math.inf)
    rows = np.flatnonzero(endless & np.isfinite(last))
    lengths = np.zeros(len(edges))
    if rows.size:
        by_component = tail_lengths(lambda s: function(last[rows, None] + s, rows[:, None]))
        lengths[rows] = by_component.reshape(-1, rows.size).max(axis=0)
    diverges = np.isinf(lengths)
    lengths[diverges] = 0
    cuts = _TAIL_CUTS[: 1 + np.count_nonzero(_TAIL_CUTS * max(lengths.max(), 1) > _TAIL_DETAIL)]
    last[np.isinf(last)] = 0  # a row that is infinite throughout is empty
    tail = last[:, None] + lengths[:, None] * cuts[::-1]
    return np.hstack([np.minimum(edges, last[:, None]), tail]), diverges


def _batch(function: Callable[[Array, Index], Array], edges: Array, rtol: Array, pooled: bool) -> Array:
    """The values, sizes and errors of some integrals, stacked."""
    count, columns = edges.shape
    row, column = np.nonzero(is_wide(edges[:, :-1], edges[:, 1:]))
    panels = Panels(function, edges[row, column], edges[row, column + 1], row, close_poles=True)
    most = MOST_PANELS + ORDER * row.size
    settled = np.zeros((3, *panels.misfit.shape[:-1], count))
    while True:
        sizes = np.abs(panels.values) @ WEIGHTS * panels.width
        scale = settled[1] + _by_row(sizes, panels.row, count) + _UNDERFLOW
        if pooled:
            scale = np.maximum(scale, _POOLED_SHARE * scale.max(axis=0))
        allowed = (rtol * scale)[..., panels.row] / panels.width
        rough = _in_any_component(panels.excess > allowed)
        if rough.any():
            rough &= panels.can_split() & (panels.row.size <= most)
        if rough.any() and panels.depth > _NOISE_DEPTH:
            spreading = np.bincount(panels.row, rough)[panels.row] > _NOISE_PANELS + columns
            rough &= ~spreading | _in_any_component(panels.excess * panels.width > _NOISE_LEVEL * sizes)
        errors = np.where(panels.misfit > allowed, panels.misfit * panels.width, 0)
        parts = np.array([panels.values @ WEIGHTS * panels.width, sizes, errors])
        if not rough.any():
            return settled + _by_row(parts, panels.row, count)
        settled += _by_row(parts[..., ~rough], panels.row[~rough], count)
        panels = panels.halves(rough)


def _by_row(parts: Array, row: Index, count: int) -> Array:
    """Add up the panels of each row, along the last axis."""
    if count == 1:
        return parts.sum(axis=-1, keepdims=True)
    lines = parts.reshape(math.prod(parts.shape[:-1]), row.size)
    sums = [np.bincount(row, line, count) for line in lines]
    return np.array(sums, float).reshape(*parts.shape[:-1], count)
