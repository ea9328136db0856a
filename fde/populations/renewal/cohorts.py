"""Densities and weighted counts from the births, the initial data and the migration.

These are McClamroch's equations 20, 22, 25 and 27. Time is counted from the start of the run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import ModelError
from fde.formulas import AGE, TIME, breaks
from fde.formulas.marks import landmarks, marks, oldest_ridge
from fde.numerics.adapt import fit, integrate_rows
from fde.numerics.arrays import AnyArray, Array, Index
from fde.numerics.gauss import nodes_between
from fde.numerics.mesh import distinct, doubling, merged, spans
from fde.numerics.panels import ORDER
from fde.numerics.piecewise import Curve
from fde.numerics.tails import NEGLIGIBLE
from fde.populations.indexed import Indexed
from fde.populations.renewal.life import Life, LinkedLives
from fde.populations.renewal.migration import Migration, sample_times
from fde.populations.renewal.profiles import FLOOR, ROUNDING, Profile, differences, oldest, profile, stacked

_BIRTH = np.zeros(1)
_ROWS_AT_ONCE = 2_000
_PAST_AGES = 2.0 ** np.arange(6, 21)  # how far back the past is followed, in turn, until it leaves nobody


@dataclass(eq=False)
class Weight:
    """``function(a, density)`` is integrated between the ends of ``breaks``; ``mesh`` resolves it.

    ``kernel`` is filled in when needed: what one arrival contributes, by the time since.
    """

    function: Callable[[Array, Array], Array]
    breaks: Array
    mesh: Array
    kernel: Curve | None = field(default=None, repr=False)


class Cohorts:
    """One of `Indexed.groups`, usually a single compartment. Densities have a first axis over its members.

    ``error`` is the largest relative error of the fits and integrals so far that missed their tolerance.
    """

    def __init__(self, view: Indexed, numbers: list[int], start: float, span: float, rtol: float) -> None:
        self.numbers, self.start, self.span, self.rtol = numbers, start, span, rtol
        self.members = members = [view.compartments[k] for k in numbers]
        self.flows = [
            flow._replace(source=numbers.index(flow.source), target=numbers.index(flow.target))
            for flow in view.flows
            if flow.source in numbers
        ]
        self.error = 0.0
        self.births: Curve | None = None
        later = {TIME: TIME + start} if start else {}
        given, arriving = [c.initial for c in members], [c.migration.xreplace(later) for c in members]
        self._past_births = [c.past_births.xreplace({TIME: start - AGE}) for c in members]  # by age now
        self._past_migration = [c.past_migration.xreplace(later) for c in members]
        has_past = any(self._past_births) or any(self._past_migration)

        top = given_top = arriving_top = past_top = max(view.max_ages[k] for k in numbers)
        if math.isinf(top):
            arrivals = stacked(arriving, AGE, TIME)
            times = sample_times(distinct(landmarks(arriving, TIME, 0, span), 0, span))[:, None]
            given_top = oldest(stacked(given, AGE), landmarks(given, AGE, 0, top), "the initial density")
            arriving_top = oldest(lambda a: arrivals(a, times), landmarks(arriving, AGE, 0, top), "migration")
            arriving_top = max(arriving_top, oldest_ridge(arriving, top, (0, span)))
            past_top = self._oldest_survivor() if has_past else 0.0
            top = 1.001 * (max(given_top, arriving_top, past_top) + span)  # so that nobody reaches it
        self.life = self._life(top)
        limit = self.life.limit

        self.initial = [self._checked(profile(given, 0, min(given_top, limit)))] if any(given) else []
        if has_past:
            self.initial.append(self._survivors(min(past_top, limit)))
        self.note(self.life.error, *(initial.error for initial in self.initial))
        self.migration = None
        if any(arriving):
            self.migration = Migration(arriving, min(arriving_top, limit), 0.0, span)
            self.note(self.migration.ages.error, self.migration.times.error)

    def note(self, *errors: float) -> None:
        self.error = max(self.error, *errors)

    def _life(self, top: float) -> Life | LinkedLives:
        return LinkedLives(self.members, self.flows, top) if self.flows else Life(self.members[0], top)

    def _checked(self, initial: Profile) -> Profile:
        ages = nodes_between(initial.mesh, ORDER).ravel()
        natives = initial.function(ages)[[not c.migrant for c in self.members]]
        fine = (natives >= -ROUNDING * np.abs(natives).max(initial=0)).all(axis=0)
        if not fine.all():
            age = ages[fine.argmin()]
            raise ModelError(f"the initial density is negative or NaN at age {age:g}; correct it")
        return initial

    def _oldest_survivor(self) -> float:
        """`oldest` will not do here: the survivors are known only up to an age that is chosen beforehand."""
        last_age = breaks([*self._past_births, *self._past_migration], AGE).max(initial=0)
        last_age = marks(self._past_births, AGE, 0, _PAST_AGES[4]).max(initial=last_age)
        first_time = breaks(self._past_migration, TIME, -math.inf, 0).min(initial=0)
        first_time = marks(self._past_migration, TIME, -_PAST_AGES[4], 0).min(initial=first_time)
        for top in _PAST_AGES[last_age - first_time < 0.93 * _PAST_AGES]:  # the last samples pass every break
            self.life = self._life(top)
            if self.life.limit < top * (1 - 1e-9):
                return self.life.limit
            ages = np.linspace(0, top, 258)[1:-1]
            sizes = np.abs(self._past(top).function(ages)).max(axis=0) * ages
            if sizes[-16:].max() <= NEGLIGIBLE * sizes.max():
                return top
        raise ModelError("the survivors of the past have no finite total; set max_age, or give mortality")

    def _past(self, top: float) -> Profile:
        """The density that the past leaves at the start. Unlike `start.started`, this follows moves too."""
        births = profile(self._past_births, 0, top)
        migration = Migration(self._past_migration, top, -top, 0.0) if any(self._past_migration) else None

        def function(a: Array) -> Array:
            born = births.function(a)
            if (negative := (born < 0).any(axis=0)).any():
                raise ModelError(f"past_births is negative at t = {self.start - a[negative][0]:g}")
            with np.errstate(all="ignore"):
                density = self.life.carry(np.minimum(born, 1e300), _BIRTH, a)  # inf * 0 would be NaN
            if migration:
                density += self._arrived(migration, a.ravel(), np.zeros(a.size), top).reshape(density.shape)
            return density

        cuts = merged(births.breaks, self.life.breaks)
        if migration:
            ages = np.append(migration.ages.breaks, self.life.breaks)
            cuts = merged(cuts, ages[:, None] - migration.times.breaks)
        return Profile(
            function, distinct(cuts, 0, top), distinct([*cuts, *births.mesh, *self.life.mesh], 0, top)
        )

    def _survivors(self, top: float) -> Profile:
        """`_past`, tabulated."""
        past = self._past(top)
        curve = fit(past.function, past.mesh, self.rtol, 1e-25, pooled=bool(self.flows))
        if not np.isfinite(curve.values).all():
            raise ModelError("past_births or past_migration leaves a density that is NaN or infinite")
        return Profile(curve, past.breaks, curve.edges, curve.error)

    def _integrate(
        self, function: Callable[[Array, Index], Array], lower: ArrayLike, upper: ArrayLike, *points: Array
    ) -> Array:
        found = integrate_rows(function, spans(lower, upper, *points), self.rtol, bool(self.flows))
        self.note(found.relative_error)
        return found.value

    def _arrived(self, migration: Migration, a: Array, t: Array, since: float = 0.0) -> Array:
        """The density of those who migrated from ``since`` before the start on."""
        birth = t - a

        def integrand(entry: Array, row: Index) -> Array:
            return self.life.carry(migration.function(entry, birth[row] + entry), entry, a[row])

        youngest, eldest = np.maximum(a - t - since, 0), np.minimum(a, migration.ages.mesh[-1])
        crossings = [crossing(birth)[:, None] for crossing in migration.crossings]
        meshes = self.life.mesh, migration.ages.mesh, migration.times.mesh - birth[:, None]
        return self._integrate(integrand, youngest, eldest, *meshes, *crossings)

    def density(self, a: Array, t: Array) -> Array:
        result, alive = np.zeros((len(self.members), a.size)), a < self.life.limit
        born = alive & (a <= t) & (t > 0)
        if self.births and born.any():
            result[:, born] = self.life.carry(self.births((t - a)[born]), _BIRTH, a[born])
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

    def _top(self, weight: Weight) -> float:
        return min(weight.breaks[-1], self.life.limit)

    def _weighted(self, weight: Weight, t: Array) -> Array:
        outputs = len(weight.function(np.full(1, self._top(weight) / 2), np.zeros((len(self.members), 1))))
        total = np.zeros((outputs, t.size))
        if self.births:
            total += self._born(self.births, weight, t)
        for initial in self.initial:
            total += self._aged(weight, initial.function, initial.mesh, t)
        if self.migration:
            migrants = self._by_arrival if self.migration.separable else self._by_age
            total += migrants(self.migration, weight, t)
        return total

    def _born(self, births: Curve, weight: Weight, t: Array) -> Array:
        """The weighted count of those born since the start."""

        def integrand(a: Array, row: Index) -> Array:
            return weight.function(a, self.life.carry(births(t[row] - a), _BIRTH, a))

        meshes = weight.mesh, self.life.mesh, t[:, None] - births.edges
        return self._integrate(integrand, weight.breaks[0], np.minimum(self._top(weight), t), *meshes)

    def _aged(self, weight: Weight, function: Callable[[Array], Array], mesh: Array, t: Array) -> Array:
        """The weighted count that a density leaves after times ``t``."""

        def integrand(entry: Array, row: Index) -> Array:
            age = entry + t[row]
            return weight.function(age, self.life.carry(function(entry), entry, age))

        youngest, eldest = np.maximum(weight.breaks[0] - t, 0), np.minimum(self._top(weight) - t, mesh[-1])
        reached = np.append(weight.mesh, self.life.mesh) - t[:, None]
        return self._integrate(integrand, youngest, eldest, mesh, self.life.mesh, reached)

    def _by_age(self, migration: Migration, weight: Weight, t: Array) -> Array:
        """The weighted count of any migrants, as an integral of their density."""

        def integrand(a: Array, row: Index) -> Array:
            density = self._arrived(migration, a.ravel(), np.broadcast_to(t[row], a.shape).ravel())
            return weight.function(a, density.reshape(-1, *a.shape))

        since = np.maximum(t[:, None] - migration.times.breaks, 0)
        aged = (since[:, :, None] + np.union1d(migration.ages.breaks, self.life.breaks)).reshape(t.size, -1)
        moving = [age_at(t)[:, None] for age_at in migration.ages_at]
        eldest = np.minimum(self._top(weight), migration.ages.mesh[-1] + t)
        meshes = weight.mesh, self.life.mesh, migration.ages.mesh
        return self._integrate(integrand, weight.breaks[0], eldest, *meshes, aged, *moving)

    def _by_arrival(self, migration: Migration, weight: Weight, t: Array) -> Array:
        """The same for a sum of products, as a convolution with each one's factor in time."""

        def left(since: Array) -> Array:
            counts = self._aged(weight, migration.by_age, migration.ages.mesh, since.ravel())
            return counts.reshape(*counts.shape[:-1], *since.shape)

        if weight.kernel is None:
            cuts = [*self.delays(weight, migration.ages.breaks), *doubling(0, self.span)]
            weight.kernel = fit(left, distinct(cuts, 0, self.span), self.rtol, FLOOR, pooled=bool(self.flows))
            self.note(weight.kernel.error)
        kernel = weight.kernel

        def integrand(arrival: Array, row: Index) -> Array:
            return (kernel(t[row] - arrival) * migration.times.function(arrival)).sum(axis=1)

        return self._integrate(integrand, 0, t, t[:, None] - kernel.edges, migration.times.mesh)

    def delays(self, weight: Weight, entries: Array) -> Array:
        """The times after which the count of a density with breaks at ``entries`` is not smooth."""
        ages = self.life.breaks[self.life.breaks <= weight.breaks[-1]]
        later = np.union1d(weight.breaks, ages[ages >= weight.breaks[0]])
        return differences(later, np.union1d(entries, ages), self.span)


def _chunks(x: AnyArray) -> list[AnyArray]:
    return np.array_split(x, 1 + len(x) // _ROWS_AT_ONCE) if len(x) else []
