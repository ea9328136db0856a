"""Counting and locating the zeros of an analytic function in a rectangle, by the argument principle.

The method is that of Delves and Lyness, "A numerical method for locating the zeros of an analytic
function" (1967), with the phase followed step by step in place of a quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fde.numerics.arrays import ComplexArray

Logarithm = Callable[[ComplexArray], ComplexArray]
"""The logarithm, on any branch, of the function whose zeros are sought."""

_MOST_POINTS = 3_000_000
_CUTS = (0.4871, 0.5613, 0.3719, 0.6577)  # off centre, since zeros favour round numbers
_FIRST_STEPS = 8  # on each side of a rectangle
# Over one step the logarithm may change by this much, well short of the π at which a turn could be lost,
# and differ by this much from what its slopes foretell.
_MOST_CHANGE, _MOST_MISMATCH = 1.2, 0.2
_ROUNDING = 1e-13  # a step of this share of |z| has few digits left
_NEWTON_STEPS = 30
_NOISE = 1e-8  # Newton's steps that stop shrinking below this share of |z| follow the function's rounding
_SMALL_BOX = 0.05  # as a share of |z|: the zeros in a larger box are split apart, not tested for being one
_CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)
_HIGH_TERMS = slice(28, 36)  # of the Fourier series on that circle, which hold only rounding
_SAME_ZERO = 3e-8  # rounding parts a double zero by about this share of |z|, the root of the precision


class Unresolved(ArithmeticError):
    """The phase could not be followed: a zero lies on the path, or the function is not finite there."""


def _wrapped(change: ComplexArray) -> ComplexArray:
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi))


def _with_slope(log: Logarithm, z: ComplexArray, step: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The logarithm and its derivative."""
    values = log(np.concatenate([z, z + step]))
    here = values[: len(z)]
    if not np.isfinite(values).all():
        raise Unresolved
    return here, np.expm1(values[len(z) :] - here) / step


def follow(log: Logarithm, corners: list[complex], spacing: float) -> tuple[ComplexArray, ComplexArray]:
    """The midpoints of short steps along a polygon, and the change of the logarithm over each.

    A step is cut up until the logarithm changes little over it and the derivatives at both ends
    foretell as much. A zero near the path makes those derivatives large, so it cannot hide in a step.
    ``spacing`` is the longest step on the last side, where delays make the function oscillate most.
    """
    sides = list(pairwise(corners))
    counts = [_FIRST_STEPS] * len(sides)
    counts[-1] += int(abs(corners[-1] - corners[-2]) / spacing)
    if counts[-1] > _MOST_POINTS:
        raise Unresolved
    parts = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(sides, counts, strict=True)]
    z = np.concatenate([*parts, corners[-1:]]).astype(complex)
    value, slope = _with_slope(log, z, 1e-4 * np.minimum(np.abs(np.gradient(z)), spacing) + 0j)
    while True:
        step, change = np.diff(z), _wrapped(np.diff(value))
        foretold = np.maximum(np.abs(slope[1:]), np.abs(slope[:-1])) * np.abs(step)
        mismatch = np.abs(change - step * (slope[1:] + slope[:-1]) / 2)
        (rough,) = np.nonzero((foretold > _MOST_CHANGE) | (mismatch > _MOST_MISMATCH))
        if not rough.size:
            return z[:-1] + step / 2, change
        if len(z) > _MOST_POINTS or np.any(np.abs(step[rough]) <= _ROUNDING * np.abs(z[rough]) + 1e-100):
            raise Unresolved
        pieces = 4 if rough.size < 16 else 2  # a few points cost as much as one, so cut them finer
        at = np.repeat(rough, pieces - 1)
        new = z[at] + step[at] * np.tile(np.arange(1, pieces) / pieces, rough.size)
        nudge = np.maximum(1e-3 * np.minimum(np.abs(step[at]), spacing), 4e-15 * np.abs(new))
        new_value, new_slope = _with_slope(log, new, nudge + 0j)
        z = np.insert(z, at + 1, new)
        value, slope = np.insert(value, at + 1, new_value), np.insert(slope, at + 1, new_slope)


def newton(log: Logarithm, z: ComplexArray, reach: float, scale: float) -> ComplexArray:
    """Newton's method from each of ``z``; NaN where it fails or strays further than ``reach``.

    ``scale`` is the size of a typical zero, by which those near the origin are judged.
    """
    start, z = z, z.astype(complex)
    active, last = np.arange(len(z)), np.full(len(z), np.inf)
    for _ in range(_NEWTON_STEPS):
        if not active.size:
            break
        size = np.abs(z[active]) + scale
        h = np.minimum(1e-6 * scale + 1e-10 * size, 1e-3 * reach)
        here, ahead, behind = log(np.concatenate([z[active], z[active] + h, z[active] - h])).reshape(3, -1)
        with np.errstate(all="ignore"):
            step = 2 * h / (np.exp(ahead - here) - np.exp(behind - here))
        step[here.real == -np.inf] = 0
        z[active] -= step
        lost = ~(np.abs(z[active] - start[active]) <= reach)
        z[active[lost]] = np.nan
        moved = np.abs(step)
        done = (moved <= _ROUNDING * size) | ((moved <= _NOISE * size) & (moved >= last[active] / 2))
        last[active] = moved
        active = active[~(lost | done)]
    z[active] = np.nan
    return z


@dataclass(frozen=True)
class Box:
    """A rectangle, the number of zeros in it and roughly their sum.

    The function is real on the real axis, so a box either lies above that axis or is symmetric about it.
    """

    left: float
    right: float
    bottom: float
    top: float
    count: int
    total: complex

    @classmethod
    def around(
        cls, log: Logarithm, left: float, right: float, bottom: float, top: float, spacing: float
    ) -> "Box":
        """Count the zeros in a rectangle."""
        low = max(bottom, 0.0)
        corners = [complex(right, low), complex(right, top), complex(left, top), complex(left, low)]
        z, change = follow(log, corners if bottom < 0 else [corners[-1], *corners], spacing)
        turns, total = change.sum() / (2j * np.pi), (z * change).sum() / (2j * np.pi)
        if bottom < 0:
            turns, total = 2 * turns, 2 * total.real
        if round(turns.real) < 0:
            raise Unresolved
        return cls(left, right, bottom, top, round(turns.real), complex(total))

    @property
    def size(self) -> float:
        return max(self.right - self.left, self.top - self.bottom)

    def holds(self, z: complex) -> bool:
        return self.left <= z.real <= self.right and self.bottom <= z.imag <= self.top

    def split(self, log: Logarithm, spacing: float, upright: bool) -> list["Box"]:
        """The parts that hold zeros, after an upright or a level cut. Mirror images are left out."""
        left, right, bottom, top = self.left, self.right, self.bottom, self.top
        for cut in _CUTS:
            x, y = left + cut * (right - left), max(bottom, 0) + cut * (top - max(bottom, 0))
            if upright:
                first, second = (x, right, bottom, top), (left, x, bottom, top)
            else:
                first, second = (left, right, -y if bottom < 0 else bottom, y), (left, right, y, top)
            try:
                parts = [Box.around(log, *edges, spacing) for edges in (first, second)]
            except Unresolved:
                continue
            copies = 2 if bottom < 0 and not upright else 1  # the upper part has a mirror image
            if parts[0].count + copies * parts[1].count == self.count:
                return [part for part in parts if part.count]
            spacing /= 2
        raise Unresolved

    def zeros(self, log: Logarithm, scale: float) -> list[complex] | None:
        """The zeros, if there is just one or they coincide. Otherwise the box must be split."""
        centre = self.total / self.count
        if self.count == 1:
            z = complex(newton(log, np.array([centre]), self.size, scale)[0])
            found = z if self.holds(z) else None
        elif self.size <= _SMALL_BOX * (abs(centre) + scale):
            found = self._multiple_zero(log, centre, scale)
        else:
            found = None
        if found is None:
            return None
        return [complex(found.real) if self.bottom < 0 else found] * self.count

    def _multiple_zero(self, log: Logarithm, centre: complex, scale: float) -> complex | None:
        """Where the zeros coincide, from moments on a circle wide enough for rounding not to matter."""
        radius = self.size
        values = log((centre + radius * _CIRCLE).astype(complex)) - self.count * np.log(_CIRCLE)
        if not (self.holds(centre) and np.isfinite(values).all()):
            return None
        change = _wrapped(np.roll(values, -1) - values)
        series = np.fft.ifft(np.cumsum(change) - change)  # term k is -sum(((zero - centre)/radius)**k)/k
        noise = np.abs(series[_HIGH_TERMS]).max()
        if abs(change.sum()) > 1 or noise > _NOISE:  # another zero lies in the circle, or near it
            return None
        mean = -series[1] / self.count
        powers = np.arange(2, self.count + 2)
        spread = np.abs(powers * series[powers] + self.count * mean**powers).max()
        if spread > max(100 * noise, (_SAME_ZERO * (abs(centre) + scale) / radius) ** 2):
            return None
        return complex(centre + radius * mean)
