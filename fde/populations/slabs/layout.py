"""What is laid out before a run: the age mesh, the starting density and the times worth stepping onto."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas import AGE, TIME, breaks, vectorized
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between, roughness, rule
from fde.populations.slabs.fronts import unswitched
from fde.populations.slabs.kinks import distinct, kinks
from fde.populations.slabs.meshing import refine, resolve
from fde.populations.slabs.plan import Plan
from fde.populations.slabs.rates import Rates, is_step

_GONE = 36.0  # a cumulative loss that leaves nobody, in double precision
_MOMENTS = np.array([0.0013, 0.139, 0.311, 0.573, 0.787, 0.997])


class Density(NamedTuple):
    """Legendre coefficients by age segment, compartment and degree."""

    edges: Array
    coefficients: Array

    def counts(self) -> Array:
        return (self.edges[1:] - self.edges[:-1]) @ self.coefficients[:, :, 0]


class Layout:
    """The facts about one span that all its runs share. Times are counted from its start."""

    def __init__(self, plan: Plan, t_span: tuple[float, float]) -> None:
        self.plan, self.start, self.span = plan, t_span[0], t_span[1] - t_span[0]
        compartments = plan.structure.compartments
        self.age_breaks = breaks(plan.rates.rows, AGE, 0, plan.top)
        self.periods = np.concatenate([[0], breaks(plan.rates.rows, TIME, *t_span) - self.start, [self.span]])
        self._seasons: dict[sp.Expr, tuple[Array, float]] = {}
        rows = [self._at_peak(unswitched(row)) for row in plan.rates.rows]
        self._probe = Rates(rows, plan.rates.feedbacks) if rows != plan.rates.rows else plan.rates
        self.initial_breaks = breaks([c.initial for c in compartments], AGE, 0, plan.top)
        self.signed = False  # whether some initial migrants are emigrants
        self._grids: dict[tuple[int, float], tuple[Array, Array, Density]] = {}
        self._initial = [vectorized(c.initial, [AGE], "initial") for c in compartments]
        self.lived = self._extent(self.initial, self.initial_breaks, "the initial density")
        self.reach = (
            self._extent(self._migration, self.age_breaks, "migration") if max(plan.migration) >= 0 else 0.0
        )
        self.oldest = min(plan.top, max(self.lived, self.reach) + 1.001 * self.span)

    def _at_peak(self, expr: sp.Expr) -> sp.Expr:
        """A rate with each factor that depends on time alone at its largest, so that no sample misses it."""
        if not expr.has(TIME) or is_step(expr):
            return expr
        if expr.free_symbols == {TIME} and not expr.has(AppliedUndef):
            if expr not in self._seasons:
                function = vectorized(expr, [TIME])
                edges = resolve(lambda t: function(self.start + t), self.periods, 12, 1e-4)
                values = np.abs(function(self.start + nodes_between(edges, 24)))
                self._seasons[expr] = edges, values.max(initial=0, where=np.isfinite(values))
            return sp.Float(self._seasons[expr][1])
        if isinstance(expr, sp.exp) and expr.args[0].is_Add:
            rest, timed = expr.args[0].as_independent(TIME)
            return sp.exp(rest) * self._at_peak(sp.exp(timed)) if rest != 0 else expr
        return expr.func(*map(self._at_peak, expr.args)) if expr.is_Add or expr.is_Mul else expr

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
        shapes, known = self._probe.fixed(ages, times)
        self._probe.fill(shapes, known, [np.ones(1)] * len(self.plan.feedbacks))
        steps = np.abs(self._probe.steps(ages.ravel(), self.start + _middles(self.periods))[:, rows]).max(
            axis=0
        )
        sizes = np.abs(shapes[self._probe.shape_of[rows]]).max(axis=1)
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
        shapes, known = self._probe.fixed(age, time + 0 * level)
        self._probe.fill(
            shapes, known, [typical[plan.acting.index(name)] * level for name, _ in plan.feedbacks.values()]
        )
        return np.clip(np.nan_to_num(shapes), -1e100, 1e100)

    def _mesh(self, order: int, tol: float) -> Array:
        """Cells of age within which every rate is a polynomial, and no fast loss leaves a steep layer."""
        plan = self.plan
        hard = np.concatenate([[0], self.age_breaks[self.age_breaks < self.oldest], [self.oldest]])
        moments = _MOMENTS if any(shape.has(TIME) for shape in self._probe.shapes) else _MOMENTS[:1]
        levels = [1.0, 0.03] if plan.acting else [1.0]
        time, level = (x.reshape(-1, 1, 1) for x in np.meshgrid(self.start + self.span * moments, levels))
        hazards = np.zeros((len(plan.index), len(plan.rates.rows)))
        np.add.at(
            hazards,
            (np.repeat(np.arange(len(plan.index)), np.diff(plan.graph.loss_start)), plan.graph.loss_row),
            1,
        )
        is_hazard = hazards.sum(axis=0) > 0

        def where(edges: Array, nodes: Array) -> Array:
            width, weights = np.diff(edges), rule(nodes.shape[-1]).weights
            shapes = self._sampled(nodes, time, level)
            steps = np.abs(self._probe.steps(_middles(edges), self.start + _middles(self.periods)))
            means = (np.abs(shapes) @ weights)[self._probe.shape_of]
            size, least = (
                means.max(axis=1) * steps.max(axis=0) * width,
                means.min(axis=1) * steps.min(axis=0) * width,
            )
            rough = roughness(shapes, order).max(axis=1)[self._probe.shape_of] * steps.max(axis=0) * width
            rough -= size * (1e-12 + 1e-15 * edges[1:] / width)  # rounding, of values and of ages
            present = self._presence(edges, nodes, np.vstack([least, 0 * width])[plan.mortality].min(axis=0))
            older = np.cumsum((present * width)[::-1])[::-1]  # an error in survival reaches all of these
            share = np.minimum(present, 10 * older / older[0])
            weight = np.where(is_hazard[:, None], share, present)
            weight[plan.migration_rows] = edges[:-1] < self.reach  # it acts whoever is there
            scale = np.where(is_hazard[:, None], 1, (size * weight).sum(axis=1, keepdims=True))
            split = (rough * weight > tol * scale).any(axis=0)
            loss = np.minimum(hazards @ size, 1e3)
            before = np.cumsum(loss, axis=1) - loss
            before -= before[
                :, np.searchsorted(edges, hard[np.searchsorted(hard, edges[:-1], side="right") - 1])
            ]
            steep = (loss > 2 + before / 2) & (before < min(_GONE, 5 - math.log(tol)))
            steep &= share > tol
            entering = hazards @ (
                np.abs(shapes[..., 0]).max(axis=1)[self._probe.shape_of] * steps.max(axis=0)
            )
            layer = np.where(steep, (1.8 + before / 2) / np.maximum(entering * width, 1e-9), 1).min(axis=0)
            return np.where(split | steep.any(axis=0), np.where(split, 0.5, np.clip(layer, 1e-9, 0.5)), 0)

        wide = hard[-2] + np.geomspace(1, 2.0**60, 21) * 64 * max(self.span, hard[-2])
        return refine(np.union1d(hard, wide[wide < self.oldest]), where)

    def _presence(self, edges: Array, nodes: Array, mortality: Array) -> Array:
        """A bound on the density in each cell, as a share of the largest."""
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

    def grid(self, order: int, tol: float) -> tuple[Array, Array, Density]:
        """The age mesh, the rates' step factors by period, rate and cell, and the starting density."""
        if (order, tol) not in self._grids:
            mesh = self._mesh(order, tol)
            steps = self.plan.rates.steps(_middles(mesh), self.start + _middles(self.periods))
            self._grids[order, tol] = mesh, steps, self._first(mesh, order, tol)
        return self._grids[order, tol]

    def _first(self, mesh: Array, order: int, tol: float) -> Density:
        edges = resolve(
            self.initial, np.union1d(self.segments, mesh[mesh < self.segments[-1]]), order, tol / 3
        )
        ages = nodes_between(edges, 2 * order)
        values = np.where(ages < self.lived, self.initial(ages), 0)
        for c, row in zip(self.plan.structure.compartments, values, strict=True):
            bad = ~(row >= (-math.inf if c.migrant else -1e-12 * np.abs(row).max())) | np.isinf(row)
            if bad.any():
                raise ModelError(
                    f"the initial density of {c.name} is {row[bad][0]:g} at age {ages[bad][0]:.4g}"
                )
            self.signed |= bool(c.migrant and row.min() < 0)
        coefficients = values @ rule(2 * order).coefficients[:order].T
        return Density(edges, np.ascontiguousarray(coefficients.transpose(1, 0, 2)))

    @cached_property
    def stops(self) -> Array:
        """Times that no step passes: jumps in the rates, and enough others that no pulse is stepped over."""
        plan = self.plan
        stops = [self.periods, self.lags, *(edges for edges, _ in self._seasons.values())]
        for name, lag in plan.feedbacks.values():
            past = plan.structure.totals[name].past
            if past is not None and lag.is_number and lag != 0:
                stops.append(
                    breaks(past, TIME, self.start - float(lag), self.start) - self.start + float(lag)
                )
        stops.append(
            plan.fronts.times(np.append(self.segments, self.age_breaks), (self.start, self.start + self.span))
            - self.start
        )
        edges = distinct(np.concatenate(stops), self.span)
        if any(shape.has(TIME) for shape in self._probe.shapes):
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
        walls = np.append(self.age_breaks, self.plan.top if math.isfinite(self.plan.top) else [])
        return kinks(self.initial_breaks, walls, self.periods, self.lags, self.span)


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2
