"""The density by age, recovered along each cohort once the births and totals are known."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import NotReducible
from fde.formulas import AGE, TIME, breaks, names_in, vectorized
from fde.formulas.marks import landmarks, moving_marks
from fde.numerics.adapt import Integral, fit, integrate, integrate_rows
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import distinct, doubling, spans
from fde.numerics.piecewise import Curve
from fde.numerics.tails import tail_end
from fde.populations.integrals import UNDERSTATED, measured_over_ages, oldest_age
from fde.populations.reduced.form import Form
from fde.populations.reduced.march import ORDER, march
from fde.populations.reduced.pairs import by_age

_TABULATED = 3e-13  # one table serves the runs at every tolerance
_MOST_ENTRIES = 4_000_000  # in the matrices of the cohorts that are marched together
_OPEN_END = 1e4  # how far to look for breaks in time, when there is no run to set the end
_FIRST_CUT, _FEW_BREAKS = 0.25, 8  # with few breaks, a range of ages is first cut here and at its doublings

Weights = Sequence[Callable[[Array], Array]]


class Solved(Protocol):
    """What a solution of the reduced system says about each moment."""

    jumps: Array

    def value(self, expr: sp.Expr, t: Array) -> Array: ...
    def births(self, name: str, t: Array) -> Array: ...
    def clock(self, factor: sp.Expr, t: Array) -> Array: ...


_LIVES = 2  # spans of the run, over which ages are searched for a moving band


class Known:
    """A function of time, with the times at which it is not smooth.

    Up to an ``end`` it is tabulated when first called. Its error and the table's go to ``cohorts``.
    """

    def __init__(
        self, function: Callable[[Array], Array], times: Array, end: float | None, cohorts: "Cohorts"
    ) -> None:
        self.function, self.breaks, self.end, self.cohorts = function, (times,), end, cohorts

    @cached_property
    def _curve(self) -> Curve | None:
        if self.end is None:
            return None
        edges = distinct(self.breaks[0], 0, self.end)
        # A function that starts from zero cannot get below the rounding of its early values.
        early = np.abs(self.function(edges[1] * np.linspace(0.1, 0.9, 5))).max()
        rtol = max(_TABULATED, UNDERSTATED * self.cohorts.error)  # no table can be smoother than its values
        curve = fit(self._computed, edges, rtol, atol=1e-3 * rtol * early)
        if not curve.complete:
            return None
        self.cohorts.error = max(self.cohorts.error, curve.error)
        return curve

    def _computed(self, t: Array) -> Array:
        return self.function(t.ravel()).reshape(t.shape)

    def __call__(self, t: ArrayLike) -> Array:
        return self._computed(np.asarray(t, float)) if self._curve is None else self._curve(t)


class Cohorts:
    """Densities, divided by the survival's shape. Without ``solved`` there are no births and no crowding.

    A cohort is named by its time of ``birth``, which is negative for those alive at the start.
    ``error`` is the largest relative error of the integrals and tables so far that missed their tolerance.
    """

    def __init__(self, form: Form, end: float | None) -> None:
        self.form, self.end, self.rtol, self.error = form, end, _TABULATED / 10, 0.0
        self._at_edges: dict[tuple[str, int, bool], Known] = {}
        self.edges = form.grid.points
        self.levels = {c: np.array(levels, float) for c, levels in form.levels.items()}
        widths = np.diff(self.edges)[:-1]
        self._before = {c: np.append(0, np.cumsum(x[:-1] * widths)) for c, x in self.levels.items()}
        self._initial = {name: by_age(c.initial) for name, c in form.compartments.items()}
        self._shapes = {c: form.grid.formula(d.shapes) for c, d in form.declines.items()}
        self.feeders = {c: form.upstream(c, len(form.grid)) for c in form.compartments}
        self._migration = {name: c.migration for name, c in form.compartments.items() if c.migration != 0}
        top, migration = self.edges[-1], self._migration.values()
        self.ages = np.union1d(self.edges[np.isfinite(self.edges)], landmarks(migration, AGE, 0, top))
        self.first_ages = landmarks(self._initial.values(), AGE, 0, top)
        self.times = landmarks(migration, TIME, 0, end) if end else breaks(migration, TIME, 0, _OPEN_END)
        if end and moving_marks(migration, min(top, _LIVES * end), (0, end)):
            raise NotReducible(
                'cannot follow migration in a narrow band of ages that moves; use method="characteristics"'
            )

    def noted(self, found: Integral) -> Array:
        self.error = max(self.error, found.relative_error)
        return found.value

    def over_ages(self, expr: sp.Expr, lower: float, upper: float, t: Array, what: str) -> Array:
        return self.noted(measured_over_ages(expr, lower, upper, t, what))

    def shape(self, name: str, a: Array) -> Array:
        return vectorized(self._shapes[name], [AGE])(a)

    def _scaled(self, name: str, values: Array, a: Array) -> Array:
        if self._shapes[name] == 1:
            return values
        shape = self.shape(name, a)
        return np.divide(values, shape, out=np.zeros(np.broadcast(values, shape).shape), where=shape > 0)

    def _first(self, name: str, a: Array) -> Array:
        return self._scaled(name, vectorized(self._initial[name], [AGE], "initial")(a), a)

    def migration(self, name: str, a: Array, t: Array, solved: Solved | None) -> Array:
        migration = self.form.compartments[name].migration
        if names_in(migration) <= {AGE.name, TIME.name}:
            return self._scaled(name, vectorized(migration, [AGE, TIME], "migration")(a, t), a)
        if solved is None:  # it depends on the totals, so these migrants are in the states
            return np.zeros(np.broadcast(a, t).shape)
        terms = [
            solved.value(f, t) * vectorized(p, [AGE])(a) for f, p in self.form.products(migration).items()
        ]
        return self._scaled(name, np.sum(terms, axis=0), a)

    def _cell(self, a: Array) -> Index:
        return np.searchsorted(self.edges[1:-1], a, side="right")

    def _steady_hazard(self, name: str, a: Array) -> Array:
        i = self._cell(a)
        return self._before[name][i] + self.levels[name][i] * (a - self.edges[i])

    def _staying(self, name: str, young: Array, old: Array, birth: Array, solved: Solved | None) -> Array:
        """The share of a cohort that stays from one age to another."""
        hazard = self._steady_hazard(name, old) - self._steady_hazard(name, young)
        if solved is None:
            return np.exp(-hazard)
        for factor, levels in self.form.hazards[name].items():
            for level, alike in groupby(range(len(levels)), levels.__getitem__):
                if level != 0:
                    cells = list(alike)
                    ends = (np.clip(self.edges[i], young, old) for i in (cells[0], cells[-1] + 1))
                    before, after = (solved.clock(factor, birth + age) for age in ends)
                    hazard = hazard + float(level) * (after - before)
        return np.exp(-hazard)

    def _stops(self, young: Array, old: Array, birth: Array, solved: Solved | None) -> Array:
        """For each cohort, the ages at which something changes abruptly."""
        times = np.union1d(self.times, solved.jumps if solved else [])
        first = np.searchsorted(times, birth + young)
        most = int((np.searchsorted(times, birth + old) - first).max(initial=0))
        met = times[np.minimum(first[:, None] + np.arange(most), times.size - 1)]
        return spans(young, old, self.ages, met - birth[:, None])

    def _entering(self, name: str, birth: Array, solved: Solved | None) -> Array:
        """Each cohort's density at its birth or at the start."""
        values, born = np.zeros(birth.size), birth >= 0
        values[~born] = self._first(name, -birth[~born])
        if solved and born.any():
            values[born] = solved.births(name, birth[born])
        return values

    def along(
        self,
        names: list[str],
        a: Array,
        birth: Array,
        solved: Solved | None,
        first: bool = True,
        migrants: bool = True,
    ) -> Array:
        """The densities of the born and the initial members (``first``), and of ``migrants``."""
        group = list(dict.fromkeys([*names, *(c for name in names for c in self.feeders[name])]))
        young = np.clip(-birth, 0, a)
        entering = np.array([self._entering(c, birth, solved) if first else np.zeros(a.size) for c in group])
        migrants &= any(c in self._migration for c in group)
        if len(group) > 1:
            chunks = np.array_split(
                np.arange(a.size), 1 + a.size * (ORDER * len(group)) ** 2 // _MOST_ENTRIES
            )
            parts = [
                self._march(group, entering.T[i], young[i], a[i], birth[i], solved, migrants) for i in chunks
            ]
            return np.concatenate(parts).T[: len(names)]
        if first:
            entering *= self._staying(names[0], young, a, birth, solved)
        return entering + self._arrived(names[0], young, a, birth, solved) if migrants else entering

    def _arrived(self, name: str, young: Array, a: Array, birth: Array, solved: Solved | None) -> Array:
        """The density of those who joined each cohort since the age ``young``."""
        density, young = np.zeros(a.size), young.copy()
        crowded = name in self.form.relays or (solved and self.form.hazards[name])
        if self.end and not crowded:  # start from the table of those who passed the last edge
            below = np.searchsorted(self.edges, a) - 1
            passed = (below > 0) & (self.edges[below] > young)
            for edge in np.unique(below[passed]).tolist():
                (i,) = np.nonzero(passed & (below == edge))
                young[i] = self.edges[edge]
                then = self.at_edge(name, edge, migrants=True)(birth[i] + young[i])
                density[i] = then * self._staying(name, young[i], a[i], birth[i], None)

        def arriving(x: Array, row: Index) -> Array:
            staying = self._staying(name, x, a[row], birth[row], solved)
            return self.migration(name, x, birth[row] + x, solved) * staying

        shape = np.clip(self.shape(name, a), 1e-11, 1)  # near zero it is mostly rounding, and hardly counts
        found = integrate_rows(arriving, self._stops(young, a, birth, solved), self.rtol / shape)
        return density + self.noted(found._replace(error=found.error * shape))

    def _march(
        self,
        group: list[str],
        y: Array,
        young: Array,
        old: Array,
        birth: Array,
        solved: Solved | None,
        migrants: bool,
    ) -> Array:
        """Follow cohorts through compartments that feed each other."""
        moves = [
            (move, np.array(levels, float))
            for move, levels in self.form.transfers
            if move.source in group and (solved or move.factor == 1)
        ]

        def rates(rows: Index, a: Array) -> tuple[Array, Array]:
            t, cell = birth[rows, None] + a, self._cell(a)
            factors = {f: solved.value(f, t) for f in {move.factor for move, _ in moves} - {1} if solved}
            matrix, source = np.zeros((*a.shape, len(group), len(group))), np.zeros((*a.shape, len(group)))
            for move, levels in moves:
                rate, j = factors.get(move.factor, 1.0) * levels[cell], group.index(move.source)
                matrix[..., j, j] -= rate
                if move.target in group:
                    matrix[..., group.index(move.target), j] += rate
            if migrants:
                for j, name in enumerate(group):
                    source[..., j] = self.migration(name, a, t, solved)
            return matrix, source

        return march(rates, y, self._stops(young, old, birth, solved), self.rtol)

    def survivors(self, name: str, edge: int) -> dict[str, float]:
        """The share of each compartment's newborns who are in ``name`` at an edge."""
        group = self.feeders[name]
        zero = np.zeros(len(group))
        shares = self._march(group, np.eye(len(group)), zero, zero + self.edges[edge], zero, None, False)
        return dict(zip(group, shares[:, 0].tolist(), strict=True))

    def at_edge(self, name: str, edge: int, migrants: bool) -> Known:
        """The density at an edge of the migrants since the start, or else of those alive at the start."""
        if (name, edge, migrants) in self._at_edges:
            return self._at_edges[name, edge, migrants]
        age = self.edges[edge]
        if migrants:
            ages, changes, latest, end = self.ages, np.append(0, self.times), math.inf, self.end
        else:
            ages, changes, latest = np.union1d(self.ages, self.first_ages), np.zeros(1), np.nextafter(age, 0)
            end = self.end and min(self.end, age)

        def density(t: Array) -> Array:
            birth = np.clip(t, 0, latest) - age
            return self.along([name], np.full(t.size, age), birth, None, not migrants, migrants)[0]

        times = np.unique(changes[:, None] + age - ages[ages <= age])
        return self._at_edges.setdefault((name, edge, migrants), Known(density, times, end, self))

    @cached_property
    def oldest(self) -> float:
        """An age beyond which neither the initial density nor migration has anyone to speak of."""
        if math.isfinite(self.edges[-1]):
            return self.edges[-1]
        times, oldest = np.linspace(0, self.end or 0, 7)[:, None], 1.0

        def size(expr: sp.Expr, a: Array) -> Array:
            return abs(vectorized(expr, [AGE, TIME])(a, times)).sum(axis=0)

        for name, c in self.form.compartments.items():
            for expr in {self._initial[name], self.form.at_unit_totals(c.migration)} - {0}:
                top = float(c.max_age)
                if math.isinf(top):
                    top = oldest_age(
                        partial(size, expr), landmarks([expr], AGE, 0, top), f"the density of {name}"
                    )
                oldest = max(oldest, top)
        return oldest

    def first_moments(self, name: str, weights: Weights) -> Integral:
        """The integrals of weights times the initial density, which a rising weight may make diverge."""

        def integrand(a: Array) -> Array:
            return _weighted(weights, a, self._first(name, a))

        cuts, top = np.append(self.ages, self.first_ages), self.edges[-1]
        if math.isinf(top):
            top = tail_end(integrand, 0.0, cuts) or 1.0
        spread = doubling(0, top, _FIRST_CUT) if math.isfinite(top) else np.empty(0)
        return integrate(integrand, distinct([*cuts, *spread], 0, top), 10 * self.rtol)

    def moments(
        self,
        names: list[str],
        weights: Weights,
        t: Array,
        ages: tuple[float, float],
        solved: Solved | None,
        born_only: bool = False,
    ) -> Integral:
        """By compartment, weight and time, the integrals of weight times density between two ages."""
        top = np.minimum(min(ages[1], self.edges[-1]), t + (0 if born_only else self.oldest))
        spread = doubling(0, 2 * top.max(), _FIRST_CUT) if len(self.ages) < _FEW_BREAKS else np.empty(0)
        at_start = np.concatenate([[0], self.first_ages, self.ages if self._migration else [], spread])
        since_jumps = t[:, None] - (solved.jumps if solved else np.empty(0))
        cuts = spans(ages[0], top, self.ages, spread, t[:, None] + at_start, since_jumps)
        # While initial members are in range, go by the age at the start: their density may be singular at 0.
        shift = np.where(t < top, t, 0)

        def integrand(x: Array, row: Index) -> Array:
            a, birth = np.maximum(x + shift[row], 0), (t - shift)[row] - x
            density = self.along(names, a.ravel(), birth.ravel(), solved, migrants=not born_only)
            return _weighted(weights, a, density.reshape(len(names), 1, *a.shape))

        return integrate_rows(integrand, cuts - shift[:, None], 10 * self.rtol, pooled=len(names) > 1)

    def outsiders(self, name: str, weight: sp.Expr) -> Known:
        """The integral of a weight over those who were alive at the start, and migrants."""
        weights = [vectorized(weight, [AGE])]

        def integral(t: Array) -> Array:
            return self.noted(self.moments([name], weights, t, (0, math.inf), None))[0, 0]

        lags = (self.ages[:, None] - np.union1d(self.ages, self.first_ages)).ravel()
        times = np.unique(np.append(0, self.times)[:, None] + lags[lags >= 0])
        return Known(integral, times, self.end, self)


def _weighted(weights: Weights, a: Array, density: Array) -> Array:
    """Weights times a density. Where there is nobody, a weight may overflow."""
    return np.where(density == 0, 0, np.array([weight(a) for weight in weights]) * density)
