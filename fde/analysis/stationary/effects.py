"""How a change in a total disturbs a stationary density, and bounds on the result."""

import math

import numpy as np
import sympy as sp

from fde.analysis.stationary.cohort import Cohort, Equations, terms
from fde.analysis.stationary.rates import Weights
from fde.analysis.stationary.sweep import Link
from fde.formulas import DURATION
from fde.numerics.arrays import AnyArray


def effects(
    grid: Equations,
    outputs: list[Weights],
    k: int,
    density: list[AnyArray],
    readings: list[Link],
    bound: bool,
) -> list[Link]:
    """What a unit change in one feedback adds to each compartment and output; with ``bound``, its size."""
    rates, symbol, column = grid.rates, grid.rates.feedbacks[k].symbol, grid.rates.count + k
    signed = np.abs if bound else np.positive
    changed = {c: rates.slope(expr, symbol) for c, expr in rates.migration.items()}
    links = [(c, column, signed(x)) for c, _, x in grid.arrivals(column, changed, ())]
    for target, c, rate in terms(rates, outputs):
        if (slope := rates.slope(rate, symbol)) != 0:
            gain = grid.reading(target, c, slope)[2] * density[c]
            gain = signed(gain) if target < rates.count else gain
            links.append((target, column, grid.axis.stays.integral(gain) if c in grid.lasting else gain))
    for c, loss in enumerate(rates.loss):
        if (slope := rates.slope(loss, symbol)) == 0:
            continue
        if c not in grid.lasting:
            links.append((c, column, signed(-grid.value(c, slope) * density[c])))
            continue

        def lost(
            age: AnyArray, duration: AnyArray | float = 0.0, c: int = c, slope: sp.Expr = slope
        ) -> AnyArray:
            return signed(np.where(age < rates.max_age[c], -rates(slope, age, duration), 0.0))

        # Those lost earlier in a stay are missing from all that the compartment later passes on.
        stays = grid.axis.stays
        for target, weight in ((target, weight) for target, j, weight in readings if j == c):
            mass = weight * signed(density[c])
            tangled = slope.has(DURATION)
            kernel = stays.accumulated(mass, lost) if tangled else lost(stays.entry) * stays.longer(mass)
            links.append((target, column, stays.matrix(kernel)))
    return links


def variation_weight(grid: Equations, c: int, weight: AnyArray, real: float) -> AnyArray:
    """A weight whose integral against a majorant of the density bounds |λ| times the output.

    By parts, that is at most the weight's variation along a cohort, plus the weight times all that enters
    and leaves.
    """
    axis, size = grid.axis, np.abs(weight)
    loss = np.abs(grid.value(c, grid.rates.loss[c]))
    result, by_age = size * (2 * loss + abs(real)), weight
    if c in grid.lasting:
        stays, by_age = axis.stays, np.zeros(axis.ages.size)
        np.maximum.at(by_age, stays.row, size.max(axis=1))
        steps = np.abs(np.diff(weight.ravel(), append=0)).reshape(weight.shape)
        steps[np.diff(stays.row, append=-1) != 0, -1] = 0
        result += 2 * steps / stays.weights
    steps = np.abs(np.diff(by_age.ravel(), append=0)).reshape(axis.ages.shape)
    result += grid.on_grid(c, 2 * steps / axis.weights)
    result[axis.panels if axis.far is not None else len(result) :] = 3 * size[-1] * (loss[-1] + real)
    return result


def fading_rate(cohort: Cohort) -> float | None:
    """The one rate at which all outputs fall at the end of the axis, if that is enough to sum the rest.

    Durations rule out the exact closing of old age, but a cohort still settles to its slowest mode.
    """
    axis = cohort.axis
    integrands = cohort.integrands.reshape(-1, *axis.ages.shape)
    ages = axis.edges[-1] * np.array([0.6, 0.8, 1])
    late = np.array([axis.interpolate(integrand, ages) for integrand in integrands])
    late /= (np.abs(integrands) * axis.weights).sum(axis=(1, 2))[:, None] + 1e-300
    _, before, last = late[np.abs(late[:, -1]).argmax()]
    if not 0 < last / (before or math.inf) < 1:
        return None
    rate = math.log(before / last) / (ages[2] - ages[1])
    mismatch = np.abs(late[:, :-1] * np.exp(-rate * (ages[-1] - ages[:-1])) - late[:, -1:]).max()
    return rate - cohort.shift if mismatch / rate * (1 + 1 / (rate * ages[-1])) < 1e-8 else None
