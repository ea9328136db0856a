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
_RTOL = 1e-7  # of a fit that only shows where the features are; single precision can meet it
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
            missed = (np.abs(values - curve(times)) > allowed[:, None]).any(axis=0)
            if not (missed.any() and curve.complete):
                break
            changes = np.diff(missed, prepend=False, append=False)
            first, after = np.flatnonzero(changes).reshape(-1, 2).T
            doubtful |= bool((after - first == 1).any())
            edges = distinct(np.append(edges, times[(first + after) // 2]), edges[0], edges[-1])
            curve = fit(function, edges, rtol, atol=atol, most=most)
        if not doubtful and np.count_nonzero(curve.widths < times[1] - times[0]) == 0:
            break
    return Sampled(curve, doubtful)


def features_of(
    function: Callable[[Array], Array], edges: Array, samples: int
) -> tuple[dict[float, int], bool]:
    """Times between which a function hides nothing, and whether that is sure. ``edges`` are known breaks.

    A jump has order 0. A kink has order 1, and so have the times that enclose a smooth but narrow feature,
    since every solver steps onto what a delay makes of those.
    """
    start, end = edges[[0, -1]]
    size = np.abs(function(np.linspace(start, end, samples // 16 + 3)[1:-1])).max(axis=1)
    curve, doubtful = sampled_fit(function, edges, _RTOL, _RTOL * size, samples, _MOST_PANELS)
    if curve.edges.size == edges.size or curve.widths.min() >= _TAME * (end - start):
        return {}, True
    if not curve.complete:
        return {}, False
    # Halving closes in on a break from both sides. The widest panels among them are enough to show it again.
    nodes = curve.edges[:-1] + OFF_CENTRE * curve.widths
    before, after = np.append(0, curve.widths[:-1]), np.append(curve.widths[1:], 0)
    shown = nodes[(curve.widths >= before / 1.01) & (curve.widths >= after / 1.01)]
    points, jumps, complete = find_breaks(function, distinct(np.append(edges, shown), start, end), 20)
    found = dict(zip(points.tolist(), np.where(jumps, 0, 1).tolist(), strict=True))
    known = distinct(np.append(edges, points), start, end)
    size = np.abs(curve.values).max(axis=(1, 2))
    pieces = sampled_fit(function, known, _RTOL, _RTOL * size, samples, _MOST_PANELS).curve
    narrow = pieces.widths < _TAME * (end - start)
    around = np.setdiff1d(pieces.edges[1:-1][narrow[1:] | narrow[:-1]], known)
    return dict.fromkeys(around.tolist(), 1) | found, complete and pieces.complete and not doubtful
