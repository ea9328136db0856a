"""What a run on slabs keeps, and the queries that it answers."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from fde.errors import ModelError
from fde.formulas import TIME, vectorized
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between, rule
from fde.populations.guards import warn_negative
from fde.populations.run import Trajectory
from fde.populations.slabs.layout import Density, Layout
from fde.populations.slabs.paths import Index, piecewise, trace
from fde.populations.slabs.rounds import Memory, Sums
from fde.populations.slabs.sweep import sweep

_NO_SUMS = Sums(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64))
_CHUNK = 200_000


class Slabs(Trajectory):
    """The density at the start of each slab, and the sums over age as polynomials in time within it.

    Any other value comes from following its cohort from the start of its slab, so jumps stay sharp.
    Inside this class times are counted from the start of the run.
    """

    def __init__(self, layout: Layout, order: int, tol: float) -> None:
        self.layout, self.plan, self.order, self.tol = layout, layout.plan, order, tol
        self.mesh, self.steps, self.first = layout.grid(order, tol)
        self.densities: list[Density] = []
        self.size = 0
        self._times = np.zeros(65)
        self._sums = np.zeros((64, self.plan.sums.start.size - 1, order + 2))
        self.error = math.inf
        self.signed = layout.signed  # whether emigration may have made a density negative
        self._negative: tuple[str, float, float] | None = None
        self._last: dict[str, tuple[tuple[bytes, ...], Array]] = {}

    @property
    def times(self) -> Array:
        return self._times[: self.size + 1]

    def propose(self, end: float, sums: Array) -> None:
        """Write the next slab's sums, where lags shorter than the slab can find them."""
        if self.size == len(self._sums):
            self._times = np.append(self._times, np.zeros(self.size))
            self._sums = np.concatenate([self._sums, np.zeros_like(self._sums)])
        self._times[self.size + 1] = end
        self._sums[self.size] = sums

    def accept(self, end: float, sums: Array, start: Density) -> None:
        self.propose(end, sums)
        self.densities.append(start)
        self.size += 1

    @property
    def whole(self) -> bool:
        return bool(self.times[-1] == self.layout.span)

    def last_sums(self) -> Array:
        return self._sums[self.size - 1].sum(axis=1)

    def watch(self, density: Density) -> None:
        """Note where emigration first takes the density of natives and migrants together below zero."""
        if not self.signed or self._negative:
            return
        values = density.coefficients @ rule(self.order).values.T
        for name, members in self.plan.kinds.items():
            people = values[:, members].sum(axis=1)
            if people.min() < -1e-2 * self.tol * np.abs(values[:, members]).max():
                age = nodes_between(density.edges, self.order).flat[people.argmin()]
                self._negative = (name, age, self.layout.start + self.times[-1])
                return

    def warn_if_negative(self) -> None:
        if self._negative:
            warn_negative(*self._negative)

    def sums(self, rows: slice, t: Array, ahead: int = 0) -> Array:
        """Some of the sums, by row and time."""
        count = self.size + ahead
        flat = np.minimum(t.ravel(), self._times[count])
        first = max(0, int(np.searchsorted(self._times[:count], flat.min(initial=np.inf), side="right")) - 1)
        last = max(first + 1, int(np.searchsorted(self._times[:count], flat.max(initial=0), side="right")))
        chosen = np.ascontiguousarray(self._sums[first:last, rows])
        return piecewise(self._times[first : last + 1], chosen, flat).reshape(-1, *t.shape)

    def lagged(self, name: str, t: Array, ahead: int = 0) -> Array:
        """A total at times that may lie before the start."""
        i, past = self.plan.acting.index(name), self.plan.structure.totals[name].past
        row = self.plan.totals.start + i
        values = self.sums(slice(row, row + 1), np.maximum(t, 0), ahead)[0]
        if t.min() < 0:
            before = (
                self.layout.totals[i] if past is None else vectorized(past, [TIME])(self.layout.start + t)
            )
            values = np.where(t < 0, before, values)
        return values

    def step_factors(self, t: float) -> Array:
        return self.steps[self.layout.periods[1:-1].searchsorted(t, side="right")]

    def _shapes(self, age: Array, t: Array) -> Array:
        plan, clock = self.plan, self.layout.start + t
        shapes, known = plan.rates.fixed(age, clock)
        terms = [self.lagged(name, t - plan.lag(lag, clock)) for name, lag in plan.feedbacks.values()]
        plan.rates.fill(shapes, known, terms)
        return shapes

    def _follow(self, slab: int, a: Array, since: Array) -> Array:
        """The density by compartment and point, at ages ``a`` and times ``since`` the slab's start."""
        plan, begin, gauss = self.plan, self._times[slab], rule(self.order)
        x = a - since
        state = piecewise(*self.densities[slab], x)
        (born,) = np.nonzero(x < 0)
        if born.size:
            state[:, born] = piecewise(
                self._times[slab : slab + 2] - begin,
                self._sums[slab : slab + 1, plan.births].copy(),
                np.minimum(-x[born], self._times[slab + 1] - begin),
            )
        scaled = plan.graph.survival.max() >= 0
        if scaled:
            state = per_survivor(state, plan.survival(np.maximum(x, 0)))
        pieces = trace(
            x, since, plan.fronts.crossings(x, since, self.layout.start + begin), self.mesh, gauss.nodes
        )
        if pieces.length.size:
            steps = self.step_factors((begin + self._times[slab + 1]) / 2)
            rates = plan.rates.scaled(self._shapes(pieces.age, begin + pieces.time), steps, pieces.cell)
            unused = np.zeros((0, 0))
            sweep(
                plan.graph,
                _NO_SUMS,
                gauss,
                pieces,
                rates,
                unused[None],
                x,
                unused,
                unused,
                state,
                Memory().lend(len(state), pieces),
                1e-3 * self.tol,
            )
        with np.errstate(invalid="ignore"):
            return np.where(a < self.mesh[-1], state * plan.survival(a) if scaled else state, 0)

    def _by_slab(self, t: Array, cost: int) -> Iterator[tuple[int, Index]]:
        slabs = np.searchsorted(self._times[1 : self.size], t, side="right")
        order = np.argsort(slabs, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(slabs[order])) + 1):
            for chunk in np.array_split(
                group, min(group.size, 1 + group.size * cost * len(self.plan.index) // _CHUNK)
            ):
                yield int(slabs[chunk[0]]), chunk

    def densities_at(self, a: Array, t: Array) -> Array:
        out = np.zeros((len(self.plan.index), a.size))
        for slab, chosen in self._by_slab(t, 4):
            out[:, chosen] = self._follow(slab, a[chosen], t[chosen] - self._times[slab])
        return out

    def _counts(self, t: Array, lower: float, upper: float, dying: bool = False) -> Array:
        """The number in an age group by compartment and time, or else its deaths by mortality."""
        out = np.zeros((len(self.plan.index), t.size))
        for slab, chosen in self._by_slab(t, 8 * self.order * self.mesh.size):
            since = t[chosen, None] - self._times[slab]
            moving = self.densities[slab].edges + since
            fixed = self.mesh + 0 * since
            if self.plan.fronts.curves:
                fixed = np.hstack([fixed, self._front_ages(slab, t[chosen], moving)])
            top = np.maximum(lower, np.minimum(min(upper, self.mesh[-1]), moving[:, -1:]))
            edges = np.sort(np.clip(np.hstack([moving, fixed]), lower, top))
            rows, columns = np.nonzero(np.diff(edges))
            ages = nodes_between(edges, self.order)[rows, columns]
            values = self._follow(slab, ages.ravel(), np.repeat(since[rows, 0], self.order))
            if dying:
                rates = self._rates(ages.ravel(), np.repeat(t[chosen][rows], self.order))
                values *= np.vstack([rates, np.zeros(ages.size)])[self.plan.mortality]
            people = (
                values.reshape(len(out), *ages.shape)
                @ rule(self.order).weights
                * np.diff(edges)[rows, columns]
            )
            np.add.at(out.T, chosen[rows], people.T)
        return out

    def _front_ages(self, slab: int, t: Array, edges: Array) -> Array:
        """By time, where the moving breaks lie, and the cohorts that lay on them at the slab's start."""
        fronts, start, begin = self.plan.fronts, self.layout.start, self._times[slab]
        first = fronts.ages(self.densities[slab].edges, start + begin)
        rows = [
            np.append(first + x - begin, fronts.ages(np.append(0, row), start + x))
            for x, row in zip(t, edges, strict=True)
        ]
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])

    def _all(self, query: str, *arguments: Array | float) -> Array:
        """A query is answered for every compartment at once, and a run asks for them one by one."""
        key = tuple(np.asarray(x).tobytes() for x in arguments)
        if query not in self._last or self._last[query][0] != key:
            self._last[query] = key, getattr(self, query)(*arguments)
        return self._last[query][1]

    def _sum(self, block: slice, index: int, t: Array) -> Array:
        row = block.start + index
        return self.sums(slice(row, row + 1), t - self.layout.start)[0]

    def _people(self, values: Array) -> Array:
        """Without emigration, anything below zero is an error within the tolerance."""
        return values.copy() if self.signed else np.maximum(values, 0)

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        k = self.plan.index[compartment]
        if lower == 0 and upper >= self.mesh[-1]:
            counts = self._sum(self.plan.counts, k, t)
            return self._people(np.where(t == self.layout.start, self.first.counts()[k], counts))
        return self._people(self._all("_counts", t - self.layout.start, lower, upper)[k])

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        ages = np.minimum(a, self.mesh[-1])
        return self._people(
            self._all("densities_at", ages, t - self.layout.start)[self.plan.index[compartment]]
        )

    def births(self, compartment: str, t: Array) -> Array:
        return self._people(self._sum(self.plan.births, self.plan.index[compartment], t))

    def total(self, name: str, weights: Mapping[str, sp.Expr], t: float) -> float:
        return float(self._sum(self.plan.totals, self.plan.place[name], np.array([t]))[0])

    def flow(self, index: int, t: Array) -> Array:
        return self._people(self._sum(self.plan.flows, index, t))

    def deaths(self, compartment: str, t: Array) -> Array:
        plan, k, t = self.plan, self.plan.index[compartment], t - self.layout.start
        oldest = np.full(t.size, self.mesh[-1] * (1 - 1e-12))
        limited = self.mesh[-1] == plan.top
        unbounded = (
            limited
            and plan.mortality[k] >= 0
            and self._rates(oldest[:1], t[:1])[plan.mortality[k], 0] * plan.top > 1e3
        )
        if unbounded or plan.graph.survival[k] >= 0:
            return self._balance(k, t)
        leaving = self._all("densities_at", oldest, t)[k] if limited else 0
        return self._people(self._all("_counts", t, 0.0, math.inf, True)[k] + leaving)

    def _balance(self, k: int, t: Array) -> Array:
        """Deaths as the gains less the growth, for where mortality is unbounded or survival jumps."""
        plan, sums = self.plan, self._sums[: self.size]
        gains = sums[:, plan.births.start + k] + sums[:, plan.arrivals.start + k]
        for i, (source, target, _) in enumerate(plan.links):
            if k in (source, target):
                gains += sums[:, plan.flows.start + i] * (1 if k == target else -1)
        slope = legendre.legder(sums[:, plan.counts.start + k], axis=1) * (2 / np.diff(self.times))[:, None]
        series = (gains[:, : self.order] - slope[:, : self.order])[:, None]
        return self._people(piecewise(self.times, series, np.minimum(t, self.times[-1]))[0])

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        """No rate needed durations, so they are recovered now: arrivals then, times survival since."""
        if set(others) != {"duration"}:
            raise ModelError("this model has no partner_age")
        k, stay, t = self.plan.index[compartment], others["duration"], t - self.layout.start
        out = np.zeros(a.size)
        (possible,) = np.nonzero((stay <= a) & (stay <= t) & (a < self.mesh[-1]))
        cost = self.order * (self.mesh.size + self.size) * len(self.plan.rates.rows)
        for chosen in (
            np.array_split(possible, min(possible.size, 1 + possible.size * cost // (20 * _CHUNK)))
            if possible.size
            else ()
        ):
            out[chosen] = self._stayers(k, a[chosen] - stay[chosen], t[chosen] - stay[chosen], stay[chosen])
        return self._people(out)

    def _rates(self, age: Array, t: Array) -> Array:
        cell = np.searchsorted(self.mesh[1:-1], age, side="right")
        steps = self.steps[np.searchsorted(self.layout.periods[1:-1], t, side="right"), :, cell]
        return self._shapes(age, t)[self.plan.rates.shape_of] * np.moveaxis(steps, -1, 0)

    def _stayers(self, k: int, a: Array, t: Array, stay: Array) -> Array:
        plan, graph = self.plan, self.plan.graph
        rates, others = self._rates(a, t), self.densities_at(a, t)
        inflow = slice(*graph.inflow_start[k : k + 2])
        arrivals = (rates[graph.inflow_row[inflow]] * others[graph.inflow_source[inflow]]).sum(axis=0)
        if graph.migration[k] >= 0:
            arrivals += rates[graph.migration[k]]
        edges = np.sort(
            np.clip(np.hstack([self.mesh - a[:, None], self.times - t[:, None]]), 0, stay[:, None])
        )
        since = nodes_between(edges, self.order)
        loss = self._rates(a[:, None, None] + since, t[:, None, None] + since)[
            graph.loss_row[slice(*graph.loss_start[k : k + 2])]
        ]
        hazard = (loss.sum(axis=0) @ rule(self.order).weights * np.diff(edges)).sum(axis=1)
        return arrivals * np.exp(-hazard) * per_survivor(plan.survival(a + stay)[k], plan.survival(a)[k])


def per_survivor(density: Array, survival: Array) -> Array:
    return np.divide(density, survival, out=np.zeros_like(density), where=survival > 0)
