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
_DEEPEST = 500  # halvings; a singularity at zero like s**-0.9 then has all but 1e-15 of its integral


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
        depth: int = 0,
    ) -> None:
        self._function, self._terms = function, terms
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
        return Panels(self._function, lefts, rights, np.concatenate([row, row]), self._terms, self.depth + 1)
