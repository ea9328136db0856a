"""Laplace transforms of piecewise smooth functions, at a cost that does not grow with the frequency."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning
from fde.numerics.arrays import AnyArray, Array, ComplexArray, Mask
from fde.numerics.gauss import rule
from fde.numerics.panels import ORDER
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import thorough_fit

_GAUSS = rule(24)
_SLOW = (
    12.0  # up to this |z| times half a panel that rule is exact to rounding, and beyond it the sum by parts
)
_PARTS = 6  # the most integrations by parts in a bound
_DERIVATIVES = [legendre.legder(np.eye(ORDER), j) for j in range(ORDER)]
_AT_ENDS = np.array([legendre.legval([-1, 1], d).T for d in _DERIVATIVES])  # [derivative, end, term]
_AT_NODES = np.array([legendre.legval(2 * _GAUSS.nodes - 1, d).T for d in _DERIVATIVES[: _PARTS + 1]])
_NEGLIGIBLE = 42  # e-foldings below the largest panel, at which another adds less than rounding
_TOLERANCES = (1e-11, 1e-8)  # the second is for a function whose values are noisy
_DOUBTFUL = 1e-6  # an error that is worth a warning
_MOST_PANELS, _MOST_IN_TAIL = 3000, 750  # in one generation of a fit; each adds to the cost of every value
_TINY = 1e-250  # a tail is followed until it falls to this, or grows to its inverse
_PER_OCTAVE = 16  # samples of a tail


class CurveTransform:
    """The integral of ``curve(s) exp(-z s)``, exact for its polynomials (Filon's method).

    ``cut`` says that the function goes on beyond the curve's last edge.
    """

    def __init__(self, curve: Curve, cut: bool = False) -> None:
        self._left, self._right, self._half = curve.edges[:-1], curve.edges[1:], curve.widths / 2
        self._shape, self._cut = curve.values.shape[:-2], cut
        self._s, self._weights = _GAUSS.between(curve.edges)
        series = curve.series().reshape(-1, curve.widths.size, ORDER).transpose(1, 2, 0)
        derivatives = _AT_NODES @ series[:, None]  # [panel, derivative, node, component]
        self._derivatives, self._weighted = np.abs(derivatives), derivatives[:, 0] * self._weights[..., None]
        self._ends = np.einsum("jek,pkf->epjf", _AT_ENDS, series) * self._half[:, None, None]
        self._mass = np.abs(self._weighted).sum(axis=(1, 2))
        with np.errstate(divide="ignore"):
            self._log_mass = np.log(self._mass)

    def _needed(self, real: float) -> Mask:
        """Which panels add more than rounding error."""
        least, most = np.sort([-real * self._left, -real * self._right], axis=0) + self._log_mass
        return most > least.max() - _NEGLIGIBLE

    def __call__(self, z: ArrayLike) -> ComplexArray:
        """The transform at m points, with shape (m, ...)."""
        z = np.asarray(z, complex)
        needed = self._needed(z.real.min()) | self._needed(z.real.max())
        start, half = self._left[needed], self._half[needed]
        weighted, ends = self._weighted[needed], self._ends[:, needed]
        total = np.zeros((len(z), weighted.shape[-1]), complex)
        widths = np.round(np.log2(half), 13)
        with np.errstate(all="ignore"):
            for width in np.unique(widths):  # panels of one width share their moments
                same = widths == width
                w, shift = z * half[same][0], np.exp(-np.outer(z, start[same]))
                slow = np.abs(w) <= _SLOW
                moments = np.exp(-np.outer(w[slow], 2 * _GAUSS.nodes))
                total[slow] += _contract(shift[slow], moments, weighted[same])
                if not slow.all():
                    fast, shift = w[~slow, None], shift[~slow]
                    powers = np.cumprod(np.repeat(1 / fast, ORDER, axis=1), axis=1)
                    total[~slow] += _contract(shift, powers, ends[0, same])
                    total[~slow] -= _contract(shift * np.exp(-2 * fast), powers, ends[1, same])
        return total.reshape(len(z), *self._shape)

    def bound(self, real: float, radius: ArrayLike) -> Array:
        """A bound on the modulus where Re z >= ``real`` and |z| >= ``radius``, which may be an array.

        It is infinite where the part of the tail that was left out would matter.
        """
        radii, needed = np.maximum(np.asarray(radius, float), 1e-40), self._needed(real)
        if self._cut and needed[-1]:
            return np.full(radii.shape + self._shape, np.inf)
        r, orders = radii.reshape(-1, 1, 1), np.arange(_PARTS + 1.0)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            half = self._half[needed, None, None]
            weights = np.exp(-real * self._s[needed]) * self._weights[needed]
            # Each derivative's integral, with a margin since a rule is not exact for an absolute value.
            sizes = 1.05 * np.einsum("pk,pjkf->pjf", weights, self._derivatives[needed]) * half**-orders
            rims = np.exp(-real * np.array([self._left[needed], self._right[needed]]))[..., None, None]
            left, right = self._ends[:, needed, : _PARTS + 1] * half**-orders / half * rims
            joined = np.diff(np.flatnonzero(needed))[:, None, None] == 1
            steps = np.where(joined, np.abs(left[1:] - right[:-1]), np.abs(left[1:]) + np.abs(right[:-1]))
            jumps = steps.sum(axis=0) + np.abs(left[:1]).sum(axis=0) + np.abs(right[-1:]).sum(axis=0)
            # After j integrations by parts: the jumps of the lower derivatives, and the size of the j-th.
            of_jumps, of_rest = np.cumsum(jumps / r ** (orders + 1), axis=1), sizes.sum(axis=0) / r**orders
            by_parts = np.fmin.reduce(of_jumps[:, :-1] + of_rest[:, 1:], axis=1)
            # Beside a singularity only the panel's own mass is a useful bound.
            variation = sizes[:, 1] + np.abs(left[:, 0]) + np.abs(right[:, 0])
            by_panel = np.fmin(sizes[:, 0], variation / r).sum(axis=1)
        result = np.nan_to_num(np.fmin(by_parts, by_panel), nan=np.inf, posinf=np.inf)
        return result.reshape(radii.shape + self._shape)


class Transform(CurveTransform):
    """The integral of ``function(s) exp(-z s)`` over the span of ``edges``.

    Parameters
    ----------
    function
        Takes a flat array. Its jumps and integrable singularities need not be known.
    edges
        Rising points, among them the known breaks. The last may be infinite.
    reach
        How far an infinite tail is followed at most.

    Attributes
    ----------
    essential
        The real part to the left of which the integral diverges, judged from the tail.
    longest_lag
        The end of the span, or for an infinite one the point that has nine tenths of the weight before it.
    error
        Where the fit missed its tolerance, its error as a share of the integral of the function's size.
    """

    def __init__(self, function: Callable[[Array], Array], edges: ArrayLike, reach: float = 1e30) -> None:
        points, self.essential, cut = np.array(edges, float), -math.inf, False
        if endless := math.isinf(points[-1]):
            tail, self.essential, cut = _tail(function, points[-2], reach)
            points = np.append(points[:-1], tail)
        curve = _fitted(function, points, cut)
        super().__init__(curve, cut)
        bulk = self._right[np.argmax(np.cumsum(self._mass) >= 0.9 * self._mass.sum())]
        self.longest_lag, self.error = float(bulk if endless else points[-1]), curve.error
        if self.error > _DOUBTFUL:
            message = f"a kernel is too rough for its transform to be accurate beyond about {self.error:.0e}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def bound(self, real: float, radius: ArrayLike) -> Array:
        return super().bound(real, radius) if real >= self.essential else np.full(np.shape(radius), np.inf)


def _contract(shift: AnyArray, moments: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Sum ``shift[m, p] moments[m, j] coefficients[p, j, f]`` over p and j."""
    panels, terms, outputs = coefficients.shape
    summed = (shift @ coefficients.reshape(panels, -1)).reshape(-1, terms, outputs)
    return np.einsum("mj,mjf->mf", moments, summed)


@np.errstate(all="ignore")
def _fitted(function: Callable[[Array], Array], edges: Array, cut: bool) -> Curve:
    """The function's curve. A tail that is ``cut`` anyway is cut sooner if it oscillates too long."""
    most = _MOST_IN_TAIL if cut else _MOST_PANELS
    for rtol in _TOLERANCES:
        curve = thorough_fit(lambda s: function(s.ravel()).reshape(s.shape), edges, rtol, 0.0, most=most)
        if curve.complete:
            return curve
    if not cut:
        return curve
    rough = curve.edges[1:][curve.errors > 0]
    end = rough[min(most // 2, rough.size // 2)]
    return _fitted(function, np.append(edges[edges < end], end), cut) if end < edges[-1] else curve


def _tail(function: Callable[[Array], Array], start: float, reach: float) -> tuple[Array, float, bool]:
    """Edges that double in width, the tail's rate of growth, and whether it goes on beyond the last edge.

    `tails.tail_end` would stop too soon, since exp(-z s) magnifies a tail until it leaves the range of
    doubles. The samples that give the rate also show where that is.
    """
    offsets = 2.0 ** np.arange(-20, math.log2(reach), 1 / _PER_OCTAVE)
    offsets = offsets[offsets > 1e-6 * abs(start)]
    with np.errstate(all="ignore"):
        size = np.abs(function(start + offsets))
    (alive,) = np.nonzero((size > _TINY) & (size < 1 / _TINY))
    if not alive.size:
        return np.array([start + 1]), -math.inf, False
    last = alive[-1]
    stops = last + 1 < len(size) and size[last + 1] == 0 and size[last] > 1e-100  # a jump, not underflow
    size = np.nan_to_num(size[: last + 1], posinf=0.0)
    top = int(size.argmax())
    decays = size[last] < 1e-10 * size[top]
    rises = int(np.argmax(np.abs(size - size[0]) > 0.1 * size[top]))
    first = rises if decays and 0 < rises <= top else min(np.searchsorted(offsets, 1.0), last)
    edges = start + np.append(offsets[first:last:_PER_OCTAVE], offsets[last + 1 if stops else last])
    if stops:
        return edges, -math.inf, False
    envelope = np.maximum.accumulate(size[::-1])[::-1] if decays else np.maximum.accumulate(size)
    return edges, _growth_rate(offsets[: last + 1], envelope, offsets[top] if decays else 0.0), True


def _growth_rate(x: Array, envelope: Array, origin: float) -> float:
    """The limit of a logarithmic slope, from two stretches: zero if it fades, and infinite if it steepens."""
    marks = np.searchsorted(x, origin + (x[-1] - origin) * np.array([0.25, 0.5, 1 - 1e-9]))
    if not np.diff(marks).all():
        return -math.inf
    gains = np.diff(np.log(np.maximum(envelope[marks], _TINY)))
    earlier, rate = gains / np.diff(x[marks])
    if abs(gains[1]) < 30 or abs(rate) < 0.9 * abs(earlier):  # no likely power gains so much in an octave
        return 0.0
    return float(rate) if abs(rate) < 1.1 * abs(earlier) else math.copysign(math.inf, rate)
