"""The opening steps of a population's derivation: from its rates to its retarded equation."""

from collections.abc import Mapping
from functools import cached_property

import sympy as sp

from fde.equations.reduce.basis import Weight, branches, jumps, slope, weight_of
from fde.equations.reduce.derivation import Derivation, Step, equation, unused
from fde.equations.reduce.exponentials import neat
from fde.formulas import AGE, TIME
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import Piece
from fde.populations.reduced.survival import kernel_of
from fde.populations.structure import ONE, ZERO


class Premises(Derivation):
    """The notation of a derivation, and the steps that come before the reduced system."""

    def __init__(self, derived: Equations, params: Mapping[str, float]) -> None:
        self._derived, self._form, self._params = derived, derived.form, params
        self._taken = set(derived.taken)
        self._s, self._z = (unused(name, self._taken) for name in "sz")
        self._letters = {name: unused(name, self._taken).name for name in ("u", "S", "h", "g", "w", "Z")}

    def _function(self, letter: str, name: object = "") -> sp.FunctionClass:
        alone = len(self._form.compartments) == 1 or (letter != "u" and name == "natives")
        label = "" if alone else str(name).removesuffix("" if letter == "u" else " natives")
        return sp.Function("_".join([self._letters.get(letter, letter), *label.split()]))

    def _assumptions(self) -> Step:
        structure, lines = self._form.structure, []
        for c in structure.compartments:
            given = {
                "mortality": (c.mortality, 0),
                "survival": (c.survival, 1),
                "max_age": (c.max_age, sp.oo),
            }
            given |= {
                "migration": (c.migration, 0),
                "initial": (c.initial, 0),
                "past_births": (c.past_births, 0),
            }
            lines += [(what, c.name, x) for what, (x, absent) in given.items() if x != absent]
        lines += [
            ("fertility", f"{b.source} for {b.target}" * (len(self._derived.births) > 1) or b.source, b.rate)
            for b in structure.births
        ]
        lines += [("rate", f"{f.source} to {f.target}", f.rate) for f in structure.flows]
        seen = {
            (what, name.replace("natives", "migrants"), x) for what, name, x in lines if "natives" in name
        }
        shown = [
            equation(sp.Symbol(self._function(w, n).name), x) for w, n, x in lines if (w, n, x) not in seen
        ]
        shown += [equation(*item) for item in self._form.denominators.items()]
        shown += [
            equation(sp.Symbol(x), neat(sp.Float(v)))
            for x, v in self._params.items()
            if x in structure.unknowns()
        ]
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

    def _maternity(self, piece: Piece) -> Weight:
        """Fertility's profile times survival."""
        form, name = self._form, piece.source
        shapes = [
            shape * sp.exp(-form.hazard(name, i, AGE)) for i, shape in enumerate(form.declines[name].shapes)
        ]
        kernels = [
            kernel_of(form.grid.branch(piece.profile, i) * x) if x != 0 else {} for i, x in enumerate(shapes)
        ]
        return weight_of(None, kernels)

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
    def _lines(self) -> list[tuple[Piece, Weight]]:
        """The terms of fertility through which births give births."""
        return [(p, self._maternity(p)) for p in self._form.births if p.source in self._derived.births]

    def _renewal(self) -> list[Step]:
        derived, grid, s = self._derived, self._form.grid, self._s
        kernels = [equation(self._function("S", c)(AGE), derived.forcing.survival(c)) for c in derived.births]
        renewals = {c: self._function("g", c)(TIME) for c in derived.births}
        retarded = {c: sp.Derivative(g, TIME) for c, g in renewals.items()}
        for i, (piece, weight) in enumerate(self._lines):
            h = sp.Function(self._letters["h"])
            h = sp.Function(f"{self._letters['h']}_{i + 1}") if len(self._lines) > 1 else h
            past, target = sp.Function(derived.births[piece.source].name), str(piece.target)
            maternity = [*branches(weight, grid).get(None, [ZERO]), *[ZERO] * (grid.edges[-1] != sp.oo)]
            kernels.append(equation(h(AGE), grid.formula(maternity)))
            survived = h(s) * self._thinning(piece.source, s, s) * past(TIME - s)
            renewals[target] += piece.factor * sp.Integral(survived, (s, 0, TIME))
            for (_, edge), jump in jumps(weight, grid).items():
                retarded[target] += jump * past(TIME - grid.edges[edge])
            if slope(weight):
                retarded[target] += sp.Integral(sp.Derivative(h(s), s) * past(TIME - s), (s, 0, TIME))
        births = {c: sp.Function(x.name)(TIME) for c, x in derived.births.items()}
        text = "Differentiating leaves a delay at each jump of the kernel. Here B is zero before the start."
        step = Step(
            "Retarded equation",
            text,
            [equation(sp.Derivative(births[c], TIME), x) for c, x in retarded.items()],
        )
        return [
            Step(
                "Kernel",
                "Survival by age alone is S, and the net maternity h is fertility's profile times S.",
                kernels,
            ),
            Step(
                "Renewal equation",
                "Births come from earlier births, and g holds those to migrants and initial members.",
                [equation(births[c], right) for c, right in renewals.items()],
            ),
            step if self._is_linear() else self._moment_rule(),
        ]

    def _is_linear(self) -> bool:
        """Whether births obey a linear renewal equation with constant rates."""
        form = self._form
        return not (
            form.structure.flows or any(form.hazards.values()) or any(p.factor != 1 for p in form.births)
        )

    def _balance(self) -> list[Step]:
        structure, u = self._form.structure, lambda c, age=AGE: self._function("u", c)(age, TIME)
        change = {c.name: c.migration - c.mortality * u(c.name) for c in structure.compartments}
        for flow in structure.flows:
            change[flow.source] -= flow.rate * u(flow.source)
            change[flow.target] += flow.rate * u(flow.source)
        laws = [equation(sp.Derivative(u(c), TIME) + sp.Derivative(u(c), AGE), x) for c, x in change.items()]
        born = {c: ZERO for c in self._derived.births}
        for b in structure.births:
            born[b.target] += sp.Integral(b.rate * u(b.source), (AGE, 0, structure[b.source].max_age))
        return [
            Step(
                "Kernel",
                "Members change compartment as they age, so survival is the solution of these laws.",
                laws,
            ),
            Step(
                "Renewal equation",
                "Births are the density at age zero.",
                [equation(self._derived.births[c], right) for c, right in born.items()],
            ),
            self._moment_rule(),
        ]

    def _moment_rule(self) -> Step:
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
