"""Integrals over age of known functions."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, TIME, switches, vectorized
from fde.formulas.marks import landmarks, moving_marks
from fde.numerics.adapt import Integral, integrate
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.numerics.tails import NEGLIGIBLE, tail_end

_RTOL = 1e-13  # these integrals feed every route, so they are held to near rounding
_DOUBTFUL = 1e-9  # a relative error that is worth a warning
# Ages at which a range is first cut, four to an octave, so that a peak shows at any scale.
_FIRST_CUTS = 2.0 ** np.arange(-12, 200, 0.25)
# Beside a singularity, most of what an integral misses lies before the first node, where no misfit shows it.
# A run's error takes this many times the estimate, which covers powers down to about -0.98.
UNDERSTATED = 10
_TIMES_AT_ONCE = 256


def oldest_age(
    density: Callable[[Array], Array], cuts: ArrayLike, what: str, share: float = NEGLIGIBLE
) -> float:
    """The age past which a density holds only ``share`` of its people. It may jump at ``cuts``."""
    age = tail_end(density, 0.0, cuts, share)
    if math.isinf(age):
        raise ModelError(
            f"{what} has no finite integral over all ages; make it decay with age, or set max_age. It is a "
            'density by age: a total needs an age profile, as in "1000*(20 <= a < 40)/20"'
        )
    return age


def warn_if_inexact(what: str, error: float, allowed: float = _DOUBTFUL) -> None:
    """Warn of an integral or a fit whose relative ``error`` no result can carry."""
    if error > allowed:
        warnings.warn(f"{what} may be off by {error:.0e} of its size", AccuracyWarning, stacklevel=3)


def _vouched(found: Integral, what: str) -> Array:
    warn_if_inexact(f"the integral of {what} over age", found.relative_error)
    return found.value


def integral_over_ages(density: Callable[[Array], Array], edges: ArrayLike, what: str) -> Array:
    """The integral of a density over rising ``edges``, the last perhaps infinite. It may add axes."""
    return _vouched(_measured(density, edges, what), what)


def _measured(density: Callable[[Array], Array], edges: ArrayLike, what: str) -> Integral:
    ages = np.asarray(edges, float)
    lower, upper = ages[0], ages[-1]
    if math.isinf(upper):
        upper = lower + oldest_age(lambda a: density(lower + a), ages - lower, what)
    found = integrate(density, distinct(np.append(ages, lower + _FIRST_CUTS), lower, upper), _RTOL)
    if not np.isfinite(found.value).all():
        raise ModelError(f"{what} is NaN or infinite at some age between {lower:g} and {upper:g}")
    return found


def over_ages(expr: sp.Expr, lower: float, upper: float, t: Array, what: str) -> Array:
    """The integral between two ages of an expression in age and time, at each of the times ``t``."""
    return _vouched(measured_over_ages(expr, lower, upper, t, what), what)


def measured_over_ages(expr: sp.Expr, lower: float, upper: float, t: Array, what: str) -> Integral:
    """`over_ages` with its error, in place of a warning."""
    factor, profile = expr.as_independent(AGE, as_Add=False)
    if not profile.has(TIME):
        scale, t = vectorized(factor, [TIME], what)(t), t[:1]
    elif any(g.has(AGE) and g.has(TIME) for g in switches(expr)) or (
        t.size and moving_marks([expr], upper, (t.min(), t.max()))
    ):
        at_each_time = (expr.xreplace({TIME: sp.Float(time)}) for time in t)
        return Integral(*np.hstack([measured_over_ages(x, lower, upper, t[:1], what) for x in at_each_time]))
    else:
        scale, profile = np.ones(t.size), expr
    function = vectorized(profile, [AGE, TIME], what)

    def by_time(times: Array, a: Array) -> Array:
        return function(a, times.reshape(-1, *[1] * a.ndim))

    edges = [lower, *landmarks([profile], AGE, lower, upper), upper]
    chunks = np.array_split(t, 1 + t.size // _TIMES_AT_ONCE)
    value, size, error = np.hstack([_measured(partial(by_time, x), edges, what) for x in chunks])
    return Integral(scale * value, np.abs(scale) * size, np.abs(scale) * error)
