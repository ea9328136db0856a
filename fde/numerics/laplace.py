"""Laplace transforms of piecewise smooth functions, at a cost that does not grow with the frequency."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning
from fde.numerics.arrays import AnyArray

_TERMS = 16
_SLOW = 12.0  # up to this |z| h the Gauss rule is exact to rounding, and beyond it the sum by parts is
_MOST_PANELS = 3000
_TINY = 1e-250
_PARTS = 6  # the most integrations by parts in a bound
_NODES, _WEIGHTS = legendre.leggauss(24)
_POINTS = np.array([-1 + 1e-9, *_NODES, 1 - 1e-9])
_FIT = (legendre.legvander(_NODES, _TERMS - 1) * _WEIGHTS[:, None] * (np.arange(_TERMS) + 0.5)).T
_AT_POINTS = legendre.legvander(_POINTS, _TERMS - 1)
_DERIVATIVES = [legendre.legder(np.eye(_TERMS), j) for j in range(_TERMS)]
_AT_ENDS = np.array([legendre.legval([-1, 1], d).T for d in _DERIVATIVES])  # [derivative, end, term]
_AT_NODES = np.array([legendre.legval(_NODES, d).T for d in _DERIVATIVES[: _PARTS + 1]])


class Transform:
    """The integral of ``function(s) exp(-z s)`` over the span of ``edges``.

    The function is fitted by polynomials on panels, and those are transformed exactly (Filon's method).

    Parameters
    ----------
    function
        Takes k points and returns shape (k, ...). Jumps and integrable singularities are found by bisection.
    edges
        Rising points, among them the known breaks. The last may be infinite.
    reach
        How far an infinite tail is followed at most.

    Attributes
    ----------
    essential
        The real part to the left of which the integral diverges, judged from the tail.
    memory
        The end of the span, or for an infinite one the point that has nine tenths of the weight before it.
    """

    def __init__(
        self, function: Callable[[AnyArray], AnyArray], edges: Sequence[float] | AnyArray, reach: float = 1e30
    ) -> None:
        points, self.essential, self._cut = np.array(edges, float), -math.inf, False
        if math.isinf(points[-1]):
            tail, self.essential, self._cut = _tail(function, points[-2], reach)
            points = np.concatenate([points[:-1], tail])
        self._start, self._half, values, end = _panels(function, points, self._cut)
        self._shape = values.shape[2:]
        values = values.reshape(*values.shape[:2], -1)
        self._s = self._start[:, None] + self._half[:, None] * (_POINTS + 1)
        coefficients = _FIT @ values[:, 1:-1]
        self._derivatives = np.abs(_AT_NODES @ coefficients[:, None])
        self._weighted = values[:, 1:-1] * (self._half[:, None] * _WEIGHTS)[..., None]
        self._ends = np.einsum("jek,pkf->epjf", _AT_ENDS, coefficients) * self._half[:, None, None]
        mass = np.abs(self._weighted).sum(axis=(1, 2))
        with np.errstate(divide="ignore"):
            self._log_mass = np.log(mass)
        bulk = self._s[np.argmax(np.cumsum(mass) >= 0.9 * mass.sum()), -1]
        self.memory = float(bulk if math.isinf(edges[-1]) else end)

    def _needed(self, real: float) -> AnyArray:
        """Which panels add more than rounding error."""
        weight = self._log_mass - real * self._s[:, 0 if real > 0 else -1]
        return weight > (self._log_mass - real * self._s[:, -1 if real > 0 else 0]).max() - 42

    def __call__(self, z: ArrayLike) -> AnyArray:
        """The transform at m points, with shape (m, ...)."""
        z = np.asarray(z, complex)
        needed = self._needed(z.real.min()) | self._needed(z.real.max())
        start, half = self._start[needed], self._half[needed]
        weighted, ends = self._weighted[needed], self._ends[:, needed]
        total = np.zeros((len(z), weighted.shape[-1]), complex)
        widths = np.round(np.log2(half), 13)
        with np.errstate(all="ignore"):
            for width in np.unique(widths):  # panels of one width share their moments
                same = widths == width
                w, shift = z * half[same][0], np.exp(-np.outer(z, start[same]))
                slow = np.abs(w) <= _SLOW
                moments = np.exp(-np.outer(w[slow], _NODES + 1))
                total[slow] += _contract(shift[slow], moments, weighted[same])
                if not slow.all():
                    fast, shift = w[~slow, None], shift[~slow]
                    powers = np.cumprod(np.repeat(1 / fast, _TERMS, axis=1), axis=1)
                    total[~slow] += _contract(shift, powers, ends[0, same])
                    total[~slow] -= _contract(shift * np.exp(-2 * fast), powers, ends[1, same])
        return total.reshape(len(z), *self._shape)

    def bound(self, real: float, radius: ArrayLike) -> AnyArray:
        """A bound on the modulus where Re z >= ``real`` and |z| >= ``radius``, which may be an array.

        It is infinite where the part of the tail that was left out would matter.
        """
        radii = np.maximum(np.asarray(radius, float), 1e-40)
        needed = self._needed(real)
        if real < self.essential or (self._cut and needed[-1]):
            return np.full(radii.shape + self._shape, np.inf)
        r, orders = radii.reshape(-1, 1, 1), np.arange(_PARTS + 1)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            half, start = self._half[needed], self._start[needed]
            weight = np.exp(-real * self._s[needed, 1:-1]) * half[:, None] * _WEIGHTS
            rims = np.exp(-real * np.array([start, start + 2 * half]))[..., None, None]
            units = half[:, None, None] ** -orders.astype(float)
            sizes = 1.05 * np.einsum("pk,pjkf->pjf", weight, self._derivatives[needed]) * units
            left, right = self._ends[:, needed, : _PARTS + 1] * units / half[:, None, None] * rims
            joined = np.diff(np.nonzero(needed)[0])[:, None, None] == 1
            steps = np.where(joined, np.abs(left[1:] - right[:-1]), np.abs(left[1:]) + np.abs(right[:-1]))
            jumps = steps.sum(axis=0) + np.abs(left[:1]).sum(axis=0) + np.abs(right[-1:]).sum(axis=0)
            # After j integrations by parts: the jumps of the lower derivatives, and the size of the j-th.
            by_parts = (
                np.cumsum(jumps / r ** (orders + 1), axis=1)[:, :-1] + (sizes.sum(axis=0) / r**orders)[:, 1:]
            )
            # Beside a singularity only the panel's own mass is a useful bound.
            variation = sizes[:, 1] + np.abs(left[:, 0]) + np.abs(right[:, 0])
            result = np.fmin(
                np.fmin(sizes[:, 0], variation / r).sum(axis=1), np.fmin.reduce(by_parts, axis=1)
            )
        return np.nan_to_num(result, nan=np.inf, posinf=np.inf).reshape(radii.shape + self._shape)


def _contract(shift: AnyArray, moments: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Sum ``shift[m, p] moments[m, j] coefficients[p, j, f]`` over p and j."""
    panels, terms, outputs = coefficients.shape
    summed = (shift @ coefficients.reshape(panels, -1)).reshape(-1, terms, outputs)
    return np.einsum("mj,mjf->mf", moments, summed)


def _tail(
    function: Callable[[AnyArray], AnyArray], start: float, reach: float
) -> tuple[AnyArray, float, bool]:
    """Edges that double in width, the tail's rate of growth, and whether it goes on beyond the last edge."""
    per_octave = 16
    offsets = 2.0 ** np.arange(-20, math.log2(reach), 1 / per_octave)
    offsets = offsets[offsets > 1e-6 * abs(start)]
    with np.errstate(all="ignore"):
        size = np.abs(function(start + offsets)).reshape(len(offsets), -1).max(axis=1)
    (alive,) = np.nonzero((size > _TINY) & (size < 1 / _TINY))
    if not alive.size:
        return np.array([start + 1]), -math.inf, False
    last = alive[-1]
    stops = last + 1 < len(size) and size[last + 1] == 0 and size[last] > 1e-100
    size, top = np.nan_to_num(size[: last + 1], posinf=0.0), int(np.nanargmax(size[: last + 1]))
    flat = int(np.argmax(np.abs(size - size[0]) > 0.1 * size[top]))
    decays = size[last] < 1e-10 * size[top]
    first = flat if decays and 0 < flat <= top else min(np.searchsorted(offsets, 1.0), last)
    edges = start + np.append(offsets[first:last:per_octave], offsets[last + stops])
    if stops:
        return edges, -math.inf, False
    if decays:
        origin, size = offsets[top], np.maximum.accumulate(size[::-1])[::-1]
    else:
        origin, size = 0.0, np.maximum.accumulate(size)
    marks = np.searchsorted(offsets, origin + (offsets[last] - origin) * np.array([0.25, 0.5, 1 - 1e-9]))
    if not np.diff(marks).all():
        return edges, -math.inf, True
    gains = np.diff(np.log(np.maximum(size[marks], _TINY)))
    earlier, rate = gains / np.diff(offsets[marks])
    if abs(gains[1]) < 30 or abs(rate) < 0.9 * abs(earlier):
        return edges, 0.0, True
    return edges, float(rate) if abs(rate) < 1.1 * abs(earlier) else math.copysign(math.inf, rate), True


def _panels(
    function: Callable[[AnyArray], AnyArray], edges: AnyArray, cut: bool
) -> tuple[AnyArray, AnyArray, AnyArray, float]:
    """Bisect until polynomials fit. Return the panels' starts, half-widths and samples, and the last end."""
    start, half, before = edges[:-1], np.diff(edges) / 2, np.full(len(edges) - 1, np.inf)
    kept: list[tuple[AnyArray, AnyArray, AnyArray]] = []
    end, mass = edges[-1], 0.0
    while start.size:
        s = start[:, None] + half[:, None] * (_POINTS + 1)
        with np.errstate(all="ignore"):
            samples = np.asarray(function(s.ravel()), float)
            samples = samples.reshape(*s.shape, *samples.shape[1:])
            values = samples.reshape(*s.shape, -1)
            rim = values[:, [0, -1]]
            values[:, [0, -1]] = np.where(np.isfinite(rim), rim, values[:, [1, -2]])
            errors = np.abs(_AT_POINTS @ (_FIT @ values[:, 1:-1]) - values)
            errors[:, [0, -1]] *= 1e-7  # the rims only betray jumps; a formula may lose digits there
            error = errors.max(axis=(1, 2))
            size = np.abs(values[:, 1:-1]).max(axis=(1, 2))
            relative = error / (size + _TINY)
        mass = mass or float(np.median(size * half)) if cut else mass or float(np.sum(size * half))
        good = ~(relative > 2e-12) | ((relative < 1e-8) & (relative > before / 1.5))  # fitted, or noise
        small = (half < 1e-6 * (edges[1] - edges[0])) & (size * half < 1e-15 * mass)
        good |= small | (half < 1e-14 * np.abs(start)) | (half < 1e-100)
        if len(start) - good.sum() > _MOST_PANELS / 8 and cut:  # an oscillating tail: follow less of it
            end = np.sort(start[~good])[_MOST_PANELS // 8]
        elif len(start) - good.sum() > _MOST_PANELS + len(edges):
            message = "a kernel is too rough for its transform to be accurate"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            good[:] = True
        kept.append((start[good], half[good], values.reshape(samples.shape)[good]))
        again = ~good & (start < end)
        start = np.concatenate([start[again], start[again] + half[again]])
        half, before = np.tile(half[again] / 2, 2), np.tile(relative[again], 2)
    start, half, samples = (np.concatenate(part) for part in zip(*kept, strict=True))
    order = np.argsort(start)[: np.count_nonzero(start < end)]
    return start[order], half[order], samples[order], end
