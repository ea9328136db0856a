"""Checks on the values of a model's formulas, made before any route runs."""

import math

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, External, breaks, names_in, vectorized
from fde.formulas.marks import marks
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged, middles
from fde.populations.structure import Structure

_AXES = (AGE, TIME, DURATION, PARTNER_AGE)
_SAMPLES = (1, 200, 40, 16, 8)  # along each axis, by the number of axes: a few thousand points in all
_FINE = 1000  # samples of a function of one variable that is checked for more than its sign
_ROUNDING = 1e-12  # a value may be so far below zero, as a share of the largest


def check_values(structure: Structure, t_span: tuple[float, float]) -> None:
    """Raise on a negative or NaN rate, a rising survival, a bad age limit or a lag into the future.

    Formulas are sampled in every piece. Rates that depend on totals are checked as the run goes.
    """
    for c in structure.compartments:
        if not float(c.max_age) > 0:
            raise ModelError(f"max_age must be positive, not {float(c.max_age):g}")
    if structure.mating and not 0 <= float(structure.mating.maturation) < math.inf:
        raise ModelError(f"maturation must be zero or more, not {float(structure.mating.maturation):g}")
    feedbacks = structure.feedbacks()
    for term, (_, lag) in feedbacks.items():
        check_lag(term, lag)
        if lag.free_symbols - {TIME}:
            raise ModelError(
                f"the lag in {term} may depend on time and parameters only. "
                f"For a product write {term.func}*({term.args[0]})."
            )
        if (
            lag.has(TIME)
            and not (
                vectorized(lag, [TIME])(np.append(t_span, _samples(lag, TIME, *t_span, _FINE))) >= 0
            ).all()
        ):
            raise ModelError(f"{term} is a lag into the future at some times of the run")
    oldest = min(float(c.max_age) for c in structure.compartments)
    data = [(f"initial density of {c.name}", c.initial) for c in structure.compartments if not c.migrant]
    named: dict[sp.Expr, str] = {}  # a formula that stands in several places is checked once
    for what, expr in [*structure.rates(), *data]:
        named.setdefault(expr, what)
    for expr, what in named.items():
        if not names_in(expr) & structure.totals.keys():
            _check_sign(expr, what, oldest, t_span, 0.0)
    for c in structure.compartments:
        if c.migration != 0 and not names_in(c.migration) & structure.totals.keys():
            _check_sign(c.migration, "migration", float(c.max_age), t_span, -math.inf)
    for survival, top in {(c.survival, c.max_age) for c in structure.compartments if c.survival != 1}:
        _check_survival(survival, float(top))


def check_lag(term: sp.Expr, lag: sp.Expr) -> None:
    if lag.is_number and lag < 0:
        raise ModelError(f"{term} is a lag into the future; write {term.func}(t - tau) with tau >= 0")


def _samples(
    expr: sp.Expr, variable: sp.Symbol, lower: float, upper: float, count: int, reach: float = 0.0
) -> Array:
    """Even points, and some in every piece. An endless range is searched for narrow dips up to ``reach``."""
    cuts = breaks(expr, variable, lower, upper)
    narrow = marks([expr], variable, lower, reach if math.isinf(upper) else upper)
    if math.isinf(upper):  # only ages that someone is likely to reach
        upper = max(1.0, 1.25 * cuts[-1] if cuts.size else 0.0)
    edges = np.concatenate([[lower], cuts[cuts < upper], [upper]])
    even = lower + (upper - lower) * (np.arange(count) + 0.5) / count
    knots = cuts if variable == TIME and expr.has(External) else np.empty(0)  # data are least at one
    return merged(middles(edges), even, narrow, middles(narrow), knots)


def _check_sign(expr: sp.Expr, what: str, oldest: float, t_span: tuple[float, float], least: float) -> None:
    axes = [axis for axis in _AXES if expr.has(axis)]
    count = _SAMPLES[len(axes)]
    ranges = {TIME: t_span, DURATION: (0.0, min(oldest, t_span[1] - t_span[0]))}
    points = [_samples(expr, x, *ranges.get(x, (0.0, oldest)), count, t_span[1] - t_span[0]) for x in axes]
    grid = dict(zip(axes, np.meshgrid(*points, indexing="ij", sparse=True), strict=True))
    values = vectorized(expr, axes, what)(*grid.values())
    bad = ~(values >= least - _ROUNDING * np.nanmax(abs(values), initial=0, where=np.isfinite(values)))
    if AGE in grid and DURATION in grid:
        bad &= grid[DURATION] <= grid[AGE]
    if np.any(bad):
        at = np.unravel_index(np.argmax(bad), np.shape(bad))
        where = ", ".join(f"{axis} = {x[i]:g}" for axis, x, i in zip(axes, points, at, strict=True))
        value = np.asarray(values)[at]
        fault = "NaN" if np.isnan(value) else f"negative ({value:g})"
        raise ModelError(f"{what} is {fault}{' at ' + where if where else ''}; correct its formula or table")


def _check_survival(survival: sp.Expr, top: float) -> None:
    ages = _samples(survival, AGE, 0.0, top, _FINE)
    if math.isinf(top):
        ages = np.append(ages, ages[-1] * np.geomspace(1, 200, _FINE))
    ages = np.append(0, ages)
    values = vectorized(survival, [AGE], "survival")(ages)
    if not abs(values[0] - 1) < 1e-9:
        raise ModelError(f"survival must be 1 at age 0, not {values[0]:g}; divide it by its first value")
    for bad, fault in [
        (np.isnan(values), "is NaN"),
        (values < -_ROUNDING, "is negative"),
        (np.diff(values, prepend=1) > _ROUNDING, "rises"),
    ]:
        if bad.any():
            raise ModelError(
                f"survival {fault} at age {ages[bad.argmax()]:g}; up to max_age it must fall from 1 towards 0"
            )
