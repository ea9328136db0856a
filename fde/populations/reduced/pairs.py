"""Pairs as compartments with one age each.

Under harmonic mating the pairs are counted twice, by her age and by his. While no rate of a pair tells the
two ages apart, each count is a plain compartment, fed from the singles at a rate set by their totals.
"""

from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.equations.reduce.derivation import unused
from fde.equations.reduce.pieces import Grid
from fde.errors import NotReducible
from fde.formulas import AGE, DURATION, PARTNER_AGE, External, breaks, names_in, vectorized
from fde.formulas.algebra import separate
from fde.numerics.adapt import integrate_rows
from fde.populations.structure import ONE, ZERO, Compartment, Flow, Structure, Total

PAIRS, HIS_PAIRS = "pairs", "pairs by his age"
_OLDEST = 2.0**12


def by_own_age(structure: Structure, taken: set[str]) -> tuple[Structure, dict[sp.Symbol, sp.Expr]]:
    """The structure without `Mating`, and the formula for the denominator that its flows then name."""
    pairs, law = structure[PAIRS], structure.mating
    if law is None:
        forming = next(flow.rate for flow in structure.flows if flow.target == PAIRS)
        mature = (
            sp.Piecewise(*((int(x != 0), when) for x, when in forming.args)) if forming.is_Piecewise else ONE
        )
        totals = {unused("S", taken).name: Total({structure.names[0]: mature}), **structure.totals}
        return replace(structure, totals=totals), {}
    ends = {"divorce": law.divorce, "paired_mortality": law.female_mortality + law.male_mortality}
    for what, rate in ends.items():
        if rate.has(AGE, PARTNER_AGE, DURATION):
            raise NotReducible(f"cannot reduce harmonic mating: {what} ({rate}) depends on age or duration")
    for birth in structure.births:
        if birth.rate.has(PARTNER_AGE) and birth.rate.has(AGE):
            raise NotReducible(
                f"cannot reduce harmonic mating: fertility ({birth.rate}) depends on both ages"
            )
    if law.female_weight.has(PARTNER_AGE) or law.male_weight.has(AGE):
        raise NotReducible("cannot reduce harmonic mating: a weight depends on the partner's age")
    totals, known = {}, {}

    def grown(profile: sp.Expr) -> sp.Expr:
        return sp.Piecewise((0, law.maturation > AGE), (profile, True)) if law.maturation != 0 else profile

    def singles(sex: str, weight: sp.Expr) -> sp.Expr:
        scale, profile = weight.xreplace({PARTNER_AGE: AGE}).as_independent(AGE, as_Add=False)
        if weight != 0 and (sex, profile) not in known:
            known[sex, profile] = unused(f"S_{sex}", taken)
            totals[known[sex, profile].name] = Total({sex: grown(profile)})
        return scale * known.get((sex, profile), ZERO)

    def kind(part: sp.Basic) -> int | None:
        hers, his = part.has(AGE), part.has(PARTNER_AGE)
        alone = not names_in(part) & {"t", *structure.totals}
        return 2 if not (hers or his) else None if hers == his or not alone else int(his)

    singles("female", ONE), singles("male", ONE)
    crowd = unused("D", taken)
    denominator = singles("female", law.female_weight) + singles("male", law.male_weight)
    flows = [
        Flow(PAIRS, "female", law.divorce + law.male_mortality),
        Flow(HIS_PAIRS, "male", law.divorce + law.female_mortality),
    ]
    for hers, his, rest in separate(law.rate, kind, 3):
        flows.append(Flow("female", PAIRS, grown(hers) * rest * singles("male", his) / crowd))
        his = his.xreplace({PARTNER_AGE: AGE})
        flows.append(Flow("male", HIS_PAIRS, grown(his) * rest * singles("female", hers) / crowd))
    swap = {AGE: PARTNER_AGE, PARTNER_AGE: AGE}
    compartments = (
        *(c for c in structure.compartments if c is not pairs),
        replace(pairs, mortality=law.female_mortality),
        Compartment(HIS_PAIRS, law.male_mortality, initial=pairs.initial.xreplace(swap), people=0),
    )
    births = tuple(
        replace(b, source=HIS_PAIRS, rate=b.rate.xreplace(swap)) if b.rate.has(PARTNER_AGE) else b
        for b in structure.births
    )
    marginal = Structure(compartments, births, tuple(flows), {**totals, **structure.totals}, structure.parts)
    return marginal, {crowd: denominator}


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
    def __init__(self, density: sp.Expr, axis: sp.Symbol, rest: list[sp.Symbol]) -> None:
        self.density, self.axis, self.rest = density, axis, rest
        self.breaks = tuple(breaks(density, x) for x in rest)
        self.edges = np.union1d(breaks(density, axis), [0, *2.0 ** np.arange(-2, 1 + np.log2(_OLDEST))])

    def __call__(self, *arguments: ArrayLike) -> NDArray[np.float64]:
        arrays = np.broadcast_arrays(*arguments)
        flat = [np.ravel(x) * 1.0 for x in arrays]
        function = vectorized(self.density, [self.axis, *self.rest], "the initial density")
        top = np.min(flat, axis=0) if self.axis == DURATION else np.full(flat[0].size, _OLDEST)
        edges = np.minimum(self.edges, top[:, None])
        total = integrate_rows(lambda x, row: function(x, *(y[row] for y in flat)), edges, 1e-13).value
        return total.reshape(arrays[0].shape)


def vanishes_below(initial: sp.Expr, grid: Grid, edge: int) -> bool:
    """Whether an initial density is zero at all ages below an edge of the grid."""
    try:
        young = Grid([initial], AGE, ZERO, grid.edges[edge], grid.values)
        return all(young.branch(initial, i) == 0 for i in range(len(young)))
    except NotReducible:
        density = by_age(initial)
        ages = (np.arange(500) + 0.5) / 500 * grid.points[edge]
        return density.free_symbols <= {AGE} and not vectorized(density, [AGE])(ages).any()
