"""Counting and locating the zeros of an analytic function in a rectangle, by the argument principle."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
Logarithm = Callable[[Complex], Complex]
"""The logarithm, on any branch, of the function whose zeros are sought."""

_MOST_POINTS = 3_000_000
_CUTS = (0.4871, 0.5613, 0.3719, 0.6577)  # off centre, since zeros favour round numbers


class Unresolved(ArithmeticError):
    """The phase could not be followed: a zero lies on the path, or the function is not finite there."""


def _wrapped(change: Complex) -> Complex:
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi))


def _with_slope(log: Logarithm, z: Complex, step: Complex) -> tuple[Complex, Complex]:
    """The logarithm and its derivative."""
    values = log(np.concatenate([z, z + step]))
    here = values[: len(z)]
    if not np.isfinite(values).all():
        raise Unresolved
    return here, np.expm1(values[len(z) :] - here) / step


def follow(log: Logarithm, corners: list[complex], spacing: float) -> tuple[Complex, Complex]:
    """The midpoints of short steps along a polygon, and the change of the logarithm over each.

    A step is cut up until the logarithm changes little over it and the derivatives at both ends
    foretell as much. A zero near the path makes those derivatives large, so it cannot hide in a step.
    ``spacing`` is the longest step on the last side, where delays make the function oscillate most.
    """
    sides = list(pairwise(corners))
    counts = [8] * (len(sides) - 1) + [8 + int(abs(corners[-1] - corners[-2]) / spacing)]
    if counts[-1] > _MOST_POINTS:
        raise Unresolved
    parts = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(sides, counts, strict=True)]
    z = np.concatenate([*parts, corners[-1:]]).astype(complex)
    value, slope = _with_slope(log, z, 1e-4 * np.minimum(np.abs(np.gradient(z)), spacing) + 0j)
    while True:
        step, change = np.diff(z), _wrapped(np.diff(value))
        foretold = np.maximum(np.abs(slope[1:]), np.abs(slope[:-1])) * np.abs(step)
        mismatch = np.abs(change - step * (slope[1:] + slope[:-1]) / 2)
        (rough,) = np.nonzero((foretold > 1.2) | (mismatch > 0.2))
        if not rough.size:
            return z[:-1] + step / 2, change
        if len(z) > _MOST_POINTS or np.any(np.abs(step[rough]) <= 1e-13 * np.abs(z[rough]) + 1e-100):
            raise Unresolved
        pieces = 4 if rough.size < 16 else 2
        at = np.repeat(rough, pieces - 1)
        new = z[at] + step[at] * np.tile(np.arange(1, pieces) / pieces, rough.size)
        nudge = np.maximum(1e-3 * np.minimum(np.abs(step[at]), spacing), 4e-15 * np.abs(new))
        new_value, new_slope = _with_slope(log, new, nudge + 0j)
        z = np.insert(z, at + 1, new)
        value, slope = np.insert(value, at + 1, new_value), np.insert(slope, at + 1, new_slope)


def newton(log: Logarithm, z: Complex, reach: float, scale: float, multiplicity: int = 1) -> Complex:
    """Newton's method from each of ``z``; NaN where it fails or strays further than ``reach``."""
    start, z = z, z.astype(complex)
    active, last = np.arange(len(z)), np.full(len(z), np.inf)
    for _ in range(30):
        if not active.size:
            break
        size = np.abs(z[active]) + scale
        h = np.minimum(1e-6 * scale + 1e-10 * size, 1e-3 * reach)
        here, ahead, behind = log(np.concatenate([z[active], z[active] + h, z[active] - h])).reshape(3, -1)
        with np.errstate(all="ignore"):
            step = multiplicity * 2 * h / (np.exp(ahead - here) - np.exp(behind - here))
        step[here.real == -np.inf] = 0
        z[active] -= step
        lost = ~(np.abs(z[active] - start[active]) <= reach)
        z[active[lost]] = np.nan
        moved = np.abs(step)
        done = (moved <= 1e-13 * size) | ((moved <= 1e-8 * size) & (moved >= last[active] / 2))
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
            if parts[0].count + parts[1].count * (2 if bottom < 0 and not upright else 1) == self.count:
                return [part for part in parts if part.count]
            spacing /= 2
        raise Unresolved

    def zeros(self, log: Logarithm, scale: float) -> list[complex] | None:
        """The zeros, if there is just one or they coincide. Otherwise the box must be split."""
        centre = np.array([self.total / self.count])
        if self.count > 1 and self.size > 0.05 * (abs(centre[0]) + scale):
            return None
        if self.count > 1:
            return self._cluster(log, complex(centre[0]), scale)
        z = complex(newton(log, centre, self.size, scale)[0])
        return [complex(z.real) if self.bottom < 0 else z] if self.holds(z) else None

    def _cluster(self, log: Logarithm, centre: complex, scale: float) -> list[complex] | None:
        """A multiple zero, from moments on a circle wide enough for rounding not to matter."""
        radius, turn = self.size, np.exp(2j * np.pi * np.arange(64) / 64)
        values = log((centre + radius * turn).astype(complex)) - self.count * np.log(turn)
        if not (self.holds(centre) and np.isfinite(values).all()):
            return None
        change = _wrapped(np.roll(values, -1) - values)
        series = np.fft.ifft(np.cumsum(change) - change)  # term k is -sum(((zero - centre)/radius)**k)/k
        if abs(change.sum()) > 1 or np.abs(series[28:36]).max() > 1e-8:
            return None
        mean = -series[1] / self.count
        powers = np.arange(2, self.count + 2)
        spread = np.abs(powers * series[powers] + self.count * mean**powers).max()
        if spread > max(100 * np.abs(series[28:36]).max(), (3e-8 * (abs(centre) + scale) / radius) ** 2):
            return None
        z = complex(centre + radius * mean)
        return [complex(z.real) if self.bottom < 0 else z] * self.count
