"""How a change in a total disturbs a stationary density, and bounds on the result."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import sympy as sp

from fde.analysis.stationary.cohort import Cohort, CohortEquations, passed_on
from fde.analysis.stationary.march import Term
from fde.analysis.stationary.rates import TINY
from fde.formulas import DURATION
from fde.numerics.arrays import Array
from fde.populations.indexed import Weights

_LATE = np.array([0.6, 0.8, 1])  # the shares of the axis at which a cohort must fall at one rate
_FADING_ERROR = 1e-8  # the most that summing the rest at that rate may add to an output


def effects(
    equations: CohortEquations,
    outputs: Sequence[Weights],
    k: int,
    density: list[Array],
    readings: list[Term],
    bound: bool,
) -> list[Term]:
    """What a unit change in feedback ``k`` adds to each compartment and output; with ``bound``, its size."""
    rates, axis = equations.rates, equations.axis
    symbol, column = list(rates.feedbacks)[k], rates.count + k
    signed = np.abs if bound else np.positive

    def lost(c: int, slope: sp.Expr, age: Array, duration: Array | float = 0.0) -> Array:
        return signed(np.where(age < rates.max_ages[c], -rates(slope, age, duration), 0.0))

    changed = {c: rates.slope(expr, symbol) for c, expr in rates.migration.items()}
    terms = [(c, column, signed(x)) for c, _, x in equations.arrivals(column, changed, ())]
    for target, c, rate in passed_on(rates, outputs):
        if (slope := rates.slope(rate, symbol)) != 0:
            gain = equations.reading(target, c, slope)[2] * density[c]
            gain = signed(gain) if target < rates.count else gain
            terms.append((target, column, axis.stays.integral(gain) if c in equations.lasting else gain))
    for c, loss in enumerate(rates.loss):
        if (slope := rates.slope(loss, symbol)) == 0:
            continue
        if c not in equations.lasting:
            terms.append((c, column, signed(-equations.value(c, slope) * density[c])))
            continue
        # Those lost earlier in a stay are missing from all that the compartment later passes on.
        for target, weight in ((target, weight) for target, j, weight in readings if j == c):
            mass = weight * signed(density[c])
            if slope.has(DURATION):
                kernel = axis.stays.accumulated(mass, partial(lost, c, slope))
            else:
                kernel = lost(c, slope, axis.stays.entry) * axis.stays.longer(mass)
            terms.append((target, column, axis.stays.matrix(kernel)))
    return terms


def variation_weight(equations: CohortEquations, c: int, weight: Array, real: float) -> Array:
    """A weight whose integral against a majorant of the density bounds |λ| times the output.

    By parts, that is at most the weight's variation along a cohort, plus the weight times all that enters
    and leaves.
    """
    axis, size = equations.axis, np.abs(weight)
    loss = np.abs(equations.value(c, equations.rates.loss[c]))
    result, by_age = size * (2 * loss + abs(real)), weight
    if c in equations.lasting:
        stays, by_age = axis.stays, np.zeros(axis.ages.size)
        np.maximum.at(by_age, stays.row, size.max(axis=1))
        steps = np.abs(np.diff(weight.ravel(), append=0)).reshape(weight.shape)
        steps[np.diff(stays.row, append=-1) != 0, -1] = 0
        result += 2 * steps / stays.weights
    steps = np.abs(np.diff(by_age.ravel(), append=0)).reshape(axis.ages.shape)
    result += equations.at_points(c, 2 * steps / axis.weights)
    if axis.far is not None:
        result[axis.panels :] = 3 * size[-1] * (loss[-1] + real)
    return result


def fading_rate(cohort: Cohort) -> float | None:
    """The one rate at which all outputs fall at the end of the axis, if that is enough to sum the rest.

    Durations rule out the exact closing of old age, but a cohort still settles to its slowest mode.
    """
    axis = cohort.axis
    integrands = cohort.integrands.reshape(-1, *axis.ages.shape)
    ages = axis.edges[-1] * _LATE
    late = axis.curve(integrands).once(ages)
    late /= (np.abs(integrands) * axis.weights).sum(axis=(1, 2))[:, None] + TINY
    _, before, last = late[np.abs(late[:, -1]).argmax()]
    if not 0 < last / (before or math.inf) < 1:
        return None
    rate = math.log(before / last) / (ages[2] - ages[1])
    mismatch = np.abs(late[:, :-1] * np.exp(-rate * (ages[-1] - ages[:-1])) - late[:, -1:]).max()
    return rate - cohort.shift if mismatch / rate * (1 + 1 / (rate * ages[-1])) < _FADING_ERROR else None
