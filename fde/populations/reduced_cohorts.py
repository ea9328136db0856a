"""The density by age, recovered along each cohort once the births and totals are known."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.equations.reduction_quadrature import Array, Integrals, integrate_rows
from fde.errors import SolverError
from fde.formulas import AGE, TIME, breaks, names_in, vectorized
from fde.populations.integrals import panels
from fde.populations.legendre import rule
from fde.populations.reduced_form import Form
from fde.populations.reduced_pairs import by_age

_ORDER = 9
_MOST_STEPS = 20_000
_MOST_ENTRIES = 4_000_000


class Timeline(Protocol):
    """What a solution of the reduced system says about each moment."""

    jumps: Array

    def value(self, expr: sp.Expr, t: Array) -> Array: ...
    def births(self, name: str, t: Array) -> Array: ...
    def clock(self, factor: sp.Expr, t: Array) -> Array: ...


class Known:
    """A function of time, with the times at which it is not smooth."""

    def __init__(self, function: Callable[[Array], Array], times: Array) -> None:
        self.function, self.breaks = function, (times,)

    def __call__(self, t: ArrayLike) -> Array:
        times = np.asarray(t, float)
        return self.function(times.ravel()).reshape(times.shape)


class Cohorts:
    """Densities, divided by the survival's shape. Without a timeline there are no births and no crowding."""

    def __init__(self, form: Form, start: float, rtol: float = 1e-13) -> None:
        self.form, self.start, self.rtol = form, start, rtol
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
        self.times = breaks(migration, TIME, start, start + 1e4)
        self._oldest: float | None = None

    def migration_times(self, name: str) -> Array:
        return breaks(self.form.compartments[name].migration, TIME, self.start, self.start + 1e4)

    def shape(self, name: str, a: Array) -> Array:
        return vectorized(self._shapes[name], [AGE])(a)

    def _scaled(self, name: str, values: Array, a: Array) -> Array:
        if self._shapes[name] == 1:
            return values
        shape = self.shape(name, a)
        return np.divide(values, shape, out=np.zeros(np.broadcast(values, shape).shape), where=shape > 0)

    def migration(self, name: str, a: Array, t: Array, line: Timeline | None) -> Array:
        migration = self.form.compartments[name].migration
        if line is None or names_in(migration) <= {AGE.name, TIME.name}:
            return self._scaled(name, vectorized(migration, [AGE, TIME], "migration")(a, t), a)
        terms = self.form.products(migration).items()
        return self._scaled(name, sum(line.value(f, t) * vectorized(p, [AGE])(a) for f, p in terms), a)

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

    def _entering(self, name: str, young: Array, birth: Array, line: Timeline | None) -> Array:
        values = self._scaled(name, vectorized(self._initial[name], [AGE], "initial")(young), young)
        born = birth >= self.start if line else np.zeros(birth.size, bool)
        if line and born.any():
            values[born] = line.births(name, birth[born])
        return values

    def along(
        self, name: str, a: Array, t: Array, line: Timeline | None, first: bool = True, migrants: bool = True
    ) -> Array:
        """The scaled density of those born or present at the start (``first``), and of later ``migrants``."""
        birth, group = t - a, self.groups[name]
        young = np.clip(self.start - birth, 0, a)
        entering = np.array([self._entering(c, young, birth, line) if first else 0 * a for c in group])
        migrants &= any(self.form.compartments[c].migration != 0 for c in group)
        if len(group) > 1:
            chunks = np.array_split(
                np.arange(a.size), 1 + a.size * (_ORDER * len(group)) ** 2 // _MOST_ENTRIES
            )
            parts = [
                self._march(group, entering.T[i], young[i], a[i], birth[i], line, migrants) for i in chunks
            ]
            return np.concatenate(parts)
        density = entering[0] * self._staying(name, young, a, birth, line) if first else entering[0]
        if migrants:

            def arriving(row: NDArray[np.intp], x: Array) -> Array:
                stay = self._staying(name, x, a[row], birth[row], line)
                return self.migration(name, x, birth[row] + x, line) * stay

            density = density + integrate_rows(arriving, self._stops(young, a, birth, line), self.rtol).value
        return density

    def _matrices(self, group: list[str], piece: NDArray[np.intp], t: Array, line: Timeline | None) -> Array:
        matrix = np.zeros((*t.shape, len(group), len(group)))
        for transfer, levels in self.form.transfers:
            if transfer.source in group and (line or transfer.factor == 1):
                factor = line.value(transfer.factor, t) if line and transfer.factor != 1 else 1.0
                rate, j = factor * np.array(levels, float)[piece, None], group.index(transfer.source)
                matrix[..., j, j] -= rate
                if transfer.target in group:
                    matrix[..., group.index(transfer.target), j] += rate
        return matrix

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
        """Follow cohorts through compartments that feed each other, by an adaptive Galerkin method."""
        gauss, size = rule(_ORDER), _ORDER * len(group)
        stops, age, step, y = self._stops(young, old, birth, line), young.copy(), old - young, y.copy()
        tolerance = max(100 * self.rtol, 1e-10)  # the end of a step is far more accurate than its inside
        for _ in range(_MOST_STEPS):
            (i,) = np.nonzero(age < old)
            if not i.size:
                return y[:, 0]
            stop = np.where(stops[i] > age[i, None], stops[i], np.inf).min(axis=1)
            end = np.minimum(stop, age[i] + step[i])
            h = end - age[i]
            x = age[i, None] + h[:, None] * gauss.nodes
            matrix = self._matrices(group, self._piece(age[i]), birth[i, None] + x, line)
            known = np.repeat(y[i, None], _ORDER, axis=1)
            if migrants:
                source = np.stack([self.migration(c, x, birth[i, None] + x, line) for c in group], axis=-1)
                known += h[:, None, None] * (gauss.galerkin @ source)
            blocks = (
                gauss.galerkin[:, None, :, None] * (h[:, None, None, None] * matrix).swapaxes(1, 2)[:, None]
            )
            system = np.eye(size) - blocks.reshape(-1, size, size)
            inside = np.linalg.solve(system, known.reshape(-1, size, 1)).reshape(known.shape)
            tail = abs(gauss.coefficients[-2:] @ inside).sum(axis=1).max(axis=1)
            ratio = tail / (tolerance * abs(inside).max(axis=(1, 2)) + 1e-300)
            good = (ratio <= 1) | (h < 1e-11 * old[i])
            y[i[good]], age[i[good]] = gauss.end @ inside[good], end[good]
            scaled = h * np.clip(0.8 * (ratio + 1e-30) ** (-1 / (_ORDER - 2)), 0.1, 5)
            step[i] = np.where(good & (end == stop), np.maximum(step[i], scaled), scaled)
        raise SolverError('a cohort could not be followed to the age asked for; use method="characteristics"')

    def survivors(self, name: str, edge: int) -> dict[str, float]:
        """The share of each compartment's newborns who are in ``name`` at an edge."""
        group = self.groups[name]
        zero = np.zeros(len(group))
        shares = self._march(group, np.eye(len(group)), zero, zero + self.edges[edge], zero, None, False)
        return dict(zip(group, shares.tolist(), strict=True))

    def known(self, name: str, edge: int, migrants: bool) -> Known:
        """The density at an edge of the migrants since the start, or else of those alive at the start."""
        age = self.edges[edge]
        ages = self.ages if migrants else np.union1d(self.ages, self.first_ages)
        moments = np.append(self.start, self.times if migrants else [])

        def density(t: Array) -> Array:
            when = np.clip(t, self.start, math.inf if migrants else self.start + age)
            return self.along(name, np.full(t.size, age), when, None, not migrants, migrants)

        return Known(density, np.unique(moments[:, None] + age - ages[ages <= age]))

    def oldest(self, end: float) -> float:
        """An age beyond which neither the initial density nor migration has anyone to speak of."""
        if self._oldest is None:
            self._oldest = self.edges[-1]
            if math.isinf(self._oldest):
                times = np.linspace(self.start, end, 7)[:, None, None]
                self._oldest = 1.0
                for name, c in self.form.compartments.items():
                    terms = (
                        self.form.products(c.migration).values()
                        if name in self.form.relays
                        else [c.migration]
                    )
                    for expr in {self._initial[name], *terms} - {0}:
                        f = vectorized(
                            expr.xreplace(dict.fromkeys(self.form.structure.feedbacks(), 1)), [AGE, TIME]
                        )
                        cuts = [0, *breaks(expr, AGE), math.inf]
                        edges, mass = panels(lambda a, f=f: abs(f(a, times)).sum(axis=0), cuts, "a density")  # type: ignore[misc]
                        tail = np.cumsum(mass[::-1])[::-1]
                        self._oldest = max(self._oldest, edges[(tail > 1e-22 * tail[0]).sum()])
        return self._oldest

    def moments(
        self,
        name: str,
        weights: Callable[[Array], Array],
        t: Array,
        ages: Sequence[float],
        line: Timeline | None,
    ) -> Integrals:
        """At each time, the integrals of some weights times the scaled density between two ages."""
        elapsed = (t - self.start)[:, None]
        top = np.minimum(min(ages[1], self.edges[-1]), elapsed + self.oldest(float(t.max())))
        spread = 2.0 ** np.arange(-2, math.log2(max(top.max(), 1)))
        migration = self.ages if any(c.migration != 0 for c in self.form.compartments.values()) else []
        shifted = np.concatenate([[0], self.first_ages, migration, spread if len(self.ages) < 8 else []])
        fixed = np.concatenate([[0], self.ages, spread if len(self.ages) < 8 else []])
        ago = t[:, None] - (line.jumps if line else np.empty(0))
        cuts = np.hstack([np.tile(fixed, (t.size, 1)), elapsed + shifted, ago, top])
        cuts = np.sort(np.clip(cuts, ages[0], np.maximum(top, ages[0])), axis=1)

        def integrand(row: NDArray[np.intp], a: Array) -> Array:
            density = self.along(name, a.ravel(), np.broadcast_to(t[row], a.shape).ravel(), line).reshape(
                a.shape
            )
            return np.where(density == 0, 0, weights(a) * density)

        return integrate_rows(integrand, cuts, 10 * self.rtol)
