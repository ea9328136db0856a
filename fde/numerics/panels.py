"""A function sampled on panels, and how far it is from a polynomial on each.

A panel is sampled at its Gauss nodes and at a probe just inside each end. The last Legendre coefficients
measure the error of a smooth function, and the probes catch a jump that lies outside the nodes.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from fde.numerics.arrays import Array, Index, Mask
from fde.numerics.gauss import rule
from fde.numerics.mesh import ROUNDINGS

ORDER = 16  # enough for one panel to hold exp(-x) over several units to rounding
GAUSS = rule(ORDER)
NODES, WEIGHTS = GAUSS.nodes, GAUSS.weights
_INSET = 1e-9  # of the probes, so that a jump or a singularity on an edge belongs to neither panel
POINTS = np.append(NODES, [_INSET, 1 - _INSET])
EXTEND = np.hstack([np.eye(ORDER), GAUSS.basis(POINTS[ORDER:]).T])  # from the nodes to all the points
TAIL = GAUSS.coefficients[-2:].T  # two coefficients, since one vanishes for an even or an odd function

_EPSILON = float(np.finfo(float).eps)
_POSITION_ERROR = 8 * _EPSILON  # of a point that was computed, and then shifted by a lag or a start
_DEEPEST = 500  # halvings, which only a singularity at zero can use up
# Beside a pole, a power law holds to about a panel's width, and the points to rounding over that width.
_POLE_WIDTH, _POLE_FIT = 1e-8, 1e-6
_POLE_DEPTH, _POLE_DEPTH_AT_ZERO = 8, 60
_WEAKEST_POLE = 0.55  # for a lower power, halving is the more accurate


@cache
def checks(terms: int = ORDER - 2) -> Array:
    """The matrix that takes samples at `POINTS` to the misfits of a polynomial of so many terms.

    A jump that only a probe sees spoils no more than the share of the panel outside the nodes.
    """
    dropped = np.vstack([GAUSS.coefficients[terms:].T, np.zeros((2, ORDER - terms))])
    at_probes = np.vstack([-EXTEND[:, ORDER:], np.eye(2)])
    return np.hstack([dropped, NODES[0] * at_probes])


def rounding(values: Array, position: Array | float, width: Array | float) -> Array:
    """The error in a panel's values that comes from the rounding of their positions."""
    return np.abs(values[..., ORDER - 1] - values[..., 0]) * (_POSITION_ERROR * np.abs(position) / width)


def is_wide(left: Array, right: Array) -> Mask:
    """Whether an interval is more than the rounding of its ends."""
    return right - left > 2 * _POSITION_ERROR * np.abs(right)


class Panels:
    """One generation of panels. ``function(x, row)`` gets the points, and the row of each; it may add axes.

    Attributes
    ----------
    values : shape (..., panels, ORDER)
    misfit : shape (..., panels)
        How far the function is from a polynomial. A NaN is no misfit: the caller will see it in the values.
    excess : shape (..., panels)
        The part of the misfit that the rounding of the points cannot explain, and splitting can remove.
    """

    def __init__(
        self,
        function: Callable[[Array, Index], Array],
        left: Array,
        right: Array,
        row: Index,
        terms: int = ORDER - 2,
        close_poles: bool = False,
        depth: int = 0,
    ) -> None:
        self._function, self._terms, self._closes_poles = function, terms, close_poles
        self.left, self.right, self.row, self.depth = left, right, row, depth
        self.width = right - left
        self._position = np.abs(left) + self.width
        samples = function(self._points(), row[:, None])
        self.values = samples[..., :ORDER]
        with np.errstate(invalid="ignore", over="ignore"):
            misfits = np.abs(checks(terms).T @ samples.swapaxes(-1, -2))
            misfit = misfits.max(axis=-2)
            if not np.isfinite(misfit).all():  # a probe may have met a singularity
                inside = np.abs(self.values @ TAIL).max(axis=-1)
                misfit = np.where(np.isfinite(misfit), misfit, np.where(np.isfinite(inside), inside, 0))
            self.misfit = misfit
            self.excess = np.fmax(misfit - rounding(self.values, self._position, self.width), 0)
            if close_poles and depth >= _POLE_DEPTH:
                self._close_poles()

    def _close_poles(self) -> None:
        """Give a narrow panel the integral of the power law that it follows, if that is a pole at one end.

        Halving cannot: a twentieth of the integral of (1 - x)**-0.9 lies within rounding of 1.
        """
        narrow = (self.width < _POLE_WIDTH * self._position) | (self.depth >= _POLE_DEPTH_AT_ZERO)
        if not narrow.any():
            return
        points, width = self._points()[:, :ORDER], self.width[:, None]
        for distances in (points - self.left[:, None], self.right[:, None] - points):
            with np.errstate(all="ignore"):
                logs, shares = np.log(self.values / self.values[..., :1]), np.log(distances / width)
                power = (logs[..., -4] - logs[..., 3]) / (shares[:, 3] - shares[:, -4])
                levels = logs + power[..., None] * shares
                departure = np.ptp(levels[..., 1:-1], axis=-1)
                mean = self.values[..., 0] * np.exp(levels[..., ORDER // 2]) / (1 - power)
                pole = (
                    narrow & (departure < _POLE_FIT) & (power > _WEAKEST_POLE) & (power < 1 - 100 * _POLE_FIT)
                )
                factor = np.where(pole, mean / (self.values @ WEIGHTS), 1)
                self.values, self.excess = self.values * factor[..., None], np.where(pole, 0, self.excess)
                self.misfit = np.where(pole, np.abs(mean) * departure / (1 - power), self.misfit)

    def _points(self) -> Array:
        left, right = self.left[:, None], self.right[:, None]
        points = left + self.width[:, None] * POINTS
        if (_INSET * self.width < _EPSILON * self._position).any():  # rounding would put a probe on an edge
            return np.clip(points, np.nextafter(left, right), np.nextafter(right, left))
        return points

    def can_split(self) -> Mask:
        """Which panels have halves in which points can still be told apart."""
        return (self.width > ROUNDINGS * _EPSILON * self._position) & (self.depth < _DEEPEST)

    def halves(self, chosen: Mask, cut: float = 0.5) -> "Panels":
        """The next generation: the left parts of the chosen panels, and then their right parts."""
        left, right, row = self.left[chosen], self.right[chosen], self.row[chosen]
        middle = left + cut * (right - left)
        lefts, rights = np.concatenate([left, middle]), np.concatenate([middle, right])
        rows = np.concatenate([row, row])
        return Panels(self._function, lefts, rights, rows, self._terms, self._closes_poles, self.depth + 1)
