"""Where a function on an endless range stops mattering."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array

NEGLIGIBLE = 1e-17  # a share of a sum that changes none of its digits

# Sixteen rungs to an octave see a peak a hundredth as wide as its distance. The far ones are for power laws.
_LADDER = 2.0 ** np.append(np.arange(-40, 40, 1 / 16), np.arange(40, 500))
# The ladder is climbed in stages, since a user's function may be slow, or meaningless, very far out.
_STAGES = (2.0**12, 2.0**40, math.inf)
_JUST_BEFORE = 1 - 1e-9
_UNDERFLOW = 1e-300


def tail_end(
    function: Callable[[Array], Array], start: float = 0.0, breaks: ArrayLike = (), share: float = NEGLIGIBLE
) -> float:
    """The point past which each component of a function has about ``share`` of its integral from ``start``.

    It is infinite if there is none, and ``start`` if the function is zero. The integral is of the absolute
    value. ``function`` takes a flat array and may add leading axes. ``breaks`` are where it may jump.
    """
    return start + float(tail_lengths(function, start, breaks, share).max(initial=0))


def tail_lengths(
    function: Callable[[Array], Array], start: float = 0.0, breaks: ArrayLike = (), share: float = NEGLIGIBLE
) -> Array:
    """The distance from ``start`` to `tail_end` for each component by itself."""
    cuts = np.asarray(breaks, float).ravel() - start
    cuts = cuts[(cuts > 0) & (cuts < math.inf)]
    distances = np.union1d(_LADDER, np.concatenate([cuts * _JUST_BEFORE, cuts, cuts / _JUST_BEFORE]))
    for count in distances.searchsorted(_STAGES):
        x = distances[:count]
        with np.errstate(all="ignore"):
            per_octave = np.abs(function(start + x)) * x
        # Far out, a product such as exp(a) * exp(-2*a) overflows, long after it has vanished.
        defined = np.isfinite(per_octave)
        per_octave[~defined] = 0
        matters = per_octave > share * per_octave.max(axis=-1, keepdims=True) + _UNDERFLOW
        beyond = np.minimum(count - matters[..., ::-1].argmax(axis=-1), count - 1)  # the first that does not
        ends = (2 * x[beyond] < x[-1]) & np.take_along_axis(defined, beyond[..., None], axis=-1)[..., 0]
        lengths = np.where(matters.any(axis=-1), np.where(ends, x[beyond], math.inf), 0)
        if 0 < lengths.max(initial=0) < math.inf and x[-1] > cuts.max(initial=0):
            break
    return lengths
