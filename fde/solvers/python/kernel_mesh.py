"""The panels on which a distributed delay's kernel is a polynomial, kept from call to call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.numerics.chebyshev_panels import Panels, Sampler, refine

# Lags at which a new range is first cut: fine enough to see a feature 0.5% as wide as its lag.
_LATTICE = 1.0137 * 2.0 ** np.concatenate([np.arange(-20, -6), np.arange(-6, 14, 1 / 16), np.arange(14, 40)])
_FARTHEST = 1e100


class KernelMesh:
    """The mesh for one call of ``past.integral`` in a model. Each use checks it against the kernel."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.accurate = True
        self._inner, self._range = np.empty(0), (0.0, 0.0)
        self._tidy_size = 0
        self._takes_arrays: bool | None = None

    def sampler(self, kernel: Any) -> Sampler:
        """The kernel as a function of an array of lags, with a row for each."""
        if not callable(kernel):
            return lambda s: np.tile(np.asarray(kernel, float).ravel(), (s.size, 1))

        def one_by_one(s: Array) -> Array:
            values = [_or_nan(kernel, x) for x in s.tolist()]
            return np.array(values, float).reshape(s.size, -1)

        def at_once(s: Array) -> Array:
            return np.asarray(kernel(s), float).reshape(-1, s.size).T

        def sample(s: Array) -> Array:
            if self._takes_arrays is None:
                some = slice(None, None, s.size // 5 + 1)
                expected = one_by_one(s[some])
                try:
                    found = at_once(s.copy())[some]
                    self._takes_arrays = found.shape == expected.shape and np.allclose(
                        found[np.isfinite(expected)], expected[np.isfinite(expected)], 1e-12, 0
                    )
                except Exception:  # any refusal means that it wants one lag at a time
                    self._takes_arrays = False
            if self._takes_arrays:
                try:
                    return at_once(s)
                except Exception:
                    self._takes_arrays = False
            return one_by_one(s)

        return sample

    def edges(self, kernel: Sampler, lower: float, upper: float, size: Callable[[Array], Array]) -> Array:
        """Edges from ``lower`` to ``upper``, or to where the rest is negligible if that is infinite.

        ``size(lags)`` is the size of whatever the kernel multiplies.
        """
        infinite = upper == math.inf
        if infinite:
            upper = self._range[1] if self._range[1] > lower else self._reach(kernel, lower)
        while True:
            panels, weights = self._resolve(kernel, lower, upper, size)
            total = panels.masses().sum(axis=1) @ weights
            beyond = np.abs(panels.values[-1, -2:]).max() * weights[-1] * (upper - lower)
            if not infinite or beyond <= self.tolerance * total:
                return panels.edges
            upper = lower + (upper - lower) * (1.25 if upper < 1e4 else 4)
            if upper > _FARTHEST:
                raise ModelError("the integral to infinity does not converge: the kernel falls too slowly")

    def _reach(self, kernel: Sampler, lower: float) -> float:
        edges = lower + np.append(0.0, _LATTICE)
        masses = Panels.sample(kernel, edges[:-1], edges[1:]).masses().sum(axis=1)
        masses[~np.isfinite(masses)] = 0.0  # far out, a formula like s**k * exp(-s) overflows
        rest = np.cumsum(masses[::-1])[::-1]
        if rest[0] == 0:
            self._range = (0.0, 0.0)
            return lower + 1.0
        return float(edges[np.count_nonzero(rest > self.tolerance * rest[0])])

    def _resolve(
        self, kernel: Sampler, lower: float, upper: float, size: Callable[[Array], Array]
    ) -> tuple[Panels, Array]:
        inner, (first, last) = self._inner, self._range
        if lower < first or upper > last:
            inner = np.union1d(inner, _LATTICE[(first > _LATTICE) | (last < _LATTICE)])
        edges = np.concatenate([[lower], inner[(inner > lower) & (inner < upper)], [upper]])
        envelope = np.maximum.accumulate(size(edges))[1:]

        def weights(p: Panels) -> Array:
            return envelope[np.minimum(edges.searchsorted(p.right), envelope.size) - 1]

        def excess(p: Panels) -> Array:
            return p.errors().max(axis=1) * p.widths * weights(p)

        def allowed(p: Panels) -> float:
            return self.tolerance * float(p.masses().sum(axis=1) @ weights(p))

        panels, complete = refine(kernel, edges, lambda p: excess(p) > allowed(p))
        if not np.isfinite(panels.values).all():
            lag = panels.left[~np.isfinite(panels.values).all(axis=(1, 2))][0]
            raise FloatingPointError(f"the kernel is NaN or infinite near the lag {lag:g}")
        limit = allowed(panels)
        self.accurate &= complete and excess(panels).max() <= 1e3 * limit
        if limit > 0:  # a kernel that is zero for now says nothing about its shape
            if panels.left.size > 1.5 * self._tidy_size + 2:

                def mergeable(pairs: Panels, integrals: Array) -> NDArray[np.bool_]:
                    change = np.abs(pairs.integrals() - integrals).max(axis=1) * weights(pairs)
                    return np.maximum(excess(pairs), change) < limit / 4

                panels = _coarsened(kernel, panels, mergeable)
                self._tidy_size = panels.left.size
            self._inner, self._range = panels.left[1:], (lower, upper)
        return panels, weights(panels)


def _or_nan(kernel: Callable[[float], Any], lag: float) -> Any:
    try:
        return kernel(lag)
    except (OverflowError, ZeroDivisionError):
        return math.nan


def _coarsened(
    kernel: Sampler, panels: Panels, mergeable: Callable[[Panels, Array], NDArray[np.bool_]]
) -> Panels:
    """Merge neighbours for as long as the merged panel does as well as the two."""
    offset = idle = 0
    while idle < 2:
        first = np.arange(offset, panels.left.size - 1, 2)
        offset, idle = 1 - offset, idle + 1
        if first.size:
            pairs = Panels.sample(kernel, panels.left[first], panels.right[first + 1])
            integrals = panels.integrals()
            good = mergeable(pairs, integrals[first] + integrals[first + 1])
            if good.any():
                kept = np.ones(panels.left.size, bool)
                kept[first[good]] = kept[first[good] + 1] = False
                panels, idle = panels.select(kept).joined(pairs.select(good)), 0
    return panels
