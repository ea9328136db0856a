"""Integrals over the past, as the `Functional` that the stepper needs."""

from collections.abc import Callable

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.panels import GAUSS, NODES, ORDER, TAIL, WEIGHTS, rounding
from fde.numerics.piecewise import Curve
from fde.solvers.volterra.stepper import PROBE_WEIGHT, ROUNDING, UNDERFLOW, Points

# From times and states to the values of g and its derivatives by the states.
Source = Callable[[Array, Array], tuple[Array, Array]]

_MERGE_EVERY = 8  # steps, so that the search for panels to merge costs little
_FADED = 1e-3  # g is resolved relative to no less than this share of its largest value so far
_HARMLESS = 0.01  # an error below this share of the tolerance shortens no step
_BRIEF = 1e-2  # a value that lasts for less than this share of the longest lag counts in proportion


class Convolution:
    """The integral of ``kernel(s) * g(t - s, x(t - s))`` over the lags in ``mesh``.

    The kernel is smooth on each panel of ``mesh``, and across each edge that is not among ``breaks``.
    ``earlier`` is g before the start. Old steps merge into panels as wide as the kernel's at their lag,
    keeping their moments, and are forgotten past the last lag: a step's cost grows at most like a logarithm.
    ``gross`` is the size of g's terms before they cancel, which sets its rounding.
    """

    def __init__(
        self,
        kernel: Callable[[Array], Array],
        mesh: Array,
        breaks: Array,
        source: Source,
        start: float,
        earlier: Curve | None = None,
        linear: bool = False,
        gross: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.gross = gross
        self.kernel, self.mesh, self.source, self.linear = kernel, mesh, source, linear
        widths = np.concatenate([[0], np.diff(mesh), [np.inf]])
        # The widest panel of the past that may lie across each edge without being cut there.
        self.widest = np.append(np.minimum(widths[:-1], widths[1:]), np.inf)
        self.widest[mesh.searchsorted(breaks - 1e-12 * np.abs(breaks))] = 0
        self.widest_beyond = np.minimum.accumulate(self.widest[::-1])[::-1]
        self.edges = np.array([start]) if earlier is None else earlier.edges
        self.values = np.empty((0, ORDER)) if earlier is None else earlier.values
        self.size = float(np.abs(self.values[-1:]).max(initial=0))
        while self._merge():
            pass

    def begin(self, start: float, width: float, points: Points) -> None:
        """Weigh each panel of the past, and last the trial step, as seen from each of the step's points."""
        self.end, self.extend = start + width, points.extend
        lags = (start - self.edges) + width * points.shares[:, None]
        widths = np.append(self.edges[1:] - self.edges[:-1], width)
        far, near = lags, np.concatenate([lags[:, 1:], np.zeros((len(lags), 1))], axis=1)
        first, last = self.mesh.searchsorted(near, side="right"), self.mesh.searchsorted(far)
        felt = (last > 0) & (first < self.mesh.size)
        # One Gauss rule does for a panel over whose lags the kernel is smooth. The others are cut.
        whole = felt & ((last <= first) | ((last == first + 1) & (widths <= self.widest[first])))
        whole[:, -1] = False
        weights = np.zeros((*lags.shape, ORDER))
        if whole.any():
            wide = widths[whole.nonzero()[1], None]
            weights[whole] = self.kernel(far[whole, None] - wide * NODES) * (wide * WEIGHTS)
        cut = felt & ~whole
        if cut.any():
            first, last = np.maximum(first[cut], 1), np.minimum(last[cut], self.mesh.size - 1)
            weights[cut] = self._cut(near[cut], far[cut], widths[cut.nonzero()[1]], first, last)
        self.known = weights[:, :-1].reshape(len(lags), -1) @ self.values.ravel()
        self.weights = weights[:, -1]

    def _cut(self, near: Array, far: Array, widths: Array, first: Array, last: Array) -> Array:
        """The kernel integrated against a panel's Lagrange polynomials, piece by piece of the mesh."""
        counts = np.maximum(last - first + 1, 1)
        starts = counts.cumsum() - counts
        pair = np.arange(counts.size).repeat(counts)
        piece = np.arange(pair.size) + (first - starts)[pair]
        far = far[pair]
        lower = np.maximum(self.mesh[piece - 1], near[pair])
        length = (np.minimum(self.mesh[piece], far) - lower)[:, None]
        lags = lower[:, None] + length * NODES
        # `GAUSS.basis` written out, so that its largest array is filled in place and never scaled.
        terms = ((far[:, None] - lags) / widths[pair, None])[..., None] - NODES
        terms += 1e-30
        np.reciprocal(terms, out=terms)
        masses = self.kernel(lags) * (length * WEIGHTS) / (terms @ GAUSS.barycentric)
        return np.add.reduceat((masses[:, None] @ terms)[:, 0], starts) * GAUSS.barycentric

    def evaluate(self, times: Array, x: Array) -> tuple[Array, Array]:
        values, slopes = self.source(times[:ORDER], x[:, :ORDER])
        return self.known + self.weights @ values, self.weights[:, None, :] * slopes

    def roughness(self, times: Array, x: Array, rtol: float) -> float:
        if self.linear:
            self.trial = self.source(times[:ORDER], x[:, :ORDER])[0]
            return 0.0
        values, slopes = self.source(times, x)
        self.trial, width = values[:ORDER], self.end - self.edges[-1]
        defect = PROBE_WEIGHT * (values[ORDER:] - self.trial @ self.extend[:, ORDER:])
        error = np.abs(np.append(self.trial @ TAIL, defect)).max() - rounding(values, self.end, width)
        size = max(np.abs(values).max(), _FADED * self.size, UNDERFLOW)
        if self.gross and error > _HARMLESS * rtol * size:
            error -= ROUNDING * max(self.gross(times, x).max(), np.abs(slopes * x).max())
        return float(max(error, 0) / size / rtol)

    def accept(self) -> None:
        lasting = min((self.end - self.edges[-1]) / (_BRIEF * self.mesh[-1]), 1)
        forgotten = (self.end - self.edges[1:] > self.mesh[-1]).sum()
        self.edges = np.append(self.edges[forgotten:], self.end)
        self.values = np.concatenate([self.values[forgotten:], self.trial[None]])
        self.size = max(self.size, lasting * np.abs(self.trial).max())
        if len(self.values) % _MERGE_EVERY == 0:
            while self._merge():
                pass

    def _merge(self) -> bool:
        """Join disjoint pairs of old panels, keeping the moments that the kernel can tell apart."""
        edges = self.edges
        joined = edges[2:] - edges[:-2]
        (i,) = np.nonzero(joined <= self.widest_beyond[self.mesh.searchsorted(edges[-1] - edges[2:])])
        if not i.size:
            return False
        i = i[i % 2 == i[0] % 2]
        share = ((edges[i + 1] - edges[i]) / joined[i])[:, None]
        places = np.hstack([share * NODES, share + (1 - share) * NODES])
        masses = np.hstack([self.values[i] * share * WEIGHTS, self.values[i + 1] * (1 - share) * WEIGHTS])
        values = self.values.copy()
        values[i] = (masses[:, None] @ GAUSS.basis(places))[:, 0] / WEIGHTS
        self.edges, self.values = np.delete(edges, i + 1), np.delete(values, i + 1, axis=0)
        return True


class Recomputed:
    """Any functional, as ``function(times, x, earliest, latest)`` with the past read between those moments.

    If it is ``additive`` over moments, the part before the step is computed once for each step.
    """

    def __init__(self, function: Callable[[Array, Array, float, float], Array], additive: bool) -> None:
        self.function, self.additive = function, additive

    def begin(self, start: float, width: float, points: Points) -> None:
        self.start = start if self.additive else -np.inf
        self.known: Array | float | None = None if self.additive else 0.0

    def evaluate(self, times: Array, x: Array) -> tuple[Array, None]:
        if self.known is None:
            self.known = self.function(times, x, -np.inf, self.start)
        return self.known + self.function(times, x, self.start, np.inf), None

    def roughness(self, times: Array, x: Array, rtol: float) -> float:
        return 0.0

    def accept(self) -> None:
        """The stepper's `Past` is all that it reads."""
