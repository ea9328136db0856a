"""Pairs as compartments with one age each.

Under harmonic mating the pairs are counted twice, by her age and by his. While no rate of a pair tells the
two ages apart, each count is a plain compartment, fed from the singles at a rate set by their totals.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.reduce.derivation import unused
from fde.equations.reduce.pieces import SymbolicMesh
from fde.errors import NotReducible
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, External, breaks, names_in, vectorized
from fde.formulas.algebra import separate
from fde.numerics.adapt import integrate_rows
from fde.numerics.arrays import Array
from fde.numerics.mesh import doubling, middles, spans
from fde.populations.integrals import oldest_age, warn_if_inexact
from fde.populations.structure import ONE, ZERO, Compartment, Flow, Mating, Structure, Total

PAIRS, HIS_PAIRS = "pairs", "pairs by his age"
_RTOL = 1e-13
_SAMPLED_AGES = 2.0 ** np.arange(-8, 12, 0.5)  # of one partner, at which the other's oldest age is sought


def by_own_age(structure: Structure, taken: set[str]) -> tuple[Structure, dict[sp.Symbol, sp.Expr]]:
    """The structure without `Mating`, and the formula for the denominator that its flows then name."""
    pairs, mating = structure[PAIRS], structure.mating
    if mating is None:
        flow = next(flow for flow in structure.flows if flow.target == PAIRS)
        branches = flow.rate.args if flow.rate.is_Piecewise else [(ONE, True)]
        mature = sp.Piecewise(*((int(rate != 0), when) for rate, when in branches))
        totals = {unused("S", taken).name: Total({flow.source: mature}), **structure.totals}
        return replace(structure, totals=totals), {}
    _require_separate_ages(structure, mating)
    totals, symbols = {}, {}

    def grown(profile: sp.Expr) -> sp.Expr:
        return (
            sp.Piecewise((0, mating.maturation > AGE), (profile, True)) if mating.maturation != 0 else profile
        )

    def singles(sex: str, weight: sp.Expr) -> sp.Expr:
        """The weighted number of mature singles. Each new profile becomes a total."""
        scale, profile = weight.xreplace({PARTNER_AGE: AGE}).as_independent(AGE, as_Add=False)
        if weight != 0 and (sex, profile) not in symbols:
            symbols[sex, profile] = unused(f"S_{sex}", taken)
            totals[symbols[sex, profile].name] = Total({sex: grown(profile)})
        return scale * symbols.get((sex, profile), ZERO)

    def kind(part: sp.Basic) -> int | None:
        """0 for her age alone, 1 for his alone, and 2 for neither."""
        hers, his = part.has(AGE), part.has(PARTNER_AGE)
        if not (hers or his):
            return 2
        return None if (hers and his) or names_in(part) & {TIME.name, *structure.totals} else int(his)

    for sex in ("female", "male"):  # the plain counts take the plain names
        singles(sex, ONE)
    crowd = unused("D", taken)
    denominator = singles("female", mating.female_weight) + singles("male", mating.male_weight)
    flows = [
        Flow(PAIRS, "female", mating.divorce + mating.male_mortality),
        Flow(HIS_PAIRS, "male", mating.divorce + mating.female_mortality),
    ]
    for hers, his, rest in separate(mating.rate, kind, 3):
        flows.append(Flow("female", PAIRS, grown(hers) * rest * singles("male", his) / crowd))
        his = his.xreplace({PARTNER_AGE: AGE})
        flows.append(Flow("male", HIS_PAIRS, grown(his) * rest * singles("female", hers) / crowd))
    swap = {AGE: PARTNER_AGE, PARTNER_AGE: AGE}
    compartments = (
        *(c for c in structure.compartments if c is not pairs),
        replace(pairs, mortality=mating.female_mortality),
        Compartment(
            HIS_PAIRS, mating.male_mortality, initial=pairs.initial.xreplace(swap), people=0, part=HIS_PAIRS
        ),
    )
    births = tuple(
        replace(b, source=HIS_PAIRS, rate=b.rate.xreplace(swap)) if b.rate.has(PARTNER_AGE) else b
        for b in structure.births
    )
    marginal = Structure(compartments, births, tuple(flows), {**totals, **structure.totals}, structure.parts)
    return marginal, {crowd: denominator}


def _require_separate_ages(structure: Structure, mating: Mating) -> None:
    ends = {"divorce": mating.divorce, "paired_mortality": mating.female_mortality + mating.male_mortality}
    refusal = "cannot reduce harmonic mating"
    for what, rate in ends.items():
        if rate.has(AGE, PARTNER_AGE, DURATION):
            raise NotReducible(f"{refusal}: {what} ({rate}) depends on age or duration")
    for birth in structure.births:
        if birth.rate.has(PARTNER_AGE) and birth.rate.has(AGE):
            raise NotReducible(f"{refusal}: fertility ({birth.rate}) depends on both ages")
    if mating.female_weight.has(PARTNER_AGE) or mating.male_weight.has(AGE):
        raise NotReducible(f"{refusal}: a weight depends on the partner's age")


def by_age(initial: sp.Expr) -> sp.Expr:
    """An initial density with the duration and the partner's age integrated out."""
    for axis in (DURATION, PARTNER_AGE):
        if not initial.has(axis):
            continue
        rest = sorted(initial.free_symbols - {axis}, key=str)
        if set(rest) <= {AGE, PARTNER_AGE}:
            rest = [AGE, *(x for x in rest if x != AGE)]
            initial = External.of(_Marginal(initial, axis, rest), "initial", *rest)
        else:
            initial = sp.Integral(initial, (axis, 0, AGE if axis == DURATION else sp.oo))
    return initial


class _Marginal:
    """A density integrated over one ``axis``, as a function of the ``rest``."""

    def __init__(self, density: sp.Expr, axis: sp.Symbol, rest: list[sp.Symbol]) -> None:
        self.function, self.axis = vectorized(density, [axis, *rest], "the initial density"), axis
        self.breaks, self.cuts = tuple(breaks(density, x) for x in rest), breaks(density, axis)

    @cached_property
    def _oldest_partner(self) -> float:
        ages = np.append(_SAMPLED_AGES, middles(np.append(0, self.breaks[0])))[:, None]
        return oldest_age(lambda x: self.function(x, ages).sum(axis=0), self.cuts, "initial_pairs")

    def __call__(self, *arguments: ArrayLike) -> Array:
        arrays = np.broadcast_arrays(*arguments)
        flat = np.reshape(arrays, (len(arrays), -1)).astype(float)
        # Twice the oldest, for the ages between those sampled.
        top = flat.min(axis=0) if self.axis == DURATION else np.full(flat.shape[1], 2 * self._oldest_partner)
        edges = spans(0, top, self.cuts, doubling(0, 2 * top.max(initial=0), 0.25))
        found = integrate_rows(lambda x, row: self.function(x, *flat[:, row]), edges, _RTOL)
        warn_if_inexact(f"the integral of the initial density over {self.axis}", found.relative_error)
        return found.value.reshape(arrays[0].shape)


def vanishes_below(initial: sp.Expr, grid: SymbolicMesh, edge: int) -> bool:
    """Whether an initial density is zero at all ages below an edge of the grid."""
    try:
        young = SymbolicMesh([initial], AGE, ZERO, grid.edges[edge], grid.values)
        return all(young.branch(initial, i) == 0 for i in range(len(young)))
    except NotReducible:
        density = by_age(initial)
        ages = (np.arange(500) + 0.5) / 500 * grid.points[edge]
        return density.free_symbols <= {AGE} and not vectorized(density, [AGE])(ages).any()
