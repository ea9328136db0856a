"""The solution so far, as one polynomial for each step."""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyvander

from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.piecewise import Piecewise
from fde.solvers.failures import affordable

_GUESS_SHARE = 2.0**-30  # of the span: a line this short keeps its first value to rounding


@cache
def interpolation(degree: int) -> tuple[Array, Array]:
    """Nodes in [0, 1], and the matrix that takes values there to a piece's coefficients."""
    nodes = rule(degree + 1).nodes
    return nodes, np.linalg.inv(polyvander(2 * nodes - 1, degree)).astype(float)


class Record:
    """A `Piecewise` in the making, laid out to grow and to be read at one time. Its last piece never ends.

    ``series[i]`` holds the powers of piece ``i``, with a column for each component.
    """

    def __init__(self, size: int, degree: int, floor: Array | None) -> None:
        self.count, self.floor = 0, floor
        self._starts, self._radii = np.empty(0), np.empty(0)
        self._spare: Array = np.empty(0)
        self.series: Array = np.empty((0, degree + 1, size))
        self._powers = np.arange(degree + 1.0)

    @property
    def starts(self) -> Array:
        return self._starts[: self.count]

    def put(self, index: int, start: float, width: float, series: Array) -> None:
        """Make this piece the last one."""
        if index == len(self._starts):
            self._grow()
        self._starts[index], self._radii[index] = start, width / 2
        self.series[index, : len(series)] = series
        self.series[index, len(series) :] = 0.0
        self.count = index + 1

    def guess(self, index: int, start: float, y: Array, slope: Array, span: float) -> None:
        """Make a line the last piece. ``span`` is the length of the run."""
        radius = _GUESS_SHARE * span
        self.put(index, start, 2 * radius, np.array([y + radius * slope, radius * slope]))

    def _grow(self) -> None:
        held, terms, size = self.series.shape
        room = affordable(2 * held + 32, held, 2 * terms * size * self.series.itemsize)
        # The space for `finished` is taken at once, so that a run that fills the memory can be returned.
        series, spare = np.empty((room, terms, size)), np.empty(room * terms * size)
        series[:held] = self.series
        self._starts, self._radii = np.resize(self._starts, room), np.resize(self._radii, room)
        self.series, self._spare = series, spare

    def drop(self, count: int) -> None:
        """Forget the oldest pieces."""
        self.count -= count
        for array in (self._starts, self._radii, self.series):
            array[: self.count] = array[count : count + self.count]

    def index(self, t: float) -> int:
        return max(int(self._starts[: self.count].searchsorted(t, "right")) - 1, 0)

    def at(self, t: float, clipped: bool = True) -> Array:
        """The value at one time."""
        i = self.index(t)
        value = ((t - self._starts[i]) / self._radii[i] - 1) ** self._powers @ self.series[i]
        return np.maximum(value, self.floor) if clipped and self.floor is not None else value

    def slope_at(self, t: float) -> Array:
        """The derivative at one time."""
        i = self.index(t)
        basis = self._powers[1:] * ((t - self._starts[i]) / self._radii[i] - 1) ** self._powers[:-1]
        return basis @ self.series[i, 1:] / self._radii[i]

    def __call__(self, times: Array) -> Array:
        """The values at several times, a column for each."""
        i = np.maximum(self.starts.searchsorted(times, "right") - 1, 0)
        u = ((times - self._starts[i]) / self._radii[i] - 1)[:, None]
        values = self.series[i, -1]
        for power in reversed(range(self._powers.size - 1)):
            values *= u
            values += self.series[i, power]
        return (values if self.floor is None else np.maximum(values, self.floor)).T

    def finished(self, end: float) -> Piecewise:
        """The dense output of a run that ended at ``end``."""
        steps = np.moveaxis(self.series[: self.count], 0, -1)
        powers: Array = self._spare[: steps.size].reshape(steps.shape)
        powers[:] = steps
        self.series = np.moveaxis(powers, -1, 0)
        del steps  # which frees the old layout
        edges = np.append(self.starts, max(end, self.starts[-1]))
        return Piecewise(edges, powers, 2 * self._radii[: self.count], self.floor)
