"""The past as the user's functions see it, on any solver."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array
from fde.solvers.failures import Unusable

Kernel = Callable[[Any], ArrayLike] | ArrayLike
OfState = Callable[[Array], ArrayLike]


class Reader(Protocol):
    """A run in progress, as `Past` and `Events` read it."""

    def at(self, t: float, clipped: bool = True) -> Array:
        """The state within the steps taken. Unless ``clipped``, `nonnegative` is not enforced."""

    def resolution(self, t: float) -> float:
        """The distance within which times near ``t`` differ only by rounding."""

    def apply(self, function: Callable[..., Any], t: float, y: Array) -> Any:
        """Call a function of (t, y, past), with ``t`` as the present."""

    def look(self, s: float, derivative: bool) -> Array:
        """The state, or its derivative, at a time up to the present."""

    def integrate(self, kernel: Kernel, lower: float, upper: float, of: OfState | None) -> Array:
        """`Past.integral`, with the limits in order."""


class Past:
    """The solution up to the present, as ``fun`` and the events receive it."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def __call__(self, s: ArrayLike) -> Array:
        """The state at time ``s``: shape (n,), or (n, len(s)) for a list of times."""
        return self._reader.look(s, False) if isinstance(s, float) else self._several(s, False)

    def derivative(self, s: ArrayLike) -> Array:
        """The rate of change at time ``s``, for a neutral equation."""
        return self._several(s, True)

    def _several(self, s: ArrayLike, derivative: bool) -> Array:
        times = np.asarray(s, float)
        values = [self._reader.look(time, derivative) for time in times.ravel().tolist()]
        # One time in an array, as `t - 1 - y**2` gives for a scalar equation, is one time.
        return values[0] if times.size == 1 else np.transpose(values).reshape(-1, *times.shape)

    def integral(self, kernel: Kernel, lower: float, upper: float, *, of: OfState | None = None) -> Array:
        """The integral of ``kernel(s) * y(t - s)`` over the lags ``s`` from ``lower`` to ``upper``.

        Parameters
        ----------
        kernel : callable or number
            Gives one number for a lag, or one for each component. It may jump, have an integrable
            singularity at lag 0, and change from call to call.
        lower, upper : float
            ``upper`` may be infinite.
        of : callable, optional
            Integrate ``kernel(s) * of(y(t - s))`` instead.
        """
        lower, upper = np.asarray(lower, float).item(), np.asarray(upper, float).item()
        if math.isnan(upper - lower):
            raise Unusable("a limit of past.integral is NaN")
        if upper < lower:
            return -self._reader.integrate(kernel, upper, lower, of)
        return self._reader.integrate(kernel, lower, upper, of)
