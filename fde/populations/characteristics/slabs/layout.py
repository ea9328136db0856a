"""What is laid out before a run: the age mesh, the starting density and the times worth stepping onto."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fde.errors import ModelError
from fde.formulas import AGE, TIME, breaks, vectorized
from fde.populations.characteristics.slabs.plan import Plan
from fde.populations.legendre import Array, nodes_between, refine, resolve, roughness, rule

_GONE = 36.0  # a cumulative loss that leaves nobody, in double precision
_WEAKEST = 5
_MOST_CROSSINGS = 400_000
_MOMENTS = np.array([0.0013, 0.139, 0.311, 0.573, 0.787, 0.997])


class Layout:
    """The facts about one span that all its runs share. Times are counted from its start."""

    def __init__(self, plan: Plan, t_span: tuple[float, float]) -> None:
        self.plan, self.start, self.span = plan, t_span[0], t_span[1] - t_span[0]
        compartments = plan.structure.compartments
        self.age_breaks = breaks(plan.rates.rows, AGE, 0, plan.top)
        self.periods = np.concatenate([[0], breaks(plan.rates.rows, TIME, *t_span) - self.start, [self.span]])
        self.initial_breaks = breaks([c.initial for c in compartments], AGE, 0, plan.top)
        self._initial = [vectorized(c.initial, [AGE], "initial") for c in compartments]
        self.lived = self._extent(self.initial, self.initial_breaks, "the initial density")
        self.reach = (
            self._extent(self._migration, self.age_breaks, "migration") if max(plan.migration) >= 0 else 0.0
        )
        self.oldest = min(plan.top, max(self.lived, self.reach) + 1.001 * self.span)

    def initial(self, ages: Array) -> Array:
        """The starting density, by compartment and age."""
        values = np.array([function(ages) for function in self._initial])
        return (
            np.where(self.plan.survival(ages) > 0, values, 0)
            if self.plan.graph.survival.max() >= 0
            else values
        )

    def _migration(self, ages: Array) -> Array:
        """The size of migration, where totals are one."""
        rows = sorted({row for row in self.plan.migration if row >= 0})
        times = self.start + self.span * _MOMENTS[:, None, None]
        shapes, known = self.plan.rates.fixed(ages, times)
        self.plan.rates.fill(shapes, known, [np.ones(1)] * len(self.plan.feedbacks))
        steps = np.abs(self.plan.rates.steps(ages.ravel(), self.start + _middles(self.periods))[:, rows]).max(
            axis=0
        )
        sizes = np.abs(shapes[self.plan.rates.shape_of[rows]]).max(axis=1)
        return sizes * steps.reshape(-1, *ages.shape)

    def _extent(self, density: Callable[[Array], Array], cuts: Array, what: str) -> float:
        """The age beyond which a density holds nobody worth following."""
        if math.isfinite(self.plan.top):
            return self.plan.top
        edges = np.union1d([0, *2.0 ** np.arange(-8, 60, 0.5)], cuts)
        mass = np.abs(density(nodes_between(edges, 12))) @ rule(12).weights * np.diff(edges)
        finite = np.logical_and.accumulate(np.isfinite(mass).all(axis=0))  # far out, formulas overflow
        mass = mass[:, finite]
        if not finite.any() or (mass[:, -1] > 1e-12 * mass.sum(axis=1)).any():
            raise ModelError(
                f"{what} has no finite integral over all ages; make it decay with age, or set max_age"
            )
        (held,) = np.nonzero((mass > 1e-17 * mass.sum(axis=1, keepdims=True)).any(axis=0))
        return float(edges[held[-1] + 1]) if held.size else 0.0

    @cached_property
    def segments(self) -> Array:
        top = max(self.lived, self.reach) or min(self.span, self.oldest) / 2
        cuts = np.union1d(self.initial_breaks, self.age_breaks)
        return np.concatenate([[0], cuts[cuts < top], [top]])

    @cached_property
    def totals(self) -> Array:
        """The starting values of the totals that act on rates."""
        plan = self.plan
        if not plan.acting:
            return np.zeros(0)
        weights = [plan.structure.totals[name].weights for name in plan.acting]
        distinct = [
            vectorized(w, [AGE, TIME])
            for w in {w for each in weights for w in each.values()}
            if not w.is_number
        ]
        edges = resolve(
            lambda a: np.array([*self.initial(a), *(w(a, self.start) for w in distinct)]),
            self.segments,
            12,
            1e-11,
        )
        ages = nodes_between(edges, 16)
        people = self.initial(ages) * np.diff(edges)[:, None] * rule(16).weights
        return np.array(
            [
                sum(
                    (vectorized(w, [AGE, TIME])(ages, self.start) * people[plan.index[c]]).sum()
                    for c, w in each.items()
                )
                for each in weights
            ]
        )

    def _sampled(self, age: Array, time: Array, level: Array) -> Array:
        """The rates' shapes, with the totals at ``level`` times their starting values."""
        plan = self.plan
        typical = np.where(self.totals == 0, np.abs(self.totals).max(initial=0) or 1.0, self.totals)
        shapes, known = plan.rates.fixed(age, time + 0 * level)
        plan.rates.fill(
            shapes, known, [typical[plan.acting.index(name)] * level for name, _ in plan.feedbacks.values()]
        )
        return np.clip(np.nan_to_num(shapes), -1e100, 1e100)

    def mesh(self, order: int, tol: float) -> Array:
        """Cells of age within which every rate is a polynomial, and no fast loss leaves a steep layer."""
        plan = self.plan
        hard = np.concatenate([[0], self.age_breaks[self.age_breaks < self.oldest], [self.oldest]])
        moments = _MOMENTS if any(shape.has(TIME) for shape in plan.rates.shapes) else _MOMENTS[:1]
        levels = [1.0, 0.03] if plan.acting else [1.0]
        time, level = (x.reshape(-1, 1, 1) for x in np.meshgrid(self.start + self.span * moments, levels))
        hazards = np.zeros((len(plan.index), len(plan.rates.rows)))
        np.add.at(
            hazards,
            (np.repeat(np.arange(len(plan.index)), np.diff(plan.graph.loss_start)), plan.graph.loss_row),
            1,
        )
        is_hazard = hazards.any(axis=0)

        def too_rough(edges: Array, nodes: Array) -> NDArray[np.bool_]:
            width, weights = np.diff(edges), rule(nodes.shape[-1]).weights
            shapes = self._sampled(nodes, time, level)
            steps = np.abs(plan.rates.steps(_middles(edges), self.start + _middles(self.periods)))
            means = (np.abs(shapes) @ weights)[plan.rates.shape_of]
            size, least = (
                means.max(axis=1) * steps.max(axis=0) * width,
                means.min(axis=1) * steps.min(axis=0) * width,
            )
            rough = roughness(shapes, order).max(axis=1)[plan.rates.shape_of] * steps.max(axis=0) * width
            present = self._presence(edges, nodes, np.vstack([least, 0 * width])[plan.mortality].min(axis=0))
            share = present * np.minimum(1, 100 * width / (present * width).sum())
            scale = np.where(is_hazard[:, None], 1, (size * present).sum(axis=1, keepdims=True))
            split = (rough * np.where(is_hazard[:, None], share, present) > tol * scale).any(axis=0)
            loss = np.minimum(hazards @ size, 1e3)
            before = np.cumsum(loss, axis=1) - loss
            before -= before[
                :, np.searchsorted(edges, hard[np.searchsorted(hard, edges[:-1], side="right") - 1])
            ]
            steep = (loss > 2 + before / 2) & (before < min(_GONE, 5 - math.log(tol)))
            return split | (steep.any(axis=0) & (share > tol))

        wide = hard[-2] + np.geomspace(1, 2.0**60, 21) * 64 * max(self.span, hard[-2])
        return refine(np.union1d(hard, wide[wide < self.oldest]), too_rough)

    def _presence(self, edges: Array, nodes: Array, mortality: Array) -> Array:
        """A bound on the density in each cell, as a share of the largest: the newborn's, or others' survivors."""
        if mortality.sum() < 5:
            return np.ones(mortality.size)
        coarse = nodes[:, :: nodes.shape[1] // 6]
        data = np.abs(np.nan_to_num(self.initial(coarse), posinf=0)).max(axis=2) * (edges[:-1] < self.lived)
        if self.reach:
            data = np.vstack(
                [
                    data,
                    np.nan_to_num(self._migration(coarse), posinf=0).max(axis=2) * (edges[:-1] < self.reach),
                ]
            )
        present = (data / np.maximum(data.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
        present[0] = 1
        for i in range(1, present.size):
            present[i] = max(present[i], present[i - 1] * math.exp(-mortality[i - 1]))
        return present

    def start_edges(self, mesh: Array, order: int, tol: float) -> Array:
        edges = np.union1d(self.segments, mesh[mesh < self.segments[-1]])
        return resolve(self.initial, edges, order, tol)

    @cached_property
    def stops(self) -> Array:
        """Times that no step passes: jumps in the rates, and enough others that no pulse is stepped over."""
        plan = self.plan
        stops = [self.periods, self.lags]
        for name, lag in plan.feedbacks.values():
            past = plan.structure.totals[name].past
            if past is not None and lag.is_number and lag != 0:
                stops.append(
                    breaks(past, TIME, self.start - float(lag), self.start) - self.start + float(lag)
                )
        edges = _distinct(np.concatenate(stops), self.span)
        if any(shape.has(TIME) for shape in plan.rates.shapes):
            ages = np.concatenate(
                [min(self.oldest, max(self.lived, self.span)) * _MOMENTS, _middles(self.segments)[:24]]
            )
            edges = resolve(
                lambda t: self._sampled(ages[:, None, None], self.start + t, np.ones(1)), edges, 12, 1e-4
            )
        return edges[1:]

    @cached_property
    def lags(self) -> Array:
        return np.unique(
            [float(lag) for _, lag in self.plan.feedbacks.values() if lag.is_number and lag != 0]
        )

    @cached_property
    def kinks(self) -> tuple[Array, Array]:
        """Times at which the births may not be smooth, and for each the first derivative that may jump.

        A cohort that carries a jump makes one whenever it crosses an age at which a rate jumps. Those born
        then carry a weaker one onward, and so does a lag.
        """
        walls = np.append(self.age_breaks, self.plan.top if math.isfinite(self.plan.top) else [])
        jumps = _distinct(np.concatenate([self.periods, self.lags]), self.span)[:-1]
        born, times = np.concatenate([-self.initial_breaks, -walls[walls == self.plan.top], jumps]), jumps
        found, orders = np.zeros(0), np.zeros(0)
        for order in range(1, _WEAKEST + 1):
            if born.size * (walls.size + self.lags.size) > _MOST_CROSSINGS:
                break
            later = [(born[:, None] + walls).ravel(), (times[:, None] + self.lags).ravel()]
            times = _distinct(np.concatenate(later), self.span)
            found, orders = np.append(found, times), np.append(orders, np.full(times.size, order))
            born = np.append(times, (jumps[:, None] - walls).ravel()) if order == 1 else times
            born = np.unique(born)
        by_time = np.argsort(found, kind="stable")
        return found[by_time], orders[by_time]


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _distinct(times: Array, span: float) -> Array:
    """Sorted times from 0 to ``span``, without those that differ only by rounding."""
    near = 1e-11 * span
    times = np.sort(times[(times > near) & (times < span - near)])
    return np.concatenate([[0], times[np.diff(times, prepend=0) > near], [span]])
