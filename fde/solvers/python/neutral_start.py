"""The first slope of a neutral equation whose delay vanishes at the start, where it stands on both sides."""

from contextlib import suppress

import numpy as np
from scipy.optimize import approx_fprime, root

from fde.numerics.arrays import Array
from fde.solvers.failures import Stuck, Unusable
from fde.solvers.options import TINY
from fde.solvers.python.right_side import RightSide

_SOLVED = 1e-9  # the relative residual that counts as none
_DIFFERENCE = 1e-7  # the relative step of a difference quotient: about the root of rounding


def settle_slope(rhs: RightSide, t: float, y: Array) -> None:
    """Make the record's guess at the first step a line whose slope satisfies the equation."""
    span = rhs.options.t1 - t

    def image(slope: Array) -> Array:
        rhs.record.guess(0, t, y, slope, span)
        return rhs(t, y)

    for first in (rhs.options.history.derivative(t), np.ones(y.size), -np.ones(y.size)):
        with suppress(Unusable):
            slope = root(lambda slope: image(slope) - slope, first, tol=1e-14).x
            size = np.abs(slope) + (np.abs(y) + rhs.options.atol + TINY) / span
            if (np.abs(image(slope) - slope) <= _SOLVED * size).all():
                break
    else:
        raise Stuck("a neutral delay vanishes at the start, and no slope there satisfies the equation")
    weights = np.reshape(approx_fprime(slope, image, _DIFFERENCE * size), (y.size, y.size))
    gain = np.abs(np.linalg.eigvals(weights)).max()
    image(slope)
    if gain >= 1:
        raise Stuck(
            f"a neutral delay vanishes at the start, where the delayed slope has a weight of {gain:.3g}. "
            "From 1 on the equation magnifies every error without bound, and need not have just one solution"
        )
