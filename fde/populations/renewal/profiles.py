"""Known functions of one variable, with the points where they break and a mesh that resolves them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from fde.formulas import AGE, breaks, vectorized
from fde.formulas.external import is_opaque
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling
from fde.numerics.sampling import find_breaks, thorough_fit
from fde.numerics.tails import tail_end
from fde.populations.integrals import oldest_age

FLOOR = 1e-40  # below this share of its peak, a function is not followed to relative accuracy


@dataclass(frozen=True)
class Profile:
    """``function`` adds a leading axis of components. ``breaks`` and ``mesh`` include both ends."""

    function: Callable[[Array], Array]
    breaks: Array
    mesh: Array


def stacked(exprs: Sequence[sp.Expr], *variables: sp.Symbol) -> Callable[..., Array]:
    functions = [vectorized(expr, variables) for expr in exprs]
    return lambda *x: np.array([function(*x) for function in functions])


def survey(function: Callable[[Array], Array], edges: Array, opaque: bool) -> Profile:
    """Find the breaks not among ``edges``, and any feature too narrow for a few samples to see."""
    lower, upper = edges[0], edges[-1]
    seeds = distinct([*edges, *doubling(lower, upper)], lower, upper)
    if opaque:
        edges = distinct([*edges, *find_breaks(function, seeds).points], lower, upper)
        seeds = distinct([*seeds, *edges], lower, upper)
    return Profile(function, edges, thorough_fit(function, seeds, 1e-8, 1e-10).edges)


def profile(exprs: Sequence[sp.Expr], lower: float, upper: float, variable: sp.Symbol = AGE) -> Profile:
    edges = distinct(breaks(exprs, variable, lower, upper), lower, upper)
    return survey(stacked(exprs, variable), edges, is_opaque(*exprs))


def oldest(function: Callable[[Array], Array], cuts: Array, what: str) -> float:
    """The age past which a density over all ages holds nobody who matters."""
    age = tail_end(function, 0.0, cuts, FLOOR)
    return (age or 1.0) if age < 1e4 else oldest_age(function, cuts, what, 1e-15)


def differences(later: Array, earlier: Array, span: float) -> Array:
    """The times in [0, span] that a cohort takes from one of the ``earlier`` ages to one of the ``later``."""
    gaps = distinct(later[:, None] - earlier, 0, span)
    keep = (np.diff(gaps, prepend=-np.inf) > 1e-11 * span) & (gaps < span * (1 - 1e-11))
    return np.append(gaps[keep], span)
