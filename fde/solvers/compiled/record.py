"""The polynomial pieces of a compiled run: room for them while it lasts, and dense output afterwards."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.piecewise import Piecewise
from fde.solvers.compiled.past import sample
from fde.solvers.compiled.quadrature import BUILT, LEAF, NODE
from fde.solvers.compiled.workspace import Doubles, Workspace


class Dense(Piecewise):
    """A `Piecewise` that keeps the arrays of a compiled run, uncopied, and evaluates them in compiled code.

    ``pieces`` has the shape (steps, components, terms), in powers of ``(t - edges[i]) * rates[i]``.
    The edges are given as counted from ``origin``, which keeps their digits.
    """

    def __init__(
        self, edges: Doubles, rates: Doubles, pieces: Doubles, floor: Doubles | None, origin: float = 0.0
    ) -> None:
        self.edges, self.rates, self.pieces, self.floor = edges, rates, np.ascontiguousarray(pieces), floor
        self._origin, self._since = origin, edges
        if origin:
            self.edges = edges + origin

    @classmethod
    def of(cls, w: Workspace, origin: float = 0.0) -> "Dense":
        """A view of the steps taken so far, or of the starting point if there are none."""
        count = max(w.count, 1)
        if not w.count:
            w.pieces[0], w.rates[0], w.edges[1] = 0, 1, w.t
            w.pieces[0, :, 0] = w.y
        floor = w.floors if w.bounded else None
        return cls(w.edges[: count + 1], w.rates[:count], w.pieces[:count], floor, origin)

    @cached_property
    def lengths(self) -> Doubles:  # type: ignore[override]
        return 1 / self.rates

    @cached_property
    def powers(self) -> Doubles:  # type: ignore[override]
        terms = range(self.pieces.shape[-1])
        centred = np.array([[math.comb(k, j) / 2**k for k in terms] for j in terms])  # x = (1 + u) / 2
        return np.tensordot(centred, self.pieces.T, axes=1)

    def __call__(self, x: ArrayLike) -> Doubles:
        values = self._sample(x, derivative=False)
        return values if self.floor is None else np.maximum(values.T, self.floor).T

    def derivative(self, x: ArrayLike) -> Doubles:
        return self._sample(x, derivative=True)

    def select(self, components: slice | Sequence[int]) -> "Dense":
        floor = None if self.floor is None else self.floor[components]
        return Dense(self._since, self.rates, self.pieces[:, components], floor, self._origin)

    def _sample(self, x: ArrayLike, derivative: bool) -> Doubles:
        times = np.asarray(np.subtract(x, self._origin) if self._origin else x, float, order="C")
        out = np.empty((self.pieces.shape[1], *times.shape))
        arrays = self._since.ctypes.data, self.rates.ctypes.data, self.pieces.ctypes.data
        sample.call(*arrays, *self.pieces.shape, times.ctypes.data, times.size, derivative, out.ctypes.data)
        return out


def rearrange(w: Workspace, capacity: int, width: int, dropped: int = 0) -> None:
    """Make room for so many pieces of so many coefficients, without the first ``dropped``."""
    count = w.count - dropped
    # In one block, which the allocator reuses from run to run.
    block = np.empty((2 + w.n * width) * capacity + 1)
    edges, rates = block[: capacity + 1], block[capacity + 1 : 2 * capacity + 1]
    pieces = block[2 * capacity + 1 :].reshape(capacity, w.n, width)
    edges[count] = w.t
    if count:
        kept = slice(dropped, w.count)
        edges[:count], rates[:count] = w.edges[kept], w.rates[kept]
        pieces[:count, :, : w.width], pieces[:count, :, w.width :] = w.pieces[kept], 0
    w.edges, w.rates, w.pieces = edges, rates, pieces
    w.count, w.capacity, w.width = count, capacity, width
    if dropped:
        w.sites[:] = w.echo_cursors[:] = 0
    if w.integrate:
        w.tree = np.empty((len(w.integrals), 2 * (capacity // LEAF), NODE))
        w.integrals[:, BUILT] = 0
