"""A structure in separated form: every rate a sum of terms (factor in time and totals) * (profile in age)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.reduce.basis import Atom, Weight
from fde.equations.reduce.derivation import unused
from fde.equations.reduce.exponentials import ONE as CONSTANT
from fde.equations.reduce.exponentials import add, neat
from fde.equations.reduce.pieces import SymbolicMesh, with_powers
from fde.errors import NotReducible
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, names_in
from fde.formulas.algebra import separate
from fde.populations.reduced.pairs import HIS_PAIRS, PAIRS, by_own_age, vanishes_below
from fde.populations.reduced.survival import Decline, decline, expanded
from fde.populations.structure import ONE, ZERO, Compartment, Structure


class RateTerm(NamedTuple):
    """One term of a rate or weight, which ``what`` names. Without a target it is a death, or a weight."""

    source: str
    target: str | None
    factor: sp.Expr
    profile: sp.Expr
    what: str


def everyone(name: str) -> RateTerm:
    """The weight that counts a compartment's members."""
    return RateTerm(name, None, ONE, ONE, "survival")


@contextmanager
def blame(what: str) -> Iterator[None]:
    """Name the rate that an obstacle belongs to."""
    try:
        yield
    except NotReducible as error:
        raise NotReducible(f'cannot reduce {what}: {error}. Use method="characteristics"') from None


class Form:
    """The rates of a structure, separated and laid on one grid of ages.

    Attributes
    ----------
    births, totals
        The terms of fertility, and of each total that the states can hold.
    acting, mature
        The totals that act on the rates, and those that were added to count the mature singles.
    declines
        For each compartment, its survival as a constant hazard on each interval, times a shape.
    transfers
        Deaths and flows, each with its level on every interval.
    hazards
        ``hazards[compartment][factor]``: the levels of all the ways out, added up.
    levels
        The same for the factor one, which is not among the ``hazards``.
    alive
        The intervals on which each compartment can have members.
    relays
        For a compartment whose migrants' fate depends on the totals, the compartments that count them
        by time since arrival, each with its profile in age and its factor.
    """

    def __init__(self, structure: Structure, params: Mapping[str, float]) -> None:
        self.params = params
        self.conditions: list[sp.Basic] = []
        self.taken = {*params, *structure.totals, *names_in(*structure.expressions()), AGE.name, TIME.name}
        structure = structure.mapped(self._shaped)
        self.has_pairs = PAIRS in structure.names
        self.denominators: dict[sp.Symbol, sp.Expr] = {}
        given = set(structure.totals)
        if self.has_pairs:
            structure, self.denominators = by_own_age(structure, self.taken)
        self.structure = structure
        self._moving = {TIME.name, *structure.totals, *map(str, self.denominators)}
        self.compartments = {c.name: c for c in structure.compartments}
        self.mature = [name for name in structure.totals if name not in given]
        dividing = [name for name in structure.totals if name in names_in(*self.denominators.values())]
        self.acting = structure.acting + dividing
        moves: list[RateTerm] = []
        for c in structure.compartments:
            moves += self.terms(c.name, None, c.mortality, self._of("mortality", c.name))
        for flow in structure.flows:
            moves += self.terms(flow.source, flow.target, flow.rate, flow.what)
        self.births: list[RateTerm] = []
        for b in structure.births:
            self.births += self.terms(
                b.source, b.target, b.rate, self._of("fertility", b.source), apart=False
            )
        self.totals = {
            name: self._weight_terms(name)
            for name, total in structure.totals.items()
            if name in self.acting + self.mature or not any(w.has(AGE, TIME) for w in total.weights.values())
        }
        self.relays: dict[str, list[tuple[str, sp.Expr, sp.Expr]]] = defaultdict(list)
        profiles = [term.profile for term in chain(moves, self.births, *self.totals.values())]
        self._lay_out(moves, [*profiles, *(c.survival for c in structure.compartments)])
        self.last_break = float(self.grid.points[np.isfinite(self.grid.points)][-1])
        self.alive = {name: set(range(d.reach)) for name, d in self.declines.items()}
        if self.has_pairs:
            self._confine_pairs()
        self.hazards: dict[str, dict[sp.Expr, list[sp.Expr]]] = {c: {} for c in self.compartments}
        for move, levels in self.transfers:
            earlier = self.hazards[move.source].get(move.factor, [ZERO] * len(levels))
            self.hazards[move.source][move.factor] = list(map(add, earlier, levels))
        self.levels = {c: h.pop(ONE, [ZERO] * len(self.grid)) for c, h in self.hazards.items()}
        self._entries = {c: self._entry(levels) for c, levels in self.levels.items()}

    def _entry(self, levels: list[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
        """For each interval, the age since which its level has held, and the hazard integrated up to then."""
        entries = [(ZERO, ZERO)]
        for (old, new), edge in zip(pairwise(levels), self.grid.edges[1:], strict=False):
            since, total = entries[-1]
            entries.append((since, total) if old == new else (edge, total + old * (edge - since)))
        return entries

    def _shaped(self, expr: sp.Expr) -> sp.Expr:
        expr, conditions = with_powers(expr, AGE, self.params)
        self.conditions += conditions
        return expr

    def at_unit_totals(self, expr: sp.Expr) -> sp.Expr:
        """A formula with every total set to one, which shows the ages that it reaches."""
        return expr.xreplace(dict.fromkeys(self.structure.feedbacks(), ONE))

    def products(self, expr: sp.Expr, apart: bool = False) -> dict[sp.Expr, sp.Expr]:
        """An expression as ``{factor: profile}``. With ``apart``, no factor keeps a constant term."""

        def kind(part: sp.Basic) -> int | None:
            return 0 if not names_in(part) & self._moving else None if part.has(AGE) else 1

        if others := expr.free_symbols & {DURATION, PARTNER_AGE}:
            raise NotReducible(f"{expr} depends on {min(others, key=str)}")
        merged: dict[sp.Expr, sp.Expr] = defaultdict(lambda: ZERO)
        for profile, factor in separate(expr, kind, 2):
            moving = [x for x in factor.free_symbols | factor.atoms(AppliedUndef) if x.name in self._moving]
            if not moving:
                merged[ONE] += factor * profile
                continue
            for part in factor.as_independent(*moving, as_Add=True) if apart else [factor]:
                if part != 0:
                    scale, rest = part.as_independent(*moving, as_Add=False)
                    merged[rest] += scale * profile
        return merged

    def terms(
        self, source: str, target: str | None, expr: sp.Expr, what: str, apart: bool = True
    ) -> list[RateTerm]:
        with blame(what):
            return [
                RateTerm(source, target, *product, what) for product in self.products(expr, apart).items()
            ]

    def _of(self, rate: str, name: str) -> str:
        """Words for a compartment's rate. The natives of a plain population need no mention."""
        c = self.compartments[name]
        return f"the {rate} of {name}" if c.kind or c.migrant else f"the {rate}"

    def _weight_terms(self, total: str) -> list[RateTerm]:
        weights = self.structure.totals[total].weights.items()
        return [
            term for c, w in weights for term in self.terms(c, None, w, self._of(f"weight in {total}", c))
        ]

    def _lay_out(self, moves: list[RateTerm], profiles: list[sp.Expr]) -> None:
        tops = list(dict.fromkeys(c.max_age for c in self.compartments.values()))
        top = tops[0] if len(tops) == 1 else sp.oo
        with blame("the rates"):
            self.grid = SymbolicMesh(profiles, AGE, ZERO, top, self.params, tops)
        if self.grid.points[-1] < sp.oo or len(self.grid) > 1:
            self._add_relays(moves, profiles)
        self.conditions += self.grid.conditions
        self.declines: dict[str, Decline] = {}
        self.transfers: list[tuple[RateTerm, list[sp.Expr]]] = []
        for name, c in self.compartments.items():
            own = [p for p in moves if p.source == name]
            steady = [p for p in own if p.target is None and p.factor == 1]
            with blame(steady[0].what if steady else "the survival"):
                self.declines[name] = d = decline(c, sp.Add(*(p.profile for p in steady)), self.grid)
            self.transfers.append((RateTerm(name, None, ONE, ZERO, "mortality"), d.levels))
            self.transfers += [(p, self._levels(p, d.reach)) for p in own if p not in steady]
        for p in moves:
            if p.target and self.declines[p.source].shapes != self.declines[p.target].shapes:
                with blame(p.what):
                    raise NotReducible("the two have different maximum ages, or survivals of different shape")

    def _levels(self, move: RateTerm, reach: int) -> list[sp.Expr]:
        with blame(move.what):
            levels = [self.grid.branch(move.profile, i) if i < reach else ZERO for i in range(len(self.grid))]
            for level in levels:
                if level.has(AGE):
                    raise NotReducible(f"{level * move.factor} is not constant between breaks in age")
        return levels

    def _add_relays(self, moves: list[RateTerm], profiles: list[sp.Expr]) -> None:
        """How many migrants pass a break is then no known function of time, but takes states of its own."""
        for name, c in list(self.compartments.items()):
            varying = [p for p in moves if p.source == name and p.factor != 1]
            if c.migration == 0 or not (varying or names_in(c.migration) & self._moving - {TIME.name}):
                continue
            with blame("migration"):
                terms = self.products(c.migration)
            for factor, profile in terms.items():
                relay = unused(f"{name} by arrival", self.taken).name
                self.relays[name].append((relay, profile, factor))
                self.compartments[relay] = Compartment(relay, max_age=c.max_age)
                moves += [p._replace(source=relay, target=None) for p in varying]
        if self.relays:
            ends, extra = self.grid.edges, [p for relays in self.relays.values() for _, p, _ in relays]
            tops = [c.max_age for c in self.compartments.values()]
            with blame("migration"):
                finer = SymbolicMesh([*profiles, *extra], AGE, ZERO, ends[-1], self.params, tops)
                cuts = [neat(b - e) for b in ends if b != sp.oo for e in finer.edges[1:] if e != sp.oo]
                cuts = [x for x in cuts if finer.number(x) > 0]
                self.grid = SymbolicMesh([], AGE, ZERO, ends[-1], finer.values, [*finer.edges, *cuts])

    def _confine_pairs(self) -> None:
        """There are no pairs below the youngest age at which they form or are given."""
        for name in {PAIRS, HIS_PAIRS} & set(self.compartments):
            forming = [
                i for p, levels in self.transfers if p.target == name for i, x in enumerate(levels) if x
            ]
            first = min(forming, default=0)
            if first and vanishes_below(self.compartments[name].initial, self.grid, first):
                self.alive[name] -= set(range(first))

    def weight(self, terms: Iterable[RateTerm]) -> Weight:
        """The sum of some terms' profiles as a weight, with the survival's shape taken in."""
        weight: Weight = {}
        for name, _, _, profile, what in terms:
            for i in sorted(self.alive[name]):
                with blame(what):
                    parts = expanded(self.grid.branch(profile, i) * self.declines[name].shapes[i])
                for term, c in parts.items():
                    weight[Atom(name, i, term)] = add(weight.get(Atom(name, i, term), ZERO), c)
        return {atom: c for atom, c in weight.items() if c != 0}

    def unscaled(self, name: str, formulas: list[sp.Expr]) -> list[sp.Expr]:
        """A weight's branches with the survival's shape taken out again."""
        return [
            f / shape if f != 0 else f for f, shape in zip(formulas, self.declines[name].shapes, strict=True)
        ]

    def canonical(self, weight: Weight) -> Weight:
        """Count pairs by the female's age wherever the male's does not matter."""
        his = {atom: c for atom, c in weight.items() if atom.source == HIS_PAIRS and atom.term == CONSTANT}
        if not his or len(his) != len(self.alive[HIS_PAIRS]) or len(set(his.values())) > 1:
            return weight
        changed, level = {atom: c for atom, c in weight.items() if atom not in his}, next(iter(his.values()))
        for atom in (Atom(PAIRS, i, CONSTANT) for i in self.alive[PAIRS]):
            changed[atom] = add(changed.get(atom, ZERO), level)
        return {atom: c for atom, c in changed.items() if c != 0}

    def hazard(self, name: str, cell: int, age: sp.Expr) -> sp.Expr:
        """The constant part of the hazard of leaving, integrated up to an age in one interval."""
        since, total = self._entries[name][cell]
        return total + self.levels[name][cell] * (age - since)

    def upstream(self, name: str, edge: int) -> list[str]:
        """A compartment and those that can feed it below an edge. (`Indexed.groups` ignores age.)"""
        links = [
            (p.source, p.target)
            for p, levels in self.transfers
            if p.target and any(levels[i] != 0 for i in self.alive[p.source] if i < edge)
        ]
        found = [name]
        for target in found:
            found += [s for s in dict.fromkeys(s for s, t in links if t == target) if s not in found]
        return found
