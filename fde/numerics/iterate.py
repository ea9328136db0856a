"""Anderson's acceleration of a fixed-point iteration x = g(x), also known as Anderson mixing."""

import numpy as np

from fde.numerics.arrays import Array

# Corrections that repeat earlier ones to this share add only rounding, and are left out of the mix.
_DEPENDENT = 1e-12


class Anderson:
    """Proposes the mix of the last ``depth`` iterates whose correction would be least if g were linear."""

    def __init__(self, depth: int = 8) -> None:
        self._depth = depth
        self._history: list[tuple[Array, Array]] = []

    def __call__(self, x: Array, correction: Array, scale: Array | float = 1.0) -> Array:
        """The next point, given the ``correction`` g(x) - x, whose entries count in units of ``scale``."""
        proposed = x + correction
        self._history = [*self._history[-self._depth :], (proposed, correction)]
        if len(self._history) == 1:
            return proposed
        points, corrections = np.diff(self._history, axis=0).swapaxes(0, 1)
        changes = (corrections / scale).reshape(len(points), -1)
        mix = np.linalg.lstsq(changes.T, (correction / scale).ravel(), rcond=_DEPENDENT)[0]
        return proposed - np.tensordot(mix, points, 1)
