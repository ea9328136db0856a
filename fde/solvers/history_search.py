"""The search of a history that is known only by its values, for all that a step could pass over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.adapt import MOST_PANELS, fit
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import OFF_CENTRE, find_breaks

_ROUNDS = 4  # of fitting again; each takes in all the features that the samples show
_MISS = 100  # times its tolerance: a fit that is so far from a sample has passed over something
# Of a fit that only shows where the features are: what single precision can meet, or else rounded data.
_RTOLS = (1e-7, 1e-4)
_MOST_PANELS = 6_000  # enough for several years of daily values
_TAME = 1 / 8  # a piece this wide, as a share of the range, cannot fall between a step's stages
_CLOSER = 32  # times as many samples are taken once a feature has turned out about as narrow as their spacing


class Sampled(NamedTuple):
    """A fit; and whether it came on a feature so narrow that the samples may have missed another."""

    curve: Curve
    doubtful: bool


def sampled_fit(
    function: Callable[[Array], Array],
    edges: Array,
    rtol: float,
    atol: ArrayLike,
    samples: int,
    most: int = MOST_PANELS,
) -> Sampled:
    """A fit of a function with a leading axis, that agrees with it at so many evenly spaced times too."""
    curve = fit(function, edges, rtol, atol=atol, most=most)
    for count in (samples, _CLOSER * samples):
        times = edges[0] + (edges[-1] - edges[0]) / count * (np.arange(count) + OFF_CENTRE)
        values, doubtful = function(times), False
        allowed = _MISS * (rtol * np.abs(values).max(axis=1) + atol)
        for _ in range(_ROUNDS):
            off = np.abs(values - curve(times))
            off[off <= allowed[:, None]] = 0
            missed = off.any(axis=0)
            if not (missed.any() and curve.complete):
                break
            changes = np.diff(missed, prepend=False, append=False)
            first, after = np.flatnonzero(changes).reshape(-1, 2).T
            doubtful |= _has_spike(values, off)
            edges = distinct(np.append(edges, times[(first + after) // 2]), edges[0], edges[-1])
            curve = fit(function, edges, rtol, atol=atol, most=most)
        if not doubtful and np.count_nonzero(curve.widths < times[1] - times[0]) == 0:
            break
    return Sampled(curve, doubtful)


def _has_spike(values: Array, off: Array) -> bool:
    """Whether a sample stands out from both of its neighbours by about as much as a fit is ``off`` there."""
    steps, miss = np.diff(values), off[:, 1:-1]
    rise, fall = steps[:, :-1], -steps[:, 1:]
    return bool(
        ((miss > 0) & (np.abs(rise - fall) < miss / 2) & (np.abs(np.abs(rise) - miss) < miss / 2)).any()
    )


def features_of(
    function: Callable[[Array], Array], edges: Array, samples: int
) -> tuple[dict[float, int], bool]:
    """Times between which a function hides nothing, and whether that is sure. ``edges`` are known breaks.

    A jump has order 0. A kink has order 1, and so have the times that enclose a smooth but narrow feature,
    since every solver steps onto what a delay makes of those.
    """
    for rtol in _RTOLS:
        if (found := _features(function, edges, samples, rtol)) is not None:
            return found
    return {}, False


def _features(
    function: Callable[[Array], Array], edges: Array, samples: int, rtol: float
) -> tuple[dict[float, int], bool] | None:
    """`features_of` that stand out by ``rtol``; None if they are too many."""
    start, end = edges[[0, -1]]
    size = np.abs(function(np.linspace(start, end, samples // 16 + 3)[1:-1])).max(axis=1)
    curve, doubtful = sampled_fit(function, edges, rtol, rtol * size, samples, _MOST_PANELS)
    if curve.edges.size == edges.size or curve.widths.min() >= _TAME * (end - start):
        return {}, True
    if not curve.complete:
        return None
    # Halving closes in on a break from both sides. The widest panels among them are enough to show it again.
    nodes = curve.edges[:-1] + OFF_CENTRE * curve.widths
    before, after = np.append(0, curve.widths[:-1]), np.append(curve.widths[1:], 0)
    shown = nodes[(curve.widths >= before / 1.01) & (curve.widths >= after / 1.01)]
    points, jumps, _ = find_breaks(function, distinct(np.append(edges, shown), start, end), 20)
    found = dict(zip(points.tolist(), np.where(jumps, 0, 1).tolist(), strict=True))
    known = distinct(np.append(edges, points), start, end)
    size = np.abs(curve.values).max(axis=(1, 2))
    pieces = sampled_fit(function, known, rtol, rtol * size, samples, _MOST_PANELS).curve
    if not pieces.complete or pieces.edges.size > known.size + _MOST_PANELS:
        return None
    narrow = pieces.widths < _TAME * (end - start)
    around = np.setdiff1d(pieces.edges[1:-1][narrow[1:] | narrow[:-1]], known)
    return dict.fromkeys(around.tolist(), 1) | found, not doubtful
