"""Where a function on an endless range stops mattering."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array

NEGLIGIBLE = 1e-17  # a share of a sum that changes none of its digits

_PER_OCTAVE = 16  # so a peak is seen if it is about a hundredth as wide as its distance from the start
_LADDER = 2.0 ** np.arange(-40, 200, 1 / _PER_OCTAVE)
# The ladder is climbed in stages, since a user's function may be slow, or meaningless, very far out.
_STAGES = (2.0**12, 2.0**24, math.inf)
_JUST_BEFORE = 1 - 1e-9
_UNDERFLOW = 1e-300


def tail_end(
    function: Callable[[Array], Array], start: float = 0.0, breaks: ArrayLike = (), share: float = NEGLIGIBLE
) -> float:
    """The point past which each component of a function has about ``share`` of its integral from ``start``.

    It is infinite if there is none, and ``start`` if the function is zero. The integral is of the absolute
    value. ``function`` takes a flat array and may add leading axes. ``breaks`` are where it may jump.
    """
    cuts = np.asarray(breaks, float).ravel() - start
    cuts = cuts[(cuts > 0) & (cuts < math.inf)]
    distances = np.union1d(_LADDER, np.concatenate([cuts * _JUST_BEFORE, cuts / _JUST_BEFORE]))
    for count in distances.searchsorted(_STAGES):
        x = distances[:count]
        with np.errstate(all="ignore"):
            per_octave = (np.abs(function(start + x)) * x).reshape(-1, count)
        # Far out, a product such as exp(a) * exp(-2*a) overflows, long after it has vanished.
        defined = np.isfinite(per_octave)
        per_octave = np.where(defined, per_octave, 0)
        matters = per_octave > share * per_octave.max(axis=1, keepdims=True) + _UNDERFLOW
        last = np.flatnonzero(matters.any(axis=0)).max(initial=-1)
        if 0 <= last < count - _PER_OCTAVE and x[-1] > cuts.max(initial=0):
            if (matters[:, last] & ~defined[:, last + 1]).any():  # it overflowed while it still mattered
                return math.inf
            ends_at_a_break = cuts[(cuts > x[last]) & (cuts < x[last + 1])]
            return start + float(ends_at_a_break[-1] if ends_at_a_break.size else x[last + 2])
    return math.inf if last >= 0 else start
