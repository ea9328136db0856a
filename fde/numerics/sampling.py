"""The search for what a function hides between samples: narrow peaks, jumps and kinks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fde.numerics.adapt import MOST_PANELS, fit
from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import distinct
from fde.numerics.panels import ORDER
from fde.numerics.piecewise import Curve

# People put breaks at round numbers, where a break on an edge would go unseen. These keep edges off them.
OFF_CENTRE = 0.4871
SKEW = 0.0137

# A fit is checked at these shares of its range: evenly, and ever closer to the start.
_CHECKED = np.union1d((np.arange(2000) + OFF_CENTRE) / 2000, np.geomspace(1e-5, 0.99, 500))
_VISIBLE = 1e-6  # a miss below this share of the largest value is not taken for a feature
_MOST_NEW_EDGES = 40
# The noise to expect in values: rounding, or else cancellation or single precision.
_NOISE_LEVELS = (1e-12, 1e-6)
_NARROW = 1e-4  # refinement that has narrowed a panel to this share has met a break
_SAME_BREAK = 1e-9  # a kink is located to about this share of its position


def thorough_fit(
    function: Callable[[Array], Array],
    edges: Array,
    rtol: float,
    floor: float,
    terms: int = ORDER - 2,
    most: int = MOST_PANELS,
    close_poles: bool = False,
) -> Curve:
    """`fit`, done again if a dense sample shows a feature that fell between the nodes."""
    curve = fit(function, edges, rtol, floor, terms=terms, most=most, close_poles=close_poles)
    x = edges[0] + (edges[-1] - edges[0]) * _CHECKED
    values = np.nan_to_num(function(x), posinf=0, neginf=0).reshape(-1, x.size)
    with np.errstate(invalid="ignore"):
        off = np.abs(values - curve(x).reshape(values.shape))
    missed = x[(off > max(_VISIBLE, 10 * rtol) * np.abs(values).max(axis=1, keepdims=True)).any(axis=0)]
    if not missed.size:
        return curve
    finer = distinct(np.append(edges, missed[:: 1 + missed.size // _MOST_NEW_EDGES]), edges[0], edges[-1])
    return fit(function, finer, rtol, floor, terms=terms, most=most, close_poles=close_poles)


class Breaks(NamedTuple):
    """Where a function is not smooth, which of those are jumps, and whether the search was complete."""

    points: Array
    jumps: Mask
    complete: bool


def find_breaks(
    function: Callable[[Array], Array], edges: Array, panels: int = 200, most: int = MOST_PANELS
) -> Breaks:
    """The jumps and kinks between ``edges`` of a function known only by its values. It may add leading axes.

    Refinement goes on at a break long after it has stopped elsewhere, so the breaks are the narrowest
    panels. The search starts from about so many ``panels``, and misses a pulse that fits between their nodes.
    """

    def finite(x: Array) -> Array:
        return np.nan_to_num(function(x), nan=0.0, posinf=0.0, neginf=0.0)

    shares = np.linspace(0, 1, 2 + panels // edges.size)[1:-1] ** (1 + SKEW)
    first = np.union1d(edges, edges[:-1, None] + np.diff(edges)[:, None] * shares)
    for noise in _NOISE_LEVELS:
        curve = fit(finite, first, noise, noise / 100, pointwise=True, cut=OFF_CENTRE, most=most)
        if curve.complete:
            break
    else:
        return Breaks(np.empty(0), np.empty(0, bool), False)
    left, widths = curve.edges[:-1], curve.widths
    (narrow,) = np.nonzero(widths < _NARROW * np.diff(first)[first[1:-1].searchsorted(left, side="right")])
    sizes = np.abs(curve.values).reshape(-1, left.size, ORDER).max(axis=(0, 2))
    points, jumps = [], []
    for run in np.split(narrow, 1 + np.flatnonzero(np.diff(narrow) > 1)) if narrow.size else ():
        unresolved = run[curve.errors[run] > 100 * noise * sizes[run].max()]
        i = unresolved[curve.errors[unresolved].argmax()] if unresolved.size else run[widths[run].argmin()]
        point = _roundest(left[i] - 2 * widths[i], left[i] + 3 * widths[i])
        if np.abs(edges - point).min() > max(_SAME_BREAK * abs(point), 3 * widths[i]):
            points.append(point)
            jumps.append(unresolved.size > 0)
    return Breaks(np.array(points, float), np.array(jumps, bool), True)


def _roundest(low: float, high: float) -> float:
    """The number between two others that has the fewest digits, which is likely the one that was written."""
    if low <= 0 <= high:
        return 0.0
    middle = (low + high) / 2
    rounded = (float(f"{middle:.{digits}e}") for digits in range(13))
    return next((x for x in rounded if low <= x <= high), middle)
