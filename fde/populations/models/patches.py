"""Places between which people move: Arino and Smith's model."""

from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from fde.errors import ModelError
from fde.formulas import Params, Rate, renamed
from fde.inputs import mapping, require_known
from fde.populations.models.arguments import own_names, read, with_totals
from fde.populations.models.base import Model
from fde.populations.models.community import check_parts_named, side_by_side
from fde.populations.models.population import Population
from fde.populations.structure import ONE, Birth, Flow, Structure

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
        moves: Mapping[tuple[str, str], Rate] | None = None,
        migrant_moves: Mapping[tuple[str, str], Rate] | None = None,
        migrant_fertility: Mapping[str, Rate] | None = None,
        migrant_mortality: Mapping[str, Rate] | None = None,
        params: Params | None = None,
        *,
        initial_migrants: Mapping[str, Rate] | None = None,
        totals: Mapping[str, Rate | Mapping[str, Rate]] | None = None,
        past: Mapping[str, Rate] | None = None,
    ) -> None:
        joined, values = side_by_side(patches, params, "patch")
        if len({tuple(patch.structure.parts) for patch in patches.values()}) > 1:
            raise ModelError("give sex_ratio in every patch or in none")
        own = own_names(values, totals)
        reader = _Reader(patches, {*values, *joined.totals}, own)
        first = reader.by_pair(moves, "moves", ("a", "t"))
        onward = first | reader.by_pair(migrant_moves, "migrant_moves", _WITH_DURATION)
        fertility = reader.by_patch(migrant_fertility, "migrant_fertility")
        mortality = reader.by_patch(migrant_mortality, "migrant_mortality")
        initial = reader.by_patch(initial_migrants, "initial_migrants")

        structure = joined.with_migrants()
        compartments = []
        for c in structure.compartments:
            if c.migrant and c.part in mortality:
                c = replace(c, mortality=mortality[c.part], survival=ONE)
            if c.migrant and c.part in initial:
                if c.initial != 0:
                    raise ModelError(f"initial_migrants of {c.part!r} is given twice")
                c = replace(c, initial=initial[c.part] / (2 if c.sex else 1))
            compartments.append(c)
        births = []
        for birth in sorted(structure.births, key=lambda birth: _place(structure, birth)):
            mother, child = structure[birth.source], structure[birth.target]
            if mother.migrant and mother.part in fertility:
                birth = replace(birth, rate=fertility[mother.part] * patches[mother.part]._newborn[child.sex])
            births.append(birth)
        flows = _moves(structure, first, migrant=False) + _moves(structure, onward, migrant=True)
        structure = replace(structure, compartments=tuple(compartments), births=tuple(births), flows=flows)
        super().__init__(with_totals(structure, totals, past, own), values)
        check_parts_named(self, "patch")


class _Reader:
    """Reads rates that are given by patch, in which ``P`` and a patch's own parameters are that patch's."""

    def __init__(self, patches: Mapping[str, Population], joint_names: set[str], own: frozenset[str]) -> None:
        self.patches, self.joint_names, self.own = patches, joint_names, own

    def by_patch(self, given: Mapping[str, Rate] | None, what: str) -> dict[str, sp.Expr]:
        rates = mapping(given, what)
        require_known(rates, self.patches, f"{what}: there is no patch")
        return {
            patch: self._local(rates[patch], f"{what}[{patch!r}]", patch, _WITH_DURATION) for patch in rates
        }

    def by_pair(
        self, given: Mapping[tuple[str, str], Rate] | None, what: str, variables: tuple[str, ...]
    ) -> dict[tuple[str, str], sp.Expr]:
        rates = {}
        for pair, value in mapping(given, what).items():
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise ModelError(
                    f"{what} is keyed by two different patches, (origin, destination), not {pair!r}"
                )
            require_known(pair, self.patches, f"{what}: there is no patch")
            rates[pair] = self._local(value, f"{what}[{pair!r}]", pair[0], variables)
        return rates

    def _local(self, value: Rate, what: str, patch: str, variables: tuple[str, ...]) -> sp.Expr:
        local = [*self.patches[patch].structure.totals, *self.patches[patch].params]
        names = {key: f"{key}_{patch}" for key in local if f"{key}_{patch}" in self.joint_names}
        return renamed(
            read(value, what, variables, own=self.own | own_names(self.patches[patch].params, None)), names
        )


def _place(structure: Structure, birth: Birth) -> tuple[bool, int]:
    """Births are listed with the natives' first, in the order of the patches."""
    return structure[birth.source].migrant, structure.names.index(birth.source)


def _moves(structure: Structure, rates: Mapping[tuple[str, str], sp.Expr], migrant: bool) -> tuple[Flow, ...]:
    """The flows of natives, or of migrants. Each sex moves at the same rate, and arrives as migrants."""
    names = {(c.part, c.sex, c.migrant): c.name for c in structure.compartments}
    sexes = dict.fromkeys(c.sex for c in structure.compartments)
    return tuple(
        Flow(names[origin, sex, migrant], names[destination, sex, True], rate)
        for (origin, destination), rate in rates.items()
        for sex in sexes
        if rate != 0
    )
