"""The states at ``t_eval``, which a run that drops its old steps has to compute as it goes."""

import math
from collections.abc import Callable

import numpy as np

from fde.numerics.arrays import Array
from fde.solvers.options import Options


class Outputs:
    def __init__(self, options: Options) -> None:
        self._times, self._end = np.empty(0) if options.t_eval is None else options.t_eval, options.t1
        self._states, self._count = np.empty((options.y0.size, self._times.size)), 0

    def write(self, dense: Callable[[Array], Array], before: float) -> None:
        """Compute those that are due before a time."""
        due = slice(self._count, int(self._times.searchsorted(before)))
        if due.stop > due.start:
            self._states[:, due], self._count = dense(self._times[due]), due.stop

    def finish(self, dense: Callable[[Array], Array], t: float) -> tuple[Array, Array]:
        """The times and states of a run that has ended at ``t``."""
        self.write(dense, math.inf if t == self._end else math.nextafter(t, math.inf))
        return self._times[: self._count], self._states[:, : self._count]
