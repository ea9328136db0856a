"""A solution stored as one polynomial for each step."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from fde.numerics.arrays import Array
from fde.numerics.piecewise import Piecewise


@cache
def interpolation(degree: int) -> tuple[Array, Array]:
    """Nodes in [0, 1], and the matrix that takes values there to a piece's coefficients."""
    nodes = chebyshev.chebpts2(degree + 1)
    return (1 + nodes) / 2, np.linalg.inv(polynomial.polyvander(nodes, degree)).astype(float)


class Tape:
    """Polynomial pieces in rising order of time, continuous from the right.

    Piece ``i`` holds from ``starts[i]`` until the next begins, and the last holds for ever. It is a
    power series in ``(t - starts[i]) / radii[i] - 1``. Values below ``floor`` are raised to it.
    """

    def __init__(self, size: int, degree: int, floor: Array | None = None) -> None:
        self.count = 0
        self.floor = floor
        self.starts, self.radii = np.empty(64), np.empty(64)
        self.series = np.empty((64, degree + 1, size))
        self._powers = np.arange(degree + 1.0)

    def put(self, index: int, start: float, width: float, series: Array) -> None:
        """Make this piece the last one."""
        if index == len(self.starts):
            self.starts, self.radii, self.series = (
                np.concatenate([array, np.empty_like(array)])
                for array in (self.starts, self.radii, self.series)
            )
        self.starts[index], self.radii[index] = start, width / 2
        self.series[index, : len(series)] = series
        self.series[index, len(series) :] = 0.0
        self.count = index + 1

    def drop(self, count: int) -> None:
        """Forget the oldest pieces."""
        self.count -= count
        for array in (self.starts, self.radii, self.series):
            array[: self.count] = array[count : count + self.count]

    def index(self, t: float) -> int:
        return max(int(self.starts[: self.count].searchsorted(t, "right")) - 1, 0)

    def at(self, t: float, clipped: bool = True) -> Array:
        """The value at one time."""
        i = self.index(t)
        value = ((t - self.starts[i]) / self.radii[i] - 1) ** self._powers @ self.series[i]
        return np.maximum(value, self.floor) if clipped and self.floor is not None else value

    def slope_at(self, t: float) -> Array:
        """The derivative at one time."""
        i = self.index(t)
        basis = self._powers[1:] * ((t - self.starts[i]) / self.radii[i] - 1) ** self._powers[:-1]
        return basis @ self.series[i, 1:] / self.radii[i]

    def rows(self, times: Array, derivative: bool = False) -> Array:
        """Values or derivatives at several times, a row for each."""
        i = np.maximum(self.starts[: self.count].searchsorted(times, "right") - 1, 0)
        radii = self.radii[i]
        x = ((times - self.starts[i]) / radii - 1)[:, None]
        values = np.zeros((len(times), self.series.shape[2]))
        for k in range(len(self._powers) - 1, derivative - 1, -1):
            values *= x
            values += k * self.series[i, k] if derivative else self.series[i, k]
        if derivative:
            return values / radii[:, None]
        return values if self.floor is None else np.maximum(values, self.floor)

    def finished(self, end: float) -> Piecewise:
        """The dense output of a run that ended at ``end``."""
        starts = self.starts[: self.count]
        powers = np.moveaxis(self.series[: self.count], 0, -1)
        return Piecewise(
            np.append(starts, max(end, starts[-1])), powers, 2 * self.radii[: self.count], self.floor
        )
