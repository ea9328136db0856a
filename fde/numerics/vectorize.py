"""A user's function at many points: in one call if it takes arrays, and otherwise point by point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fde.numerics.arrays import Array

_FEWEST = 9  # points; fewer are no slower one by one than the check would be
_CHECKED = 5  # about so many points are compared with single calls
_AGREEMENT = 1e-12  # NumPy's functions on arrays may round otherwise than on numbers


class ArrayCalls:
    """Finds out whether one function takes arrays, and remembers.

    That it accepts an array proves nothing, since it may sum or index it. So its values are compared with
    those of single calls, until they have varied enough to tell. Unless ``wary``, values that are all alike
    and agree are proof enough.
    """

    def __init__(self, wary: bool = True) -> None:
        self._wary = wary
        self._works: bool | None = None
        self._shape: tuple[int, ...] = ()  # of the value at one point

    def values(self, function: Callable[..., Any], one_by_one: Callable[..., Array], *args: Array) -> Array:
        """``one_by_one(*args)``, but from ``function(*args)`` where that gives the same.

        The last axis of each argument, and of the result, runs over the points.
        """
        count = args[0].shape[-1]
        if self._works is False or (count < _FEWEST and not self._works):
            return one_by_one(*args)
        try:
            values = np.array(function(*(arg.copy() for arg in args)), float)
        except Exception:  # if something is really wrong, the single calls raise it again
            self._works = False
            return one_by_one(*args)
        if values.shape[-1:] != (count,):
            self._works = False
        elif self._works is None:
            extremes = np.nan_to_num(values).reshape(-1, count)[0]
            some = [*range(0, count, count // _CHECKED), extremes.argmin(), extremes.argmax()]
            expected = one_by_one(*(arg[..., some] for arg in args))
            self._works, self._shape = _verdict(values[..., some], expected, self._wary), expected.shape[:-1]
        return values.reshape(*self._shape, count) if self._works else one_by_one(*args)


def _verdict(found: Array, expected: Array, wary: bool) -> bool | None:
    """Whether values agree with single calls. None if they do, but are all alike and so prove nothing."""
    if found.size != expected.size:
        return False
    finite = np.isfinite(expected)
    if not np.allclose(found.reshape(expected.shape)[finite], expected[finite], _AGREEMENT, 0):
        return False
    return True if not wary or (finite & (expected != expected[..., :1])).any() else None
