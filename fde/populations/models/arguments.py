"""Reading the arguments that several population classes share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from fde.errors import ModelError, suggestion
from fde.formulas import AGE, TIME, formula, names_in
from fde.populations.checks import check_lag
from fde.populations.structure import ONE, VARIABLES, Structure, Total

SEXES = ("female", "male")


def read(value: Any, what: str, variables: Collection[str] = ("a", "t"), *, signed: bool = False) -> sp.Expr:
    """A formula that may name only some of age, time, duration and the partner's age."""
    expr = formula(value, what, default=AGE if "a" in variables else TIME)
    for name in sorted(names_in(expr) & VARIABLES - set(variables)):
        allowed = f"it may depend on {', '.join(variables)}" if variables else "it must be a constant"
        raise ModelError(f"{what} cannot depend on {name!r}; {allowed}")
    if expr.is_number and not signed and expr < 0:
        raise ModelError(f"{what} is negative ({float(expr):g}); it must be zero or more")
    if expr.is_infinite and variables:
        raise ModelError(f"{what} is infinite; give a finite number")
    return expr


def by_sex(
    value: Any, what: str, variables: Collection[str] = ("a", "t"), **options: bool
) -> dict[str, sp.Expr]:
    """One formula for both sexes, or a dict with one for each."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(SEXES, read(value, what, variables, **options))
    for key in value:
        if key not in SEXES:
            raise ModelError(f"{what}: unknown sex {key!r}.{suggestion(key, SEXES)}")
    if len(value) < 2:
        raise ModelError(f"{what} needs both 'female' and 'male'")
    return {sex: read(value[sex], f"{what}[{sex!r}]", variables, **options) for sex in SEXES}


def mapping(value: Any, what: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ModelError(f"{what} must be a dict, not {type(value).__name__}")
    return value or {}


def plain_total(compartments: Iterable[str]) -> Total:
    return Total(dict.fromkeys(compartments, ONE))


def with_totals(
    structure: Structure, totals: Any, past: Any, variables: Sequence[str] = ("a", "t")
) -> Structure:
    """Add the user's weighted totals, and the pasts given for any totals."""
    known = dict(structure.totals)
    for name, weight in mapping(totals, "totals").items():
        what = f"totals[{name!r}]"
        if not str(name).isidentifier() or name in known or name in VARIABLES:
            raise ModelError(f"{what}: choose a name that formulas can use and that means nothing yet")
        if isinstance(weight, Mapping):
            for part in weight.keys() - structure.parts.keys():
                raise ModelError(f"{what}: unknown part {part!r}.{suggestion(part, structure.parts)}")
            weights: dict[str, sp.Expr] = {}
            for part, value in weight.items():
                for c in structure.parts[part]:
                    weights[c] = weights.get(c, 0) + read(value, what, variables, signed=True)
        else:
            each = read(weight, what, variables, signed=True)
            weights = {c.name: c.people * each for c in structure.compartments}
        known[name] = Total(weights)
    for name, value in mapping(past, "past").items():
        key = name if name in known else f"P_{name}"
        if key not in known:
            raise ModelError(f"past: there is no total {name!r}.{suggestion(name, known)}")
        known[key] = replace(known[key], past=read(value, f"past[{name!r}]", ("t",)))
    structure = replace(structure, totals=known)
    _check_totals(structure)
    return structure


def _check_totals(structure: Structure) -> None:
    given = [
        x
        for total in structure.totals.values()
        for x in (*total.weights.values(), total.past)
        if x is not None
    ]
    for c in structure.compartments:
        given += [c.initial, c.survival, c.max_age, c.past_births, c.past_migration]
    for name in sorted(names_in(*set(given)) & set(structure.totals)):
        raise ModelError(
            f"the total {name} can stand in rates and migration, not in initial data, survival or weights"
        )
    for term, (name, lag) in structure.feedbacks().items():
        if len(term.args) > 1:
            raise ModelError(f"{term}: a total takes one time, as in {name}(t - tau)")
        check_lag(term, lag)
