"""What every population class describes: compartments structured by age, with flows and births between them.

The density u of a compartment obeys, along each cohort,

    Du = -(mortality + rates of the flows out) u + flows in + migration,      u(0, t) = births.

Rates are expressions in ``a``, ``t``, ``duration`` (the time since entering the compartment), parameters,
and totals: the symbol ``P_north`` now, and the function ``P_north(t - tau)`` earlier.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError, suggestion
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, bind, names_in

ZERO, ONE = sp.S.Zero, sp.S.One
VARIABLES = frozenset(symbol.name for symbol in (AGE, TIME, DURATION, PARTNER_AGE))


@dataclass(frozen=True)
class Compartment:
    """One kind of individual, or of pair.

    Survival to age a is ``survival * exp(-integral of mortality)``, and zero from ``max_age`` on.
    ``survival`` is a function of age alone, and may jump. ``initial`` is the density at the start, by age
    (and by duration if it names it; otherwise those present have duration zero). ``past_births`` (in t) and
    ``past_migration`` (in a and t) add to it the survivors of the times before the start.
    ``people`` is how many individuals one member stands for in the whole population.
    """

    name: str
    mortality: sp.Expr = ZERO
    survival: sp.Expr = ONE
    max_age: sp.Expr = sp.oo
    initial: sp.Expr = ZERO
    migration: sp.Expr = ZERO
    past_births: sp.Expr = ZERO
    past_migration: sp.Expr = ZERO
    migrant: bool = False
    people: int = 1

    @property
    def kind(self) -> str:
        """What natives and their migrants have in common: "north female", or nothing for one plain sex."""
        return self.name.removesuffix("migrants" if self.migrant else "natives").strip()


@dataclass(frozen=True)
class Flow:
    """Members of ``source`` pass to ``target`` at ``rate``, keeping their age; duration starts anew."""

    source: str
    target: str
    rate: sp.Expr


@dataclass(frozen=True)
class Birth:
    """Each member of ``source`` adds newborns to ``target`` at ``rate``."""

    source: str
    target: str
    rate: sp.Expr


@dataclass(frozen=True)
class Total:
    """The sum over compartments of the integral of weight times density.

    ``past`` is its value before the start, in t; without one it keeps its initial value.
    """

    weights: Mapping[str, sp.Expr]
    past: sp.Expr | None = None


@dataclass(frozen=True)
class Mating:
    """Harmonic mating between the compartments "female" and "male", which forms "pairs".

    Singles older than ``maturation`` form ``rate * x(a) * y(partner_age) / (X + Y)`` pairs, where X and Y
    integrate the mature singles times their weights. In every field ``a`` is the female's age and
    ``partner_age`` the male's. A pair ends by divorce, or by a death that returns the other to the singles.
    The pairs' own `Compartment.mortality` is the sum of the two deaths. `Structure.flows` is empty.
    """

    maturation: sp.Expr
    rate: sp.Expr
    female_weight: sp.Expr
    male_weight: sp.Expr
    divorce: sp.Expr
    female_mortality: sp.Expr
    male_mortality: sp.Expr


@dataclass(frozen=True, eq=False)
class Structure:
    """A whole model. ``parts`` gives the compartments of each sex, species or patch (none for one sex)."""

    compartments: tuple[Compartment, ...]
    births: tuple[Birth, ...]
    flows: tuple[Flow, ...] = ()
    totals: Mapping[str, Total] = field(default_factory=dict)
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    mating: Mating | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(compartment.name for compartment in self.compartments)

    def __getitem__(self, name: str) -> Compartment:
        return self.compartments[self.names.index(name)]

    def rates(self) -> Iterator[tuple[str, sp.Expr]]:
        """Each per-head rate, with words that name it to a user."""
        for c in self.compartments:
            yield f"mortality of {c.name}", c.mortality
        for birth in self.births:
            yield f"fertility of {birth.source}", birth.rate
        for flow in self.flows:
            yield f"the rate from {flow.source} to {flow.target}", flow.rate
        if self.mating:
            yield "pairing", self.mating.rate
            yield "divorce", self.mating.divorce
            yield "paired_mortality of females", self.mating.female_mortality
            yield "paired_mortality of males", self.mating.male_mortality
            yield "the females' weight", self.mating.female_weight
            yield "the males' weight", self.mating.male_weight

    def expressions(self) -> list[sp.Expr]:
        """Every distinct expression in the model."""
        return list(self._expressions)

    @cached_property
    def _expressions(self) -> dict[sp.Expr, sp.Expr]:
        found: dict[sp.Expr, sp.Expr] = {}
        self.mapped(lambda expr: found.setdefault(expr, expr))
        return found

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Structure":
        """The same structure with ``change`` applied to every expression."""
        return _mapped(self, change)

    def bound(self, params: Mapping[str, float]) -> "Structure":
        """The structure with values put in for parameters."""
        return self.mapped(lambda expr: bind(expr, params)) if params else self

    def unknowns(self) -> set[str]:
        """The names of the parameters and unspecified functions that it still holds."""
        return names_in(*self.expressions()) - VARIABLES - set(self.totals)

    def feedbacks(self) -> dict[sp.Expr, tuple[str, sp.Expr]]:
        """Each term through which a total acts, as ``{P_y(t - 2): ("P_y", 2), P: ("P", 0)}``.

        A model without any, and without `mating`, is linear.
        """
        found = {}
        for expr in self.expressions():
            for term in expr.free_symbols | expr.atoms(AppliedUndef):
                if term.name in self.totals:
                    found[term] = (term.name, ZERO if term.is_Symbol else TIME - term.args[0])
        return dict(sorted(found.items(), key=lambda item: str(item[0])))

    def varies_in_time(self) -> list[str]:
        """Words for the rates and weights that depend on time itself. Migration is not among them."""
        feedbacks = self.feedbacks()
        now = {term: sp.Dummy() * (1 + lag) for term, (_, lag) in feedbacks.items()}
        acting = dict.fromkeys(name for name, _ in feedbacks.values())
        weights = [(f"the total {name}", w) for name in acting for w in self.totals[name].weights.values()]
        return [what for what, expr in [*self.rates(), *weights] if expr.xreplace(now).has(TIME)]

    def require_values(self) -> None:
        """Raise if a name has no value, so that the model cannot be solved."""
        unknown = sorted(self.unknowns())
        for name in unknown:
            if name.startswith("P_"):
                raise ModelError(
                    f"{name} is the total of no species or patch.{suggestion(name, self.totals)}"
                )
        if unknown:
            shown = ", ".join(map(repr, unknown))
            raise ModelError(
                f"unknown name {shown}: give a missing parameter in params, or correct the spelling"
            )


def _mapped(item: Any, change: Callable[[sp.Expr], sp.Expr]) -> Any:
    if isinstance(item, sp.Expr):
        return change(item)
    if isinstance(item, tuple):
        return tuple(_mapped(x, change) for x in item)
    if isinstance(item, Mapping):
        return {key: _mapped(x, change) for key, x in item.items()}
    if isinstance(item, Structure | Compartment | Flow | Birth | Total | Mating):
        return replace(item, **{f.name: _mapped(getattr(item, f.name), change) for f in fields(item)})
    return item
