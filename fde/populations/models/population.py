"""One population of one or two sexes: McClamroch's model, and Gurtin and MacCamy's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import sympy as sp

from fde.errors import ModelError
from fde.populations.models.arguments import SEXES, by_sex, plain_total, read, with_totals
from fde.populations.models.base import Model
from fde.populations.structure import ONE, ZERO, Birth, Compartment, Structure

if TYPE_CHECKING:
    from fde.populations.models.theorems import Compatibility, GrowthBound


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
        fertility: Any = 0,
        mortality: Any = None,
        initial: Any = None,
        migration: Any = None,
        max_age: Any = None,
        params: Mapping[str, float] | None = None,
        *,
        survival: Any = None,
        past_births: Any = None,
        past_migration: Any = None,
        initial_migrants: Any = None,
        sex_ratio: Any = None,
        totals: Mapping[str, Any] | None = None,
        past: Mapping[str, Any] | None = None,
    ) -> None:
        if mortality is not None and survival is not None:
            raise ModelError("give mortality or survival, not both")
        if initial is not None and past_births is not None:
            raise ModelError("give initial or past_births, not both")
        if initial_migrants is not None and past_migration is not None:
            raise ModelError("give initial_migrants or past_migration, not both")
        if sex_ratio is None:
            sexes, newborn = ("",), {"": ONE}
        else:
            ratio = read(sex_ratio, "sex_ratio", ("t",))
            sexes, newborn = SEXES, {"female": 1 / (1 + ratio), "male": ratio / (1 + ratio)}  # type: ignore[assignment]

        def each(value: Any, what: str, variables: str, absent: sp.Expr = ZERO, share: Any = None) -> Any:
            if value is None:
                return dict.fromkeys(sexes, absent)
            signed = "migra" in what
            if sex_ratio is None:
                if isinstance(value, Mapping):
                    raise ModelError(
                        f"{what} is given by sex: add sex_ratio for two sexes, or choose one sex"
                    )
                return {"": read(value, what, tuple(variables), signed=signed)}
            split = by_sex(value, what, tuple(variables), signed=signed)
            return (
                split
                if share is None or isinstance(value, Mapping)
                else {s: split[s] * share[s] for s in sexes}
            )

        half = dict.fromkeys(SEXES, sp.S.Half)
        life = {
            "mortality": each(mortality, "mortality", "at"),
            "survival": each(survival, "survival", "a", ONE),
            "max_age": each(max_age, "max_age", "", sp.oo),
        }
        natives = {
            "initial": each(initial, "initial", "a", share=half),
            "past_births": each(past_births, "past_births", "t", share=newborn),
        }
        migrants = {
            "initial": each(initial_migrants, "initial_migrants", "a", share=half),
            "migration": each(migration, "migration", "at", share=half),
            "past_migration": each(past_migration, "past_migration", "at", share=half),
        }
        groups = {"natives": natives}
        if any(expr != 0 for data in migrants.values() for expr in data.values()):
            groups["migrants"] = migrants
        parts = {sex: tuple(f"{sex} {group}".strip() for group in groups) for sex in sexes}
        compartments = tuple(
            Compartment(
                name, migrant=data is migrants, **{key: value[sex] for key, value in (life | data).items()}
            )
            for sex in sexes
            for name, data in zip(parts[sex], groups.values(), strict=True)
        )
        if isinstance(fertility, Mapping):
            raise ModelError("fertility is one rate, births of both sexes per woman; sex_ratio splits them")
        rate = read(fertility, "fertility")
        births = tuple(
            Birth(mother, parts[sex][0], rate * newborn[sex]) for mother in parts[sexes[0]] for sex in sexes
        )
        self._newborn = {parts[sex][0]: newborn[sex] for sex in sexes}
        parts.pop("", None)
        plain = {"P": plain_total(c.name for c in compartments)}
        plain |= {f"P_{sex}": plain_total(names) for sex, names in parts.items()}
        super().__init__(with_totals(Structure(compartments, births, (), plain, parts), totals, past), params)

    def compatibility(self, start: float = 0.0) -> "Compatibility":
        """Whether the initial density meets Gurtin and MacCamy's conditions (2.3) and (2.24).

        If not, the density has a jump, or a kink, along the cohort born at the start.
        """
        from fde.populations.models.theorems import compatibility

        return compatibility(self.structure.bound(self.params), start)

    def growth_bound(self, t_span: tuple[float, float] = (0.0, 100.0)) -> "GrowthBound":
        """Gurtin and MacCamy's bound (2.19) on the total and the births, from the extremes of the rates."""
        from fde.populations.models.theorems import growth_bound

        return growth_bound(self.structure.bound(self.params), t_span)
