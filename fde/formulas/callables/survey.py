"""The jumps, kinks and narrow peaks of a function that is known only by its values.

Each cell holds a few even samples, and is halved until their high differences vanish. Halving reuses the
samples, so thousands of breaks are affordable. At a break only one half stays rough, time after time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import distinct, middles
from fde.numerics.panels import NODES
from fde.numerics.piecewise import Curve

GAPS = 8  # between the samples of a cell
_SHARES = np.linspace(0, 1, GAPS + 1)
_DIFFERENCES = np.diff(np.eye(GAPS + 1), GAPS - 1) / 2 ** (GAPS - 1)  # two, as one may vanish by chance
_NOISE_LEVELS = (1e-13, 1e-6)  # to expect in values: rounding, or else cancellation or single precision
_FLOOR = 1e-2  # a cell is held to no less than this share of the largest value
_LONE = 5  # halvings in a row that leave one half smooth; a smooth function gives fewer
_FINEST = 1e-18  # of the range; this ends the halving beside zero
_VISIBLE = 1e-7  # as a share of the largest value, the least peak that is reported
_BESIDE = 1e-9  # as a share of the range: so near to a break, a sample may be on either side of it


class Survey(NamedTuple):
    """The breaks, and which are jumps; and further points, between which a few samples show everything."""

    breaks: Array
    jumps: Mask
    peaks: Array


def survey(function: Callable[[Array], Array], edges: Array, most: int) -> Survey | None:
    """Search from these first cells. None if over ``most`` cells are rough at once. NaN counts as zero."""

    def finite(x: Array) -> Array:
        return np.nan_to_num(function(x), nan=0.0, posinf=0.0, neginf=0.0)

    for noise in _NOISE_LEVELS:
        if found := _halved(finite, edges, noise, most):
            return found
    return None


def _halved(function: Callable[[Array], Array], edges: Array, noise: float, most: int) -> Survey | None:
    left, right = edges[:-1], edges[1:]
    values = function(left[:, None] + (right - left)[:, None] * _SHARES)
    floor, finest = _FLOOR * np.median(np.abs(values).max(axis=1)), _FINEST * (edges[-1] - edges[0])
    floor = max(floor, _FLOOR**2 * np.abs(values).max())
    excess, lone = _excess(values, left, right, noise, floor), np.zeros(left.size, int)
    found, seen = [np.empty((3, 0))], []
    while left.size:
        middle, width, rough = (left + right) / 2, right - left, excess > 1
        plain = ~rough & (lone < _LONE)
        seen.append(np.array([middle[plain], values[plain, GAPS // 2]]))
        jump = rough & (width <= 2 * GAPS * np.spacing(np.abs(middle)) + finest)
        found.append(np.array([middle[jump], width[jump], np.ones(jump.sum())]))
        left, middle, right, values, excess, lone = (
            x[rough & ~jump] for x in (left, middle, right, values, excess, lone)
        )
        if left.size > most:
            return None
        finer = np.repeat(values, 2, axis=1)[:, :-1]
        finer[:, 1::2] = function(left[:, None] + (right - left)[:, None] * middles(_SHARES))
        values = np.vstack([finer[:, : GAPS + 1], finer[:, GAPS:]])
        reach = (right - left) * np.minimum(0.5, 2 * GAPS / excess)  # of a kink that neither half shows
        left, right = np.append(left, middle), np.append(middle, right)
        excess = _excess(values, left, right, noise, floor)
        halves = (excess > 1).reshape(2, -1).sum(axis=0)
        kink = (halves == 0) & (lone >= _LONE)
        found.append(np.array([middle[kink], reach[kink], np.zeros(kink.sum())]))
        lone = np.tile(np.where(halves == 2, 0, lone + 1), 2)
    breaks, jumps = _one_for_each(np.hstack(found), edges)
    cuts = distinct(breaks, edges[0], edges[-1])
    return Survey(breaks, jumps, _peaks(function, cuts, np.hstack(seen), max(_VISIBLE, 100 * noise)))


def _excess(values: Array, left: Array, right: Array, noise: float, floor: float) -> Array:
    """How far each cell is from a polynomial, in units of what noise and rounded positions explain."""
    slope = np.sort(np.abs(np.diff(values)))[:, -2] * GAPS / (right - left)  # the largest may be a jump
    rounding = 4 * slope * np.spacing(np.maximum(np.abs(left), np.abs(right)))
    allowed = noise * np.maximum(np.abs(values).max(axis=1), floor) + rounding + 1e-300
    return np.abs(values @ _DIFFERENCES).max(axis=1) / allowed


def _one_for_each(found: Array, edges: Array) -> tuple[Array, Mask]:
    """From places, their uncertainties and whether they are jumps, the breaks that are clear of the ends."""
    x, reach, jumps = found[:, found[0].argsort()]
    first = np.flatnonzero(np.diff(x, prepend=-np.inf) > 4 * (reach + np.roll(reach, 1)))
    low, high = np.minimum.reduceat(x - reach, first), np.maximum.reduceat(x + reach, first)
    points = (low + high) / 2
    for digits in range(17, -1, -1):  # the shortest number in each range is likely the one that was written
        unit = np.floor(np.log10(np.maximum(np.abs(low), np.abs(high)))) + 1 - digits
        up, down = 10 ** np.maximum(-unit, 0), 10 ** np.maximum(unit, 0)
        short = np.round((low + high) / 2 * up / down) * down / up + 0.0
        points = np.where((low <= short) & (short <= high), short, points)
    inside = (low - edges[0] > high - low) & (edges[-1] - high > high - low)
    return points[inside], np.maximum.reduceat(jumps, first)[inside] > 0


def _peaks(function: Callable[[Array], Array], cuts: Array, seen: Array, visible: float) -> Array:
    """The points to add to ``cuts``, for one polynomial on each cell to pass through all that was seen."""
    x, y = seen
    edges, least = cuts, visible * np.abs(y).max(initial=0)
    while x.size:
        cell = np.clip(edges.searchsorted(x) - 1, 0, edges.size - 2)
        curve = Curve(edges, function(edges[:-1, None] + np.diff(edges)[:, None] * NODES))
        clear = np.minimum(x - edges[cell], edges[cell + 1] - x) > _BESIDE * (cuts[-1] - cuts[0])
        missed = np.unique(cell[clear & (np.abs(curve(x) - y) > least)])
        x, y = (some[np.isin(cell, missed)] for some in (x, y))
        edges, before = np.union1d(edges, middles(edges)[missed]), edges
        if edges.size == before.size:
            break
    return np.setdiff1d(edges, cuts)
