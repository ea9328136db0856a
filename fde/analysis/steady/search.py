"""The search for all zeros of a few equations, by Newton's method from many starts."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fde.analysis.steady.newton import Stacked, converge, distinct
from fde.analysis.steady.problem import MOST_LISTED, IncompleteSearch
from fde.numerics.arrays import AnyArray, Array

_STARTS = 400  # of Newton's method in one round, for two unknowns
_ROUNDS = 8  # each starts from what the one before found
_MOST_IN_BOUNDS = 1000  # more than this are points of a continuum, which no further round would exhaust
_SAME_STATE = 1e-7  # Newton's method finds a double root to about this share
_ON_A_BOUND = 1e-9  # a state that misses a bound by this share of it is kept
_PROMISING = 20  # the states from which one round of exchanges starts


@dataclass
class Search:
    """The unknowns lie between ``low`` and ``high``, and are of order one to within a factor ``spread``.

    ``holds`` says which zeros are equilibria.
    """

    residual: Stacked
    jacobian: Stacked
    holds: Stacked
    low: Array
    high: Array
    spread: float

    def zeros(self) -> AnyArray:
        """Start from a scatter, and then from between and beside what was found, until nothing is new."""
        size, random = len(self.low), np.random.default_rng(0)
        most = _MOST_IN_BOUNDS if np.isfinite(self.high - self.low).all() else MOST_LISTED
        starts = _scatter(self.low, self.high, 9 + math.log10(self.spread), random)
        if size == 1:
            starts = np.concatenate([starts, self._brackets()])
        found = np.empty((0, size))
        for _ in range(_ROUNDS):
            before, found = len(found), self._with_more(found, starts)
            if len(found) == before:
                return found
            if len(found) > most:
                break
            starts = np.concatenate([_near(found, random), _faces(found[before:])])
        found = self._with_settled(found)
        message = "the search for equilibria was cut short, and may have missed some; give bounds"
        warnings.warn(message + " close around those that matter", IncompleteSearch, stacklevel=2)
        return found

    def _with_more(self, found: AnyArray, starts: AnyArray) -> AnyArray:
        ends, low, high = converge(self.residual, self.jacobian, starts), self.low, self.high
        inside = (ends >= low - _ON_A_BOUND * abs(low)) & (ends <= high + _ON_A_BOUND * abs(high))
        new = distinct(np.concatenate([found, ends[inside.all(axis=1)]]), _SAME_STATE)[len(found) :]
        return np.concatenate([found, new[self.holds(new) & ~self._vanishes(new)]]) if len(new) else found

    def _with_settled(self, found: AnyArray) -> AnyArray:
        """Head for the states that matter in a community: let absent species invade, and drop negative ones.

        That ends at those which nothing can invade, and only they can be stable.
        """
        if not len(found):
            return found
        large, tried = _large(found), np.zeros(0, int)
        found = self._with_more(found, large * np.array([[1.0], [10.0]]))  # everyone present
        for _ in range(3 * len(large)):
            with np.errstate(all="ignore"):
                invades = np.einsum("mii->mi", self.jacobian(found)) > 0
            wrong = (found < 0) | ((found == 0) & invades)
            faults = wrong.sum(axis=1)
            faults[tried] = 0
            best = np.argsort(faults)[np.count_nonzero(faults == 0) :][:_PROMISING]
            if not best.size:
                break
            tried, states = np.append(tried, best), found[best]
            at_once = np.where((states != 0) ^ wrong[best], large, 0)
            found = self._with_more(found, np.concatenate([at_once, _exchanged(states, wrong[best], large)]))
        return found

    def _vanishes(self, points: AnyArray) -> AnyArray:
        """Whether an equation holds there only because it has underflowed, as x exp(-x) does far out."""
        with np.errstate(all="ignore"):
            flat = np.abs(self.jacobian(points)).max(axis=2, initial=0) < 1e-200
            fades = np.zeros_like(flat)
            if flat.any():
                for shrink in np.geomspace(0.9, 1e-12 / self.spread, 100):
                    nearer = np.abs(self.residual(shrink * points))
                    fades |= (nearer > 0) & (nearer < 1e-100)
            return (flat & fades).any(axis=1) | ~np.isfinite(self.residual(points)).all(axis=1)

    def _brackets(self) -> AnyArray:
        """With one unknown, a fine scan shows every change of sign and every near miss."""
        low, high = self.low[0], self.high[0]
        count = 1500 + round(110 * math.log10(self.spread))
        powers = np.geomspace(1e-12 / self.spread, 1e15 * self.spread, count)
        scan: list[Any] = [-powers, powers, np.linspace(low, high, 2000) if math.isfinite(high - low) else []]
        x = np.unique(np.clip(np.concatenate(scan), low, high))[:, None]
        f = self.residual(x)[:, 0]
        (change,) = np.nonzero(np.sign(f[1:]) * np.sign(f[:-1]) < 0)
        (dip,) = np.nonzero((np.abs(f[1:-1]) < np.abs(f[:-2])) & (np.abs(f[1:-1]) < np.abs(f[2:])))
        return np.concatenate([(x[change] + x[change + 1]) / 2, x[dip], x[dip + 2]])


def _large(found: AnyArray) -> AnyArray:
    """A size of each unknown from which Newton's method is unlikely to fall to zero."""
    sizes = np.array([np.quantile(row[row > 0], 0.9) if row.any() else 1.0 for row in np.abs(found).T])
    return 3 * sizes


def _exchanged(states: AnyArray, chosen: AnyArray, large: AnyArray) -> AnyArray:
    """For each ``chosen`` entry, a start that has that unknown present if it was zero, and else zero."""
    rows, columns = np.nonzero(chosen)
    present = states[rows] != 0
    present[np.arange(rows.size), columns] ^= True
    return np.where(present, large, 0.0)


def _faces(states: AnyArray) -> AnyArray:
    """Starts with one unknown more, or one fewer, at zero. Among many unknowns a scatter has few such."""
    if states.shape[1] < 3 or states.all():
        return states[:0]
    return np.unique(_exchanged(states, np.ones(states.shape, bool), _large(states)), axis=0)[:_STARTS]


def _scatter(low: AnyArray, high: AnyArray, decades: float, random: np.random.Generator) -> AnyArray:
    """Starts of every size and sign, some with variables at zero, and spread evenly where bounded."""
    shape = (_STARTS * min(len(low), 4) // 2, len(low))
    spread = random.choice([0.3, 1.0, 3.0], (shape[0], 1))
    common = np.where(random.random((shape[0], 1)) < 0.5, 0, random.uniform(-decades, decades, (shape[0], 1)))
    x = 10 ** (common + spread * random.normal(size=shape))
    x *= np.where(random.random(shape) < random.choice([0, 0.5], (shape[0], 1)), -1, 1)
    x *= random.random(shape) >= random.choice([0, 0, 0.4], (shape[0], 1))
    x[0], x[1] = 0, 1
    with np.errstate(invalid="ignore"):
        even = low + (high - low) * random.random(shape)
        inside = np.where(np.isfinite(even), even, np.where(np.isfinite(low), low + abs(x), high - abs(x)))
    keep = (x >= low) & (x <= high) & ~(np.isfinite(even) & (np.arange(shape[0]) % 3 == 2)[:, None])
    return np.where(keep, x, inside)


def _near(found: AnyArray, random: np.random.Generator) -> AnyArray:
    """Starts on and beside the lines through pairs of known states."""
    count = min(_STARTS, 20 * found.size)
    first, second = found[random.integers(len(found), size=(2, count))]
    mixed = first + (second - first) * random.uniform(-0.5, 1.5, (count, 1))
    return mixed * (1 + random.normal(size=mixed.shape) * 10 ** random.uniform(-3, 0, (count, 1)))
