"""Species that act on each other through their totals: Gopalsamy's model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from fde.errors import ModelError, suggestion
from fde.formulas import AGE, Parameters, Params, Rate, renamed
from fde.formulas.functions import BY_NAME
from fde.populations.models.arguments import own_names, with_totals
from fde.populations.models.base import Model
from fde.populations.models.population import Population
from fde.populations.structure import Birth, Compartment, Structure


class Community(Model):
    """Any number of species, each a `Population` whose rates may name the others' totals.

    In the rates of the species ``x``, ``P`` and ``P_x`` are its own total, and ``P_y(t - tau)`` is that of
    ``y`` at an earlier time. A weighted total ``W`` of ``x`` is ``W_x`` to the others.

    Parameters
    ----------
    species
        The populations by name.
    params
        Values for parameters. A species' own come first; if two differ, they become ``name_species``.
    totals
        Weighted totals over all species, each one weight or ``{species: weight}``.
    past
        Totals before the start, as ``{"y": "1 + sin(t)"}``. Otherwise they keep their initial values.
    """

    def __init__(
        self,
        species: Mapping[str, Population],
        params: Params | None = None,
        *,
        totals: Mapping[str, Rate | Mapping[str, Rate]] | None = None,
        past: Mapping[str, Rate] | None = None,
    ) -> None:
        structure, values = side_by_side(species, params, "species")
        super().__init__(with_totals(structure, totals, past, own_names(values, totals)), values)
        check_parts_named(self, "species")


def side_by_side(
    members: Mapping[str, Population], params: Params | None, kind: str
) -> tuple[Structure, dict[str, Any]]:
    """Join populations into one structure, with each one's names made its own."""
    if not isinstance(members, Mapping) or not members:
        raise ModelError(f"give each {kind} in a dict, as {{'name': Population(...)}}")
    for name, member in members.items():
        if not isinstance(name, str) or not name or not isinstance(member, Population):
            raise ModelError(f"the {kind} {name!r} needs a name that is text, and a Population")
    shared = Parameters(params, default=AGE)
    values = shared.definitions | shared.numbers
    for name, member in members.items():
        builtins = {word for word in shared.hiding if _uses_builtin(member.structure, word)}
        if builtins:
            raise ModelError(
                f"params: the {kind} {name!r} has already read {min(builtins)!r} as a built-in; "
                "give it in that population's own params, or choose another name"
            )
    seen: dict[str, set[Any]] = {key: {shared.numbers.get(key)} for key in values}
    for member in members.values():
        for key, value in member.params.items():
            seen.setdefault(key, set()).add(value)
    compartments: list[Compartment] = []
    births: list[Birth] = []
    totals, parts = {}, {}
    for name, member in members.items():
        local = {key: f"{key}_{name}" for key in member.params if len(seen[key]) > 1}
        local |= {key: f"{key}_{name}" for key in member.structure.totals}
        values |= {local.get(key, key): value for key, value in member.params.items()}
        own = member.structure.mapped(partial(renamed, names=local))
        placed = {c.name: c.recast(part=name) for c in own.compartments}
        compartments += placed.values()
        births += [Birth(placed[b.source].name, placed[b.target].name, b.rate) for b in own.births]
        for key, total in own.totals.items():
            totals[local[key]] = replace(total, weights={placed[c].name: w for c, w in total.weights.items()})
        parts[name] = tuple(c.name for c in placed.values())
    return Structure(tuple(compartments), tuple(births), (), totals, parts), values


def _uses_builtin(structure: Structure, word: str) -> bool:
    meaning = BY_NAME[word].symbolic if word in BY_NAME else sp.pi if word == "pi" else None
    return isinstance(meaning, type | sp.Basic) and any(expr.has(meaning) for expr in structure.expressions())


def check_parts_named(model: Model, kind: str) -> None:
    for name in sorted(model.structure.unknowns() - set(model.params)):
        if name.startswith("P_"):
            hint = suggestion(name[2:], model.structure.parts)
            raise ModelError(f"a rate uses {name}, but there is no {kind} {name[2:]!r}.{hint}")
