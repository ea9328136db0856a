"""The polynomial pieces of a compiled run: room for them while it lasts, and dense output afterwards."""

from dataclasses import dataclass

import numpy as np

from fde.solvers.compiled.past import sample
from fde.solvers.compiled.workspace import Doubles, Workspace


@dataclass(frozen=True)
class Dense:
    """The solution as a function of an array of times."""

    edges: Doubles
    rates: Doubles
    pieces: Doubles
    floors: Doubles | None

    @classmethod
    def of(cls, w: Workspace) -> "Dense":
        """A view of the steps taken so far, or of the starting point if there are none."""
        count = max(w.count, 1)
        if not w.count:
            w.pieces[0], w.rates[0] = 0, 1
            w.pieces[0, :, 0] = w.y
        return cls(
            w.edges[:count], w.rates[:count], w.pieces[:count], w.floors[: w.n, None] if w.bounded else None
        )

    def _sample(self, times: Doubles, derivative: int) -> Doubles:
        times = np.ascontiguousarray(times, float)
        out = np.empty((self.pieces.shape[1], times.size))
        arrays = self.edges.ctypes.data, self.rates.ctypes.data, self.pieces.ctypes.data
        sample.call(*arrays, *self.pieces.shape, times.ctypes.data, times.size, derivative, out.ctypes.data)
        return out

    def __call__(self, times: Doubles) -> Doubles:
        values = self._sample(times, 0)
        return values if self.floors is None else np.maximum(values, self.floors)

    def derivative(self, times: Doubles) -> Doubles:
        return self._sample(times, 1)


def rearrange(w: Workspace, capacity: int, width: int, dropped: int = 0) -> None:
    """Make room for so many pieces of so many coefficients, without the first ``dropped``."""
    count = w.count - dropped
    block = np.empty(
        (2 + w.n * width) * capacity + 1
    )  # in one piece, the allocator reuses it from run to run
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
        w.sites[:] = 0
    if w.integrate:
        from fde.solvers.compiled.quadrature import BUILT, LEAF, NODE

        w.tree = np.empty((len(w.integrals), 2 * (capacity // LEAF), NODE))
        w.integrals[:, BUILT] = 0
