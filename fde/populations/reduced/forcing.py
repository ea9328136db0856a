"""The known functions in a reduced system: what comes from the initial ages and from migration."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import groupby

import numpy as np
import sympy as sp

from fde.equations.reduce.basis import Atom, Weight, branches
from fde.equations.reduce.exponentials import (
    ExpPolynomial,
    add,
    antiderivative,
    expand,
    integral,
    neat,
    value,
)
from fde.equations.reduce.pieces import SymbolicMesh, written
from fde.errors import ModelError, NotReducible
from fde.formulas import AGE, TIME, External, Table, bind, breaks, names_in, vectorized
from fde.populations.integrals import over_ages
from fde.populations.reduced.cohorts import Cohorts, Known
from fde.populations.reduced.form import Form, blame
from fde.populations.reduced.pairs import by_age
from fde.populations.reduced.survival import expanded
from fde.populations.structure import ONE, ZERO

_FEW_PIECES, _FEW_TERMS = 8, 12  # past these, a closed form is too long to read or to compile
_SLOWEST = 0.05  # of an exponent times its range; below it, the terms of a closed form cancel
_GROWTH = 1.5  # a function is unbounded at an age if it grows so much as that age is approached


class Forcing:
    """Each function is in closed form where it has a short one, and is otherwise left as an integral.

    For a run with an ``end`` they are tabulated instead. All are divided by the survival's shape. Where that
    falls to zero at an age that still has people, their weighted totals are infinite, so they are kept
    ``apart``: the states then count only those born since the start. The same is done for an initial density
    with a singularity, which no stepper could follow through a break.
    """

    def __init__(self, form: Form, end: float | None) -> None:
        self.form, self.end, self.numeric = form, end, end is not None
        self.conditions: list[sp.Basic] = []
        self._grids: dict[sp.Expr, SymbolicMesh | None] = {}
        self._curves: dict[str, sp.Expr] = {}
        self.unbounded = any(map(self._is_unbounded, form.structure.names))
        self.apart = self.numeric and (self.unbounded or self._starts_singular())

    @cached_property
    def cohorts(self) -> Cohorts:
        if unknown := self.form.structure.unknowns() - set(map(str, self.form.denominators)):
            raise NotReducible(f"with moves before it, {', '.join(sorted(unknown))} must be given in params")
        return Cohorts(self.form, self.end)

    def _is_unbounded(self, name: str) -> bool:
        c, (_, shapes, reach) = self.form.compartments[name], self.form.declines[name]
        last = self.form.grid.points[reach]
        if not shapes[reach - 1].has(AGE) or np.isinf(last):
            return False
        ages, times = last * (1 - np.array([[1e-4], [1e-7]])), np.linspace(0, self.end or 0, 33)
        people = abs(by_age(c.initial)) + abs(self.form.at_unit_totals(c.migration))
        ratio = bind(people / shapes[reach - 1], self.form.grid.values)
        if names_in(ratio) - {AGE.name, TIME.name}:
            return False
        near, nearer = vectorized(ratio, [AGE, TIME])(ages, times).max(axis=1)
        return bool(nearer > _GROWTH * near)

    def _starts_singular(self) -> bool:
        """Whether an initial density is unbounded below the last break, and its members can be kept apart."""
        last, names = self.form.last_break, self.form.structure.names
        if last == 0 or not all(map(self._can_stay_apart, names)):
            return False
        for density in {self.density(name) for name in names} - {ZERO}:
            edges = np.array([0, *breaks(density, AGE, 0, last), last])[:, None]
            insets = np.diff(edges, axis=0) * [1e-6, 1e-10]
            near, nearer = vectorized(density, [AGE])(np.vstack([edges[:-1] + insets, edges[1:] - insets])).T
            if (abs(nearer) > _GROWTH * abs(near)).any():
                return True
        return False

    def _can_stay_apart(self, name: str) -> bool:
        """Whether the totals thin all of a compartment's outsiders by one factor."""
        form, hazards = self.form, self.form.hazards[name]
        uneven = any(len(set(levels)) > 1 for levels in hazards.values())
        crowded_migrants = name in form.relays or (hazards and form.compartments[name].migration != 0)
        return not (uneven or crowded_migrants or form.structure.flows)

    def outsiders(self, weight: Weight, clock: Callable[[sp.Expr], sp.Symbol]) -> sp.Expr:
        """The integral of a weight over those who are kept apart."""
        total, form = ZERO, self.form
        for source, formulas in branches(weight, form.grid).items():
            name = str(source)
            if not self._can_stay_apart(name):
                raise NotReducible(
                    "cannot reduce a survival that falls to zero at an age with initial members or migrants, "
                    'together with moves, or crowding of migrants or by age. Use method="characteristics"'
                )
            known = self.cohorts.outsiders(name, form.grid.formula(formulas))
            exposure = sp.Add(*(levels[0] * clock(f) for f, levels in form.hazards[name].items()))
            total += External.of(known, "outsiders", TIME) * sp.exp(-exposure)
        return total

    def survival(self, name: str, edge: int | None = None) -> sp.Expr:
        """The share who stay to each age below an edge, if the totals and time play no part."""
        form, grid = self.form, self.form.grid
        shapes, levels = form.declines[name].shapes, form.levels[name]
        if len(set(levels)) < 4 or not all(x.is_number for x in (*shapes, *levels, *grid.edges)):
            return grid.formula([x * sp.exp(-form.hazard(name, i, AGE)) for i, x in enumerate(shapes[:edge])])
        if name not in self._curves:
            starts = [x * sp.exp(-form.hazard(name, i, grid.edges[i])) for i, x in enumerate(shapes)]
            table = Table(grid.points, starts, slopes=[-float(x) for x in levels], name="survival")
            self._curves[name] = External.of(table, "survival", AGE, ZERO)
        return self._curves[name]

    def density(self, name: str) -> sp.Expr:
        """The density at the start, with the survivors of a given past."""
        c = self.form.compartments[name]
        density = by_age(c.initial)
        if c.past_births == 0 and c.past_migration == 0:
            return density
        if self.form.hazards[name] or any(p.target for p, _ in self.form.transfers if p.source == name):
            raise NotReducible("cannot reduce past_births or past_migration unless mortality is by age alone")
        survival, x = self.survival(name), sp.Symbol("x" if "x" not in self.form.taken else "x_0")
        density += survival * c.past_births.xreplace({TIME: -AGE})
        if c.past_migration != 0:
            arriving = (c.past_migration / survival).xreplace({AGE: x, TIME: x - AGE})
            density += survival * sp.Integral(arriving, (x, 0, AGE))
        return density

    def _finer(self, profile: sp.Expr) -> SymbolicMesh | None:
        if profile not in self._grids:
            grid = self.form.grid
            try:
                finer = SymbolicMesh([profile], AGE, ZERO, grid.edges[-1], grid.values, grid.edges)
                self.conditions += finer.conditions
            except NotReducible:
                finer = None
            self._grids[profile] = finer
        return self._grids[profile]

    def _parts(
        self, profile: sp.Expr, times: Callable[[int], sp.Expr]
    ) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        """The branches and limits of a profile times a formula for each interval of the form's grid."""
        finer = None if self.numeric or profile.has(External) else self._finer(profile)
        if finer is None:
            raise NotReducible(f"{profile} has no closed form")
        cells = np.searchsorted(self.form.grid.points, finer.points[:-1], side="right") - 1
        formulas = [times(int(i)) for i in cells]
        formulas = [x * finer.branch(profile, j) if x != 0 else x for j, x in enumerate(formulas)]
        for formula, alike in groupby(range(len(finer)), formulas.__getitem__):
            same = list(alike)
            if formula != 0:
                yield formula, finer.edges[same[0]], finer.edges[same[-1] + 1]

    def _usable(self, formula: sp.Expr, reach: sp.Expr) -> ExpPolynomial:
        """The terms of a formula, if their integral over a range of this length is a good closed form."""
        terms = expanded(formula)
        exponents = (term.rate + sp.I * term.frequency for term in terms)
        speeds = [abs(bind(x, self.form.params)) for x in exponents if x != 0]
        reach = bind(reach, self.form.params)
        if len(terms) > _FEW_TERMS and not formula.free_symbols - {AGE, TIME}:
            raise NotReducible("the closed form would be long")
        if any(x == 0 or (reach.is_number and x * reach < _SLOWEST) for x in speeds if x.is_number):
            raise NotReducible("the closed form would lose digits")
        return terms

    def against(self, name: str, formulas: list[sp.Expr], profile: sp.Expr, what: str) -> sp.Expr:
        """The integral over age of a profile times a weight, which is given by its branches."""
        grid = self.form.grid
        plain = self.form.unscaled(name, formulas)
        used = [i for i, f in enumerate(plain) if f != 0]
        if profile == 0 or not used:
            return ZERO
        try:
            parts = self._parts(profile, plain.__getitem__)
            return neat(add(*(integral(self._usable(f, right), left, right) for f, left, right in parts)))
        except NotReducible:
            limits = grid.edges[used[0]], grid.edges[used[-1] + 1]
            integrand = grid.formula(plain[: used[-1] + 1]) * profile
        whole, (low, high) = sp.Integral(integrand, (AGE, *limits)), grid.points[[used[0], used[-1] + 1]]
        if not names_in(whole) and not self.unbounded:
            try:
                return self._number(integrand, low, high, what)
            except ModelError as error:
                raise NotReducible(f"cannot reduce with the weight {integrand / profile}: {error}") from None
        if self.numeric and names_in(whole) == {TIME.name}:
            function = partial(self.cohorts.over_ages, integrand, low, high, what=what)
            return External.of(Known(function, self.cohorts.times, self.end, self.cohorts), what, TIME)
        return whole

    def _number(self, integrand: sp.Expr, lower: float, upper: float, what: str) -> sp.Expr:
        """An integral over age. Its error goes to the run's, or else into a warning."""
        integrate = self.cohorts.over_ages if self.numeric else over_ages
        return sp.Float(integrate(integrand, lower, upper, np.zeros(1), what)[0])

    def initial_value(self, weight: Weight) -> sp.Expr:
        """The value of a state at the start."""
        pieces = branches(weight, self.form.grid).items()
        return neat(add(*(self.against(str(c), f, self.density(str(c)), "initial") for c, f in pieces)))

    def _terms(self, name: str) -> dict[sp.Expr, sp.Expr]:
        migration = self.form.compartments[name].migration
        try:
            return self.form.products(migration)
        except NotReducible:
            if names_in(migration) & set(self.form.structure.totals):
                with blame("migration"):
                    raise
            return {ONE: migration}

    def migration(self, weight: Weight) -> sp.Expr:
        """What migration adds to a state in unit time."""
        if self.apart:
            return ZERO
        terms = []
        for source, formulas in branches(weight, self.form.grid).items():
            for factor, profile in self._terms(str(source)).items():
                terms.append(factor * self.against(str(source), formulas, profile, "migration"))
        return sp.Add(*terms)

    def _staying(self, name: str, edge: int, cell: int, age: sp.Expr = AGE) -> sp.Expr:
        """The share of those of some age who reach an edge."""
        form = self.form
        if cell >= edge:
            return ZERO
        hazard = form.hazard(name, edge - 1, form.grid.edges[edge]) - form.hazard(name, cell, age)
        return sp.exp(-hazard) / form.declines[name].shapes[cell].xreplace({AGE: age})

    def survivors(self, name: str, edge: int, group: list[str]) -> dict[str, sp.Expr]:
        """The share of each compartment's newborns who are in ``name`` at an edge."""
        if len(group) == 1:
            return {name: neat(sp.exp(-self.form.hazard(name, edge - 1, self.form.grid.edges[edge])))}
        return {c: sp.Float(x) for c, x in self.cohorts.survivors(name, edge).items() if x}

    def initial(self, name: str, edge: int, group: list[str]) -> sp.Expr:
        """The density at an edge of those who were alive at the start."""
        if self.apart or all(self.density(c) == 0 for c in group):
            return ZERO
        if self.numeric or len(group) > 1:
            return External.of(self.cohorts.at_edge(name, edge, migrants=False), "initial_cohort", TIME)
        then = {AGE: self.form.grid.edges[edge] - TIME}
        share = self.survivors(name, edge, group)[name]
        return neat(share * (self.density(name) / self.survival(name, edge)).subs(then))

    def arrivals(self, name: str, edge: int, group: list[str]) -> tuple[sp.Expr, sp.Expr]:
        """The density at an edge of those who came since the start: for ever after, and from the start on."""
        if self.apart or all(self.form.compartments[c].migration == 0 for c in group):
            return ZERO, ZERO
        age = self.form.grid.edges[edge]
        if len(group) == 1 and len(self.form.grid) <= _FEW_PIECES:
            with suppress(NotReducible):
                return self._closed_arrivals(name, edge)
        if self.numeric or len(group) > 1:
            return (External.of(self.cohorts.at_edge(name, edge, migrants=True), "arrivals", TIME),) * 2
        migration = self.form.compartments[name].migration
        arriving = migration.xreplace({TIME: TIME - age + AGE}) / self.survival(name, edge)
        share, youngest = self.survivors(name, edge, group)[name], sp.Max(0, age - TIME)
        later = sp.Integral(arriving, (AGE, 0, age))
        if not names_in(later) and not self.unbounded:
            later = self._number(arriving, 0.0, float(age), "migration")
        return share * later, share * sp.Integral(arriving, (AGE, youngest, age))

    def _closed_arrivals(self, name: str, edge: int) -> tuple[sp.Expr, sp.Expr]:
        age = self.form.grid.edges[edge]
        later = always = ZERO
        for factor, profile in self._terms(name).items():
            if profile.has(TIME):
                raise NotReducible("migration does not separate")
            for formula, left, right in self._parts(profile, partial(self._staying, name, edge)):
                by_lag = formula.xreplace({AGE: age - AGE}) * factor.xreplace({TIME: TIME - AGE})
                primitive = antiderivative(self._usable(by_lag, age))
                first, last, now = (value(primitive, x) for x in (age - right, age - left, TIME))
                early = [(ZERO, age - right > TIME)] if right != age else []
                whole, part = self._tidied(last - first), self._tidied(now - first)
                later += whole
                always += sp.Piecewise(*early, (part, age - left > TIME), (whole, True))
        return later, always

    def _tidied(self, formula: sp.Expr) -> sp.Expr:
        try:
            return written(expand(formula, TIME).items(), TIME)
        except NotReducible:
            return formula

    def relayed(self, name: str, edge: int) -> Weight:
        """The weight, by time since arrival, that gives the density of migrants at an edge."""
        grid = self.form.grid
        weight: Weight = {}
        age = grid.edges[edge] - AGE
        for relay, profile, _ in self.form.relays[name]:
            for i in np.flatnonzero(grid.points[1:] <= grid.points[edge]).tolist():
                entered = grid.points[edge] - grid.points[i : i + 2].mean()
                cell = int(np.searchsorted(grid.points, entered)) - 1
                formula = grid.branch(profile.xreplace({AGE: age}), i) * self._staying(name, edge, cell, age)
                weight |= {Atom(relay, i, term): c for term, c in expanded(formula).items()}
        return weight
