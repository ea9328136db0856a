"""Python functions of time as polynomial pieces that have been checked against them."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from fde.errors import AccuracyWarning
from fde.numerics.adapt import fit
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import OFF_CENTRE
from fde.solvers.compiled.workspace import Doubles

_ROUNDS, _DENSER = 4, 3  # a check that finds something is followed by one so many times as dense
_MOST_CHECKS = 2_000_000
_MISS = 100  # times the fit's tolerance: a difference beyond this is a feature, and not the fit's own error


def checked_fit(
    function: Callable[[Doubles], Doubles], edges: Doubles, rtol: float, checks: int, what: str
) -> Curve | None:
    """A fit that agrees with the function at so many even ``checks`` at least; or None if there is none."""
    start, end = edges[0], edges[-1]
    for _ in range(_ROUNDS):
        curve = fit(function, edges, rtol, rtol**2, pointwise=True)
        if not (curve.complete and np.isfinite(curve.values).all()):
            return None
        checks = min(max(checks, edges.size), _MOST_CHECKS)
        spacing = (end - start) / checks
        x = start + spacing * (np.arange(checks) + OFF_CENTRE)
        values = function(x)
        sizes = np.abs(curve.values).max(axis=-1)
        allowed = _MISS * rtol * (sizes[..., curve.locate(x)[0]] + rtol * sizes.max(axis=-1, keepdims=True))
        missed = x[~(np.abs(values - curve(x)) <= allowed + 1e-280).reshape(-1, checks).all(axis=0)]
        if not missed.size:
            return curve
        edges = distinct(np.concatenate([edges, missed - spacing, missed, missed + spacing]), start, end)
        checks *= _DENSER
    message = (
        f"{what} shows new features however closely it is sampled, so some may be missed; "
        "give it as a formula or by fde.series, or list its jumps in jumps="
    )
    warnings.warn(message, AccuracyWarning, stacklevel=2)
    return fit(function, edges, rtol, rtol**2, pointwise=True)


def checks_for(length: float, max_step: float, least: int) -> int:
    """Enough checks to see all that steps of ``max_step`` would."""
    return max(least, math.ceil(min(4 * length / max_step, _MOST_CHECKS)))
