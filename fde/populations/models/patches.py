"""Places between which people move: Arino and Smith's model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from fde.errors import ModelError, suggestion
from fde.populations.models.arguments import mapping, read, with_totals
from fde.populations.models.base import Model
from fde.populations.models.community import check_parts_named, renamed, side_by_side
from fde.populations.models.population import Population
from fde.populations.structure import ONE, ZERO, Birth, Compartment, Flow, Structure

_WITH_DURATION = ("a", "t", "duration")


class Patches(Model):
    """Populations in several places, with moves between them.

    Whoever moves is a migrant from then on, even back home; migrants' children are natives. Rates may name
    every patch's total (``P_north``), and the migrants' rates also ``duration``, the time since arriving.

    Parameters
    ----------
    patches
        The populations by name: all of one sex, or all of two.
    moves
        ``{(origin, destination): rate}``, per head. In it ``P`` is the origin's total.
    migrant_moves, migrant_fertility, migrant_mortality
        The migrants' own rates, by pair of patches or by patch. One left out equals the natives'.
    initial_migrants
        By patch, a density of migrants by age and duration. Those given by age alone have just arrived.
    totals
        Weighted totals such as a fishing effort, each one weight for all patches or ``{patch: weight}``.
    past, params
        As for `Community`.
    """

    def __init__(
        self,
        patches: Mapping[str, Population],
        moves: Mapping[tuple[str, str], Any] | None = None,
        migrant_moves: Mapping[tuple[str, str], Any] | None = None,
        migrant_fertility: Mapping[str, Any] | None = None,
        migrant_mortality: Mapping[str, Any] | None = None,
        params: Mapping[str, float] | None = None,
        *,
        initial_migrants: Mapping[str, Any] | None = None,
        totals: Mapping[str, Any] | None = None,
        past: Mapping[str, Any] | None = None,
    ) -> None:
        joined, values = side_by_side(patches, params, "patch")
        sexes = {tuple(patch.structure.parts) for patch in patches.values()}
        if len(sexes) > 1:
            raise ModelError("give sex_ratio in every patch or in none")
        prefixes = [f"{sex} " for sex in sexes.pop()] or [""]

        def local(value: Any, what: str, patch: Any, variables: tuple[str, ...] = _WITH_DURATION) -> sp.Expr:
            if patch not in patches:
                raise ModelError(f"{what}: there is no patch {patch!r}.{suggestion(patch, patches)}")
            own = [*patches[patch].structure.totals, *patches[patch].params]
            names = {
                key: f"{key}_{patch}"
                for key in own
                if f"{key}_{patch}" in values.keys() | joined.totals.keys()
            }
            return renamed(read(value, what, variables), names)

        def by_patch(given: Any, what: str) -> dict[str, sp.Expr]:
            return {
                patch: local(value, f"{what}[{patch!r}]", patch)
                for patch, value in mapping(given, what).items()
            }

        def by_pair(given: Any, what: str, variables: tuple[str, ...]) -> dict[tuple[str, str], sp.Expr]:
            rates = {}
            for pair, value in mapping(given, what).items():
                if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                    raise ModelError(
                        f"{what} is keyed by two different patches, (origin, destination), not {pair!r}"
                    )
                local(0, what, pair[1])
                rates[pair] = local(value, f"{what}[{pair!r}]", pair[0], variables)
            return rates

        first = by_pair(moves, "moves", ("a", "t"))
        onward = first | by_pair(migrant_moves, "migrant_moves", _WITH_DURATION)
        structure = _with_migrants(
            joined,
            patches,
            prefixes,
            by_patch(migrant_fertility, "migrant_fertility"),
            by_patch(migrant_mortality, "migrant_mortality"),
            by_patch(initial_migrants, "initial_migrants"),
        )
        flows = tuple(
            Flow(f"{origin} {sex}{group}", f"{destination} {sex}migrants", rate)
            for group, rates in (("natives", first), ("migrants", onward))
            for (origin, destination), rate in rates.items()
            for sex in prefixes
            if rate != 0
        )
        super().__init__(with_totals(replace(structure, flows=flows), totals, past), values)
        check_parts_named(self, "patch")


def _with_migrants(
    joined: Structure,
    patches: Mapping[str, Population],
    prefixes: list[str],
    fertility: Mapping[str, sp.Expr],
    mortality: Mapping[str, sp.Expr],
    initial: Mapping[str, sp.Expr],
) -> Structure:
    """Give every patch a compartment of migrants, with the rates that are their own."""
    known = {c.name: c for c in joined.compartments}
    twins = {f"{p} {sex}natives": (p, f"{p} {sex}migrants") for p in patches for sex in prefixes}
    compartments: list[Compartment] = []
    for name, (patch, twin) in twins.items():
        natives = known[name]
        migrants = known.get(twin) or replace(
            natives, name=twin, initial=ZERO, past_births=ZERO, migrant=True
        )
        if patch in mortality:
            migrants = replace(migrants, mortality=mortality[patch], survival=ONE)
        if patch in initial:
            if migrants.initial != 0:
                raise ModelError(f"initial_migrants of {patch!r} is given twice")
            migrants = replace(migrants, initial=initial[patch] / len(prefixes))
        compartments += [natives, migrants]
    births = [birth for birth in joined.births if birth.source in twins]
    for birth in births.copy():
        patch, twin = twins[birth.source]
        rate = birth.rate
        if patch in fertility:
            rate = fertility[patch] * patches[patch]._newborn[birth.target.removeprefix(f"{patch} ")]
        births.append(Birth(twin, birth.target, rate))
    totals = {
        key: replace(
            total,
            weights={**{twins[c][1]: w for c, w in total.weights.items() if c in twins}, **total.weights},
        )
        for key, total in joined.totals.items()
    }
    parts = {
        p: tuple(f"{p} {sex}{group}" for sex in prefixes for group in ("natives", "migrants"))
        for p in patches
    }
    return Structure(tuple(compartments), tuple(births), (), totals, parts)
