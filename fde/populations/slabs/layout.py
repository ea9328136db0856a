"""What all the runs over one span share: the ages in use, the starting totals and the times to step onto."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.formulas import AGE, TIME, breaks, vectorized
from fde.formulas.external import is_opaque
from fde.formulas.marks import landmarks, levelled, marks, marks_among, moving_lines, oldest_ridge
from fde.inputs import Span
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between
from fde.numerics.mesh import distinct, doubling, merged, middles
from fde.numerics.piecewise import Curve
from fde.numerics.sampling import thorough_fit
from fde.populations.integrals import integral_over_ages, oldest_age
from fde.populations.slabs.encoding import Encoding
from fde.populations.slabs.kinks import NEAR, kinks
from fde.populations.slabs.moving_breaks import MovingBreaks, unswitched
from fde.populations.slabs.rates import Rates, is_step

# Shares of a range at which rates are sampled: uneven, so that no period matches them.
MOMENTS = np.array([0.0013, 0.139, 0.311, 0.573, 0.787, 0.997])
_FLOOR = 1e-4  # below this share of its largest value, a function is not resolved to its own size
_OUTLINE_TERMS, _OUTLINE_TOL = 12, 1e-4  # a fit that need only show where a function's features lie
_SAMPLED_SEGMENTS = 24  # the youngest ones, at which rates are searched for pulses in time
_HUGE = 1e100  # stands for an infinite rate in a sample


class Layout:
    """The facts about one span that all its runs share. Times are counted from its start.

    Attributes
    ----------
    periods
        The mesh of time between the rates' breaks.
    age_marks, moving
        Ages that show the rates' narrow features; and the breaks and features that move with time.
    lived, reach, oldest
        The greatest age at the start, of those who migrate, and in the whole run.
    envelope
        Rates as large and as rough as the model's ever are, for a few samples to judge them by.
    """

    def __init__(self, encoding: Encoding, t_span: Span) -> None:
        self.encoding, self.start, self.span = encoding, t_span[0], t_span[1] - t_span[0]
        rates, initial = encoding.rates, [c.initial for c in encoding.compartments]
        self.age_breaks = breaks(rates.rows, AGE, 0, encoding.top)
        self.initial_breaks = landmarks(initial, AGE, 0, encoding.top)
        self.periods = np.concatenate([[0], breaks(rates.rows, TIME, *t_span) - self.start, [self.span]])
        self._time_marks = marks(rates.rows, TIME, *t_span) - self.start
        self.lags = np.unique([float(x) for _, x in encoding.feedbacks.values() if x.is_number and x != 0])
        self._seasons: dict[sp.Expr, tuple[Array, float]] = {}  # each factor in time: its mesh and its peak
        self.envelope = self._envelope(rates.rows)
        self._initial = [vectorized(density, [AGE], "initial") for density in initial]
        self.lived = self._extent(self.initial, self.initial_breaks, "the initial density")
        self.reach = 0.0
        if encoding.migration_rows:
            arriving = [rates.rows[i] for i in encoding.migration_rows]
            cuts = merged(self.age_breaks, marks(arriving, AGE, 0, encoding.top))
            self.reach = self._extent(self.migration, cuts, "migration")
            self.reach = max(self.reach, oldest_ridge(arriving, encoding.top, t_span))
        self.oldest = min(encoding.top, max(self.lived, self.reach) + 1.001 * self.span)
        if math.isinf(encoding.top) and is_opaque(*rates.rows):  # now the range to search is known
            self.age_breaks = breaks(rates.rows, AGE, 0, self.oldest)
        self.age_marks = marks_among(rates.rows, AGE, distinct(self.age_breaks, 0, self.oldest))
        self.moving = MovingBreaks(rates.rows, moving_lines(rates.rows, self.oldest, t_span))
        if self.moving.curves:
            self.envelope = self._envelope([levelled(row, self.oldest, t_span) for row in rates.rows])

    def _envelope(self, rows: Sequence[sp.Expr]) -> Rates:
        rates, peaks = self.encoding.rates, [self._at_peak(unswitched(row)) for row in rows]
        return rates if peaks == rates.rows else Rates(peaks, list(self.encoding.feedbacks))

    def _extent(self, density: Callable[[Array], Array], cuts: Array, what: str) -> float:
        return self.encoding.top if math.isfinite(self.encoding.top) else oldest_age(density, cuts, what)

    def _at_peak(self, expr: sp.Expr) -> sp.Expr:
        """A rate with each factor that depends on time alone at its largest, so that no sample misses it."""
        if not expr.has(TIME) or is_step(expr):
            return expr
        if expr.free_symbols == {TIME} and not expr.has(AppliedUndef):
            if expr not in self._seasons:
                function = vectorized(expr, [TIME])
                edges = _outline(lambda t: function(self.start + t), merged(self.periods, self._time_marks))
                values = np.abs(function(self.start + nodes_between(edges, 2 * _OUTLINE_TERMS)))
                self._seasons[expr] = edges, values.max(initial=0, where=np.isfinite(values))
            return sp.Float(self._seasons[expr][1])
        if isinstance(expr, sp.exp) and expr.args[0].is_Add:
            rest, timed = expr.args[0].as_independent(TIME)
            return sp.exp(rest) * self._at_peak(sp.exp(timed)) if rest != 0 else expr
        return expr.func(*map(self._at_peak, expr.args)) if expr.is_Add or expr.is_Mul else expr

    def initial(self, ages: Array) -> Array:
        """The starting density, by compartment and age."""
        values = np.array([function(ages) for function in self._initial])
        return np.where(self.encoding.survival(ages) > 0, values, 0) if self.encoding.has_survival else values

    def migration(self, ages: Array) -> Array:
        """The greatest size of each migration, where totals are one."""
        rows, flat = self.encoding.migration_rows, ages.ravel()
        shapes, known = self.envelope.fixed(flat, self.start + self.span * MOMENTS[:, None])
        self.envelope.fill(shapes, known, [np.ones(1)] * len(self.encoding.feedbacks))
        sizes = np.abs(shapes[self.envelope.shape_of[rows]]).max(axis=1)
        return (sizes * self.step_sizes(flat)[:, rows].max(axis=0)).reshape(-1, *ages.shape)

    def step_sizes(self, ages: Array) -> Array:
        """The size of the envelope's step factors, by period, rate and age."""
        return np.abs(self.envelope.steps(ages, self.start + middles(self.periods)))

    def sampled(self, age: Array, time: Array, level: Array) -> Array:
        """The envelope's shapes, with the totals at ``level`` times their starting values."""
        typical = np.where(self.totals == 0, np.abs(self.totals).max(initial=0) or 1.0, self.totals)
        by_name = dict(zip(self.encoding.acting, typical, strict=True))
        shapes, known = self.envelope.fixed(age, time + 0 * level)
        self.envelope.fill(shapes, known, [by_name[x] * level for x, _ in self.encoding.feedbacks.values()])
        return np.clip(np.nan_to_num(shapes), -_HUGE, _HUGE)

    @cached_property
    def segments(self) -> Array:
        """The ages that are peopled from the start, or by migration, cut at the breaks."""
        top = max(self.lived, self.reach) or min(self.span, self.oldest) / 2
        cuts = merged(self.initial_breaks, self.age_breaks, self.age_marks)
        if math.isinf(self.encoding.top):  # a slow tail is too long to be sampled evenly
            cuts = np.union1d(cuts, doubling(0, top))
        return np.concatenate([[0], cuts[cuts < top], [top]])

    @cached_property
    def totals(self) -> Array:
        """The starting values of the totals that act on rates."""
        weights = [self.encoding.totals[name] for name in self.encoding.acting]

        def integrands(a: Array) -> Array:
            people, values = self.initial(a), np.zeros((len(weights), *a.shape))
            for value, each in zip(values, weights, strict=True):
                for k, weight in each.items():
                    value += vectorized(weight, [AGE, TIME])(a, self.start) * people[k]
            return values

        if not weights:
            return np.zeros(0)
        return integral_over_ages(integrands, _outline(integrands, self.segments), "the initial density")

    @cached_property
    def stops(self) -> Array:
        """Times that no step passes: jumps in the rates, and enough others that no pulse is stepped over."""
        encoding, start = self.encoding, self.start
        stops = [self.periods, self._time_marks, self.lags, *(edges for edges, _ in self._seasons.values())]
        for name, lag in encoding.feedbacks.values():
            past = encoding.structure.totals[name].past
            if past is not None and lag.is_number and lag != 0:
                stops.append(landmarks([past], TIME, start - float(lag), start) - start + float(lag))
            elif past is not None and lag.has(TIME):
                stops.append(
                    landmarks([past.xreplace({TIME: TIME - lag})], TIME, start, start + self.span) - start
                )
        walls = np.append(self.segments, self.age_breaks)
        stops.append(self.moving.times(walls, (start, start + self.span)) - start)
        edges = distinct(np.concatenate(stops), 0, self.span, NEAR * self.span)
        if self.envelope.timed:
            spread = min(self.oldest, max(self.lived, self.span)) * MOMENTS
            ages = np.append(spread, middles(self.segments)[:_SAMPLED_SEGMENTS])

            def shapes(t: Array) -> Array:
                return self.sampled(ages[:, None], start + t.ravel(), np.ones(1)).reshape(-1, *t.shape)

            edges = _outline(shapes, edges)
        return edges[1:]

    @cached_property
    def kinks(self) -> tuple[Array, Array]:
        walls = merged(self.age_breaks, self.age_marks, self.encoding.top)
        return kinks(self.initial_breaks, walls[np.isfinite(walls)], self.periods, self.lags, self.span)


def resolved(
    function: Callable[[Array], Array], edges: Array, terms: int, tol: float, close_poles: bool = False
) -> Curve:
    """A fit on whose cells so many terms give each component to ``tol``."""
    return thorough_fit(function, edges, tol, _FLOOR * tol, terms, close_poles=close_poles)


def _outline(function: Callable[[Array], Array], edges: Array) -> Array:
    """Edges that show a function's features. They may fall short: their users control their own error."""
    return resolved(function, edges, _OUTLINE_TERMS, _OUTLINE_TOL).edges
