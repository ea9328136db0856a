"""One population of one or two sexes: McClamroch's model, and Gurtin and MacCamy's."""

from collections.abc import Mapping

import sympy as sp

from fde.errors import ModelError
from fde.formulas import Params, Rate, Table
from fde.populations.models.arguments import (
    SEXES,
    RateBySex,
    by_sex,
    own_names,
    plain_total,
    read,
    with_totals,
)
from fde.populations.models.base import Model
from fde.populations.models.theorems import Compatibility, GrowthBound, compatibility, growth_bound
from fde.populations.structure import ONE, ZERO, Birth, Compartment, Structure


class Population(Model):
    r"""A population structured by age.

    .. math:: \partial_t u + \partial_a u = -\mu u + v, \qquad u(0, t) = \int \beta u \, da

    Each rate is a number, a formula, a sympy expression, a table or a callable, in age ``a``, time ``t``,
    the total ``P``, an earlier total ``P(t - tau)``, the names in ``totals``, and parameters.

    Parameters
    ----------
    fertility
        Births per head in unit time. With two sexes, births of both sexes per woman.
    mortality, survival
        The death rate, or else the share that survives to each age, which may jump.
    initial, initial_migrants
        The density by age at the start, of natives and of migrants.
    past_births, past_migration
        In place of ``initial``: births (in ``t``) and migration (in ``a`` and ``t``) before the start.
    migration
        Net arrivals per unit of age and time. Negative values are emigration.
    max_age
        The age that nobody passes.
    sex_ratio
        Male births per female birth. It makes two sexes, and any argument but ``fertility`` may be
        ``{"female": ..., "male": ...}``. Numbers of people given without a sex are half of each;
        ``past_births`` is split by the ratio.
    totals
        Weighted totals for the rates to use, as ``{"adults": "Heaviside(a - 2)"}``.
    past
        Totals before the start, as ``{"P": "1 + 0.1*t"}``. Otherwise they keep their initial values.
    params
        Values of the parameters. Those left out stay symbolic, for derivations.

    Examples
    --------
    >>> pop = Population(fertility=2, mortality=0.5, initial="exp(-a)")
    >>> round(pop.simulate((0, 1)).total(1), 4)
    4.4817
    """

    def __init__(
        self,
        fertility: Rate = 0,
        mortality: RateBySex | None = None,
        initial: RateBySex | None = None,
        migration: RateBySex | None = None,
        max_age: RateBySex | None = None,
        params: Params | None = None,
        *,
        survival: RateBySex | None = None,
        past_births: RateBySex | None = None,
        past_migration: RateBySex | None = None,
        initial_migrants: RateBySex | None = None,
        sex_ratio: Rate | None = None,
        totals: Mapping[str, Rate | Mapping[str, Rate]] | None = None,
        past: Mapping[str, Rate] | None = None,
    ) -> None:
        if mortality is not None and survival is not None:
            raise ModelError("give mortality or survival, not both")
        if initial is not None and past_births is not None:
            raise ModelError("give initial or past_births, not both")
        if initial_migrants is not None and past_migration is not None:
            raise ModelError("give initial_migrants or past_migration, not both")
        if isinstance(fertility, Mapping):
            raise ModelError("fertility is one rate, births of both sexes per woman; sex_ratio splits them")
        own = own_names(params, totals)
        sexes = _Sexes(sex_ratio, own)
        life = {
            "mortality": sexes.rates(mortality, "mortality", ("a", "t")),
            "survival": sexes.rates(1 if survival is None else survival, "survival", ("a",)),
            "max_age": sexes.rates(sp.oo if max_age is None else max_age, "max_age", ()),
        }
        natives = life | {
            "initial": sexes.people(initial, "initial", ("a",)),
            "past_births": sexes.people(past_births, "past_births", ("t",), shares=sexes.newborn),
        }
        arrivals = {
            "initial": sexes.people(initial_migrants, "initial_migrants", ("a",), signed=True),
            "migration": sexes.people(migration, "migration", ("a", "t"), signed=True),
            "past_migration": sexes.people(past_migration, "past_migration", ("a", "t"), signed=True),
        }
        origins = {False: natives}  # by whether they are migrants
        if any(expr != 0 for given in arrivals.values() for expr in given.values()):
            origins[True] = life | arrivals
        compartments = tuple(
            Compartment.of("", sex, migrant, **{field: given[sex] for field, given in fields.items()})
            for sex in sexes.newborn
            for migrant, fields in origins.items()
        )
        rate = read(fertility, "fertility", own=own)
        births = tuple(
            Birth(mother.name, child.name, rate * sexes.newborn[child.sex])
            for mother in compartments
            if mother.sex != "male"
            for child in compartments
            if not child.migrant
        )
        self._newborn = sexes.newborn
        parts = {sex: tuple(c.name for c in compartments if c.sex == sex) for sex in sexes.newborn if sex}
        plain = {"P": plain_total(c.name for c in compartments)}
        plain |= {f"P_{sex}": plain_total(names) for sex, names in parts.items()}
        super().__init__(
            with_totals(Structure(compartments, births, (), plain, parts), totals, past, own), params
        )

    def compatibility(self, start: float = 0.0) -> Compatibility:
        """Whether the initial density meets Gurtin and MacCamy's conditions (2.3) and (2.24).

        If not, the density has a jump, or a kink, along the cohort born at the start.
        """
        return compatibility(self.structure.bound(self.params), start)

    def growth_bound(self, t_span: tuple[float, float] = (0.0, 100.0)) -> GrowthBound:
        """Gurtin and MacCamy's bound (2.19) on the total and the births, from the extremes of the rates."""
        return growth_bound(self.structure.bound(self.params), t_span)


class _Sexes:
    """Reads arguments for two sexes, or for one whose name is empty. ``newborn`` has their shares."""

    def __init__(self, sex_ratio: Rate | None, own: frozenset[str]) -> None:
        self.newborn, self._own = {"": ONE}, own
        if sex_ratio is not None:
            ratio = read(sex_ratio, "sex_ratio", ("t",), own=own)
            self.newborn = {"female": 1 / (1 + ratio), "male": ratio / (1 + ratio)}

    def rates(
        self, value: RateBySex | None, what: str, variables: tuple[str, ...], signed: bool = False
    ) -> dict[str, sp.Expr]:
        """A formula for each sex. One that is given for both holds for each."""
        if value is None:
            return dict.fromkeys(self.newborn, ZERO)
        if len(self.newborn) > 1:
            return by_sex(value, what, variables, signed=signed, own=self._own)
        if isinstance(value, Mapping):
            raise ModelError(f"{what} is given by sex: add sex_ratio for two sexes, or choose one sex")
        return {"": read(value, what, variables, signed=signed, own=self._own)}

    def people(
        self,
        value: RateBySex | None,
        what: str,
        variables: tuple[str, ...],
        signed: bool = False,
        shares: Mapping[str, sp.Expr] | None = None,
    ) -> dict[str, sp.Expr]:
        """A number of people for each sex. One that is given for both is split: by ``shares``, or evenly."""
        if len(self.newborn) > 1 and isinstance(value, Table) and value.sex:
            raise ModelError(
                f"{what}: the table holds only {value.sex}s, but sex_ratio asks for two sexes; "
                "give {'female': ..., 'male': ...}"
            )
        each = self.rates(value, what, variables, signed)
        if len(each) == 1 or isinstance(value, Mapping):
            return each
        return {sex: each[sex] * (shares[sex] if shares else sp.S.Half) for sex in SEXES}
