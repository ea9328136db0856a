"""Singles who form pairs: the models of Hadeler and Skakauskas."""

from collections.abc import Mapping
from functools import partial

import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, PARTNER_AGE, Params, Rate
from fde.inputs import require_known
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
from fde.populations.structure import Birth, Compartment, Flow, Mating, Structure, Total

_MATINGS = ("same-age", "harmonic")


class Pairs(Model):
    """Single females, single males and the pairs that they form, from which all births come.

    A run has the parts ``"female"`` and ``"male"`` (singles of every age) and ``"pairs"``. A pair's
    rates may depend on ``t``, ``duration``, the female's age ``a`` and, with harmonic mating, the male's
    ``partner_age``. Rates may name the totals ``P`` (all people), ``P_female``, ``P_male`` and ``P_pairs``.

    Parameters
    ----------
    mating
        ``"same-age"``: the sexes are alike, and each mature single pairs at the rate ``pairing``
        (Skakauskas's 1.7). ``"harmonic"``: pairs form at ``pairing * x(a) * y(b) / (w1 * X + w2 * Y)``,
        where X and Y count the mature singles (1.3, and 1.6 when the sexes are alike).
    maturation
        The youngest age at which pairs form.
    pairing, divorce
        The rates at which pairs form and part.
    fertility
        Births of each sex per pair: one rate, or ``{"female": ..., "male": ...}``.
    mortality, paired_mortality, initial
        The death rates of singles and of the paired (by default the same), and the singles' density at
        the start. Each is one formula or a dict by sex, in which ``a`` is one's own age.
    initial_pairs
        The pairs' density at the start: by ``a``, by ``partner_age`` too with harmonic mating, and by
        ``duration`` if it names it. Without ``duration`` they have just formed.
    weights
        w1 and w2, which may depend on ``t``, one's own age ``a`` and ``partner_age``. Hadeler's are (1, 1).
    totals, past, params
        As for `Population`.
    """

    def __init__(
        self,
        mating: str = "harmonic",
        maturation: float | str | sp.Expr = 0,
        pairing: Rate = 0,
        divorce: Rate = 0,
        fertility: RateBySex = 0,
        mortality: RateBySex = 0,
        paired_mortality: RateBySex | None = None,
        initial: RateBySex = 0,
        initial_pairs: Rate = 0,
        weights: tuple[Rate, Rate] = (0.5, 0.5),
        params: Params | None = None,
        *,
        totals: Mapping[str, Rate | Mapping[str, Rate]] | None = None,
        past: Mapping[str, Rate] | None = None,
    ) -> None:
        require_known([mating], _MATINGS, "unknown mating")
        if not isinstance(weights, tuple | list) or len(weights) != 2:
            raise ModelError(f"weights must be two, the females' and the males', not {weights!r}")
        self.mating, own = mating, own_names(params, totals)
        one, each_sex = partial(read, own=own), partial(by_sex, own=own)
        ages = ("a", "partner_age") if mating == "harmonic" else ("a",)
        of_pairs = (*ages, "t", "duration")
        single = each_sex(mortality, "mortality")
        paired = (
            single if paired_mortality is None else each_sex(paired_mortality, "paired_mortality", of_pairs)
        )
        sexed = {
            "fertility": each_sex(fertility, "fertility", of_pairs),
            "mortality": single,
            "paired_mortality": paired,
            "initial": each_sex(initial, "initial", ("a",)),
        }
        law = Mating(
            one(maturation, "maturation", ()),
            one(pairing, "pairing", (*ages, "t")),
            one(weights[0], "weights[0]", (*ages, "t")),
            _his(one(weights[1], "weights[1]", (*ages, "t"))),
            one(divorce, "divorce", of_pairs),
            paired["female"],
            _his(paired["male"]),
        )
        if law.female_weight == law.male_weight == 0:
            raise ModelError("weights cannot both be zero")
        couples = one(initial_pairs, "initial_pairs", (*ages, "duration"))
        structure = (_harmonic if mating == "harmonic" else _same_age)(law, sexed, couples)
        super().__init__(with_totals(structure, totals, past, own), params)


def _his(expr: sp.Expr) -> sp.Expr:
    """A male's rate, written in his own age, as a rate of the pair."""
    return expr.xreplace({AGE: PARTNER_AGE, PARTNER_AGE: AGE})


def _same_age(law: Mating, sexed: Mapping[str, Mapping[str, sp.Expr]], couples: sp.Expr) -> Structure:
    """The sexes are alike, so the females' line stands for both, and the model is linear."""
    for what, rates in sexed.items():
        if rates["female"] != rates["male"] and not (rates["female"] - rates["male"]).is_zero:
            raise ModelError(f"same-age mating needs one {what} for both sexes; use mating='harmonic'")
    her = {what: rates["female"] for what, rates in sexed.items()}
    compartments = (
        Compartment("singles", her["mortality"], initial=her["initial"], people=2, part="singles"),
        Compartment("pairs", her["paired_mortality"], initial=couples, people=2, part="pairs"),
    )
    pairing = sp.Piecewise((0, law.maturation > AGE), (law.rate, True)) if law.maturation != 0 else law.rate
    flows = (
        Flow("singles", "pairs", pairing),
        Flow("pairs", "singles", law.divorce + her["paired_mortality"]),
    )
    parts = {"female": ("singles",), "male": ("singles",), "pairs": ("pairs",)}
    births = (Birth("pairs", "singles", her["fertility"]),)
    return Structure(compartments, births, flows, _totals(compartments, parts), parts)


def _harmonic(law: Mating, sexed: Mapping[str, Mapping[str, sp.Expr]], couples: sp.Expr) -> Structure:
    if couples != 0 and not couples.has(PARTNER_AGE):
        raise ModelError("with harmonic mating initial_pairs is a density by both ages, a and partner_age")
    compartments = (
        *(Compartment(sex, sexed["mortality"][sex], initial=sexed["initial"][sex], sex=sex) for sex in SEXES),
        Compartment(
            "pairs", law.female_mortality + law.male_mortality, initial=couples, people=2, part="pairs"
        ),
    )
    parts = {c.name: (c.name,) for c in compartments}
    births = tuple(Birth("pairs", sex, sexed["fertility"][sex]) for sex in SEXES)
    return Structure(compartments, births, (), _totals(compartments, parts), parts, law)


def _totals(compartments: tuple[Compartment, ...], parts: Mapping[str, tuple[str, ...]]) -> dict[str, Total]:
    everyone = Total({c.name: sp.Integer(c.people) for c in compartments})
    return {"P": everyone} | {f"P_{part}": plain_total(names) for part, names in parts.items()}
