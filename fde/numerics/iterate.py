"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from fde.analysis.stationary.axis import Array


class Accelerator:
    """Proposes the next point from the last few points and the corrections that they asked for."""

    def __init__(self, depth: int = 8) -> None:
        self._depth, self._history = depth, list[tuple[Array, Array]]()

    def __call__(self, x: Array, correction: Array) -> Array:
        self._history = [*self._history[-self._depth :], (x + correction, correction)]
        points, corrections = np.diff(self._history, axis=0).transpose(1, 2, 0)
        return x + correction - points @ np.linalg.lstsq(corrections, correction, rcond=1e-10)[0]
