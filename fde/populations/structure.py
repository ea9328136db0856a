"""What every population class describes: compartments structured by age, with flows and births between them.

The density u of a compartment obeys, along each cohort,

    Du = -(mortality + rates of the flows out) u + flows in + migration,      u(0, t) = births.

Rates are expressions in ``a``, ``t``, ``duration`` (the time since entering the compartment), parameters,
and totals: the symbol ``P_north`` now, and the function ``P_north(t - tau)`` earlier.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError, suggestion
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, bind, names_in, require_values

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
    ``part`` is its species or patch, or "singles" or "pairs". It and ``sex`` may be empty.
    """

    name: str
    mortality: sp.Expr = ZERO
    survival: sp.Expr = ONE
    max_age: sp.Expr = sp.oo
    initial: sp.Expr = ZERO
    migration: sp.Expr = ZERO
    past_births: sp.Expr = ZERO
    past_migration: sp.Expr = ZERO
    people: int = 1
    part: str = ""
    sex: str = ""
    migrant: bool = False

    @classmethod
    def of(cls, part: str, sex: str, migrant: bool, **rates: Any) -> "Compartment":
        """Natives or migrants, named in words, as in "north female migrants"."""
        name = _words(part, sex, "migrants" if migrant else "natives")
        return cls(name, part=part, sex=sex, migrant=migrant, **rates)

    def recast(self, **changes: Any) -> "Compartment":
        """The same natives or migrants with some fields changed, and the name that then suits them."""
        kept = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "name"}
        return self.of(**kept | changes)

    @property
    def kind(self) -> str:
        """What natives and their migrants have in common: "north female", or nothing for one plain sex."""
        return _words(self.part, self.sex)


def _words(*words: str) -> str:
    return " ".join(filter(None, words))


@dataclass(frozen=True)
class Flow:
    """Members of ``source`` pass to ``target`` at ``rate``, keeping their age; duration starts anew."""

    source: str
    target: str
    rate: sp.Expr

    @property
    def what(self) -> str:
        return f"the rate from {self.source} to {self.target}"


@dataclass(frozen=True)
class Birth:
    """Each member of ``source`` adds newborns to ``target`` at ``rate``."""

    source: str
    target: str
    rate: sp.Expr

    @property
    def what(self) -> str:
        return f"fertility of {self.source}"


@dataclass(frozen=True)
class Total:
    """The sum over compartments of the integral of weight times density.

    ``past`` is its value before the start, in t; without one it keeps its initial value.
    """

    weights: Mapping[str, sp.Expr]
    past: sp.Expr | None = None


class Feedback(NamedTuple):
    """The name of a total that acts on the rates, and the lag after which it does."""

    total: str
    lag: sp.Expr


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
        yield from ((birth.what, birth.rate) for birth in self.births)
        yield from ((flow.what, flow.rate) for flow in self.flows)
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

    def feedbacks(self) -> dict[sp.Expr, Feedback]:
        """Each term through which a total acts, as ``{P_y(t - 2): ("P_y", 2), P: ("P", 0)}``.

        A model without any, and without `mating`, is linear.
        """
        found = {}
        for expr in self.expressions():
            for term in expr.free_symbols | expr.atoms(AppliedUndef):
                if term.name in self.totals:
                    found[term] = Feedback(term.name, ZERO if term.is_Symbol else TIME - term.args[0])
        return dict(sorted(found.items(), key=lambda item: str(item[0])))

    @property
    def acting(self) -> list[str]:
        """The names of the totals that act on the rates."""
        return list(dict.fromkeys(feedback.total for feedback in self.feedbacks().values()))

    @property
    def has_durations(self) -> bool:
        return any(expr.has(DURATION) for expr in self._expressions)

    def natives_of(self, migrants: Compartment) -> Compartment:
        """The natives of the same part and sex."""
        return next(c for c in self.compartments if c.kind == migrants.kind and not c.migrant)

    def with_migrants(self) -> "Structure":
        """With migrants beside all natives. Those that are added start empty, and have the natives' rates."""
        twins: dict[str, str] = {}  # the migrants that are added, by their natives
        compartments = []
        for c in self.compartments:
            compartments.append(c)
            twin = c.recast(migrant=True, initial=ZERO, past_births=ZERO)
            if twin.name not in self.names:
                twins[c.name] = twin.name
                compartments.append(twin)
        births = [
            *self.births,
            *(replace(b, source=twins[b.source]) for b in self.births if b.source in twins),
        ]
        migrants = {c.name: c.recast(migrant=True).name for c in self.compartments if not c.migrant}
        totals = {
            name: replace(
                total,
                weights={migrants[c]: w for c, w in total.weights.items() if c in migrants}
                | {**total.weights},
            )
            for name, total in self.totals.items()
        }
        parts = {}
        for part, names in self.parts.items():
            members = {*names, *(twins[name] for name in names if name in twins)}
            parts[part] = tuple(c.name for c in compartments if c.name in members)
        return replace(
            self, compartments=tuple(compartments), births=tuple(births), totals=totals, parts=parts
        )

    def varies_in_time(self) -> list[str]:
        """Words for the rates and weights that depend on time itself. Migration is not among them."""
        now = {term: sp.Dummy() * (1 + lag) for term, (_, lag) in self.feedbacks().items()}
        weights = [
            (f"the total {name}", w) for name in self.acting for w in self.totals[name].weights.values()
        ]
        return [what for what, expr in [*self.rates(), *weights] if expr.xreplace(now).has(TIME)]

    def require_values(self) -> None:
        """Raise if a name has no value, so that the model cannot be solved."""
        unknown = sorted(self.unknowns())
        for name in unknown:
            if name.startswith("P_"):
                raise ModelError(
                    f"{name} is the total of no species or patch.{suggestion(name, self.totals)}"
                )
        require_values(unknown, ())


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
