"""A structure as the arrays that the compiled loops take, and its rates as rows of numbers."""

import math
from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fde.formulas import AGE, TIME, vectorized
from fde.numerics.arrays import Array
from fde.populations.slabs.fronts import Fronts
from fde.populations.slabs.paths import Index
from fde.populations.slabs.rates import Rates
from fde.populations.slabs.rounds import Graph, Sums
from fde.populations.structure import ONE, Compartment, Structure
from fde.populations.survival import with_hazards


class Plan:
    """Everything about a structure that does not depend on the span or the tolerance.

    The sums over age come in blocks, named by the slices ``births``, ``counts``, ``totals`` (those that act
    on rates), ``migration`` and ``flows``.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, compartments = structure, with_hazards(structure).compartments
        self.index = {name: k for k, name in enumerate(structure.names)}
        self.top = max(float(c.max_age) for c in compartments)
        self.feedbacks = structure.feedbacks()
        self.acting = list(dict.fromkeys(name for name, _ in self.feedbacks.values()))
        self._rows: dict[sp.Expr, int] = {ONE: 0}
        self.labels = {0: ""}  # of the rows that cannot be negative

        self.mortality = [self._row(c.mortality, c, f"mortality of {c.name}") for c in compartments]
        self.migration = [self._row(c.migration, c) for c in compartments]
        self.survivals = [self._alive(c.survival, c) for c in compartments]
        flows = [
            self._link(f.source, f.target, f.rate, f"the rate from {f.source} to {f.target}")
            for f in structure.flows
        ]
        births = [
            self._link(b.source, b.target, b.rate, f"fertility of {b.source}") for b in structure.births
        ]
        self.links = flows
        self.family = self._family([*flows, *births])
        self.graph = self._graph([flow for flow in flows if flow[2] >= 0])

        born: list[list[tuple[int, int]]] = [[] for _ in compartments]
        for source, target, row in births:
            born[target].append((source, row))
        weights = [structure.totals[name].weights for name in self.acting]
        blocks = [
            born,
            [[(k, 0)] for k in range(len(compartments))],
            [
                [
                    (self.index[c], self._row(w, compartments[self.index[c]], masked=False))
                    for c, w in each.items()
                ]
                for each in weights
            ],
            [[(-1, row)] for row in self.migration],
            [[(source, row)] for source, _, row in flows],
        ]
        ends = np.cumsum([0, *map(len, blocks)])
        self.births, self.counts, self.totals, self.arrivals, self.flows = (slice(*x) for x in pairwise(ends))
        sums = [[term for term in terms if term[1] >= 0] for block in blocks for terms in block]
        self.sums = Sums(_starts(sums), *(_ints(term[i] for terms in sums for term in terms) for i in (0, 1)))
        self.rates = Rates(list(self._rows), list(self.feedbacks))
        self.fronts = Fronts(self.rates.rows)
        self.kinds: dict[str, list[int]] = {}  # natives and migrants together
        for k, c in enumerate(compartments):
            self.kinds.setdefault(c.kind, []).append(k)
        self.place = {name: i for i, name in enumerate(self.acting)}
        self.non_negative = np.isin(np.arange(len(self._rows)), list(self.labels))
        self.migration_rows = [row for row in self.migration if row >= 0]
        self.signed = {
            name
            for name, each in zip(self.acting, weights, strict=True)
            if not all(w.is_nonnegative for w in each.values())
        }
        self.weighs = np.zeros((len(weights), len(compartments)))
        for i, each in enumerate(weights):
            for name, weight in each.items():
                self.weighs[i, self.index[name]] = abs(weight) if weight.is_number else 1e-6

    def survival(self, ages: Array) -> Array:
        """The factors that `Compartment.survival` and lower maximum ages give, by compartment and age."""
        values = np.array([vectorized(expr, [AGE])(ages) for expr in self.survivals])
        return np.where(values < 1e-250, 0, values)

    def lag(self, lag: sp.Expr, t: Array) -> Array:
        return vectorized(lag, [TIME])(t)

    def _alive(self, expr: sp.Expr, c: Compartment) -> sp.Expr:
        """Past a compartment's own maximum age its formulas may mean nothing."""
        if float(c.max_age) < self.top and math.isfinite(c.max_age):
            return sp.Piecewise((expr, c.max_age > AGE), (0, True))
        return expr

    def _row(self, expr: sp.Expr, c: Compartment, label: str = "", masked: bool = True) -> int:
        if expr == 0:
            return -1
        row = self._rows.setdefault(self._alive(expr, c) if masked else expr, len(self._rows))
        if label:
            self.labels.setdefault(row, label)
        return row

    def _link(self, source: str, target: str, rate: sp.Expr, label: str) -> tuple[int, int, int]:
        k = self.index[source]
        return k, self.index[target], self._row(rate, self.structure.compartments[k], label)

    def _graph(self, flows: Sequence[tuple[int, int, int]]) -> Graph:
        compartments = self.structure.compartments
        losses = [[row] if row >= 0 else [] for row in self.mortality]
        inflows: list[list[tuple[int, int]]] = [[] for _ in compartments]
        for source, target, row in flows:
            losses[source].append(row)
            inflows[target].append((source, row))
        survival = [
            -1 if expr == 1 else self._row(expr, c, "survival", masked=False)
            for expr, c in zip(self.survivals, compartments, strict=True)
        ]
        groups = _in_order(flows, len(compartments))
        member = _ints(k for group in groups for k in group)
        return Graph(
            _ints(self.migration),
            _ints(survival),
            _starts(losses),
            _ints(row for rows in losses for row in rows),
            _starts(inflows),
            _ints(source for terms in inflows for source, _ in terms),
            _ints(row for terms in inflows for _, row in terms),
            _starts(groups),
            member,
            np.argsort(member),
            self.family,
        )

    def _family(self, links: Sequence[tuple[int, int, int]]) -> Array:
        """How much each compartment's size counts towards the scale of another's error.

        An unrelated species counts for nothing, so a rare one is followed to its own relative accuracy.
        """
        related = _components(links, len(self.index), "weak")
        family = 1e-4 * (related[:, None] == related)
        for names in self.structure.parts.values() or [self.structure.names]:
            members = [self.index[name] for name in names]
            family[np.ix_(members, members)] = 0.03
        np.fill_diagonal(family, 1.0)
        return family


def _ints(values: Iterable[int]) -> Index:
    return np.fromiter(values, np.int64)


def _starts(lists: Sequence[Sequence[object]]) -> Index:
    return np.cumsum(_ints([0, *map(len, lists)]))


def _components(links: Sequence[tuple[int, int, int]], count: int, connection: str) -> Index:
    if not links:
        return np.arange(count)
    sources, targets, _ = zip(*links, strict=True)
    return connected_components(
        coo_array((np.ones(len(links)), (sources, targets)), (count, count)), connection=connection
    )[1]


def _in_order(flows: Sequence[tuple[int, int, int]], count: int) -> list[list[int]]:
    """The groups of compartments that feed each other, each after those that feed it."""
    label = _components(flows, count, "strong")
    feeders: dict[int, set[int]] = {group: set() for group in label}
    for source, target, _ in flows:
        if label[source] != label[target]:
            feeders[label[target]].add(label[source])
    return [list(np.flatnonzero(label == group)) for group in TopologicalSorter(feeders).static_order()]
