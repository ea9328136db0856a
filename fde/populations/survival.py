"""Survival and mortality in terms of each other."""

import math
from dataclasses import replace

import numpy as np
import sympy as sp

from fde.formulas import AGE, External, switches, vectorized
from fde.formulas.algebra import linear
from fde.populations.structure import ONE, ZERO, Compartment, Structure

# A mortality is unbounded at an age if it is so many times larger at the first of these distances.
_CLOSE = np.array([1e-12, 1e-6])
_GROWTH = 1.5


def split_survival(survival: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A mortality, and the factor of ``survival`` that remains beside it.

    Each exponential that falls smoothly becomes mortality, where it cannot underflow at great ages.
    """
    mortality, rest = ZERO, ONE
    for factor in sp.Mul.make_args(survival):
        if isinstance(factor, sp.exp) and not switches(factor) and not factor.has(External, sp.Integral):
            hazard = -factor.exp.diff(AGE)
            if hazard.subs(AGE, sp.Dummy(positive=True)).is_nonnegative and hazard.subs(AGE, 0).is_finite:
                mortality, factor = mortality + hazard, factor.subs(AGE, 0)
        rest *= factor
    return mortality, rest


def with_hazards(structure: Structure) -> Structure:
    """The same model, with all that `split_survival` can take from survival moved into mortality."""

    def moved(c: Compartment) -> Compartment:
        mortality, rest = split_survival(c.survival)
        return replace(c, mortality=c.mortality + mortality, survival=rest)

    if all(c.survival == 1 for c in structure.compartments):
        return structure
    return replace(structure, compartments=tuple(map(moved, structure.compartments)))


def closed_survival(c: Compartment) -> sp.Expr | None:
    """The whole survival as a formula, where mortality is a sum of powers and exponentials of age."""
    cumulative = ZERO
    for term in sp.Add.make_args(sp.expand_mul(c.mortality)):
        factor, shape = term.as_independent(AGE, as_Add=False)
        base, power = shape.as_base_exp()
        if shape == 1:
            cumulative += term * AGE
        elif base == AGE and power.is_number and power > -1:
            cumulative += term * AGE / (power + 1)
        elif base == sp.E and (line := linear(power, AGE)):
            cumulative += factor * (shape - shape.subs(AGE, 0)) / line.slope
        else:
            return None
    survival = c.survival * sp.exp(-cumulative)
    return survival if c.max_age == sp.oo else sp.Piecewise((survival, c.max_age > AGE), (0, True))


def singular_mortality(c: Compartment) -> sp.Expr:
    """The terms of mortality that depend on age alone, if they are unbounded at birth or the maximum age."""
    part = sp.Add(*(term for term in sp.Add.make_args(c.mortality) if term.free_symbols == {AGE}))
    top = float(c.max_age)
    ages = np.array([_CLOSE, top * (1 - _CLOSE) if math.isfinite(top) else _CLOSE])
    nearer, near = vectorized(part, [AGE], "mortality")(ages).T
    return part if (nearer > _GROWTH * near + _CLOSE[1]).any() else ZERO
