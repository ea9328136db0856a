"""What a run on slabs keeps, and the queries that it answers."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from fde.errors import ModelError
from fde.formulas import TIME, vectorized
from fde.numerics.arrays import Array, Index
from fde.numerics.gauss import nodes_between, rule
from fde.numerics.mesh import spans
from fde.populations.guards import Snapshot
from fde.populations.run import Trajectory
from fde.populations.slabs.ages import Density, age_axis
from fde.populations.slabs.compiled.crossing import cross
from fde.populations.slabs.compiled.paths import piecewise, trace
from fde.populations.slabs.compiled.work import Buffers, Sums, scaled_rates
from fde.populations.slabs.encoding import NONE
from fde.populations.slabs.layout import Layout

ITERATION_SHARE = 1e-3  # of the tolerance, for what iterations leave: it adds up over the slabs
_NO_SUMS = Sums(np.zeros(1, np.intp), np.zeros(0, np.intp), np.zeros(0, np.intp))
_NO_BASES = np.zeros((0, 0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))  # only sums need these
_CHUNK = 200_000  # values that a query handles at once, so that they stay in the processor's cache
_UNBOUNDED = 1e3  # a mortality, times the maximum age, that is taken to be infinite there


class Slabs(Trajectory):
    """The density at the start of each slab, and the sums over age as polynomials in time within it.

    Any other value comes from following its cohort from the start of its slab, so jumps stay sharp.
    Inside this class times are counted from the start of the run.
    """

    def __init__(self, layout: Layout, order: int, tol: float) -> None:
        self.layout, self.encoding, self.order, self.tol = layout, layout.encoding, order, tol
        self.axis, self.blocks = age_axis(layout, order, tol), layout.encoding.blocks
        self.mesh = self.axis.mesh
        self.densities = [self.axis.first]  # at each of the times
        self.size = 0
        self._times = np.zeros(65)
        self._sums = np.zeros((64, self.encoding.sums.start.size - 1, order + 2))
        self.error = math.inf
        self.signed = self.axis.signed  # whether emigration may have made a density negative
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

    def accept(self, end: float, sums: Array, density: Density) -> None:
        self.propose(end, sums)
        self.densities.append(density)
        self.size += 1

    @property
    def whole(self) -> bool:
        return bool(self.times[-1] == self.layout.span)

    def guess(self) -> Array:
        """Sums for the next slab, which stay at their last values."""
        sums = np.zeros(self._sums.shape[1:])
        if self.size:
            sums[:, 0] = self._sums[self.size - 1].sum(axis=1)
        else:
            sums[self.blocks.totals, 0] = self.layout.totals
        return sums

    def snapshots(self) -> Iterator[Snapshot]:
        """The densities at the end of each slab."""
        for t, (edges, coefficients) in zip(self.times[1:], self.densities[1:], strict=True):
            values = (
                (coefficients @ rule(self.order).values.T).swapaxes(0, 1).reshape(self.encoding.count, -1)
            )
            yield Snapshot(self.layout.start + t, nodes_between(edges, self.order).ravel(), values)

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
        i, past = self.encoding.acting.index(name), self.encoding.structure.totals[name].past
        row = self.blocks.totals.start + i
        values = self.sums(slice(row, row + 1), np.maximum(t, 0), ahead)[0]
        if t.min() >= 0:
            return values
        before = self.layout.totals[i] if past is None else vectorized(past, [TIME])(self.layout.start + t)
        return np.where(t < 0, before, values)

    def step_factors(self, t: float) -> Array:
        return self.axis.steps[self.layout.periods[1:-1].searchsorted(t, side="right")]

    def _shapes(self, age: Array, t: Array) -> Array:
        encoding, clock = self.encoding, self.layout.start + t
        shapes, known = encoding.rates.fixed(age, clock)
        terms = [self.lagged(x, t - vectorized(lag, [TIME])(clock)) for x, lag in encoding.feedbacks.values()]
        encoding.rates.fill(shapes, known, terms)
        return shapes

    def _follow(self, slab: int, a: Array, since: Array) -> Array:
        """The density by compartment and point, at ages ``a`` and times ``since`` the slab's start."""
        encoding, begin, gauss = self.encoding, self._times[slab], rule(self.order)
        x = a - since
        state = piecewise(*self.densities[slab], x)
        (born,) = np.nonzero(x < 0)
        if born.size:
            slab_edges = self._times[slab : slab + 2] - begin
            births = self._sums[slab : slab + 1, self.blocks.births].copy()
            state[:, born] = piecewise(slab_edges, births, np.minimum(-x[born], slab_edges[1]))
        if encoding.has_survival:
            state = per_survivor(state, encoding.survival(np.maximum(x, 0)))
        crossings = self.layout.moving.crossings(x, since, self.layout.start + begin)
        pieces = trace(x, since, crossings, self.mesh, gauss.nodes)
        if pieces.length.size:
            steps = self.step_factors((begin + self._times[slab + 1]) / 2)
            shapes = self._shapes(pieces.age, begin + pieces.time)
            rates = scaled_rates(shapes, encoding.rates.shape_of, steps, pieces.cell)
            buffers, tol = Buffers().lend(len(state), pieces), ITERATION_SHARE * self.tol
            cross(encoding.graph, _NO_SUMS, gauss, pieces, rates, *_NO_BASES, state, buffers, tol)
        with np.errstate(invalid="ignore"):
            return np.where(
                a < self.mesh[-1], state * encoding.survival(a) if encoding.has_survival else state, 0
            )

    def _by_slab(self, t: Array, cost: int) -> Iterator[tuple[int, Index]]:
        """Slabs, and some of the times in each. One time takes ``cost`` values for each compartment."""
        slabs = np.searchsorted(self._times[1 : self.size], t, side="right")
        order = np.argsort(slabs, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(slabs[order])) + 1):
            for chunk in _chunks(group, cost * self.encoding.count / _CHUNK):
                yield int(slabs[chunk[0]]), chunk

    def densities_at(self, a: Array, t: Array) -> Array:
        out = np.zeros((self.encoding.count, a.size))
        for slab, chosen in self._by_slab(t, 4):
            out[:, chosen] = self._follow(slab, a[chosen], t[chosen] - self._times[slab])
        return out

    def _counts(self, t: Array, lower: float, upper: float, dying: bool = False) -> Array:
        """The number in an age group by compartment and time, or else its deaths by mortality."""
        out = np.zeros((self.encoding.count, t.size))
        for slab, chosen in self._by_slab(t, 8 * self.order * self.mesh.size):
            since = t[chosen, None] - self._times[slab]
            moving = self.densities[slab].edges + since
            cuts = [moving, self.mesh]
            if self.layout.moving.curves:
                cuts.append(self._break_ages(slab, t[chosen], moving))
            edges = spans(lower, np.minimum(min(upper, self.mesh[-1]), moving[:, -1]), *cuts)
            rows, columns = np.nonzero(np.diff(edges))
            ages = nodes_between(edges, self.order)[rows, columns]
            values = self._follow(slab, ages.ravel(), np.repeat(since[rows, 0], self.order))
            if dying:
                rates = self._rates(ages.ravel(), np.repeat(t[chosen][rows], self.order))
                values *= np.vstack([rates, np.zeros(ages.size)])[self.encoding.mortality]
            means = values.reshape(len(out), *ages.shape) @ rule(self.order).weights
            people = means * np.diff(edges)[rows, columns]
            np.add.at(out.T, chosen[rows], people.T)
        return out

    def _break_ages(self, slab: int, t: Array, edges: Array) -> Array:
        """By time, where the moving breaks lie, and the cohorts that lay on them at the slab's start."""
        moving, start, begin = self.layout.moving, self.layout.start, self._times[slab]
        first = moving.ages(self.densities[slab].edges, start + begin)
        rows = [
            np.append(first + x - begin, moving.ages(np.append(0, row), start + x))
            for x, row in zip(t, edges, strict=True)
        ]
        return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])

    def _all(self, query: Callable[..., Array], *arguments: Array | float) -> Array:
        """A query is answered for every compartment at once, and a run asks for them one by one."""
        key = tuple(np.asarray(x).tobytes() for x in arguments)
        last = self._last.get(query.__name__)
        if last is None or last[0] != key:
            last = self._last[query.__name__] = key, query(*arguments)
        return last[1]

    def _sum(self, block: slice, index: int, t: Array) -> Array:
        row = block.start + index
        return self.sums(slice(row, row + 1), t - self.layout.start)[0]

    def _people(self, values: Array) -> Array:
        """Without emigration, anything below zero is an error within the tolerance."""
        return values.copy() if self.signed else np.maximum(values, 0)

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        k = self.encoding.index[compartment]
        if lower == 0 and upper >= self.mesh[-1]:
            counts = self._sum(self.blocks.counts, k, t)
            return self._people(np.where(t == self.layout.start, self.axis.first.counts()[k], counts))
        return self._people(self._all(self._counts, t - self.layout.start, lower, upper)[k])

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        densities = self._all(self.densities_at, np.minimum(a, self.mesh[-1]), t - self.layout.start)
        return self._people(densities[self.encoding.index[compartment]])

    def births(self, compartment: str, t: Array) -> Array:
        return self._people(self._sum(self.blocks.births, self.encoding.index[compartment], t))

    def total(self, name: str, weights: Mapping[str, sp.Expr], t: float) -> float:
        return float(self._sum(self.blocks.totals, self.encoding.acting.index(name), np.array([t]))[0])

    def flow(self, index: int, t: Array) -> Array:
        return self._people(self._sum(self.blocks.flows, index, t))

    def deaths(self, compartment: str, t: Array) -> Array:
        encoding, k, t = self.encoding, self.encoding.index[compartment], t - self.layout.start
        oldest = np.full(t.size, self.mesh[-1] * (1 - 1e-12))
        limited, row = self.mesh[-1] == encoding.top, encoding.mortality[k]
        at_limit = self._rates(oldest[:1], t[:1])[row, 0] if limited and row != NONE else 0.0
        if at_limit > _UNBOUNDED / encoding.top or encoding.graph.survival[k] != NONE:
            return self._balance(k, t)
        leaving = self._all(self.densities_at, oldest, t)[k] if limited else 0
        return self._people(self._all(self._counts, t, 0.0, math.inf, True)[k] + leaving)

    def _balance(self, k: int, t: Array) -> Array:
        """Deaths as the gains less the growth, for where mortality is unbounded or survival jumps."""
        encoding, sums = self.encoding, self._sums[: self.size]
        gains = sums[:, self.blocks.births.start + k] + sums[:, self.blocks.migration.start + k]
        for i, flow in enumerate(encoding.flows):
            if k in (flow.source, flow.target):
                gains += sums[:, self.blocks.flows.start + i] * (1 if k == flow.target else -1)
        slope = (
            legendre.legder(sums[:, self.blocks.counts.start + k], axis=1)
            * (2 / np.diff(self.times))[:, None]
        )
        series = (gains[:, : self.order] - slope[:, : self.order])[:, None]
        return self._people(piecewise(self.times, series, np.minimum(t, self.times[-1]))[0])

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        """No rate needed durations, so they are recovered now: arrivals then, times survival since."""
        if set(others) != {"duration"}:
            raise ModelError("this model has no partner_age")
        k, stay, t = self.encoding.index[compartment], others["duration"], t - self.layout.start
        out = np.zeros(a.size)
        (possible,) = np.nonzero((stay <= a) & (stay <= t) & (a < self.mesh[-1]))
        cost = self.order * (self.mesh.size + self.size) * len(self.encoding.rates.rows)
        for chosen in _chunks(possible, cost / (20 * _CHUNK)):
            out[chosen] = self._stayers(k, a[chosen] - stay[chosen], t[chosen] - stay[chosen], stay[chosen])
        return self._people(out)

    def _rates(self, age: Array, t: Array) -> Array:
        cell = np.searchsorted(self.mesh[1:-1], age, side="right")
        steps = self.axis.steps[np.searchsorted(self.layout.periods[1:-1], t, side="right"), :, cell]
        return self._shapes(age, t)[self.encoding.rates.shape_of] * np.moveaxis(steps, -1, 0)

    def _stayers(self, k: int, a: Array, t: Array, stay: Array) -> Array:
        """Those who entered a compartment at age ``a`` and time ``t``, and are still in it ``stay`` later."""
        encoding, graph = self.encoding, self.encoding.graph
        rates, others = self._rates(a, t), self.densities_at(a, t)
        inflow = slice(*graph.inflow_start[k : k + 2])
        arrivals = (rates[graph.inflow_row[inflow]] * others[graph.inflow_source[inflow]]).sum(axis=0)
        if graph.migration[k] != NONE:
            arrivals += rates[graph.migration[k]]
        edges = spans(0, stay, self.mesh - a[:, None], self.times - t[:, None])
        since = nodes_between(edges, self.order)
        loss = self._rates(a[:, None, None] + since, t[:, None, None] + since)[encoding.loss_rows(k)]
        hazard = (loss.sum(axis=0) @ rule(self.order).weights * np.diff(edges)).sum(axis=1)
        return (
            arrivals * np.exp(-hazard) * per_survivor(encoding.survival(a + stay)[k], encoding.survival(a)[k])
        )


def _chunks(points: Index, share: float) -> list[Index]:
    """Some points in chunks, of which each point fills about this share."""
    return np.array_split(points, min(points.size, 1 + int(points.size * share))) if points.size else []


def per_survivor(density: Array, survival: Array) -> Array:
    return np.divide(density, survival, out=np.zeros_like(density), where=survival > 0)
