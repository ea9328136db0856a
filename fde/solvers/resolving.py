"""Samples of some functions along a step, close enough that none changes its sign twice between two."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev

from fde.numerics.arrays import Array

Sample = tuple[float, list[float]]  # a time, and each function's value

# Chebyshev's points, a little uneven lest a period fit them.
_SHARES = np.array([0.0, 0.071, 0.243, 0.493, 0.757, 0.936, 1.0])
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, _SHARES.size - 1))
_CLEAR = 0.02  # a misfit below this share of the distance from zero hides no crossing
_RESOLVED = 2e-3  # nor does one below this share of the change, but at a turning point
_GRAZING = 4  # a turning point within so many misfits of zero has to be resolved better
_FLAT_CELLS = 200  # in a run: a function that does not change shows nothing of where it will
_FINEST_OF_RUN, _FINEST_OF_STEP = 1e-5, 1 / 16  # a cell that is shorter than both shares holds a jump
_MOST_CELLS = 100_000  # in one step


class Resolver:
    """Cuts steps into cells on which a polynomial follows each function.

    ``values(t)`` are the functions, and ``noise(t)`` the rounding in them. ``complete`` turns False if
    they could not be followed.
    """

    def __init__(
        self, values: Callable[[float], list[float]], noise: Callable[[float], Array], span: float
    ) -> None:
        self._values, self._noise, self._span = values, noise, span
        self._length, self.complete = math.inf, True

    def along(self, first: Sample, end: float) -> Iterator[Sample]:
        """The samples after the first, up to ``end``."""
        start = first[0]
        finest = min(_FINEST_OF_RUN * self._span, _FINEST_OF_STEP * (end - start))
        finest, noise, cells = max(finest, 1e3 * math.ulp(end)), None, 0
        while first[0] < end:
            a, cells = first[0], cells + 1
            self.complete &= cells < _MOST_CELLS
            b = end if cells >= _MOST_CELLS else min(a + max(self._length, finest), end)
            times = [*(a + (b - a) * _SHARES[1:-1]).tolist(), b]
            samples = [(t, self._values(t)) for t in times]
            values = np.array([first[1], *(row for _, row in samples)])
            turns = self._turns(values, b - a, noise)
            if turns is None and noise is None:
                turns = self._turns(values, b - a, noise := self._noise(b))
            if turns is None and b - a > 1.5 * finest and cells < _MOST_CELLS:
                self._length = (b - a) / 2
                continue
            self._length = max(self._length if b == end else 0, 1.5 * (b - a))
            if turns:
                samples = sorted(samples + [(t := a + (b - a) * u, self._values(t)) for u in turns])
            yield from samples
            first = samples[-1]

    def _turns(self, values: Array, length: float, noise: Array | None) -> list[float] | None:
        """The shares of a cell at which functions turn near zero; None if the cell is too long to tell."""
        turns: list[float] = []
        columns = zip(values.T.tolist(), (_TO_SERIES @ values).T.tolist(), strict=True)
        for i, (column, series) in enumerate(columns):
            low, high = min(column), max(column)
            if low == high and length > self._span / _FLAT_CELLS:
                return None
            misfit = abs(series[-1]) + abs(series[-2])
            clear = abs(series[0]) - sum(map(abs, series[1:]))
            if low == high or not math.isfinite(misfit) or (noise is not None and high - low <= noise[i]):
                continue
            if misfit <= _CLEAR * min(clear, high - low):
                continue
            rounding = 0.0 if noise is None else noise[i]
            if misfit > _RESOLVED * (high - low) + rounding:
                return None
            if abs(series[1]) > sum(k * k * abs(c) for k, c in enumerate(series) if k > 1):  # monotone
                continue
            for u in chebyshev.chebroots(chebyshev.chebder(series)):
                if u.imag == 0 and -1 < u.real < 1:
                    if abs(chebyshev.chebval(u.real, series)) < _GRAZING * (misfit - rounding):
                        return None
                    turns.append((u.real + 1) / 2)
        return turns
