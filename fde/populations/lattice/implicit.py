"""The equations of a step, for the births, totals and hazards that act within it."""

from collections import deque
from collections.abc import Callable

import numpy as np

from fde.numerics.arrays import Array

_MOST_TRIALS, _RESTART = 80, 20  # in one step; and between fresh starts from the nearest one
_MOST_SECANTS = 24  # that are carried over to the next step
_NEARLY = 0.02  # the largest miss that a step without an exact solution may have
_PREDICTORS = [[1.0], [-1.0, 2.0], [1.0, -3.0, 3.0], [-1.0, 4.0, -6.0, 4.0]]  # polynomials through the last


class FixedPoint:
    """Broyden's second method (1965), which carries its Jacobian and its solutions over from step to step.

    The unknowns are a list of arrays. The first holds unrelated numbers; each other is a function of age,
    whose length may change. A rate that jumps with a total can leave a step without an exact solution:
    the nearest is then taken, and its miss is added to ``slack``.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.slack = tolerance, 0.0
        self._past: deque[Array] = deque(maxlen=len(_PREDICTORS))
        self._sizes: list[int] = []
        self._rank = 0

    def solve(self, implied: Callable[[list[Array]], list[Array]], state: list[Array]) -> list[Array] | None:
        """The arrays that ``implied`` returns unchanged, for which it was last called; or None."""
        if not self._sizes:
            state = [state[0], *implied(state)[1:]]
        self._resize([x.size for x in state])
        if self._past:
            last = self._past[-1]
            x = _keeping_sign(np.dot(_PREDICTORS[len(self._past) - 1], self._past), last, last)
        else:
            x = np.concatenate(state)
        if self._rank > _MOST_SECANTS:
            self._rank = 0
        best, nearest, scale, before = np.inf, x, x, None
        for attempt in range(_MOST_TRIALS):
            state = implied(self._split(x))
            y = np.concatenate(state)
            size = np.maximum(np.abs(x), np.abs(y)) + 1e-300
            for part in self._split(size)[1:]:
                part[:] = part.max()
            miss = np.max(np.abs(y - x) / size, initial=0)
            if miss <= self.tolerance:
                self._past.append(y)
                return state
            if miss < best:
                best, nearest = miss, x
            if not np.isfinite(miss) or (attempt + 1) % _RESTART == 0:
                if not np.isfinite(miss) and before is None and attempt:
                    break
                x, before, self._rank = nearest, None, 0
                if attempt + 1 in (_RESTART, 2 * _RESTART) and len(state) > 1:
                    x = self._drift(implied, x)
                continue
            if before is not None and miss > 0.1 and np.abs(np.log(size / scale)).max() > 2:
                before, self._rank = None, 0  # the secants were learnt at another scale
            if before is None:
                scale = size
            residual = (y - x) / scale
            if before is not None:
                self._learn((x - before[0]) / scale, residual - before[1])
            before = x, residual
            x = _keeping_sign(x + self._correction(residual) * scale, x, y)
        if not best < _NEARLY:
            return None
        self.slack += best
        self._past.clear()
        return implied(self._split(nearest))

    def _drift(self, implied: Callable[[list[Array]], list[Array]], x: Array) -> Array:
        """Follow plain iteration in ever longer strides, until it has turned back a few times.

        When pairing is fast and the sexes are nearly balanced, the hazards creep towards a distant
        solution, and secants point away from it.
        """
        stride, turns, last = 1.0, 0, np.zeros_like(x)
        for _ in range(40):
            for _ in range(3):
                earlier, x = x, np.concatenate(implied(self._split(x)))
            trend = np.nan_to_num(np.log(x / earlier), posinf=0, neginf=0)
            trend[: self._sizes[0]] = 0
            turned = trend @ last < 0
            turns, last, speed = turns + turned, trend, np.abs(trend).max()
            if turns > 3 or speed < self.tolerance:
                break
            stride = min(stride * (0.25 if turned else 1.5 if turns else 4), 1 / speed)
            x = x * np.exp(stride * trend)
        return x

    def _resize(self, sizes: list[int]) -> None:
        if sizes != self._sizes:
            past = [np.concatenate(lengthened(self._split(x), sizes)) for x in self._past]
            self._past = deque(past, len(_PREDICTORS))
            self._sizes, self._rank, self._ends = sizes, 0, np.cumsum([0, *sizes]).tolist()
            self._left, self._right = np.empty((2, _MOST_SECANTS + _RESTART + 1, sum(sizes)))

    def _split(self, x: Array) -> list[Array]:
        return [x[i:j] for i, j in zip(self._ends, self._ends[1:], strict=False)]

    def _correction(self, residual: Array) -> Array:
        return residual + (self._right[: self._rank] @ residual) @ self._left[: self._rank]

    def _learn(self, move: Array, change: Array) -> None:
        norm = change @ change
        if norm > 1e-28:
            self._left[self._rank], self._right[self._rank] = -move - self._correction(change), change / norm
            self._rank += 1


def lengthened(arrays: list[Array], sizes: list[int]) -> list[Array]:
    """The arrays, with their last values repeated up to the sizes."""
    return [
        x if x.size == n else x.take(np.arange(n), mode="clip") for x, n in zip(arrays, sizes, strict=True)
    ]


def _keeping_sign(trial: Array, x: Array, y: Array) -> Array:
    """Keep a trial from passing through zero where neither the last one nor its result is negative."""
    least = np.minimum(x, y)
    return np.where(least >= 0, np.maximum(trial, 0.01 * least), trial)
