"""A characteristic matrix without the roots at zero that conserved quantities give it."""

import numpy as np

from fde.analysis.spectrum.roots import Linearization, Spectrum
from fde.numerics.arrays import ComplexArray

_NEAR_ZERO = 1e-5  # of the model's rates: there a quotient's rounding is about the error of a straight line


class Deflated:
    """det Δ(λ)/λ**count, as a `Linearization`. That many sums of the rows of Δ vanish at zero."""

    def __init__(self, linear: Linearization, count: int) -> None:
        self._linear, self._count = linear, count
        self.essential, self.longest_lag, self.radius = linear.essential, linear.longest_lag, linear.radius
        self._step = _NEAR_ZERO * Spectrum(linear).scale
        with np.errstate(all="ignore"):
            at_zero, *beside = linear.matrix(np.array([0, self._step, 2 * self._step], complex)).real
        sizes = (np.abs(at_zero) + np.abs(beside[0] - at_zero) / _NEAR_ZERO).max(axis=1)
        sizes[sizes == 0] = 1
        self._sums = np.linalg.svd(at_zero / sizes[:, None])[0].T[::-1] / sizes  # those that vanish first
        self._rounding = self._sums[:count] @ at_zero
        self._first, self._second = (
            (self._sums[:count] @ matrix - self._rounding) / (i * self._step)
            for i, matrix in enumerate(beside, 1)
        )

    def matrix(self, z: ComplexArray) -> ComplexArray:
        result, z3 = self._sums @ self._linear.matrix(z), z[:, None, None]
        near = np.abs(z3) < self._step
        line = self._first + (self._second - self._first) * (z3 / self._step - 1)
        quotient = (result[:, : self._count] - self._rounding) / np.where(near, 1, z3)
        result[:, : self._count] = np.where(near, line, quotient)
        return result
