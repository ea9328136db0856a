"""Reading the arguments that several population classes share."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import sympy as sp

from fde.errors import ModelError, suggestion
from fde.formulas import AGE, TIME, Parameters, Params, Rate, Table, formula, names_in
from fde.inputs import mapping, require_known
from fde.populations.checks import check_lag
from fde.populations.structure import ONE, VARIABLES, Structure, Total

SEXES = ("female", "male")

RateBySex: TypeAlias = Rate | Mapping[str, Rate]
"""One function for both sexes, or ``{"female": ..., "male": ...}``."""


def own_names(params: Params | None, totals: Any) -> frozenset[str]:
    """The user's names that win over built-in ones."""
    return Parameters(params, default=AGE).hiding | set(map(str, mapping(totals, "totals")))


def read(
    value: Any,
    what: str,
    variables: Collection[str] = ("a", "t"),
    *,
    signed: bool = False,
    own: Collection[str] = (),
) -> sp.Expr:
    """A formula that may name only some of age, time, duration and the partner's age."""
    expr = formula(value, what, states=own, default=AGE if "a" in variables else TIME)
    if misplaced := names_in(expr) & VARIABLES - set(variables):
        allowed = f"it may depend on {', '.join(variables)}" if variables else "it must be a constant"
        raise ModelError(f"{what} cannot depend on {min(misplaced)!r}; {allowed}")
    if expr.is_number and not signed and expr < 0:
        raise ModelError(f"{what} is negative ({float(expr):g}); it must be zero or more")
    if expr.is_infinite and variables:
        raise ModelError(f"{what} is infinite; give a finite number")
    return expr


def by_sex(
    value: Any,
    what: str,
    variables: Collection[str] = ("a", "t"),
    *,
    signed: bool = False,
    own: Collection[str] = (),
) -> dict[str, sp.Expr]:
    """One formula for both sexes, or a dict with one for each."""
    for sex in SEXES:
        given = value.get(sex) if isinstance(value, Mapping) else value
        if isinstance(given, Table) and given.sex not in (None, sex):
            warnings.warn(f"{what}: a table of {given.sex}s alone serves for the {sex}s", stacklevel=4)
    if not isinstance(value, Mapping):
        return dict.fromkeys(SEXES, read(value, what, variables, signed=signed, own=own))
    require_known(value, SEXES, f"{what}: unknown sex")
    if len(value) < 2:
        raise ModelError(f"{what} needs both 'female' and 'male'")
    return {sex: read(value[sex], f"{what}[{sex!r}]", variables, signed=signed, own=own) for sex in SEXES}


def plain_total(compartments: Iterable[str]) -> Total:
    return Total(dict.fromkeys(compartments, ONE))


def with_totals(structure: Structure, totals: Any, past: Any, own: Collection[str]) -> Structure:
    """Add the user's weighted totals, and the pasts given for any totals."""
    known = dict(structure.totals)
    for name, weight in mapping(totals, "totals").items():
        what = f"totals[{name!r}]"
        if not str(name).isidentifier() or name in known or name in VARIABLES:
            raise ModelError(f"{what}: choose a name that formulas can use and that means nothing yet")
        if isinstance(weight, Mapping):
            require_known(weight, structure.parts, f"{what}: unknown part")
            weights: dict[str, sp.Expr] = {}
            for part, value in weight.items():
                for c in structure.parts[part]:
                    weights[c] = weights.get(c, 0) + read(value, what, signed=True, own=own)
        else:
            each = read(weight, what, signed=True, own=own)
            weights = {c.name: c.people * each for c in structure.compartments}
        known[name] = Total(weights)
    for name, value in mapping(past, "past").items():
        key = name if name in known else f"P_{name}"
        if key not in known:
            raise ModelError(f"past: there is no total {name!r}.{suggestion(name, known)}")
        known[key] = replace(known[key], past=read(value, f"past[{name!r}]", ("t",), own=own))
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
    if misplaced := names_in(*set(given)) & set(structure.totals):
        raise ModelError(
            f"the total {min(misplaced)} can stand in rates and migration, "
            "not in initial data, survival or weights"
        )
    for term, (name, lag) in structure.feedbacks().items():
        if len(term.args) > 1:
            raise ModelError(f"{term}: a total takes one time, as in {name}(t - tau)")
        check_lag(term, lag)
