"""Totals, and open groups, spread over ages."""

import math

import numpy as np
import sympy as sp
from scipy.special import exprel

from fde.errors import ModelError
from fde.formulas import AGE, TIME, Rate, Table, breaks, formula, names_in, vectorized
from fde.io.tables.layout import listing
from fde.numerics.adapt import integrate
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged

_OLDEST = 200.0
_LAST_AGE = 120.0  # to which an open group of people is spread
_AGES = np.linspace(0, _OLDEST, 801)  # first edges, close enough to show a peak a week wide
_RTOL, _WORST = 1e-13, 1e-9  # the error in a profile's area that is sought, and that is borne


def spread(table: Table, ages: Rate, kind: str) -> Table | sp.Expr:
    """Totals times an age profile that integrates to one."""
    if isinstance(ages, Table) and len(ages.values) > 1:
        times = np.union1d(table.periods, ages.periods)
        times = times[np.isfinite(times)]
        shares = ages.values / areas(ages)[:, None]
        if ages.slopes.any() or not np.isfinite(shares).all():
            raise ModelError("ages: the profile must have a finite, positive integral over all ages")
        rows = shares[np.searchsorted(ages.periods[1:-1], times[:-1], side="right")]
        return Table(ages.ages, rows * table(0, times[:-1, None]), times, name=table.name, sex=table.sex)
    profile = formula(ages, "ages")
    if extra := sorted(names_in(profile) - {AGE.name}):
        raise ModelError(f"ages: the profile may depend only on a, not on {listing(extra)}")
    return formula(table, kind) * profile / _area(profile)


def means(table: Table) -> Array:
    """The mean over each period and age group."""
    return table.values * exprel(table.slopes * _widths(table))


def areas(table: Table) -> Array:
    """The integral over age in each period. A last group without end stands for its total."""
    return means(table) @ _widths(table)


def _widths(table: Table) -> Array:
    return np.nan_to_num(np.diff(table.ages), posinf=1.0)


def by_survival(
    start: float, people: float, mortalities: list[Rate], time: float
) -> tuple[Array, Array, Array]:
    """Edges, levels and slopes that spread an open group as the survivors of the mean mortality are."""
    hazard = sp.Add(*(formula(rate, "open_group") for rate in mortalities)) / len(mortalities)
    if extra := sorted(names_in(hazard) - {AGE.name, TIME.name}):
        raise ModelError(f"open_group: the mortality may depend only on a and t, not on {listing(extra)}")
    edges = np.arange(start, max(_LAST_AGE, start + 10) + 1)
    rates = vectorized(hazard, [AGE, TIME], "open_group")(edges[:-1] + 0.5, time) + np.zeros(len(edges) - 1)
    if not (np.isfinite(rates).all() and rates.min() >= 0 and rates.any()):
        raise ModelError(f"open_group: the mortality must be finite and positive from age {start:g} on")
    alive = np.exp(rates - np.cumsum(rates))
    return edges, people * alive / (alive @ exprel(-rates)), -rates


def _area(profile: sp.Expr) -> float:
    function = vectorized(profile, [AGE], "ages")

    def density(a: Array) -> Array:
        values = function(a)
        return np.where(np.isnan(values) & (a > _OLDEST), 0.0, values)  # a logistic tail ends in inf/inf

    area = integrate(density, merged(_AGES, breaks(profile, AGE), math.inf), _RTOL)
    if not (0 < area.value < math.inf and area.relative_error <= _WORST):
        raise ModelError("ages: the profile must have a finite, positive integral over all ages")
    return float(area.value)
