"""A structure with its compartments numbered, as every numerical method wants it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fde.numerics.arrays import Index
from fde.populations.structure import Birth, Flow, Structure

Weights = Mapping[int, sp.Expr]
"""A formula for some of the compartments, by their numbers."""


class Link(NamedTuple):
    """A flow or a birth. ``what`` names its rate to a user."""

    source: int
    target: int
    rate: sp.Expr
    what: str


class Indexed:
    """The numbered view of a structure. Compartments and flows keep their places in it.

    Attributes
    ----------
    index
        Each compartment's number, by name.
    flows, births : list of Link
        Births at the rate zero are left out.
    newborn
        The compartments into which there can be births.
    totals
        The weights of each total, by its name.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self.compartments = structure, structure.compartments
        self.index = {name: k for k, name in enumerate(structure.names)}
        self.count = len(self.index)
        self.flows = [self._link(flow) for flow in structure.flows]
        self.births = [self._link(birth) for birth in structure.births if birth.rate != 0]
        self.newborn = sorted({self.index[birth.target] for birth in structure.births})
        self.totals = {name: self.numbered(total.weights) for name, total in structure.totals.items()}

    def _link(self, link: Flow | Birth) -> Link:
        return Link(self.index[link.source], self.index[link.target], link.rate, link.what)

    def numbered(self, weights: Mapping[str, sp.Expr]) -> dict[int, sp.Expr]:
        """Formulas by the compartments' numbers, without those that are zero."""
        return {self.index[name]: weight for name, weight in weights.items() if weight != 0}

    @cached_property
    def max_ages(self) -> list[float]:
        return [float(c.max_age) for c in self.compartments]

    @cached_property
    def parts(self) -> dict[str, list[int]]:
        """The compartments of each sex, species or patch."""
        return {part: [self.index[name] for name in names] for part, names in self.structure.parts.items()}

    @cached_property
    def kinds(self) -> dict[str, list[int]]:
        """Natives and their migrants together, by `Compartment.kind`."""
        kinds: dict[str, list[int]] = {}
        for k, c in enumerate(self.compartments):
            kinds.setdefault(c.kind, []).append(k)
        return kinds

    def fertility(self, target: int) -> dict[int, sp.Expr]:
        """The rates at which the compartments bear newborns into one of them."""
        return {birth.source: birth.rate for birth in self.births if birth.target == target}

    @cached_property
    def groups(self) -> list[list[int]]:
        """The sets of compartments that flows join, in either direction. A cohort never leaves its group."""
        labels = self.components(self.flows)
        return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]

    @cached_property
    def circuits(self) -> list[list[int]]:
        """The sets of compartments that all feed each other by flows, each set after those that feed it."""
        flows = [flow for flow in self.flows if flow.rate != 0]
        labels = self.components(flows, "strong")
        feeders: dict[int, set[int]] = {label: set() for label in labels}
        for flow in flows:
            if labels[flow.source] != labels[flow.target]:
                feeders[labels[flow.target]].add(labels[flow.source])
        return [
            np.flatnonzero(labels == label).tolist() for label in TopologicalSorter(feeders).static_order()
        ]

    def components(self, links: Iterable[Link], connection: str = "weak") -> Index:
        """For each compartment, a label that it shares with all that these links join it to."""
        pairs = [(link.source, link.target) for link in links]
        if not pairs:
            return np.arange(self.count)
        graph = coo_array((np.ones(len(pairs)), np.transpose(pairs)), (self.count, self.count))
        return connected_components(graph, connection=connection)[1]
