"""A structure as the arrays that the compiled loops take, and its rates as rows of numbers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp

from fde.formulas import AGE, vectorized
from fde.numerics.arrays import Array, Index
from fde.populations.indexed import Indexed, Link
from fde.populations.slabs.compiled.work import Graph, Sums
from fde.populations.slabs.rates import Rates
from fde.populations.structure import ONE, Structure
from fde.populations.survival import with_hazards

NONE = -1  # in place of a row, for a rate that is zero; in place of a compartment, for a rate alone
# How much a compartment's size counts towards the scale of another's error: within one part, and if only
# flows or births link them. An unrelated species counts for nothing, so a rare one keeps its own accuracy.
_SAME_PART, _LINKED = 0.03, 1e-4
_VARYING_WEIGHT = 1e-6  # what a weight is taken to be in that scale, if it is not a number and may vanish
_NOBODY = 1e-250  # a survival that is too small to divide by


class Blocks(NamedTuple):
    """Where each kind of sum over age lies among all the sums. The totals are those that act on rates."""

    births: slice
    counts: slice
    totals: slice
    migration: slice
    flows: slice


class Encoding(Indexed):
    """Everything about a structure that does not depend on the span or the tolerance."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self.top = max(self.max_ages)
        self.feedbacks, self.acting = structure.feedbacks(), structure.acting
        self._rows: dict[sp.Expr, int] = {ONE: 0}
        self.labels: dict[int, str] = {}  # of the rows that cannot be negative
        members = list(enumerate(with_hazards(structure).compartments))
        self.mortality = [
            self._row(self._alive(c.mortality, k), f"mortality of {c.name}") for k, c in members
        ]
        self.migration = [self._row(self._alive(c.migration, k)) for k, c in members]
        self.migration_rows = sorted(set(self.migration) - {NONE})
        self._survivals = [self._alive(c.survival, k) for k, c in members]
        self.has_survival = any(survival != 1 for survival in self._survivals)
        self.family = self._family()
        self.graph = self._graph()
        self.blocks, self.sums = self._sums()
        self.rates = Rates(list(self._rows), list(self.feedbacks))
        self.non_negative = np.isin(np.arange(len(self._rows)), list(self.labels))
        self.signed_totals = set()
        self.weighs = np.zeros((len(self.acting), self.count))  # each compartment, in each total
        for i, name in enumerate(self.acting):
            for k, weight in self.totals[name].items():
                self.weighs[i, k] = abs(weight) if weight.is_number else _VARYING_WEIGHT
                if not weight.is_nonnegative:
                    self.signed_totals.add(name)

    def survival(self, ages: Array) -> Array:
        """The factors that `Compartment.survival` and lower maximum ages give, by compartment and age."""
        values = np.array([vectorized(expr, [AGE])(ages) for expr in self._survivals])
        return np.where(values < _NOBODY, 0, values)

    def loss_rows(self, k: int) -> Index:
        """The rows of all the rates at which a compartment is left."""
        return self.graph.loss_row[self.graph.loss_start[k] : self.graph.loss_start[k + 1]]

    def link_row(self, link: Link) -> int:
        return self._row(self._alive(link.rate, link.source), link.what)

    def _alive(self, expr: sp.Expr, k: int) -> sp.Expr:
        """Past a compartment's own maximum age its formulas may mean nothing."""
        if expr != 0 and self.max_ages[k] < self.top:
            return sp.Piecewise((expr, self.compartments[k].max_age > AGE), (0, True))
        return expr

    def _row(self, expr: sp.Expr, label: str = "") -> int:
        if expr == 0:
            return NONE
        row = self._rows.setdefault(expr, len(self._rows))
        if label:
            self.labels.setdefault(row, label)
        return row

    def _graph(self) -> Graph:
        losses = [[] if row == NONE else [row] for row in self.mortality]
        inflows: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]
        for flow in self.flows:
            if (row := self.link_row(flow)) != NONE:
                losses[flow.source].append(row)
                inflows[flow.target].append((flow.source, row))
        survival = [NONE if expr == 1 else self._row(expr, "survival") for expr in self._survivals]
        member = np.concatenate(self.circuits)
        return Graph(
            np.array(self.migration),
            np.array(survival),
            _starts(losses),
            np.array([row for rows in losses for row in rows], np.intp),
            *_flattened(inflows),
            _starts(self.circuits),
            member,
            np.argsort(member),
            self.family,
        )

    def _sums(self) -> tuple[Blocks, Sums]:
        """Each sum is a list of terms, and a term is a compartment and the row of a rate."""
        births: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]
        for birth in self.births:
            births[birth.target].append((birth.source, self.link_row(birth)))
        counts = [[(k, self._row(ONE))] for k in range(self.count)]
        totals = [[(k, self._row(w)) for k, w in self.totals[name].items()] for name in self.acting]
        migration = [[(NONE, row)] for row in self.migration]
        flows = [[(flow.source, self.link_row(flow))] for flow in self.flows]
        blocks = [births, counts, totals, migration, flows]
        sums = [[(k, row) for k, row in terms if row != NONE] for block in blocks for terms in block]
        return Blocks(*(slice(*ends) for ends in pairwise(_starts(blocks)))), Sums(*_flattened(sums))

    def _family(self) -> Array:
        """How much each compartment's size counts towards the scale of another's error."""
        related = self.components([*self.flows, *self.births])
        family = _LINKED * (related[:, None] == related)
        for members in self.parts.values() or [list(range(self.count))]:
            family[np.ix_(members, members)] = _SAME_PART
        np.fill_diagonal(family, 1.0)
        return family


def _starts(lists: Sequence[Sequence[object]]) -> Index:
    return np.cumsum([0, *map(len, lists)])


def _flattened(lists: Sequence[Sequence[tuple[int, int]]]) -> tuple[Index, Index, Index]:
    """Where each list of pairs starts, and all their first and all their second entries."""
    pairs = np.array([pair for some in lists for pair in some], np.intp).reshape(-1, 2)
    return _starts(lists), pairs[:, 0].copy(), pairs[:, 1].copy()
