"""Densities and weighted counts from the births, the initial data and the migration.

These are McClamroch's equations 20, 22, 25 and 27. Time is counted from the start of the run.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.formulas import AGE, TIME, breaks
from fde.numerics.adapt import fit, integrate_rows
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling, spans
from fde.numerics.panels import NODES
from fde.numerics.piecewise import Curve
from fde.populations.renewal.life import Life, LinkedLives
from fde.populations.renewal.migration import SHARES, Migration
from fde.populations.renewal.profiles import FLOOR, Profile, differences, oldest, profile, stacked
from fde.populations.structure import Compartment, Flow


@dataclass(eq=False)
class Weight:
    """``function(a, density)`` is integrated between the ends of ``breaks``; ``mesh`` resolves it."""

    function: Callable[[Array, Array], Array]
    breaks: Array
    mesh: Array
    kernel: Curve | None = field(default=None, repr=False)


class Cohorts:
    """Compartments that exchange members: usually one. Densities have a first axis over them."""

    def __init__(
        self, members: Sequence[Compartment], flows: Sequence[Flow], start: float, span: float, rtol: float
    ) -> None:
        self.members, self.flows, self.start, self.span, self.rtol = members, flows, start, span, rtol
        self.names = [c.name for c in members]
        self.error = 0.0
        self.births: Callable[[Array], Array] | None = None
        self.birth_edges = np.empty(0)
        top = max(float(c.max_age) for c in members)
        given, arriving = [c.initial for c in members], [c.migration for c in members]
        tops = [top] * 3
        if math.isinf(top):
            flow, times = stacked(arriving, AGE, TIME), self._sample_times()[:, None]
            tops = [
                oldest(stacked(given, AGE), breaks(given, AGE), "the initial density"),
                oldest(lambda a: flow(a, times), breaks(arriving, AGE), "migration"),
                self._oldest_survivor() if self._has_past() else 0.0,
            ]
        self.life = self._life(min(top, 1.001 * (max(tops) + span)))
        tops = [min(age, self.life.limit) for age in tops]
        self.initial = [profile(given, 0, tops[0])] if any(given) else []
        for initial in self.initial:
            ages = (initial.mesh[:-1, None] + np.diff(initial.mesh)[:, None] * NODES).ravel()
            values = initial.function(ages)[[not c.migrant for c in members]]
            if (wrong := ~(values >= -1e-13 * np.abs(values).max(initial=0)).all(axis=0)).any():
                raise ModelError(
                    f"the initial density is negative or NaN at age {ages[wrong.argmax()]:g}; correct it"
                )
        if self._has_past():
            self.initial.append(self._survivors(tops[2]))
        self.migration = Migration(arriving, tops[1], start, start + span) if any(arriving) else None

    def _life(self, top: float) -> Life | LinkedLives:
        return LinkedLives(self.members, self.flows, top) if self.flows else Life(self.members[0], top)

    def _sample_times(self) -> Array:
        end = self.start + self.span
        cuts = distinct(breaks([c.migration for c in self.members], TIME, self.start, end), self.start, end)
        return np.append(self.start + self.span * SHARES, (cuts[1:] + cuts[:-1]) / 2)

    def _has_past(self) -> bool:
        return any(c.past_births != 0 or c.past_migration != 0 for c in self.members)

    def _oldest_survivor(self) -> float:
        given = [expr for c in self.members for expr in (c.past_births, c.past_migration)]
        least = breaks(given, AGE).max(initial=0) + (
            self.start - breaks(given, TIME, -math.inf, self.start)
        ).max(initial=0)
        for top in 64 * 2.0 ** np.arange(max(0, math.ceil(math.log2(least / 60 + 1e-9))), 15):
            self.life = self._life(top)
            ages = np.linspace(0, self.life.limit, 258)[1:-1]
            sizes = np.abs(self._past(self.life.limit)[0](ages)).max(axis=0) * ages
            if self.life.limit < top * (1 - 1e-9):
                return self.life.limit
            if sizes[-16:].max() <= 1e-15 * sizes.max():
                return top
        raise ModelError("the survivors of the past have no finite total; set max_age, or give mortality")

    def _past(self, top: float) -> tuple[Callable[[Array], Array], Array, Array]:
        """The density that past births and migration leave at the start, with its breaks and a mesh."""
        start, arriving = self.start, [c.past_migration for c in self.members]
        births = profile([c.past_births.subs(TIME, start - AGE) for c in self.members], 0, top)
        migration = Migration(arriving, top, start - top, start) if any(arriving) else None

        def function(a: Array) -> Array:
            born = births.function(a)
            if (born < 0).any():
                raise ModelError(f"past_births is negative at t = {start - a[(born < 0).any(axis=0)][0]:g}")
            with np.errstate(all="ignore"):
                density = self.life.carry(np.minimum(born, 1e300), np.zeros(1), a)
            if migration:
                density += self._arrived(migration, a.ravel(), np.zeros(a.size), top).reshape(density.shape)
            return density

        cuts = [*births.breaks, *self.life.breaks]
        if migration:
            ages = np.append(migration.ages.breaks, self.life.breaks)
            cuts += list((ages[:, None] + (start - migration.times.breaks)).ravel())
        return function, distinct(cuts, 0, top), distinct([*cuts, *births.mesh, *self.life.mesh], 0, top)

    def _survivors(self, top: float) -> Profile:
        function, cuts, mesh = self._past(top)
        curve = fit(function, mesh, self.rtol, 1e-25, pooled=bool(self.flows))
        if not np.isfinite(curve.values).all():
            raise ModelError("past_births or past_migration leaves a density that is NaN or infinite")
        return Profile(curve, cuts, curve.edges)

    def _integrate(
        self, function: Callable[[Array, Any], Array], lower: Any, upper: Any, *points: Array
    ) -> Array:
        found = integrate_rows(function, spans(lower, upper, *points), self.rtol, bool(self.flows))
        self.error = max(self.error, found.relative_error)
        return found.value

    def _arrived(self, migration: Migration, a: Array, t: Array, since: float = 0.0) -> Array:
        """The density of those who migrated from ``since`` before the start on."""
        birth = (self.start + t) - a

        def integrand(entry: Array, row: Any) -> Array:
            return self.life.carry(migration.function(entry, birth[row] + entry), entry, a[row])

        return self._integrate(
            integrand,
            np.maximum(a - t - since, 0),
            np.minimum(a, migration.ages.mesh[-1]),
            self.life.mesh,
            migration.ages.mesh,
            migration.times.mesh - birth[:, None],
            *(crossing(birth)[:, None] for crossing in migration.crossings),
        )

    def density(self, a: Array, t: Array) -> Array:
        result, alive = np.zeros((len(self.members), a.size)), a < self.life.limit
        born = alive & (a <= t) & (t > 0)
        if self.births and born.any():
            result[:, born] = self.life.carry(self.births((t - a)[born]), np.zeros(1), a[born])
        for initial in self.initial:
            if (old := alive & ~born & (a - t < initial.mesh[-1])).any():
                entry = (a - t)[old]
                result[:, old] += self.life.carry(initial.function(entry), entry, a[old])
        if self.migration:
            for part in _chunks(np.flatnonzero(alive)):
                result[:, part] += self._arrived(self.migration, a[part], t[part])
        return result

    def weighted(self, weight: Weight, t: Array) -> Array:
        """The integral over age of a weight times the density; the first axis is the weight's outputs."""
        return np.concatenate([self._weighted(weight, part) for part in _chunks(t)], axis=-1)

    def _weighted(self, weight: Weight, t: Array) -> Array:
        lower, upper = weight.breaks[0], min(weight.breaks[-1], self.life.limit)
        total = weight.function(np.full(1, upper / 2), np.zeros((len(self.members), 1))) * np.zeros(t.size)
        births = self.births
        if births:
            total += self._integrate(
                lambda a, row: weight.function(a, self.life.carry(births(t[row] - a), np.zeros(1), a)),
                lower,
                np.minimum(upper, t),
                weight.mesh,
                self.life.mesh,
                t[:, None] - self.birth_edges,
            )
        for initial in self.initial:
            total += self._aged(weight, initial.function, initial.mesh, t)
        if self.migration:
            total += self._migrants(self.migration, weight, t)
        return total

    def _aged(self, weight: Weight, function: Callable[[Array], Array], mesh: Array, t: Array) -> Array:
        """The weighted count that a density leaves after times ``t``."""

        def integrand(entry: Array, row: Any) -> Array:
            age = entry + t[row]
            return weight.function(age, self.life.carry(function(entry), entry, age))

        return self._integrate(
            integrand,
            np.maximum(weight.breaks[0] - t, 0),
            np.minimum(min(weight.breaks[-1], self.life.limit) - t, mesh[-1]),
            np.append(mesh, self.life.mesh),
            np.append(weight.mesh, self.life.mesh) - t[:, None],
        )

    def _migrants(self, migration: Migration, weight: Weight, t: Array) -> Array:
        ago = (self.start + t)[:, None] - migration.times.mesh
        if not migration.separable:
            ages = np.union1d(migration.ages.breaks, self.life.breaks)
            since = np.maximum((self.start + t)[:, None] - migration.times.breaks, 0)

            def integrand(a: Array, row: Any) -> Array:
                density = self._arrived(migration, a.ravel(), (t[row] + 0 * a).ravel())
                return weight.function(a, density.reshape(-1, *a.shape))

            return self._integrate(
                integrand,
                weight.breaks[0],
                np.minimum(min(weight.breaks[-1], self.life.limit), migration.ages.mesh[-1] + t),
                np.concatenate([weight.mesh, self.life.mesh, migration.ages.mesh]),
                (since[:, :, None] + ages).reshape(t.size, -1),
                *(front(self.start + t)[:, None] for front in migration.fronts),
            )
        if weight.kernel is None:  # what one arrival of each profile contributes, by the time since

            def left(since: Array) -> Array:
                counts = self._aged(weight, migration.profiles, migration.ages.mesh, since.ravel())
                return counts.reshape(*counts.shape[:-1], *since.shape)

            edges = distinct(
                [*self.delays(weight, migration.ages.breaks), *doubling(0, self.span)], 0, self.span
            )
            weight.kernel = fit(left, edges, self.rtol, FLOOR, pooled=bool(self.flows))
            size = np.abs(weight.kernel.values).max(initial=1e-300)
            self.error = max(self.error, float(weight.kernel.errors.max() / size))
        kernel = weight.kernel
        return self._integrate(
            lambda s, row: (kernel(s) * migration.levels(self.start + t[row] - s)).sum(axis=1),
            0,
            t,
            kernel.edges,
            ago,
        )

    def delays(self, weight: Weight, entries: Array) -> Array:
        """The times after which the count of a density with breaks at ``entries`` is not smooth."""
        ages = self.life.breaks[self.life.breaks <= weight.breaks[-1]]
        later = np.union1d(weight.breaks, ages[ages >= weight.breaks[0]])
        return differences(later, np.union1d(entries, ages), self.span)


def _chunks(x: Any) -> list[Any]:
    return np.array_split(x, 1 + len(x) // 2_000) if len(x) else []
