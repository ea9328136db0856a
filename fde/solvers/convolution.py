"""``past.integral``: integrals of a kernel against the history and the steps taken.

The range is cut at the kernel's edges and at the solution's steps, so Gauss's rule is exact on each part.
Where one of the kernel's cells spans many steps, blocks of 16, 32, 64, ... steps stand in for them, each
compressed once to weights at the nodes of one rule. An integral over N steps costs about (log N)² rules.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fde.errors import ModelError
from fde.numerics.adapt import Integral, integrate
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.mesh import doubling, resolution
from fde.numerics.piecewise import Piecewise
from fde.numerics.vectorize import ArrayCalls
from fde.solvers.history import HistoryFit
from fde.solvers.kernel_mesh import TERMS, TOLERATED, KernelMesh, OfLags
from fde.solvers.options import TINY, Options
from fde.solvers.past import Kernel, OfState

_RULE = rule(TERMS)
_LEAF = 16  # steps in the smallest block
_TIGHTEST = 2e-14  # the tolerance at which rounding in the sums takes over


class Steps(Protocol):
    """Polynomial pieces, of which only the last may still change."""

    @property
    def starts(self) -> Array:
        """The time at which each piece begins."""

    def __call__(self, times: Array, /) -> Array:
        """The state, with a column for each time."""


class _Fitted(NamedTuple):
    """The history's fit as `Steps`."""

    pieces: Piecewise

    @property
    def starts(self) -> Array:
        return self.pieces.edges[:-1]

    def __call__(self, times: Array) -> Array:
        return self.pieces(times)


class _Blocks:
    """Points, and the state there times weights, whose sum integrates a polynomial kernel against steps."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.known: dict[tuple[int, int], tuple[Array, Array]] = {}  # by first step and size

    def terms(self, t: float, edges: Array) -> list[tuple[Array, Array]]:
        """Lags and weighted states for the cells with these edges, looking back from ``t``."""
        starts, terms = self.steps.starts, []
        # The whole pieces in cell i are those from after[i + 1] to after[i] - 2.
        after = starts.searchsorted(t - edges)
        direct, covered, begin = [], [], after[-1]
        for i in np.nonzero(after[:-1] - after[1:] > 3 * _LEAF)[0][::-1].tolist():
            first = (int(after[i + 1]) + _LEAF - 1) // _LEAF * _LEAF
            last = (min(int(after[i]), starts.size - 1) - 1) // _LEAF * _LEAF
            direct.append(starts[begin : first + 1])
            covered.append(t - starts[last])
            begin = last
            while first < last:  # the largest block that fits, and starts at a multiple of its size
                size = 1 << ((last - first).bit_length() - 1)
                size = min(size, first & -first or size)
                points, weighted = self._block(first, size)
                terms.append((t - points, weighted))
                first += size
        lags = t - np.concatenate([*direct, starts[begin : after[0]]])
        cuts = np.union1d(edges, np.clip(lags, edges[0], edges[-1]))
        lags, weights = _RULE.between(cuts)
        if covered:
            bare = ~np.isin(cuts[:-1], np.clip(covered, edges[0], edges[-1]))
            lags, weights = lags[bare], weights[bare]
        return [*terms, (lags.ravel(), weights.ravel() * self.steps(t - lags.ravel()))]

    def _block(self, first: int, size: int) -> tuple[Array, Array]:
        if (first, size) not in self.known:
            edges = self.steps.starts[first : first + size + 1]
            if size == _LEAF:
                points, weights = map(np.ravel, _RULE.between(edges))
                weighted = weights * self.steps(points)
            else:
                halves = self._block(first, size // 2), self._block(first + size // 2, size // 2)
                points, weighted = (np.hstack(pair) for pair in zip(*halves, strict=True))
            start, width = edges[0], edges[-1] - edges[0]
            basis = _RULE.basis((points - start) / width)
            self.known[first, size] = start + width * _RULE.nodes, weighted @ basis
        return self.known[first, size]


class Convolution:
    """The integrals of one run. Set ``site`` to zero before each call of a function that may ask for some."""

    def __init__(self, steps: Steps, options: Options) -> None:
        self.site = 0
        self._history, self._atol = options.history, min(options.atol.tolist()) + TINY
        self._tolerance = max(options.rtol / TOLERATED, _TIGHTEST)
        self._fit = HistoryFit(options.history, self._tolerance, options.atol / TOLERATED)
        self._recent = self._early = _Blocks(steps)  # the second is replaced when the history is first read
        self._sites: dict[object, tuple[KernelMesh, ArrayCalls]] = {}
        self._accurate = True

    @property
    def accurate(self) -> bool:
        """Whether every integral so far met the tolerance."""
        return (
            self._accurate and self._fit.accurate and all(mesh.accurate for mesh, _ in self._sites.values())
        )

    def forget_blocks(self) -> None:
        """Call this when the steps have been renumbered."""
        self._recent.known.clear()

    def integral(
        self, t: float, y: Array, kernel: Kernel, lower: float, upper: float, of: OfState | None
    ) -> tuple[Array, float]:
        """`Past.integral` at time ``t`` and state ``y``, and the longest lag that counted."""
        self.site += 1
        if upper - lower <= resolution(t, lower, TINY) / 8:
            return np.zeros(np.size(y if of is None else of(y))), 0.0
        key = self.site, *(getattr(function, "__code__", type(function)) for function in (kernel, of))
        if key not in self._sites:
            self._sites[key] = KernelMesh(self._tolerance), ArrayCalls(wary=False)
        mesh, calls = self._sites[key]
        sample = partial(mesh.sample, kernel)
        edges = mesh.edges(sample, lower, upper, lambda lags: self._size(t - lags))
        reach, age = float(edges[-1]), t - self._history.t0
        parts = []
        if lower < age:
            parts.append((self._recent, np.append(edges[edges < min(age, reach)], min(age, reach))))
        if reach > age:
            parts.append(
                (self._back_to(t - reach), np.append(max(age, lower), edges[edges > max(age, lower)]))
            )
        if of is not None:
            found = [self._nonlinear(sample, of, calls, blocks.steps, t, cuts) for blocks, cuts in parts]
            value, size, error = np.sum(found, axis=0)
            self._accurate &= bool((error <= TOLERATED * self._tolerance * size + self._atol).all())
            return value, reach
        terms = [term for blocks, cuts in parts for term in blocks.terms(t, cuts)]
        lags, weighted = (np.concatenate(column, axis=-1) for column in zip(*terms, strict=True))
        kernels = sample(lags)
        if len(kernels) not in (1, y.size):
            raise ModelError("a kernel must return one number, or one for each component")
        return (kernels * weighted).sum(axis=1), reach

    def _nonlinear(
        self, kernel: OfLags, of: OfState, calls: ArrayCalls, steps: Steps, t: float, edges: Array
    ) -> Integral:
        def one_by_one(states: Array) -> Array:
            return np.array([of(y) for y in states.T], float).reshape(states.shape[1], -1).T

        def integrand(lags: Array) -> Array:
            values = calls.values(of, one_by_one, steps(t - lags.ravel()))
            return kernel(lags) * values.reshape(-1, *lags.shape)

        first, last = steps.starts.searchsorted(t - edges[[-1, 0]])
        cuts = np.union1d(edges, np.clip(t - steps.starts[first:last], edges[0], edges[-1]))
        return integrate(integrand, cuts, self._tolerance)

    def _size(self, times: Array) -> Array:
        """The largest component at some times."""
        sizes, early = np.empty(times.size), times < self._history.t0
        sizes[~early] = np.abs(self._recent.steps(times[~early])).max(axis=0)
        if early.any():
            sizes[early] = np.abs(self._back_to(float(times.min())).steps(times[early])).max(axis=0)
        return sizes + self._atol

    def _back_to(self, start: float) -> _Blocks:
        """The history, fitted at least as far back as ``start``."""
        history, fit = self._history, self._fit
        start = min(start, history.t0 - resolution(history.t0, TINY))
        if start < fit.start:
            edges = [
                np.linspace(start, fit.start, 4),
                history.t0 - doubling(0, history.t0 - start, first=0.25),
            ]
            self._early = _Blocks(_Fitted(fit.extend(start, np.concatenate(edges))))
        return self._early
