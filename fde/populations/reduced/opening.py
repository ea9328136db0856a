"""The opening steps of a population's derivation: from its rates to its retarded equation."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import sympy as sp

from fde.equations.reduce.basis import Weight, branches, jumps, slope, weight_of
from fde.equations.reduce.derivation import Derivation, Step, equation, unused
from fde.equations.reduce.exponentials import neat
from fde.formulas import AGE, TIME
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import RateTerm
from fde.populations.reduced.survival import expanded
from fde.populations.structure import ONE, ZERO, Compartment

_PLAIN = Compartment("")  # whose formulas go without saying


class OpeningSteps(Derivation):
    """The notation of a derivation, and the steps that come before the reduced system."""

    def __init__(self, derived: Equations, params: Mapping[str, float]) -> None:
        self._derived, self._form, self._params = derived, derived.form, params
        self._taken = set(derived.taken)
        self._s, self._z = (unused(name, self._taken) for name in "sz")
        self._letters = {name: unused(name, self._taken).name for name in ("u", "S", "h", "g", "w", "Z")}

    def _function(self, letter: str, *words: str) -> sp.FunctionClass:
        """A letter with words as its subscripts, which one compartment alone does not need."""
        subscripts = " ".join(words).split() if len(self._form.compartments) > 1 else []
        return sp.Function("_".join([self._letters.get(letter, letter), *subscripts]))

    def _label(self, name: str) -> str:
        """A compartment in a subscript, where natives go without saying."""
        c = self._form.compartments[name]
        return name if c.migrant else c.kind

    def _stated(self) -> Iterator[tuple[str, list[Compartment], str, sp.Expr]]:
        """Each formula that was given: what it is, its compartments, their label, and the formula."""
        structure, label = self._form.structure, self._label
        for c in structure.compartments:
            for what in ("mortality", "survival", "max_age", "migration", "initial", "past_births"):
                if getattr(c, what) != getattr(_PLAIN, what):
                    yield what, [c], label(c.name), getattr(c, what)
        for b in structure.births:
            if len(self._derived.births) > 1:
                ends = [structure[b.source], structure[b.target]]
                yield "fertility", ends, f"{b.source} for {label(b.target)}", b.rate
            else:
                yield "fertility", [structure[b.source]], label(b.source), b.rate
        for f in structure.flows:
            yield (
                "rate",
                [structure[f.source], structure[f.target]],
                f"{f.source} to {label(f.target)}",
                f.rate,
            )

    def _assumptions(self) -> Step:
        structure, stated = self._form.structure, list(self._stated())
        of_natives = [
            (what, [c.kind for c in whose], x) for what, whose, _, x in stated if not whose[0].migrant
        ]
        shown = []
        for what, whose, label, x in stated:
            implied = all(c.migrant for c in whose) and (what, [c.kind for c in whose], x) in of_natives
            if not implied:
                shown.append(equation(sp.Symbol(self._function(what, label).name), x))
        shown += [equation(*item) for item in self._form.denominators.items()]
        used = structure.unknowns()
        shown += [equation(sp.Symbol(x), neat(sp.Float(v))) for x, v in self._params.items() if x in used]
        conditions = dict.fromkeys([*self._form.conditions, *self._derived.forcing.conditions])
        text = (
            "Each rate is a sum of terms, each a function of time and totals times a profile in age. "
            "The density is u(a, t), and the run starts at t = 0."
        )
        if any(c.migrant for c in structure.compartments):
            text += " Migrants have the natives' rates unless theirs are shown."
        if self._form.denominators:
            text += " Pairs are counted by her age, and again by his; S counts the mature singles."
        return Step("Assumptions", text, [*shown, *conditions])

    def _maternity(self, term: RateTerm) -> Weight:
        """Fertility's profile times survival."""
        form, name = self._form, term.source
        formulas = []
        for i, shape in enumerate(form.declines[name].shapes):
            survival = shape * sp.exp(-form.hazard(name, i, AGE))
            formulas.append(expanded(form.grid.branch(term.profile, i) * survival) if survival != 0 else {})
        return weight_of(None, formulas)

    def _at(self, factor: sp.Expr, time: sp.Symbol) -> sp.Expr:
        totals = [*self._form.structure.totals, *map(str, self._form.denominators)]
        return factor.xreplace({TIME: time} | {sp.Symbol(name): sp.Function(name)(time) for name in totals})

    def _thinning(self, name: str, span: sp.Expr, age: sp.Expr) -> sp.Expr:
        """The share of a cohort, now of some age, that crowding and the seasons spared over the last span."""
        x, grid = unused("x", set(self._taken)), self._form.grid
        hazards = self._form.hazards[name].items()
        hazard = sp.Add(*(self._at(f, x) * grid.formula(levels, age - TIME + x) for f, levels in hazards))
        return sp.exp(-sp.Integral(hazard, (x, TIME - span, TIME))) if hazard != 0 else ONE

    @cached_property
    def _renewing(self) -> list[tuple[RateTerm, Weight]]:
        """The terms of fertility through which births give births."""
        return [(p, self._maternity(p)) for p in self._form.births if p.source in self._derived.births]

    def _renewal(self) -> list[Step]:
        derived, grid, s = self._derived, self._form.grid, self._s
        kernels = [
            equation(self._function("S", self._label(c))(AGE), derived.forcing.survival(c))
            for c in derived.births
        ]
        renewals = {c: self._function("g", self._label(c))(TIME) for c in derived.births}
        retarded = {c: sp.Derivative(g, TIME) for c, g in renewals.items()}
        for i, (term, weight) in enumerate(self._renewing):
            h = sp.Function(self._letters["h"] + (f"_{i + 1}" if len(self._renewing) > 1 else ""))
            past, target = sp.Function(derived.births[term.source].name), str(term.target)
            beyond = [] if grid.edges[-1] == sp.oo else [ZERO]
            kernels.append(
                equation(h(AGE), grid.formula([*branches(weight, grid).get(None, [ZERO]), *beyond]))
            )
            survived = h(s) * self._thinning(term.source, s, s) * past(TIME - s)
            renewals[target] += term.factor * sp.Integral(survived, (s, 0, TIME))
            for (_, edge), jump in jumps(weight, grid).items():
                retarded[target] += jump * past(TIME - grid.edges[edge])
            if slope(weight):
                retarded[target] += sp.Integral(sp.Derivative(h(s), s) * past(TIME - s), (s, 0, TIME))
        births = {c: sp.Function(x.name)(TIME) for c, x in derived.births.items()}
        texts = (
            "Survival by age alone is S, and the net maternity h is fertility's profile times S.",
            "Births come from earlier births, and g holds those to migrants and initial members.",
            "Differentiating leaves a delay at each jump of the kernel. Here B is zero before the start.",
        )
        changes = [equation(sp.Derivative(births[c], TIME), right) for c, right in retarded.items()]
        return [
            Step("Kernel", texts[0], kernels),
            Step("Renewal equation", texts[1], [equation(births[c], right) for c, right in renewals.items()]),
            Step("Retarded equation", texts[2], changes) if self._is_linear() else self._weighted_total(),
        ]

    def _is_linear(self) -> bool:
        """Whether births obey a linear renewal equation with constant rates."""
        form = self._form
        return not (
            form.structure.flows or any(form.hazards.values()) or any(p.factor != 1 for p in form.births)
        )

    def _balance(self) -> list[Step]:
        """The steps for a model with flows, whose survival has no formula."""
        structure = self._form.structure
        u = {name: self._function("u", name)(AGE, TIME) for name in structure.names}
        change = {c.name: c.migration - c.mortality * u[c.name] for c in structure.compartments}
        for flow in structure.flows:
            change[flow.source] -= flow.rate * u[flow.source]
            change[flow.target] += flow.rate * u[flow.source]
        balances = [
            equation(sp.Derivative(u[c], TIME) + sp.Derivative(u[c], AGE), x) for c, x in change.items()
        ]
        born = {c: ZERO for c in self._derived.births}
        for b in structure.births:
            born[b.target] += sp.Integral(b.rate * u[b.source], (AGE, 0, structure[b.source].max_age))
        births = [equation(self._derived.births[c], right) for c, right in born.items()]
        text = "Members change compartment as they age, so survival is the solution of these laws."
        return [
            Step("Kernel", text, balances),
            Step("Renewal equation", "Births are the density at age zero.", births),
            self._weighted_total(),
        ]

    def _weighted_total(self) -> Step:
        w, u, total = (sp.Function(self._letters[x]) for x in "wuZ")
        hazard, inflow, jump, b = *map(sp.Function, ("hazard", "inflow", "jump")), sp.Symbol("b")
        over = (AGE, 0, sp.oo)
        inside = (w(AGE).diff(AGE) - hazard(AGE, TIME) * w(AGE)) * u(AGE, TIME) + w(AGE) * inflow(AGE, TIME)
        text = (
            "Any weighted total obeys this rule, with a last term for each age b at which the weight jumps. "
            "Those of age b were born at t - b, which makes a delay. Only finitely many weights arise."
        )
        change = w(0) * u(0, TIME) + sp.Integral(inside, over) + jump(b) * u(b, TIME)
        definition = equation(total(TIME), sp.Integral(w(AGE) * u(AGE, TIME), over))
        return Step("Retarded equation", text, [definition, equation(total(TIME).diff(TIME), change)])
