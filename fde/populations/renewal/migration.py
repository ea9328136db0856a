"""Migration as a function of age and time, and its separation into products where it has one."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import sympy as sp

from fde.errors import NotReducible
from fde.formulas import AGE, TIME, as_piecewise, breaks, switches, vectorized
from fde.formulas.algebra import linear, separate
from fde.formulas.external import is_opaque
from fde.formulas.marks import levelled, marks, moving_lines
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged, middles
from fde.populations.renewal.profiles import Profile, profile, stacked, survey

# Where a range is sampled: unevenly, so that no period of a season fits between the samples.
_SHARES = np.array([0.0013, 0.013, 0.071, 0.19, 0.37, 0.53, 0.71, 0.87, 0.993])
_MOST_SLICES = 30  # times at which the ages are surveyed, each at the cost of a search for breaks
_TIMES_AT_ONCE = 100


class Migration:
    """The arrivals in each of some compartments, at ages up to ``top`` and between two times.

    Attributes
    ----------
    ages, times : Profile
        The breaks and the meshes. If it is ``separable``, ``times.function`` gives each product's factor in
        time, and `by_age` its factor in age.
    ages_at, crossings
        For each break that is a straight line in age and time: its age as a function of time, and the age at
        which a cohort crosses it as a function of the time of birth.
    """

    def __init__(self, exprs: Sequence[sp.Expr], top: float, start: float, end: float) -> None:
        self.function, self._count = stacked(exprs, AGE, TIME), len(exprs)
        moving = [g for expr in exprs for g in switches(expr) if g.has(AGE) and g.has(TIME)]
        hidden = bool(moving) or is_opaque(*exprs)
        moving += moving_lines(exprs, top, (start, end))
        self.ages_at = _solved(moving, AGE, TIME)
        self.crossings = _solved([g.xreplace({TIME: TIME + AGE}) for g in moving], AGE, TIME)
        products = None if moving else _products(exprs, start, end)
        self.separable = products is not None
        if products is not None:
            self.ages = profile(
                [factors[k] for k in range(len(exprs)) for factors in products.values()], 0, top
            )
            self.times = profile(list(products), start, end, TIME)
            return
        ages = distinct(breaks(exprs, AGE, 0, top), 0, top)
        times = distinct(breaks(exprs, TIME, start, end), start, end)
        ages, times = merged(ages, marks(exprs, AGE, 0, top)), merged(times, marks(exprs, TIME, start, end))
        age_edges = distinct(merged(ages, *(age_at(times) for age_at in self.ages_at)), 0, top)
        time_edges = distinct(merged(times, *(at(ages) for at in _solved(moving, TIME, AGE))), start, end)
        level = stacked([levelled(expr, top, (start, end)) for expr in exprs], AGE, TIME)
        self.ages = _across(level, age_edges, sample_times(time_edges)[:_MOST_SLICES], hidden)
        mesh = self.ages.mesh
        some_ages = np.interp(_SHARES * (mesh.size - 1), np.arange(mesh.size), mesh)
        self.times = _across(lambda t, a: level(a, t), time_edges, some_ages, hidden)

    def by_age(self, a: Array) -> Array:
        """The factors in age, by compartment and product."""
        factors = self.ages.function(a)
        return factors.reshape(self._count, len(factors) // self._count, *a.shape)

    def takes_away(self) -> bool:
        """Whether it is negative anywhere."""
        ages, times = (np.linspace(x.mesh[:-1], x.mesh[1:], 9)[1:-1].ravel() for x in (self.ages, self.times))
        parts = np.array_split(times, 1 + times.size // _TIMES_AT_ONCE)
        return any((self.function(ages[:, None], part) < 0).any() for part in parts)


def sample_times(edges: Array) -> Array:
    """Some times across the whole range, and then one in each cell."""
    return np.append(edges[0] + (edges[-1] - edges[0]) * _SHARES, middles(edges))


def _solved(zeros: Sequence[sp.Expr], unknown: sp.Symbol, given: sp.Symbol) -> list[Callable[..., Array]]:
    """Where each of the expressions that are lines in ``unknown`` is zero, as a function of ``given``."""
    lines = [linear(expr, unknown) for expr in zeros]
    return [vectorized(x.root, [given]) for x in lines if x and x.slope.is_number and not x.slope.is_zero]


def _across(function: Callable[[Array, Array], Array], edges: Array, others: Array, hidden: bool) -> Profile:
    """Survey a function of two variables in its first. Breaks that move with the second are left out."""

    def slices(x: Array, fixed: Array = others) -> Array:
        return function(x, fixed.reshape(-1, *[1] * x.ndim))

    if not hidden:
        return survey(slices, edges, opaque=False)
    each = [survey(partial(slices, fixed=y), edges, opaque=True) for y in np.unique(others)[:, None]]
    points, counts = np.unique(np.concatenate([one.breaks for one in each]), return_counts=True)
    staying = points[counts > 1]
    if staying.size == points.size:
        return survey(slices, points, opaque=False)
    finest = max((np.setdiff1d(one.mesh, one.breaks) for one in each), key=len)
    return Profile(slices, staying, np.union1d(staying, finest), max(one.error for one in each))


def _products(exprs: Sequence[sp.Expr], start: float, end: float) -> dict[sp.Expr, list[sp.Expr]] | None:
    """For each factor in time, its factor in age in each of ``exprs``; None if they do not separate."""

    def kind(part: sp.Basic) -> int | None:
        return 0 if not part.has(TIME) else None if part.has(AGE) else 1

    found: dict[sp.Expr, list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(exprs))
    try:
        for k, expr in enumerate(exprs):
            for in_age, in_time in separate(_by_period(expr, start, end), kind, 2):
                found[in_time][k] += in_age
    except NotReducible:
        return None
    return dict(found) or {sp.S.One: [sp.S.Zero] * len(exprs)}


def _by_period(expr: sp.Expr, start: float, end: float) -> sp.Expr:
    """Write what is constant through each period, as a table is, as a sum over the periods."""
    level, rest = expr.as_independent(AGE, as_Add=False)
    if not rest.has(TIME):
        return expr
    if as_piecewise(rest).diff(TIME) == 0:
        terms = []
        for first, last in pairwise(distinct(breaks(rest, TIME, start, end), start, end).tolist()):
            during = sp.Piecewise((1, (first <= TIME) & (last > TIME)), (0, True))
            terms.append(during * rest.xreplace({TIME: sp.Float((first + last) / 2)}))
        return level * sp.Add(*terms)
    if rest.is_Add or rest.is_Mul:
        return level * rest.func(*(_by_period(part, start, end) for part in rest.args))
    return expr
