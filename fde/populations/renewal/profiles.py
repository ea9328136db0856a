"""Known functions of one variable, with the points where they break and a mesh that resolves them."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning
from fde.formulas import AGE, breaks, vectorized
from fde.formulas.marks import marks
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling, merged
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import tail_end
from fde.populations.integrals import oldest_age

# Below this share of its peak a function is not followed to relative accuracy. It lies far below rounding
# because a shrinking population, or the few who are very old, should still keep their digits.
FLOOR = 1e-40
ROUNDING = 1e-13  # a rate or a density may be so far below zero, as a difference of equal terms is
_HEAVY_TAIL = 1e4  # a density that is still above the floor at this age is followed only to rounding
_MESH_RTOL, _MESH_FLOOR = 1e-8, 1e-10  # a mesh need only show the features: the integrals refine it


class Profile(NamedTuple):
    """``function`` adds a leading axis of components. ``breaks`` and ``mesh`` include both ends.

    ``error`` is the share of its integral that the mesh could not resolve.
    """

    function: Callable[[Array], Array]
    breaks: Array
    mesh: Array
    error: float = 0.0


def stacked(exprs: Sequence[sp.Expr], *variables: sp.Symbol) -> Callable[..., Array]:
    functions = [vectorized(expr, variables) for expr in exprs]
    return lambda *x: np.array([function(*x) for function in functions])


def survey(function: Callable[[Array], Array], edges: Array, opaque: bool, narrow: ArrayLike = ()) -> Profile:
    """Find the breaks not among ``edges``, and a mesh. ``narrow`` are the function's `marks`."""
    lower, upper = edges[0], edges[-1]
    seeds = distinct(merged(edges, narrow, doubling(lower, upper)), lower, upper)
    if opaque:
        found = find_breaks(function, seeds)
        if not found.complete:
            message = "a function is too rough for its jumps to be found; give it as a table or a formula"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        edges = distinct([*edges, *found.points], lower, upper)
        seeds = distinct([*seeds, *edges], lower, upper)
    curve = thorough_fit(function, seeds, _MESH_RTOL, _MESH_FLOOR)
    return Profile(function, edges, curve.edges, curve.error)


def profile(exprs: Sequence[sp.Expr], lower: float, upper: float, variable: sp.Symbol = AGE) -> Profile:
    edges = distinct(breaks(exprs, variable, lower, upper), lower, upper)
    return survey(stacked(exprs, variable), edges, False, marks(exprs, variable, lower, upper))


def oldest(function: Callable[[Array], Array], cuts: Array, what: str) -> float:
    """The age past which a density over all ages holds nobody who matters. It is never zero."""
    age = tail_end(function, 0.0, cuts, FLOOR)
    return (age or 1.0) if age < _HEAVY_TAIL else oldest_age(function, cuts, what)


def differences(later: Array, earlier: Array, span: float) -> Array:
    """The times in [0, span] that a cohort takes from one of the ``earlier`` ages to one of the ``later``."""
    return distinct(later[:, None] - earlier, 0, span, gap=1e-11 * span)  # the ages have their own rounding
