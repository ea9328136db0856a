"""The density by age, recovered along each cohort once the births and totals are known."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.formulas import AGE, TIME, breaks, names_in, vectorized
from fde.numerics.adapt import Integral, fit, integrate_rows
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.populations.integrals import oldest_age
from fde.populations.reduced.form import Form
from fde.populations.reduced.march import ORDER, march
from fde.populations.reduced.pairs import by_age

_TABULATED = 3e-13
_MOST_ENTRIES = 4_000_000


class Timeline(Protocol):
    """What a solution of the reduced system says about each moment."""

    jumps: Array

    def value(self, expr: sp.Expr, t: Array) -> Array: ...
    def births(self, name: str, t: Array) -> Array: ...
    def clock(self, factor: sp.Expr, t: Array) -> Array: ...


class Known:
    """A function of time, with the times at which it is not smooth. Up to an ``end`` it is tabulated once."""

    def __init__(self, function: Callable[[Array], Array], times: Array, end: float | None) -> None:
        self.function, self.breaks, self.end = function, (times,), end

    @cached_property
    def _curve(self) -> Curve | None:
        if self.end is None:
            return None
        curve = fit(self._computed, distinct(self.breaks[0], 0, self.end), _TABULATED, atol=self._floor())
        return curve if curve.complete else None

    def _computed(self, t: Array) -> Array:
        return self.function(t.ravel()).reshape(t.shape)

    def _floor(self) -> float:
        """Rounding in the early values, which a function that starts from zero cannot get below."""
        early = np.min(self.breaks[0], where=self.breaks[0] > 0, initial=self.end or 1) * np.linspace(
            0.1, 0.9, 5
        )
        return 1e-3 * _TABULATED * abs(self.function(early)).max() + 1e-280

    def __call__(self, t: ArrayLike) -> Array:
        times = np.asarray(t, float)
        return self._computed(times) if self._curve is None else self._curve(times)


class Cohorts:
    """Densities, divided by the survival's shape. Without a timeline there are no births and no crowding."""

    def __init__(self, form: Form, end: float | None) -> None:
        self.form, self.end, self.rtol = form, end, _TABULATED / 10
        self._known: dict[tuple[str, int, bool], Known] = {}
        self.edges = form.grid.points
        self.levels = {c: np.array(levels, float) for c, levels in form.levels.items()}
        self._before = {
            c: np.append(0, np.cumsum(x[:-1] * np.diff(self.edges)[:-1])) for c, x in self.levels.items()
        }
        self._initial = {name: by_age(c.initial) for name, c in form.compartments.items()}
        self._shapes = {c: form.grid.formula(d.shapes) for c, d in form.declines.items()}
        self.groups = {c: form.upstream(c, len(form.grid)) for c in form.compartments}
        migration = [c.migration for c in form.compartments.values()]
        self.ages = np.union1d(self.edges[np.isfinite(self.edges)], breaks(migration, AGE, 0, self.edges[-1]))
        self.first_ages = breaks(self._initial.values(), AGE, 0, self.edges[-1])
        self.times = breaks(migration, TIME, 0, end or 1e4)

    def shape(self, name: str, a: Array) -> Array:
        return vectorized(self._shapes[name], [AGE])(a)

    def _scaled(self, name: str, values: Array, a: Array) -> Array:
        if self._shapes[name] == 1:
            return values
        shape = self.shape(name, a)
        return np.divide(values, shape, out=np.zeros(np.broadcast(values, shape).shape), where=shape > 0)

    def migration(self, name: str, a: Array, t: Array, line: Timeline | None) -> Array:
        migration = self.form.compartments[name].migration
        if names_in(migration) <= {AGE.name, TIME.name}:
            return self._scaled(name, vectorized(migration, [AGE, TIME], "migration")(a, t), a)
        terms = self.form.products(migration).items()
        if line is None:  # only at the start, when nobody has come yet
            return np.zeros(np.broadcast(a, t).shape)
        return self._scaled(
            name, np.sum([line.value(f, t) * vectorized(p, [AGE])(a) for f, p in terms], axis=0), a
        )

    def _piece(self, a: Array) -> NDArray[np.intp]:
        return np.searchsorted(self.edges[1:-1], a, side="right")

    def _staying(self, name: str, young: Array, old: Array, birth: Array, line: Timeline | None) -> Array:
        """The share of a cohort that stays from one age to another."""

        def steady(a: Array) -> Array:
            i = self._piece(a)
            return self._before[name][i] + self.levels[name][i] * (a - self.edges[i])

        hazard = steady(old) - steady(young)
        for factor, levels in self.form.hazards[name].items() if line else ():
            for level, run in groupby(range(len(levels)), levels.__getitem__):
                pieces = list(run)
                if level != 0 and line:
                    ends = (np.clip(self.edges[i], young, old) for i in (pieces[0], pieces[-1] + 1))
                    before, after = (line.clock(factor, birth + x) for x in ends)
                    hazard = hazard + float(level) * (after - before)
        return np.exp(-hazard)

    def _stops(self, young: Array, old: Array, birth: Array, line: Timeline | None) -> Array:
        """For each cohort, the ages at which something changes abruptly."""
        times = np.union1d(self.times, line.jumps if line else [])
        first = np.searchsorted(times, birth + young)
        width = int((np.searchsorted(times, birth + old) - first).max(initial=0))
        met = times[np.minimum(first[:, None] + np.arange(width), times.size - 1)] - birth[:, None]
        stops = np.hstack([young[:, None], np.tile(self.ages, (young.size, 1)), met, old[:, None]])
        return np.sort(np.clip(stops, young[:, None], old[:, None]), axis=1)

    def _entering(self, name: str, birth: Array, line: Timeline | None) -> Array:
        """Each cohort's density at its birth or at the start."""
        values, born = np.zeros(birth.size), birth >= 0
        first = vectorized(self._initial[name], [AGE], "initial")(-birth[~born])
        values[~born] = self._scaled(name, first, -birth[~born])
        if line and born.any():
            values[born] = line.births(name, birth[born])
        return values

    def along(
        self,
        names: list[str],
        a: Array,
        t: Array,
        line: Timeline | None,
        first: bool = True,
        migrants: bool = True,
    ) -> Array:
        """The scaled densities of the born and the initial members (``first``), and of ``migrants``."""
        birth, group = t - a, list(dict.fromkeys([*names, *(c for name in names for c in self.groups[name])]))
        young = np.clip(-birth, 0, a)
        entering = np.array([self._entering(c, birth, line) if first else 0 * a for c in group])
        migrants &= any(self.form.compartments[c].migration != 0 for c in group)
        if len(group) > 1:
            chunks = np.array_split(
                np.arange(a.size), 1 + a.size * (ORDER * len(group)) ** 2 // _MOST_ENTRIES
            )
            parts = [
                self._march(group, entering.T[i], young[i], a[i], birth[i], line, migrants) for i in chunks
            ]
            return np.concatenate(parts).T[: len(names)]
        name = names[0]
        density = entering[0] * self._staying(name, young, a, birth, line) if first else entering[0]
        if migrants and name not in self.form.relays and not (line and self.form.hazards[name]):
            below = np.searchsorted(self.edges, a) - 1  # start from those known to have passed the last edge
            for edge in np.unique(below[(below > 0) & (self.edges[below] > young)]) if self.end else ():
                (i,) = np.nonzero((below == edge) & (self.edges[edge] > young))
                young[i] = self.edges[edge]
                passed = self.known(name, int(edge), True)(birth[i] + young[i])
                density[i] += passed * self._staying(name, young[i], a[i], birth[i], None)
        if migrants:

            def arriving(x: Array, row: NDArray[np.intp]) -> Array:
                stay = self._staying(name, x, a[row], birth[row], line)
                return self.migration(name, x, birth[row] + x, line) * stay

            rtol = self.rtol / np.clip(self.shape(name, a), 1e-11, 1)  # a shape near zero is mostly rounding
            density = density + integrate_rows(arriving, self._stops(young, a, birth, line), rtol).value
        return density[None]

    def _march(
        self,
        group: list[str],
        y: Array,
        young: Array,
        old: Array,
        birth: Array,
        line: Timeline | None,
        migrants: bool,
    ) -> Array:
        """Follow cohorts through compartments that feed each other."""
        moves = [
            (p, np.array(x, float))
            for p, x in self.form.transfers
            if p.source in group and (line or p.factor == 1)
        ]

        def rates(rows: NDArray[np.intp], a: Array) -> tuple[Array, Array]:
            t, piece = birth[rows, None] + a, self._piece(a)
            factors = {f: line.value(f, t) for f in {p.factor for p, _ in moves} - {1} if line}
            matrix, source = np.zeros((*a.shape, len(group), len(group))), np.zeros((*a.shape, len(group)))
            for move, levels in moves:
                rate, j = factors.get(move.factor, 1.0) * levels[piece], group.index(move.source)
                matrix[..., j, j] -= rate
                if move.target in group:
                    matrix[..., group.index(move.target), j] += rate
            for j, name in enumerate(group if migrants else ()):
                source[..., j] = self.migration(name, a, t, line)
            return matrix, source

        return march(rates, y, self._stops(young, old, birth, line), self.rtol)

    def survivors(self, name: str, edge: int) -> dict[str, float]:
        """The share of each compartment's newborns who are in ``name`` at an edge."""
        group = self.groups[name]
        zero = np.zeros(len(group))
        shares = self._march(group, np.eye(len(group)), zero, zero + self.edges[edge], zero, None, False)
        return dict(zip(group, shares[:, 0].tolist(), strict=True))

    def known(self, name: str, edge: int, migrants: bool) -> Known:
        """The density at an edge of the migrants since the start, or else of those alive at the start."""
        age = self.edges[edge]
        ages = self.ages if migrants else np.union1d(self.ages, self.first_ages)
        moments = np.append(0, self.times if migrants else [])

        if (name, edge, migrants) in self._known:
            return self._known[name, edge, migrants]

        def density(t: Array) -> Array:
            when = np.clip(t, 0, math.inf if migrants else np.nextafter(age, 0))
            return self.along([name], np.full(t.size, age), when, None, not migrants, migrants)[0]

        times = np.unique(moments[:, None] + age - ages[ages <= age])
        end = self.end if migrants or self.end is None else min(self.end, age)
        return self._known.setdefault((name, edge, migrants), Known(density, times, end))

    @cached_property
    def oldest(self) -> float:
        """An age beyond which neither the initial density nor migration has anyone to speak of."""
        if math.isfinite(self.edges[-1]):
            return self.edges[-1]
        times, oldest = np.linspace(0, self.end or 0, 7)[:, None], 1.0
        anyone = dict.fromkeys(self.form.structure.feedbacks(), 1)

        def size(expr: sp.Expr, a: Array) -> Array:
            return abs(vectorized(expr, [AGE, TIME])(a, times)).sum(axis=0)

        for name, c in self.form.compartments.items():
            for expr in {self._initial[name], c.migration.xreplace(anyone)} - {0}:
                top = float(c.max_age)
                if math.isinf(top):
                    top = oldest_age(partial(size, expr), breaks(expr, AGE), f"the density of {name}", 1e-22)
                oldest = max(oldest, top)
        return oldest

    def moments(
        self,
        names: list[str],
        weights: Sequence[Callable[[Array], Array]],
        t: Array,
        ages: Sequence[float],
        line: Timeline | None,
        born_only: bool = False,
    ) -> Integral:
        """By compartment, weight and time, the integrals of weight times scaled density between two ages."""
        elapsed = t[:, None]
        top = np.minimum(min(ages[1], self.edges[-1]), elapsed + (0 if born_only else self.oldest))
        spread = 2.0 ** np.arange(-2, math.log2(max(top.max(), 1)))
        migration = (
            self.ages if any(c.migration != 0 for c in self.form.compartments.values()) else np.empty(0)
        )
        shifted = np.concatenate([[0], self.first_ages, migration, spread if len(self.ages) < 8 else []])
        fixed = np.concatenate([[0], self.ages, spread if len(self.ages) < 8 else []])
        ago = t[:, None] - (line.jumps if line else np.empty(0))
        cuts = np.hstack([np.tile(fixed, (t.size, 1)), elapsed + shifted, ago, top])
        cuts = np.sort(np.clip(cuts, ages[0], np.maximum(top, ages[0])), axis=1)

        def integrand(a: Array, row: NDArray[np.intp]) -> Array:
            when = np.broadcast_to(t[row], a.shape).ravel()
            density = self.along(names, a.ravel(), when, line, True, not born_only).reshape(
                len(names), 1, *a.shape
            )
            return np.where(density == 0, 0, np.array([weight(a) for weight in weights]) * density)

        return integrate_rows(integrand, cuts, 10 * self.rtol, pooled=len(names) > 1)

    def outsiders(self, name: str, weight: sp.Expr) -> Known:
        """The integral of a weight over those who were alive at the start, and migrants."""
        weights = [vectorized(weight, [AGE])]

        def integral(t: Array) -> Array:
            return self.moments([name], weights, t, (0, math.inf), None).value[0, 0]

        spans = (self.ages[:, None] - np.union1d(self.ages, self.first_ages)).ravel()
        return Known(integral, np.unique(np.append(0, self.times)[:, None] + spans[spans >= 0]), self.end)
