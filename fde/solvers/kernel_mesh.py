"""The mesh on which a distributed delay's kernel is a polynomial, kept from call to call.

`adapt.fit` would hold each panel to its own size, and so dig deeper into a singularity at every call.
Here a panel is held to its share of the integral, which the state weighs as well.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.numerics.adapt import MOST_PANELS
from fde.numerics.arrays import Array
from fde.numerics.panels import WEIGHTS, Panels
from fde.numerics.sampling import OFF_CENTRE, SKEW
from fde.numerics.vectorize import ArrayCalls
from fde.solvers.failures import Unusable
from fde.solvers.past import Kernel

TERMS = 12  # of the polynomial on each cell
TOLERATED = 1e3  # an integral aims this far below the run's rtol, so a smaller miss is no cause to warn

# Lags at which a new range is first cut: fine enough to see a feature 0.5% as wide as its lag.
_OCTAVES = np.concatenate([np.arange(-20, -6), np.arange(-6, 14, 1 / 16), np.arange(14, 40)])
_LATTICE = (1 + SKEW) * 2.0**_OCTAVES
_FARTHEST = 1e100  # a kernel that still matters at this lag is taken to diverge
_NARROWEST = 1e-250  # in a narrower cell a singular kernel would overflow
_UNTIDY = 1.5  # the factor by which a mesh may grow before its cells are merged again

OfLags = Callable[[Array], Array]


class KernelMesh:
    """The mesh for one call of ``past.integral`` in a model. Each use checks it against the kernel."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance, self.accurate = tolerance, True
        self._edges = np.zeros(1)
        self._tidy_size = 0
        self._calls = ArrayCalls(wary=False)

    def sample(self, kernel: Kernel, lags: Array) -> Array:
        """The kernel at any array of lags, with its components along a first axis."""
        if callable(kernel):
            values = self._calls.values(kernel, partial(_one_by_one, kernel), lags.ravel())
        else:
            values = np.repeat(np.asarray(kernel, float), lags.size)
        return values.reshape(-1, *lags.shape)

    def edges(self, kernel: OfLags, lower: float, upper: float, size: OfLags) -> Array:
        """Edges from ``lower`` to ``upper``, or to where the rest is negligible if that is infinite.

        ``size(lags)`` is the size of whatever the kernel multiplies.
        """
        if upper < math.inf:
            return self._resolve(kernel, lower, upper, size)[0]
        upper = self._edges[-1] if self._edges[-1] > lower else self._reach(kernel, lower)
        while upper <= _FARTHEST:
            edges, reaches_further = self._resolve(kernel, lower, upper, size)
            if not reaches_further:
                return edges
            upper = lower + (upper - lower) * (1.25 if upper < 1e4 else 4)  # that far out, tails are powers
        raise ModelError("the integral to infinity does not converge: the kernel falls too slowly")

    def _reach(self, kernel: OfLags, lower: float) -> float:
        """Where the kernel ends. `tail_end` samples once for each cell here, and passes narrow peaks by."""
        edges = lower + np.append(0.0, _LATTICE)
        masses = _masses(_panels(kernel, edges[:-1], edges[1:]))
        masses[~np.isfinite(masses)] = 0.0  # far out, a formula like s**k * exp(-s) overflows
        rest = np.cumsum(masses[::-1])[::-1]
        return float(edges[np.count_nonzero(rest > self.tolerance * rest[0])]) if rest[0] else lower + 1.0

    def _resolve(self, kernel: OfLags, lower: float, upper: float, size: OfLags) -> tuple[Array, bool]:
        """The edges over a finite range, and whether the kernel still matters at its end."""
        inner = self._edges[1:-1]
        first, last = self._edges[[0, -1]]
        if lower < first or upper > last:
            inner = np.union1d(inner, _LATTICE[(first > _LATTICE) | (last < _LATTICE)])
        start = np.concatenate([[lower], inner[(inner > lower) & (inner < upper)], [upper]])
        envelope = np.maximum.accumulate(size(start))

        def weight(lags: Array) -> Array:
            return envelope[start.searchsorted(lags)]

        panels = _panels(kernel, start[:-1], start[1:])
        edges, allowed = self._refined(panels, weight)
        if allowed > 0:  # a kernel that is zero for now says nothing about its shape
            if edges.size > _UNTIDY * self._tidy_size + 2:
                edges = _coarsened(kernel, edges, weight, allowed / 4)
                self._tidy_size = edges.size
            self._edges = edges
        beyond = np.abs(panels.values[:, -1, -2:]).max() * envelope[-1] * (upper - lower)
        return edges, beyond > allowed

    def _refined(self, panels: Panels, weight: OfLags) -> tuple[Array, float]:
        """Split panels until none adds too much error. Return the edges, and the error allowed to each."""
        edges, settled, missed = [panels.right[-1:]], 0.0, 0.0
        while True:
            weights = weight(panels.right)
            masses = _masses(panels) * weights
            if not np.isfinite(masses).all():
                lag = panels.left[~np.isfinite(masses)].min()
                raise Unusable(f"the model gave NaN: the kernel is not finite near the lag {lag:g}")
            allowed = self.tolerance * (settled + masses.sum())
            errors = panels.misfit.max(axis=0) * panels.width * weights
            rough = errors > allowed
            if rough.any():
                rough &= panels.can_split() & (panels.width > _NARROWEST) & (rough.size <= MOST_PANELS)
            edges.append(panels.left[~rough])
            settled += masses[~rough].sum()
            missed = max(missed, errors[~rough].max(initial=0.0))
            if not rough.any():
                self.accurate &= missed <= TOLERATED * allowed
                return np.sort(np.concatenate(edges)), allowed
            panels = panels.halves(rough, OFF_CENTRE)


def _one_by_one(kernel: Callable[[float], Any], lags: Array) -> Array:
    def value(lag: float) -> Any:
        try:
            return kernel(lag)
        except (OverflowError, ZeroDivisionError):
            return math.nan

    return np.array([value(lag) for lag in lags.tolist()], float).reshape(lags.size, -1).T


def _panels(kernel: OfLags, left: Array, right: Array) -> Panels:
    return Panels(lambda lags, _: kernel(lags), left, right, np.zeros(left.size, int), TERMS)


def _masses(panels: Panels) -> Array:
    return np.abs(panels.values).sum(axis=0) @ WEIGHTS * panels.width


def _coarsened(kernel: OfLags, edges: Array, weight: OfLags, allowed: float) -> Array:
    """Merge neighbours, at even and odd places by turns, for as long as one cell does as well as the two."""
    panels = _panels(kernel, edges[:-1], edges[1:])
    integrals = panels.values @ WEIGHTS * panels.width
    offset = idle = 0
    while idle < 2:
        first = np.arange(offset, edges.size - 2, 2)
        offset, idle = 1 - offset, idle + 1
        if not first.size:
            continue
        pairs = _panels(kernel, edges[first], edges[first + 2])
        change = pairs.values @ WEIGHTS * pairs.width - integrals[:, first] - integrals[:, first + 1]
        errors = np.maximum(pairs.misfit * pairs.width, np.abs(change)).max(axis=0) * weight(pairs.right)
        merged = first[errors < allowed]
        if merged.size:
            integrals[:, merged] += integrals[:, merged + 1]
            integrals, edges, idle = np.delete(integrals, merged + 1, axis=1), np.delete(edges, merged + 1), 0
    return edges
