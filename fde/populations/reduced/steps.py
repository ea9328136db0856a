"""A population's reduction, and the steps that lead to it."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import sympy as sp

from fde.equations.reduce.basis import branches, pieces_of
from fde.equations.reduce.derivation import Step, characteristic, collected, equation, rates
from fde.equations.reduce.exponentials import Term, add, antiderivative, multiply, neat, value
from fde.equations.system import System
from fde.formulas import AGE, TIME, names_in
from fde.pickling import Picklable
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.opening import OpeningSteps
from fde.populations.structure import ONE, ZERO, Compartment

_NAMED = ("births", "total", "natives", "migrants")
_FEW_STATES = 8  # with more, the equations keep their named quantities, or no line would fit on a page
_FEW_OPERATIONS = 12  # a longer known term gets a line of its own


class Reduction(OpeningSteps, Picklable):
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
        super().__init__(derived, params)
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
                plain = tuple(self._form.unscaled(str(name), formulas))
                alike[plain] = alike.get(plain, ZERO) + self._function("u", str(name))(AGE, TIME)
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

    @cached_property
    def steps(self) -> list[Step]:
        rest = [self._reduced(), self._start(), self._recovery()]
        middle = self._balance() if self._form.structure.flows else self._renewal()
        return [self._assumptions(), *middle, *rest, self._characteristic()]

    def _written(self, states: Iterable[sp.Symbol]) -> list[sp.Eq]:
        """The equations of some states. A long term that comes from migration gets a name and a line."""
        derived, lines = self._derived, []
        terms: list[sp.Eq] = []
        write = derived.closed if len(derived.core) <= _FEW_STATES else derived.shown
        names = [*derived.rates, *derived.formulas, *self._form.denominators]
        unknown = set(map(str, names))
        for x in states:
            right = collected(write(derived.rates[x]), names)
            known = sp.Add(*(term for term in sp.Add.make_args(right) if not names_in(term) & unknown))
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
        if derived.forcing.unbounded:
            text += (
                " Survival falls to zero at an age that has people, so a state divided by it is infinite."
                " A run therefore counts in the states only those born since the start."
            )
        if len(derived.passing) > _FEW_STATES:
            text += " So B(t - b) is then the initial density over the survival, at age b - t."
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
        derived, structure = self._derived, self._form.structure
        extra = [x for x in derived.rates if x not in derived.core]
        lines = [*(equation(x, self.definitions[x.name]) for x in extra), *self._written(extra)]
        names = _NAMED if len(derived.core) > _FEW_STATES else self.formulas
        lines += [equation(sp.Symbol(name), self.formulas[name]) for name in names if name != "B"]
        text = "The density follows from its laws along each cohort."
        if not structure.flows:
            text = "The states give back the population."
            lines += map(self._density, structure.compartments)
        return Step("Births, totals and density", text, lines)

    def _density(self, c: Compartment) -> sp.Eq:
        """The density as the survivors of births, of the initial members, and of migration."""
        derived, s = self._derived, self._s
        natives = self._form.structure.natives_of(c).name
        survival = self._function("S", self._label(natives if natives in derived.births else c.name))

        def since(lag: sp.Expr) -> sp.Expr:
            then = survival(AGE - lag) if lag != AGE else ONE
            return survival(AGE) / then * self._thinning(c.name, lag, AGE)

        born = sp.Function(derived.births[c.name].name)(TIME - AGE) if c.name in derived.births else ZERO
        first = derived.forcing.density(c.name).subs(AGE, AGE - TIME)
        density = sp.Piecewise((born * since(AGE), AGE <= TIME), (first * since(TIME), True))
        if c.migration != 0:
            arriving = c.migration.xreplace({AGE: AGE - s, TIME: TIME - s})
            density += sp.Integral(arriving * since(s), (s, 0, sp.Min(AGE, TIME)))
        return equation(self._function("u", c.name)(AGE, TIME), density)

    def _characteristic(self) -> Step:
        derived, grid, z = self._derived, self._form.grid, self._z
        if self._form.structure.varies_in_time():
            return Step("Characteristic equation", "There is none, because the rates change with time.")
        if not self._is_linear():
            has_window = any(map(derived.is_window, derived.core))
            note = "A state with an upper age adds a root that is not the population's." if has_window else ""
            return characteristic(self.system.equations, note, [x.name for x in derived.clocks.values()])
        lines = []
        for name in derived.births:
            terms = []
            for weight in (w for term, w in self._renewing if term.source == term.target == name):
                for (_, i), kernel in pieces_of(weight).items():
                    primitive = antiderivative(multiply(kernel, {Term(0, -z): ONE}))
                    ends = value(primitive, grid.edges[i + 1]) - value(primitive, grid.edges[i])
                    terms.append(sp.signsimp(neat(ends)))
            if terms:
                lines.append(equation(ONE, add(*terms)))
        text = f"Births can go as exp({z} t) where the kernel's transform is one. "
        text += "The reduced system may have other roots, which the initial data do not excite in the births."
        return Step("Characteristic equation", text if lines else "There are no births to renew.", lines)

    def __repr__(self) -> str:
        return str(self)
