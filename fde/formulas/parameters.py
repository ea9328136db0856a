"""The one way in which every class of model gives meanings to the names in its formulas."""

import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde import inputs
from fde.errors import ModelError, suggestion
from fde.formulas.callables.opaque import Opaque
from fde.formulas.convert import Rate, formula, names_in, renamed
from fde.formulas.external import External
from fde.formulas.functions import BY_NAME
from fde.formulas.parser import CONSTANTS, normalize, parse
from fde.formulas.slips import hint_for_names
from fde.formulas.symbols import AGE, TIME
from fde.formulas.table import Table

Params = Mapping[Any, Rate]
"""Values by name, or by sympy symbol: numbers, formulas, tables or functions."""


class Parameters:
    """The user's ``params``.

    Parameters
    ----------
    given
        A dict or a pandas Series.
    states
        The names that have a past: an equation's unknowns, or a population's totals.
    default
        The argument of a function that does not name its own.

    Attributes
    ----------
    numbers
        The values that are numbers. They stay symbols until a run, so new ones compile nothing.
    definitions
        The formulas, tables and functions. `expand` writes them into an expression.
    hiding
        The user's names that win over built-in ones, for `formula` to take as its ``states``.
    """

    def __init__(self, given: Params | None, states: Collection[str] = (), default: sp.Symbol = TIME) -> None:
        given = {str(name): value for name, value in inputs.mapping(given, "params").items()}
        self.states, self.default = tuple(states), default
        self.numbers: dict[str, float] = {}
        self.definitions: dict[str, Any] = {}
        # A number hides only a constant: gamma = 0.1 leaves gamma(2.5) Euler's function.
        own = [name for name, value in given.items() if name in CONSTANTS or not isinstance(value, Real)]
        self.hiding = frozenset([*states, *own])
        for name, value in given.items():
            if name == TIME.name or name in self.states:
                raise ModelError(f"params: {name!r} already means the time or a state; choose another name")
            if isinstance(value, str | sp.Expr):
                value = formula(value, f"params[{name!r}]", states=self.hiding)
            if names_in(value) if isinstance(value, sp.Expr) else callable(value):
                self.definitions[name] = value
            else:
                self.numbers[name] = _number(value, name)
        self._order = self._users_first() if self.definitions else []

    def _users_first(self) -> list[str]:
        """The defined names, each before those that its own definition uses."""
        uses = {
            name: sorted(names_in(value) & self.definitions.keys() - {name})
            if isinstance(value, sp.Expr)
            else []
            for name, value in self.definitions.items()
        }
        try:
            return list(TopologicalSorter(uses).static_order())[::-1]
        except CycleError as error:
            raise ModelError(f"params: {' and '.join(error.args[1][1:])} are defined by each other") from None

    def updated(self, changes: Params | None) -> "Parameters":
        """With some values replaced or added."""
        changed = {str(name): value for name, value in inputs.mapping(changes, "params").items()}
        if not changed:
            return self
        return Parameters(self.definitions | self.numbers | changed, self.states, self.default)

    def reads_like(self, other: "Parameters") -> bool:
        """Whether the two differ in their numbers alone, so that every formula reads the same with either."""
        same = all(other.definitions.get(name) == value for name, value in self.definitions.items())
        constants = (self.hiding ^ other.hiding) & CONSTANTS.keys()
        respelled = any(not name.isascii() for name in self.numbers.keys() ^ other.numbers.keys())
        return same and len(self.definitions) == len(other.definitions) and not constants and not respelled

    def check_changes(
        self, changes: Params | None, used: Collection[str], exprs: Collection[sp.Expr] = ()
    ) -> None:
        """Raise if a change is to a name that is not a parameter, not ``used``, and in no formula."""
        known = {*self.numbers, *self.definitions, *used}
        names = [str(name) for name in inputs.mapping(changes, "params")]
        if known.issuperset(names):
            return
        changed = self.updated(changes)
        known |= names_in(*exprs, *(x for x in changed.definitions.values() if isinstance(x, sp.Expr)))
        known |= changed.definitions.keys() & BY_NAME.keys()
        known |= {name for name, value in CONSTANTS.items() if any(expr.has(value) for expr in exprs)}
        known -= {*self.states, TIME.name, self.default.name}
        folded = set(map(_fold, known))
        strange = [name for name in names if _fold(name) not in folded]
        inputs.require_known(strange, sorted(known), "params: the model has no parameter")

    def expand(self, expr: sp.Expr) -> sp.Expr:
        """``expr`` with each defined name replaced by its meaning, and ``name(x)`` by its value at x."""
        expr = self._respelled(expr)
        for name in self._order:
            if name in names_in(expr):
                expr = self._with_meaning(expr, name)
        return expr

    def _respelled(self, expr: sp.Expr) -> sp.Expr:
        """With each name spelled as its parameter or state is, where only a look-alike such as µ differs."""
        own = {
            _fold(name): name
            for name in [*self.numbers, *self.definitions, *self.states]
            if not name.isascii()
        }
        if not own:
            return expr
        return renamed(expr, {name: own[_fold(name)] for name in names_in(expr) if _fold(name) in own})

    @property
    def rewrites(self) -> bool:
        """Whether `expand` may change a formula."""
        return bool(self.definitions) or not all(map(str.isascii, self.numbers))

    def _with_meaning(self, expr: sp.Expr, name: str) -> sp.Expr:
        if expr.has(sp.Symbol(name)):
            expr = expr.subs(
                sp.Symbol(name), self._respelled(formula(self.definitions[name], name, default=self.default))
            )
        calls = sp.Function(name)
        return normalize(
            expr.replace(lambda node: node.func == calls, lambda call: self._at(name, *call.args))
        )

    def _at(self, name: str, *arguments: sp.Expr) -> sp.Expr:
        value = self.definitions[name]
        if isinstance(value, sp.Expr):
            return self._formula_at(name, *arguments)
        if len(arguments) != 1:
            names = [argument.name if argument in (TIME, AGE) else "x" for argument in arguments]
            return External.of(Opaque(value, names, name), name, *arguments)
        if isinstance(value, Table):
            return formula(value, name).subs(AGE if value.varies[0] else TIME, arguments[0])
        if hasattr(value, "breaks"):  # it takes arrays, and knows where it is not smooth
            return External.of(value, name, *arguments)
        return formula(lambda t: value(t), name).subs(TIME, arguments[0])

    def _formula_at(self, name: str, argument: sp.Expr, *more: sp.Expr) -> sp.Expr:
        """A named formula at an earlier time or, if the argument is no time, as a function of that."""
        definition = self.expand(self.definitions[name])
        states = sorted((x for x in definition.free_symbols if x.name in self.states), key=str)
        bare = argument.xreplace({past: sp.Symbol(past.name) for past in argument.atoms(AppliedUndef)})
        if bare.has(TIME) or not names_in(bare) & {*self.states, self.default.name}:
            variables = [TIME if definition.has(TIME) or states else self.default]
        elif definition.has(self.default):
            variables = [self.default]
        else:
            variables = states or [TIME]
        if more or len(variables) > 1:
            raise ModelError(
                f"{name} is a formula, so {name}(...) takes one time, as in {name}(t - 1); "
                "for other arguments give a Python function"
            )
        if variables == [TIME]:
            definition = definition.xreplace({x: sp.Function(x.name)(TIME) for x in states})
        # The argument may hold the variable of an integral in the definition, which is another variable.
        clashes = {
            x for inner in definition.atoms(sp.Integral) for x in inner.variables
        } & argument.free_symbols
        return definition.xreplace({x: sp.Dummy(x.name) for x in clashes}).subs(variables[0], argument)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _number(value: Any, name: str) -> float:
    try:
        number = float(parse(value, f"params[{name!r}]") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ModelError(f"params[{name!r}] must be a number, not {value!r}") from None
    if math.isnan(number):
        raise ModelError(f"params[{name!r}] is NaN")
    return number


def check_params(params: Mapping[Any, Any] | None, known: Collection[str] | None = None) -> dict[str, float]:
    """Floats by name, where only numbers will do. With ``known``, any other name is an error."""
    given = {str(name): value for name, value in inputs.mapping(params, "params").items()}
    if known is not None:
        inputs.require_known(given, sorted(known), "params: the model has no parameter")
    return {name: _number(value, name) for name, value in given.items()}


def require_values(needed: Iterable[str], valued: Collection[str], others: Iterable[str] = ()) -> None:
    """Raise if a name that is ``needed`` has no value. It may be a slip for another, or ``others``."""
    missing = sorted(set(needed) - set(valued))
    if missing:
        slip = hint_for_names(missing)
        hint = f" {slip}" if slip else suggestion(missing[0], [*others, *valued])
        raise ModelError(
            f"unknown name {', '.join(map(repr, missing))}: give the missing parameter in params, "
            f"or correct the spelling.{hint}"
        )
