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
from typing import Any

import numpy as np
from scipy.optimize import brentq, nnls, root
from scipy.sparse.csgraph import connected_components, shortest_path

from fde.numerics.arrays import AnyArray

Response = Callable[[AnyArray], AnyArray]
"""From the totals to the matrix [[K, g], [T, h]]."""

_MOST_SETS = 256
_MOST_STARTS = 81


def growth_factor(matrix: AnyArray) -> float:
    """The dominant eigenvalue of a next-generation matrix."""
    if not np.isfinite(matrix).all():
        return float(np.abs(matrix).max())
    return float(np.linalg.eigvals(matrix).real.max())


def lineages(pattern: AnyArray) -> tuple[list[AnyArray], AnyArray]:
    """The sets of newborn that descend from each other, and whether each kind (row) descends from each."""
    count, labels = connected_components(pattern, connection="strong")
    sets = [np.flatnonzero(labels == k) for k in range(count)]
    return [some for some in sets if pattern[np.ix_(some, some)].any()], np.isfinite(shortest_path(pattern))


def crossings(function: Callable[[float], float], points: AnyArray) -> tuple[list[float], list[float]]:
    """A function's zeros, and its nearest miss. Samples are added where a pair of zeros could hide."""
    x, f = points, np.array([function(p) for p in points])
    for _ in range(24):
        near = np.abs([f[:-2], f[1:-1], f[2:]])
        bend = np.abs(f[1:-1] - f[:-2] - (f[2:] - f[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
        turns = (near[1] < near[0]) & (near[1] <= near[2]) & (f[:-2] * f[1:-1] > 0) & (f[2:] * f[1:-1] > 0)
        wide = x[2:] - x[:-2] > 0.05 * np.abs(x[1:-1])
        doubt = np.where(
            turns, wide | (16 * bend > near[1]), (bend > 0.1 * near.max(axis=0)) & (near.min(axis=0) < 2)
        )
        doubt &= (bend > 1e-9) & (x[2:] - x[:-2] > 1e-6 * np.abs(x[1:-1]))
        new = ((x[1:] + x[:-1]) / 2)[np.append(doubt, False) | np.append(False, doubt)]
        if not new.size or len(x) > 600:
            break
        order = np.argsort(x := np.append(x, new))
        x, f = x[order], np.append(f, [function(p) for p in new])[order]
    changes = np.flatnonzero((f[1:] * f[:-1] <= 0) & (np.abs(np.diff(f)) > 1e-11))
    zeros = [brentq(function, x[i], x[i + 1], xtol=1e-300, rtol=1e-10, disp=False) for i in changes]
    return zeros, [x[np.nanargmin(np.abs(f))]] if np.isfinite(f).any() else []


class Search:
    """``limits`` bounds each total, ``signed`` says which can be negative, and ``sizes`` are scanned."""

    def __init__(
        self, response: Response, born: int, limits: AnyArray, signed: AnyArray, sizes: AnyArray
    ) -> None:
        self.response, self.born, self.limits, self.signed = response, born, limits, signed
        self.sizes = sizes
        probes = [np.nan_to_num(response(np.full(len(limits), size))) for size in sizes[::-5]]
        self.pattern = np.any(probes, axis=0)
        self.families, self.descends = lineages(self.pattern[:born, :born])
        self.fed: Any = self.descends[:, self.pattern[:born, -1]].any(axis=1)

    def points(self) -> Iterator[AnyArray]:
        """The births, then the totals, at each equilibrium."""
        seen: set[bytes] = set()
        sizes = range(len(self.families) + 1)
        order = sorted(sizes, key=lambda k: min(k, len(self.families) - k))
        for chosen in itertools.chain.from_iterable(itertools.combinations(self.families, k) for k in order):
            present = self.fed | self.descends[:, [family[0] for family in chosen]].any(axis=1)
            if present.tobytes() in seen:
                continue
            if len(seen) == _MOST_SETS:
                message = (
                    f"only {_MOST_SETS} sets of species were searched: those with the fewest and the most"
                )
                warnings.warn(message, stacklevel=2)
                return
            seen.add(present.tobytes())
            yield from _Case(self, present).points()


class _Case:
    """The equilibria at which just the ``present`` kinds are born."""

    def __init__(self, search: Search, present: AnyArray) -> None:
        self.search, self.count = search, int(present.sum())
        columns = np.append(np.flatnonzero(present), -1)
        self.live = np.flatnonzero(search.pattern[search.born :, columns].any(axis=1))
        self.rows = np.append(columns[:-1], search.born + self.live)
        self.block = np.ix_(self.rows, columns)
        inside = [family for family in search.families if present[family[0]]]
        self.free = [np.searchsorted(columns[:-1], family) for family in inside if not search.fed[family[0]]]
        self.migrates = bool(search.pattern[:, -1].any())

    def matrix(self, totals: AnyArray | float) -> AnyArray:
        every = np.zeros(len(self.search.limits))
        every[self.live] = totals
        return self.search.response(every)[self.block]

    def _bordered(self, totals: AnyArray | float) -> AnyArray:
        """The matrix that takes (b, 1) to zero at an equilibrium, with the totals' rows relative."""
        matrix, n = self.matrix(totals).copy(), self.count
        matrix[:n, :n] -= np.eye(n)
        matrix[n:, -1] -= totals
        matrix[n:] /= np.abs(matrix[n:, :n]).sum(axis=1, keepdims=True) + 1e-300 if n else 1
        return matrix

    def _point(self, births: AnyArray, totals: AnyArray | float) -> AnyArray:
        x = np.zeros(self.search.born + len(self.search.limits))
        x[self.rows] = np.append(births, np.broadcast_to(totals, self.live.shape))
        return x

    def _births(self, totals: AnyArray | float) -> AnyArray:
        matrix = np.nan_to_num(self._bordered(totals), posinf=1e30, neginf=-1e30)
        return nnls(matrix[:, :-1], -matrix[:, -1], maxiter=1000)[0] if self.count else np.zeros(0)

    def _tests(self) -> list[Callable[[float], float]]:
        """Functions of a value common to all totals. With one total, an equilibrium is a zero of one."""

        def balance(total: float) -> float:
            matrix, n = self.matrix(total), self.count
            if not np.isfinite(matrix).all():
                return math.nan
            square = np.vstack([matrix[:n] - np.eye(n, n + 1), matrix[n:].mean(axis=0)])
            square[-1, -1] -= total
            return math.asinh(np.linalg.det(square) / total)

        def replacement(family: AnyArray, total: float) -> float:
            factor = growth_factor(self.matrix(total)[np.ix_(family, family)])
            return math.log(factor) if factor > 1e-300 else math.asinh(factor) - 700

        return [partial(replacement, family) for family in self.free] or [balance]

    def points(self) -> Iterator[AnyArray]:
        if not (self.count or self.migrates):
            yield self._point(np.zeros(0), 0.0)
        elif not self.live.size:
            if not self.free:
                yield self._point(self._births(0.0), 0.0)
        else:
            low, high = self.search.limits[self.live].T
            ends = [max(low.min(), self.search.sizes[0]), high.max()]
            sizes = np.union1d(
                self.search.sizes, np.linspace(ends[0], ends[1], 33) if 0 < ends[1] < math.inf else []
            )
            grids = [sizes, -sizes[::-1]] if self.search.signed[self.live].any() else [sizes]
            scans = [crossings(test, grid) for test in self._tests() for grid in grids]
            zeros = [zero for found, _ in scans for zero in found]
            if self.live.size == 1:
                yield from (self._point(self._births(zero), zero) for zero in zeros)
            else:
                yield from self._solved(zeros or [x for _, near in scans for x in near])

    def _solved(self, sizes: list[float]) -> Iterator[AnyArray]:
        if not sizes:
            return
        levels, n = np.unique([float(f"{size:.2g}") for size in sizes]), len(self.live)
        starts = [np.full(n, level) for level in levels]
        options = [*levels, np.abs(levels).min() / 8]
        several = len(levels) > 1  # then mixtures of high, low and nearly empty parts are likely
        if several and (len(options) + 1) ** n <= _MOST_STARTS:
            options.append(options[-1] / 8)
        if len(options) ** n <= _MOST_STARTS and (n <= 3 or several):
            starts += [np.array(start) for start in itertools.product(options, repeat=n) if np.ptp(start)]
        random = np.random.default_rng(0)
        tries = 24 if several else 6 if n <= 3 else 2
        starts += list(random.choice(levels, (tries, n)) * np.exp(random.uniform(-3, 2, (tries, n))))
        low, high = self.search.limits[self.live].T
        if np.isfinite(high).any():
            starts += [
                np.where(np.isfinite(high), high - (high - low.clip(0)) * random.random(n), s) for s in starts
            ]
        unit = 1e-6 * np.abs(levels).min()

        def residual(u: AnyArray) -> AnyArray:
            births, totals = (
                np.exp(u[: self.count].clip(-200, 200)),
                unit * np.sinh(u[self.count :].clip(-70, 70)),
            )
            made = self.matrix(totals) @ np.append(births, 1.0)
            ratio = np.arcsinh(1e3 * made[: self.count] / births) - np.arcsinh(1e3)
            return np.nan_to_num(
                np.append(ratio, np.arcsinh(made[self.count :] / unit) - u[self.count :]), nan=1e3
            )

        found: list[AnyArray] = []
        for start in starts:
            matrix, births = np.nan_to_num(self.matrix(start)), self._births(start)
            # The people that these totals imply, and then their children, keep a nearly empty part so.
            if self.count == n and np.linalg.matrix_rank(matrix[n:, :n]) == n:
                births = np.abs(np.linalg.solve(matrix[n:, :n], start - matrix[n:, -1]))
                births = np.abs(matrix[:n] @ np.append(births, 1.0))
            else:
                births += 1e-2 * births.max(initial=0)
            u = np.append(np.log(births + 1e-30), np.arcsinh(start / unit))
            options_ = {"factor": 0.1, "xtol": 1e-9, "maxfev": 50 + 5 * len(u)}
            result = root(residual, u, options=options_)
            if np.abs(result.fun).max() < 1e-5 and not any(np.abs(result.x - u).max() < 1e-5 for u in found):
                found.append(result.x)
                yield self._point(np.exp(result.x[: self.count]), unit * np.sinh(result.x[self.count :]))
