"""Migration as a function of age and time, and its separation into products where it has one."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import sympy as sp

from fde.formulas import AGE, TIME, as_piecewise, breaks, switches, vectorized
from fde.formulas.external import is_opaque
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.populations.renewal.profiles import Profile, profile, stacked, survey

SHARES = np.array([0.0013, 0.013, 0.071, 0.19, 0.37, 0.53, 0.71, 0.87, 0.993])


class Migration:
    """The arrivals in each of some compartments, at ages up to ``top`` and between two times.

    If they are a sum of products, ``profiles`` (by compartment and term) and ``levels`` (by term) hold
    the factors in age and in time. ``ages`` and ``times`` always hold the breaks and meshes.
    """

    def __init__(self, exprs: Sequence[sp.Expr], top: float, start: float, end: float) -> None:
        self.function = stacked(exprs, AGE, TIME)
        mixed = [g for expr in exprs for g in switches(expr) if g.has(AGE) and g.has(TIME)]
        # Where a cohort, whose time is birth + a, crosses a straight break.
        slopes = [(g, g.diff(AGE) + g.diff(TIME)) for g in mixed]
        self.crossings = [
            vectorized(-g.subs(AGE, 0) / k, [TIME]) for g, k in slopes if k.is_number and k != 0
        ]
        terms = [None] if mixed else [_products(expr, start, end) for expr in exprs]
        self.separable = None not in terms
        if self.separable:
            self._separate([term or {} for term in terms], top, start, end)
            return
        # The age at which each straight break lies at a given time, and the time for a given age.
        self.fronts, moments = (
            [vectorized(-g.subs(x, 0) / g.diff(x), [y]) for g in mixed if g.diff(x).is_number]
            for x, y in ((AGE, TIME), (TIME, AGE))
        )
        ages = distinct(breaks(exprs, AGE, 0, top), 0, top)
        cuts = distinct(breaks(exprs, TIME, start, end), start, end)
        ages, cuts = (
            distinct(np.concatenate([x, *(f(y) for f in lines)]), x[0], x[-1])
            for x, y, lines in ((ages, cuts, self.fronts), (cuts, ages, moments))
        )
        hidden = bool(mixed) or is_opaque(*exprs)
        times = np.append(start + (end - start) * SHARES, (cuts[1:] + cuts[:-1])[:20] / 2)
        self.ages = _across(self.function, ages, times, hidden)
        mesh = self.ages.mesh
        some = np.interp(SHARES * (mesh.size - 1), np.arange(mesh.size), mesh)
        self.times = _across(lambda t, a: self.function(a, t), cuts, some, hidden)

    def _separate(self, terms: list[dict[sp.Expr, sp.Expr]], top: float, start: float, end: float) -> None:
        levels = list(dict.fromkeys(level for term in terms for level in term)) or [sp.S.One]
        self.ages = profile([term.get(level, sp.S.Zero) for term in terms for level in levels], 0, top)
        self.times = profile(levels, start, end, TIME)
        self.levels = self.times.function
        self.profiles = lambda a: self.ages.function(a).reshape(len(terms), len(levels), *a.shape)

    def takes_away(self) -> bool:
        """Whether it is negative anywhere."""
        ages, times = (np.linspace(x.mesh[:-1], x.mesh[1:], 9)[1:-1].ravel() for x in (self.ages, self.times))
        return any(
            (self.function(ages[:, None], part) < 0).any()
            for part in np.array_split(times, 1 + times.size // 99)
        )


def _across(function: Callable[[Array, Array], Array], edges: Array, others: Array, hidden: bool) -> Profile:
    """Survey a function of two variables in its first. Breaks that move with the second are left out."""

    def slices(x: Array, fixed: Array = others) -> Array:
        return function(x, fixed.reshape(-1, *[1] * x.ndim))

    if not hidden:
        return survey(slices, edges, False)
    each = [survey(partial(slices, fixed=y), edges, True) for y in np.unique(others)[:, None]]
    points, counts = np.unique(np.concatenate([one.breaks for one in each]), return_counts=True)
    if (counts > 1).all():
        return survey(slices, points, False)
    finest = max((np.setdiff1d(one.mesh, one.breaks) for one in each), key=len)
    return Profile(slices, points[counts > 1], np.union1d(points[counts > 1], finest))


def _products(expr: sp.Expr, start: float, end: float) -> dict[sp.Expr, sp.Expr] | None:
    """``expr`` as a sum of {function of time: function of age}."""
    level, rest = expr.as_independent(AGE, as_Add=False)
    if not rest.has(TIME):
        return {level: rest} if expr != 0 else {}
    factor, rest = rest.as_independent(TIME, as_Add=False)
    parts: list[dict[sp.Expr, sp.Expr] | None] = [None]
    if rest.is_Add:
        parts = [_products(term, start, end) for term in rest.args]
    elif as_piecewise(rest).diff(TIME) == 0:  # constant through each period
        cuts = distinct(breaks(rest, TIME, start, end), start, end).tolist()
        parts = [
            {
                sp.Piecewise((1, (first <= TIME) & (last > TIME)), (0, True)): rest.xreplace(
                    {TIME: sp.Float((first + last) / 2)}
                )
            }
            for first, last in pairwise(cuts)
        ]
    found: dict[sp.Expr, sp.Expr] = {}
    for part in parts:
        if part is None:
            return None
        for when, ages in part.items():
            found[level * when] = found.get(level * when, 0) + factor * ages
    return found
