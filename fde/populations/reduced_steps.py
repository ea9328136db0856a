"""A population's reduction, and the steps that lead to it."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import sympy as sp

from fde.equations.derivation import Derivation, Step, characteristic, collected, equation, rates, unused
from fde.equations.kernels import Term, add, antiderivative, multiply, neat, value
from fde.equations.reduction_basis import Weight, branches, jumps, pieces_of, slope, weight_of
from fde.equations.system import System
from fde.formulas import AGE, TIME, names_in
from fde.populations.reduced_equations import Equations
from fde.populations.reduced_form import Piece
from fde.populations.reduced_survival import kernel_of
from fde.populations.structure import ONE, ZERO

_FEW_STATES = 8
_FEW_OPERATIONS = 12


class Reduction(Derivation):
    """The ODE or DDE system that a population's rates imply. It prints as its derivation.

    Attributes
    ----------
    system : System
        The equations that hold once the longest delay has passed; without delays, from the start.
    start_up : System
        The equations from ``t = 0`` on, with the initial cohorts in place of births before the start, and
        with the states that only keep count, such as the migrants.
    initial : dict
        The value of each state at ``t = 0``, which is also the history for ``start_up``.
    definitions : dict
        Each state as an integral of the density ``u``.
    formulas : dict
        ``"births"``, ``"total"``, ``"natives"``, ``"migrants"`` and the named totals, in the states.
    steps : list of Step
        The derivation. Each step has a ``title``, a ``text`` and sympy ``equations``.
    """

    def __init__(self, derived: Equations, params: Mapping[str, float]) -> None:
        self._derived, self._form, self._params = derived, derived.form, params
        self._taken = set(derived.taken)
        self._s, self._z = (unused(name, self._taken) for name in "sz")
        self._letters = {name: unused(name, self._taken).name for name in ("u", "S", "h", "g", "w", "Z")}
        self.system = self._system(derived.core, opening=False)

    def _system(self, states: Iterable[sp.Symbol], opening: bool) -> System:
        derived = self._derived
        rights = {x.name: collected(derived.closed(derived.rates[x], opening), derived.rates) for x in states}
        used = names_in(*rights.values())
        return System(rights, {name: x for name, x in self._params.items() if name in used})

    @cached_property
    def start_up(self) -> System:
        return self._system(self._derived.rates, opening=True)

    @cached_property
    def initial(self) -> dict[str, sp.Expr]:
        weights, forcing = self._derived.basis.weights, self._derived.forcing
        return {
            x.name: forcing.initial_value(weights[x]) if x in weights else ZERO for x in self._derived.rates
        }

    @cached_property
    def formulas(self) -> dict[str, sp.Expr]:
        derived, people = self._derived, self._form.compartments
        total, migrants = sp.Symbol("P"), derived.migrants or ZERO
        if "P" not in self._form.totals:
            total = sp.Add(*(sp.Symbol(f"P_{part}") for part in self._form.structure.parts))
        births = sp.Add(*(people[c].people * symbol for c, symbol in derived.births.items()))
        found = {"births": births, "total": total, "natives": total - migrants, "migrants": migrants}
        found |= {x.name: x for x in derived.formulas}
        return {name: collected(derived.closed(formula), derived.rates) for name, formula in found.items()}

    @cached_property
    def definitions(self) -> dict[str, sp.Expr]:
        derived, grid = self._derived, self._form.grid
        found = {
            x.name: sp.Integral(self._at(f, self._s), (self._s, 0, TIME)) for f, x in derived.clocks.items()
        }
        for x, weight in derived.basis.weights.items():
            alike: dict[tuple[sp.Expr, ...], sp.Expr] = {}
            for name, formulas in branches(weight, grid).items():
                shapes = self._form.declines[str(name)].shapes
                plain = tuple(f / shape if f != 0 else f for f, shape in zip(formulas, shapes, strict=True))
                alike[plain] = alike.get(plain, ZERO) + self._function("u", name)(AGE, TIME)
            found[x.name] = sp.Add(*(self._over(list(plain), density) for plain, density in alike.items()))
        return {x.name: found[x.name] for x in derived.rates}

    def _over(self, formulas: list[sp.Expr], factor: sp.Expr) -> sp.Expr:
        grid, used = self._form.grid, [i for i, f in enumerate(formulas) if f != 0]
        if not used:
            return ZERO
        inside = [formulas[max(i, used[0])] for i in range(used[-1] + 1)]
        return sp.Integral(
            grid.formula(inside) * factor, (AGE, grid.edges[used[0]], grid.edges[used[-1] + 1])
        )

    def _function(self, letter: str, name: object = "") -> sp.FunctionClass:
        alone = len(self._form.compartments) == 1 or (letter != "u" and name == "natives")
        label = "" if alone else str(name).removesuffix("" if letter == "u" else " natives")
        return sp.Function("_".join([self._letters.get(letter, letter), *label.split()]))

    @cached_property
    def steps(self) -> list[Step]:  # type: ignore[override]
        rest = [self._reduced(), self._start(), self._recovery()]
        middle = self._balance() if self._form.structure.flows else self._renewal()
        return [self._assumptions(), *middle, *rest, self._characteristic()]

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
            "Each rate is a sum of terms, each a function of time and totals times a profile in age. The density "
            "is u(a, t), and the run starts at t = 0."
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
        derived, form, grid, s = self._derived, self._form, self._form.grid, self._s
        kernels = [equation(self._function("S", c)(AGE), derived.forcing.survival(c)) for c in derived.births]
        renewals = {c: self._function("g", c)(TIME) for c in derived.births}
        retarded = {c: sp.Derivative(g, TIME) for c, g in renewals.items()}
        for i, (piece, weight) in enumerate(self._lines):
            h = sp.Function(self._letters["h"])
            h = sp.Function(f"{self._letters['h']}_{i + 1}") if len(self._lines) > 1 else h
            past, target = sp.Function(derived.births[piece.source].name), str(piece.target)
            top = [ZERO] * (grid.edges[-1] != sp.oo)
            kernels.append(
                equation(
                    h(AGE), grid.formula([*branches(weight, grid).get(None, [ZERO]), *top][: len(grid) + 1])
                )
            )
            survived = h(s) * self._thinning(piece.source, s, s) * past(TIME - s)
            renewals[target] += piece.factor * sp.Integral(survived, (s, 0, TIME))
            for (_, edge), jump in jumps(weight, grid).items():
                retarded[target] += jump * past(TIME - grid.edges[edge])
            if slope(weight):
                retarded[target] += sp.Integral(sp.Derivative(h(s), s) * past(TIME - s), (s, 0, TIME))
        births = {c: sp.Function(x.name)(TIME) for c, x in derived.births.items()}
        text = "Differentiating leaves a delay at each jump of the kernel. Births before the start count as zero."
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
                "Births come from earlier births, and g holds those to migrants and to the initial population.",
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
            "Those of age b were born at t - b, which makes a delay. The weights that arise span a finite space."
        )
        change = w(0) * u(0, TIME) + sp.Integral(inside, over) + jump(b) * u(b, TIME)
        definition = equation(total(TIME), sp.Integral(w(AGE) * u(AGE, TIME), over))
        return Step("Retarded equation", text, [definition, equation(total(TIME).diff(TIME), change)])

    def _written(self, states: Iterable[sp.Symbol]) -> list[sp.Eq]:
        """The equations of some states. A long term that comes from migration gets a name and a line."""
        derived, lines, terms = self._derived, [], []
        write = derived.closed if len(derived.core) <= _FEW_STATES else derived.shown
        names = [*derived.rates, *derived.formulas, *self._form.denominators]
        for x in states:
            right = collected(write(derived.rates[x]), names)
            known = sp.Add(
                *(term for term in sp.Add.make_args(right) if not names_in(term) & set(map(str, names)))
            )
            if sp.count_ops(known) > _FEW_OPERATIONS:
                label = sp.Function(f"migration_{x}")(TIME)
                right, terms = right - known + label, [*terms, equation(label, known)]
            lines += rates({x: right})
        return lines + terms

    def _reduced(self) -> Step:
        derived = self._derived
        lines = [equation(x, self.definitions[x.name]) for x in derived.core]
        if len(derived.core) > _FEW_STATES:
            lines += [equation(*item) for item in derived.formulas.items()]
        text = "The states are these integrals, and their equations close"
        text += " once the longest break age has passed." if derived.passing else "."
        return Step("Reduced system", text, [*lines, *self._written(derived.core)])

    def _start(self) -> Step:
        derived = self._derived
        lines = [equation(sp.Function(name)(0), start) for name, start in self.initial.items()]
        text = "The states start from the initial ages."
        if derived.passing:
            text += " Until t reaches a break age, the density there is that of those alive at the start."
        if len(derived.passing) > _FEW_STATES:
            text += " So B(t - b) is then the initial density at age b - t, over the survival to that age."
        for (name, edge), symbol in derived.edges.items():
            if symbol != 0 and len(derived.passing) <= _FEW_STATES:
                density = self._function("u", name)(AGE, TIME) / self._form.declines[name].shapes[edge - 1]
                age = self._form.grid.edges[edge]
                at = density.xreplace({AGE: age})
                at = sp.Limit(density, AGE, age, "-") if at.has(sp.zoo, sp.nan) else at
                lines.append(equation(at, derived.passing[symbol][1]))
        if self._form.structure.feedbacks().keys() - set(map(sp.Symbol, self._form.totals)):
            text += " Before the start a total keeps its initial value, unless its past is given."
        return Step("Initial data", text, lines)

    def _recovery(self) -> Step:
        derived, form, s = self._derived, self._form, self._s
        extra = [x for x in derived.rates if x not in derived.core]
        lines = [*(equation(x, self.definitions[x.name]) for x in extra), *self._written(extra)]
        long = len(derived.core) > _FEW_STATES
        lines += [
            equation(sp.Symbol(x), f)
            for x, f in self.formulas.items()
            if not (long and x not in _NAMED) and x != "B"
        ]
        if form.structure.flows:
            return Step(
                "Births, totals and density", "The density follows from its laws along each cohort.", lines
            )
        for c in form.structure.compartments:
            twin = c.name.replace("migrants", "natives")
            survival = self._function("S", twin if twin in derived.births else c.name)

            def since(span: sp.Expr, survival: sp.FunctionClass = survival, name: str = c.name) -> sp.Expr:
                return (
                    survival(AGE)
                    / (survival(AGE - span) if span != AGE else 1)
                    * self._thinning(name, span, AGE)
                )

            born = sp.Function(derived.births[c.name].name)(TIME - AGE) if c.name in derived.births else ZERO
            first = derived.forcing.density(c.name).subs(AGE, AGE - TIME)
            density = sp.Piecewise((born * since(AGE), AGE <= TIME), (first * since(TIME), True))
            if c.migration != 0:
                arriving = c.migration.xreplace({AGE: AGE - s, TIME: TIME - s})
                density += sp.Integral(arriving * since(s), (s, 0, sp.Min(AGE, TIME)))
            lines.append(equation(self._function("u", c.name)(AGE, TIME), density))
        return Step("Births, totals and density", "The states give back the population.", lines)

    def _characteristic(self) -> Step:
        derived, grid, z = self._derived, self._form.grid, self._z
        if self._form.structure.varies_in_time():
            return Step("Characteristic equation", "There is none, because the rates change with time.")
        if not self._is_linear():
            note = "A state with an upper age adds a root that is not the population's."
            note *= any(derived.is_window(x) for x in derived.core)
            return characteristic(self.system.equations, note, [x.name for x in derived.clocks.values()])
        lines = []
        for name in derived.births:
            terms = []
            for weight in (w for piece, w in self._lines if piece.source == piece.target == name):
                for (_, i), kernel in pieces_of(weight).items():
                    primitive = antiderivative(multiply(kernel, {Term(0, -z): ONE}))
                    ends = value(primitive, grid.edges[i + 1]) - value(primitive, grid.edges[i])
                    terms.append(sp.signsimp(neat(ends)))
            lines += [equation(ONE, add(*terms))] if terms else []
        text = f"Births proportional to exp({z} t) solve the renewal equation where the kernel's transform is one. "
        text += "The reduced system may have other roots, which the initial data do not excite in the births."
        return Step("Characteristic equation", text if lines else "There are no births to renew.", lines)

    def __repr__(self) -> str:
        return str(self)


_NAMED = ("births", "total", "natives", "migrants")
