"""The equations for weighted totals of the density.

For a weight w the total Z = Integral(w * u) obeys, by parts in age,

    Z' = w(0) B + Integral((w' - hazards * w + flows * w of their targets) * u) + Integral(w * migration)
         + the sum over breaks b of (jump of w at b) * u(b, t),

and u(b, t) follows from the births at t - b along the cohort. Each new weight becomes a state, unless it is
a combination of the earlier ones.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.reduce.basis import Atom, Basis, Weight, jumps, slope
from fde.equations.reduce.derivation import delayed, substituted, unused
from fde.equations.reduce.exponentials import add, fingerprint, gather, neat
from fde.errors import NotReducible
from fde.formulas import TIME
from fde.populations.reduced.forcing import Forcing
from fde.populations.reduced.form import Form, RateTerm, blame, everyone
from fde.populations.reduced.pairs import PAIRS
from fde.populations.structure import ONE, ZERO

_TINY = sp.Float(1e-280)  # added to the number of mature singles, of whom there may be none at all


class Equations:
    """The reduced system of a `Form`, which starts at t = 0. With an ``end`` it is made ready to be solved.

    Attributes
    ----------
    rates
        The states' rates of change, in terms of the states, the ``formulas`` and the ``passing`` symbols.
    formulas
        Births, totals and other named quantities, in the states.
    passing
        For each density at a break: its value for ever after, and its value from the start on.
    clocks
        For each factor of a hazard, the state that is its integral over time.
    core
        The states that the dynamics needs. The others only keep count.
    """

    def __init__(self, form: Form, end: float | None = None) -> None:
        self.form, self.taken = form, set(form.taken)
        self.forcing = Forcing(form, end)
        structure = form.structure
        self._part = {c: part for part, names in [*structure.parts.items()][::-1] for c in names}
        self.basis = Basis(self._family_of, lambda _: unused("A", self.taken), normalize=True)
        self.rates: dict[sp.Symbol, sp.Expr] = {}
        self.formulas: dict[sp.Symbol, sp.Expr] = {}
        self.passing: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        self.clocks: dict[sp.Expr, sp.Symbol] = {}
        self.edges: dict[tuple[str, int], sp.Expr] = {}
        self._closed: dict[tuple[sp.Symbol, bool], sp.Expr] = {}
        self._touching = defaultdict(list)
        for move, levels in form.transfers:
            for name in {move.source, move.target} - {None}:
                self._touching[name].append((move, levels))
        targets = dict.fromkeys(str(term.target) for term in form.births)
        self.births: dict[str, sp.Symbol] = {}
        for name in targets:
            words = structure[name].kind.split() if len(targets) > 1 else []
            self.births[name] = unused("_".join(["B", *words]), self.taken)
        self.sources: dict[str, sp.Expr] = {r: q for each in form.relays.values() for r, _, q in each}
        self.sources |= self.births
        self._derive()

    def _derive(self) -> None:
        """Name the totals that the dynamics needs, close their equations, and then do so for the others."""
        form = self.form
        totals = sorted(form.totals, key=lambda name: len(form.totals[name]))
        if form.has_pairs:
            needed = list(dict.fromkeys([*form.mature, f"P_{PAIRS}", *form.acting]))
        else:
            needed = [x for x in totals if x in form.acting or x == "P" or x.startswith("P_")]
        for name in needed:
            self._name(sp.Symbol(name), form.totals[name])
        for target, symbol in self.births.items():
            self._name(symbol, [term for term in form.births if term.target == target])
        self.close()
        self.core = list(self.rates)
        for name in [x for x in totals if x not in needed]:
            self._name(sp.Symbol(name), form.totals[name])
        migrants = [c.name for c in form.structure.compartments if c.migrant]
        self.migrants = unused("M", self.taken) if migrants else None
        if self.migrants:
            self._name(self.migrants, [everyone(c) for c in migrants])
        self.close()

    def _family_of(self, atom: Atom) -> Hashable:
        """Atoms of one family go into the same states: those of one part that decay alike."""
        name = str(atom.source)
        rate = add(atom.term.rate, -self.form.levels[name][atom.piece])
        group = self._part.get(name, None if name in self.form.structure.names else name)
        return group, fingerprint(rate), atom.term.exponent[1]

    def _name(self, symbol: sp.Symbol, terms: list[RateTerm]) -> None:
        formula = self.integral(terms, symbol)
        if formula != symbol:
            self.formulas[symbol] = formula

    def integral(self, terms: Iterable[RateTerm], name: sp.Symbol | None = None) -> sp.Expr:
        """The sum of some factors times integrals of the density, in the states."""
        groups = sp.sift(terms, lambda term: term.factor)
        total = ZERO
        for factor, group in groups.items():
            weight = self.form.weight(group)
            if self.forcing.apart:
                total += factor * (self._express(weight) + self.forcing.outsiders(weight, self.clock))
            else:
                total += factor * self._express(weight, name if list(groups) == [1] else None)
        return total

    def _express(self, weight: Weight, name: sp.Symbol | None = None) -> sp.Expr:
        return self.basis.express(self.form.canonical(weight), name)

    def close(self) -> None:
        """Derive the equations that are still missing."""
        self.basis.close(self.rates, self._rate)
        self.rates |= {clock: factor for factor, clock in self.clocks.items()}

    def _rate(self, weight: Weight) -> sp.Expr:
        return self._change(weight) + self.forcing.migration(weight)

    def _change(self, weight: Weight, deaths_only: bool = False) -> sp.Expr:
        """The rate of change of a weighted total, migration aside."""
        items = defaultdict(list, {ONE: list(slope(weight).items())})
        for atom, c in weight.items():
            for move, levels in self._touching[str(atom.source)]:
                if atom.piece in self.form.alive[move.source] and not (deaths_only and move.target):
                    rate = -levels[atom.piece] if move.source == atom.source else levels[atom.piece]
                    items[move.factor].append((atom._replace(source=move.source), c * rate))
        terms = [factor * self._express(gather(entries)) for factor, entries in items.items()]
        for (name, edge), jump in jumps(weight, self.form.grid).items():
            if edge or not deaths_only:
                terms.append(jump * self._density(str(name), edge))
        return sp.Add(*terms)

    def is_window(self, state: sp.Symbol) -> bool:
        """Whether a state is an integral over a finite range of ages."""
        weight = self.basis.weights.get(state)
        return weight is not None and all(self.form.grid.edges[atom.piece + 1] != sp.oo for atom in weight)

    def deaths(self, name: str) -> sp.Expr:
        """The rate at which one compartment loses members by death."""
        return -self._change(self.form.weight([everyone(name)]), deaths_only=True)

    def _density(self, name: str, edge: int) -> sp.Expr:
        """The density just below an edge, divided by the survival's shape."""
        if edge == 0:
            return self.sources.get(name, ZERO)
        if edge - 1 not in self.form.alive[name]:
            return ZERO
        if (name, edge) not in self.edges:
            with blame(f"the break at age {self.form.grid.edges[edge]}"):
                later, always = self._passing(name, edge)
            symbol = sp.Dummy() if always != 0 else ZERO
            self.edges[name, edge] = symbol
            if always != 0:
                self.passing[symbol] = later, always
        return self.edges[name, edge]

    def _passing(self, name: str, edge: int) -> tuple[sp.Expr, sp.Expr]:
        """`_density` along its cohort: for ever after, and from the start on."""
        form, age = self.form, self.form.grid.edges[edge]
        group = form.upstream(name, edge)
        hazards = self._varying(name, edge)
        moving = [p for p, x in form.transfers if p.target in group and p.factor != 1 and any(x[:edge])]
        if len(group) > 1 and (moving or any(self._varying(c, edge) != hazards for c in group)):
            raise NotReducible(
                f"before it, members pass from {group[1]} to {name} while rates vary with time or totals"
            )
        thinning = sp.exp(-sp.Add(*(self._exposure(f, levels, edge) for f, levels in hazards.items())))
        shares = self.forcing.survivors(name, edge, group).items()
        present = [sp.Symbol(x) for x in (*form.structure.totals, *map(str, self.births.values()))]
        born = sp.Add(*(share * delayed(self.sources.get(c, ZERO), age, present) for c, share in shares))
        if any(c in form.relays for c in group):
            if len(group) > 1 or any(len(set(levels)) > 1 for levels in hazards.values()):
                raise NotReducible("migrants reach it under a crowding that differs by age or place")
            arrived = (self._express(self.forcing.relayed(name, edge)),) * 2
        else:
            arrived = self.forcing.arrivals(name, edge, group)
        first = self.forcing.initial(name, edge, group)
        opening = sp.Piecewise((first, sp.Lt(TIME, age, evaluate=False)), (born, True), evaluate=False)
        return born * thinning + arrived[0], (opening if first != born else born) * thinning + arrived[1]

    def _varying(self, name: str, edge: int) -> dict[sp.Expr, list[sp.Expr]]:
        return {f: levels[:edge] for f, levels in self.form.hazards[name].items() if any(levels[:edge])}

    def clock(self, factor: sp.Expr) -> sp.Symbol:
        """The state that is the integral of a factor since the start."""
        if factor not in self.clocks:
            self.clocks[factor] = unused("L", self.taken)
        return self.clocks[factor]

    def _exposure(self, factor: sp.Expr, levels: list[sp.Expr], edge: int) -> sp.Expr:
        """The integral of a varying hazard over the life of those who now reach an edge."""
        clock, edges = self.clock(factor), self.form.grid.edges
        steps = zip([ZERO, *levels], [*levels, ZERO], edges, strict=False)
        return sp.Add(
            *(add(old, -new) * delayed(clock, neat(edges[edge] - x), [clock]) for old, new, x in steps)
        )

    def shown(self, expr: sp.Expr, opening: bool = False) -> sp.Expr:
        """An expression with the densities at the breaks written out: for ever after, or from the start."""
        return expr.xreplace({x: self.passing[x][opening] for x in expr.free_symbols if x in self.passing})

    def closed(self, expr: sp.Expr, opening: bool = False) -> sp.Expr:
        """An expression in the states alone."""
        densities = [x for x in expr.free_symbols if x in self.passing]
        for x in densities:
            if (x, opening) not in self._closed:
                self._closed[x, opening] = self.closed(self.passing[x][opening], opening)
        return self._in_states(expr, opening).xreplace({x: self._closed[x, opening] for x in densities})

    def _in_states(self, expr: sp.Expr, opening: bool) -> sp.Expr:
        totals = self.form.structure.totals
        names = [*self.rates, *self.formulas, *self.form.denominators]
        expr = substituted(expr, {x: f for x, f in self.formulas.items() if x.name not in totals}, names)
        guard = _TINY if opening else ZERO
        expr = substituted(expr, {x: f + guard for x, f in self.form.denominators.items()}, names)
        if opening:
            lagged = [f for f in expr.atoms(AppliedUndef) if f.name in totals]
            expr = expr.xreplace({term: self._with_past(term) for term in lagged})
        return substituted(expr, {x: f for x, f in self.formulas.items() if x.name in totals}, names)

    def _with_past(self, term: sp.Expr) -> sp.Expr:
        """Before the start the states keep their initial values, which is not always a total's past."""
        past, when = self.form.structure.totals[term.name].past, term.args[0]
        formula = self.formulas.get(sp.Symbol(term.name), ZERO)
        if past is not None:
            past = past.xreplace({TIME: when})
        elif formula.has(TIME):
            past = delayed(formula.xreplace({TIME: ZERO}), TIME - when, list(self.rates))
        return term if past is None else sp.Piecewise((past, when < ZERO), (term, True))
