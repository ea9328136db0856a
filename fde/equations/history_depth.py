"""How far into the history an integral over the whole past has to reach."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.tails import tail_end

_GROWTH = 1.5  # of the depth from one try to the next
_LOOK_AHEAD = 1.2  # the integrand must stay small up to this multiple of the depth
_OVERSHOOT = 1.1  # `tail_end` answers with a point up to this factor past the last that matters


def history_depth(
    integrand: Callable[[Array], Array], least: float, share: float, search: float = 0.0
) -> float:
    """A distance, ``least`` or more, past which ``integrand`` has only ``share`` of its integral from zero.

    It is infinite if there is none. `tail_end` alone would read the history thousands of time units back,
    where it may overflow or be undefined, so it is shown only a little more than has been found to matter.
    An integrand that is zero so far is followed to the distance ``search``.
    """
    depth = least
    while math.isfinite(depth):
        end = tail_end(partial(_up_to, _LOOK_AHEAD * depth, integrand), share=share)
        if end <= _OVERSHOOT * depth and (end > 0 or depth >= search):
            break
        depth = _GROWTH * max(depth, end / _LOOK_AHEAD / _OVERSHOOT)
    return depth


def _up_to(limit: float, function: Callable[[Array], Array], rising: Array) -> Array:
    """The function as far as ``limit``, and zero from there."""
    count = max(int(rising.searchsorted(limit)), 1)
    near = function(rising[:count])
    return np.concatenate([near, np.zeros((*near.shape[:-1], rising.size - count))], axis=-1)
