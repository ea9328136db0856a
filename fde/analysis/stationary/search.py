"""The search for every equilibrium of a population.

With the totals P held fixed the model is linear: births b give the births K b + g and the totals T b + h.
An equilibrium reproduces both. Each set of lineages that may be present is searched by itself: by a scan
where one total is left, and otherwise by Newton's method from the sizes that scans suggest.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq, nnls, root
from scipy.sparse.csgraph import connected_components, shortest_path

from fde.analysis.stationary.rates import ENDLESS, TINY
from fde.analysis.steady.problem import IncompleteSearch
from fde.numerics.arrays import Array, Index, Mask
from fde.numerics.mesh import middles

Response = Callable[[Array], Array]
"""From the totals to the matrix [[K, g], [T, h]]."""

_MOST_SETS = 256  # all the sets of eight species
_MOST_STARTS = 81  # three levels for each of four totals
_MOST_SAMPLES, _MOST_HALVINGS = 600, 24  # of one scan; the halvings bring its samples within _CLOSEST
_CLOSEST = 1e-6  # the relative distance at which two equilibria are one
_SOLVED = 1e-5  # a relative residual that is small enough for Newton's method to finish
_LEVEL = 1e-11  # a test that changes by less than this is level, to within the cohorts' error


def growth_factor(matrix: Array) -> float:
    """The dominant eigenvalue of a next-generation matrix."""
    if not np.isfinite(matrix).all():
        return float(np.abs(matrix).max())
    return float(np.linalg.eigvals(matrix).real.max())


def _lineages(pattern: Mask) -> tuple[list[Index], Mask]:
    """The sets of newborn that descend from each other, and whether each kind (row) descends from each."""
    count, labels = connected_components(pattern, connection="strong")
    sets = [np.flatnonzero(labels == k) for k in range(count)]
    return [some for some in sets if pattern[np.ix_(some, some)].any()], np.isfinite(shortest_path(pattern))


def _scan(function: Callable[[float], float], x: Array) -> tuple[list[float], list[float]]:
    """A function's zeros, and its nearest miss. Samples are added where a pair of zeros could hide."""
    f = np.array([function(p) for p in x])
    for _ in range(_MOST_HALVINGS):
        doubt = _may_hide_zeros(x, f)
        new = middles(x)[np.append(doubt, False) | np.append(False, doubt)]
        if not new.size or len(x) > _MOST_SAMPLES:
            break
        x, f = np.append(x, new), np.append(f, [function(p) for p in new])
        x, f = np.sort(x), f[np.argsort(x)]
    changes = np.flatnonzero((f[1:] * f[:-1] <= 0) & (np.abs(np.diff(f)) > _LEVEL))
    zeros = [brentq(function, x[i], x[i + 1], xtol=TINY, rtol=1e-10, disp=False) for i in changes]
    return zeros, [x[np.nanargmin(np.abs(f))]] if np.isfinite(f).any() else []


def _may_hide_zeros(x: Array, f: Array) -> Mask:
    """For each three samples in a row, whether they bend much, for their distance from zero."""
    left, middle, right = f[:-2], f[1:-1], f[2:]
    sizes, width = np.abs([left, middle, right]), x[2:] - x[:-2]
    bend = np.abs(middle - left - (right - left) * (x[1:-1] - x[:-2]) / width)
    turns_back = (sizes[1] < sizes[0]) & (sizes[1] <= sizes[2]) & (left * middle > 0) & (right * middle > 0)
    may_touch = (width > 0.05 * np.abs(x[1:-1])) | (16 * bend > sizes[1])
    curved = (bend > 0.1 * sizes.max(axis=0)) & (sizes.min(axis=0) < 2)
    return (
        np.where(turns_back, may_touch, curved) & (bend > 100 * _LEVEL) & (width > _CLOSEST * np.abs(x[1:-1]))
    )


class Search:
    """``limits`` bounds each total, ``signed`` says which can be negative, and ``sizes`` are scanned."""

    def __init__(self, response: Response, born: int, limits: Array, signed: Mask, sizes: Array) -> None:
        self.response, self.born, self.limits, self.signed = response, born, limits, signed
        self.sizes = sizes
        probes = [np.nan_to_num(response(np.full(len(limits), size))) for size in sizes[::-5]]
        self.pattern = np.any(probes, axis=0)
        self.families, self.descends = _lineages(self.pattern[:born, :born])
        self.fed = np.asarray(self.descends[:, self.pattern[:born, -1]].any(axis=1))  # by migration

    def points(self) -> Iterator[Array]:
        """The births, then the totals, at each equilibrium."""
        seen: set[bytes] = set()
        sizes = range(len(self.families) + 1)
        order = sorted(sizes, key=lambda k: min(k, len(self.families) - k))
        for chosen in itertools.chain.from_iterable(itertools.combinations(self.families, k) for k in order):
            present = self.fed | self.descends[:, [family[0] for family in chosen]].any(axis=1)
            if present.tobytes() in seen:
                continue
            if len(seen) == _MOST_SETS:
                message = f"only {_MOST_SETS} sets of species were searched: the smallest and the largest"
                warnings.warn(message, IncompleteSearch, stacklevel=2)
                return
            seen.add(present.tobytes())
            yield from _Case(self, present).points()


class _Case:
    """The equilibria at which just the ``present`` kinds are born.

    The ``live`` totals are those that they add to, and the ``free`` lineages those that no migration feeds.
    """

    def __init__(self, search: Search, present: Mask) -> None:
        self.search, self.count = search, int(present.sum())
        columns = np.append(np.flatnonzero(present), -1)
        self.live = np.flatnonzero(search.pattern[search.born :, columns].any(axis=1))
        self.rows = np.append(columns[:-1], search.born + self.live)
        self.block = np.ix_(self.rows, columns)
        inside = [family for family in search.families if present[family[0]]]
        self.free = [np.searchsorted(columns[:-1], family) for family in inside if not search.fed[family[0]]]
        self.migrates = bool(search.pattern[:, -1].any())

    def matrix(self, totals: Array | float) -> Array:
        every = np.zeros(len(self.search.limits))
        every[self.live] = totals
        return self.search.response(every)[self.block]

    def _point(self, births: Array, totals: Array | float) -> Array:
        x = np.zeros(self.search.born + len(self.search.limits))
        x[self.rows] = np.append(births, np.broadcast_to(totals, self.live.shape))
        return x

    def _births(self, totals: Array | float) -> Array:
        """The births that come nearest to reproducing themselves and the totals."""
        matrix, n = self.matrix(totals), self.count
        if not n:
            return np.zeros(0)
        matrix[:n, :n] -= np.eye(n)
        matrix[n:, -1] -= totals
        matrix[n:] /= np.abs(matrix[n:, :n]).sum(axis=1, keepdims=True) + TINY
        matrix = np.nan_to_num(matrix, posinf=ENDLESS, neginf=-ENDLESS)
        return nnls(matrix[:, :-1], -matrix[:, -1], maxiter=1000)[0]

    def _tests(self) -> list[Callable[[float], float]]:
        """Functions of a value common to all totals. With one total, an equilibrium is a zero of one."""

        def balance(total: float) -> float:
            matrix, n = self.matrix(total), self.count
            if not np.isfinite(matrix).all():
                return math.nan
            square = np.vstack([matrix[:n] - np.eye(n, n + 1), matrix[n:].mean(axis=0)])
            square[-1, -1] -= total
            return math.asinh(np.linalg.det(square) / total)

        def replacement(family: Index, total: float) -> float:
            factor = growth_factor(self.matrix(total)[np.ix_(family, family)])
            return math.log(factor) if factor > TINY else math.asinh(factor) - 700

        return [partial(replacement, family) for family in self.free] or [balance]

    def points(self) -> Iterator[Array]:
        if not (self.count or self.migrates):
            yield self._point(np.zeros(0), 0.0)
        elif not self.live.size:
            if not self.free:
                yield self._point(self._births(0.0), 0.0)
        else:
            yield from self._scanned()

    def _scanned(self) -> Iterator[Array]:
        sizes, (low, high) = self.search.sizes, self.search.limits[self.live].T
        if 0 < high.max() < math.inf:
            sizes = np.union1d(sizes, np.linspace(max(low.min(), sizes[0]), high.max(), 33))
        sides = [sizes, -sizes[::-1]] if self.search.signed[self.live].any() else [sizes]
        scans = [_scan(test, side) for test in self._tests() for side in sides]
        zeros = [zero for found, _ in scans for zero in found]
        if self.live.size == 1:
            yield from (self._point(self._births(zero), zero) for zero in zeros)
        elif likely := zeros or [x for _, near in scans for x in near]:
            yield from self._solved(np.unique([float(f"{size:.2g}") for size in likely]))

    def _starts(self, levels: Array) -> list[Array]:
        """Totals to start from: all at one level, mixtures of the levels, and some at random."""
        n, several = len(self.live), len(levels) > 1
        starts = [np.full(n, level) for level in levels]
        options = [*levels, np.abs(levels).min() / 8]
        if several and (len(options) + 1) ** n <= _MOST_STARTS:  # then nearly empty parts are likely
            options.append(options[-1] / 8)
        if len(options) ** n <= _MOST_STARTS and (n <= 3 or several):
            starts += [np.array(start) for start in itertools.product(options, repeat=n) if np.ptp(start)]
        random = np.random.default_rng(0)
        tries = 24 if several else 6 if n <= 3 else 2
        starts += list(random.choice(levels, (tries, n)) * np.exp(random.uniform(-3, 2, (tries, n))))
        low, high = self.search.limits[self.live].T
        if (bounded := np.isfinite(high)).any():
            starts += [np.where(bounded, high - (high - low.clip(0)) * random.random(n), s) for s in starts]
        return starts

    def _first_births(self, totals: Array) -> Array:
        matrix, n = np.nan_to_num(self.matrix(totals)), self.count
        if n == len(totals) and np.linalg.matrix_rank(matrix[n:, :n]) == n:
            # The people that these totals imply, and then their children, keep a nearly empty part so.
            parents = np.abs(np.linalg.solve(matrix[n:, :n], totals - matrix[n:, -1]))
            return np.abs(matrix[:n] @ np.append(parents, 1.0))
        births = self._births(totals)
        return births + 0.01 * births.max(initial=0)

    def _solved(self, levels: Array) -> Iterator[Array]:
        """Powell's method on logarithmic scales, where it can cross orders of magnitude."""
        n, unit = self.count, 1e-6 * np.abs(levels).min()

        def natural(u: Array) -> tuple[Array, Array]:
            """The births and the totals, clipped so that their products cannot overflow."""
            return np.exp(u[:n].clip(-200, 200)), unit * np.sinh(u[n:].clip(-70, 70))

        def residual(u: Array) -> Array:
            births, totals = natural(u)
            made = self.matrix(totals) @ np.append(births, 1.0)
            ratio = np.arcsinh(1e3 * made[:n] / births) - np.arcsinh(1e3)  # a logarithm that allows a sign
            return np.nan_to_num(np.append(ratio, np.arcsinh(made[n:] / unit) - u[n:]), nan=1e3)

        found: list[Array] = []
        for totals in self._starts(levels):
            u = np.append(np.log(self._first_births(totals) + 1 / ENDLESS), np.arcsinh(totals / unit))
            result = root(residual, u, options={"factor": 0.1, "xtol": 1e-9, "maxfev": 50 + 5 * len(u)})
            is_new = all(np.abs(result.x - other).max() >= _SOLVED for other in found)
            if is_new and np.abs(result.fun).max() < _SOLVED:
                found.append(result.x)
                yield self._point(*natural(result.x))
